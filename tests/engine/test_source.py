"""What a second run reuses, recomputes and removes."""

import shutil

import pytest

from mcshore_bids.cli.app import main
from mcshore_bids.engine import source
from mcshore_bids.interfaces.base import Stage
from mcshore_bids.io.derivatives.record import read_records
from tests.running import (
    assert_same_maps,
    assert_same_to_rounding,
    images,
    make_dataset,
    only_record,
    recomputed,
    run_app,
    snapshot,
)
from tests.tiny_scan import save, tiny_scan

pytestmark = pytest.mark.usefixtures("without_reports")


@pytest.fixture
def rerun(bids, out, tmp_path):
    """Run once with a work folder, and return a function that runs again."""

    def run(*options):
        assert run_app(bids, out, "-w", tmp_path / "work", "--nprocs", 1, *options) == 0
        return only_record(out)

    run()
    return run


def test_other_resources_recompute_nothing_and_lose_no_notice(rerun, out):
    first = only_record(out)
    second = rerun("--nprocs", 2, "--omp-nthreads", 2, "--mem", "4G", "-v")
    assert first.stages
    assert not recomputed(second)
    assert second.files == first.files
    assert second.notices == first.notices != ()


def test_a_new_setting_recomputes_from_the_stage_that_it_changes(rerun):
    stages = recomputed(rerun("--radial-order", 4))
    assert {"fit_mcshore", "indices_mcshore"} <= stages
    assert not stages & {"load", "mask", "final_mask"}
    assert {"load", "fit_mcshore"} <= recomputed(rerun("--radial-order", 4, "--b0-threshold", 20))


def test_a_weight_of_the_penalty_repeats_its_own_method_alone(bids, out, tmp_path):
    call = [
        bids,
        out,
        "participant",
        "--skip-bids-validation",
        "--preproc",
        "none",
        "-w",
        tmp_path / "w",
    ]
    call += ["--atlases", "tissue", "--radial-order", 2, "--method", "s", "relax-adc", "--lambda1"]
    for weight in (1e-12, 2e-12):
        assert main([*map(str, call), str(weight)]) == 0
    own = {f"{stage}_mcshores" for stage in ("fit", "indices", "residuals")}
    assert "register" in {stage.name for stage in only_record(out).stages}
    assert recomputed(only_record(out)) == own | {"quality", "statistics"}


def test_reuse_needs_no_news_that_a_stage_starts(rerun, out, monkeypatch):
    def twice_and_never_first(progress, node, status, notify=source._Progress.notify):
        for _ in range(2 * (status != "start")):
            notify(progress, node, status)

    stages = [stage.name for stage in only_record(out).stages]
    only_record(out).find("dwimap", ".json", model="mcshore", param="fwf").unlink()
    monkeypatch.setattr(source._Progress, "notify", twice_and_never_first)
    record = rerun()
    assert not recomputed(record)
    assert [stage.name for stage in record.stages] == stages


def test_a_new_version_recomputes_everything(rerun, monkeypatch):
    construct = Stage.__init__
    monkeypatch.setattr(Stage, "__init__", lambda self, **kw: construct(self, version="9", **kw))
    assert not any(stage.cached for stage in rerun().stages)


def test_a_changed_sidecar_recomputes_everything(rerun, bids):
    save(bids / "sub-01/dwi/sub-01_dwi.json", tiny_scan().sidecar | {"BigDelta": 0.05})
    assert not any(stage.cached for stage in rerun().stages)


def test_deleted_files_are_made_again(rerun, out, tmp_path, undisturbed):
    fwf, t1 = (
        only_record(out).find("dwimap", ".nii.gz", model="mcshore", param=p) for p in ("fwf", "t1")
    )
    fwf.unlink()
    untouched = t1.stat().st_ino
    assert not recomputed(rerun())
    assert fwf.exists()
    assert t1.stat().st_ino == untouched
    for path in (
        fwf,
        *(tmp_path / "work").rglob("fit.joblib"),
        *(tmp_path / "work").rglob("*-fwf_*.json"),
    ):
        path.unlink()
    record = rerun()
    assert not list((tmp_path / "work").rglob("_nipype"))
    assert "tensor" not in recomputed(record)
    assert_same_maps(record, undisturbed)


def test_maps_overwritten_from_another_work_folder_are_not_taken_for_current(
    rerun, bids, out, undisturbed
):
    assert run_app(bids, out, "--radial-order", 2) == 0
    assert_same_maps(rerun(), undisturbed)


def test_other_settings_leave_no_stale_map_and_spare_the_users_files(rerun, out):
    folder = out / "sub-01" / "dwi"
    own = [save(folder / f"sub-01_desc-mine_mask.{end}", "{}") for end in ("json", "nii.gz")]
    record = rerun("--method", "relax-adc")
    assert "tensor" not in recomputed(record)
    assert not list(folder.glob("*model-mcshore*"))
    assert set(folder.iterdir()) == {*record.paths, record.path, *own}


