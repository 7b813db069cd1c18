import logging

import numpy as np
import pandas as pd
import pytest

from mcshore_bids.group.design import DesignError, build_design
from mcshore_bids.group.variables import one_spelling, read_variable

GROUPS = "a a a b b b"


def design(covariates=(), by="group", within=None, levels=None, **columns):
    table = pd.DataFrame({name: text.split() for name, text in columns.items()})
    table.index = [f"sub-{n + 1}" for n in range(len(table))]
    return build_design(table, by, covariates, within, levels)


def test_spellings_of_a_group_are_joined_with_a_notice(caplog):
    caplog.set_level(logging.INFO, "mcshore_bids")
    cells = ["Control", "control ", "control", "control", "early  AD", "Early AD", "NA", "n/a"]
    joined = one_spelling(pd.Series(cells, name="group"))
    assert joined.tolist() == ["control"] * 4 + ["early  AD"] * 2 + ["n/a"] * 2
    assert "'control' and 'Control' and 'control ' were taken as one group" in caplog.text
    assert "n/a" not in caplog.text
    assert one_spelling(pd.Series(["３０．５"])).tolist() == ["30.5"]


@pytest.mark.parametrize(
    ("groups", "contrasts"),
    [
        ("AD AD control control", {"ADVsControl": "AD − control"}),
        ("c c b b a a", {"bVsA": "b − a", "cVsA": "c − a"}),
        ("APOE+ APOE+ APOE- APOE-", {"group2VsGroup1": "APOE- − APOE+"}),
        ("../x ../x 对照 对照", {"group2VsGroup1": "对照 − ../x"}),
        ("1 1 2 2 control control", {f"{n}VsControl": f"group {n} − control" for n in "12"}),
        ("v10 v10 v2 v2", {"v10VsV2": "v10 − v2"}),
        ("1 0 1.0 0", {"1Vs0": "group 1 − group 0"}),
        ("1 2.5 4 8", {"group": "slope with group"}),
    ],
)
def test_each_contrast_has_a_name_of_its_own_that_suits_a_file(groups, contrasts):
    assert design(group=groups).describe()["Contrasts"] == contrasts


@pytest.mark.parametrize(
    ("columns", "message", "subjects", "kept"),
    [
        ({"age": "1 n/a 4 2 7 3"}, "no value for 'age': sub-2", 5, "age"),
        (
            {"age": "1 old 4 2 7 3"},
            "holds numbers, so these were taken as n/a: sub-2 (old)",
            5,
            "age",
        ),
        (
            {"age": "1 inf 4 2 7 3"},
            "holds numbers, so these were taken as n/a: sub-2 (inf)",
            5,
            "age",
        ),
        ({"group": "a a a b b c"}, "one subject is no group: sub-6 ('c')", 5, ""),
        ({"sex": "F F F F F F"}, "'sex' was dropped: it is the same for every subject", 6, ""),
        (
            {"age": "1 5 4 2 7 3", "months": "12 60 48 24 84 36"},
            "'months' was dropped: it is collinear with age",
            6,
            "age",
        ),
        ({"age": "20 21 22 60 62 61"}, "b − a is nearly collinear with age", 6, "age"),
    ],
)
def test_what_is_left_out_is_named(caplog, columns, message, subjects, kept):
    made = design([name for name in columns if name != "group"], **{"group": GROUPS} | columns)
    assert message in caplog.text
    assert (len(made.subjects), made.covariates) == (subjects, tuple(kept.split()))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"group": "a a a b"}, "only the value 'a'"),
        ({"group": "0 0 0 1"}, "only the value '0'"),
        ({"group": "a b c d"}, "has no value among"),
        ({"group": "a a b b", "age": "n/a n/a n/a n/a"}, "no subject has a value for 'age'"),
        ({"group": "a a b b", "age": "1 2 4 3", "sex": "F M M F"}, "needs 5 subjects, and has 4"),
        ({"age": "1 5 4 2 7 3", "site": "x x x y y y"}, "b − a is collinear with site, so"),
        ({"u": "1 5 4 2 7 3", "v": "1 5 4 3 8 4"}, "b − a is collinear with u, v, so"),
    ],
)
def test_a_design_that_answers_nothing_names_the_cause(columns, message):
    with pytest.raises(DesignError, match=message):
        design([name for name in columns if name != "group"], **{"group": GROUPS} | columns)


