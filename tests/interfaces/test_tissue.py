import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest

from tests.running import make_dataset, needs_validator, only_record, run_app, validate
from tests.tiny_scan import FIBRE, tiny_scan


@pytest.fixture(scope="module")
def record(tmp_path_factory):
    """An oblique scan that is stored in an unusual order."""
    root = tmp_path_factory.mktemp("tissue")
    bids, scan = make_dataset(root / "bids"), tiny_scan().stored("PSL").tilted()
    scan.write(bids)
    scan.write_mask(bids)
    assert (
        run_app(bids, root / "out", "--write-tissue-series", "--method", "joint", "relax-adc") == 0
    )
    return only_record(root / "out")


def series(record, extension):
    return record.find("dwi", extension, model="mcshore", desc="iew")


def image(record, param):
    path = record.find("dwimap", ".nii.gz", model="mcshore", param=param, desc="iew")
    return nib.load(path).get_fdata()


def test_the_series_holds_the_tissues_decay_at_the_measured_gradients(record):
    data, bvals = (
        nib.load(series(record, ".nii.gz")).get_fdata(),
        np.loadtxt(series(record, ".bval")),
    )
    scan, bvecs = tiny_scan().stored("PSL").tilted(), np.loadtxt(series(record, ".bvec")).T
    assert np.flatnonzero(bvals == 0).tolist() == [0]
    volumes = np.abs(bvecs[1:] @ scan.bvecs.T).argmax(axis=1)
    np.testing.assert_allclose(bvals[1:], scan.bvals[volumes])
    decay = np.exp(-bvals[1:] * (0.4e-3 + 1.2e-3 * (scan.directions[volumes] @ FIBRE) ** 2))
    assert np.sqrt(np.mean((data[..., 1:] / data[..., :1] - decay) ** 2)) < 0.015
    np.testing.assert_allclose(data[..., 0], 1000, rtol=0.12)


def test_a_method_without_free_water_says_that_it_has_no_series(record):
    assert not record.find("dwi", ".nii.gz", model="relaxadc", desc="iew")
    assert any("series is not written: Relax-ADC" in notice.text for notice in record.notices)


@needs_validator
def test_the_derivatives_stay_valid(record):
    validate(record.path.parents[2])


@pytest.mark.skipif(not shutil.which("dwi2tensor"), reason="needs MRtrix3")
def test_mrtrix_finds_our_tensor_in_the_series(record, tmp_path):
    tables = [series(record, ".bvec"), series(record, ".bval")]
    for command in (
        ["dwi2tensor", series(record, ".nii.gz"), "dt.nii", "-fslgrad", *tables],
        ["tensor2metric", "dt.nii", "-fa", "fa.nii", "-adc", "md.nii", "-vector", "v.nii"],
    ):
        subprocess.run([*command, "-quiet", "-nthreads", "0"], cwd=tmp_path, check=True)
    theirs = {name: nib.load(tmp_path / f"{name}.nii").get_fdata() for name in ("fa", "md", "v")}
    assert np.median(image(record, "fa")) == pytest.approx(np.median(theirs["fa"]), abs=0.03)
    assert np.median(image(record, "md")) == pytest.approx(np.median(theirs["md"]), rel=0.03)
    colour = np.median(image(record, "rgb"), axis=(0, 1, 2))
    np.testing.assert_allclose(colour, np.median(np.abs(theirs["v"]), axis=(0, 1, 2)), atol=0.03)
    for vectors in (theirs["v"], image(record, "peaks")[..., :3]):
        assert np.abs(vectors @ FIBRE / np.linalg.norm(vectors, axis=-1)).min() > 0.995
