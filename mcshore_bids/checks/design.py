"""What the checks share: samples of the brain, and a linear model of their log signal."""

import numpy as np
from scipy import ndimage

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition, distinct_rows
from mcshore_bids.model.voxels import Dropouts

#: Anisotropy of the log signal grows with b up to about here, in s/mm², and then levels off.
_LEVELLING_B = 1500.0
#: Principal components that predict a missing sample: enough for a tensor and two more contrasts.
_COMPONENTS = 8


def sample_voxels(mask: Array, most: int) -> Array:
    """Return the indices (n, 3) of up to `most` voxels of a mask, the same on every call."""
    voxels = np.argwhere(mask)
    return voxels[np.sort(np.random.default_rng(0).permutation(len(voxels))[:most])]


def magnitudes_at(data: Array, voxels: Array, dropouts: Dropouts | None = None) -> Array:
    """Return the magnitudes (n, volumes) of voxels (n, 3), with dropout and NaN filled in."""
    values = np.abs(data[tuple(voxels.T)], dtype=np.float32)
    if dropouts is not None:
        values[dropouts.dropped[voxels[:, dropouts.axis]]] = np.nan
    return fill_missing(values)


def fill_missing(values: Array) -> Array:
    """Predict the samples of (voxels, volumes) that are not finite, by iterated PCA.

    Dropping the incomplete voxels instead would leave none when many volumes each lack a slice.
    A voxel that lacks over half of its samples becomes zero.
    """
    if (present := np.isfinite(values)).all():
        return values
    known = np.where(present & (present.mean(axis=1, keepdims=True) >= 0.5), values, 0)
    scale = np.abs(known).max() or 1
    filled, incomplete = known / scale, ~present.all(axis=1)
    rows, present = filled[incomplete], present[incomplete]
    # Few components come first: with many, the PCA would learn the zeros that it starts from.
    for rank in np.minimum([1, 1, 1, 2, _COMPONENTS], -(-values.shape[1] // 4)):
        sample = filled[:: -(-len(filled) // 2000)]
        basis = np.linalg.eigh(sample.T @ sample)[1][:, -rank:]
        for _ in range(3):
            np.copyto(rows, rows @ basis @ basis.T, where=~present)
        filled[incomplete] = rows
    return np.asarray(filled * scale)


def head_magnitudes(data: Array, mask: Array, dropouts: Dropouts | None = None) -> Array:
    """Return magnitudes (voxels, volumes) of the brain and of a margin that it may move into.

    Each volume is clipped at its 99th percentile, so that a few hot voxels do not matter.
    """
    region = ndimage.binary_dilation(mask, iterations=2)
    values = magnitudes_at(data, sample_voxels(region, 12_000), dropouts)
    values = values[values.any(axis=1)] if values.any() else values
    return np.asarray(np.minimum(values, np.quantile(values[::5], 0.99, axis=0)), float)


def logarithm(values: Array) -> Array:
    """Return the logarithms of magnitudes, with a floor that keeps zeros finite."""
    return np.asarray(np.log(np.maximum(values, 1e-3 * values.mean() or 1)))


def label_rows(*columns: Array | None) -> Array:
    """Give one label, from 0, to the volumes that agree in every given column (volumes,)."""
    return distinct_rows(*(np.round(1.0 * each, 3) for each in columns if each is not None))[1]


def contrasts(acquisition: Acquisition) -> Array:
    """Label (volumes,) the volumes of the same contrast: those that differ only in direction."""
    times = (acquisition.recovery_times, acquisition.echo_times, acquisition.repetition_times)
    return label_rows(acquisition.shell_index, *times)


def indicators(labels: Array) -> Array:
    """Return a column of zeros and ones (volumes, labels) for each distinct label."""
    return np.asarray(np.equal.outer(labels, np.unique(labels)), float)


def anisotropy_terms(bvals: Array, bvecs: Array) -> Array:
    """Return the regressors (n, 5) of a traceless tensor D in the log signal, −f(b)·uᵀDu."""
    products = np.einsum("ni,cij,nj->nc", bvecs, TRACELESS, bvecs)
    return np.asarray(-np.tanh(bvals / _LEVELLING_B)[..., None] * products)


def residuals(columns: Array, values: Array) -> Array:
    """Return the residuals of `values` (volumes, ...) regressed on `columns` (volumes, terms)."""
    return np.asarray(values - columns @ (np.linalg.pinv(columns, 1e-8) @ values))


def _traceless_basis() -> Array:
    x, y, z = np.eye(3)
    pairs = [np.outer(one, two) + np.outer(two, one) for one, two in ((x, y), (x, z), (y, z))]
    basis = np.array([np.diag(x - y), np.diag(x + y - 2 * z), *pairs])
    return np.asarray(basis / np.linalg.norm(basis, axis=(1, 2), keepdims=True))


#: An orthonormal basis (5, 3, 3) of the symmetric matrices without a trace.
TRACELESS = _traceless_basis()
