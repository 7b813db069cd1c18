"""Linear filters of an image (x, y, z), as matrix products: several times as fast as SciPy's."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np
from scipy import ndimage

from mcshore_bids.arrays import Array

#: A banded matrix, as its number of rows and the rows, columns and values of its blocks.
Band = tuple[int, list[tuple[slice, slice, Array]]]

#: Rows of a block. With whole matrices a voxel's cost would grow with the size of the image.
_BLOCK = 32
#: Smaller weights are lost in the rounding of float32.
_NEGLIGIBLE = 1e-7


def blur(image: Array, sigmas: Array | float, steps: Iterable[int] = (1, 1, 1)) -> Array:
    """Smooth by a Gaussian with `sigmas` in voxels, and keep one voxel in each of `steps`."""
    return _apply(image, map(_gaussian, image.shape, np.broadcast_to(sigmas, 3), steps))


def spline_coefficients(image: Array) -> Array:
    """Return those of the cubic B-spline through an image, with two mirrored ones at each end."""
    return _apply(image, map(_spline, image.shape))


def fill_gaps(image: Array) -> Array:
    """Give NaN and infinite voxels their nearest finite value, so that no filter spreads them.

    Parameters
    ----------
    image : (x, y, z)

    Returns
    -------
    (x, y, z)
        `image` itself if it has no gap.
    """
    if (finite := np.isfinite(image)).all():
        return image
    nearest = ndimage.distance_transform_edt(~finite, return_distances=False, return_indices=True)
    return image[tuple(nearest)] if finite.any() else np.zeros_like(image)


def _apply(image: Array, bands: Iterable[Band]) -> Array:
    for size, blocks in bands:
        # Each product moves the first axis to the end.
        lines = image.reshape(len(image), -1).T
        result = np.empty((len(lines), size), np.float32)
        for rows, columns, block in blocks:
            np.matmul(lines[:, columns], block.T, out=result[:, rows])
        image = result.reshape(*image.shape[1:], size)
    return image


@lru_cache(maxsize=32)
def _gaussian(size: int, sigma: float, step: int) -> Band:
    return _band(ndimage.gaussian_filter1d(np.eye(size), sigma, axis=0, mode="nearest")[::step])


@lru_cache(maxsize=32)
def _spline(size: int) -> Band:
    matrix = ndimage.spline_filter1d(np.eye(size), axis=0, mode="mirror")
    return _band(np.pad(matrix, [(2, 2), (0, 0)], mode="reflect"))


def _band(matrix: Array) -> Band:
    matrix, blocks = np.where(np.abs(matrix) > _NEGLIGIBLE, matrix, 0).astype(np.float32), []
    for first in range(0, len(matrix), _BLOCK):
        rows = slice(first, first + _BLOCK)
        used = np.flatnonzero(matrix[rows].any(axis=0))
        columns = slice(used[0], used[-1] + 1)
        blocks.append((rows, columns, matrix[rows, columns]))
    return len(matrix), blocks
