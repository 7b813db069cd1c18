"""Diffusion attenuations and noise. Diffusivities are in mm²/s; leading axes broadcast."""

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition

#: Legendre degree of the Watson convolution: exact to 1e-8 for b·D up to 25.
_DEGREE = 48


def tensor_attenuation(acquisition: Acquisition, tensors: ArrayLike) -> Array:
    """Return exp(−b·gᵀDg), of shape (..., volumes), for tensors of shape (..., 3, 3).

    Parameters
    ----------
    acquisition
        The weighting of each volume.
    tensors : (..., 3, 3)
        In mm²/s.

    Returns
    -------
    (..., volumes)
        1 at b = 0.
    """
    bvecs = acquisition.bvecs
    b_matrices = np.einsum("v,vi,vj->ijv", acquisition.bvals, bvecs, bvecs)
    return np.exp(-np.tensordot(np.asarray(tensors), b_matrices))


def zeppelin_attenuation(
    acquisition: Acquisition, axes: ArrayLike, parallel: ArrayLike, perpendicular: ArrayLike
) -> Array:
    """Return the attenuation (..., volumes) of tensors that are symmetric about `axes` (..., 3).

    Parameters
    ----------
    acquisition
        The weighting of each volume.
    axes : (..., 3)
        Of any length.
    parallel, perpendicular : number or (...)
        In mm²/s.

    Returns
    -------
    (..., volumes)
        1 at b = 0.
    """
    along, across = np.asarray(parallel)[..., None], np.asarray(perpendicular)[..., None]
    diffusivity = across + (along - across) * _cosines(acquisition, axes) ** 2
    return np.exp(-acquisition.bvals * diffusivity)


def watson_attenuation(
    acquisition: Acquisition,
    axes: ArrayLike,
    kappa: float,
    parallel: float,
    perpendicular: float = 0.0,
) -> Array:
    """Return the attenuation (..., volumes) of zeppelins dispersed about `axes` (..., 3).

    Their density is proportional to exp(κ·cos²θ). They are sticks unless `perpendicular` is set.
    The convolution on the sphere is a product of Legendre coefficients (Funk–Hecke).

    Parameters
    ----------
    acquisition
        The weighting of each volume.
    axes : (..., 3)
        Of any length.
    kappa
        The concentration. At 0 there is no direction.
    parallel, perpendicular
        In mm²/s.

    Returns
    -------
    (..., volumes)
        1 at b = 0.
    """
    nodes, weights = legendre.leggauss(4 * _DEGREE)
    polynomials = legendre.legvander(nodes, _DEGREE)
    density = weights * np.exp(kappa * (nodes**2 - 1))
    diffusivity = perpendicular + (parallel - perpendicular) * nodes**2
    response = np.exp(-np.outer(acquisition.bvals, diffusivity)) * weights @ polynomials
    coefficients = response * (density @ polynomials / density.sum())
    coefficients *= np.arange(_DEGREE + 1) + 0.5
    return np.asarray(legendre.legval(_cosines(acquisition, axes), coefficients.T, tensor=False))


def add_rician_noise(signal: ArrayLike, sigma: ArrayLike, rng: np.random.Generator | int) -> Array:
    """Return float32 magnitudes of a signed signal with noise `sigma` in each of two channels.

    Parameters
    ----------
    signal
        Signed, of any shape.
    sigma
        In the signal's units. It broadcasts.
    rng
        A generator, or a seed.

    Returns
    -------
    array of float32
        In the shape of `signal`.
    """
    return np.abs(add_complex_noise(signal, sigma, rng))


def add_complex_noise(signal: ArrayLike, sigma: ArrayLike, rng: np.random.Generator | int) -> Array:
    """Return the signal as complex64, with Gaussian noise `sigma` in each channel.

    Parameters
    ----------
    signal
        Signed, of any shape.
    sigma
        In the signal's units. It broadcasts.
    rng
        A generator, or a seed.

    Returns
    -------
    array of complex64
        In the shape of `signal`.
    """
    draws = np.random.default_rng(rng).standard_normal((*np.shape(signal), 2), np.float32)
    noisy = draws.view(np.complex64)[..., 0]
    noisy *= np.asarray(sigma, np.float32)
    noisy += np.asarray(signal)
    return noisy


def _cosines(acquisition: Acquisition, axes: ArrayLike) -> Array:
    vectors = np.asarray(axes, float)
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True) @ acquisition.bvecs.T
