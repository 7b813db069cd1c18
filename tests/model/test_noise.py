import numpy as np
import pytest
from scipy.stats import rice

from mcshore_bids.model.noise import Noise, refine_floor, rician_mean
from mcshore_bids.simulate.signals import add_rician_noise


def test_the_rician_mean_is_scipys():
    snr = np.array([0, 0.5, 2, 10])
    np.testing.assert_allclose(rician_mean(snr), rice.mean(snr))


def test_at_the_true_signal_the_score_is_zero_and_the_misfit_is_the_variance():
    signal = np.repeat(np.float32([[-9], [-2], [0], [1], [4], [500]]), 40_000, axis=1)
    residual, _, misfit = Noise(3, 3).score(add_rician_noise(signal, 3, 0), signal)
    np.testing.assert_allclose(residual.mean(axis=1), 0, atol=0.05)
    np.testing.assert_allclose(misfit / 40_000, 9, rtol=0.03)


def test_signed_data_get_plain_least_squares():
    residual, weights, misfit = Noise(3, None).score(np.array([[-4.0, 2]]), np.array([[-1.0, 0]]))
    assert (residual.tolist(), weights, misfit.tolist()) == ([[-3, 2]], None, [13])


def test_the_floor_survives_the_averaging_of_magnitudes():
    signal = np.random.default_rng(0).uniform(-10, 10, (50, 400))
    averaged = np.mean([add_rician_noise(signal, 3, seed) for seed in range(9)], axis=0)
    assert refine_floor(averaged, signal, floor=2.5, scatter=1) == pytest.approx(3, rel=0.02)
