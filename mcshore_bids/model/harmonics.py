"""Real, even spherical harmonics in MRtrix3's basis (DIPY's ``tournier07``, not legacy)."""

import math
from functools import cache

import numpy as np
from dipy.core.geometry import cart2sphere
from dipy.reconst.shm import real_sh_tournier

from mcshore_bids.arrays import Array


def harmonics(order: int, directions: Array) -> Array:
    """Evaluate the harmonics Y_lm of equation 5.

    On the sphere they span the same space as the monomials of degree `order`, which are much
    cheaper to evaluate for a whole brain of directions.

    Parameters
    ----------
    order : int
        The highest degree l, which is even.
    directions : (n, 3) ndarray
        Unit vectors.

    Returns
    -------
    (n, harmonics) ndarray
        Ordered by l, then m.
    """
    return _monomials(order, directions) @ to_monomials(order)


def harmonic_count(order: int) -> int:
    """Return the number of even harmonics up to `order`."""
    return (order + 1) * (order + 2) // 2


def harmonic_order(count: int) -> int:
    """Undo `harmonic_count`."""
    return (math.isqrt(8 * count + 1) - 3) // 2


def spiral(count: int) -> Array:
    """Spread directions evenly over the hemisphere z > 0.

    Parameters
    ----------
    count : int

    Returns
    -------
    (count, 3) ndarray
        Unit vectors.
    """
    z = (np.arange(count) + 0.5) / count
    azimuth = np.arange(count) * np.pi * (3 - np.sqrt(5))
    radius = np.sqrt(1 - z**2)
    return np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth), z])


def principal_direction(coefficients: Array) -> Array:
    """Find where the l = 2 part of each function on the sphere is largest.

    Parameters
    ----------
    coefficients : (n, harmonics) ndarray

    Returns
    -------
    (n, 3) ndarray
        Unit vectors, of either sign. Functions of order 0 get the z axis.
    """
    if coefficients.shape[1] == 1:
        return np.tile([0.0, 0.0, 1.0], (len(coefficients), 1))
    zz, yz, yy, xz, xy, xx = to_monomials(2)[:, 1:] @ np.nan_to_num(coefficients[:, 1:6]).T
    forms = np.array([[2 * xx, xy, xz], [xy, 2 * yy, yz], [xz, yz, 2 * zz]])
    # A traceless form's largest eigenvalue has a closed form, and just above that the adjugate is
    # the outer product of its eigenvector. LAPACK takes ten times as long.
    forms /= np.sqrt(np.sum(forms**2, axis=(0, 1)) / 6) + 1e-100
    determinant = np.sum(forms[0] * np.cross(forms[1], forms[2], axis=0), axis=0)
    largest = 2 * np.cos(np.arccos(np.clip(determinant / 2, -1, 1)) / 3)
    forms -= np.eye(3)[..., None] * (largest + 1e-7)
    forms = np.cross(forms[[1, 2, 0]], forms[[2, 0, 1]], axis=1)
    axes = forms[np.diagonal(forms).argmax(axis=1), :, np.arange(len(coefficients))]
    return np.asarray(axes / np.linalg.norm(axes, axis=1, keepdims=True))


def exponents(degree: int) -> Array:
    """Return the powers of x, y and z, (monomials, 3), in each monomial of a degree."""
    pairs = [(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)]
    return np.array([(i, j, degree - i - j) for i, j in pairs])


def _monomials(order: int, directions: Array) -> Array:
    x, y, z = exponents(order).T
    powers = np.ones((order + 1, 3, len(directions)))
    for power in range(order):
        powers[power + 1] = powers[power] * directions.T
    return np.asarray(powers[x, 0] * powers[y, 1] * powers[z, 2]).T


@cache
def to_monomials(order: int) -> Array:
    """Return the matrix (monomials, harmonics) that writes each harmonic as a polynomial."""
    directions = spiral(200)
    _, polar, azimuth = cart2sphere(*directions.T)
    values, *_ = real_sh_tournier(order, polar, azimuth, legacy=False)
    return np.linalg.lstsq(_monomials(order, directions), values)[0]
