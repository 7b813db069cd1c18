"""Choosing inputs, refusing wrong calls, and carrying on past a bad subject."""

import json
import os
import tomllib
from pathlib import Path

import pytest

from mcshore_bids.cli.app import main
from mcshore_bids.io.derivatives.record import read_records
from tests.running import assert_same_maps, make_dataset, only_record, run_app, snapshot
from tests.tiny_scan import describe_dataset, save, tiny_scan

pytestmark = pytest.mark.usefixtures("without_reports")


def planned(capfd):
    return [line for line in capfd.readouterr().out.splitlines() if line.startswith("sub-")]


@pytest.mark.parametrize("option", ["--participant-label", "--participant_label"])
@pytest.mark.parametrize("label", ["s060", "sub-s060"])
def test_only_the_exact_prefix_is_removed(tmp_path, out, capfd, option, label):
    bids = make_dataset(tmp_path / "bids", "sub-s060", "sub-060")
    assert run_app(bids, out, option, label, "--dry-run") == 0
    assert planned(capfd) == ["sub-s060"]


@pytest.mark.parametrize(
    ("option", "known"),
    [("--participant-label", ["ann", "bob"]), ("--session-label", ["pre", "post"])],
)
def test_an_unknown_label_lists_those_that_exist(tmp_path, out, capfd, option, known):
    bids = make_dataset(tmp_path / "bids", "sub-ann_ses-pre", "sub-bob_ses-post")
    assert run_app(bids, out, option, "nobody") == 2
    log = capfd.readouterr().err
    assert all(label in log for label in ["nobody", *known])
    assert "Traceback" not in log
    assert not out.exists()


def test_a_subject_without_the_session_fails_only_if_it_was_named(tmp_path, out, capfd):
    bids = make_dataset(tmp_path / "bids", "sub-a_ses-pre", "sub-b_ses-post")
    options = ("--session-label", "ses-pre", "--dry-run")
    assert run_app(bids, out, *options) == 0
    assert planned(capfd) == ["sub-a_ses-pre"]
    assert run_app(bids, out, *options, "--participant-label", "a", "b") == 1


def test_runs_and_sessions_have_outputs_of_their_own(tmp_path, out, undisturbed):
    names = ["sub-01_ses-a_run-1", "sub-01_ses-a_run-2", "sub-01_ses-b_run-1"]
    assert run_app(make_dataset(tmp_path / "bids", *names), out, "--nprocs", 2) == 0
    records = read_records(out)
    assert [record.stem for record in records] == names
    for record in records:
        assert_same_maps(record, undisturbed)


def test_only_the_subject_asked_for_is_indexed(bids, out, monkeypatch):
    for number in range(1000):
        (bids / f"sub-x{number}" / "dwi").mkdir(parents=True)
    listed = []
    for name in ("scandir", "listdir"):
        real = getattr(os, name)
        monkeypatch.setattr(os, name, lambda path=".", real=real: listed.append(path) or real(path))
    assert run_app(bids, out, "--participant-label", "01", "--dry-run") == 0
    assert any("sub-01" in str(path) for path in listed)
    assert not any("sub-x" in str(path) for path in listed)


def test_a_bad_subject_does_not_stop_the_others(tmp_path, out, capfd, undisturbed):
    bids = make_dataset(tmp_path / "bids", "sub-01", "sub-02")
    save(bids / "sub-01/dwi/sub-01_dwi.bval", "0 1000")
    assert run_app(bids, out) == 1
    bad, good = read_records(out)
    assert bad.status == "failed"
    assert_same_maps(good, undisturbed)
    assert "sub-01_dwi.bval" in capfd.readouterr().err.partition("1 of 2 subjects failed")[2]


def test_every_problem_is_reported_before_any_work(tmp_path, out, capfd):
    bids = make_dataset(tmp_path / "bids", "sub-01_run-1", "sub-01_run-2")
    bad = {"run-1_dwi.bval": "0 1000", "run-1_dwi.json": "{", "run-2_dwi.nii.gz": "not an image"}
    for name, content in bad.items():
        save(bids / "sub-01/dwi" / f"sub-01_{name}", content)
    assert run_app(bids, out) == 2
    log = capfd.readouterr().err
    assert all(name in log for name in bad)
    assert "Traceback" not in log
    assert not out.exists()


def test_every_fault_of_the_call_is_reported_together(bids, capfd):
    options = ("--participant-label", "nobody", "-d", bids.parent / "absent")
    assert run_app(bids, bids / "results", *options) == 2
    log = capfd.readouterr().err
    assert all(word in log for word in ["nobody", "absent", "never written to"])


def test_verbose_shows_the_traceback(bids, out, capfd):
    assert run_app(bids, out, "--participant-label", "nobody", "-v") == 2
    assert "Traceback" in capfd.readouterr().err


def test_a_dry_run_says_what_would_run_and_writes_nothing(bids, out, capfd):
    before = snapshot(bids.parent)
    assert run_app(bids, out, "--dry-run", "--method", "s", "joint", "--exclude-ti", 0.25) == 0
    text = capfd.readouterr().out
    for expected in ["sub-01_dwi.bvec", "volumes: 80", "MC-SHORE(s), MC-SHORE (joint)", "memory:"]:
        assert expected in text
    assert "free water: at an SNR of 30, expect an error of about 0.0" in text
    assert snapshot(bids.parent) == before


def test_a_scan_too_large_for_mem_is_refused_before_any_work(bids, out, capfd):
    assert run_app(bids, out, "--mem", "100M") == 2
    assert "--mem allows 100 MB" in capfd.readouterr().err
    assert not out.exists()


