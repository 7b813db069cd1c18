import json
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mcshore_bids.cli.app import main
from mcshore_bids.engine.group import write_group_tables
from mcshore_bids.errors import InputError
from mcshore_bids.io.derivatives.columns import ROI_COLUMNS
from mcshore_bids.io.derivatives.dataset import write_dataset_files
from mcshore_bids.io.derivatives.group import GroupFolder
from mcshore_bids.io.derivatives.naming import Destination
from mcshore_bids.io.derivatives.record import Record, file_names
from mcshore_bids.reports.group import write_group_report
from mcshore_bids.reports.group_text import describe_tests
from mcshore_bids.settings import Settings
from tests.reports.pages import Page
from tests.running import snapshot

PROTOCOL = {"shells": [0, 1000, 2000], "times": [0.02, 1.2], "n": 15, "BandLimit": 2000}
PROTOCOL |= {"DirectionsPerShell": [30, 30], "MagneticFieldStrength": 3}


class Study:
    """An output folder, filled as the participant level fills it."""

    def __init__(self, root):
        self.bids, self.output = root / "bids", root / "out"
        self.bids.mkdir()

    def add(self, sub, *, entities=None, regions=True, fd=0.2, score=0.8, tau=0.03, **record):
        fitted = {"DiffusionTime": tau, "EchoTimesFitted": record.pop("echoes", [0.08])}
        median, protocol = record.pop("median", 1), PROTOCOL | record.pop("protocol", {})
        fitted["BandLimit"] = protocol.pop("BandLimit")
        volumes = product(protocol.pop("shells"), protocol.pop("times"), range(protocol.pop("n")))
        columns = ["shell", "inversion_time", "volume"]
        volumes = pd.DataFrame(protocol.pop("volumes", volumes), columns=columns)
        place = Destination(self.output, {"sub": sub, **(entities or {})})

        def table(rows, suffix, **more):
            return place.write_table(pd.DataFrame(rows), suffix, description="", **more)

        fit = {"model": "mcshore", "n_voxels": 9, "flagged_fraction": 0, "relative_residual": 0.03}
        fit |= record.pop("quality", {})
        rmse = place.path("dwimap", ".nii.gz", model="mcshore", param="rmse")
        written = [
            table([fit], "stats", desc="qc"),
            table({"framewise_displacement": [np.nan, fd, fd]}, "timeseries", desc="confounds"),
            table(volumes, "timeseries", desc="acquisition", metadata=protocol),
            place.write_sidecar(rmse, description="", metadata=fitted),
        ]
        more = record.pop("rows", ())
        if regions:
            row = dict.fromkeys(ROI_COLUMNS, 1) | {
                "model": fit["model"],
                "metric": "fwf",
                "compartment": None,
                "mean": -1.5e-5,
            }
            rows = [
                row | {"roi": "GCC", "median": median},
                row | {"roi": "NA", "median": int(sub) % 3},
                *(row | own for own in more),
            ]
            sidecar = {"Template": "T", "RegistrationScore": score, "RegistrationPoor": score < 0.6}
            written += [
                table(rows, "stats", desc="rois"),
                table({"index": [1]}, "dseg", seg="JHU", metadata=sidecar),
            ]
        record = {"status": "complete", "models": {fit["model"]: ""}, **record}
        files = file_names(written)
        Record(path=place.record_path, entities=place.entities, files=files, **record).write()
        return place

    def run(self, participants=None, encoding="utf-8", **settings):
        if participants:
            (self.bids / "participants.tsv").write_bytes(participants.encode(encoding))
        write_group_tables(Settings(bids_dir=self.bids, output_dir=self.output, **settings))
        paths = [self.output / f"group/group_desc-{name}_stats.tsv" for name in ("rois", "qc")]
        self.rois, self.qc = (pd.read_csv(p, sep="\t", dtype=str, na_filter=False) for p in paths)
        sidecar = json.loads(paths[1].with_suffix(".json").read_text())
        self.missing, self.warnings = sidecar["MissingParticipants"], " ".join(sidecar["Warnings"])
        return self.rois[self.rois["roi"] == "GCC"].set_index("participant_id")


@pytest.fixture
def study(tmp_path):
    study = Study(tmp_path)
    study.add("01")
    study.add("02")
    return study


