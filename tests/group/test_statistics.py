"""The regional and voxelwise tests, against SciPy, statsmodels, R, Nilearn and plain loops."""

import io
import shutil
import subprocess
from itertools import product

import numpy as np
import pandas as pd
import pytest
from nilearn.mass_univariate._utils import calculate_tfce
from scipy import ndimage, stats
from statsmodels.formula.api import ols

from benchmarks.group_null import Study, false_positives
from mcshore_bids.group import tfce
from mcshore_bids.group.bootstrap import WildBootstrap
from mcshore_bids.group.design import build_design
from mcshore_bids.group.linear_model import RobustFit
from mcshore_bids.group.regions import compare
from mcshore_bids.group.voxels import smooth
from mcshore_bids.parallel import Workers


def study(groups, measures, covariates=(), by="group", within=None, visits=1, absent=()):
    rng, count = np.random.default_rng(0), len(groups)
    table = pd.DataFrame({"group": [*groups], "age": rng.uniform(20, 80, count)})
    table = table.assign(site=np.resize([*"xyz"], count), participant_id=100 + table.index)
    table = table.merge(pd.DataFrame({"session": [*"abc"], "months": [0, 7, 24]})[:visits], "cross")
    data = rng.normal(size=(len(table), measures))
    if within:
        data += 3 * rng.normal(size=(count, measures)).repeat(visits, axis=0)
    table, data = table.drop([*absent]).reset_index(drop=True), np.delete(data, [*absent], axis=0)
    return table, build_design(table.astype(str), by, covariates, within), data


def by_contrast(design, data):
    return compare(pd.DataFrame(data), design).groupby("contrast")


def bootstrap(design, data, seed=0, resamples=None, mask=None, **options):
    return WildBootstrap(design.contrasts[0], seed, resamples, mask).run(data, **options)


def test_groups_of_one_size_give_welchs_test_and_cohens_d():
    _, design, data = study("a" * 6 + "b" * 6, 3)
    data[6:] *= [1, 2, 5]
    ours = compare(pd.DataFrame(data), design)
    theirs = stats.ttest_ind(data[6:], data[:6], equal_var=False)
    np.testing.assert_allclose(ours[["p", "df"]].T, [theirs.pvalue, theirs.df])
    np.testing.assert_allclose(ours[["ci_low", "ci_high"]].T, theirs.confidence_interval())
    np.testing.assert_allclose(ours["effect_size"], theirs.statistic * np.sqrt(2 / 6))


def test_unequal_groups_are_never_less_strict_than_welchs_test_and_the_interval_agrees_with_p():
    _, design, data = study("a" * 14 + "b" * 5, 500)
    data = np.exp(data / 2) + np.linspace(-2, 2, 500) * (np.arange(19) >= 14)[:, None]
    ours = compare(pd.DataFrame(data), design)
    theirs = stats.ttest_ind(data[14:], data[:14], equal_var=False)
    np.testing.assert_allclose(ours["estimate"] / ours["se"], theirs.statistic)
    assert (ours["p"] >= theirs.pvalue - 1e-12).all()
    assert ((ours["ci_low"] * ours["ci_high"] > 0) == (ours["p"] < 0.05)).all()


@pytest.mark.parametrize(
    ("by", "term", "unit"), [("group", "group[T.b]", 1), ("age", "age", 1e-6), ("age", "age", 1e6)]
)
def test_regions_and_voxels_give_the_hc2_errors_of_statsmodels(by, term, unit):
    others = [name for name in ("group", "age", "site") if name != by]
    table, design, data = study("a" * 8 + "b" * 7 + "c" * 5, 3, others, by)
    data *= unit
    data[3, 1] = data[9, 2] = data[17, 2] = np.nan
    regions, voxels = compare(pd.DataFrame(data), design), bootstrap(design, data, resamples=9)
    assert regions["n"].tolist()[:3] == [20, 19, 18]
    for index, y in enumerate(data.T):
        fit = ols("y ~ group + age + site", table.assign(y=y)).fit(cov_type="HC2")
        ours = regions.iloc[index]
        assert (ours["estimate"], ours["se"]) == pytest.approx((fit.params[term], fit.bse[term]))
        found = voxels["effect"][index], voxels["t"][index]
        assert found == pytest.approx((fit.params[term], fit.tvalues[term]), rel=1e-5)


