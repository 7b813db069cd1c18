import re
import shutil

import pandas as pd
import pytest

from mcshore_bids.errors import InputError
from mcshore_bids.reports.group import write_group_report
from tests.reports.pages import HOSTILE, Page


@pytest.fixture
def tables(study, tmp_path):
    """The group's tables alone, with a way to change each."""
    shutil.copytree(study / "group", tmp_path / "group")

    def change(name, edit):
        path = tmp_path / f"group/group_desc-{name}_stats.tsv"
        table = pd.read_csv(path, sep="\t", dtype=str, keep_default_na=False)
        edit(table).to_csv(path, sep="\t", index=False)

    return change


def test_the_report_shows_each_model_and_links_to_the_subjects(study):
    page = Page(study / "group.html")
    assert len(page.figures) == 3
    assert "could not be" not in page.text
    links = {link["href"] for link in page.find("a") if not link["href"].startswith("#")}
    assert links == {"./sub-01.html", "./sub-02.html"}
    assert "Missing sub-03" in page.text


def test_the_qc_table_counts_each_series_warnings(study):
    text = Page(study / "group.html").text
    counts = dict(re.findall(r"(sub-0\d) MC-SHORE \(joint\) \w+ [^s]* (\d+) sub-", text))
    assert counts == {"sub-01": "0", "sub-02": "1"}


def test_a_legend_counts_the_subjects_of_its_own_method(tables, tmp_path):
    def uneven(table):
        rows = table.query("metric == 'md'").assign(age="1")
        return pd.concat([rows, rows.query("model == 'tensor'").assign(participant_id="sub-02")])

    tables("rois", uneven)
    text = Page(write_group_report(tmp_path, group_by="age")).text
    assert "Relax-ADC age 1 (n = 1)" in text
    assert "Diffusion tensor age 1 (n = 2)" in text


@pytest.mark.usefixtures("tables")
def test_a_column_that_the_tables_lack_is_refused(tmp_path):
    with pytest.raises(InputError, match="no column 'diagnoss'"):
        write_group_report(tmp_path, group_by="diagnoss")


def test_participants_text_stays_text(study):
    page = Page(study / "group.html")
    assert f"{HOSTILE} {HOSTILE} (n = 1)" in page.text
    assert page.is_inert


def test_the_tables_give_each_subjects_medians(study):
    table = pd.read_csv(study / "group/group_desc-rois_stats.tsv", sep="\t")
    t1 = table.query("model == 'mcshore' and metric == 't1'").set_index("roi")["median"]
    shown = Page(study / "group.html").text.split(f"T1 (s) Series {HOSTILE} WM GM sub-01 {HOSTILE}")
    assert list(map(float, shown[1].split()[:2])) == pytest.approx([t1["WM"], t1["GM"]], rel=0.006)


@pytest.mark.parametrize(
    ("values", "legend"),
    [
        ([*range(7, 16), "n/a"], "7 to 9 (n = 3) 10 to 12 (n = 3) 13 to 15 (n = 3) n/a (n = 1)"),
        (["10", "9", "9"], "9 (n = 2) 10 (n = 1)"),
        (list("aabbccddeeffgh"), "f (n = 2) other (n = 2)"),
        (["n/a", "n/a"], "n/a (n = 2)"),
        (["$_$", "对照"], "$_$ (n = 1) 对照 (n = 1)"),
    ],
)
def test_any_column_splits_the_subjects(tables, tmp_path, values, legend):
    def many(table):
        rows = table[table["metric"] == "fwf"].query("model == 'mcshore'")
        return pd.concat(
            rows.assign(participant_id=f"sub-{n}", age=value) for n, value in enumerate(values)
        )

    tables("rois", many)
    page = Page(write_group_report(tmp_path, group_by="age"))
    assert legend in page.text
    assert len(page.figures) == 1


def test_outliers_are_marked_and_a_study_without_regions_says_so(tables, tmp_path):
    sound = {"verdict": "look", "verdict_reasons": "snr_b0"}
    tables("rois", lambda table: table[:0])
    tables("qc", lambda qc: qc[:1].assign(outlier="true", outlier_metrics="mean_fd", **sound))
    page = Page(write_group_report(tmp_path))
    assert [cell.get("class") for cell in page.find("td")].count("alert") == 2
    assert "Outliers sub-01" in page.text
    assert "No subject has regional statistics" in page.text