def test_the_tables_need_only_the_outputs(study):
    study.bids.rmdir()
    study.run()
    assert list(study.rois) == ["participant_id", *ROI_COLUMNS]
    assert study.rois["roi"].tolist() == ["GCC", "NA"] * 2
    assert set(study.rois["mean"]) == {"-1.5e-05"}
    assert study.qc.loc[0, ["mean_fd", "n_voxels", "outlier"]].tolist() == ["0.2", "9", "false"]
    assert not study.warnings


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("participant_id\tage\tsite\nsub-01\t30.5\tŁódź\nsub-02\tn/a\t007\n", "utf-8"),
        ("participant_id\tage\tsite\r\nsub-02\t\t007\r\nsub-01\t30.5\tŁódź\r\n\t\t\r\n", "utf-16"),
        ("Participant ID;age;site\n1;30,5;Łódź\n2;#N/A;007\n", "utf-8-sig"),
        ('age,participant_id,site\n30.5,"SUB-01 ",Łódź\nN/A,02,007\n30.5,01,\n', "utf-8"),
    ],
)
def test_participants_as_spreadsheets_save_them(study, text, encoding):
    rows = study.run(text, encoding)
    assert rows[["age", "site"]].to_numpy().tolist() == [["30.5", "Łódź"], ["n/a", "007"]]
    assert not study.warnings


def test_a_spreadsheets_table_is_joined_through_the_command_line(study):
    text = "participant_id\tsite\r\nsub-01\tŁódź\r\n"
    (study.bids / "participants.tsv").write_bytes(text.encode("utf-16"))
    write_dataset_files(study.output, {})
    assert main([str(study.bids), str(study.output), "group"]) == 0
    path = study.output / "group" / "group_desc-rois_stats.tsv"
    table = pd.read_csv(path, sep="\t", keep_default_na=False)
    assert dict(zip(table.participant_id, table.site, strict=True)) == {
        "sub-01": "Łódź",
        "sub-02": "n/a",
    }


def test_a_label_that_could_be_two_subjects_joins_neither(study):
    study.add("001")
    assert set(study.run("participant_id\tage\n1\t30\n")["age"]) == {"n/a"}


def test_rows_that_disagree_neither_double_a_subject_nor_pick_a_value(study):
    rows = study.run("participant_id\tage\tsex\nsub-01\t30\tF\nsub-01\t31\tF\nsub-02\t40\tM\n")
    assert rows[["age", "sex"]].to_numpy().tolist() == [["n/a", "F"], ["40", "M"]]
    assert "several rows for sub-01" in study.warnings


@pytest.mark.parametrize("text", ["participant_id\nsub-01\nsub-02\n", "participant_id\tage\n"])
def test_a_table_without_columns_or_rows(study, text):
    assert study.run(text).index.tolist() == ["sub-01", "sub-02"]


def test_clashing_names_and_formulas(study):
    rows = study.run("participant_id\tmodel\tparticipant_model\t=x\nsub-01\tPrisma\t=CMD()\t-3\n")
    expected = {"model": "mcshore", "participant_participant_model": "Prisma", "'=x": "-3"}
    expected["participant_model"] = "'=CMD()"
    assert expected.items() <= rows.loc["sub-01"].to_dict().items()
    assert rows.loc["sub-02", "participant_model"] == "n/a"
    assert "no row for sub-02" in study.warnings


def test_missing_and_unfinished_subjects_are_reported(study):
    (study.bids / "sub-03").mkdir()
    study.add("05", status="failed")
    study.add("06").record_path.write_text("{")
    study.add("07").path("stats", ".tsv", desc="rois").unlink()
    study.add("08").path("stats", ".tsv", desc="rois").write_text("model\n")
    rows = study.run("participant_id\nsub-01\nsub-02\nsub-04\n")
    assert rows.index.tolist() == ["sub-01", "sub-02"]
    assert study.missing == [f"sub-0{n}" for n in range(3, 9)]
    assert sorted(study.qc.query("status == 'missing'")["participant_id"]) == study.missing


def test_sessions_and_runs_stay_apart_and_can_be_chosen(study):
    study.add("03", entities={"ses": "a", "run": "01"})
    study.add("03", entities={"ses": "b"})
    rows = study.run().loc[["sub-02", "sub-03"], ["session", "run"]]
    assert rows.to_numpy().tolist() == [["n/a", "n/a"], ["a", "01"], ["b", "n/a"]]
    assert study.run(participant_labels=("03",), session_labels=("b",))["session"].tolist() == ["b"]
    assert not study.missing


