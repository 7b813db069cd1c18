import shlex
import shutil
import subprocess
import sys
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from mcshore_bids import Acquisition
from mcshore_bids.errors import MCShoreError
from mcshore_bids.imaging.series import Grid, Series
from mcshore_bids.interfaces.hooks import Hook, run_hook
from tests.tiny_scan import tiny_scan

SCAN = tiny_scan((12, 10, 3))[:6].stored("PSR").tilted()
ACQUISITION = Acquisition(SCAN.bvals, SCAN.directions, inversion_times=SCAN.times)
SERIES = Series(
    np.ascontiguousarray(SCAN.data), Grid(SCAN.data.shape[:3], SCAN.affine), ACQUISITION
)
MASK = np.ones(SERIES.grid.shape, bool)


def run(command, folder, series=SERIES):
    return run_hook(Hook.parse(command), series, MASK, folder=folder, cwd=folder)


def returning(folder, data, affine=SCAN.affine):
    """A hook whose output is the given image."""
    nib.save(nib.Nifti1Image(data, affine), folder / "made.nii")
    return """sh -c 'cp made.nii "$1"' {input} {output}"""


@pytest.mark.skipif(not shutil.which("mrdegibbs"), reason="MRtrix3 is not installed")
def test_mrdegibbs_gives_what_it_gives_alone(tmp_path):
    nib.save(nib.Nifti1Image(SCAN.data, SCAN.affine), tmp_path / "in.nii")
    subprocess.run(["mrdegibbs", "in.nii", "out.nii"], cwd=tmp_path, check=True)
    result = run("mrdegibbs {input} {output}", tmp_path)
    np.testing.assert_allclose(result.data, nib.load(tmp_path / "out.nii").get_fdata(), atol=1e-3)
    assert np.abs(result.data - SERIES.data).max() > 1


def test_paths_and_arguments_stay_text(tmp_path):
    folder = tmp_path / "a b; $(touch made) '{output}'"
    folder.mkdir()
    script = "import shutil, sys; shutil.copy(*sys.argv[1:3]); print(sys.argv[3:])"
    command = shlex.join([sys.executable, "-c", script]) + " {input} {output} $HOME * {other}"
    np.testing.assert_array_equal(run(command, folder).data, SERIES.data)
    assert (folder / "hook.log").read_text() == "['$HOME', '*', '{other}']\n"
    assert [path.name for path in folder.iterdir()] == ["hook.log"]


def test_a_hook_gets_the_companions_and_may_return_directions(tmp_path):
    np.savetxt(tmp_path / "turned.bvec", -SCAN.bvecs.T)
    script = 'gzip -c "$0" > "$1.gz"; cp turned.bvec "$2"; shift 2; cp "$@" .'
    places = "{input} {output} {output_bvec} {bval} {bvec} {json} {mask}"
    result = run(f"sh -c {shlex.quote(script)} {places}", tmp_path)
    np.testing.assert_array_equal(result.data, SERIES.data)
    np.testing.assert_allclose(result.acquisition.bvecs, -SCAN.directions, atol=1e-6)
    np.testing.assert_allclose(np.loadtxt(tmp_path / "input.bvec").T, SCAN.bvecs, atol=1e-6)
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "input.bval"), SCAN.bvals)
    assert "InversionTimePerVolume" in (tmp_path / "input.json").read_text()
    assert nib.load(tmp_path / "mask.nii").get_fdata().all()


def test_the_phase_does_not_outlive_a_hook(tmp_path):
    assert run("cp {input} {output}", tmp_path, replace(SERIES, phase=SERIES.data)).phase is None


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("", "lacks {input} and {output}"),
        ("cp {input} out.nii", "lacks {output}"),
        ("cp '{input} {output}", "cannot be split"),
        ("cat {input} > {output}", "no shell runs it"),
        ("no-such-program {input} {output}", "no-such-program was not found"),
        ("true {input} {output}", "wrote nothing"),
        ("sh -c 'echo no licence >&2; exit 3' {input} {output}", "status 3. It said: no licence"),
        ("sh -c 'kill $$' {input} {output}", "killed by signal 15"),
        ("""sh -c 'head -c 900 "$0" > "$1"' {input} {output}""", "unusable image: it is cut off"),
        ("""sh -c 'cp "$0" "$1"' {input} {output} {output_bvec}""", "three rows"),
    ],
)
def test_a_faulty_command_is_named_with_the_cause(tmp_path, command, cause):
    with pytest.raises(MCShoreError) as error:
        run(command, tmp_path)
    assert f"`{command}`" in str(error.value)
    assert cause in str(error.value)


@pytest.mark.parametrize(
    ("data", "affine", "cause"),
    [
        (SCAN.data[..., :5], SCAN.affine, "turned 6 volumes into 5"),
        (SCAN.data[1:], SCAN.affine, "changed the voxel grid"),
        (SCAN.data, np.eye(4), "changed the voxel grid"),
        (SCAN.data * np.nan, SCAN.affine, "the whole brain"),
        (SCAN.data * 0, SCAN.affine, "the whole brain"),
    ],
)
def test_a_wrong_image_is_refused(tmp_path, data, affine, cause):
    with pytest.raises(MCShoreError, match=cause):
        run(returning(tmp_path, data, affine), tmp_path)


def test_a_few_lost_voxels_are_a_warning(tmp_path, caplog):
    data = SCAN.data.copy()
    data[0, 0, :2, 3] = np.inf
    run(returning(tmp_path, data), tmp_path)
    assert "left 2 brain voxels without signal" in caplog.text
