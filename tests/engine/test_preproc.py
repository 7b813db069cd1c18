import json
import re

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from mcshore_bids.cli.app import main
from mcshore_bids.cli.tools import main as tools
from mcshore_bids.io.bids.discovery import find_sources
from mcshore_bids.io.bids.reading import Overrides, load_series
from tests import mock_fsl
from tests.distorted_scan import distorted_dataset
from tests.running import VALIDATOR, make_dataset, only_record, recomputed, validate
from tests.tiny_scan import save, tiny_scan


def run_app(bids, out, *options):
    quick = ("--atlases", "none", "--radial-order", "2", "--skip-bids-validation")
    return main([str(word) for word in (bids, out, "participant", *quick, *options)])


def sidecar(image):
    return json.loads(image.with_name(image.name.replace(".nii.gz", ".json")).read_text())


def test_motion_is_written_with_a_series_that_reads_back(tmp_path):
    bids, out = tmp_path / "bids", tmp_path / "out"
    assert tools(["simulate", str(bids), "--voxel-size", "5", "--inversions", "4", "--motion"]) == 0
    assert run_app(bids, out, "--preproc", "motion") == 0
    found = pd.read_table(only_record(out).find("timeseries", ".tsv", desc="confounds"))
    truth = pd.read_table(next(bids.rglob("*confounds*.tsv")))
    assert list(found) == [*truth, "volume"]
    error = (found[list(truth)] - truth).iloc[:, :6] * [1, 1, 1, 50, 50, 50]
    assert error.abs().median().max() < 0.3

    raw, corrected = (
        load_series(find_sources(bids, "01", derivatives=derivatives)[0], Overrides()).acquisition
        for derivatives in ([], [out])
    )
    np.testing.assert_array_equal(corrected.inversion_times, raw.inversion_times)
    # To first order, a head turned by w sees the gradient g as g − w × g.
    turned = raw.bvecs - np.cross(found[["rot_x", "rot_y", "rot_z"]], raw.bvecs)
    np.testing.assert_allclose(corrected.bvecs, turned, atol=3e-3)
    assert np.abs(corrected.bvecs - raw.bvecs).max() > 0.02
    written = sidecar(only_record(out).find("dwi", ".nii.gz", desc="preproc"))
    np.testing.assert_array_equal(corrected.noise_factors, written["NoiseFactors"])


def test_a_raw_scan_is_corrected_completely_by_default(tmp_path):
    bids, out = tmp_path / "bids", tmp_path / "out"
    faults = ["--motion", "--distortion", "--eddy", "--shading", "--phase-encoding", "i"]
    assert tools(["simulate", str(bids), "--voxel-size", "6", "--inversions", "4", *faults]) == 0
    assert run_app(bids, out) == 0
    record = only_record(out)
    written = sidecar(record.find("dwi", ".nii.gz", desc="preproc"))
    assert written["PreprocessingSteps"] == ["distortion", "eddy", "motion"]
    assert 0.65 < np.median(written["NoiseFactors"]) < 0.95
    field = record.find("fieldmap", ".nii.gz")
    found, truth, brain, mask = (
        nib.load(path).get_fdata()
        for path in (
            field,
            *map(next, map(bids.rglob, ["*field*.gz", "*mask.nii.gz"])),
            *out.rglob("*mask.nii.gz"),
        )
    )
    assert sidecar(field)["Units"] == "Hz"
    reverse = next(bids.rglob("*_epi.nii.gz"))
    for image in (field, record.find("dwimap", ".nii.gz", model="mcshore", param="fwf")):
        assert sidecar(image)["Sources"][1:] == [f"bids:raw:sub-01/fmap/{reverse.name}"]
    assert reverse.name in (out / "sub-01.html").read_text()
    assert "mask was computed" in " ".join((out / "logs/CITATION.md").read_text().split())
    assert np.median(np.abs(found - truth)[brain > 0]) < 2.5
    assert 2 * (mask * brain).sum() / (mask + brain).sum() > 0.95
    confounds = pd.read_table(record.find("timeseries", ".tsv", desc="confounds"))
    assert confounds["eddy_displacement"].max() > 1
    assert "Distortion</h" in (out / "sub-01.html").read_text()
    assert "Eddy currents were corrected" in (out / "logs/CITATION.md").read_text()
    # The head does move that much: the simulator spreads its path over few volumes here.
    moved = pd.read_table(next(bids.rglob("*confounds*.tsv")))["framewise_displacement"].mean()
    assert confounds["framewise_displacement"].mean() == pytest.approx(moved, rel=0.3)
    left = [notice.text for notice in record.notices if "corrected" in notice.text]
    assert all(text.startswith("The head moved") for text in left)
    if VALIDATOR:
        validate(bids)
        validate(out)


