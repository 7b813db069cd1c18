import numpy as np
import pytest
from scipy import stats

from mcshore_bids import Acquisition, MCShoreModel
from mcshore_bids.model.harmonics import spiral
from mcshore_bids.planning.bound import calculated_errors, describe_free_water
from mcshore_bids.planning.evaluation import evaluate_protocol, group_size, scan_minutes
from mcshore_bids.planning.population import draw_population
from mcshore_bids.planning.trial import Error
from mcshore_bids.reports.protocol import remarks
from mcshore_bids.simulate.brain import make_brain
from mcshore_bids.simulate.protocol import (
    MUDI_ECHOES,
    ordinary_protocol,
    stock_protocol,
    zebra_protocol,
)


@pytest.mark.parametrize("b", [60, 3000])
def test_the_populations_truth_is_that_of_its_signal(b):
    voxels = draw_population().subset(5)
    signal = voxels.signal(Acquisition(np.full(300, b), spiral(300))).mean(axis=1)
    tissue = (signal - voxels.free_water * np.exp(-3e-3 * b)) / voxels.amounts.sum(axis=1)
    np.testing.assert_allclose(tissue, voxels.spherical_mean(np.array([b]))[:, 0], rtol=0.01)
    if b == 60:
        np.testing.assert_allclose(-np.log(tissue) / b, voxels.md, rtol=0.03)


def test_the_predicted_error_is_that_seen_in_another_head():
    protocol, brain = stock_protocol(), make_brain(2.5, shape=(66, 80, 1))
    evaluation, truth = evaluate_protocol(protocol, snr=25), brain.truth(protocol)
    fit = MCShoreModel(protocol).fit(brain.scan(protocol, snr=25).data, brain.mask)
    for kind, where in {"WM": truth["wm"] > 0.9, "GM": truth["gm"] > 0.8}.items():
        seen = np.sqrt(np.mean((fit.fw_fraction - truth["fwf"])[where] ** 2))
        assert 0.75 < evaluation.free_water[kind].total / seen < 1.33
        assert 0.75 < evaluation.calculated[kind] / seen < 1.33


def test_an_ordinary_scan_has_indices_but_no_free_water():
    evaluation = evaluate_protocol(ordinary_protocol()[:34])
    assert evaluation.free_water is evaluation.calculated is None
    assert "t1" not in evaluation.simulated
    assert 0 < evaluation.simulated["msd"]["WM"].sd < 0.2
    assert "cannot measure" in describe_free_water(ordinary_protocol())


def test_the_bound_falls_with_noise_but_not_below_the_bias():
    low, high, perfect = (calculated_errors(stock_protocol(), snr)["GM"] for snr in (15, 60, 1e4))
    assert low > 1.5 * high > 1.5 * perfect > 0.003


def test_echoes_of_one_excitation_take_no_further_time():
    assert scan_minutes(zebra_protocol(echo_times=MUDI_ECHOES)) == 448 * 7.5 / 60
    twice = ordinary_protocol()[np.tile(np.arange(30), 2)]
    assert scan_minutes(twice.replace(echo_times=np.repeat([0.06, 0.12], 30))) == 4
    assert scan_minutes(twice.replace(repetition_time=None)) is None


def test_groups_of_the_given_size_find_the_effect_four_times_in_five():
    samples = np.random.default_rng(0).normal(0, 0.03, (2, 4000, group_size(0.03, 0.03)))
    found = stats.ttest_ind(samples[0], samples[1] + 0.03, axis=1).pvalue < 0.05
    assert 0.79 < found.mean() < 0.83


def test_a_trial_far_above_the_bound_is_repeated_and_reported(monkeypatch):
    def trial(acquisition, snr, seed=0):
        error = Error(0.03, 0.0, [0.5, 0.04, 0.05][seed])
        return {"fwf": {"WM": error, "GM": error, "lesion": error}}

    monkeypatch.setattr("mcshore_bids.planning.evaluation.simulated_errors", trial)
    evaluation = evaluate_protocol(stock_protocol())
    assert evaluation.free_water["GM"].total == 0.05
    assert "In 1 of 3 simulated scans" in " ".join(remarks(evaluation, 0.02))
