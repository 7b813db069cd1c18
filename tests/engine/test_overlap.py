"""Registration beside the fit: the budget of threads, and the faults of either side."""

import logging
import os
import signal
from pathlib import Path

import psutil
import pytest

from mcshore_bids.errors import MCShoreError
from mcshore_bids.interfaces import FitModel, Register
from tests.running import assert_same_maps, only_record, recomputed, run_app, wait_until

pytestmark = [
    pytest.mark.skipif(not psutil.LINUX, reason="faults are planted in forked workers"),
    pytest.mark.usefixtures("without_reports"),
]


def run(bids, out, threads=2, *options):
    quick = ("--preproc", "none", "--atlases", "tissue")
    return run_app(bids, out, "--nprocs", threads, *options, quick=quick)


def before(monkeypatch, stage, action):
    def act_and_run(self, real=stage._run):
        action(self)
        return real(self)

    monkeypatch.setattr(stage, "_run", act_and_run)


def finished(out):
    return {stage.name for stage in only_record(out).stages}


@pytest.mark.parametrize(("threads", "shares"), [(2, ["1", "1"]), (7, ["5", "2"])])
def test_both_are_at_work_at_once_and_share_the_threads(
    bids, out, tmp_path, monkeypatch, threads, shares
):
    marks = {stage: tmp_path / stage.__name__ for stage in (FitModel, Register)}

    def meet(stage):
        marks[type(stage)].write_text(str(stage.inputs.n_jobs))
        wait_until(lambda: all(map(Path.exists, marks.values())))

    for stage in marks:
        before(monkeypatch, stage, meet)
    assert run(bids, out, threads, "--omp-nthreads", threads) == 0
    assert [mark.read_text() for mark in marks.values()] == shares


def test_the_outputs_are_those_of_one_thread_and_are_reused(bids, out, tmp_path):
    assert run(bids, tmp_path / "serial", 1) == run(bids, out, 2, "-w", tmp_path / "work") == 0
    serial, first = only_record(tmp_path / "serial"), only_record(out)
    assert_same_maps(first, serial)
    assert (first.files, set(first.notices)) == (serial.files, set(serial.notices))
    assert recomputed(first) == recomputed(serial) >= {"register", "atlases", "statistics"}
    assert run(bids, out, 2, "-w", tmp_path / "work") == 0
    assert finished(out) == recomputed(first)
    assert not recomputed(only_record(out))


def test_a_warning_of_registration_is_logged_once_and_recorded(bids, out, monkeypatch, capfd):
    before(monkeypatch, Register, lambda _: logging.getLogger("mcshore_bids").warning("Askew."))
    assert run(bids, out) == 0
    assert capfd.readouterr().err.count("WARNING: sub-01: Askew.") == 1
    assert [n.stage for n in only_record(out).notices if n.text == "Askew."] == ["register"]


def fail(stage):
    raise MCShoreError("Planted.")


@pytest.mark.parametrize(
    ("stage", "fault", "message", "spared"),
    [
        (Register, fail, "Stage register failed. Planted.", "write_mcshore"),
        (Register, lambda _: os.kill(os.getpid(), signal.SIGKILL), "SIGKILL", "write_mcshore"),
        (FitModel, fail, "Stage fit_mcshore failed. Planted.", "atlases"),
    ],
)
def test_a_fault_on_one_side_spares_the_other_and_the_run_resumes(
    bids, out, stage, fault, message, spared
):
    with pytest.MonkeyPatch.context() as patch:
        before(patch, stage, fault)
        assert run(bids, out) == 1
    (error,) = only_record(out).errors
    assert message in error
    assert spared in finished(out)
    assert "statistics" not in finished(out)
    assert run(bids, out) == 0
    assert spared not in recomputed(only_record(out))
    assert "statistics" in recomputed(only_record(out))
