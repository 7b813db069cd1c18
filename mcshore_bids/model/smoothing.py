"""A smooth field through noisy values at a sample of voxels. For the noise, never for a map."""

import numpy as np
from scipy import ndimage

from mcshore_bids.arrays import Array
from mcshore_bids.model.voxels import Layout

#: Standard deviations of the kernels, in cells that hold about one sampled voxel each.
_WIDTHS = (8.0, 4.0, 2.0, 1.2)
#: A kernel adds its detail if that predicts other voxels better by this many standard errors.
_EVIDENCE = 3.0
#: Where a kernel covers fewer voxels than about this, the coarser field stands.
_FEW = 3.0
_FEWEST_VOXELS = 50


def smooth_field(layout: Layout, rows: Array, values: Array, weights: Array) -> Array:
    """Return a field with as much detail as the values bear out, which may be none.

    From their median on, each narrower kernel smooths what is left. Two halves of the sample
    judge each other's result.

    Parameters
    ----------
    layout
        Where the field is wanted.
    rows : (n,)
        The rows of `layout` that have a value.
    values, weights : (n,)

    Returns
    -------
    (len(layout),)
    """
    level = weighted_median(values, weights)
    places = np.array([axis - axis.min() for axis in layout.positions() if np.ptp(axis)], float)
    if len(rows) < _FEWEST_VOXELS:
        return np.full(len(layout), level)
    places /= max(1, (len(layout) / len(rows)) ** (1 / len(places)))
    cells = tuple(places[:, rows].round().astype(int))
    fields = np.full((2, *(places.max(axis=1).astype(int) + 2)), level)
    half, weights = np.random.default_rng(0).integers(2, size=len(rows)), weights / weights.mean()
    for width in _WIDTHS:
        own, other = (_clipped(values - fields[side, *cells], weights) for side in (half, 1 - half))
        sums = np.zeros((2, *fields.shape))
        for total, terms in zip(sums, (weights * own, weights), strict=True):
            np.add.at(total, (half, *cells), terms)
        sums = ndimage.gaussian_filter(
            sums, width, mode="constant", truncate=3, axes=range(2, sums.ndim)
        )
        detail = sums[0] / (sums[1] + _FEW / np.prod(np.minimum(3.5 * width, fields.shape[1:])))
        gain = weights * (other**2 - (other - detail[1 - half, *cells]) ** 2)
        if gain.sum() > _EVIDENCE * np.linalg.norm(gain):
            fields += detail
    return np.asarray(ndimage.map_coordinates(fields.mean(axis=0), places, order=1))


def weighted_median(values: Array, weights: Array) -> float:
    """Interpolate the median. NumPy's is a step, which rounding tips if the weights are equal."""
    order = np.argsort(values)
    middles = np.cumsum(weights[order], dtype=float) - weights[order] / 2
    return float(np.interp(weights.sum(dtype=float) / 2, middles, values[order]))


def _clipped(errors: Array, weights: Array) -> Array:
    """Limit errors to about two standard deviations, so that odd voxels do not shape the field."""
    root = np.sqrt(np.maximum(weights, 1e-12))
    limit = 3 * np.median(np.abs(errors * root)[weights > 0]) / root
    return np.asarray(np.clip(errors, -limit, limit))
