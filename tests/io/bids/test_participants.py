import pandas as pd
import pytest

from mcshore_bids.io.bids.participants import read_levels, read_participants, read_study_tables
from tests.tiny_scan import save


def test_decimal_commas_are_read_beside_any_missing_value_unless_they_may_be_thousands(tmp_path):
    rows = ["participant_id;age;change;volume", "1;31,5;+0,125;1,250", "sub-02;#N/A;-2;1,300"]
    table = read_participants(save(tmp_path / "p.tsv", "\n".join(rows)), ["01", "02"])
    assert table.T.to_dict("list") == {
        "sub-01": ["31.5", "+0.125", "1,250"],
        "sub-02": ["n/a", "-2", "1,300"],
    }


def test_a_table_may_have_labels_alone_or_no_row(tmp_path):
    assert read_participants(save(tmp_path / "a", "participant_id\nsub-01"), ["01"]).shape == (1, 0)
    assert read_participants(save(tmp_path / "b", "participant_id\tage"), ["01"]).shape == (0, 1)


def of_scans(root):
    scans = pd.DataFrame(
        {"participant_id": ["sub-01"] * 2 + ["sub-02"], "session": ["01", "02", "01"]}
    )
    return read_study_tables(root, scans, ["01", "02"]).columns.to_dict("list")


@pytest.mark.parametrize(
    "text",
    [
        "session_id\tage\nses-01\t30.5\nses-02\tn/a\n",
        "Visits\r\nSession;AGE\r\n2;\r\n1;30,5\r\n",
        "participant_id,Session ID,age\nsub-01,SES-01,30.5\n",
    ],
)
def test_a_sessions_table_replaces_its_subjects_column_even_where_it_has_no_value(tmp_path, text):
    save(tmp_path / "participants.tsv", "participant_id\tage\nsub-01\t30\nsub-02\t50\n")
    save(tmp_path / "sub-01/sub-01_sessions.tsv", text)
    assert of_scans(tmp_path) == {"age": ["30.5", "n/a", "50"]}


def test_a_visit_without_a_row_gets_only_what_changes_in_no_subject(tmp_path, caplog):
    rows = ["participant_id,session,sex,months", "01,01,F,0", "02,01,M,0", "02,02,,12"]
    save(tmp_path / "participants.tsv", "\n".join(rows))
    assert of_scans(tmp_path) == {"sex": ["F", "F", "M"], "months": ["0", "n/a", "0"]}
    assert "participants.tsv has no row for sub-01_ses-02" in caplog.text


def test_a_column_of_sessions_is_found_by_its_labels(tmp_path):
    save(tmp_path / "participants.tsv", "participant_id,wave,age\n01,ses-01,30\n01,ses-02,31\n")
    assert of_scans(tmp_path) == {"wave": ["ses-01", "ses-02", "n/a"], "age": ["30", "31", "n/a"]}


def test_one_sessions_table_may_serve_all_subjects_but_must_name_the_sessions(tmp_path, caplog):
    save(tmp_path / "sessions.tsv", "participant_id\tsession_id\tdose\nsub-01\tses-02\t5\n")
    assert of_scans(tmp_path) == {"dose": ["n/a", "5", "n/a"]}
    save(tmp_path / "sub-02/sub-02_sessions.tsv", "age\n30\n")
    assert of_scans(tmp_path) == {"dose": ["n/a", "5", "n/a"]}
    assert "sub-02_sessions.tsv: it has no session_id column" in caplog.text


def test_levels_are_text_or_objects(tmp_path):
    levels = {"1": "north", "2": {"Description": "south"}}
    save(tmp_path / "participants.json", {"Site": {"Levels": levels}, "age": "years"})
    assert read_levels(tmp_path, ["site", "age"]) == {"site": {"1": "north", "2": "south"}}
