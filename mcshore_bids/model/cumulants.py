"""The diffusion tensor and kurtosis of a signal, and the scalar maps of a tensor.

Along a direction u, ln E = −b·D(u) + b²·D(u)²·K(u)/6 + O(b³), with D(u) = uᵀDu (Jensen et al.,
Magnetic Resonance in Medicine 2005). Tensors are rows of Dxx, Dyy, Dzz, Dxy, Dxz and Dyz, in mm²/s.
"""

from functools import cache

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.model.harmonics import harmonic_order, harmonics, principal_direction, spiral

#: The kurtosis along each direction is clipped to this range, as in DIPY. No distribution of
#: displacements within a pore goes below −3/7, and K has no bound where D(u) is near zero.
_KURTOSIS_LIMITS = (-3 / 7, 10.0)
#: A smaller or negative E is raised to this before its logarithm is taken.
_MIN_SIGNAL = np.float32(1e-3)
_DIRECTIONS = spiral(60)


def eigenvalues(tensors: Array) -> Array:
    """Return the eigenvalues (n, 3) of tensors (n, 6), largest first.

    This is the trigonometric solution of the characteristic cubic (Hasan et al., Journal of
    Magnetic Resonance 2001). LAPACK takes ten times as long.
    """
    xx, yy, zz, xy, xz, yz = tensors.T.astype(float)
    mean = (xx + yy + zz) / 3
    xx, yy, zz = xx - mean, yy - mean, zz - mean
    scale = np.sqrt((xx**2 + yy**2 + zz**2 + 2 * (xy**2 + xz**2 + yz**2)) / 6)
    determinant = xx * yy * zz + 2 * xy * xz * yz - xx * yz**2 - yy * xz**2 - zz * xy**2
    angle = np.arccos(np.clip(determinant / (2 * scale**3 + 1e-300), -1, 1)) / 3
    largest, smallest = 2 * scale * np.cos([angle, angle + 2 * np.pi / 3])
    return np.column_stack([largest, -largest - smallest, smallest]) + mean[:, None]


def tensor_indices(tensors: Array) -> dict[str, Array]:
    """Return ``fa``, ``md``, ``ad`` and ``rd``, each (n,), of tensors (n, 6).

    FA counts a negative eigenvalue as zero, as in DIPY, so it lies between 0 and 1. The
    diffusivities do not, so that noise leaves their means unbiased and MD = (AD + 2·RD)/3.
    """
    values = eigenvalues(tensors)
    a, b, c = np.maximum(values, 0).T
    differences = (a - b) ** 2 + (b - c) ** 2 + (a - c) ** 2
    return {
        "fa": np.sqrt(differences / np.maximum(2 * (a**2 + b**2 + c**2), 1e-30)),
        "md": tensors[:, :3].sum(axis=1) / 3,
        "ad": values[:, 0],
        "rd": (values[:, 1] + values[:, 2]) / 2,
    }


def colour_fa(tensors: Array) -> Array:
    """Return FA times the absolute components of the principal eigenvector, (n, 3)."""
    axis = principal_direction(tensors @ _to_harmonics())
    return np.asarray(tensor_indices(tensors)["fa"][:, None] * np.abs(axis))


def tensor_of(diffusivity: Array) -> Array:
    """Return the tensors (n, 6) whose uᵀDu has these harmonics (n, 6), of l = 0 and 2."""
    return np.asarray(diffusivity @ np.linalg.inv(_to_harmonics()))


def initial_decay(inner: Array, outer: Array) -> Array:
    """Solve for b·D(u) from the shells of `mean_kurtosis`, and return its harmonics (n, 6)."""
    first, second = _logarithms(inner, outer)
    return np.asarray((second / 2 - 2 * first) @ _from_sphere())


def mean_kurtosis(inner: Array, outer: Array) -> Array:
    """Solve for K(u) along each direction from two shells, and average it over the sphere.

    This is the apparent kurtosis that diffusion kurtosis imaging reports. The limit at b = 0 is of
    no use: the data hardly determine a second derivative there.

    Parameters
    ----------
    inner, outer : (n, harmonics) ndarray
        The signal E at some b, and at twice that b.

    Returns
    -------
    (n,) ndarray
    """
    first, second = _logarithms(inner, outer)
    decay = second / 2 - 2 * first  # b·D(u)
    kurtosis = (3 * second - 6 * first) / (decay**2 + np.float32(1e-20))
    return np.asarray(kurtosis.clip(*_KURTOSIS_LIMITS).mean(axis=1))


def _logarithms(*shells: Array) -> Array:
    values = np.array(shells, np.float32) @ _on_sphere(harmonic_order(shells[0].shape[1]))
    return np.asarray(np.log(np.maximum(values, _MIN_SIGNAL)))


@cache
def _from_sphere() -> Array:
    return np.linalg.pinv(_on_sphere(2))


@cache
def _on_sphere(order: int) -> Array:
    return harmonics(order, _DIRECTIONS).T.astype(np.float32)


@cache
def _to_harmonics() -> Array:
    """Return the matrix (6, 6) from a tensor's elements to the harmonics of uᵀDu."""
    x, y, z = _DIRECTIONS.T
    products = np.column_stack([x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z])
    return np.linalg.lstsq(harmonics(2, _DIRECTIONS), products)[0].T
