import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dki import DiffusionKurtosisModel
from dipy.reconst.dti import color_fa, decompose_tensor, fractional_anisotropy
from scipy.spatial.transform import Rotation

from mcshore_bids import Acquisition, MCShoreModel
from mcshore_bids.errors import ModelError
from mcshore_bids.model.cumulants import colour_fa, eigenvalues, mean_kurtosis, tensor_indices
from mcshore_bids.model.harmonics import harmonics, spiral
from mcshore_bids.model.kernel import recovery
from mcshore_bids.simulate.protocol import zebra_protocol
from mcshore_bids.simulate.signals import add_rician_noise, tensor_attenuation

ELEMENTS = ([0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2])
TURNS = Rotation.random(120, rng=0).as_matrix()
#: The water within and between axons, as (fraction, eigenvalues).
POOLS = ((0.5, [1.9e-3, 0.15e-3, 0.15e-3]), (0.5, [1.5e-3, 0.8e-3, 0.6e-3]))
TRUE_VALUES = sum(fraction * np.array(values) for fraction, values in POOLS)
FREE_WATER = np.linspace(0, 0.5, len(TURNS))
SHELLS = Acquisition(np.repeat([0, 1000, 2000], [1, 40, 40]), [[0, 0, 0], *spiral(40), *spiral(40)])


def white_matter(acquisition):
    return sum(f * tensor_attenuation(acquisition, TURNS * d @ TURNS.mT) for f, d in POOLS)


@pytest.fixture(scope="module")
def fit():
    """White matter with 0 to 50% free water, and then pure free water, at an SNR of 30."""
    acquisition = zebra_protocol()
    tissue, water = recovery(acquisition, np.array([0.85, 4.0]), 1.0)
    water = water * np.exp(-3e-3 * acquisition.bvals)
    fraction = FREE_WATER[:, None]
    mixed = (1 - fraction) * tissue * white_matter(acquisition) + fraction * water
    data = add_rician_noise(600 * np.array([mixed, water + 0 * mixed]), 20, 0)
    return MCShoreModel(acquisition).fit(data)


def test_the_maps_of_a_tensor_equal_dipys():
    values = np.random.default_rng(0).uniform(-0.2e-3, 2e-3, (len(TURNS), 3))
    tensors = TURNS * values[:, None] @ TURNS.mT
    clipped, vectors = decompose_tensor(tensors)
    fa, elements = fractional_anisotropy(clipped), tensors[:, *ELEMENTS]
    low, middle, high = np.sort(values).T
    expected = {"fa": fa, "md": values.mean(axis=1), "ad": high, "rd": (low + middle) / 2}
    for name, found in tensor_indices(elements).items():
        np.testing.assert_allclose(found, expected[name], atol=1e-9)
    np.testing.assert_allclose(colour_fa(elements), color_fa(fa, vectors), atol=1e-4)


@pytest.mark.parametrize("values", [(0, 0, 0), (1, 1, 1), (2, 1, 1), (2, 2, 1)])
def test_equal_eigenvalues_are_found(values):
    elements = (TURNS * values @ TURNS.mT)[:, *ELEMENTS] * 1e-3
    np.testing.assert_allclose(eigenvalues(elements) * 1e3 - values, 0, atol=1e-6)
    assert np.isfinite(colour_fa(elements)).all()


@pytest.mark.parametrize("rows", [slice(0, 40), slice(40, 80), slice(80, 120)])
def test_the_tissues_tensor_does_not_depend_on_free_water(fit, rows):
    def median(image):
        return np.median(image[0, rows])

    assert median(fit.iew.fa()) == pytest.approx(fractional_anisotropy(TRUE_VALUES), abs=0.03)
    assert median(fit.iew.md()) == pytest.approx(TRUE_VALUES.mean(), rel=0.04)
    assert median(fit.iew.ad()) == pytest.approx(TRUE_VALUES[0], rel=0.05)
    assert median(fit.iew.rd()) == pytest.approx(TRUE_VALUES[1:].mean(), rel=0.08)


def test_the_total_tensor_holds_free_water_too(fit):
    values = np.outer(1 - FREE_WATER, TRUE_VALUES) + 3e-3 * FREE_WATER[:, None]
    assert np.median(np.abs(fit.total.fa()[0] - fractional_anisotropy(values))) < 0.03
    assert np.median(np.abs(fit.total.md()[0] / values.mean(axis=1) - 1)) < 0.04
    np.testing.assert_allclose(6 * fit.acquisition.tau * fit.total.md(), fit.total.msd(), 1e-4)


def test_colour_fa_and_the_peak_follow_the_fibre(fit):
    axes, peaks = TURNS[..., 0], fit.iew.peaks()[0]
    np.testing.assert_allclose(fit.iew.rgb()[0], fit.iew.fa()[0, :, None] * np.abs(axes), atol=0.08)
    cosines = np.vecdot(peaks[:, :3], axes) / np.linalg.norm(peaks[:, :3], axis=1)
    assert np.abs(cosines).min() > np.cos(np.radians(8))
    assert not peaks[:, 3:].any()


def test_the_kurtosis_is_that_of_dipys_fit_to_the_true_signal(fit):
    table, signal = gradient_table(SHELLS.bvals, bvecs=SHELLS.bvecs), white_matter(SHELLS)[:2]
    expected = DiffusionKurtosisModel(table).fit(signal).mk()
    shells = signal[:, 1:].reshape(2, 2, 40) @ np.linalg.pinv(harmonics(6, spiral(40))).T
    np.testing.assert_allclose(mean_kurtosis(shells[:, 0], shells[:, 1]), expected, atol=0.02)
    # This tissue's kurtosis is low, 0.35, and the prior pulls it towards that of real tissue.
    assert np.median(fit.iew.mk()[0]) == pytest.approx(expected.mean(), abs=0.15)
    assert np.median(fit.total.mk()[1]) == pytest.approx(0, abs=0.05)


def test_one_shell_gives_no_kurtosis():
    fit = MCShoreModel(SHELLS[:41]).fit(white_matter(SHELLS[:41]))
    with pytest.raises(ModelError, match="two shells"):
        fit.total.mk()
    assert {"fa", "mk"} & {name for name, _, _ in fit.maps()} == {"fa"}


def test_the_predicted_tissue_has_neither_free_water_nor_relaxation(fit):
    tissue, water = fit.iew.predict(SHELLS)
    expected = 600 * (1 - FREE_WATER[:, None]) * white_matter(SHELLS)
    # The noise of one measurement is 20.
    assert np.sqrt(np.mean((tissue - expected) ** 2)) < 10
    np.testing.assert_allclose(tissue[:, 0], (fit.pd * (1 - fit.fw_fraction))[0], rtol=1e-4)
    assert not water.any()
    removed = fit.total.predict(SHELLS)[0] - tissue
    free = (fit.pd * fit.fw_fraction)[0, :, None] * np.exp(-3e-3 * SHELLS.bvals)
    np.testing.assert_allclose(removed[:, :41], free[:, :41], atol=0.01)


def test_a_compartment_predicts_the_signal_that_was_fitted(fit):
    relaxed = fit.predict(SHELLS.replace(inversion_times=60.0))[0]
    np.testing.assert_allclose(fit.total.predict(SHELLS)[0], relaxed.clip(0), atol=0.05)
