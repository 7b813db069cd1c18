import logging

import numpy as np
import pandas as pd
import pytest

from mcshore_bids.group.design import DesignError, build_design, one_spelling

GROUPS = "a a a b b b"


def design(covariates=(), **columns):
    table = pd.DataFrame({name: text.split() for name, text in columns.items()})
    table.index = [f"sub-{n + 1}" for n in range(len(table))]
    return build_design(table, "group", covariates)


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
        ("1 0 1.0 0", {"1Vs0": "1 − 0"}),
        ("1 2.5 4 8", {"group": "slope with group"}),
    ],
)
def test_each_contrast_has_a_name_of_its_own_that_suits_a_file(groups, contrasts):
    assert design(group=groups).describe()["Contrasts"] == contrasts


@pytest.mark.parametrize(
    ("columns", "message", "subjects", "kept"),
    [
        ({"age": "1 n/a 4 2 7 3"}, "no value for 'age': sub-2", 5, "age"),
        ({"age": "1 89+ 4 2 7 3"}, "holds numbers, so '89+' was taken as n/a", 5, "age"),
        ({"age": "1 inf 4 2 7 3"}, "holds numbers, so 'inf' was taken as n/a", 5, "age"),
        ({"group": "a a a b b c"}, "group of one has no spread: sub-6 ('c')", 5, ""),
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
    assert (len(made.values), made.covariates) == (subjects, tuple(kept.split()))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"group": "a a a b"}, "only the value 'a'"),
        ({"group": "0 0 0 1"}, "only the value '0'"),
        ({"group": "a b c d"}, "has no value among"),
        ({"group": "a a b b", "age": "n/a n/a n/a n/a"}, "no subject has a value for 'age'"),
        ({"group": "a a b b", "age": "1 2 4 3", "sex": "F M M F"}, "needs 5 subjects, and has 4"),
        ({"age": "1 5 4 2 7 3", "site": "x x x y y y"}, "b − a is collinear with site:"),
        ({"u": "1 5 4 2 7 3", "v": "1 5 4 3 8 4"}, "b − a is collinear with u, v:"),
    ],
)
def test_a_design_that_answers_nothing_names_the_cause(columns, message):
    with pytest.raises(DesignError, match=message):
        design([name for name in columns if name != "group"], **{"group": GROUPS} | columns)


def test_a_measure_that_one_member_of_a_group_has_is_not_tested():
    (contrast,) = design(group=GROUPS).contrasts
    assert contrast.regressors(np.arange(6) < 5).shape == (5, 1)
    assert contrast.regressors(np.arange(6) < 4) is None