def test_the_default_says_what_is_missing_and_a_named_step_is_refused(tmp_path, capfd):
    bids = distorted_dataset(tmp_path / "bids", tiny_scan(), "j")
    tiny_scan().write(bids, "sub-02")
    save(next(bids.rglob("*epi.nii")), "not an image")
    assert run_app(bids, tmp_path / "out", "--dry-run") == 0
    said = "".join(capfd.readouterr())
    assert re.search("WARNING: sub-01: .*distortion was skipped.*epi.nii: it is not a NIfTI", said)
    assert re.search(r"\d sub-02: .*distortion was skipped.*no reverse-phase-encoded", said)
    assert re.search("eddy was skipped.*PhaseEncodingDirection is not given", said)
    assert re.findall("preprocessing: (.*)", said) == ["eddy, motion", "motion"]
    assert run_app(bids, tmp_path / "out", "--preproc", "distortion") == 2


def test_steps_run_in_their_order_and_an_edited_hook_runs_again(tmp_path, monkeypatch):
    mock_fsl.install(tmp_path / "fsl", monkeypatch)
    monkeypatch.chdir(tmp_path)
    scan, out = tiny_scan((6, 8, 4)), tmp_path / "out"
    bids = distorted_dataset(tmp_path / "bids", scan, "j")
    phase = nib.Nifti1Image(np.full_like(scan.data, 1.0), scan.affine)
    save(bids / "sub-01/dwi/sub-01_part-phase_dwi.nii.gz", phase)
    script = save(tmp_path / "step.sh", 'cp "$1" "$2"')
    options = ["--preproc", "motion", "topup", "denoise", "-w", tmp_path / "work"]
    options += ["--preproc-hook", "sh step.sh {input} {output}"]
    assert run_app(bids, out, *options) == 0

    record = only_record(out)
    image = record.find("dwi", ".nii.gz", desc="preproc")
    assert sidecar(image)["PreprocessingSteps"] == ["denoise-complex", "hook", "topup"]
    assert np.std(nib.load(image).get_fdata() - scan.data) < 5
    fitted = sidecar(record.find("dwimap", ".nii.gz", model="mcshore", param="fwf"))
    assert fitted["NoiseSigma"] == pytest.approx(sidecar(image)["NoiseSigma"])
    notices = " ".join(notice.text for notice in record.notices)
    assert "complex images were denoised" in notices
    assert "Magnitude and phase were combined" in (out / "logs/CITATION.md").read_text()
    assert "Motion correction was skipped" in notices
    assert record.find("timeseries", ".tsv", desc="confounds") is None

    script.write_text("echo broken; exit 1")
    assert run_app(bids, out, *options) == 1
    record = only_record(out)
    assert "broken" in record.errors[0]
    assert recomputed(record) == {"hook_1"}


def test_nothing_is_written_when_no_step_changed_the_series(tmp_path):
    bids, out = make_dataset(tmp_path / "bids"), tmp_path / "out"
    assert run_app(bids, out, "--preproc", "motion-mi") == 0
    assert not list(out.rglob("*desc-preproc*"))


def test_missing_programs_are_named_together_before_any_work(tmp_path, monkeypatch, capfd):
    monkeypatch.setenv("PATH", str(tmp_path))
    bids, out = distorted_dataset(tmp_path / "bids", tiny_scan(), "j"), tmp_path / "out"
    assert run_app(bids, out, "--preproc", "topup", "--preproc-hook", "eddy {input} {output}") == 2
    said = capfd.readouterr().err
    assert "needs FSL, and topup is not on the PATH" in said
    assert "eddy was not found" in said
    assert not list(out.rglob("sub-*"))
