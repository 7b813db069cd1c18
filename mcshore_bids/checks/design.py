"""What the checks share: samples of the brain, and a linear model of their logarithms."""

import numpy as np
from scipy import ndimage

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition

#: Anisotropy grows with b up to about here, in s/mm², and then meets the noise floor.
_LEVELLING_B = 1500.0


def sample_voxels(mask: Array, most: int) -> Array:
    """Return the indices (n, 3) of up to `most` voxels of a mask, the same on every call."""
    voxels = np.argwhere(mask)
    return voxels[np.sort(np.random.default_rng(0).permutation(len(voxels))[:most])]


def head_magnitudes(data: Array, mask: Array) -> Array:
    """Sample the brain and the rim that it may move into.

    Parameters
    ----------
    data : (x, y, z, volumes)
    mask : (x, y, z)

    Returns
    -------
    (voxels, volumes)
        Finite magnitudes. Each volume's brightest hundredth is clipped, against hot voxels.
    """
    region = ndimage.binary_dilation(mask, iterations=2)
    values = np.abs(data[tuple(sample_voxels(region, 12_000).T)])
    finite = np.isfinite(values).all(axis=1)
    values = values[finite] if finite.mean() > 0.5 else np.nan_to_num(values, posinf=0)
    values = values[values.any(axis=1)] if values.any() else values
    return np.asarray(np.minimum(values, np.quantile(values[::5], 0.99, axis=0)), float)


def logarithm(values: Array) -> Array:
    """Return the logarithms of magnitudes, with a floor that keeps zeros finite."""
    return np.asarray(np.log(np.maximum(values, 1e-3 * values.mean() or 1)))


def label_rows(*columns: Array | None) -> Array:
    """Label alike, from 0, the volumes that agree in every column (volumes,) that is given."""
    keys = np.column_stack([column for column in columns if column is not None])
    return np.unique(keys.round(3), axis=0, return_inverse=True)[1].ravel()


def contrasts(acquisition: Acquisition) -> Array:
    """Label the volumes (volumes,) that differ in nothing but their direction."""
    times = (acquisition.inversion_times, acquisition.echo_times, acquisition.repetition_times)
    return label_rows(acquisition.shell_index, *times)


def indicators(labels: Array) -> Array:
    """Return a column of zeros and ones (volumes, labels) for each distinct label."""
    return np.asarray(np.equal.outer(labels, np.unique(labels)), float)


def anisotropy_terms(bvals: Array, bvecs: Array) -> Array:
    """Return what the five elements of a traceless tensor take from the log signal, (n, 5)."""
    products = np.einsum("ni,cij,nj->nc", bvecs, TRACELESS, bvecs)
    return np.asarray(-np.tanh(bvals / _LEVELLING_B)[..., None] * products)


def residuals(columns: Array, values: Array) -> Array:
    """Return what `columns` (volumes, terms) leave of `values` (volumes, ...) in least squares."""
    return np.asarray(values - columns @ (np.linalg.pinv(columns, 1e-8) @ values))


def _traceless_basis() -> Array:
    x, y, z = np.eye(3)
    pairs = [np.outer(one, two) + np.outer(two, one) for one, two in ((x, y), (x, z), (y, z))]
    basis = np.array([np.diag(x - y), np.diag(x + y - 2 * z), *pairs])
    return np.asarray(basis / np.linalg.norm(basis, axis=(1, 2), keepdims=True))


#: An orthonormal basis (5, 3, 3) of the symmetric matrices without a trace.
TRACELESS = _traceless_basis()
