"""Whole runs, reports included, and everything that they leave behind."""

import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from mcshore_bids import machine
from mcshore_bids.cli.app import main
from mcshore_bids.interfaces.model import FitTensor
from mcshore_bids.io.derivatives.record import read_records
from mcshore_bids.model.indices import INDICES
from tests.running import (
    assert_same_maps,
    bare_environment,
    make_dataset,
    needs_validator,
    only_record,
    run_app,
    snapshot,
    start_app,
    validate,
)
from tests.tiny_scan import save, tiny_scan

#: Logs each file opened for writing, and each use of the network, in every Python process.
AUDIT = """
import os, sys
log = os.open({log!r}, os.O_WRONLY | os.O_APPEND | os.O_CREAT)
def audit(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo", "socket.sendto"):
        os.write(log, b"network\\n")
    writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
    if (writes or event == "os.mkdir") and isinstance(arguments[0], (str, os.PathLike)):
        os.write(log, os.fsencode(os.path.abspath(arguments[0])) + b"\\n")
sys.addaudithook(audit)
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The input and output folders after both levels."""
    root = tmp_path_factory.mktemp("study")
    bids, out = make_dataset(root / "bids"), root / "out"
    sidecar = tiny_scan().sidecar | {"ProtocolName": "<script>alert(1)</script>"}
    save(bids / "sub-01/dwi/sub-01_dwi.json", sidecar)
    save(bids / "participants.tsv", "participant_id\t=CMD()\nsub-01\t<script>alert(2)</script>\n")
    assert run_app(bids, out) == 0
    assert main([str(bids), str(out), "group"]) == 0
    assert main([str(bids), str(out), "group", "--reports-only", "--group-by", "=CMD()"]) == 0
    return bids, out


def test_the_expected_files_are_written(study):
    out = study[1]
    banded, of_tensor = ("rtopband", "rtapband", "rtppband"), ("fa", "md", "ad", "rd", "rgb")
    maps = [
        *(
            f"mcshore_param-{p}_desc-{d}"
            for p in (*INDICES, *banded, *of_tensor, "mk", "odf", "peaks", "coeffs")
            for d in ("total", "iew")
        ),
        *(f"mcshore_param-{p}" for p in ("fwf", "fwfse", "pd", "t1", "t1spectrum", "zeta")),
        *(f"mcshore_param-{p}" for p in ("rmse", "flags", "sigma", "floor")),
        *(f"tensor_param-{p}" for p in of_tensor),
    ]
    images = [*(f"model-{name}_dwimap" for name in maps), "desc-brain_mask", "dwiref"]
    images.append("desc-weighted_dwiref")
    tables = [
        "desc-acquisition_timeseries",
        "desc-qc_stats",
        "model-mcshore_desc-curves_stats",
        "model-mcshore_desc-residuals_timeseries",
    ]
    (run,) = (path.name for path in (out / "sub-01" / "log").glob("[!.]*"))
    expected = {
        *(f"sub-01/dwi/sub-01_{name}.{end}" for name in images for end in ("nii.gz", "json")),
        *(f"sub-01/dwi/sub-01_{name}.{end}" for name in tables for end in ("tsv", "json")),
        *(f"group/group_desc-{n}_stats.{end}" for n in ("rois", "qc") for end in ("tsv", "json")),
        "sub-01/dwi/sub-01_record.json",
        f"sub-01/log/{run}/settings.toml",
        "logs/CITATION.md",
        "logs/CITATION.bib",
        "dataset_description.json",
        ".bidsignore",
        "sub-01.html",
        "group.html",
    }
    files = (path for path in out.rglob("*") if path.is_file() and path.suffix != ".lock")
    assert {str(path.relative_to(out)) for path in files} == expected


def test_each_map_lies_on_the_inputs_grid_and_says_how_it_was_made(study):
    bids, out = study
    links = json.loads((out / "dataset_description.json").read_text())["DatasetLinks"]
    assert links == {"raw": bids.as_uri()}
    for path in out.glob("sub-01/dwi/*_dwimap.nii.gz"):
        image = nib.load(path)
        assert image.shape[:3] == tiny_scan().data.shape[:3]
        np.testing.assert_allclose(image.affine, tiny_scan().affine)
        assert image.get_data_dtype() == ("uint16" if "flags" in path.name else "float32")
        sidecar = json.loads(Path(str(path).replace(".nii.gz", ".json")).read_text())
        assert sidecar["Description"]
        assert sidecar["Units"]
        assert sidecar["Sources"][0] == "bids:raw:sub-01/dwi/sub-01_dwi.nii.gz"
        assert sidecar["Settings"]["preproc"] == []
        assert {"kernel", "random_seed"} <= set(sidecar["Settings"])
        assert ("radial_order" in sidecar["Settings"]) == ("model-tensor" not in path.name)


@needs_validator
def test_the_derivatives_are_valid_bids(study):
    validate(study[1])


def test_text_from_the_dataset_stays_text(study):
    out = study[1]
    for page in out.glob("*.html"):
        assert "<script>alert" not in page.read_text()
    assert "\t=CMD()" not in (out / "group" / "group_desc-rois_stats.tsv").read_text()


def test_the_group_level_can_be_previewed_and_redrawn(study, tmp_path, capfd):
    bids, out = study[0], shutil.copytree(study[1], tmp_path / "out")
    (out / "group.html").unlink()
    before = snapshot(out / "group")
    assert main([str(bids), str(out), "group", "--dry-run"]) == 0
    assert "sub-01: complete" in capfd.readouterr().out
    assert main([str(bids), str(out), "group", "--dry-run", "--participant-label", "99"]) == 2
    assert not (out / "group.html").exists()
    assert main([str(bids), str(out), "group", "--reports-only"]) == 0
    assert (out / "group.html").exists()
    assert snapshot(out / "group") == before


