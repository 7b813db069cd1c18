import shutil
import subprocess

import numpy as np
import pytest

from mcshore_bids import Acquisition
from mcshore_bids.imaging.series import Grid, Series
from mcshore_bids.io.bids.raw import write_series
from mcshore_bids.io.formats.frames import fsl_to_scanner
from tests.tiny_scan import tiny_scan

pytestmark = pytest.mark.skipif(not shutil.which("mrinfo"), reason="MRtrix3 is not installed")


def mrtrix_directions(stem):
    command = ["mrinfo", f"{stem}.nii.gz", "-fslgrad", f"{stem}.bvec", f"{stem}.bval", "-dwgrad"]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return np.loadtxt(output.splitlines())[:, :3]


@pytest.mark.parametrize("axes", ["LAS", "RAS", "LPS", "ASL", "PSL"])
@pytest.mark.parametrize("oblique", [False, True])
def test_mrtrix3_reads_the_same_directions(tmp_path, axes, oblique):
    scan = (tiny_scan().tilted() if oblique else tiny_scan()).stored(axes)
    bvecs = np.roll(scan.directions, 1, axis=1)
    theirs = mrtrix_directions(scan.write(tmp_path, bvec=bvecs.T))
    np.testing.assert_allclose(fsl_to_scanner(bvecs, scan.affine), theirs, atol=1e-5)

    acquisition = Acquisition(scan.bvals, scan.directions)
    write_series(
        tmp_path / "ours", Series(scan.data, Grid(scan.data.shape[:3], scan.affine), acquisition)
    )
    np.testing.assert_allclose(mrtrix_directions(tmp_path / "ours"), scan.directions, atol=1e-5)
