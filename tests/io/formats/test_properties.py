"""Any input gives a valid acquisition or our own error; any ordinary spelling gives the same."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcshore_bids.errors import InputError, InputErrors
from mcshore_bids.io.bids.reading import inspect_source
from mcshore_bids.io.bids.scans import find_scan
from mcshore_bids.io.bids.source import Source
from mcshore_bids.io.formats.protocol import read_protocol
from mcshore_bids.io.formats.timings import KINDS
from tests.tiny_scan import TIMINGS, as_text, save, tiny_scan

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SCAN = tiny_scan()[::9]
COUNT = len(SCAN.bvals)
TABLE = np.c_[SCAN.bvecs, SCAN.bvals, SCAN.times * 1000, np.full(COUNT, 80)]
CLEAN = {
    "bval": as_text([SCAN.bvals]),
    "bvec": as_text(SCAN.bvecs.T),
    "json": json.dumps(SCAN.sidecar),
    "tsv": "inversion_time\n" + as_text(SCAN.times[:, None]),
}
ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
NUMBERS = st.floats() | st.integers() | st.sampled_from([0, 0.02, 0.08, 1, 7.5, 40, 1000])
VALUES = (
    NUMBERS
    | st.lists(NUMBERS, min_size=COUNT, max_size=COUNT)
    | st.recursive(
        st.none() | st.booleans() | st.text(max_size=4) | NUMBERS,
        lambda inner: (
            st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=2)
        ),
        max_leaves=4,
    )
)


@st.composite
def spelled(draw, rows, headings=("",)):
    separator = draw(st.sampled_from([" ", "   ", "\t", ",", ", ", ";", "; "]))
    decimal = "." if "," in separator else draw(st.sampled_from(".,"))
    number = draw(st.sampled_from(["{:.12g}", "{:.9f}", "{:.9e}", "{:+.9E}", '"{:.12g}"']))
    newline = draw(st.sampled_from(["\n", "\r\n", "\r", "\n\n", separator + "\n"]))
    above = draw(st.sampled_from(["", "\n", "# 3 T, 2024\n", "Scan 2 of 3, 2024-01-05\n"]))
    heading = draw(st.sampled_from(headings)).replace(" ", separator)
    text = above + heading + as_text(rows, separator, number, newline, decimal)
    return (text.rstrip() if draw(st.booleans()) else text).encode(draw(ENCODINGS))


@st.composite
def damaged(draw, text):
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(text)))
        piece = draw(st.text('0123456789.,;-e\t\n "#[]n', max_size=4) | st.text(max_size=2))
        text = text[:start] + piece + text[start + draw(st.integers(0, 4)) :]
    return draw(st.sampled_from([text.encode()] * 5 + [None])) or draw(st.binary(max_size=40))


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


def read(root, **files):
    image = SCAN.write(root, **CLEAN | {"tsv": "unused\n1"} | files).with_suffix(".nii.gz")
    return inspect_source(Source({"sub": "01"}, (find_scan(image, root),))).acquisition


def assert_valid_or_refused(reader, *args, **kwargs):
    try:
        acquisition = reader(*args, **kwargs)
    except (InputError, InputErrors):
        return
    assert np.isfinite(acquisition.qvals).all()
    np.testing.assert_allclose(np.linalg.norm(acquisition.bvecs, axis=1), acquisition.bvals > 0)
    for times in (acquisition.inversion_times, acquisition.echo_times):
        assert times is None or (times.shape == (len(acquisition),) and np.isfinite(times).all())


def assert_same(acquisition, directions):
    np.testing.assert_allclose(acquisition.bvals, SCAN.bvals)
    np.testing.assert_allclose(acquisition.bvecs, directions, atol=1e-8)
    np.testing.assert_allclose(acquisition.inversion_times, SCAN.times)
    np.testing.assert_allclose(acquisition.echo_times, 0.08)


@given(
    spelled([SCAN.bvals]) | spelled(SCAN.bvals[:, None]),
    spelled(SCAN.bvecs) | spelled(SCAN.bvecs.T),
)
def test_any_spelling_of_bval_and_bvec(root, bval, bvec):
    assert_same(read(root, bval=bval, bvec=bvec), SCAN.directions)


@given(st.permutations([4, 5]), st.sampled_from([1, 1000]), st.data())
def test_any_spelling_of_a_table(root, order, divisor, data):
    header = " ".join(["gx gy gz b", *({4: "TI", 5: "TE"}[column] for column in order)])
    rows = np.c_[TABLE[:, :4], TABLE[:, order] / divisor]
    content = data.draw(spelled(rows, ("", f"{header}\n", f"# {header}\n")))
    assert_same(read_protocol(save(root / "table", content)), SCAN.bvecs)


@given(st.sampled_from(KINDS["inversion_times"].fields), st.sets(st.integers(0, 4)), ENCODINGS)
def test_any_spelling_of_a_sidecar(root, name, in_ms, encoding):
    fields = enumerate({name: SCAN.times, **TIMINGS}.items())
    sidecar = {key: np.dot(value, 1000 if n in in_ms else 1).tolist() for n, (key, value) in fields}
    assert_same(read(root, json=json.dumps(sidecar, indent=1).encode(encoding)), SCAN.directions)


@pytest.mark.parametrize("extension", CLEAN)
@given(data=st.data())
def test_any_damage_to_a_file(root, extension, data):
    assert_valid_or_refused(read, root, **{extension: data.draw(damaged(CLEAN[extension]))})


@given(damaged(as_text(TABLE, number="{:.3g}")))
def test_any_damage_to_a_table(root, content):
    assert_valid_or_refused(read_protocol, save(root / "table", content))


@given(st.integers(0, COUNT - 1), st.integers(0, 5), st.floats())
def test_any_number_in_a_table(root, row, column, value):
    table = TABLE.copy()
    table[row, column] = value
    assert_valid_or_refused(read_protocol, save(root / "table", table))
    assert_valid_or_refused(read, root, bval=table[None, :, 3], bvec=table[:, :3])


@given(
    st.dictionaries(
        st.sampled_from([f for k in KINDS.values() for f in k.fields]), VALUES, max_size=3
    )
)
def test_any_values_in_a_sidecar(root, fields):
    assert_valid_or_refused(read, root, json=SCAN.sidecar | fields)