def test_a_table_that_the_record_does_not_list_is_ignored(study):
    study.add("02", regions=False)
    assert study.run().index.tolist() == ["sub-01"]
    assert "No atlas was applied to sub-02" in study.warnings


def test_without_any_atlas_there_is_still_a_quality_table(study):
    for label in ("01", "02"):
        study.add(label, regions=False)
    assert study.run("participant_id\tage\nsub-01\t30\n").empty
    assert study.qc["registration_score"].tolist() == ["n/a", "n/a"]


def test_differing_settings(study):
    study.add("03", settings={"radial_order": 4, "noise_sigma": 2}, tau=0.025)
    study.run()
    assert "radial_order is 6 for sub-01, sub-02; 4 for sub-03" in study.warnings
    assert "noise_sigma is not set for sub-01, sub-02; 2 for sub-03" in study.warnings
    assert "DiffusionTime is 0.03 for sub-01, sub-02; 0.025 for sub-03" in study.warnings


def test_differing_echo_times(study):
    study.add("03", echoes=[0.0801, 0.13])
    study.add("04", echoes=[0.105])
    study.run()
    assert "echo time is 0.08 for sub-01, sub-02, sub-03; 0.105 for sub-04" in study.warnings


@pytest.mark.parametrize(
    ("protocol", "message"),
    [
        ({"shells": [0, 1000, 3000]}, "b-values: 1000, 2000 s/mm² for sub-01, sub-02; 1000, 3000"),
        ({"shells": [0, 1000]}, "; 1000 s/mm² for sub-03"),
        ({"DirectionsPerShell": [30, 15]}, "shell: 30, 30 for sub-01, sub-02; 30, 15 for sub-03"),
        ({"DirectionsPerShell": None, "n": 6}, "volumes per shell: 30, 30 for sub-01, sub-02; 12"),
        ({"times": [0.02, 1.5]}, "times: 0.02, 1.2 s for sub-01, sub-02; 0.02, 1.5 s for sub-03"),
        ({"times": [np.nan, np.nan]}, "; none for sub-03"),
        ({"times": [0.02, 1.2, np.nan]}, "without inversion: 0 for sub-01, sub-02; 45 for sub-03"),
        ({"BandLimit": 1500}, "band limit: 2000 s/mm² for sub-01, sub-02; 1500 s/mm² for sub-03"),
        ({"MagneticFieldStrength": 1.5}, "strength: 3 T for sub-01, sub-02; 1.5 T for sub-03"),
    ],
)
def test_scans_of_another_protocol_are_named(study, protocol, message):
    study.add("03", protocol=protocol)
    study.run()
    assert message in study.warnings


def test_added_inversion_volumes_are_compared_apart_from_the_plain_scan(tmp_path):
    def add(label, added_shells, **more):
        plain = [*product([0, 1000, 2000], [np.nan], range(30))]
        volumes = [*plain, *product(added_shells, [0.1, 1.2], range(3))]
        study.add(label, protocol={"volumes": volumes, "RepetitionTime": [4, 7.5], **more})

    study = Study(tmp_path)
    add("01", [0, 1000])
    add("02", [0, 1000], RepetitionTime=[4.1, 7.5, 7.5])
    study.run()
    assert not study.warnings
    add("03", [0, 0])
    add("04", [1000], RepetitionTime=[8, 7.5])
    study.run()
    assert (
        "inversion volumes: 0, 1000 s/mm² for sub-01, sub-02; 0 s/mm² for sub-03" in study.warnings
    )
    assert "inversion volumes: 12 for sub-01, sub-02, sub-03; 6 for sub-04" in study.warnings
    assert "repetition times: 4, 7.5 s for sub-01, sub-02, sub-03; 7.5, 8 s" in study.warnings
    assert "their inversion times" not in study.warnings


def test_jitter_and_what_an_earlier_release_did_not_record_are_no_difference(study):
    jitter = {"shells": [0, 995, 2015], "times": [0.021, 1.21], "BandLimit": 2015}
    study.add("03", protocol=jitter | {"DirectionsPerShell": [29, 30]})
    study.add("04", protocol={"MagneticFieldStrength": 2.89})
    study.run()
    assert not study.warnings
    unrecorded = dict.fromkeys(["BandLimit", "DirectionsPerShell", "MagneticFieldStrength"])
    study.add("05", protocol=unrecorded)
    study.run()
    assert not study.warnings


