import numpy as np
import pytest
from scipy.stats import ncx2, rice

from mcshore_bids.model.noise import Noise, NoiseMap, Samples, refine_floor, rician_mean
from mcshore_bids.simulate.signals import add_rician_noise


def compare(measured, predicted, noise, levels=1, inverted=True):
    measured, predicted = np.float32(measured), np.float32(predicted)
    levels = np.broadcast_to(levels, measured.shape[1])
    field = NoiseMap.uniform(noise, len(measured), levels, inverted)
    return Samples(measured, field).compare(predicted)


def test_the_mean_magnitude_is_scipys():
    snr = np.array([0.01, 0.5, 2, 10])
    np.testing.assert_allclose(rician_mean(snr), rice.mean(snr))
    four = [ncx2.expect(np.sqrt, (8, s**2), ub=400) for s in snr]
    np.testing.assert_allclose(rician_mean(snr, 4), four, rtol=1e-5)


@pytest.mark.parametrize("coils", [1, 4])
def test_at_the_true_signal_the_score_is_zero_and_the_misfit_is_the_variance(coils):
    signal = np.repeat([[-9], [-2], [0], [1], [4], [500]], 40_000, axis=1)
    power = np.random.default_rng(0).noncentral_chisquare(2 * coils, (signal / 3) ** 2)
    found = compare(3 * np.sqrt(power), signal, Noise(3, 3, coils))
    residual, misfit = found.score(found.precision)
    np.testing.assert_allclose(residual[:-1].mean(axis=1), 0, atol=0.05)
    np.testing.assert_allclose(misfit / 40_000, 9, rtol=0.03)


@pytest.mark.parametrize("coils", [1, 1.3, 2, 4, 8.44, 32])
def test_the_compiled_mean_and_its_slope_are_the_exact_ones(coils):
    snr = np.append(0, np.geomspace(0.01, 3000, 400))[None]
    found, mean = compare(0 * snr, snr, Noise(1, 1, coils)), rician_mean(snr, coils)
    np.testing.assert_allclose(-found.error, mean, rtol=3e-4)
    np.testing.assert_allclose(
        found.slope, (rician_mean(snr + 1e-4, coils) - mean) * 1e4, atol=3e-3
    )
    np.testing.assert_allclose(1 / found.precision, snr**2 + 2 * coils - mean**2, atol=5e-3)


def test_signed_data_get_least_squares_by_each_volumes_level_and_a_gap_gets_no_weight():
    found = compare([[-4, 2, np.nan]], [[-1, 0, 7]], Noise(3, None), levels=[1, 0.5, 1])
    residual, misfit = found.score(found.precision)
    assert (residual.tolist(), misfit.tolist()) == ([[-3, 8, 0]], [25])


def test_a_wild_sample_pulls_less_than_an_ordinary_one():
    measured = np.append(np.random.default_rng(0).normal(size=200).clip(-3, 3), 40)[None]
    found = compare(measured, 0 * measured, Noise(1, None))
    weights = found.robust(np.ones(1, np.float32), np.zeros(201, int))[0]
    np.testing.assert_allclose(weights[:-1], 1, rtol=1e-5)
    assert 40 * weights[-1] < 0.6


def test_without_inversion_a_negative_prediction_does_not_pass_for_its_magnitude():
    errors = [compare([[30]], [[-30]], Noise(1, 1), inverted=i).error.item() for i in (True, False)]
    assert errors == pytest.approx([0, 57.5], abs=0.1)


def test_the_floor_survives_the_averaging_of_magnitudes():
    signal = np.random.default_rng(0).uniform(-10, 10, (50, 400))
    averaged = np.mean([add_rician_noise(signal, 3, seed) for seed in range(9)], axis=0)
    assert refine_floor(averaged, signal, floor=2.5, scatter=1) == pytest.approx(3, rel=0.02)
