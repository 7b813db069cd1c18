"""The 3D-SHORE basis (Bogusz and Pieciak, equations 5 to 7).

φ_nlm(q, u | ζ) = G_nl(q | ζ)·Y_lm(u), ordered by l, then n, then m.

With ζ = 1/(8π²τD), every combination of these functions is exp(−bD) times a polynomial
Σ c·b^d·Y_lm(u). The terms of that polynomial do not depend on ζ, so voxels with different scales
can share one matrix product.
"""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import binom, factorial, gamma, gammainc

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.harmonics import harmonics

#: Polynomials take b in units of this many s/mm², which keeps their terms near 1.
B_UNIT = 1000.0


def zeta_of(diffusivity: ArrayLike, tau: float) -> Array:
    """Return the scale ζ = 1/(8π²τD), at which φ_000 decays as exp(−bD).

    The formula is its own inverse: given ζ, it returns D.

    Parameters
    ----------
    diffusivity : array_like
        D, in mm²/s.
    tau : float
        The diffusion time, in seconds.

    Returns
    -------
    ndarray
        ζ in 1/mm², shaped like `diffusivity`.
    """
    return 1 / (8 * np.pi**2 * tau * np.asarray(diffusivity, float))


def incomplete_gammas(a: Array, x: ArrayLike) -> Array:
    """Return the lower incomplete gamma function γ(a, x), (..., k), for k values of a one apart.

    SciPy gives the last. The others follow much faster from a·γ(a, x) = γ(a + 1, x) + x^a·exp(−x).
    """
    # Far beyond this every γ(a, x) is complete, and infinity itself would give NaN.
    x = np.minimum(x, 1e3)
    values, term = [gamma(a[-1]) * gammainc(a[-1], x)], x ** a[0] * np.exp(-x)
    for power in range(len(a) - 2, -1, -1):
        values.append((values[-1] + term * x**power) / a[power])
    return np.stack(values[::-1], axis=-1)