def test_two_visits_give_the_paired_test_and_welchs_test_of_the_changes():
    _, design, data = study("a" * 10, 2, by=None, within="session", visits=2)
    ours, theirs = compare(pd.DataFrame(data), design), stats.ttest_rel(data[1::2], data[::2])
    np.testing.assert_allclose(ours["estimate"] / ours["se"], theirs.statistic)
    np.testing.assert_allclose(ours["df"], 9)
    _, design, data = study("a" * 5 + "b" * 5, 2, ["age"], within="session", visits=2)
    change, ours = data[1::2] - data[::2], by_contrast(design, data)
    np.testing.assert_allclose(ours.get_group("bVsA")["estimate"], change.mean(axis=0))
    theirs = stats.ttest_ind(change[5:], change[:5], equal_var=False)
    np.testing.assert_allclose(ours.get_group("bVsAByBVsA")["p"], theirs.pvalue)


def lme(table, formula):
    program = f"""
        fit <- nlme::lme({formula}, read.csv("stdin"), ~ 1 | participant_id,
                         control = nlme::lmeControl(niterEM = 200))
        write.csv(summary(fit)$tTable)"""
    done = subprocess.run(
        ["Rscript", "-e", program], input=table.to_csv(), capture_output=True, text=True, check=True
    )
    return pd.read_csv(io.StringIO(done.stdout), index_col=0).iloc[-1]


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R with nlme")
def test_changes_are_those_of_a_mixed_model():
    table, design, data = study("a" * 9, 1, by=None, within="session", visits=2)
    ours, theirs = compare(pd.DataFrame(data), design), lme(table.assign(y=data), "y ~ session")
    expected = theirs[["Value", "Std.Error", "DF"]].tolist()
    assert ours[["estimate", "se", "df"]].iloc[0].tolist() == pytest.approx(expected, rel=1e-4)
    for absent, tolerance in (((), 1e-6), ((2, 4, 5, 29, 38), 0.03)):
        table, design, data = study("a" * 9 + "b" * 6, 1, within="months", visits=3, absent=absent)
        ours = compare(pd.DataFrame(data), design).iloc[-1]
        theirs = lme(table.assign(y=data), "y ~ group * months")
        assert ours["n"] == 15
        assert abs(ours["estimate"] - theirs["Value"]) < tolerance * theirs["Std.Error"]


def test_a_slope_within_subjects_ignores_that_between_them():
    table, _, data = study("a" * 12, 1, by=None, within="months", visits=3, absent=(0, 5))
    age = table["age"] + table["months"] / 12
    design = build_design(table.assign(age=age).astype(str), None, within="age")
    data = 0.01 * data + np.c_[5 * table["age"] + 0.3 * age]
    assert compare(pd.DataFrame(data), design)["estimate"].item() == pytest.approx(0.3, abs=0.05)


def test_what_cannot_be_tested_is_nan():
    _, design, data = study("a" * 36 + "bbb", 5)
    data[:, 0], data[:, 1], data[37:, 2], data[38:, 3] = 0, 0.3, np.nan, np.nan
    untested = [True, True, True, False, False]
    assert compare(pd.DataFrame(data), design)["p"].isna().tolist() == untested
    for image in bootstrap(design, data, resamples=20).values():
        assert np.isnan(image).tolist() == untested
    assert np.isnan(bootstrap(design, data[:, 2:3], resamples=20)["logp"]).all()