def test_outliers(study):
    study.add("03", fd=0.25, score=0.95)
    study.add("04", fd=1.5, score=0.7)
    study.add("05", fd=0.01)
    study.run()
    assert study.qc["outlier"].tolist() == ["false"] * 3 + ["true", "false"]
    assert study.qc.loc[3, "outlier_metrics"] == "mean_fd,registration_score"


def test_a_poor_registration_is_marked_in_a_group_of_any_size(study):
    study.add("02", score=0.4)
    study.run()
    assert study.qc["outlier_metrics"].tolist() == ["n/a", "registration_score"]


def test_wrong_calls(study):
    with pytest.raises(InputError, match="Choose from: age"):
        study.run("participant_id\tage\nsub-01\t30\n", group_by="group")
    with pytest.raises(InputError, match="no finished participant"):
        study.run(participant_labels=("09",))


@pytest.fixture
def cohort(tmp_path):
    """Three against three, with a difference of 2 in GCC."""
    study = Study(tmp_path)
    for sub, median in enumerate([1, 2, 3, 3, 4, 5], 1):
        study.add(str(sub), median=median, fd=0.2 + 0.01 * (sub % 3))
    return study


def compared(study, groups="a a a b b b", ages="30 41 35 44 31 39", **settings):
    rows = enumerate(zip(groups.split(), ages.split(), strict=True), 1)
    lines = "".join(f"sub-{n}\t{group}\t{age}\n" for n, (group, age) in rows)
    study.run(f"participant_id\tgroup\tage\n{lines}", group_by="group", **settings)
    return comparison(study)


def comparison(study):
    path = study.output / "group/group_desc-comparison_stats.tsv"
    study.warnings += " ".join(json.loads(path.with_suffix(".json").read_text())["Warnings"])
    return pd.read_csv(path, sep="\t", keep_default_na=False, na_values="n/a").set_index("roi")


def test_regional_medians_are_compared(cohort):
    table = compared(cohort, "Control control CONTROL patient patient patient")
    names = "model compartment metric atlas contrast n estimate ci_low ci_high effect_size p q"
    assert list(table) == [*names.split(), "family", "se", "df"]
    assert table.loc["GCC", "contrast"] == "patientVsControl"
    p = stats.ttest_ind([3, 4, 5], [1, 2, 3]).pvalue
    expected = {"n": 6, "estimate": 2, "effect_size": 2, "p": p, "q": 2 * p}
    assert table.loc["GCC", [*expected]].to_dict() == pytest.approx(expected)
    assert set(cohort.rois["group"]) == {"Control", "patient"}
    assert not cohort.warnings


def test_a_subjects_scans_count_once(cohort):
    once = compared(cohort).loc["GCC", ["n", "estimate", "p"]]
    cohort.add("6", entities={"run": "2"}, median=4)
    cohort.add("6", entities={"ses": "b"}, median=6)
    assert compared(cohort).loc["GCC", once.index].tolist() == pytest.approx(once.tolist())
    assert "The sessions of sub-6 were averaged" in cohort.warnings
    assert "--within session" in cohort.warnings


def test_motion_that_differs_too_is_warned_of_and_can_be_adjusted_for(cohort):
    for sub, fd in enumerate([0.2, 0.3, 0.1, 0.5, 0.7, 0.6], 1):
        cohort.add(str(sub), median=10 * fd + 0.01 * (sub % 2), fd=fd)
    assert compared(cohort).loc["GCC", "p"] < 0.01
    assert "Head motion differs too (b − a: +0.4 in mean_fd" in cohort.warnings
    assert compared(cohort, covariates=("mean_fd",)).loc["GCC", "p"] > 0.3
    assert "differs too" not in cohort.warnings


def test_a_reliable_but_negligible_difference_in_motion_draws_no_warning(cohort):
    for sub, fd in enumerate([0.2, 0.2001, 0.2002, 0.202, 0.2021, 0.2022], 1):
        cohort.add(str(sub), median=sub, fd=fd)
    compared(cohort)
    assert not cohort.warnings


