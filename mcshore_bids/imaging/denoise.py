"""``denoise``: Marchenko-Pastur PCA (Veraart et al., 2016) on overlapping patches.

DIPY's ``mppca`` decomposes one patch for every voxel, which takes hours at 448 volumes, and assumes
that voxels have independent noise, which partial Fourier, k-space filters and zero filling break.
Here each small cube of voxels has one patch, and correlated voxels count as fewer samples.
"""

import logging
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.series import Series
from mcshore_bids.parallel import Workers

logger = logging.getLogger(__name__)

#: A longer series is denoised in parts, since the cost grows with the cube of the volumes.
_MAX_VOLUMES = 512
#: With fewer volumes, the eigenvalues of noise cannot be told from those of signal. Not tuned.
_MIN_VOLUMES = 10
#: The smallest patch, in voxels. It is that of MRtrix3's ``dwidenoise``, 5 × 5 × 5.
_MIN_VOXELS = 125
#: A patch has at least this many independent samples for each volume, and this many in all.
_SAMPLES_PER_VOLUME, _MIN_SAMPLES = 1.5, 30
#: The correlation of the noise is measured up to this many voxels apart.
_MAX_LAG = 3
#: Voxels around the mask that are denoised too, since the brain may move into them.
_MARGIN = 2
#: Standard deviation, in voxels, of the smoothing that gives the background phase.
_PHASE_SMOOTHING = 2.0
#: Above this SNR the Rician bias of a magnitude, about 1 / (2 SNR²), is 3% or less.
_UNBIASED_SNR = 4.0
#: A noise level under this fraction of the residual SD of a whole-brain PCA draws a warning. It is
#: not tuned: the real scans of ``benchmarks.denoise`` have 0.6 or more.
_MIN_NOISE_FRACTION = 0.5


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
        Magnitudes without a phase. Its `noise_sigma` is that of the input, if that was found.
    """
    # A voxel without noise, as outside a stripped brain, would break the Marchenko-Pastur law.
    usable = np.array([np.isfinite(s).all(axis=-1) & s.any(axis=-1) for s in series.data])
    usable &= ndimage.binary_dilation(mask, iterations=_MARGIN)
    if len(series.acquisition) < _MIN_VOLUMES or usable.sum() < _MIN_VOXELS:
        logger.info(
            "Denoising was skipped: it needs %d volumes and %d voxels. "
            "--preproc-hook can run another denoiser.",
            _MIN_VOLUMES,
            _MIN_VOXELS,
        )
        return None
    noisy = series.data
    if series.phase is not None:
        noisy = remove_phase(series.data, series.phase, usable, workers)
    redundancy, residual_sd = noise_redundancy(noisy, usable)
    data, sigma = _denoise_patches(noisy, usable, redundancy, workers)
    if series.phase is not None:
        # A weak voxel between neighbours of the opposite sign came out negative.
        np.abs(data, out=data)
    logger.info(
        "The %s were denoised. Their noise level was %.3g, with %.1f voxels to an independent "
        "sample of noise.",
        "images" if series.phase is None else "complex images",
        sigma,
        redundancy,
    )
    if sigma < _MIN_NOISE_FRACTION * residual_sd:
        logger.warning(
            "Denoising may have removed little: it found a noise level of %.3g, but the residual "
            "SD of the voxels is %.3g. Were the images denoised or interpolated before? The fit "
            "estimates the noise itself, unless you give --noise-sigma.",
            sigma,
            residual_sd,
        )
        sigma = 0
    return replace(series, data=data, phase=None, noise_sigma=sigma or None)


def remove_phase(magnitude: Array, phase: Array, mask: Array, workers: Workers) -> Array:
    """Rotate complex values onto the real axis, where their noise is Gaussian and has no floor.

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

    def rotate(z: int) -> None:
        values = np.nan_to_num(result[:, :, z] * np.exp(1j * phase[:, :, z]), posinf=0, neginf=0)
        smooth = ndimage.gaussian_filter(values, _PHASE_SMOOTHING, truncate=3, axes=(0, 1))
        values *= np.exp(-1j * np.angle(smooth))
        # The imaginary part is now noise, whose median absolute value is 0.6745 σ.
        sigma = np.median(np.abs(values.imag[mask[:, :, z]])) / 0.6745
        np.copyto(
            result[:, :, z], values.real, where=np.abs(result[:, :, z]) < _UNBIASED_SNR * sigma
        )

    workers.map(rotate, np.flatnonzero(mask.any(axis=(0, 1))).tolist(), "Removing the phase")
    return result