def test_an_echo_that_is_not_there_is_refused_before_any_work(bids, out, capfd):
    assert run_app(bids, out, "--echo-time", 0.1, "--dry-run") == 2
    assert "the series has 0.08 s" in capfd.readouterr().err


def test_methods_that_come_to_the_same_are_fitted_once(tmp_path, out):
    describe_dataset(bids := tmp_path / "bids")
    scan = tiny_scan()
    scan[scan.times > 2].write(bids, json={})
    scan.write_mask(bids)
    assert run_app(bids, out, "--method", "joint", "s") == 0
    assert list(only_record(out).models) == ["shore"]


def test_a_later_derivatives_folder_takes_precedence(tmp_path, out, capfd):
    describe_dataset(bids := tmp_path / "bids")
    tiny_scan().write(bids)
    for name in ("first", "second"):
        describe_dataset(tmp_path / name, made_by="hand")
        tiny_scan().write_mask(tmp_path / name)
    options = ("-d", tmp_path / "first", f"masks={tmp_path / 'second'}", "--dry-run")
    assert run_app(bids, out, *options) == 0
    assert f"mask: {tmp_path / 'second'}" in capfd.readouterr().out


@pytest.mark.parametrize("inside", ["", "sub-01", "results"])
@pytest.mark.parametrize("role", ["output", "work"])
def test_nothing_may_be_written_within_the_input(bids, out, capfd, inside, role):
    before = snapshot(bids)
    (link := bids.with_name("link")).symlink_to(bids)
    folders = (link / inside,) if role == "output" else (out, "-w", link / inside)
    assert run_app(bids, *folders) == 2
    assert "never written to" in capfd.readouterr().err
    assert snapshot(bids) == before


def test_the_inputs_derivatives_folder_is_an_ordinary_output(bids):
    before = snapshot(bids)
    assert run_app(bids, bids / "derivatives" / "mcshore") == 0
    after = snapshot(bids)
    assert {path: after[path] for path in before} == before
    assert all(path.is_relative_to(bids / "derivatives") for path in after.keys() - before.keys())


@pytest.mark.parametrize("made_by", ["qsiprep", "mcshore-bids", None])
def test_someone_elses_dataset_is_refused(bids, out, made_by):
    """One made by ``mcshore simulate`` names this program too, and is no output of it."""
    (out / "sub-07").mkdir(parents=True)
    if made_by:
        describe_dataset(out, made_by)
    before = snapshot(out)
    assert run_app(bids, out) == 2
    assert snapshot(out) == before


def test_what_a_user_added_to_the_output_is_kept(bids, out):
    save(out / "slurm-1.out", "")
    assert run_app(bids, out) == 0
    path = out / "dataset_description.json"
    save(path, json.loads(path.read_text()) | {"Name": "Our study", "Authors": ["A", "B"]})
    save(out / ".bidsignore", "slurm-*\n")
    assert run_app(bids, out) == 0
    description = json.loads(path.read_text())
    assert (description["Name"], description["Authors"]) == ("Our study", ["A", "B"])
    assert {"slurm-*", "*_dwimap.*"} <= set((out / ".bidsignore").read_text().split())


def test_saved_settings_repeat_the_run(bids, out, tmp_path):
    options = ("--radial-order", 4, "--exclude-ti", 0.25, "--fw-t1", 3.5, "--random-seed", 3)
    assert run_app(bids, out, *options) == 0
    (saved,) = out.glob("sub-01/log/*/settings.toml")
    assert tomllib.loads(saved.read_text())["radial_order"] == 4
    again = tmp_path / "again"
    assert main([str(bids), str(again), "participant", "--config-file", str(saved)]) == 0
    assert only_record(again).settings == only_record(out).settings
    assert_same_maps(only_record(again), only_record(out))


def test_the_quick_recipe_runs(bids, out):
    recipe = Path(__file__).parents[2] / "workflows" / "quick.toml"
    assert main([str(bids), str(out), "participant", "--config-file", str(recipe)]) == 0
    assert only_record(out).settings["radial_order"] == 4


def test_the_papers_recipe_fits_its_methods_on_one_spectrum(tmp_path, out):
    describe_dataset(bids := tmp_path / "bids")
    tiny_scan((2, 2, 2)).write(bids)
    tiny_scan((2, 2, 2)).write_mask(bids)
    recipe = Path(__file__).parents[2] / "workflows" / "paper.toml"
    smaller = ("--radial-order", 2, "--t1-points", 10)
    assert run_app(bids, out, "--config-file", recipe, *smaller) == 0
    record = only_record(out)
    assert (record.settings["kernel"], record.settings["cv_scope"]) == ("paper", "each")
    assert len(record.models) == 8
    for label in record.models:
        assert record.find("dwimap", ".nii.gz", model=label, param="rmse").exists()
    shared = [stage.name for stage in record.stages if stage.name.startswith(("spec", "tensor"))]
    assert shared == ["tensor", "spectrum_b0"]


def test_the_graph_is_written_on_request(bids, out):
    assert run_app(bids, out, "--write-graph") == 0
    (graph,) = out.glob("sub-01/log/*/sub-01_graph.dot")
    assert "fit_mcshore" in graph.read_text()


def test_the_group_level_needs_a_finished_subject(bids, out, capfd):
    assert main([str(bids), str(out), "group"]) == 2
    assert "participant level first" in capfd.readouterr().err
    assert not out.exists()


def test_a_group_level_that_fails_after_writing_is_no_refusal(bids, out, monkeypatch, capfd):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    assert run_app(bids, out) == 0
    monkeypatch.setattr("mcshore_bids.engine.group.write_group_report", full_disk)
    assert main([str(bids), str(out), "group"]) == 1
    assert "No space left" in capfd.readouterr().err
