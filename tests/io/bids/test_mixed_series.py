"""Series that mix volumes with and without inversion, or whose echoes differ in more than TE."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from mcshore_bids.errors import InputErrors
from mcshore_bids.io.bids.discovery import find_sources
from mcshore_bids.io.bids.reading import Overrides, inspect_source, load_series
from mcshore_bids.io.bids.series_files import read_series, save_series
from tests.tiny_scan import TIMINGS, describe_dataset, tiny_scan

SCAN = tiny_scan()
PLAIN = SCAN.times == 4.5
TIMES = np.where(PLAIN, np.nan, SCAN.times)


@pytest.fixture
def root(tmp_path):
    describe_dataset(tmp_path)
    return tmp_path


def write_stock(root, **fields):
    SCAN[PLAIN].write(root, "sub-01_acq-dti", json=TIMINGS | {"RepetitionTime": 4} | fields)
    for name, time in (("long", 2.5), ("short", 0.9)):
        sidecar = TIMINGS | {"InversionTime": time} | fields
        SCAN[SCAN.times == time].write(root, f"sub-01_acq-{name}", json=sidecar)


@pytest.mark.parametrize("scale", [1, 1000])
@pytest.mark.parametrize("form", ["null", "n/a", "table"])
def test_a_gap_in_the_list_is_a_volume_without_inversion(root, form, scale):
    cells = [{"null": None}.get(form, "n/a") if np.isnan(t) else t * scale for t in TIMES]
    if form == "table":
        SCAN.write(root, json=TIMINGS, tsv="\n".join(["inversion_time", *map(str, cells)]))
    else:
        SCAN.write(root, json=TIMINGS | {"InversionTimePerVolume": cells})
    acquisition = inspect_source(*find_sources(root, "01")).acquisition
    np.testing.assert_allclose(acquisition.inversion_times, TIMES)


def test_a_list_of_nothing_but_gaps_is_a_plain_scan(root):
    SCAN.write(root, json=TIMINGS | {"InversionTimePerVolume": [None] * 96})
    assert inspect_source(*find_sources(root, "01")).acquisition.inversion_times is None


def test_the_log_suggests_joining_a_plain_scan_with_its_inversion_series(root, caplog):
    write_stock(root)
    assert len(find_sources(root, "01")) == 2
    assert "use of an inversion pulse" not in caplog.text
    SCAN.write(root, "sub-01_acq-dti", json=TIMINGS)
    find_sources(root, "01")
    assert "use of an inversion pulse" in caplog.text
    assert "--join acq" in caplog.text


@pytest.mark.parametrize(("fields", "join"), [({}, ["acq"]), ({"MultipartID": "fw"}, [])])
def test_joined_series_keep_their_own_timings_through_a_stage(root, fields, join):
    write_stock(root, **fields)
    (source,) = find_sources(root, "01", join=join)
    files = save_series(root / "stage", load_series(source))
    acquisition = read_series(files).acquisition
    np.testing.assert_array_equal(acquisition.inversion_times[::16], [np.nan, 2.5, 0.9])
    np.testing.assert_array_equal(acquisition.repetition_times[::16], [4, 7.5, 7.5])
    np.testing.assert_array_equal(acquisition.series_index, np.repeat([0, 1, 2], 16))


def test_excluding_an_inversion_time_keeps_the_volumes_without_one(root):
    write_stock(root)
    (source,) = find_sources(root, "01", join=["acq"])
    acquisition = inspect_source(source, Overrides(exclude_ti=(0.9,))).acquisition
    np.testing.assert_array_equal(acquisition.inversion_times[::16], [np.nan, 2.5])


def test_a_numbered_inversion_image_must_have_its_time(root):
    SCAN.write_each_time(root, "sub-01_inv-{}")
    SCAN[PLAIN].write(root, "sub-01_inv-6", json=TIMINGS)
    with pytest.raises(InputErrors, match=r"inv-6_dwi.nii.gz.*no InversionTime"):
        inspect_source(*find_sources(root, "01"))


def test_pulses_that_follow_the_echo_give_the_diffusion_time_of_the_echo_fitted(root, caplog):
    echoes = np.tile([0.12, 0.08], 48)
    pulses = {"EchoTime": echoes.tolist(), "BigDelta": (echoes / 2).tolist(), "SmallDelta": 0.015}
    SCAN.write(root, json=pulses)
    series = load_series(*find_sources(root, "01"))
    assert "diffusion time runs from 0.035 to 0.055 s" in caplog.text
    acquisition = read_series(save_series(root / "stage", series)).acquisition
    assert acquisition.tau == pytest.approx(0.035)
    assert acquisition[acquisition.echo_mask(0.12)].tau == pytest.approx(0.055)


def test_sessions_that_each_hold_an_echo_are_joined_voxel_by_voxel(root, caplog):
    caplog.set_level("INFO")
    first = SCAN[PLAIN]
    first.write(root, "sub-01_ses-a", json=TIMINGS)
    moved = replace(first, affine=nib.affines.from_matvec(np.eye(3), [3, 20, -9]) @ first.affine)
    moved.write(root, "sub-01_ses-b", json=TIMINGS | {"EchoTime": 0.13})
    for scan, name in ((first, "sub-01_ses-a"), (moved, "sub-01_ses-b")):
        replace(scan, data=np.sin(scan.data)).write(
            root, f"{name}_part-phase", json={"Units": "rad"}
        )
    assert len(find_sources(root, "01")) == 2
    assert "--join ses" in caplog.text
    (source,) = find_sources(root, "01", join=["ses"])
    series = load_series(source, phase=True)
    assert series.phase.shape == series.data.shape
    assert source.name == "sub-01"
    np.testing.assert_array_equal(series.data[..., 16:], first.data)
    np.testing.assert_allclose(series.acquisition.echoes, [0.08, 0.13])


def test_our_preprocessed_series_replaces_every_raw_image_that_it_joined(root, tmp_path_factory):
    SCAN[PLAIN].write(root, "sub-01", json=TIMINGS | {"EchoTime": [0.08] * 16})
    SCAN[SCAN.times == 2.5].write(root, "sub-01_acq-flair", json=TIMINGS | {"InversionTime": 2.5})
    series = load_series(*find_sources(root, "01", join=["acq"]), Overrides(exclude_volumes=(3,)))
    describe_dataset(out := tmp_path_factory.mktemp("out"), "mcshore-bids")
    (out / "sub-01/dwi").mkdir(parents=True)
    save_series(out / "sub-01/dwi/sub-01_desc-preproc_dwi", series)
    (source,) = find_sources(root, "01", derivatives=[out])
    assert np.bincount(load_series(source).acquisition.series_index).tolist() == [15, 16]