class ShoreBasis:
    """The functions up to one radial order, in the sequence of equation 7.

    Get one from `shore_basis`.

    Parameters
    ----------
    order : int
        The radial order L, which is even.
    extra : int
        The number of isotropic functions to add beyond that order.

    Attributes
    ----------
    size : int
        The number of functions.
    n, ell, m : (size,) ndarray
        The indices of each function.
    harmonic : (size,) ndarray
        The index of its harmonic in MRtrix3's order.
    degree : (size,) ndarray
        The highest power of b in its polynomial.
    """

    def __init__(self, order: int, extra: int = 0) -> None:
        self.order = order
        self.n, self.ell, self.m = np.array(
            [
                (n, ell, m)
                for ell in range(0, order + 1, 2)
                for n in range(ell, (order + ell) // 2 + 1 + extra * (ell == 0))
                for m in range(-ell, ell + 1)
            ]
        ).T
        self.size = len(self.n)
        self.harmonic = self.ell * (self.ell + 1) // 2 + self.m
        self.degree = self.n - self.ell // 2
        self._laguerre = self._laguerre_coefficients()
        self._degrees = np.arange(self.degree.max() + 1)
        self._by_degree = self._laguerre @ np.equal.outer(self.degree, self._degrees)

    def matrix(self, acquisition: Acquisition, zeta: float) -> Array:
        """Evaluate every function φ_nlm at every volume (equation 5).

        Parameters
        ----------
        acquisition : Acquisition
        zeta : float
            The scale, in 1/mm².

        Returns
        -------
        (volumes, size) ndarray
            In mm^(3/2).
        """
        polynomials = self.to_polynomial(np.eye(self.size), np.array([zeta]), acquisition.tau)
        decay = np.exp(-(acquisition.qvals**2) / (2 * zeta))
        return np.asarray(decay[:, None] * (self.terms(acquisition) @ polynomials.T))

    def signal(self, coefficients: Array, zeta: Array, tau: float, at: Acquisition) -> Array:
        """Sum each voxel's series Σ a_nlm·φ_nlm (equation 7).

        Parameters
        ----------
        coefficients : (n, size) ndarray
        zeta : (n,) ndarray
            The scales, in 1/mm².
        tau : float
            The diffusion time of the fit, in seconds.
        at : Acquisition
            Its volumes are placed by b, so it may have another diffusion time.

        Returns
        -------
        (n, volumes) ndarray
            The signal without relaxation.
        """
        decay = np.exp(-np.outer(zeta_of(zeta, tau), at.bvals))
        return np.asarray(decay * (self.to_polynomial(coefficients, zeta, tau) @ self.terms(at).T))

    def terms(self, acquisition: Acquisition) -> Array:
        """Evaluate the polynomial's terms (b / `B_UNIT`)^degree·Y_lm(u).

        Parameters
        ----------
        acquisition : Acquisition

        Returns
        -------
        (volumes, size) ndarray
        """
        directions = np.where(acquisition.b0_mask[:, None], [0.0, 0.0, 1.0], acquisition.bvecs)
        angular = harmonics(self.order, directions)[:, self.harmonic]
        return np.asarray(angular * (acquisition.bvals[:, None] / B_UNIT) ** self.degree)

    def to_polynomial(self, coefficients: Array, zeta: Array, tau: float) -> Array:
        """Turn SHORE coefficients into coefficients of `terms`.

        Parameters
        ----------
        coefficients : (n, size) ndarray
        zeta : (n,) or (1,) ndarray
            The scales, in 1/mm².
        tau : float
            The diffusion time, in seconds.

        Returns
        -------
        (n, size) ndarray
            In the units of the signal.
        """
        return np.asarray(coefficients @ self._laguerre * self._term_scale(zeta, tau))

    def from_polynomial(self, polynomial: Array, zeta: Array, tau: float) -> Array:
        """Undo `to_polynomial`.

        Parameters
        ----------
        polynomial : (n, size) ndarray
            Coefficients of `terms`.
        zeta : (n,) or (1,) ndarray
            The scales, in 1/mm².
        tau : float
            The diffusion time, in seconds.

        Returns
        -------
        (n, size) ndarray
            SHORE coefficients.
        """
        return np.asarray(polynomial / self._term_scale(zeta, tau) @ np.linalg.inv(self._laguerre))

    def moments(self, power: int, limit: ArrayLike = np.inf) -> Array:
        """Return ∫ G_nl(q | 1)·q^power dq from 0 to `limit`, for each function.

        G is a sum of terms q^(2d)·exp(−q²/2). Each integrates to 2^(a − 1)·γ(a, limit²/2), where
        γ is the lower incomplete gamma function and a = d + (power + 1)/2.

        Parameters
        ----------
        power : int
            Of q.
        limit : number or (n,) ndarray
            The upper end of the integral, in units of √ζ.

        Returns
        -------
        (size,) or (n, size) ndarray
            At another scale the integral is ζ^((2·power − 1)/4) times as large.
        """
        a = self._degrees + (power + 1) / 2
        terms = 2 ** (a - 1) * incomplete_gammas(a, np.square(limit) / 2)
        return np.asarray(terms @ self._by_degree.T)

    def radial(self, q: ArrayLike) -> Array:
        """Return G_nl(q | 1), (size,) or (n, size), at a radius or n radii in units of √ζ."""
        x = np.square(q)[..., None]
        return np.asarray(x**self._degrees * np.exp(-x / 2) @ self._by_degree.T)

    def _term_scale(self, zeta: Array, tau: float) -> Array:
        scale = np.asarray(zeta, float)[:, None]
        x_per_b = B_UNIT / (4 * np.pi**2 * tau * scale)
        powers = x_per_b**self._degrees * scale**-0.75
        return np.asarray(powers[:, self.degree])

    def _laguerre_coefficients(self) -> Array:
        """Expand equation 6: row i holds G_i(q | 1)·exp(x/2) in powers of x = q²."""
        k = self.n - self.ell
        norm = np.sqrt(2 * factorial(k) / gamma(self.n + 1.5))
        series = (-1.0) ** k * binom(self.n[:, None] + 0.5, k[:, None] - k) / factorial(k)
        present = (self.harmonic[:, None] == self.harmonic) & (k <= k[:, None])
        return np.where(present, norm[:, None] * series, 0)


@cache
def shore_basis(order: int) -> ShoreBasis:
    """Return the basis of a radial order, which is built once.

    Parameters
    ----------
    order : int
        0, 2, 4, 6 or 8, for 1, 7, 22, 50 or 95 functions.

    Returns
    -------
    ShoreBasis
    """
    return ShoreBasis(order)
