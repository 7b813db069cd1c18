from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from mcshore_bids.errors import InputError, InputErrors
from mcshore_bids.io.bids.joining import join_scans
from mcshore_bids.io.bids.reading import Overrides, inspect_source, load_series
from mcshore_bids.io.bids.scans import find_scan
from mcshore_bids.io.bids.source import ImageFiles
from tests.tiny_scan import LAS, TIMINGS, as_text, save, tiny_scan

SCAN = tiny_scan()
B, G, TI, JSON = SCAN.bvals, SCAN.bvecs, SCAN.times, SCAN.sidecar
COLUMNS = np.column_stack([TI, np.full(96, 0.08)])
IN_MS = {name: (np.array(value) * 1000).tolist() for name, value in JSON.items()}


def source_in(root):
    (source,) = join_scans([find_scan(image, root) for image in sorted(root.rglob("*.nii.gz"))])
    return source


def assert_clean(acquisition):
    np.testing.assert_allclose(acquisition.bvals, B, rtol=1e-9)
    np.testing.assert_allclose(acquisition.bvecs, SCAN.directions, atol=1e-6)
    np.testing.assert_allclose(acquisition.inversion_times, TI)
    np.testing.assert_allclose(acquisition.echo_times, 0.08)
    timings = (acquisition.repetition_time, acquisition.big_delta, acquisition.small_delta)
    assert timings == pytest.approx((7.5, 0.04, 0.024))


SAME = {
    "transposed": {"bval": B[:, None], "bvec": G},
    "wrapped": {"bval": as_text(np.array_split(B, 7))},
    "a column of decimal commas": {"bval": as_text(B[:, None], number="{:.1f}", decimal=",")},
    "as Python prints": {
        "bval": str(B.tolist()),
        "bvec": np.array2string(G.T, max_line_width=9999),
    },
    "lowest b 5, 10 or 1.3": {"bval": np.where(B, B, np.resize([5, 10, 1.3], 96))[None]},
    "b = 0 with a direction": {"bvec": np.where(B, G.T, 0.577)},
    "b = 0 with NaN": {"bvec": np.where(B, G.T, np.nan)},
    "pasted": {
        "bval": "```\n" + as_text(B[:, None], number="{:_.0f}").replace("_", "\xa0") + "```"
    },
    "plural extensions": {"bval": None, "bvec": None, "bvals": B[None], "bvecs": G.T},
    "MRtrix3's table alone": {"bval": None, "bvec": None, "b": np.c_[SCAN.directions, B]},
    "a list as InversionTime": {"json": {"InversionTime": TI.tolist(), **TIMINGS}},
    "the first time beside the list": {"json": JSON | {"InversionTime": 0.02}},
    "lists of equal times": {"json": JSON | {k: [v] * 96 for k, v in TIMINGS.items()}},
    "from MATLAB": {"json": JSON | {"InversionTimePerVolume": TI[:, None].tolist()}},
    "LargeDelta, in quotes": {"json": JSON | {"BigDelta": None, "LargeDelta": "0.04"}},
    "the time between inversions": {
        "json": JSON | {"RepetitionTime": 210, "RepetitionTimePreparation": [7.5] * 96}
    },
    "a table without echoes": {
        "tsv": "inversion_time\techo_time\n" + as_text(TI[:, None], newline="\tn/a\n")
    },
    "a table": {"json": TIMINGS, "tsv": "inversion_time\n" + as_text(TI[:, None], decimal=",")},
    "a table with echoes": {
        "json": TIMINGS | {"EchoTime": 0.1},
        "tsv": "Protocol\ninversion_time;echo_time\n" + as_text(COLUMNS, ";", decimal=","),
    },
}
CONVERTED = {
    "milliseconds": ({"json": IN_MS}, "SmallDelta (24) was read as milliseconds"),
    "s/m²": ({"bval": B[None] * 1e6}, "read as s/m²"),
    "ms/µm²": ({"bval": B[None] / 1e3}, "read as ms/µm²"),
    "shells as lengths": (
        {"bval": (B[None] > 0) * 3000, "bvec": G.T * np.sqrt(B / 3000)},
        "scaled by the squared length",
    ),
    "long vectors": ({"bvec": G.T * 100}, "taken as written"),
}
REFUSED = {
    "δ > Δ": ({"json": JSON | {"SmallDelta": 0.05}}, r"json: SmallDelta \(0.05 s\).*0.04 s"),
    "TI > TR": ({"json": JSON | {"RepetitionTime": 4}}, r"json: InversionTimeP.*4.5 s.* 4 s"),
    "short bval": ({"bval": B[None, 1:]}, "bval: it has 95 b-values.* 96 volumes"),
    "short bvec": ({"bvec": G.T[:, 1:]}, "bvec: it has 95 directions.* 96 volumes"),
    "short list": ({"json": JSON | {"EchoTime": [0.08] * 95}}, "95 values of EchoTime.* 96"),
    "ragged bvec": ({"bvec": as_text([G[:, 0], G[1:, 1], G[:, 2]])}, "line 2 has 95"),
    "typing error": ({"bval": as_text([B]).replace("1000", "1O00", 1)}, "line 1 has '1O00'"),
    "failed formula": ({"bvec": "#DIV/0!\t0\t0\n" + as_text(G[1:])}, "line 1 has '#DIV/0!'"),
    "thousands": ({"bval": as_text([B / 2], number="{:,.0f}")}, "decimals or thousands"),
    "negative b": ({"bval": -B[None]}, "b-value of volume 1 is -1000"),
    "b in no unit": ({"bval": B[None] * 1e3}, "b-values reach 3e"),
    "no directions": ({"bvec": G.T * (np.arange(96) < 2)}, "volume 2 has b = 1000"),
    "b = 0 as 70": ({"bval": np.maximum(B, 70)[None]}, "give --b0-threshold 70"),
    "no bval": ({"bval": None}, r"no \.bval"),
    "two readings": ({"json": JSON | {"BigDelta": 1.5}}, "BigDelta is 1.5, which could be"),
    "microseconds": ({"json": JSON | {"EchoTime": 80000}}, "EchoTime is 80000.*neither"),
    "mixed units": ({"json": JSON | {"EchoTime": [0.08, 80] * 48}}, "EchoTime is 0.08 to 80"),
    "NaN": ({"json": JSON | {"EchoTime": [0.08, np.nan] * 48}}, "EchoTime is NaN for volume 1"),
    "a word": ({"json": JSON | {"EchoTime": "short"}}, "EchoTime has 'short'"),
    "Δ alone": ({"json": JSON | {"SmallDelta": None}}, "without SmallDelta"),
    "Δ varies": ({"json": JSON | {"BigDelta": [0.04, 0.06] * 48}}, "BigDelta varies"),
    "two lists": ({"json": JSON | {"InversionTime": TI[::-1].tolist()}}, "disagrees"),
    "a gap": (
        {"json": TIMINGS, "tsv": "echo_time\nn/a\n" + "0.08\n" * 95},
        "echo_time of volume 0",
    ),
    "unnamed phase": ({"json": JSON | {"ImageType": ["ORIGINAL", "P"]}}, "part-phase"),
}


