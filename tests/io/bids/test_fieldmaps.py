import nibabel as nib
import numpy as np
import pytest

from mcshore_bids.compat.readers import inspect_reverse, load_reverse, load_reversed_series
from mcshore_bids.errors import InputError, InputErrors
from mcshore_bids.io.bids.discovery import find_sources
from mcshore_bids.io.bids.encoding import read_encodings
from mcshore_bids.io.bids.reading import Overrides
from tests.tiny_scan import LAS, save, tiny_scan

SCAN = tiny_scan()
AP = {"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.05}
PA = {"PhaseEncodingDirection": "j", "TotalReadoutTime": 0.04}


def write_epi(root, entities, value, sidecar):
    stem = root / f"sub-01/fmap/sub-01_{entities}_epi"
    save(stem.with_suffix(".nii"), nib.Nifti1Image(np.full((4, 5, 3), float(value)), LAS))
    save(stem.with_suffix(".json"), sidecar)


@pytest.mark.parametrize(
    "link",
    [
        {"IntendedFor": "dwi/sub-01_dwi.nii.gz"},
        {"IntendedFor": ["bids::sub-01/dwi/sub-01_dwi.nii.gz"]},
        {"B0FieldIdentifier": "pepolar"},
    ],
)
def test_the_linked_field_map_of_the_opposite_direction_is_taken(tmp_path, link):
    SCAN.write(tmp_path, json=SCAN.sidecar | AP | {"B0FieldSource": "pepolar"})
    write_epi(tmp_path, "dir-AP", 1, AP | link)
    write_epi(tmp_path, "dir-PA", 2, PA | link)
    write_epi(tmp_path, "acq-func_dir-PA", 3, PA | {"IntendedFor": "func/sub-01_bold.nii.gz"})
    pair, volumes = load_reverse(*find_sources(tmp_path, "01"), Overrides())
    assert (pair.forward.vector, pair.reverse.vector) == ((0, -1, 0), (0, 1, 0))
    assert (pair.forward.readout_time, pair.reverse.readout_time) == (0.05, 0.04)
    np.testing.assert_array_equal(volumes, np.full((4, 5, 3, 1), 2))


@pytest.mark.parametrize(("volumes", "fitted"), [(slice(None), 2), (SCAN.bvals == 0, 1)])
def test_an_opposite_series_gives_its_unweighted_volumes(tmp_path, volumes, fitted):
    SCAN.write(tmp_path, "sub-01_dir-AP", json=SCAN.sidecar | AP)
    SCAN[volumes].write(tmp_path, "sub-01_dir-PA", json=SCAN[volumes].sidecar | PA)
    sources = find_sources(tmp_path, "01")
    pair, unweighted = load_reverse(sources[0], Overrides())
    assert len(sources) == fitted
    np.testing.assert_array_equal(unweighted, SCAN.data[..., SCAN.bvals == 0])
    np.testing.assert_array_equal(pair.inversion_times, SCAN.times[SCAN.bvals == 0])


@pytest.mark.parametrize(("epi", "value"), [(False, 5), (True, 2)])
def test_an_sbref_is_the_reversed_scan_unless_there_is_a_better(tmp_path, epi, value):
    link = {"B0FieldIdentifier": "pepolar"}
    SCAN.write(tmp_path, json=SCAN.sidecar | AP | {"B0FieldSource": "pepolar"})
    stem = tmp_path / "sub-01/dwi/sub-01_dir-PA_sbref"
    save(stem.with_suffix(".nii"), nib.Nifti1Image(np.full((4, 5, 3), 5.0), LAS))
    save(stem.with_suffix(".json"), PA | link)
    if epi:
        write_epi(tmp_path, "dir-PA", 2, PA | link)
    volumes = load_reverse(*find_sources(tmp_path, "01"), Overrides())[1]
    np.testing.assert_array_equal(volumes, np.full((4, 5, 3, 1), value))


@pytest.mark.parametrize(("direction", "cause"), [("j-", "the same as"), ("i", "another axis")])
def test_a_field_map_that_is_not_reversed_is_named(tmp_path, direction, cause):
    SCAN.write(tmp_path, json=SCAN.sidecar | AP)
    link = {"IntendedFor": "dwi/sub-01_dwi.nii.gz", "PhaseEncodingDirection": direction}
    write_epi(tmp_path, "dir-PA", 2, PA | link)
    with pytest.raises(InputErrors, match=f"dir-PA_epi.nii: .*{cause}"):
        inspect_reverse(*find_sources(tmp_path, "01"), Overrides())


def test_weighted_volumes_without_a_table_are_not_taken_for_b0(tmp_path):
    SCAN.write(tmp_path, json=SCAN.sidecar | AP)
    write_epi(tmp_path, "dir-PA", 0, PA | {"IntendedFor": "dwi/sub-01_dwi.nii.gz"})
    image = nib.Nifti1Image(np.ones((4, 5, 3, 4)) * [100, 40, 98, 20], LAS)
    save(tmp_path / "sub-01/fmap/sub-01_dir-PA_epi.nii", image)
    series, _ = load_reversed_series(*find_sources(tmp_path, "01"), Overrides())
    assert series.data[0, 0, 0].tolist() == [100, 98]


def test_an_axis_is_enough_unless_the_images_may_differ_in_its_sign(tmp_path):
    for name in ("sub-01_dir-AP", "sub-01_dir-PA"):
        SCAN.write(tmp_path, name, json=SCAN.sidecar | {"PhaseEncodingAxis": "i"})
    first, second = (source.scans for source in find_sources(tmp_path, "01"))
    assert [encoding.axis for encoding in read_encodings(first)] == [0] * len(SCAN.bvals)
    with pytest.raises(InputError, match="PhaseEncodingDirection is not given"):
        read_encodings(first + second)


def test_all_that_is_missing_is_named(tmp_path):
    SCAN.write(tmp_path)
    with pytest.raises(InputErrors, match=r"(?s)Direction.*TotalReadoutTime.*no reverse-phase"):
        inspect_reverse(*find_sources(tmp_path, "01"), Overrides())
