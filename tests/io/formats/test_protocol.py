import numpy as np
import pytest

from mcshore_bids.errors import MCShoreError
from mcshore_bids.io.formats.protocol import read_protocol
from tests.tiny_scan import as_text, save, tiny_scan

SCAN = tiny_scan()
COLUMNS = {
    "g": SCAN.directions,
    "b": SCAN.bvals,
    "ti": SCAN.times * 1000,
    "te": np.resize([80, 105, 130], 96),
    "tr": np.full(96, 7500),
    "row": np.arange(96),
    "Δ": np.full(96, 40),
    "δ": np.full(96, 24),
}


def table(order):
    return np.column_stack([COLUMNS[name] for name in order.split()])


@pytest.mark.parametrize("name", ["parameters.txt", "mudi_gradechoinv.txt"])
def test_both_public_copies_of_mudi(test_data, mudi_echoes, name):
    read = read_protocol(test_data / "mudi-protocol" / name)
    for field in ("bvals", "bvecs", "inversion_times", "echo_times"):
        np.testing.assert_allclose(getattr(read, field), getattr(mudi_echoes, field))


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        (table("b g tr te ti"), None),
        (table("row g b te ti"), None),
        (table("g b ti te").T, None),
        ("x,y,z,b,te,ti,note\n" + as_text(table("g b te ti"), ",", newline=",looks fine\n"), None),
        (
            "# TE [ms], b (s/mm2), TI_ms, bvec_x, bvec_y, bvec_z\n" + as_text(table("te b ti g")),
            None,
        ),
        (",x,y,z,bval,Echo Time,Inversion Time\n" + as_text(table("row g b te ti"), ","), None),
        ("gx gy gz b TE TI\n" + as_text(table("g b ti te")), ["gx,gy,gz,b,TI,TE"]),
        (table("g ti b tr te"), ["gx", "gy", "gz", "ti", "b", "skip", "te"]),
    ],
    ids=range(8),
)
def test_columns_are_found(tmp_path, content, columns):
    read = read_protocol(save(tmp_path / "t", content), columns=columns)
    np.testing.assert_array_equal(read.bvals, SCAN.bvals)
    np.testing.assert_allclose(read.bvecs, SCAN.directions, atol=1e-9)
    np.testing.assert_allclose(read.inversion_times, SCAN.times)
    np.testing.assert_allclose(read.echo_times, COLUMNS["te"] / 1000)


def test_pulse_timings_come_from_a_header_and_options_win(tmp_path):
    path = save(tmp_path / "t", "gx gy gz b Delta delta TR\n" + as_text(table("g b Δ δ tr")))
    read = read_protocol(path, repetition_time=6)
    assert (read.big_delta, read.small_delta, read.repetition_time) == (0.04, 0.024, 6)


@pytest.mark.parametrize(
    ("order", "columns", "cause"),
    [
        ("g ti b te", None, "do not show what columns 4, 5, 6 are"),
        ("g b ti Δ δ", None, "do not show"),
        ("b ti te tr", None, "not a direction"),
        ("g b ti", ["gx gy gz b"], "5 columns, and --columns names 4"),
        ("g b ti", ["gx gy gz b t1"], "'t1' is not a column"),
        ("g b ti", ["gx gy gz b b"], "two columns are b"),
    ],
)
def test_a_doubtful_table_is_not_guessed_at(tmp_path, order, columns, cause):
    with pytest.raises(MCShoreError, match=cause):
        read_protocol(save(tmp_path / "t", table(order)), columns=columns)


@pytest.mark.parametrize("separator", ["\t", ",", ";"])
@pytest.mark.parametrize("absent", ["n/a", "NA", "nan", ""])
def test_a_volume_without_inversion_has_no_time(tmp_path, separator, absent):
    rows = ["bval x y z ti tr", "0 0 0 0 ? 4000", "1000 1 0 0 ? 4000", "1000 0 1 0 4500 7500"]
    path = tmp_path / "protocol.tsv"
    path.write_text("\n".join(rows).replace(" ", separator).replace("?", absent))
    found = read_protocol(path)
    np.testing.assert_array_equal(found.inversion_times, [np.nan, np.nan, 4.5])
    assert found.repetition_times.tolist() == [4, 4, 7.5]


def test_a_point_that_marks_both_thousands_and_decimals_is_refused(tmp_path):
    path = tmp_path / "protocol.tsv"
    path.write_text("b\tx\ty\tz\tti\n3.000\t0,6\t0,8\t0\tn/a\n700\t1\t0\t0\t0.45\n")
    with pytest.raises(MCShoreError, match=r"'3\.000' could mark decimals or thousands"):
        read_protocol(path)
