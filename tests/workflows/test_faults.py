"""A cluster's bad days, with real processes and real signals."""

import errno
import os
import signal
from contextlib import contextmanager, suppress

import nibabel as nib
import psutil
import pytest

from mcshore_bids.interfaces.model import ComputeIndices, FitModel
from mcshore_bids.io import atomic
from mcshore_bids.io.record import read_records
from tests.running import (
    assert_same_maps,
    make_dataset,
    only_record,
    recomputed,
    run_app,
    start_app,
    wait_until,
)

pytestmark = pytest.mark.skipif(not psutil.LINUX, reason="faults are planted in forked workers")

NO_REPORTS = """
from mcshore_bids.workflows import study
study._write_report = lambda *arguments: None
"""
PAUSE = """
import os, pathlib, time
from mcshore_bids.{module} import {owner} as owner
real = owner.{function}
def pause(*arguments, **options):
    result = real(*arguments, **options)
    if {when}:
        pathlib.Path({marker!r}).touch()
        time.sleep(600)
    return result
owner.{function} = pause
"""
MOMENTS = {
    "loading": ("io", "store", "save", "True"),
    "fitting": ("interfaces.model", "FitModel", "_run", "True"),
    "writing": ("io", "atomic", "write_nifti", "'rtop' in arguments[0].name"),
    "finishing": ("workflows", "source", "remove_stale_files", "True"),
}


@contextmanager
def paused_run(bids, out, moment):
    """Yield a run that is held at `moment`, and its worker."""
    module, owner, function, when = MOMENTS[moment]
    marker = out.with_name("paused")
    setup = PAUSE.format(
        module=module, owner=owner, function=function, when=when, marker=str(marker)
    )
    with start_app(bids, out, setup=NO_REPORTS + setup, start_new_session=True) as process:
        try:
            wait_until(lambda: marker.exists() or process.poll() is not None)
            assert process.poll() is None, process.stderr.read()
            (worker,) = psutil.Process(process.pid).children()
            yield process, worker
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def assert_resumes(bids, out, undisturbed):
    assert not only_record(out).complete
    for path in out.glob("sub-01/dwi/sub-*.nii.gz"):
        nib.load(path).get_fdata()
    finished = {stage.name for stage in only_record(out).stages}
    assert run_app(bids, out) == 0
    record = only_record(out)
    assert_same_maps(record, undisturbed)
    assert set(record.path.parent.iterdir()) == {*record.paths, record.path}
    return finished, recomputed(record)


@pytest.mark.usefixtures("without_reports")
@pytest.mark.parametrize(
    ("moment", "number"),
    [
        ("loading", signal.SIGKILL),
        ("writing", signal.SIGKILL),
        ("finishing", signal.SIGTERM),
        ("fitting", signal.SIGINT),
    ],
)
def test_a_stopped_run_leaves_no_worker_and_resumes(bids, out, undisturbed, moment, number):
    with paused_run(bids, out, moment) as (process, worker):
        # A terminal sends Ctrl-C to the whole group. The others here reach the parent alone.
        (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
        log = process.communicate(timeout=60)[1]
        wait_until(lambda: is_gone(worker))
    assert process.returncode == (-number if number == signal.SIGKILL else 128 + number)
    assert "Traceback" not in log
    finished, again = assert_resumes(bids, out, undisturbed)
    assert bool(finished) == (moment != "loading")
    assert not finished & again


def test_a_killed_worker_is_a_failure_that_says_so(tmp_path, out, undisturbed, monkeypatch, capfd):
    def die_on_first_subject(stage, run=FitModel._run):
        if "sub-01" in stage.inputs.series_file:
            os.kill(os.getpid(), signal.SIGKILL)
        return run(stage)

    bids = make_dataset(tmp_path / "bids", "sub-01", "sub-02")
    monkeypatch.setattr(FitModel, "_run", die_on_first_subject)
    assert run_app(bids, out, "--nprocs", 1) == 1
    assert "memory ran out" in capfd.readouterr().err
    killed, other = read_records(out)
    assert killed.status == "failed"
    assert "tensor" in {stage.name for stage in killed.stages}
    assert "killed by SIGKILL" in (out / "sub-01.html").read_text()
    assert_same_maps(other, undisturbed)


@pytest.mark.usefixtures("without_reports")
def test_a_full_disk_leaves_no_half_file_and_resumes(bids, out, undisturbed, monkeypatch, capfd):
    def fill(path, *arguments, write=atomic.write_nifti, **options):
        if "rtop" in path.name:
            path.write_bytes(b"half")
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write(path, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(atomic, "write_nifti", fill)
        assert run_app(bids, out) == 1
    log = capfd.readouterr().err
    assert "The disk is full" in log
    assert "Traceback" not in log
    assert assert_resumes(bids, out, undisturbed)[1] == {"write_mcshore"}


@pytest.mark.usefixtures("without_reports")
def test_a_bug_leaves_a_crash_report_in_text(bids, out, monkeypatch, capfd):
    monkeypatch.setattr(ComputeIndices, "_run", lambda stage: 1 / 0)
    assert run_app(bids, out) == 1
    (error,) = only_record(out).errors
    assert "indices_mcshore" in error
    assert "ZeroDivisionError" in error
    (crash,) = out.glob("sub-01/log/*/crash-*.txt")
    assert "Traceback" in crash.read_text()
    assert "Traceback" not in capfd.readouterr().err


def test_four_jobs_share_the_output_and_work_folders(tmp_path, out, undisturbed):
    bids = make_dataset(tmp_path / "bids", "sub-01", "sub-02", "sub-03")
    jobs = [
        start_app(
            bids, out, "-w", tmp_path / "work", "--participant-label", *labels, setup=NO_REPORTS
        )
        for labels in (["01"], ["01"], ["02"], ["02", "03"])
    ]
    logs = [job.communicate(timeout=300)[1] for job in jobs]
    assert [job.returncode for job in jobs] == [0] * 4, logs
    records = read_records(out)
    assert len(records) == 3
    for record in records:
        assert_same_maps(record, undisturbed)