def test_a_run_on_other_scans_loses_nothing(tmp_path, out, undisturbed):
    bids = make_dataset(tmp_path / "bids", "sub-01_ses-a", "sub-01_ses-a_acq-b", "sub-01_ses-b")
    filters = save(tmp_path / "filters.json", {"dwi": {"acquisition": "b"}})
    assert run_app(bids, out, "--bids-filter-file", filters) == 0
    assert run_app(bids, out, "--session-label", "b") == 0
    shutil.rmtree(bids / "sub-01" / "ses-b")
    assert (
        run_app(bids, out, "--bids-filter-file", save(filters, {"dwi": {"acquisition": None}})) == 0
    )
    records = read_records(out)
    assert len(records) == 3
    for record in records:
        assert_same_maps(record, undisturbed)


def test_the_maps_of_a_renamed_scan_are_no_longer_current(bids, out):
    assert run_app(bids, out) == 0
    for path in list((bids / "sub-01" / "dwi").iterdir()):
        path.rename(path.with_name(path.name.replace("sub-01", "sub-01_run-1")))
    assert run_app(bids, out) == 0
    statuses = {record.stem: record.status for record in read_records(out)}
    assert statuses == {"sub-01": "outdated", "sub-01_run-1": "complete"}


def test_a_refused_call_changes_nothing(bids, out, tmp_path):
    assert run_app(bids, out) == 0
    save(tmp_path / "filters.json", {"dwi": {"run": 9}})
    before = snapshot(tmp_path)
    for options in [
        ("--echo-time", 0.8),
        ("--exclude-ti", 3.3),
        ("--exclude-volumes", 999),
        ("--big-delta", 0.001),
        ("--mem", 1),
        ("--preproc", "distortion"),
        ("--preproc-hook", "absent {input} {output}"),
        ("--session-label", "absent"),
        ("--bids-filter-file", tmp_path / "filters.json"),
        ("--atlas-labels", tmp_path / "absent.nii"),
        ("--use-plugin", tmp_path / "absent.yml"),
        ("--echo-time", 0.8, "--write-graph", "-w", tmp_path / "work"),
        ("--reports-only", "--participant-label", "absent"),
    ]:
        assert run_app(bids, out, *options, quick=()) == 2, options
        assert snapshot(tmp_path) == before, options


def test_a_refused_series_keeps_its_results_while_others_are_fitted(tmp_path, out):
    bids = make_dataset(tmp_path / "bids", "sub-01_run-1", "sub-01_run-2", "sub-02")
    for name in ("sub-01_run-1", "sub-02"):
        tiny_scan().write(bids, name, json=tiny_scan().sidecar | {"EchoTime": 0.1})
    assert run_app(bids, out, "--method", "relax-adc") == 0
    before = snapshot(out / "sub-02") | {p: p.read_text() for p in out.rglob("*run-1_record.json")}
    assert run_app(bids, out, "--method", "relax-adc", "--echo-time", 0.08) == 1
    assert (
        snapshot(out / "sub-02") | {p: p.read_text() for p in out.rglob("*run-1_record.json")}
        == before
    )
    assert [record.status for record in read_records(out)] == ["complete"] * 3


def test_a_refit_from_the_derivatives_repeats_the_fit(bids, out, tmp_path):
    assert run_app(bids, out, "--preproc", "denoise", quick=("--atlases", "none")) == 0
    assert run_app(bids, tmp_path / "refit", "--derivatives", out) == 0
    first, again = images(only_record(out)), images(only_record(tmp_path / "refit"))
    for name in (name for name in first if "dwimap" in name):
        assert_same_to_rounding(again[name], first[name], name)


def test_a_damaged_record_is_replaced(bids, out, undisturbed):
    shutil.copytree(undisturbed.path.parents[2], out)
    save(only_record(out).path, "{")
    assert run_app(bids, out) == 0
    assert only_record(out).complete


def test_a_finished_series_frees_its_work_folder_and_is_not_fitted_again(tmp_path, out):
    bids = make_dataset(tmp_path / "bids", "sub-01", "sub-02")
    save(bids / "sub-02/dwi/sub-02_dwi.bval", "0 1000")
    assert run_app(bids, out, "--nprocs", 1) == 1
    assert not list((out / ".work").iterdir())
    first = read_records(out)[0]
    assert run_app(bids, out, "--nprocs", 2) == 1
    second = read_records(out)[0]
    assert second.complete
    assert not recomputed(second)
    assert (second.files, second.notices) == (first.files, first.notices)


@pytest.mark.parametrize("change", ["setting", "input", "output"])
def test_a_finished_series_is_fitted_again_after_any_change(bids, out, change):
    assert run_app(bids, out) == 0
    if change == "input":
        save(bids / "sub-01/dwi/sub-01_dwi.json", tiny_scan().sidecar | {"BigDelta": 0.05})
    if change == "output":
        only_record(out).find("dwimap", ".nii.gz", model="mcshore", param="fwf").unlink()
    assert run_app(bids, out, *["--fw-t1", 3] * (change == "setting")) == 0
    assert "fit_mcshore" in recomputed(only_record(out))
