"""``denoise``: MP-PCA by DIPY, on patches large enough for hundreds of volumes.

DIPY would decompose one patch for every voxel, which takes hours at 448 volumes. Here each small
cube of voxels shares the patch around its centre.
"""

import logging
from dataclasses import replace

import numpy as np
from dipy.denoise.localpca import mppca
from scipy import ndimage
from scipy.spatial import KDTree

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.series import Series
from mcshore_bids.parallel import Workers

logger = logging.getLogger(__name__)

#: A longer series is denoised in parts, since the cost grows with the cube of the volumes.
_MOST_VOLUMES = 512
#: With fewer volumes or voxels, the eigenvalues of noise cannot be told from those of signal.
_FEWEST_VOLUMES, _FEWEST_VOXELS = 10, 125
#: DIPY's estimate of the noise holds only for patches with more voxels than volumes.
_VOXELS_PER_VOLUME = 1.5
#: Voxels around the mask that are denoised too, since the brain may move into them.
_MARGIN = 2
#: Standard deviation, in voxels, of the smoothing that gives the background phase.
_PHASE_SMOOTHING = 2.0
#: Above this SNR a magnitude has next to no bias.
_STRONG = 4.0


def denoise(series: Series, mask: Array, workers: Workers) -> Series | None:
    """Return the series denoised in and around `mask`, or None with a notice if it is too small.

    Parameters
    ----------
    series
        With a phase, its complex values are denoised.
    mask : (x, y, z)
        True in the brain.
    workers
        The threads to use.

    Returns
    -------
    Series or None
        Magnitudes without a phase. Its `noise_sigma` is that of the input.
    """
    # A voxel without noise, as outside a stripped brain, would break the law of the eigenvalues.
    usable = np.array([np.isfinite(s).all(axis=-1) & s.any(axis=-1) for s in series.data])
    usable &= ndimage.binary_dilation(mask, iterations=_MARGIN)
    if len(series.acquisition) < _FEWEST_VOLUMES or usable.sum() < _FEWEST_VOXELS:
        logger.info(
            "Denoising was skipped: it needs %d volumes and %d voxels.",
            _FEWEST_VOLUMES,
            _FEWEST_VOXELS,
        )
        return None
    noisy = series.data
    if series.phase is not None:
        noisy = remove_phase(series.data, series.phase, usable, workers)
    data, sigma = _denoise_patches(noisy, usable, workers)
    if series.phase is not None:
        # A weak voxel between neighbours of the opposite sign came out negative.
        np.abs(data, out=data)
    kind = "images" if series.phase is None else "complex images"
    logger.info("The %s were denoised. Their noise level was %.3g.", kind, sigma)
    return replace(series, data=data, phase=None, noise_sigma=sigma or None)


def remove_phase(magnitude: Array, phase: Array, mask: Array, workers: Workers) -> Array:
    """Turn complex values onto the real axis, where their noise is Gaussian and has no floor.

    Each slice of each volume has a phase of its own, which is found by smoothing in the slice.
    A strong voxel keeps its magnitude, since after an inversion its neighbours may have the
    opposite sign.

    Parameters
    ----------
    magnitude, phase : (x, y, z, volumes)
        The phase is in radians.
    mask : (x, y, z)
        Where the noise level is measured.
    workers
        The threads to use.

    Returns
    -------
    (x, y, z, volumes)
        float32, negative where noise makes it so.
    """
    result = np.array(magnitude, np.float32)

    def turn(z: int) -> None:
        values = np.nan_to_num(result[:, :, z] * np.exp(1j * phase[:, :, z]), posinf=0, neginf=0)
        smooth = ndimage.gaussian_filter(values, _PHASE_SMOOTHING, truncate=3, axes=(0, 1))
        values *= np.exp(-1j * np.angle(smooth))
        # What is left across the axis is noise, and 0.6745 σ is the median of its size.
        sigma = np.median(np.abs(values.imag[mask[:, :, z]])) / 0.6745
        np.copyto(result[:, :, z], values.real, where=np.abs(result[:, :, z]) < _STRONG * sigma)

    workers.map(turn, np.flatnonzero(mask.any(axis=(0, 1))).tolist(), "Removing the phase")
    return result


def _denoise_patches(noisy: Array, usable: Array, workers: Workers) -> tuple[Array, float]:
    """Return the denoised series, and the median noise level of its patches."""
    voxels, volumes = np.argwhere(usable), noisy.shape[3]
    longest = min(_MOST_VOLUMES, int(len(voxels) / _VOXELS_PER_VOLUME))
    parts = np.array_split(np.arange(volumes), -(-volumes // longest))
    size = min(max(int(_VOXELS_PER_VOLUME * len(parts[0])), _FEWEST_VOXELS), len(voxels))
    size -= 1 - size % 2
    edge = round(np.cbrt(size) / 1.8)
    cubes, cube_of = np.unique(voxels // edge, axis=0, return_inverse=True)
    tree, result = KDTree(voxels), np.array(noisy, np.float32)

    def clean(cube: int) -> float:
        _, nearest = tree.query(cubes[cube] * edge + (edge - 1) / 2, size)
        own, patch = cube_of.ravel()[nearest] == cube, noisy[tuple(voxels[nearest].T)]
        cleaned, sigmas = zip(*(_mppca(patch[:, part]) for part in parts), strict=True)
        result[tuple(voxels[nearest[own]].T)] = np.hstack(cleaned)[own]
        return float(np.mean(sigmas))

    sigmas = workers.map(clean, range(len(cubes)), "Denoising")
    return result, float(np.median(np.nan_to_num(sigmas)))


def _mppca(patch: Array) -> tuple[Array, float]:
    """Denoise an odd number of voxels (voxels, volumes), which DIPY sees as one row."""
    # DIPY clips at 0. It also removes the mean, so lifting the values changes nothing else.
    scale = np.abs(patch).max() or 1
    row, radius = (patch / scale + 2)[:, None, None], np.array([len(patch) // 2, 0, 0])
    cleaned, sigma = mppca(row, patch_radius=radius, return_sigma=True)
    return (cleaned[:, 0, 0] - 2) * scale, float(sigma[0, 0, 0] * scale)
