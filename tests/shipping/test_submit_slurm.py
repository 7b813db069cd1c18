"""The launcher, between recorders in place of sbatch, Apptainer and the app.

.ci/check-slurm.sh runs it on a real Slurm.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from mcshore_bids.cli.parser import build_parser
from tests.running import bare_environment

LAUNCHER = Path(__file__).parents[2] / "workflows" / "submit-slurm.sh"
RECORDER = f"""#!{sys.executable} -S
import json, os, sys
name = os.path.basename(sys.argv[0])
with open(sys.argv[0] + ".calls", "a+") as calls:
    print(json.dumps([sys.argv[1:], sys.stdin.read() if name == "sbatch" else ""]), file=calls)
    calls.seek(0)
    print(f"{{40 + len(calls.readlines())}};cluster")
sys.exit(int(os.environ.get(name.replace("-", "_") + "_status", 0)))
"""


class Cluster:
    def __init__(self, root):
        self.root, self.bin = root, root / "bin"
        self.bids, self.out = root / "a $tudy", root / "it's 100% out"
        for folder in ("sub-01/dwi", "sub-02/ses-a/dwi", "sub-02/ses-b/dwi", "sub-03/anat"):
            (self.bids / folder).mkdir(parents=True)
        self.bin.mkdir()
        for name in ("sbatch", "apptainer", "mcshore-bids"):
            (self.bin / name).write_text(RECORDER)
            (self.bin / name).chmod(0o755)

    def launch(self, *options, before=(), **variables):
        command = [LAUNCHER, *before, self.bids.name, self.out.name, *options]
        env = bare_environment(PATH=f"{self.bin}:{os.environ['PATH']}") | variables
        return subprocess.run(command, cwd=self.root, env=env, capture_output=True, text=True)

    def calls(self, name):
        path = self.bin / f"{name}.calls"
        return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []

    def run_job(self, number, task=0, program="mcshore-bids"):
        script = self.calls("sbatch")[number][1]
        env = bare_environment(SLURM_ARRAY_TASK_ID=str(task))
        subprocess.run(["bash", "-c", script], env=env, check=True)
        return self.calls(program)[-1][0]


@pytest.fixture
def cluster(tmp_path):
    return Cluster(tmp_path.resolve())


def parse(words):
    return build_parser().parse_args(words)


def test_one_task_a_subject_and_a_group_job_that_waits(cluster):
    hook = "smooth 'a b' $HOME {input} {output}"
    own = ["--cpus=3", "--at-once", "5", "--sbatch", "--partition=short"]
    assert cluster.launch("--preproc-hook", hook, "--method", "s", "l", before=own).returncode == 0

    (array, _), (group, _) = cluster.calls("sbatch")
    assert {"--array=0-1%5", "--cpus-per-task=3", "--partition=short"} <= set(array)
    assert f"--output={cluster.root}/it's 100%% out/logs/slurm/%A_%a.log" in array
    assert {"--dependency=afterany:41", "--partition=short"} <= set(group)
    for task, label in enumerate(["01", "02"]):
        call = parse(cluster.run_job(0, task))
        assert (call.bids_dir, call.output_dir) == (cluster.bids, cluster.out)
        assert (call.analysis_level, call.participant_labels) == ("participant", [label])
        assert (call.preproc_hooks, call.methods, call.nprocs) == ([hook], ["s", "l"], 3)
    call = parse(cluster.run_job(1))
    assert call.analysis_level == "group"
    assert "participant_labels" not in call


@pytest.mark.parametrize(
    ("before", "options", "requests", "megabytes"),
    [
        ([], [], ["--mem=8G"], 8589),
        (["--mem", "3000"], ["--mem", "2G"], ["--mem=3000"], 2000),
        (["--mem-per-cpu", "2gb", "--cpus", "3"], [], ["--mem-per-cpu=2gb"], 6442),
        (["--sbatch=--mem-per-cpu=1000"], [], ["--mem-per-cpu=1000"], 4194),
        (["--mem", "0"], [], ["--mem=0"], None),
        (["--mem", "none"], [], [], None),
    ],
)
def test_slurm_gets_one_request_for_memory_and_the_app_is_told(
    cluster, before, options, requests, megabytes
):
    assert cluster.launch(*options, before=before).returncode == 0
    for words, _ in cluster.calls("sbatch"):
        assert [word for word in words if word.startswith("--mem")] == requests
    for words in (cluster.calls("mcshore-bids")[0][0], cluster.run_job(0)):
        assert getattr(parse(words), "mem_mb", None) == megabytes


def test_chosen_subjects_are_shared_out_among_the_tasks(cluster):
    cluster.launch("--participant_label", "sub-03", "01", "-v", "--participant-label=03")
    assert "--array=0-1" in cluster.calls("sbatch")[0][0]
    assert parse(cluster.run_job(0, 0)).participant_labels == ["03"]
    assert parse(cluster.run_job(1)).participant_labels == ["03", "01"]


def test_an_image_is_run_with_its_folders_bound(cluster):
    (cluster.root / "app.sif").touch()
    cluster.launch(before=["--image", "app.sif", "--bind", "/masks", "--bind=a b,./c:/c:ro"])
    words = cluster.run_job(0, 1, "apptainer")
    binds = [f"{cluster.bids}:{cluster.bids}:ro", str(cluster.out), "/masks"]
    binds += [f"{cluster.root}/a b", f"{cluster.root}/c:/c:ro"]
    start = ["run", "--cleanenv", *(word for path in binds for word in ("--bind", path))]
    assert words[:13] == [*start, str(cluster.root / "app.sif")]
    assert parse(words[13:]).participant_labels == ["02"]
    assert cluster.calls("mcshore-bids") == []


@pytest.mark.parametrize(
    ("before", "options", "cause"),
    [
        (["--cpus", "many"], [], "--cpus must be a whole number"),
        (["--at-once=0"], [], "--at-once must be a whole number"),
        (["--mem", "1.5G"], [], "--mem must be a size"),
        (["--method", "s"], [], "go after OUTPUT_DIR"),
        (["--image", "absent.sif"], [], "absent.sif: there is no such image"),
        (["--bind", "/masks"], [], "--bind needs --image"),
        (["absent"], [], "absent: there is no such folder"),
        (["bin"], [], "no subject has a dwi folder"),
        ([], ["participant"], "leave out 'participant'"),
        ([], ["--participant-label"], "needs a value"),
    ],
)
def test_a_wrong_call_submits_nothing(cluster, before, options, cause):
    result = cluster.launch(*options, before=before)
    assert result.returncode == 2
    assert cause in result.stderr
    assert cluster.calls("sbatch") == []
    assert not cluster.out.exists()


@pytest.mark.parametrize(
    ("options", "verdict", "status", "jobs"),
    [([], "2", 2, 0), ([], "1", 0, 2), (["--dry-run"], "0", 0, 0)],
)
def test_the_dry_run_of_the_app_decides(cluster, options, verdict, status, jobs):
    assert cluster.launch(*options, mcshore_bids_status=verdict).returncode == status
    assert parse(cluster.calls("mcshore-bids")[0][0]).dry_run
    assert len(cluster.calls("sbatch")) == jobs
    assert cluster.out.exists() == bool(jobs)


def test_nothing_is_submitted_if_the_container_cannot_start(cluster):
    (cluster.bin / "apptainer").write_text("#!/bin/sh\nexit 1\n")
    (cluster.root / "app.sif").touch()
    assert cluster.launch(before=["--image", "app.sif"]).returncode == 2
    assert not cluster.calls("sbatch")


def test_no_group_job_follows_a_refused_array(cluster):
    result = cluster.launch(sbatch_status="1")
    assert result.returncode == 2
    assert "sbatch refused" in result.stderr
    assert len(cluster.calls("sbatch")) == 1