@pytest.mark.parametrize("case", SAME)
def test_spellings_give_the_clean_acquisition_without_a_warning(tmp_path, caplog, case):
    SCAN.write(tmp_path, **SAME[case])
    assert_clean(inspect_source(source_in(tmp_path)).acquisition)
    assert not caplog.messages


@pytest.mark.parametrize("case", CONVERTED)
def test_other_units_give_it_with_a_warning(tmp_path, caplog, case):
    files, warning = CONVERTED[case]
    SCAN.write(tmp_path, **files)
    assert_clean(inspect_source(source_in(tmp_path)).acquisition)
    assert warning in caplog.text


@pytest.mark.parametrize("case", REFUSED)
def test_each_fault_is_one_error_with_a_remedy(tmp_path, case):
    files, cause = REFUSED[case]
    SCAN.write(tmp_path, **files)
    with pytest.raises(InputErrors, match=cause) as raised:
        inspect_source(source_in(tmp_path))
    assert [bool(error.remedy) for error in raised.value.errors] == [True]


def test_all_problems_come_together(tmp_path):
    stem = SCAN.write(tmp_path, bvec=None, json=JSON | {"SmallDelta": 0.05, "EchoTime": "?"})
    image = stem.with_suffix(".nii.gz")
    image.write_bytes(image.read_bytes()[:-999])
    mask = SCAN.write_mask(tmp_path.parent / "masks", mask=np.zeros((4, 5, 3)))
    with pytest.raises(InputErrors) as raised:
        inspect_source(replace(source_in(tmp_path), mask=mask))
    for cause in ("cut off", "no .bvec", "empty", "EchoTime has", "SmallDelta (0.05 s)"):
        assert cause in str(raised.value)


@pytest.mark.parametrize(("name", "scale"), [("acq-ti{}", 1), ("inv-{}", 1000), ("echo-{}", 1)])
def test_one_image_for_each_inversion_time(tmp_path, name, scale):
    SCAN.write_each_time(tmp_path, f"sub-01_{name}", scale)
    source = source_in(tmp_path)
    series = load_series(source)
    assert source.name == "sub-01"
    assert_clean(series.acquisition)
    np.testing.assert_array_equal(series.data, SCAN.data)


@pytest.mark.parametrize(
    ("odd", "files", "cause"),
    [
        (SCAN.tilted(), {}, "inv-2_dwi.nii.gz: it is not on the grid"),
        (SCAN, {"json": TIMINGS}, "inv-2_dwi.nii.gz: it has no InversionTime"),
        (SCAN, {"json": "{"}, "inv-2_dwi.json: it is not valid JSON"),
        (SCAN, {"bval": B[None, :16] / 1000}, "inv-2_dwi.bval: its b-values are in ms/µm²"),
    ],
)
def test_one_odd_image_stops_its_series(tmp_path, odd, files, cause):
    SCAN.write_each_time(tmp_path, "sub-01_inv-{}")
    odd[16:32].write(tmp_path, "sub-01_inv-2", **files)
    with pytest.raises(InputErrors, match=cause) as raised:
        inspect_source(source_in(tmp_path))
    assert len(raised.value.errors) == 1


