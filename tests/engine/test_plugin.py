import os

import pytest

from mcshore_bids.engine import source
from mcshore_bids.engine.plugin import read_plugin
from mcshore_bids.errors import InputError
from tests.running import assert_same_maps, only_record, recomputed, run_app
from tests.tiny_scan import save

pytestmark = pytest.mark.usefixtures("without_reports")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("plugin: [", "not valid YAML"),
        ("SLURM", "names no plugin"),
        ("plugin: SLURMGraph", "waits for its jobs"),
        ("{plugin: SLURM, plugin_args: 3}", "not a mapping"),
        ("{plugin: MultiProc, plugin_args: {n_procs: many}}", "n_procs"),
        ("{plugin: SLURM, plugin_args: {max_jobs: '4'}}", "max_jobs"),
        ("{plugin: SLURM, plugin_args: {sbatch_args: [--mem=4G]}}", "one string"),
    ],
)
def test_a_bad_file_is_explained(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_plugin(save(tmp_path / "plugin.yml", text))


def test_a_local_plugin_sets_the_limits(bids, out, tmp_path, capfd):
    text = "plugin: LegacyMultiProc\nplugin_args: {maxtasksperchild: 1, n_procs: 3, memory_gb: %s}"
    assert run_app(bids, out, "--use-plugin", save(tmp_path / "plugin.yml", text % 0.1)) == 2
    assert run_app(bids, out, "--use-plugin", save(tmp_path / "plugin.yml", text % 4)) == 0
    assert "with 3 threads" in capfd.readouterr().err


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    """Return the options for a Slurm whose ``sbatch`` does at once what it is told here."""

    def install(action):
        scripts = {"sbatch": f'for last; do :; done; {action}; echo "Submitted batch job $$"'}
        for name, body in (scripts | {"squeue": ""}).items():
            save(tmp_path / "bin" / name, f"#!/bin/sh\n{body}\n").chmod(0o755)
        return "--use-plugin", save(tmp_path / "plugin.yml", "plugin: SLURM")

    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.delenv("LOGNAME", raising=False)
    monkeypatch.setitem(source._EXECUTION, "poll_sleep_duration", 0.05)
    monkeypatch.setitem(source._EXECUTION, "job_finished_timeout", 0.05)
    return install


def test_slurm_runs_stages_in_fresh_processes(bids, out, tmp_path, slurm, undisturbed):
    work = tmp_path / "work"
    assert run_app(bids, out, "-w", work) == 0
    only_record(out).find("stats", ".tsv", desc="qc").unlink()
    next(work.rglob("desc-qc_stats.tsv")).unlink()
    assert run_app(bids, out, "-w", work, *slurm('bash "$last" >&2')) == 0
    record = only_record(out)
    assert recomputed(record) == {"quality"}
    assert len(list(work.rglob("batchscript_*"))) == 1
    assert record.notices == undisturbed.notices
    assert_same_maps(record, undisturbed)


def test_a_cancelled_job_does_not_pass_for_its_old_result(bids, out, tmp_path, slurm):
    work = ("-w", tmp_path / "work")
    assert run_app(bids, out, *work) == 0
    assert run_app(bids, out, *work, "--radial-order", 4, *slurm(":")) == 1
    (error,) = only_record(out).errors
    assert "Stage spectrum_joint failed. It left no result" in error


def test_a_plugin_that_cannot_submit_is_refused_before_any_work(
    bids, out, tmp_path, slurm, monkeypatch, capfd
):
    options = slurm(":")
    assert run_app(bids, out, "-w", tmp_path / "my work", *options) == 2
    assert "through a shell" in capfd.readouterr().err
    monkeypatch.setenv("PATH", str(tmp_path))
    assert run_app(bids, out, *options) == 2
    assert "needs sbatch" in capfd.readouterr().err
    assert not out.exists()