def noise_redundancy(noisy: Array, usable: Array) -> tuple[float, float]:
    """Return how many voxels count as one independent sample of noise, and its rough SD.

    A sample covariance over n correlated voxels varies like one over n / κ independent ones, where
    κ = Σ ρ(d)² over all offsets d, and ρ is the correlation of their noise (Bartlett's formula).
    ρ is taken as a product over the axes. It is measured on what the leading principal components
    of the whole brain leave of each voxel. κ is 1 for white noise, and nearly 4 after zero filling
    both in-plane axes to twice their size.
    """
    voxels = np.argwhere(usable)
    voxels = voxels[:: -(-len(voxels) // 3000)]
    count = min(noisy.shape[3], _MAX_VOLUMES, len(voxels) // 4)
    sample = noisy[*voxels.T, :count].astype(float)
    leading = min(2 * count // 3, 40)
    trailing = np.linalg.eigh(sample.T @ sample)[1][:, : count - leading]
    residuals = sample @ trailing

    correlations = np.zeros((3, _MAX_LAG))
    for axis, lag in product(range(3), range(_MAX_LAG)):
        neighbours = voxels + (lag + 1) * np.eye(3, dtype=int)[axis]
        paired = neighbours[:, axis] < usable.shape[axis]
        paired[paired] = usable[*neighbours[paired].T]
        if paired.any():
            own, other = residuals[paired], noisy[*neighbours[paired].T, :count] @ trailing
            lengths = np.linalg.norm(own, axis=1) * np.linalg.norm(other, axis=1) + 1e-30
            correlations[axis, lag] = np.mean(np.vecdot(own, other) / lengths)
    redundancy = np.prod(1 + 2 * (correlations**2).sum(axis=1))
    return float(redundancy), float(np.median(np.sqrt(np.mean(residuals**2, axis=1))))


def _denoise_patches(
    noisy: Array, usable: Array, redundancy: float, workers: Workers
) -> tuple[Array, float]:
    """Return the denoised series, and the median noise level of its patches.

    A voxel gets the mean of all patches that hold it, each weighted by 1 / (1 + its rank)
    (Manjón et al., 2013, equation 3).
    """
    voxels, volumes = np.argwhere(usable), noisy.shape[3]
    redundancy = min(redundancy, len(voxels) / _MIN_SAMPLES)
    longest = min(_MAX_VOLUMES, int(len(voxels) / redundancy / _SAMPLES_PER_VOLUME))
    parts = np.array_split(np.arange(volumes), -(-volumes // longest))
    samples = max(_SAMPLES_PER_VOLUME * len(parts[0]), _MIN_SAMPLES)
    size = min(max(int(redundancy * samples), _MIN_VOXELS), len(voxels))
    # A ball of `size` voxels about the centre of a cube with this edge holds the whole cube.
    edge = round(np.cbrt(size) / 1.8)
    centres = np.unique(voxels // edge, axis=0) * edge + (edge - 1) / 2
    tree = KDTree(voxels)
    result, weights, sigmas = np.array(noisy, np.float32), np.zeros(usable.shape, np.float32), []
    result[usable] = 0

    def clean(centre: Array) -> tuple[tuple[Array, ...], Array, float, float]:
        members = tuple(voxels[tree.query(centre, size)[1]].T)
        patch = noisy[members]
        found = [_mppca(patch[:, part], redundancy) for part in parts]
        cleaned, ranks, levels = zip(*found, strict=True)
        return members, np.hstack(cleaned), 1 / (1 + sum(ranks)), float(np.mean(levels))

    def accumulate(batch: slice) -> None:
        # One thread adds the patches in their order, so the sums do not depend on the threads.
        for members, cleaned, weight, sigma in workers.map(clean, list(centres[batch])):
            result[members] += weight * cleaned
            weights[members] += weight
            sigmas.append(sigma)

    batches = workers.at_most(16 * workers.n_jobs).chunks(len(centres))
    replace(workers, n_jobs=1).map(accumulate, batches, "Denoising")
    result /= np.where(usable, weights, 1)[..., None]
    return result, float(np.median(sigmas))


def _mppca(patch: Array, redundancy: float) -> tuple[Array, int, float]:
    """Return a patch (voxels, volumes) without its noise components, its rank, and the noise SD.

    By the Marchenko-Pastur law, k eigenvalues of pure noise with ν degrees of freedom span
    4 √(k / ν) times their mean. Noise is the largest set of lowest eigenvalues that spans no more
    (Veraart et al., 2016). ν is the number of independent samples, less one for the mean and one
    for each signal component (Cordero-Grande et al., 2019).
    """
    mean = patch.mean(axis=0, dtype=float)
    centred = patch - mean
    eigenvalues, eigenvectors = np.linalg.eigh(centred.T @ centred)
    counts = np.arange(1, len(eigenvalues) + 1)
    dof = len(patch) / redundancy - 1 - (len(eigenvalues) - counts)
    means = np.cumsum(eigenvalues.clip(0)) / counts
    last = np.flatnonzero(eigenvalues - eigenvalues[0] <= 4 * np.sqrt(counts / dof) * means)[-1]
    signal = eigenvectors[:, last + 1 :]
    cleaned = (centred @ signal @ signal.T + mean).astype(np.float32)
    return cleaned, signal.shape[1], float(np.sqrt(means[last] / (redundancy * dof[last])))
