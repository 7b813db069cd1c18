"""Undoing motion, eddy currents and distortion by one interpolation of each volume."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from nibabel.affines import voxel_sizes
from scipy import ndimage

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.batches import for_each_batch
from mcshore_bids.imaging.correction.filters import fill_gaps, spline_coefficients
from mcshore_bids.imaging.correction.rigid import in_head_frame
from mcshore_bids.imaging.correction.warps import Warps
from mcshore_bids.imaging.series import Series
from mcshore_bids.jit import compiled
from mcshore_bids.parallel import Workers

#: A volume that moved by less than this share of a voxel is not interpolated.
_STILL = 0.05
#: Where the field folds the image, signal cannot be given back. It is dimmed no further than this.
_LEAST_STRETCH = 0.1
#: About this many voxels of the brain measure a volume's travel and its noise.
_PROBES = 4000
#: The weights of so many points are found at once, in a loop that vectorises.
_POINTS = 256


def resample(series: Series, warps: Warps, mask: Array, workers: Workers) -> Series:
    """Undo the warps by one cubic-spline interpolation, with their Jacobian.

    Parameters
    ----------
    series
        Magnitude or signed.
    warps
        One for each volume.
    mask : (x, y, z) of bool
        The brain. A volume in which it has hardly moved is copied.
    workers
        The threads to use.

    Returns
    -------
    Series
        On the same grid, without phase. What has left the field of view is NaN. The b-vectors
        are rotated, and the ``noise_factors`` hold how far interpolation lowered the noise.
    """
    brain = np.argwhere(mask)
    probes = brain[:: -(-len(brain) // _PROBES)].T
    sizes = voxel_sizes(series.grid.affine)
    aligned, factors = np.empty(series.data.shape, np.float32), np.ones(series.data.shape[3])

    def undo(volumes: slice, images: Array) -> None:
        for volume, image in enumerate(images, volumes.start):
            voxels, stretch = warps.locate(volume)
            places = voxels[:, *probes]
            if np.sqrt(sizes**2 @ np.mean((places - probes) ** 2, axis=1)) > _STILL * sizes.min():
                image[...] = _unwarp(image.T, voxels, stretch).T
                factors[volume] = _noise_factor(places)

    for_each_batch(series.data, undo, workers, "Resampling", out=aligned)
    acquisition = in_head_frame(series.acquisition, warps.poses)
    if acquisition.noise_factors is not None:
        factors *= acquisition.noise_factors
    acquisition = acquisition.replace(noise_factors=factors)
    return replace(series, data=aligned, acquisition=acquisition, phase=None)


def realign(series: Series, poses: Array, mask: Array, workers: Workers) -> Series:
    """Undo head motion alone.

    Parameters
    ----------
    series, mask, workers
        As for `resample`.
    poses : (volumes, 4, 4)

    Returns
    -------
    Series
    """
    return resample(series, Warps.rigid(series.grid, poses), mask, workers)


class Spline:
    """An image (x, y, z) without gaps, to be read between its voxels."""

    def __init__(self, image: Array) -> None:
        self._padded = spline_coefficients(image)

    def at(self, voxels: Array) -> Array:
        """Return the values (...) at coordinates (3, ...), and NaN beyond the field of view."""
        points = np.ascontiguousarray(voxels, np.float32).reshape(3, -1)
        values = np.empty(voxels.shape[1:], np.float32)
        _cubic(self._padded, points, values.reshape(-1))
        return values


def _unwarp(image: Array, voxels: Array, stretch: Array) -> Array:
    filled = fill_gaps(image)
    result = Spline(filled).at(voxels)
    result *= np.maximum(stretch, _LEAST_STRETCH)
    if filled.min() >= 0:
        # A spline overshoots at edges, and a magnitude cannot be negative.
        np.maximum(result, 0, out=result)
    if filled is not image:
        gaps = ndimage.map_coordinates(~np.isfinite(image), voxels, order=0, mode="nearest")
        result[gaps] = np.nan
    return result


def _noise_factor(places: Array) -> float:
    """Return what is left of white noise that is read at voxel coordinates (3, n)."""
    variances = np.interp(places % 1, *_variance_between_voxels())
    return float(np.sqrt(variances.prod(axis=0).mean()))


@cache
def _variance_between_voxels() -> tuple[Array, Array]:
    """Return offsets from 0 to 1, and the summed squares of the spline's weights at each."""
    offsets, impulse = np.linspace(0, 1, 33), np.eye(21)[10]
    weights = ndimage.map_coordinates(impulse, [np.add.outer(offsets, np.arange(20))])
    return offsets, (weights**2).sum(axis=1)


@compiled
def _cubic(spline: Array, voxels: Array, values: Array) -> None:
    """Evaluate B-spline coefficients, padded by 2, several times as fast as SciPy does."""
    starts, weights = np.empty((3, _POINTS), np.uint32), np.empty((3, 4, _POINTS), np.float32)
    for first in range(0, len(values), _POINTS):
        part = values[first : first + _POINTS]
        for axis in range(3):
            places = voxels[axis, first : first + _POINTS]
            _taps(places, spline.shape[axis] - 4, starts[axis], weights[axis])
        for n in range(len(part)):
            i, j, k = starts[0, n], starts[1, n], starts[2, n]
            along_x, along_y = _four(weights[0], n), _four(weights[1], n)
            along_z, total = _four(weights[2], n), np.float32(0)
            for a in range(4):
                for b in range(4):
                    x, y, line = np.uint64(i + a), np.uint64(j + b), np.float32(0)
                    for c in range(4):
                        line += along_z[c] * spline[x, y, np.uint64(k + c)]
                    total += along_x[a] * along_y[b] * line
            part[n] = total


@compiled
def _four(weights: Array, n: int) -> tuple[Any, ...]:
    return weights[0, n], weights[1, n], weights[2, n], weights[3, n]


@compiled
def _taps(places: Array, size: int, starts: Array, weights: Array) -> None:
    """Fill in each place's first padded index, and its four weights: NaN beyond the last voxel."""
    zero, half, one, sixth = np.float32(0), np.float32(1 / 2), np.float32(1), np.float32(1 / 6)
    last, peak = np.float32(size - 1), np.float32(2 / 3)
    for n in range(len(places)):
        seen = (places[n] >= -half) & (places[n] <= last + half)
        place = min(max(places[n], zero), last) if seen else zero
        t = place - np.floor(place) if seen else np.float32(np.nan)
        s = one - t
        starts[n] = np.int32(place) + 1
        weights[0, n], weights[1, n] = s * s * s * sixth, peak - t * t * (one - t * half)
        weights[3, n], weights[2, n] = t * t * t * sixth, peak - s * s * (one - s * half)