def test_a_region_is_tested_in_the_subjects_who_have_it(cohort):
    for sub in range(1, 7):
        has = {"thalamus": sub != 2, "lesion": sub > 3}
        rows = [{"roi": name, "median": sub**2} for name in has if has[name]]
        cohort.add(str(sub), median=sub, rows=rows)
    table = compared(cohort, primary=("fwf:thalamus", "fwf:lesion"))
    assert table.loc["thalamus", ["n", "estimate"]].tolist() == pytest.approx([5, 77 / 3 - 5])
    assert table.loc["thalamus", "q"] == table.loc["thalamus", "p"]
    assert "The primary hypothesis fwf:lesion has no p" in cohort.warnings


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--covariates site", "b − a is collinear with site"),
        ("--covariates aeg", "column 'aeg' for --covariates. Choose from: GROUP, site"),
        ("--participant-label 1 2 3 4", "has only the value 'a'"),
        ("--within session", "no sessions for --within session"),
        ("--primary fwf:GC", "there is no such region. There are GCC"),
        ("--primary pd", "there is no such metric. Choose from: fwf"),
    ],
)
def test_a_refused_call_leaves_the_last_results(cohort, capfd, options, message):
    rows = "".join(f"sub-{n}\t{group}\t{group}\n" for n, group in enumerate("aaabbb", 1))
    cohort.run(f"participant_id\tGROUP\tsite\n{rows}", group_by="group")
    assert len(comparison(cohort)) == 2
    write_dataset_files(cohort.output, {})
    before, call = (
        snapshot(cohort.output),
        [cohort.bids, cohort.output, "group", "--group-by", "group"],
    )
    assert main([*map(str, call), *options.split()]) == 2
    assert message in capfd.readouterr().err
    assert snapshot(cohort.output) == before


def test_q_counts_a_region_once_and_is_found_within_each_model_and_family(cohort):
    alone = compared(cohort)["q"]
    for sub, median in enumerate([1, 2, 3, 3, 4, 5], 1):
        rows = [
            {"roi": "Genu", "median": median},
            {"roi": "other", "model": "mcshores", "median": sub},
            {"roi": "WM", "model": "tensor", "metric": "fa", "median": sub % 4},
        ]
        cohort.add(str(sub), median=median, rows=rows)
    table = compared(cohort)
    assert table.loc[["GCC", "Genu", "NA"], "q"].tolist() == alone[["GCC", "GCC", "NA"]].tolist()
    table = compared(cohort, primary=("fwf:gcc",))
    assert {*table.index[table["family"] == "primary"]} == {"GCC", "Genu"}
    assert table.loc["GCC", "q"] == table.loc["GCC", "p"]
    table = compared(cohort, primary=("fwf:GCC", "FA")).loc[["GCC", "WM"]]
    np.testing.assert_allclose(table["q"], stats.false_discovery_control(table["p"]), 1e-6)


def test_the_report_keeps_an_assumed_fraction_apart_and_gives_the_verdicts(cohort):
    for sub, verdict in enumerate(["keep", "keep", "look", "reject"], 7):
        reasons = None if verdict == "keep" else "mean_fd,snr_b0"
        quality = {"model": "fwshore", "verdict": verdict, "verdict_reasons": reasons, "snr_b0": 23}
        cohort.add(str(sub), median=50 * sub, quality=quality)
    table = compared(cohort, "a a a b b b a a b b", "30 " * 10).loc["GCC"].set_index("model")
    assert table["n"].to_dict() == {"fwshore": 4, "mcshore": 6}
    assert table["estimate"].to_dict() == pytest.approx({"fwshore": 100, "mcshore": 2})
    assert "model mcshore leave out sub-10, sub-7, sub-8, sub-9" in cohort.warnings
    assert "The verdict on sub-10 is reject" in cohort.warnings
    rows = cohort.qc.set_index("source").loc[["sub-1", "sub-9"], ["verdict", "snr_b0"]]
    assert rows.to_numpy().tolist() == [["n/a", "n/a"], ["look", "23"]]
    text = Page(write_group_report(cohort.output)).text
    assert "keep 2; look at sub-9; reject sub-10; none for 6 from an earlier release" in text
    assert "sub-9 FW-SHORE look 23" in text
    assert "FW-SHORE: This free-water fraction rests on assumptions" in text
    assert "GCC Free-water fraction (assumed) FW-SHORE 4" in text
    assert "GCC Free-water fraction MC-SHORE (joint) 6" in text


