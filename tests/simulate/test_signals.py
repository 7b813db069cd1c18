import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.sims.voxel import single_tensor
from scipy import integrate, stats

from mcshore_bids.simulate import signals
from mcshore_bids.simulate.protocol import zebra_protocol

ACQUISITION = zebra_protocol(inversions=4)
AXIS = np.array([1, 2, 3]) / np.sqrt(14)


def test_tensors_and_zeppelins_match_dipy():
    tensor = 0.3e-3 * np.eye(3) + 1.4e-3 * np.outer(AXIS, AXIS)
    evals, evecs = np.linalg.eigh(tensor)
    table = gradient_table(ACQUISITION.bvals, bvecs=ACQUISITION.bvecs)
    expected = single_tensor(table, evals=evals, evecs=evecs)
    np.testing.assert_allclose(signals.tensor_attenuation(ACQUISITION, tensor), expected)
    zeppelins = signals.zeppelin_attenuation(ACQUISITION, [AXIS, -2 * AXIS], 1.7e-3, 0.3e-3)
    np.testing.assert_allclose(zeppelins, [expected, expected])


@pytest.mark.parametrize("kappa", [0.0, 0.3, 16.0])
@pytest.mark.parametrize("perpendicular", [0.0, 0.5e-3])
def test_watson_dispersion_matches_integration_over_the_sphere(kappa, perpendicular):
    points, weights = integrate.lebedev_rule(65)
    density = weights * np.exp(kappa * (AXIS @ points) ** 2)
    each = signals.zeppelin_attenuation(ACQUISITION, points.T, 2e-3, perpendicular)
    ours = signals.watson_attenuation(ACQUISITION, AXIS, kappa, 2e-3, perpendicular)
    np.testing.assert_allclose(ours, density @ each / density.sum(), atol=1e-8)


@pytest.mark.parametrize("signal", [0.0, -3.0, 20.0])
def test_noise_is_rician(signal):
    noisy = signals.add_rician_noise(np.full(20_000, signal), 2.0, 0)
    assert stats.kstest(noisy, stats.rice(abs(signal) / 2, scale=2).cdf).pvalue > 0.01