def test_levels_make_numbers_groups_and_name_the_controls(caplog):
    caplog.set_level(logging.INFO, "mcshore_bids")
    levels = {"group": {"1": "AD", "2": "MCI", "3": "Healthy control"}}
    contrasts = design(group="1 1 2 2 3 3", levels=levels).describe()["Contrasts"]
    assert contrasts["1Vs3"] == "1 (AD) − 3 (Healthy control)"
    assert "'group' was read as 3 categories" in caplog.text
    assert [*design(group="1 1 2 2 3 3").describe()["Contrasts"]] == ["group"]
    assert "If they are codes of groups, list them as Levels" in caplog.text


@pytest.mark.parametrize(
    ("name", "cells", "levels", "expected"),
    [
        ("sex", "M M male F Female f F 9", None, "M M M F F F F 9"),
        ("s", "male male M F", None, "male male male F"),
        ("site", "1 1 North 2 2.", {"1": "north", "2": "south"}, "1 1 1 2 2"),
        ("blood", "O other A", None, "O other A"),
        ("dx", "1 1 1.0 9", {"1": "AD", "9": "Unknown"}, "1 1 1 n/a"),
    ],
)
def test_spellings_that_bids_allows_are_one_group(name, cells, levels, expected):
    assert one_spelling(pd.Series(cells.split(), name=name), levels).tolist() == expected.split()


def test_a_capped_age_is_its_number_even_if_levels_explain_it():
    ages = read_variable(pd.Series(["61,0", "89+", "70", ">89", "n/a"]), {"89+": "89 or older"})
    np.testing.assert_array_equal(ages, [61, 89, 70, 89, np.nan])


def test_dates_are_years():
    years = read_variable(pd.Series(["1905-03-04T10:00:00", "n/a", "1906-09-03"]))
    np.testing.assert_allclose(years - years[0], [0, np.nan, 1.5], atol=0.003)


@pytest.mark.parametrize(
    ("cells", "named"),
    [
        ("61 58 999 82 60 63", "2 (999)"),
        ("20 45 -9 80 33 999 51 60", "2 (-9), 5 (999)"),
        ("1 2 1 99 2 3 1 2", "3 (99)"),
        ("1 2 1 9 2 3 4 2", "3 (9)"),
        ("61 58 630 70 60 63", "2 (630)"),
        ("61 58 99 82 45 63", None),
        ("0 -1 2 5 3 1", None),
        ("-12 -9 4 7 0 15", None),
    ],
)
def test_a_number_that_may_stand_for_a_missing_value_is_named(caplog, cells, named):
    assert read_variable(pd.Series(cells.split())).notna().all()
    assert f"as they are: {named}." in caplog.text if named else not caplog.text


VISITS = {"participant_id": "1 1 2 2 3 3 4 4", "session": "pre post " * 4}


def test_contrasts_within_subjects_and_a_value_given_at_one_visit_alone():
    made = design(within="session", group="control n/a control n/a pd pd n/a pd", **VISITS)
    assert [*made.describe()["Contrasts"]] == ["postVsPre", "pdVsControlByPostVsPre"]
    assert len(made.subjects) == 8


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"within": "group"}, "'group' is named by two options"),
        (
            {"within": "age", "age": "1 1 2 2 3 3 4 4"},
            "fewer than two subjects in group 'a' change",
        ),
        ({"within": "age", "age": "1 2 2 3 3 4 4 n/a"}, "subjects in group 'b' change in 'age'"),
        ({"group": "a b " * 4}, "no subject has a value for 'group'"),
    ],
)
def test_a_design_within_subjects_that_answers_nothing(columns, message):
    with pytest.raises(DesignError, match=message):
        design(**VISITS | {"group": "a a a a b b b b"} | columns)


def test_a_session_that_one_group_lacks_costs_only_its_own_contrasts(caplog):
    visits = {"participant_id": "1 1 2 2 3 3 3 4 4 4", "session": "1 2 1 2 1 2 3 1 2 3"}
    made = design(within="session", group="a a a a b b b b b b", **visits)
    assert [*made.describe()["Contrasts"]] == ["2Vs1", "bVsABy2Vs1"]
    assert "session 3 − session 1 needs a group and session that no subject has" in caplog.text