def test_a_filter_file_chooses_the_scans(study, tmp_path):
    study.add("03", entities={"acq": "a", "run": "01"})
    study.add("03", entities={"acq": "b", "run": "02"})
    study.add("04", inputs=("/raw/sub-04_run-2_dwi.nii", "/raw/sub-04_run-3_dwi.nii"))
    for query, sources in (
        ({"run": 2, "suffix": "dwi"}, ["sub-03_acq-b_run-02", "sub-04"]),
        ({"acquisition": "*", "subject": "03"}, ["sub-03_acq-a_run-01", "sub-03_acq-b_run-02"]),
        ({"acquisition": [None, "b"], "run": None}, ["sub-01", "sub-02"]),
    ):
        (tmp_path / "filter.json").write_text(json.dumps({"dwi": query}))
        study.run(bids_filter_file=tmp_path / "filter.json")
        assert study.qc["source"].tolist() == sources


@pytest.fixture(params=["sessions tables", "a row for each visit"])
def trial(tmp_path, request):
    """Four against four. The drug adds 0.17 over ten months, and sub-8 misses the second visit."""
    study, rng, rows = Study(tmp_path), np.random.default_rng(0), []
    for sub, (visit, months) in product(range(1, 9), {"pre": 0, "post": 10}.items()):
        group, median = "drug" if sub > 4 else "placebo", sub + 0.017 * months * (sub > 4)
        if (sub, visit) != (8, "post"):
            study.add(str(sub), entities={"ses": visit}, median=rng.normal(median, 0.002))
            rows.append([f"sub-{sub}", f"ses-{visit}", group, months])
    table = pd.DataFrame(rows, columns=["participant_id", "session_id", "group", "months"])
    if request.param == "sessions tables":
        for subject, own in table.groupby("participant_id"):
            (study.bids / subject).mkdir()
            path = study.bids / subject / f"{subject}_sessions.tsv"
            own[["session_id", "months"]].to_csv(path, sep="\t", index=False)
        table = table[["participant_id", "group"]].drop_duplicates()
    table.to_csv(study.bids / "participants.tsv", sep="\t", index=False)
    return study


def test_a_change_and_its_difference_between_groups(trial):
    def estimates(**settings):
        rows = trial.run(**settings).loc["sub-5", ["session", "group", "months"]]
        assert rows.to_numpy().tolist() == [["post", "drug", "10"], ["pre", "drug", "0"]]
        table = comparison(trial).loc[["GCC"]]
        assert set(table["n"]) == {8}
        assert not trial.warnings
        return dict(zip(table["contrast"], table["estimate"], strict=True))

    expected = {"postVsPre": 0.085, "drugVsPlaceboByPostVsPre": 0.17}
    assert estimates(group_by="group", within="session") == pytest.approx(expected, abs=0.006)
    expected = {"months": 0.0085, "drugVsPlaceboByMonths": 0.017}
    assert estimates(group_by="group", within="Months") == pytest.approx(expected, abs=0.0006)
    assert estimates(group_by="session") == pytest.approx({"postVsPre": 0.073}, abs=0.006)


@pytest.mark.parametrize("trial", ["sessions tables"], indirect=True)
def test_the_report_of_a_change_joins_the_visits_and_saves_its_figures(trial):
    write_dataset_files(trial.output, {})
    options = "group --group-by group --within session --primary fwf:GCC"
    assert main([str(trial.bids), str(trial.output), *options.split()]) == 0
    page = Page(trial.output / "group.html")
    assert "could not be drawn" not in page.text
    assert "Column 'session' was read as 2 categories (pre, post)" in page.text
    assert "Primary 1 of 1 tests have q < 0.05" in page.text
    assert len([*trial.output.glob("group/figures/*.svg")]) == len(page.figures) == 5
    assert ">placebo<" in (trial.output / "group/figures/group_desc-visits.svg").read_text()
    methods = " ".join(describe_tests(GroupFolder(trial.output)))
    assert "interaction with group were tested in 15 scans of 8 subjects" in methods
    assert "primary hypotheses (fwf:GCC)" in methods


def test_unlike_settings_are_named_but_not_those_that_may_differ(cohort):
    free = {"output_spaces": ["MNI152NLin6Asym"], "exclude_volumes": [3]}
    cohort.add("6", median=5, settings={"radial_order": 4, **free})
    assert compared(cohort).loc["GCC", "n"] == 6
    assert "radial_order" in cohort.warnings
    assert not [name for name in free if name in cohort.warnings]
