"""The regional and the voxelwise tests, against SciPy, Nilearn and the normal equations."""

import numpy as np
import pandas as pd
import pytest
from nilearn.mass_univariate import permuted_ols
from scipy import stats

from mcshore_bids.group.design import build_design
from mcshore_bids.group.permutation import PermutationTest
from mcshore_bids.group.regions import compare, compare_regions
from mcshore_bids.group.spread import unequal_spread
from mcshore_bids.parallel import Workers


def study(groups, measures, covariates=(), by="group"):
    rng, count = np.random.default_rng(0), len(groups)
    table = pd.DataFrame({"group": [*groups], "age": rng.uniform(20, 80, count)})
    table["site"] = np.resize([*"xyz"], count)
    design = build_design(table.astype(str), by, covariates)
    return table, design, rng.normal(size=(count, measures))


def permute(design, data, seed=0, permutations=5000, **options):
    regressors = design.contrasts[0].regressors(np.ones(len(data), bool))
    return PermutationTest(regressors, seed, permutations).run(data, **options)


def test_two_groups_give_students_test_and_cohens_d():
    _, design, data = study("aaaaabbbbbbb", 3)
    data[0, 1] = np.nan
    ours = compare(pd.DataFrame(data), design)
    theirs = stats.ttest_ind(data[5:], data[:5], nan_policy="omit")
    assert ours["n"].tolist() == [12, 11, 12]
    np.testing.assert_allclose(ours["p"], theirs.pvalue)
    np.testing.assert_allclose(ours[["ci_low", "ci_high"]].T, theirs.confidence_interval())
    d = theirs.statistic * np.sqrt(1 / 7 + 1 / np.array([5, 4, 5]))
    np.testing.assert_allclose(ours["effect_size"], d)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_number_gives_a_slope_in_any_units(unit):
    table, design, data = study("a" * 9, 1, by="age")
    ours = compare(pd.DataFrame(unit * data), design).iloc[0]
    theirs = stats.linregress(table["age"], unit * data[:, 0])
    assert (ours["estimate"], ours["p"]) == pytest.approx((theirs.slope, theirs.pvalue))


def test_regions_and_voxels_solve_the_normal_equations_of_the_subjects_with_a_value():
    table, design, data = study("a" * 8 + "b" * 7 + "c" * 5, 4, ["age", "site"])
    data[3, 1] = data[9, 2] = data[17, 2] = np.nan
    regions, voxels = compare(pd.DataFrame(data), design), permute(design, data, permutations=9)
    full = pd.get_dummies(table[["group", "site"]], drop_first=True).assign(age=table["age"], one=1)
    for place, y in enumerate(data.T):
        x, y = full.to_numpy(float)[np.isfinite(y)], y[np.isfinite(y)]
        beta, (rss,), *_ = np.linalg.lstsq(x, y)
        t = beta / np.sqrt(np.diag(np.linalg.inv(x.T @ x)) * rss / (len(y) - 6))
        np.testing.assert_allclose(regions.loc[place, "estimate"], beta[:2])
        np.testing.assert_allclose(regions.loc[place, "p"], 2 * stats.t.sf(abs(t[:2]), len(y) - 6))
        found = voxels["effect"][place], voxels["t"][place]
        assert found == pytest.approx((beta[0], t[0]), rel=1e-4)


def test_what_cannot_be_tested_is_nan():
    _, design, data = study("aaaabbbb", 4)
    data[:, 0], data[:, 1], data[:3, 2] = 0, 0.3, np.nan
    assert compare(pd.DataFrame(data), design)["p"].isna().tolist() == [True, True, True, False]
    for image in permute(design, data).values():
        assert np.isnan(image).tolist() == [True, True, True, False]
    assert np.isnan(permute(design, data[:, 2:3])["logp"]).all()