def test_a_path_reaches_a_hook_as_it_is(tmp_path, monkeypatch):
    monkeypatch.setattr("mcshore_bids.engine.study._write_report", lambda *arguments: None)
    out = tmp_path / "a; touch planted $(touch planted)"
    hook = ("--preproc-hook", "cp {input} {output}")
    assert run_app(make_dataset(tmp_path / "bids"), out, *hook) == 0
    assert only_record(out).find("dwi", ".nii.gz", desc="preproc").exists()
    assert not list(tmp_path.rglob("planted"))


def test_a_figure_that_fails_costs_no_map(study, tmp_path, monkeypatch):
    bids, out = study[0], shutil.copytree(study[1], tmp_path / "out")
    before = snapshot(out / "sub-01" / "dwi")
    monkeypatch.setattr("matplotlib.figure.Figure.draw", lambda *arguments, **options: 1 / 0)
    assert run_app(bids, out, "--reports-only") == 0
    assert "could not be drawn" in (out / "sub-01.html").read_text()
    assert snapshot(out / "sub-01" / "dwi") == before
    assert run_app(bids, out, "--reports-only", "--participant-label", "02") == 2


@pytest.mark.parametrize(
    ("options", "quota", "threads"),
    [(["--nprocs", 2], "max", 2), ([], 200000, 2), (["--omp-nthreads", 3], "max", 3)],
)
def test_the_threads_are_bounded_blas_included(tmp_path, monkeypatch, options, quota, threads):
    def note_threads(stage):
        blas = max(library["num_threads"] for library in threadpool_info())
        (tmp_path / "threads").write_text(f"{stage.inputs.n_jobs} x {blas}")
        raise SystemExit

    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(64)), raising=False)
    monkeypatch.setattr("mcshore_bids.engine.study._write_report", lambda *arguments: None)
    monkeypatch.setattr(FitTensor, "_run", note_threads)
    monkeypatch.setattr(
        machine, "_CGROUP_ROOT", save(tmp_path / "cpu.max", f"{quota} 100000").parent
    )
    monkeypatch.setattr(machine, "_MEMBERSHIP", save(tmp_path / "membership", "0::/"))
    with threadpool_limits(2):
        run_app(make_dataset(tmp_path / "bids"), tmp_path / "out", *options)
    assert (tmp_path / "threads").read_text() == f"{threads} x 1"


@needs_validator
def test_the_validators_errors_are_warnings_about_the_chosen_subjects(tmp_path, capfd):
    bids = make_dataset(tmp_path / "bids", "sub-01", "sub-02")
    for label in ("01", "02"):
        save(bids / f"sub-{label}" / "dwi" / f"stray{label}.txt", "text")
    options = ["--participant-label", "01", "--dry-run"]
    assert main([str(bids), str(tmp_path / "out"), "participant", *options]) == 0
    log = capfd.readouterr().err
    assert "WARNING: BIDS validator, NOT_INCLUDED" in log
    assert "stray01" in log
    assert "stray02" not in log


def as_a_stranger():
    """The words that run a command under a user id with no name, if the tests run as root."""
    if os.getuid() != 0:
        return []
    # The stranger may read everything, since the interpreter may lie in root's home.
    words = ["setpriv", "--reuid=54321", "--regid=54321", "--clear-groups"]
    words += ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
    if not shutil.which("setpriv") or subprocess.run([*words, "true"]).returncode:
        pytest.skip("root cannot become another user here")
    return words


def test_a_confined_user_writes_only_where_allowed_and_stays_offline(study):
    with tempfile.TemporaryDirectory() as name:
        root = Path(name).resolve()
        bids, out, temporary = (
            make_dataset(root / "données brutes"),
            root / "ré sultats",
            root / "tmp",
        )
        for folder in (out, temporary, home := root / "home"):
            folder.mkdir()
        for path in (root, *root.rglob("*")):
            path.chmod(0o777 if path in (out, temporary) else 0o555)
        log = temporary / "audit"
        job = start_app(
            bids,
            out,
            validate=True,
            prefix=as_a_stranger(),
            setup=AUDIT.format(log=str(log)),
            cwd=home,
            env=bare_environment(
                HOME=str(home), TMPDIR=str(temporary), PYTHONDONTWRITEBYTECODE="1"
            ),
        )
        messages = job.communicate(timeout=600)[1]
        assert job.returncode == 0, messages
        assert "validator failed" not in messages
        touched = {Path(line) for line in log.read_text(encoding="utf-8").splitlines()}
        allowed = (out, temporary, Path(os.devnull))
        assert not {path for path in touched if not any(map(path.is_relative_to, allowed))}
        assert_same_maps(only_record(out), only_record(study[1]))


@needs_validator
def test_the_real_scans_are_fitted(test_data, tmp_path, monkeypatch):
    monkeypatch.setattr("mcshore_bids.engine.study._write_report", lambda *arguments: None)
    bids = test_data / "bids-real"
    assert run_app(bids, tmp_path, "-d", bids / "derivatives" / "masks") == 0
    records = read_records(tmp_path)
    assert len(records) == 3
    for record in records:
        mask = nib.load(record.find("mask", ".nii.gz", desc="brain")).get_fdata() > 0
        path = record.find("dwimap", ".nii.gz", model="tensor", param="md")
        assert 0.5e-3 < np.nanmedian(nib.load(path).get_fdata()[mask]) < 1.2e-3
        assert record.find("dwimap", ".nii.gz", model="shore", param="rtop", desc="total")
        assert any("no inversion times" in notice.text for notice in record.notices)
    validate(tmp_path)
