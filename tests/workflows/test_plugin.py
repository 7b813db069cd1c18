import os

import pytest

from mcshore_bids.errors import InputError
from mcshore_bids.workflows.plugin import read_plugin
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


def test_slurm_runs_stages_in_fresh_processes(bids, out, tmp_path, monkeypatch, undisturbed):
    """``sbatch`` here runs the script at once, so that no scheduler is needed."""
    scripts = {
        "sbatch": 'for last; do :; done; bash "$last" >&2; echo "Submitted batch job $$"',
        "squeue": "",
    }
    for name, body in scripts.items():
        save(tmp_path / "bin" / name, f"#!/bin/sh\n{body}\n").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.delenv("LOGNAME", raising=False)
    work = tmp_path / "work"
    assert run_app(bids, out, "-w", work) == 0
    next(work.rglob("fit.joblib")).unlink()
    plugin = save(tmp_path / "plugin.yml", "plugin: SLURM")
    assert run_app(bids, out, "-w", work, "--use-plugin", plugin) == 0
    record = only_record(out)
    assert {"fit_mcshore", "write_mcshore"} <= recomputed(record)
    assert len(list(work.rglob("batchscript_*"))) == len(recomputed(record))
    assert record.notices == undisturbed.notices
    assert_same_maps(record, undisturbed)
