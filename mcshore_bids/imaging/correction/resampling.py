"""Undoing motion, eddy currents and distortion with one interpolation of each volume."""

from dataclasses import replace
from functools import cache

import numpy as np
from nibabel.affines import voxel_sizes
from scipy import ndimage

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.batches import for_each_batch
from mcshore_bids.imaging.correction.rigid import in_head_frame
from mcshore_bids.imaging.correction.warps import Warps
from mcshore_bids.imaging.filters import fill_gaps
from mcshore_bids.imaging.interpolation import Spline
from mcshore_bids.imaging.series import Series
from mcshore_bids.parallel import Workers

#: A volume whose RMS displacement is below this, in voxels, is copied and not interpolated.
MIN_DISPLACEMENT = 0.05
#: The Jacobian determinant is clipped here. Where the field folds the image it would be negative.
_MIN_JACOBIAN = 0.1
#: About this many brain voxels are used to measure a volume's displacement and noise factor.
SAMPLE_SIZE = 4000


def resample(series: Series, warps: Warps, mask: Array, workers: Workers) -> Series:
    """Undo the warps by cubic B-spline interpolation, and multiply by their Jacobian determinant.

    Parameters
    ----------
    series
        Magnitude or signed data.
    warps
        The transform of each volume.
    mask : (x, y, z) of bool
        The brain. A volume in which it has hardly moved is copied.
    workers
        The threads to use.

    Returns
    -------
    Series
        On the same grid, without phase. Samples that left the field of view are NaN. The
        b-vectors are rotated, and ``noise_factors`` holds the factor by which interpolation
        lowered the standard deviation of each volume's noise.
    """
    brain = np.argwhere(mask)
    sample = brain[:: -(-len(brain) // SAMPLE_SIZE)].T
    sizes = voxel_sizes(series.grid.affine)
    aligned, factors = np.empty(series.data.shape, np.float32), np.ones(series.data.shape[3])

    def correct(volumes: slice, images: Array) -> None:
        for volume, image in enumerate(images, volumes.start):
            voxels, jacobian = warps.locate(volume)
            moved = voxels[:, *sample]
            distance = np.sqrt(sizes**2 @ np.mean((moved - sample) ** 2, axis=1))
            if distance > MIN_DISPLACEMENT * sizes.min():
                image[...] = unwarp(image.T, voxels, jacobian).T
                factors[volume] = noise_factor(moved)

    for_each_batch(series.data, correct, workers, "Resampling", out=aligned)
    acquisition = in_head_frame(series.acquisition, warps.poses)
    if acquisition.noise_factors is not None:
        factors *= acquisition.noise_factors
    acquisition = acquisition.replace(noise_factors=factors)
    return replace(series, data=aligned, acquisition=acquisition, phase=None)


def realign(series: Series, poses: Array, mask: Array, workers: Workers) -> Series:
    """Undo head motion alone, given poses (volumes, 4, 4). See `resample`."""
    return resample(series, Warps.rigid(series.grid, poses), mask, workers)


def unwarp(image: Array, voxels: Array, jacobian: Array) -> Array:
    """Resample one image. A sample whose nearest voxel is not finite becomes NaN."""
    filled = fill_gaps(image)
    result = Spline(filled).at(voxels)
    result *= np.maximum(jacobian, _MIN_JACOBIAN)
    if filled.min() >= 0:
        # A spline overshoots at edges, and a magnitude cannot be negative.
        np.maximum(result, 0, out=result)
    if filled is not image:
        gaps = ndimage.map_coordinates(~np.isfinite(image), voxels, order=0, mode="nearest")
        result[gaps] = np.nan
    return result


def noise_factor(voxels: Array) -> float:
    """Return the standard deviation of unit white noise, interpolated at coordinates (3, n).

    Its variance is the sum of the squared interpolation weights, a product over the three axes.
    """
    variances = np.interp(voxels % 1, *_variance_between_voxels())
    return float(np.sqrt(variances.prod(axis=0).mean()))


@cache
def _variance_between_voxels() -> tuple[Array, Array]:
    """Return offsets from 0 to 1 voxel, and the sum of the squared 1D weights at each."""
    offsets, impulse = np.linspace(0, 1, 33), np.eye(21)[10]
    weights = ndimage.map_coordinates(impulse, [np.add.outer(offsets, np.arange(20))])
    return offsets, (weights**2).sum(axis=1)
