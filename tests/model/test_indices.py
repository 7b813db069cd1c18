from dataclasses import replace

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.data import default_sphere
from dipy.reconst.mapmri import MapmriFit, MapmriModel, mapmri_isotropic_phi_matrix
from dipy.reconst.odf import gfa
from scipy.integrate import lebedev_rule
from scipy.spatial.transform import Rotation

from mcshore_bids import Acquisition
from mcshore_bids.model.basis import shore_basis, zeta_of
from mcshore_bids.model.harmonics import harmonics, spiral
from mcshore_bids.model.indices import INDICES, Expansion, Propagator
from mcshore_bids.simulate.signals import tensor_attenuation

TAU = 0.03
REMAINDER = np.array([[0, 0, 0.6, -0.2]])
TURN = Rotation.from_rotvec([0.4, -0.9, 0.5]).as_matrix()


def at(points):
    """An acquisition at q-vectors (n, 3)."""
    bvals = 4 * np.pi**2 * TAU * np.sum(points**2, axis=1)
    return Acquisition(bvals, points * 1e6, big_delta=TAU, small_delta=0, b0_threshold=0)


GRID = at((np.linspace(0, 100, 30)[:, None, None] * spiral(80)).reshape(-1, 3))


def expand(eigenvalues, order, turn=TURN):
    """Expand a Gaussian whose principal axis is the first column of `turn`."""
    zeta = zeta_of(np.prod(eigenvalues) ** (1 / 3), TAU)
    signal = 7 * tensor_attenuation(GRID, turn * eigenvalues @ turn.T)
    coefficients = np.linalg.lstsq(shore_basis(order).matrix(GRID, zeta), signal)[0]
    return Expansion(order, coefficients[None], zeta[None])


def indices(*parts):
    return {name: values[0] for name, values in Propagator(parts).indices().items()}


def gaussian_indices(eigenvalues):
    widths = 4 * np.pi * TAU * np.array(eigenvalues)
    return {
        "rtop": widths.prod() ** -0.5,
        "rtap": widths[1:].prod() ** -0.5,
        "rtpp": widths[0] ** -0.5,
        "msd": 2 * TAU * sum(eigenvalues),
    }


@pytest.mark.parametrize("order", [2, 4, 6, 8])
def test_an_isotropic_gaussian_is_exact(order):
    expected = gaussian_indices([1e-3] * 3) | {"gfa": 0}
    assert indices(expand([1e-3] * 3, order)) == pytest.approx(expected, rel=1e-8, abs=1e-10)


def test_an_anisotropic_gaussian_has_its_analytic_indices_and_odf():
    eigenvalues = np.array([1.2e-3, 0.8e-3, 0.7e-3])
    part, (directions, weights) = expand(eigenvalues, 8), lebedev_rule(23)
    odf = ((directions.T @ TURN) ** 2 @ (1 / eigenvalues)) ** -1.5
    odf /= 4 * np.pi * np.sqrt(eigenvalues.prod())
    spread = np.sqrt(1 - (weights @ odf) ** 2 / (4 * np.pi * weights @ odf**2))
    assert indices(part) == pytest.approx(gaussian_indices(eigenvalues) | {"gfa": spread}, rel=3e-3)
    found = harmonics(8, directions.T) @ Propagator([part]).odf_sh()[0]
    np.testing.assert_allclose(found, odf, rtol=3e-3)


def test_compartments_on_different_scales_add_by_their_amplitudes():
    slow, fast = expand([0.7e-3] * 3, 6), expand([3e-3] * 3, 0)
    fast = Expansion(0, 3 * fast.coefficients, fast.zeta)
    found = indices(slow, fast)
    for name, value in gaussian_indices([0.7e-3] * 3).items():
        assert found[name] == pytest.approx((value + 3 * gaussian_indices([3e-3] * 3)[name]) / 4)


@pytest.fixture(scope="module")
def fibre():
    """A truncated expansion, which is no longer a Gaussian."""
    return expand([1.7e-3, 0.4e-3, 0.3e-3], 6)


def signal_of(part, points):
    values = shore_basis(part.order).matrix(at(points), part.zeta[0]) @ part.coefficients[0]
    if part.remainder is not None:
        x = np.sum(points**2, axis=1) / (2 * part.zeta[0])
        values += np.polyval(part.remainder[0, ::-1], x) * np.exp(-x)
    return values / part.amplitude()[0]


