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
#: Voxels whose noise correlates more than this do not share a patch, up to this many voxels apart.
_MOST_CORRELATION, _LONGEST_STRIDE = 0.15, 4
#: A noise level below this share of the voxels' own scatter is a failure to find it.
_LEAST_NOISE = 0.5
_SHARED_NOISE = "neighbours share their noise, as after zero filling or interpolation"


def denoise(series: Series, mask: Array, workers: Workers) -> Series | None:
    """Return the series denoised in and around `mask`, or None with a notice if it cannot be.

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
    strides, scatter = _independent_strides(noisy, usable)
    if usable.sum() < _FEWEST_VOXELS * np.prod(strides):
        logger.warning("Denoising was skipped: %s, and too few voxels are left.", _SHARED_NOISE)
        return None
    data, sigma = _denoise_lattices(noisy, usable, strides, workers)
    if sigma < _LEAST_NOISE * scatter:
        logger.warning(
            "Denoising was skipped: it found a noise level of %.3g where the voxels scatter by "
            "%.3g. That happens where %s.",
            sigma,
            scatter,
            _SHARED_NOISE,
        )
        return None
    if max(strides) > 1:
        logger.info(
            "In this scan %s. So each patch takes voxels that lie %s apart.",
            _SHARED_NOISE,
            " × ".join(map(str, strides)),
        )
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


def _independent_strides(noisy: Array, usable: Array) -> tuple[list[int], float]:
    """Return how far apart, along each axis, voxels have noise of their own, and its rough level.

    Noise is what the leading components of the whole brain leave of a voxel.
    """
    voxels = np.argwhere(usable)
    voxels = voxels[:: -(-len(voxels) // 3000)]
    volumes = np.arange(min(noisy.shape[3], _MOST_VOLUMES, len(voxels) // 4))
    sample = noisy[tuple(voxels.T)][:, volumes].astype(float)
    leading = min(2 * len(volumes) // 3, 40)
    rest = np.linalg.eigh(sample.T @ sample)[1][:, : len(volumes) - leading]
    noise = sample @ rest

    def correlation(offset: Array) -> float:
        inside = np.asarray((voxels + offset < usable.shape).all(axis=1))
        inside[inside] = usable[tuple((voxels[inside] + offset).T)]
        own, other = noise[inside], noisy[tuple((voxels[inside] + offset).T)][:, volumes] @ rest
        lengths = np.linalg.norm(own, axis=1) * np.linalg.norm(other, axis=1) + 1e-30
        return float(np.mean(np.vecdot(own, other) / lengths)) if inside.any() else 0.0

    # A patch of few volumes has voxels to spare, and their residuals hold some signal.
    longest = _LONGEST_STRIDE if 4 * len(volumes) > _FEWEST_VOXELS else 2
    strides = [
        next((n for n in range(1, longest) if correlation(n * axis) < _MOST_CORRELATION), longest)
        for axis in np.eye(3, dtype=int)
    ]
    return strides, float(np.median(np.sqrt(np.mean(noise**2, axis=1))))


def _denoise_lattices(
    noisy: Array, usable: Array, strides: list[int], workers: Workers
) -> tuple[Array, float]:
    """Return the denoised series, and the median noise level of its patches."""
    result, sigmas = np.array(noisy, np.float32), []
    for start in np.ndindex(*strides):
        lattice = tuple(map(slice, start, [None] * 3, strides))
        if usable[lattice].sum() >= _FEWEST_VOXELS / 2:
            sigmas += _denoise_patches(noisy[lattice], usable[lattice], result[lattice], workers)
    return result, float(np.median(np.nan_to_num(sigmas)))


def _denoise_patches(noisy: Array, usable: Array, result: Array, workers: Workers) -> list[float]:
    """Write the denoised voxels to `result`, and return the noise level of each patch."""
    voxels, volumes = np.argwhere(usable), noisy.shape[3]
    longest = min(_MOST_VOLUMES, int(len(voxels) / _VOXELS_PER_VOLUME))
    parts = np.array_split(np.arange(volumes), -(-volumes // longest))
    size = min(max(int(_VOXELS_PER_VOLUME * len(parts[0])), _FEWEST_VOXELS), len(voxels))
    size -= 1 - size % 2
    edge = round(np.cbrt(size) / 1.8)
    cubes, cube_of = np.unique(voxels // edge, axis=0, return_inverse=True)
    tree = KDTree(voxels)

    def clean(cube: int) -> float:
        _, nearest = tree.query(cubes[cube] * edge + (edge - 1) / 2, size)
        own, patch = cube_of.ravel()[nearest] == cube, noisy[tuple(voxels[nearest].T)]
        cleaned, sigmas = zip(*(_mppca(patch[:, part]) for part in parts), strict=True)
        result[tuple(voxels[nearest[own]].T)] = np.hstack(cleaned)[own]
        return float(np.mean(sigmas))

    return workers.map(clean, range(len(cubes)), "Denoising")


def _mppca(patch: Array) -> tuple[Array, float]:
    """Denoise an odd number of voxels (voxels, volumes), which DIPY sees as one row."""
    # DIPY clips at 0. It also removes the mean, so lifting the values changes nothing else.
    scale = np.abs(patch).max() or 1
    row, radius = (patch / scale + 2)[:, None, None], np.array([len(patch) // 2, 0, 0])
    cleaned, sigma = mppca(row, patch_radius=radius, return_sigma=True)
    return (cleaned[:, 0, 0] - 2) * scale, float(sigma[0, 0, 0] * scale)
