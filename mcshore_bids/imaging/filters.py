"""Separable linear filters of 3D images.

Each 1D filter of `scipy.ndimage` is turned into a banded matrix and applied by matrix products,
which gives SciPy's result in float32 several times as fast.
"""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np
from scipy import ndimage

from mcshore_bids.arrays import Array

#: A banded matrix: its number of rows, and the rows, columns and values of its dense blocks.
Band = tuple[int, list[tuple[slice, slice, Array]]]

#: Rows in each block. With one dense matrix, the cost per voxel would grow with the image's size.
_BLOCK_ROWS = 32
#: Weights below this are lost in the rounding of float32, and are set to zero.
_MIN_WEIGHT = 1e-7


def blur(
    image: Array, sigmas: Array | float, steps: Iterable[int] = (1, 1, 1), mode: str = "nearest"
) -> Array:
    """Smooth an image (..., x, y, z) with a Gaussian, and optionally subsample it.

    `sigmas` is the standard deviation in voxels, for all axes or for each. Along each axis, every
    nth voxel is kept, with n from `steps`. `mode` extends the edges as in `scipy.ndimage`.
    """
    axes = zip(image.shape[-3:], np.broadcast_to(sigmas, 3), steps, strict=True)
    return _apply(image, (_gaussian(*axis, mode) for axis in axes))


def box_mean(image: Array, width: int) -> Array:
    """Average an image (..., x, y, z) over cubes of `width` voxels, with its edges reflected."""
    return _apply(image, (_box(size, width) for size in image.shape[-3:]))


def spline_coefficients(image: Array) -> Array:
    """Return the cubic B-spline coefficients of an image, with two mirrored ones at each end."""
    return _apply(image, map(_spline, image.shape))


def fill_gaps(image: Array) -> Array:
    """Give NaN and infinite voxels the nearest finite value, so that no filter propagates them.

    An image that is finite everywhere is returned itself, not copied.
    """
    if (finite := np.isfinite(image)).all():
        return image
    nearest = ndimage.distance_transform_edt(~finite, return_distances=False, return_indices=True)
    return image[tuple(nearest)] if finite.any() else np.zeros_like(image)


def _apply(image: Array, bands: Iterable[Band]) -> Array:
    """Multiply each of the last three axes by its matrix."""
    channels = image.shape[:-3]
    for size, blocks in bands:
        # Each product filters the first spatial axis and moves it to the end, so that three
        # products restore the order of the axes without a transposed copy.
        lines = image.reshape(*channels, image.shape[-3], -1).mT
        result = np.empty((*lines.shape[:-1], size), np.float32)
        for rows, columns, block in blocks:
            np.matmul(lines[..., columns], block.T, out=result[..., rows])
        image = result.reshape(*channels, *image.shape[-2:], size)
    return image


@lru_cache(maxsize=64)
def _gaussian(size: int, sigma: float, step: int, mode: str) -> Band:
    return _band(ndimage.gaussian_filter1d(np.eye(size), sigma, axis=0, mode=mode)[::step])


@lru_cache(maxsize=32)
def _box(size: int, width: int) -> Band:
    return _band(ndimage.uniform_filter1d(np.eye(size), width, axis=0))


@lru_cache(maxsize=32)
def _spline(size: int) -> Band:
    matrix = ndimage.spline_filter1d(np.eye(size), axis=0, mode="mirror")
    return _band(np.pad(matrix, [(2, 2), (0, 0)], mode="reflect"))


def _band(matrix: Array) -> Band:
    matrix, blocks = np.where(np.abs(matrix) > _MIN_WEIGHT, matrix, 0).astype(np.float32), []
    for first in range(0, len(matrix), _BLOCK_ROWS):
        rows = slice(first, first + _BLOCK_ROWS)
        used = np.flatnonzero(matrix[rows].any(axis=0))
        columns = slice(used[0], used[-1] + 1)
        blocks.append((rows, columns, matrix[rows, columns]))
    return len(matrix), blocks