def test_indices_equal_numerical_integrals_of_the_signal(fibre):
    step = 7.0
    line = np.arange(-28, 29) * step

    def integral(axes):
        points = np.stack(np.meshgrid(*[line] * len(axes)), axis=-1).reshape(-1, len(axes))
        return signal_of(fibre, points @ axes).sum() * step ** len(axes)

    assert signal_of(fibre, np.zeros((1, 3))) == pytest.approx(1)
    laplacian = np.sum(2 * (signal_of(fibre, 0.01 * np.eye(3)) - 1) / 0.01**2)
    expected = {"rtop": integral(TURN.T), "rtap": integral(TURN.T[1:])}
    expected |= {"rtpp": integral(TURN.T[:1]), "msd": -laplacian / (4 * np.pi**2)}
    found = indices(fibre)
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("qmax", [15.0, 41.0, 90.0])
def test_band_limited_indices_equal_numerical_integrals_of_the_signal(fibre, qmax):
    parts = [replace(fibre, remainder=REMAINDER), expand([3e-3] * 3, 0)]
    nodes, weights = np.polynomial.legendre.leggauss(30)
    radii, weights = qmax * (nodes + 1) / 2, weights * qmax / 2

    def along_rays(directions, power):
        points = (radii[:, None, None] * directions).reshape(-1, 3)
        signal = np.mean([signal_of(part, points) for part in parts], axis=0)
        return (weights * radii**power) @ signal.reshape(len(radii), -1)

    (sphere, areas), angles = lebedev_rule(17), np.arange(24) * np.pi / 12
    circle = np.column_stack([np.cos(angles), np.sin(angles)]) @ TURN.T[1:]
    expected = {
        "rtop": along_rays(sphere.T, 2) @ areas,
        "rtap": along_rays(circle, 1).mean() * 2 * np.pi,
        "rtpp": 2 * along_rays(TURN.T[:1], 0)[0],
    }
    found = Propagator(parts).indices(qmax)
    assert {name: found[name][0] for name in expected} == pytest.approx(expected, rel=2e-3)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning", "ignore:model bval_threshold")
def test_indices_equal_those_of_dipys_isotropic_map_mri(fibre):
    points = GRID.qvals[:, None] * GRID.bvecs
    mu = 1 / (2 * np.pi * np.sqrt(fibre.zeta[0]))
    design = mapmri_isotropic_phi_matrix(6, mu, points)
    coefficients = np.linalg.lstsq(design, signal_of(fibre, points))[0]
    table = gradient_table(GRID.bvals, bvecs=GRID.bvecs, big_delta=TAU, small_delta=1e-9)
    model = MapmriModel(table, radial_order=6, anisotropic_scaling=False)
    dipy, found = MapmriFit(model, coefficients, np.full(3, mu), TURN, 0), indices(fibre)
    for name in INDICES[:-1]:
        assert found[name] == pytest.approx(getattr(dipy, name)(), rel=1e-4)
    odf = dipy.odf(default_sphere, s=0)
    ours = harmonics(6, default_sphere.vertices) @ Propagator([fibre]).odf_sh()[0]
    np.testing.assert_allclose(ours, odf, atol=1e-6)
    assert found["gfa"] == pytest.approx(gfa(odf), rel=0.01)


def test_the_tensor_of_gaussians_is_the_mean_of_their_tensors():
    eigenvalues = np.array([1.2e-3, 0.8e-3, 0.5e-3])
    found = Propagator([expand(eigenvalues, 8), expand([3e-3] * 3, 0)]).tensor(TAU)[0]
    expected = TURN * (eigenvalues + 3e-3) / 2 @ TURN.T
    np.testing.assert_allclose(found, expected[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]], atol=3e-6)


def test_a_shell_and_a_prediction_hold_the_series_and_its_remainder(fibre):
    points, part = 30 * spiral(20), replace(fibre, remainder=REMAINDER)
    found, expected = Propagator([part]), signal_of(part, points)
    np.testing.assert_allclose(harmonics(6, spiral(20)) @ found.shell(30)[0], expected)
    np.testing.assert_allclose(found.signal(TAU, at(points))[0], expected)


def test_a_signal_without_amplitude_has_no_indices(fibre):
    negative = Expansion(6, -fibre.coefficients, fibre.zeta)
    assert np.isnan(list(indices(negative).values())).all()
