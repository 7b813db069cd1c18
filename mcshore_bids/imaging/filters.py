"""Separable linear filters of 3D images.

Each gives the result of `scipy.ndimage` in float32, several times as fast. Most turn SciPy's 1D
filter into a banded matrix, and apply that by matrix products.
"""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np
from scipy import ndimage

from mcshore_bids.arrays import Array
from mcshore_bids.jit import compiled

#: A banded matrix: its number of rows, and the rows, columns and values of its dense blocks.
Band = tuple[int, list[tuple[slice, slice, Array]]]

#: The fewest rows in a block. With one dense matrix, the cost per voxel would grow with the image.
_MIN_BLOCK_ROWS = 16
#: Weights below this are lost in the rounding of float32, and are set to zero.
_MIN_WEIGHT = 1e-7
#: The pole p of the cubic B-spline's recursive filter (Unser, 1999).
_POLE = 3**0.5 - 2


def blur(
    image: Array, sigmas: Array | float, steps: Iterable[int] = (1, 1, 1), mode: str = "nearest"
) -> Array:
    """Smooth an image (..., x, y, z) with a Gaussian, and optionally subsample it.

    `sigmas` is the standard deviation in voxels, for all axes or for each. Along each axis, every
    nth voxel is kept, with n from `steps`. `mode` extends the edges as in `scipy.ndimage`.
    """
    axes = zip(image.shape[-3:], np.broadcast_to(sigmas, 3), steps, strict=True)
    return _apply(image, [_gaussian(*axis, mode) for axis in axes])


def box_mean(image: Array, width: int) -> Array:
    """Average an image (..., x, y, z) over cubes of `width` voxels, with its edges reflected."""
    return _apply(image, [_box(size, width) for size in image.shape[-3:]])


def spline_coefficients(image: Array) -> Array:
    """Return the cubic B-spline coefficients of an image, with two mirrored ones at each end."""
    # Along z, where neighbours are adjacent in memory, the recursion would not vectorise.
    nx, ny, nz = image.shape
    along_z = _apply(image, [_spline(nz)])
    along_y = _recursive_spline(along_z, _causal_start(ny))
    along_x = _recursive_spline(along_y.reshape(1, nx, -1), _causal_start(nx))
    return along_x.reshape(nx + 4, ny + 4, nz + 4)


def laplacian(image: Array, spacing: Array) -> Array:
    """Return −∇² of an image (x, y, z) by second differences, with its edge voxels repeated.

    `spacing` holds the three voxel sizes. The result's product with the image is Σ‖∇image‖².
    """
    x, y, z = np.asarray(spacing, np.float32) ** -2
    return _laplacian(np.require(image, np.float32, ["C", "W"]), x, y, z)


@compiled
def _laplacian(
    image: Array, along_x: np.float32, along_y: np.float32, along_z: np.float32
) -> Array:
    result, (nx, ny, nz) = np.empty_like(image), image.shape
    for x in range(nx):
        west, east = max(x - 1, 0), min(x + 1, nx - 1)
        for y in range(ny):
            south, north = max(y - 1, 0), min(y + 1, ny - 1)
            for z in range(nz):
                twice = image[x, y, z] + image[x, y, z]
                across_x = along_x * (twice - image[west, y, z] - image[east, y, z])
                across_y = along_y * (twice - image[x, south, z] - image[x, north, z])
                result[x, y, z] = across_x + across_y
            for z in range(nz - 1):
                result[x, y, z] += along_z * (image[x, y, z] - image[x, y, z + 1])
            for z in range(nz - 1):
                result[x, y, z + 1] += along_z * (image[x, y, z + 1] - image[x, y, z])
    return result


def fill_gaps(image: Array) -> Array:
    """Give NaN and infinite voxels the nearest finite value, so that no filter propagates them.

    An image that is finite everywhere is returned itself, not copied.
    """
    if (finite := np.isfinite(image)).all():
        return image
    nearest = ndimage.distance_transform_edt(~finite, return_distances=False, return_indices=True)
    return image[tuple(nearest)] if finite.any() else np.zeros_like(image)


def _apply(image: Array, bands: Sequence[Band]) -> Array:
    """Multiply each of the last axes by its matrix."""
    for axis, (size, blocks) in enumerate(bands, image.ndim - len(bands)):
        before, after = image.shape[:axis], image.shape[axis + 1 :]
        result = np.empty((*before, size, *after), np.float32)
        lines, filtered = (a.reshape(math.prod(before), a.shape[axis], -1) for a in (image, result))
        for rows, columns, block in blocks:
            if after:
                np.matmul(block, lines[:, columns], out=filtered[:, rows])
            else:
                # One large product is far faster than a matrix–vector product for each line.
                np.matmul(lines[:, columns, 0], block.T, out=filtered[:, rows, 0])
        image = result
    return image


@lru_cache(maxsize=32)
def _causal_start(size: int) -> Array:
    """Return the weights of the first samples in 6·Σ pᵏ·s[−k], for a mirrored signal s."""
    count = int(np.log(_MIN_WEIGHT) / np.log(-_POLE)) + 1
    mirrored = np.pad(np.arange(size), (0, count), mode="reflect")[:count]
    return np.bincount(mirrored, 6 * _POLE ** np.arange(count)).astype(np.float32)


@compiled
def _recursive_spline(planes: Array, start: Array) -> Array:
    """Return the padded spline coefficients along the middle axis of (planes, size, n).

    The causal pass is c⁺[k] = 6·s[k] + p·c⁺[k−1], and the anticausal c[k] = p·(c[k+1] − c⁺[k]).
    """
    pole, (_, size, count) = np.float32(_POLE), planes.shape
    result = np.empty((len(planes), size + 4, count), np.float32)
    for index in range(len(planes)):
        s, c = planes[index], result[index, 2:-2]
        c[0] = 0
        for k, weight in enumerate(start):
            for n in range(count):
                c[0, n] += weight * s[k, n]
        for k in range(1, size):
            for n in range(count):
                c[k, n] = np.float32(6) * s[k, n] + pole * c[k - 1, n]
        for n in range(count):
            c[-1, n] = pole / (pole * pole - 1) * (c[-1, n] + pole * c[max(size - 2, 0), n])
        for k in range(size - 2, -1, -1):
            for n in range(count):
                c[k, n] = pole * (c[k + 1, n] - c[k, n])
        period = max(2 * size - 2, 1)
        for k in (-2, -1, size, size + 1):
            mirrored = min(k % period, -k % period)
            for n in range(count):
                result[index, k + 2, n] = c[mirrored, n]
    return result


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
    # Under a wide filter, neighbouring blocks would mostly read the same columns again.
    width = np.count_nonzero(matrix, axis=1).max()
    count = _MIN_BLOCK_ROWS * max(width // (2 * _MIN_BLOCK_ROWS), 1)
    for first in range(0, len(matrix), count):
        rows = slice(first, first + count)
        used = np.flatnonzero(matrix[rows].any(axis=0))
        columns = slice(used[0], used[-1] + 1)
        blocks.append((rows, columns, matrix[rows, columns]))
    return len(matrix), blocks
