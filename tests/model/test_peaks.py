import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
from dipy.data import default_sphere
from dipy.direction.peaks import peak_directions
from scipy.spatial.transform import Rotation

from mcshore_bids.model.harmonics import harmonics, spiral
from mcshore_bids.model.peaks import find_peaks

TURNS = Rotation.random(40, rng=1).as_matrix()


def lobes(heights, order):
    """ODFs with a lobe of each height along the columns of `TURNS`."""
    directions = spiral(500)
    values = 0.05 + (directions @ TURNS) ** order @ heights
    return values @ np.linalg.pinv(harmonics(order, directions)).T


@pytest.mark.parametrize(
    ("order", "heights", "count"),
    [(2, [1, 0, 0], 1), (4, [1, 0.8, 0], 2), (6, [1, 0.9, 0.7], 3), (8, [1, 0.7, 0.3], 2)],
)
def test_peaks_have_the_directions_and_heights_of_the_lobes(order, heights, count):
    peaks = find_peaks(lobes(heights, order)).reshape(-1, 3, 3)
    expected = np.diag(np.add(heights, 0.05))[:count]
    np.testing.assert_allclose(np.abs(peaks[:, :count] @ TURNS) - expected, 0, atol=1e-3)
    assert not peaks[:, count:].any()


@pytest.mark.parametrize(
    "odf", [[1.0], [1.0] + [0] * 27, [0.0] * 28, [np.nan] * 28, [-1.0] + [0] * 5]
)
def test_a_sphere_or_an_undefined_odf_has_no_peak(odf):
    assert not find_peaks(np.array([odf])).any()


@pytest.fixture(scope="module")
def irregular():
    return lobes([1, 0.8, 0], 6) + np.random.default_rng(0).normal(0, 0.04, (len(TURNS), 28))


def test_the_peaks_are_those_that_dipy_finds_on_a_fine_sphere(irregular):
    sphere = default_sphere.subdivide(n=2)
    values = irregular @ harmonics(6, sphere.vertices).T
    for own, peaks in zip(values, find_peaks(irregular).reshape(-1, 3, 3), strict=True):
        directions, heights, _ = peak_directions(own, sphere)
        found = peaks[peaks.any(axis=1)]
        np.testing.assert_allclose(np.abs(found @ directions.T).max(axis=0), heights, rtol=5e-3)
        assert len(found) == len(heights)


@pytest.mark.skipif(not shutil.which("sh2peaks"), reason="needs MRtrix3")
def test_the_peaks_are_those_of_mrtrix(irregular, tmp_path):
    odf, theirs = tmp_path / "odf.nii", tmp_path / "peaks.nii"
    nib.Nifti1Image(irregular.reshape(2, 4, 5, -1).astype("f4"), np.eye(4)).to_filename(odf)
    subprocess.run(["sh2peaks", "-quiet", "-nthreads", "0", "-num", "2", odf, theirs], check=True)
    expected = nib.load(theirs).get_fdata().reshape(-1, 2, 3)
    found = find_peaks(irregular).reshape(-1, 3, 3)[:, :2]
    signs = np.sign(np.vecdot(found, expected))[..., None]
    np.testing.assert_allclose(signs * found, expected, atol=2e-3)