@pytest.mark.parametrize("mask", [None, np.ones((3, 3, 2), bool)], ids=["t", "tfce"])
def test_corrected_p_is_that_of_fitting_every_pattern_of_signs(mask, monkeypatch):
    monkeypatch.setattr("mcshore_bids.group.bootstrap.without_skew", lambda t, _: t)
    monkeypatch.setattr("mcshore_bids.group.bootstrap._discount", lambda _: 1)
    monkeypatch.setattr("mcshore_bids.group.bootstrap._BATCH", 200)
    table, design, data = study("aaaaaabbbb", 18, ["age"])
    data[6:] += np.linspace(0, 4, 18)
    data[2, ::3] = np.nan
    scores = []
    fitted = np.transpose([ols("y ~ age", table.assign(y=y)).fit().predict(table) for y in data.T])
    for signs in product([1, -1], repeat=9):
        fit = RobustFit(fitted + np.c_[[1, *signs]] * (data - fitted), design.contrasts[0])
        t = fit.estimate / fit.error
        scores.append(np.abs(t) if mask is None else tfce.enhance(t, tfce.neighbours(mask)))
    expected = np.mean(np.max(scores, axis=1)[:, None] >= scores[0], axis=0)
    np.testing.assert_allclose(
        10 ** -bootstrap(design, data, mask=mask)["logp"], expected, atol=0.003
    )


def test_visits_are_resampled_with_their_subject():
    _, paired, data = study("a" * 5 + "b" * 4, 30, within="session", visits=2)
    data[11::2] += np.linspace(0, 6, 30)
    ours = WildBootstrap(paired.contrasts[1], 0).run(data)
    changes = bootstrap(study("a" * 5 + "b" * 4, 1)[1], data[1::2] - data[::2])
    for name, image in changes.items():
        np.testing.assert_allclose(ours[name], image, rtol=1e-4)


def test_the_seed_alone_decides_the_signs():
    _, design, data = study("a" * 8 + "b" * 8, 50)
    data[8:] += 1.5
    first = bootstrap(design, data)["logp"]
    threaded = bootstrap(design, data, workers=Workers(2, chunk_size=7))["logp"]
    np.testing.assert_allclose(threaded, first, atol=1e-3)
    assert np.abs(bootstrap(design, data, seed=1)["logp"] - first).max() > 1e-3


def test_few_variable_and_skewed_patients_give_few_false_positives():
    regions, *families = false_positives(Study((24, 8), (1, 2), "log-normal"), 60)
    assert 0.035 < regions < 0.065
    assert max(families) < 0.15


def test_tfce_is_the_limit_of_nilearns_sum():
    rng = np.random.default_rng(0)
    mask, t = (
        rng.random((9, 8, 7)) < 0.9,
        12 * ndimage.gaussian_filter(rng.normal(size=(9, 8, 7)), 1),
    )
    step = np.abs(t[mask]).max() / 1000
    faces = ndimage.generate_binary_structure(3, 1)
    theirs = step * np.abs(calculate_tfce((t * mask)[..., None], faces, dh=step)[mask, 0])
    np.testing.assert_allclose(tfce.enhance(t[mask], tfce.neighbours(mask)), theirs, 0.02, 0.01)


def test_smoothing_has_its_width_and_gives_missing_voxels_no_weight():
    mask, values = np.ones((21, 21, 21), bool), np.zeros((21, 21, 21), np.float32)
    values[10, 10, 10] = 1
    profile = smooth(values[mask], mask, np.full(3, 1.5)).reshape(mask.shape).sum(axis=(1, 2))
    assert profile @ (np.arange(21) - 10) ** 2 == pytest.approx(1.5**2, rel=0.01)
    mask[:5], values[:] = False, 0.3
    values[8:12, 8:12] = np.nan
    np.testing.assert_allclose(smooth(values[mask], mask, np.full(3, 1.5)), values[mask], 1e-5)
