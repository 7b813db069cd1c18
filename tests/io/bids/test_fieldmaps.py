import nibabel as nib
import numpy as np
import pytest

from mcshore_bids.errors import InputErrors
from mcshore_bids.io.bids.discovery import find_sources
from mcshore_bids.io.bids.fieldmaps import inspect_reverse, load_reverse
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


def test_all_that_is_missing_is_named(tmp_path):
    SCAN.write(tmp_path)
    with pytest.raises(InputErrors, match=r"(?s)Direction.*TotalReadoutTime.*no reverse-phase"):
        inspect_reverse(*find_sources(tmp_path, "01"), Overrides())
