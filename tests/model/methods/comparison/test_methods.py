import pickle

import numpy as np
import pytest
from dipy.reconst.dti import fractional_anisotropy

from mcshore_bids import MCShoreModel
from mcshore_bids.errors import ModelError
from mcshore_bids.model.kernel import recovery, t1_grid
from mcshore_bids.simulate.brain import make_brain
from mcshore_bids.simulate.protocol import zebra_protocol
from mcshore_bids.simulate.signals import add_rician_noise, zeppelin_attenuation

ACQ, OTHER = zebra_protocol(), zebra_protocol(inversions=12)
METHODS = ["relax-adc", "relax-dti", "relax-shore", "dr-csi", "spijn"]
RNG = np.random.default_rng(0)
PD, T1 = RNG.uniform(400, 900, 30), RNG.uniform(0.7, 2.5, 30)
AXES = RNG.normal(size=(30, 3))
AXES /= np.linalg.norm(AXES, axis=1, keepdims=True)


def fit_magnitudes(method, signal, **options):
    return MCShoreModel(ACQ, method, inversion_efficiency=0.9, **options).fit(abs(signal))


def one_compartment(acq, parallel, perpendicular):
    attenuation = zeppelin_attenuation(acq, AXES, parallel, perpendicular)
    return PD[:, None] * recovery(acq, T1, 0.9) * attenuation


@pytest.mark.parametrize(
    ("method", "parallel", "perpendicular"),
    [("relax-adc", 0.9e-3, 0.9e-3), ("relax-dti", 1.7e-3, 0.3e-3)],
)
def test_gaussian_methods_recover_their_model(method, parallel, perpendicular):
    fit = fit_magnitudes(method, one_compartment(ACQ, parallel, perpendicular))
    eigenvalues = np.array([parallel, perpendicular, perpendicular])
    np.testing.assert_allclose(fit.pd, PD, rtol=1e-3)
    np.testing.assert_allclose(fit.t1, T1, rtol=1e-3)
    np.testing.assert_allclose(fit.parameter("md"), eigenvalues.mean(), rtol=1e-3)
    if method == "relax-dti":
        np.testing.assert_allclose(fit.parameter("fa"), fractional_anisotropy(eigenvalues), 1e-3)
    expected = one_compartment(OTHER, parallel, perpendicular)
    np.testing.assert_allclose(fit.predict(OTHER), expected, atol=0.5)


def test_relax_shore_recovers_its_model():
    # A Gaussian times a polynomial in q of degree 4: anisotropic, and not itself a Gaussian.
    def signal(acq):
        x = 0.8e-3 * acq.bvals
        shape = 1 + 0.05 * x**2 - 0.4 * x * ((AXES @ acq.bvecs.T) ** 2 - 1 / 3)
        return PD[:, None] * recovery(acq, T1, 0.9) * np.exp(-x) * shape

    fit = fit_magnitudes("relax-shore", signal(ACQ))
    np.testing.assert_allclose(fit.pd, PD, rtol=5e-3)
    np.testing.assert_allclose(fit.t1, T1, rtol=5e-3)
    np.testing.assert_allclose(fit.total.msd(), 6 * ACQ.tau * 0.8e-3, rtol=0.01)
    assert (abs(fit.predict(OTHER) - signal(OTHER)).max(axis=1) < 5e-3 * PD).all()


@pytest.mark.parametrize(("method", "tolerance"), [("spijn", 0.01), ("dr-csi", 0.02)])
def test_mc_adc_recovers_its_model(method, tolerance):
    t1, adc = t1_grid()[[35, 47]], np.geomspace(1e-4, 1e-2, 50)[[20, 36]]
    fraction = np.linspace(0.2, 0.4, 36).reshape(4, 3, 3)

    def signal(acq):
        atoms = recovery(acq, t1, 0.9) * np.exp(-np.outer(adc, acq.bvals))
        return 500 * np.stack([1 - fraction, fraction], axis=-1) @ atoms

    fit = fit_magnitudes(method, signal(ACQ))
    np.testing.assert_allclose(fit.fw_fraction, fraction, atol=tolerance)
    np.testing.assert_allclose(fit.pd, 500, rtol=tolerance)
    np.testing.assert_allclose(fit.t1, t1[0], rtol=tolerance)
    np.testing.assert_allclose(fit.t1_spectrum.sum(axis=-1), 1, rtol=1e-5)
    np.testing.assert_allclose(fit.predict(OTHER), signal(OTHER), atol=100 * tolerance)
    assert not fit.flags.any()


@pytest.mark.parametrize("method", METHODS)
def test_scale_order_chunks_threads_and_pickling_change_nothing(method):
    data = make_brain(9.0, shape=(5, 4, 3)).scan(OTHER).data
    plain = MCShoreModel(OTHER, method).fit(data)
    other = MCShoreModel(OTHER[::-1], method, n_jobs=2, chunk_size=7).fit(data[..., ::-1] / 1000)
    restored = pickle.loads(pickle.dumps(other))
    np.testing.assert_allclose(1000 * restored.predict(OTHER), plain.predict(), atol=0.05)


@pytest.mark.parametrize("method", ["relax-adc", "relax-dti", "relax-shore"])
def test_free_water_keeps_its_t1_at_the_noise_floor(method):
    signal = 100 * recovery(ACQ, np.full(30, 3.0), 0.9) * np.exp(-3e-3 * ACQ.bvals)
    fit = fit_magnitudes(method, add_rician_noise(signal, 3.0, 0))
    np.testing.assert_allclose(fit.t1, 3.0, rtol=0.1)


@pytest.mark.parametrize("method", METHODS)
def test_one_voxel_without_diffusion_gives_its_t1(method):
    acq = ACQ[ACQ.b0_mask]
    signal = np.abs(500 * recovery(acq, np.full((1, 1, 1), 1.2), 0.9))
    fit = MCShoreModel(acq, method, inversion_efficiency=0.9).fit(signal)
    np.testing.assert_allclose([fit.t1.item(), fit.pd.item()], [1.2, 500], rtol=0.03)


def test_dr_csi_needs_a_grid():
    with pytest.raises(ModelError, match="3D grid"):
        fit_magnitudes("dr-csi", one_compartment(ACQ, 1e-3, 1e-3))
