"""The 3D-SHORE basis (Bogusz and Pieciak, equations 5 to 7).

φ_nlm(q, u | ζ) = G_nl(q | ζ)·Y_lm(u), ordered by l, then n, then m.

With ζ = 1/(8π²τD), every combination of these functions is exp(−bD) times a polynomial
Σ c·b^d·Y_lm(u). The terms of that polynomial do not depend on ζ, so voxels with different scales
can share one matrix product.
"""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import binom, factorial, gamma

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.harmonics import harmonics

#: Polynomials take b in units of this many s/mm², which keeps their terms near 1.
B_UNIT = 1000.0


def zeta_of(diffusivity: ArrayLike, tau: float) -> Array:
    """Return the scale ζ, in 1/mm², at which φ_000 decays with `diffusivity`, in mm²/s."""
    return 1 / (8 * np.pi**2 * tau * np.asarray(diffusivity, float))


class ShoreBasis:
    """The functions up to one radial order. Get one from `shore_basis`.

    Attributes
    ----------
    n, ell, m : (size,)
        The indices of each function.
    harmonic : (size,)
        The place of its harmonic in MRtrix3's order.
    degree : (size,)
        The highest power of b in its polynomial.
    """

    def __init__(self, order: int) -> None:
        self.order = order
        self.n, self.ell, self.m = np.array(
            [
                (n, ell, m)
                for ell in range(0, order + 1, 2)
                for n in range(ell, (order + ell) // 2 + 1)
                for m in range(-ell, ell + 1)
            ]
        ).T
        self.size = len(self.n)
        self.harmonic = self.ell * (self.ell + 1) // 2 + self.m
        self.degree = self.n - self.ell // 2
        self._laguerre = self._laguerre_coefficients()

    def matrix(self, acquisition: Acquisition, zeta: float) -> Array:
        """Evaluate every function at every volume, giving (volumes, size)."""
        polynomials = self.to_polynomial(np.eye(self.size), np.array([zeta]), acquisition.tau)
        decay = np.exp(-(acquisition.qvals**2) / (2 * zeta))
        return np.asarray(decay[:, None] * (self.terms(acquisition) @ polynomials.T))

    def signal(self, coefficients: Array, zeta: Array, tau: float, at: Acquisition) -> Array:
        """Evaluate coefficients (n, size) with scales (n,), giving (n, volumes).

        `tau` is the diffusion time of the fit. Volumes are placed by b, so `at` may have another.
        """
        decay = np.exp(-np.outer(zeta_of(zeta, tau), at.bvals))
        return np.asarray(decay * (self.to_polynomial(coefficients, zeta, tau) @ self.terms(at).T))

    def terms(self, acquisition: Acquisition) -> Array:
        """Evaluate the polynomial's terms b^d·Y_lm, giving (volumes, size)."""
        directions = np.where(acquisition.b0_mask[:, None], [0.0, 0.0, 1.0], acquisition.bvecs)
        angular = harmonics(self.order, directions)[:, self.harmonic]
        return np.asarray(angular * (acquisition.bvals[:, None] / B_UNIT) ** self.degree)

    def to_polynomial(self, coefficients: Array, zeta: Array, tau: float) -> Array:
        """Turn SHORE coefficients (n, size) with scales (n,) into coefficients of `terms`."""
        return np.asarray(coefficients @ self._laguerre * self._term_scale(zeta, tau))

    def from_polynomial(self, polynomial: Array, zeta: Array, tau: float) -> Array:
        """Undo `to_polynomial`."""
        return np.asarray(polynomial / self._term_scale(zeta, tau) @ np.linalg.inv(self._laguerre))

    def moments(self, power: int) -> Array:
        """Return ∫ G_nl(q | 1)·q^power dq for each function.

        At another scale the integral is ζ^((2·power − 1)/4) times as large.
        """
        exponent = self.degree + (power + 1) / 2
        return np.asarray(self._laguerre @ (2 ** (exponent - 1) * gamma(exponent)))

    def _term_scale(self, zeta: Array, tau: float) -> Array:
        scale = np.asarray(zeta, float)[:, None]
        x_per_b = B_UNIT / (4 * np.pi**2 * tau * scale)
        powers = x_per_b ** np.arange(self.order // 2 + 1) * scale**-0.75
        return np.asarray(powers[:, self.degree])

    def _laguerre_coefficients(self) -> Array:
        """Row i holds G_i(q | 1)·exp(x/2) as coefficients of x^degree, where x = q²."""
        k = self.n - self.ell
        norm = np.sqrt(2 * factorial(k) / gamma(self.n + 1.5))
        series = (-1.0) ** k * binom(self.n[:, None] + 0.5, k[:, None] - k) / factorial(k)
        present = (self.harmonic[:, None] == self.harmonic) & (k <= k[:, None])
        return np.where(present, norm[:, None] * series, 0)


@cache
def shore_basis(order: int) -> ShoreBasis:
    """Return the basis of an even radial order: 1, 7, 22, 50 or 95 functions for 0 to 8."""
    return ShoreBasis(order)
