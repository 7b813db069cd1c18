"""A cluster's bad days, with real processes and real signals."""

import errno
import multiprocessing
import os
import signal
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from unittest.mock import patch

import nibabel as nib
import psutil
import pytest

from mcshore_bids.engine import source
from mcshore_bids.interfaces import LoadSeries
from mcshore_bids.interfaces.model import ComputeIndices, FitModel
from mcshore_bids.io.derivatives.record import read_records
from mcshore_bids.io.formats import atomic
from tests.running import (
    assert_same_maps,
    make_dataset,
    only_record,
    recomputed,
    run_app,
    wait_until,
)

pytestmark = pytest.mark.skipif(not psutil.LINUX, reason="faults are planted in forked workers")

#: The function after which a run is held, and a word that its arguments must hold.
MOMENTS = {
    "loading": (LoadSeries, "_run", ""),
    "fitting": (FitModel, "_run", ""),
    "writing": (atomic, "write_nifti", "rtop"),
    "finishing": (source, "remove_stale_files", ""),
}


@contextmanager
def forked_run(bids, out, *options):
    """Yield a run in a process group of its own. A fork spares it the time of the imports."""

    def run():
        os.setsid()
        # A shell starts a background job, such as these tests, with Ctrl-C ignored.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.exit(run_app(bids, out, *options))

    process = multiprocessing.get_context("fork").Process(target=run)
    process.start()
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.join()


@contextmanager
def paused_run(bids, out, moment):
    """Yield a run that is held at `moment`, and its worker."""
    owner, name, word = MOMENTS[moment]
    marker, real = out.with_name("paused"), getattr(owner, name)

    def pause(*arguments, **options):
        result = real(*arguments, **options)
        if not word or word in arguments[0].name:
            marker.touch()
            time.sleep(600)
        return result

    with patch.object(owner, name, pause), forked_run(bids, out) as process:
        wait_until(lambda: marker.exists() or not process.is_alive())
        (worker,) = psutil.Process(process.pid).children()
        yield process, worker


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
def test_a_stopped_run_leaves_no_worker_and_resumes(bids, out, undisturbed, capfd, moment, number):
    with paused_run(bids, out, moment) as (process, worker):
        # A terminal sends Ctrl-C to the whole group. The others here reach the parent alone.
        (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
        wait_until(lambda: is_gone(worker) and not process.is_alive(), seconds=30)
    assert process.exitcode == (-number if number == signal.SIGKILL else 128 + number)
    assert "Traceback" not in capfd.readouterr().err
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
def test_a_full_disk_leaves_no_half_file_and_resumes(bids, out, undisturbed, capfd):
    def fill(path, *arguments, write=atomic.write_nifti, **options):
        if "rtop" in path.name:
            path.write_bytes(b"half")
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write(path, *arguments, **options)

    with patch.object(atomic, "write_nifti", fill):
        assert run_app(bids, out) == 1
    log = capfd.readouterr().err
    assert "The disk is full" in log
    assert "Traceback" not in log
    assert assert_resumes(bids, out, undisturbed)[1] == {"indices_mcshore", "quality"}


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


@pytest.mark.usefixtures("without_reports")
@pytest.mark.parametrize("work", [False, True])
def test_four_jobs_share_the_output_and_work_folders(tmp_path, out, undisturbed, work):
    bids = make_dataset(tmp_path / "bids", "sub-01", "sub-02", "sub-03")
    options = [*["-w", tmp_path / "work"] * work, "--participant-label"]
    with ExitStack() as stack:
        shares = (["01"], ["01"], ["02"], ["02", "03"])
        jobs = [stack.enter_context(forked_run(bids, out, *options, *each)) for each in shares]
        wait_until(lambda: not any(job.is_alive() for job in jobs))
    assert [job.exitcode for job in jobs] == [0] * 4
    records = read_records(out)
    assert len(records) == 3
    for record in records:
        assert_same_maps(record, undisturbed)
