"""Undoing motion, eddy currents and distortion by one interpolation of each volume."""

from dataclasses import replace
from functools import cache

import numpy as np
from nibabel.affines import voxel_sizes
from scipy import ndimage

from mcshore_bids.arrays import Array, copy_reversed
from mcshore_bids.imaging.correction.rigid import fill_gaps, for_each_batch, in_head_frame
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
        copy_reversed(images, aligned[..., volumes])

    for_each_batch(series.data, undo, workers, "Resampling")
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
        coefficients = ndimage.spline_filter(image, output=np.float32, mode="mirror")
        self._padded = np.ascontiguousarray(np.pad(coefficients, 2, mode="reflect"))

    def at(self, voxels: Array) -> Array:
        """Return the values (...) at coordinates (3, ...), and NaN beyond the field of view."""
        points = np.ascontiguousarray(voxels, np.float32).reshape(3, -1)
        return _cubic(self._padded, points).reshape(voxels.shape[1:])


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
def _cubic(spline: Array, voxels: Array) -> Array:
    """Evaluate B-spline coefficients, padded by 2, several times as fast as SciPy does."""
    result = np.empty(voxels.shape[1], np.float32)
    for point in range(voxels.shape[1]):
        i, along_x = _taps(voxels[0, point], spline.shape[0] - 4)
        j, along_y = _taps(voxels[1, point], spline.shape[1] - 4)
        k, along_z = _taps(voxels[2, point], spline.shape[2] - 4)
        if min(i, j, k) == 0:
            result[point] = np.nan
            continue
        total = np.float32(0)
        for a in range(4):
            for b in range(4):
                row = np.float32(0)
                for c in range(4):
                    row += along_z[c] * spline[np.uint64(i + a), np.uint64(j + b), np.uint64(k + c)]
                total += along_x[a] * along_y[b] * row
        result[point] = total
    return result


@compiled
def _taps(coordinate: float, size: int) -> tuple[int, tuple[np.float32, ...]]:
    """Return the first padded index, or 0 outside the outermost voxels, and the four weights."""
    seen = -0.5 <= coordinate <= size - 0.5
    place = min(max(coordinate, 0.0), size - 1.0) if seen else 0.0
    t = place - int(place)
    s = 1 - t
    return int(place) + seen, (
        np.float32(s * s * s / 6),
        np.float32(2 / 3 - t * t * (1 - t / 2)),
        np.float32(2 / 3 - s * s * (1 - s / 2)),
        np.float32(t * t * t / 6),
    )