def test_overrides_win_and_excluded_volumes_are_not_loaded(tmp_path):
    SCAN.write(tmp_path, json=JSON | {"SmallDelta": 99999})
    overrides = Overrides(b0_threshold=1000, small_delta=0.01, exclude_ti=(20, 2.51))
    series = load_series(source_in(tmp_path), overrides)
    kept = ~np.isin(TI, [0.02, 2.5])
    np.testing.assert_array_equal(series.data, SCAN.data[..., kept])
    np.testing.assert_array_equal(series.acquisition.b0_mask, B[kept] <= 1000)
    assert series.acquisition.small_delta == 0.01


def test_blank_volumes_are_left_out(tmp_path, caplog):
    data = SCAN.data.copy()
    data[..., 20], data[..., 40], data[1:, ..., 60] = 0, np.nan, 0
    replace(SCAN, data=data).write(tmp_path)
    series = load_series(source_in(tmp_path), Overrides(exclude_ti=(0.02,)))
    kept = np.setdiff1d(np.arange(16, 96), [20, 40])
    np.testing.assert_array_equal(series.data, data[..., kept])
    np.testing.assert_array_equal(series.acquisition.bvals, B[kept])
    assert "no signal: volumes 20, 40" in caplog.text
    replace(SCAN, data=0 * data).write(tmp_path)
    with pytest.raises(InputError, match=r"dwi\.nii\.gz: all its voxels are zero"):
        load_series(source_in(tmp_path))


@pytest.mark.parametrize(("unit", "factor"), [("meter", 1e-3), ("micron", 1e3), ("meter", 1)])
def test_lengths_come_in_millimetres(tmp_path, unit, factor):
    image = nib.Nifti1Image(SCAN.data, np.diag([factor] * 3 + [1]) @ LAS)
    image.header.set_xyzt_units(unit)
    SCAN.write(tmp_path, nii_gz=image)
    np.testing.assert_allclose(inspect_source(source_in(tmp_path)).grid.affine, LAS, rtol=1e-6)


def test_excluding_an_unknown_time_lists_the_known_ones(tmp_path):
    SCAN.write(tmp_path)
    with pytest.raises(InputErrors, match=r"0\.02, 0\.25, 0\.9, 1\.5, 2\.5, 4\.5"):
        inspect_source(source_in(tmp_path), Overrides(exclude_ti=(0.5,)))


def test_a_misnamed_list_of_inversion_times_is_pointed_out(tmp_path, caplog):
    SCAN.write(tmp_path, json={"InversionTimes": TI.tolist(), "InversionTime": 0})
    assert inspect_source(source_in(tmp_path)).acquisition.inversion_times is None
    assert "InversionTimes in sub-01_dwi.json was not read" in caplog.text


@pytest.mark.parametrize(("turn", "start"), [(2 * np.pi, -np.pi), (8192, -4096), (4096, 0)])
def test_phase_comes_in_radians(tmp_path, turn, start):
    SCAN.write(tmp_path)
    source = source_in(tmp_path)
    share = np.random.default_rng(0).random(SCAN.data.shape)
    image = save(tmp_path / "phase.nii", nib.Nifti1Image(start + turn * share, LAS))
    source = replace(source, scans=(replace(source.scans[0], phase=ImageFiles(image)),))
    phase = load_series(source, phase=True).phase
    np.testing.assert_allclose(phase, 2 * np.pi * (share - 0.5), atol=0.01)
    assert load_series(source).phase is None


def test_an_inversion_time_of_zero_is_pointed_out(tmp_path, caplog):
    times = np.where(TI.max() == TI, 0, TI)
    SCAN.write(tmp_path, json=JSON | {"InversionTimePerVolume": times.tolist()})
    assert len(inspect_source(source_in(tmp_path), Overrides(exclude_ti=(0,))).acquisition) == 80
    assert "inversion time of 0" not in caplog.text
    inspect_source(source_in(tmp_path))
    assert "16 volumes of sub-01 have an inversion time of 0" in caplog.text


def test_unusual_units_are_refused_unless_they_are_trusted(tmp_path):
    SCAN.write(tmp_path, json=SCAN.sidecar | {"BigDelta": 1.5})
    with pytest.raises(InputErrors, match="--trust-units"):
        inspect_source(source_in(tmp_path))
    found = inspect_source(source_in(tmp_path), Overrides(trust_units=True))
    assert found.acquisition.big_delta == 1.5


def test_a_limit_can_be_lifted(tmp_path, monkeypatch, caplog):
    SCAN.write(tmp_path)
    monkeypatch.setattr("mcshore_bids.io.formats.images.MAX_VOLUMES", 50)
    with pytest.raises(InputErrors, match="MCSHORE_IGNORE_LIMITS=1"):
        inspect_source(source_in(tmp_path))
    monkeypatch.setenv("MCSHORE_IGNORE_LIMITS", "1")
    assert len(inspect_source(source_in(tmp_path)).acquisition) == 96
    assert "beyond the limit of 50 volumes" in caplog.text
