import numpy as np
import pytest

from mcshore_bids import Acquisition
from mcshore_bids.model.kernel import recovery, recovery_and_slope
from mcshore_bids.model.polarity import Polarity, is_signed
from mcshore_bids.simulate.protocol import zebra_protocol

TIMES = np.array([0.02, 0.5, 1.5, 4.0])


def at_times(repetition_time):
    return Acquisition(
        np.zeros(4), np.zeros((4, 3)), inversion_times=TIMES, repetition_time=repetition_time
    )


def test_perfect_inversion_and_full_recovery_give_the_papers_kernel():
    np.testing.assert_allclose(recovery(at_times(None), 1.2), 1 - 2 * np.exp(-TIMES / 1.2))


def test_the_kernel_solves_the_bloch_equation():
    t1, efficiency, repetition = 4.0, 0.9, 7.5
    before_inversion = 1 - np.exp(-(repetition - TIMES) / t1)
    expected = 1 + (-efficiency * before_inversion - 1) * np.exp(-TIMES / t1)
    np.testing.assert_allclose(recovery(at_times(repetition), t1, efficiency), expected)


@pytest.mark.parametrize("repetition_time", [None, 7.5, [5, 6, 7, 8]])
def test_the_slope_is_the_derivative_in_log_t1(repetition_time):
    acquisition, t1 = at_times(repetition_time), np.array([0.8, 4.0])
    curve, slope = recovery_and_slope(acquisition, t1, 0.9)
    above, below = (recovery(acquisition, t1 * np.exp(step), 0.9) for step in (1e-5, -1e-5))
    np.testing.assert_allclose(curve, recovery(acquisition, t1, 0.9), atol=1e-6)
    np.testing.assert_allclose(slope, (above - below) / 2e-5, atol=1e-6)


def test_polarity_is_restored_where_the_null_moves_with_b():
    acquisition = zebra_protocol()
    tissue = recovery(acquisition, np.linspace(0.7, 1.6, 10), 0.9)
    fluid = recovery(acquisition, 4.0, 0.9) * np.exp(-3e-3 * acquisition.bvals)
    signal = 60 * tissue * np.exp(-8e-4 * acquisition.bvals) + 40 * fluid
    restored, _ = Polarity(acquisition, 0.9, signed=False).restore(np.abs(signal, dtype="f4"))
    assert np.abs(restored - signal).max() < 4
    assert is_signed(acquisition, signal)
    assert not is_signed(acquisition, np.abs(signal) - 3)
