import numpy as np
import pytest

from mcshore_bids.checks.times import outlier_inversion_times
from mcshore_bids.model.kernel import recovery
from mcshore_bids.simulate.protocol import zebra_protocol
from mcshore_bids.simulate.signals import add_rician_noise


def mixtures(acquisition, count=400):
    """Signed signals of tissue, with free water in half of the voxels."""
    rng = np.random.default_rng(0)
    water = (rng.uniform(-1, 1, (count, 1)) ** 3).clip(0)
    tissue = recovery(acquisition, rng.uniform(0.75, 1.5, count), 0.92)
    fluid = recovery(acquisition, 4.0, 0.92) * np.exp(-3e-3 * acquisition.bvals)
    return 100 * ((1 - water) * tissue * np.exp(-7e-4 * acquisition.bvals) + water * fluid)


def crude_fit(acquisition, magnitudes):
    """One T1 and one diffusivity a voxel: a model that leaves much unexplained."""
    decays = np.exp(-np.outer(np.geomspace(4e-4, 3.5e-3, 20), acquisition.bvals))
    atoms = recovery(acquisition, np.geomspace(0.3, 5, 120), 0.92)[:, None] * decays
    atoms = atoms.reshape(-1, len(acquisition))
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    scores = magnitudes @ np.abs(atoms).T
    return scores.max(axis=1, keepdims=True) * atoms[scores.argmax(axis=1)]


def found(acquisition, magnitudes):
    outliers = outlier_inversion_times(acquisition, magnitudes, crude_fit(acquisition, magnitudes))
    return sorted(each.inversion_time for each in outliers)


def protocol(inversions):
    return zebra_protocol(inversions=inversions, repeats=1, shells=((0, 1), (1000, 2)))


@pytest.mark.parametrize("inversions", [3, 5, 12])
@pytest.mark.parametrize("snr", [8, 30, 1e6])
def test_clean_data_raise_no_alarm_even_with_a_poor_model(inversions, snr):
    acquisition = protocol(inversions)
    assert found(acquisition, add_rician_noise(mixtures(acquisition), 100 / snr, 1)) == []


@pytest.mark.parametrize(("inversions", "gain"), [(8, 0.85), (8, 1.15), (16, 0.85)])
def test_any_inversion_time_scaled_by_15_percent_is_named(inversions, gain):
    acquisition = protocol(inversions)
    clean = add_rician_noise(mixtures(acquisition), 100 / 30, 1)
    for time in np.unique(acquisition.inversion_times)[:: inversions // 4]:
        scaled = clean * np.where(acquisition.inversion_times == time, gain, 1)
        assert found(acquisition, scaled) == pytest.approx([time], abs=1e-4)


def test_two_wrong_times_are_both_named():
    acquisition = protocol(12)
    times = np.unique(acquisition.inversion_times)[[4, 9]]
    gains = np.where(np.isin(acquisition.inversion_times, times), 1.15, 1)
    data = add_rician_noise(mixtures(acquisition) * gains, 100 / 30, 1)
    assert found(acquisition, data) == pytest.approx(times, abs=1e-4)


def test_signed_data_give_the_size_and_the_sign_of_the_error():
    acquisition = protocol(12)
    truth = mixtures(acquisition)
    data = truth * np.where(acquisition.inversion_times == 0.02, 0.85, 1)
    (outlier,) = outlier_inversion_times(acquisition, data, truth)
    assert outlier.inversion_time == 0.02
    assert "15% darker" in outlier.finding


def test_a_noisy_inversion_time_is_named_though_its_scale_is_right():
    acquisition = protocol(12)
    truth, time = mixtures(acquisition), np.unique(acquisition.inversion_times)[8]
    sigma = np.where(acquisition.inversion_times == time, 9, 3)
    data = truth + sigma * np.random.default_rng(1).standard_normal(truth.shape)
    (outlier,) = outlier_inversion_times(acquisition, data, truth)
    assert outlier.inversion_time == pytest.approx(time, abs=1e-4)
    assert "times the residual" in outlier.finding


def test_a_corrupted_inversion_time_is_not_blamed_on_the_gain_of_another():
    acquisition = protocol(5)
    truth, time = mixtures(acquisition), np.unique(acquisition.inversion_times)[3]
    sigma = np.where(acquisition.inversion_times == time, 30, 3)
    data = np.abs(truth) + sigma * np.random.default_rng(1).standard_normal(truth.shape)
    (outlier,) = outlier_inversion_times(acquisition, data, truth)
    assert (outlier.inversion_time, outlier.gain) == (pytest.approx(time, abs=1e-4), None)
