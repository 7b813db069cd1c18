import numpy as np
import pytest

from benchmarks.alignment import scan_from_labels
from mcshore_bids.imaging.volume import Volume
from mcshore_bids.io.atlases.labels import read_volume


@pytest.fixture(scope="module")
def head(test_data):
    scan = scan_from_labels(test_data / "anatomy/aparc+aseg.mgz", voxel_size=4)
    return scan, read_volume(test_data / "anatomy/T1w.nii.gz")


def test_a_real_t1_is_found_from_30_mm_and_15_degrees(head):
    scan, t1 = head
    found, errors = scan.align(t1, next(scan.poses(1)))
    assert errors.max() < 0.7
    assert not found.is_poor


def test_a_mirrored_head_is_poor(head):
    scan, t1 = head
    assert scan.align(Volume(t1.data, np.diag([-1, 1, 1, 1]) @ t1.affine), np.eye(4))[0].is_poor
