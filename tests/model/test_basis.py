import numpy as np
import pytest
from dipy.core.geometry import cart2sphere
from dipy.reconst.shm import real_sh_tournier
from scipy.integrate import lebedev_rule
from scipy.special import eval_genlaguerre, factorial, gamma, roots_genlaguerre

from mcshore_bids import Acquisition
from mcshore_bids.model.basis import shore_basis
from mcshore_bids.model.harmonics import harmonics, principal_direction

ZETA = 700.0


def at(q, directions):
    """With the default diffusion time, b is q²."""
    return Acquisition(q**2, directions, b0_threshold=0)


@pytest.mark.parametrize(("order", "size"), [(2, 7), (4, 22), (6, 50), (8, 95)])
def test_the_basis_is_orthonormal(order, size):
    x, radial_weights = roots_genlaguerre(12, 0.5)
    directions, angular_weights = lebedev_rule(17)
    grid = at(np.repeat(np.sqrt(ZETA * x), len(angular_weights)), np.tile(directions.T, (12, 1)))
    weights = np.outer(radial_weights * np.exp(x) * ZETA**1.5 / 2, angular_weights).ravel()
    values = shore_basis(order).matrix(grid, ZETA)
    np.testing.assert_allclose(values.T * weights @ values, np.eye(size), atol=1e-8)


def test_the_polynomial_form_equals_the_laguerre_form():
    rng, basis = np.random.default_rng(0), shore_basis(8)
    grid = at(rng.uniform(1, 70, 40), rng.normal(size=(40, 3)))
    x, n, ell = grid.qvals[:, None] ** 2 / ZETA, basis.n, basis.ell
    radial = np.sqrt(2 * factorial(n - ell) / (ZETA**1.5 * gamma(n + 1.5))) * x ** (ell / 2)
    radial *= np.exp(-x / 2) * eval_genlaguerre(n - ell, ell + 0.5, x)
    expected = radial * harmonics(8, grid.bvecs)[:, basis.harmonic]
    np.testing.assert_allclose(basis.matrix(grid, ZETA), expected, atol=1e-12)


def test_harmonics_are_mrtrix3s_as_dipy_gives_them():
    directions = at(np.ones(30), np.random.default_rng(1).normal(size=(30, 3))).bvecs
    expected, *_ = real_sh_tournier(8, *cart2sphere(*directions.T)[1:], legacy=False)
    np.testing.assert_allclose(harmonics(8, directions), expected, atol=1e-9)


def test_the_principal_direction_of_a_spike_is_its_axis():
    axis = np.array([[1.0, 2.0, 3.0]]) / np.sqrt(14)
    assert abs(np.vdot(principal_direction(harmonics(6, axis)), axis)) == pytest.approx(1)