def test_corrected_p_is_nilearns():
    table, design, data = study("a" * 9 + "b" * 7, 60, ["age"])
    data += 0.05 * table[["age"]].to_numpy()
    data[9:] += np.linspace(0, 3, 60)
    tested = (table[["group"]] == "b").to_numpy(float)
    theirs = permuted_ols(tested, data, table[["age"]].to_numpy(), n_perm=5000, random_state=0)
    ours = permute(design, data)
    np.testing.assert_allclose(ours["t"], theirs["t"][0], atol=1e-4)
    np.testing.assert_allclose(10 ** -ours["logp"], 10 ** -theirs["logp_max_t"][0], atol=0.03)


def test_a_small_study_gives_the_p_of_all_its_relabellings():
    _, design, data = study("aaaabbbb", 1)
    data[4:] += 50
    regressors = design.contrasts[0].regressors(np.ones(8, bool))
    assert PermutationTest(regressors, 0).least_p == pytest.approx(2 / 70, abs=0.007)
    assert 10 ** -permute(design, data)["logp"][0] == pytest.approx(2 / 70, abs=0.007)


def test_the_seed_alone_decides_the_permutations():
    _, design, data = study("a" * 8 + "b" * 8, 50)
    data[8:] += 1.5
    first = permute(design, data)["logp"]
    threaded = permute(design, data, workers=Workers(2, chunk_size=7))["logp"]
    np.testing.assert_allclose(threaded, first, atol=1e-3)
    assert np.abs(permute(design, data, seed=1)["logp"] - first).max() > 1e-3


def test_null_studies_with_holes_and_a_covariate_give_one_false_positive_in_twenty():
    table, design, _ = study("a" * 8 + "b" * 12, 1, ["age"])
    rng, found = np.random.default_rng(1), []
    for seed in range(300):
        data = rng.normal(size=(20, 30)) + 0.1 * table[["age"]].to_numpy()
        data[rng.random(data.shape) < 0.02] = np.nan
        found.append(np.nanmax(permute(design, data, seed, 99)["logp"]) > 1.3)
    assert 0.02 < np.mean(found) < 0.09


@pytest.mark.parametrize("absent", [[0, 1], [18, 19]])
def test_with_gaps_in_one_group_p_is_that_of_relabelling_the_subjects(absent):
    _, design, data = study("a" * 16 + "b" * 4, 200)
    data[16:] += np.linspace(0, 3, 200)
    data[absent] = np.nan

    labels = np.random.default_rng(1).permuted(np.tile(np.arange(20) >= 16, (2000, 1)), axis=1)
    known, labels = np.delete(data, absent, axis=0), np.delete(labels, absent, axis=1)
    null = np.abs(np.corrcoef(labels, known.T)[:2000, 2000:]).max(axis=1)
    observed = np.abs(np.corrcoef(np.delete(np.arange(20) >= 16, absent), known.T)[0, 1:])
    expected = np.mean(null[:, None] >= observed - 1e-9, axis=0)
    np.testing.assert_allclose(10 ** -permute(design, data)["logp"], expected, atol=0.035)


def test_unequal_spread_is_noticed_and_a_small_group_is_not_mistaken_for_it():
    _, design, data = study("a" * 15 + "b" * 3, 500)
    data[0, :50] = np.nan
    arguments = design.contrasts[0], np.ones(18, bool)
    assert np.isnan(unequal_spread(data, *arguments))
    data[15:] *= 2
    assert unequal_spread(data, *arguments) == pytest.approx(2, rel=0.15)


@pytest.mark.parametrize(("codes", "atlases"), [("01", "m" * 18), ("ab", "x" + "m" * 17)])
def test_unequal_spread_is_noticed_in_numbered_groups_and_mixed_atlases(caplog, codes, atlases):
    _, design, data = study(codes[0] * 15 + codes[1] * 3, 50)
    data[15:] *= 3
    rows = pd.DataFrame(data).melt(var_name="roi", value_name="median", ignore_index=False)
    rows = rows.assign(atlas=pd.Series([*atlases]), compartment=None, metric="fwf", model="m")
    compare_regions(rows.reset_index(names="participant_id"), design)
    assert f"the groups of {codes[1]} − {codes[0]} differ in spread" in caplog.text
