"""Whether the parts of a series are on one intensity scale, judged by their mean signals.

`means` (volumes,) holds the head's mean magnitudes, and `acquisition` describes the same volumes.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from mcshore_bids.arrays import Array, release
from mcshore_bids.checks.design import (
    anisotropy_terms,
    contrasts,
    indicators,
    label_rows,
    logarithm,
    residuals,
    sample_voxels,
)
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.identifiability import has_t1_contrast
from mcshore_bids.model.kernel import FW_DIFFUSIVITY, recovery

# The functions return gains as factors. The thresholds are on their logarithms, so 0.03 is about
# 3%. They were tuned on the scans of ``benchmarks.checks``.
#: A joined image is rescaled if its gain exceeds this, and this many standard errors.
_MIN_GAIN, _MIN_GAIN_Z = 0.03, 2.0
#: A step within one image must exceed this gain, which is more than a scanner drifts,
_MIN_STEP = 0.1
#: and this many standard errors.
_MIN_STEP_Z = 6.0
#: An image is reported if it is further than this outside the physical bounds of a decay.
_MIN_EXCESS = 0.1
#: Inversion times count as equalised if the whole image's mean varies by less than this,
_MAX_IMAGE_RANGE = 0.02
#: or the brain's mean by less than this fraction of the least that recovery would give.
_MAX_BRAIN_RANGE = 0.25
#: That is tested only if recovery must vary the brain's mean by more than this.
_MIN_EXPECTED_RANGE = 0.2

#: The SD of a head's log mean between repeats, and the prior SD of its anisotropy.
_LEVEL_SD, _ANISOTROPY_SD = 0.02, 0.3
#: In seconds. A judgement of the shortest mean T2 that a brain could have.
_MIN_T2 = 0.02


def image_gains(means: Array, acquisition: Acquisition, images: Array) -> tuple[Array, Array]:
    """Estimate the gains of joined images from their volumes of the same contrast.

    `images` (volumes,) says which image, from 0, each volume came from.

    Returns
    -------
    gains : (images,)
        Relative to the image's reference. Exactly 1 where the difference is not significant.
    references : (images,)
        The first image that shared contrasts link it to, directly or not. It may be itself.
    """
    members = np.equal.outer(images, np.arange(images.max() + 1)).astype(float)
    shared = indicators(contrasts(acquisition)).T @ members
    linked = connected_components(shared.T @ shared)[1]
    references, gains = np.unique(linked, return_index=True)[1][linked], np.ones(len(linked))
    free = references != np.arange(len(references))
    regressors = members[:, free].T @ _residual_matrix(acquisition)
    covariance = np.linalg.inv(regressors @ members[:, free])
    logs, errors = covariance @ regressors @ logarithm(means), np.sqrt(covariance.diagonal())
    significant = np.abs(logs) > np.maximum(_MIN_GAIN, _MIN_GAIN_Z * _LEVEL_SD * errors)
    gains[free] = np.exp(logs * significant)
    return gains, references


def gain_step(means: Array, acquisition: Acquisition) -> tuple[int, float] | None:
    """Find a change point in the gain, as when two runs were merged into one image.

    Returns
    -------
    index, gain
        Of the first volume on the second scale. None if there is no significant step.
    """
    matrix, values = _residual_matrix(acquisition), logarithm(means)
    # Row k is the regressor of a step at volume k. A run has at least three volumes.
    steps = np.triu(np.ones(matrix.shape))
    scores, information = steps @ matrix @ values, np.vecdot(steps @ matrix, steps) + 1e-6
    start, dof = int(np.argmax(scores**2 / information)), matrix.trace() - 1
    if dof < 4 or not 2 < start < len(means) - 2:
        return None
    size = scores[start] / information[start]
    variance = max((values @ matrix @ values - size * scores[start]) / dof, _LEVEL_SD**2 / 4)
    limit = max(_MIN_STEP, _MIN_STEP_Z * np.sqrt(variance / information[start]))
    return (start, float(np.exp(size))) if abs(size) > limit else None


def decay_gains(means: Array, acquisition: Acquisition, scale_groups: Array) -> dict[int, float]:
    """Find a gross gain between images that share no contrast, from the decay with b or echo time.

    The logarithm of a sum of decaying exponentials is decreasing and convex. So each mean lies
    below the one before it, and above the line that continues the decay so far. The first step
    falls no faster than free water does with b, or `_MIN_T2` with echo time.

    `acquisition` has at most one inversion time. `scale_groups` (volumes,) labels the volumes that
    are known to be on one scale.

    Returns
    -------
    dict
        For the first label that breaks each decay, the gain nearest to 1 that would explain it.
    """
    shells, echoes, found = acquisition.shell_index, acquisition.echo_times, {}
    decays = [(acquisition.echo_mask(), shells, acquisition.bvals * FW_DIFFUSIVITY)]
    if echoes is not None:
        decays.append((shells == shells.min(), label_rows(echoes), echoes / _MIN_T2))
    for chosen, labels, exponents in decays:
        steps = [np.flatnonzero(chosen & (labels == label)) for label in np.unique(labels[chosen])]
        x, y = ([np.median(v[step]) for step in steps] for v in (exponents, logarithm(means)))
        for k in range(1, len(steps)):
            rate = max((y[0] - y[k - 1]) / (x[k - 1] - x[0]), 0) if k > 1 else 1
            excess = y[k] - np.clip(y[k], y[k - 1] - rate * (x[k] - x[k - 1]), y[k - 1])
            group = int(scale_groups[steps[k][0]])
            if group not in scale_groups[steps[k - 1]] and abs(excess) > _MIN_EXCESS:
                found[group] = float(np.exp(excess))
                break
    return found


def brightest_time(means: Array, acquisition: Acquisition) -> Array:
    """Return a mask (volumes,) of the inversion time with the brightest volume: it has no null."""
    times = label_rows(0 * means, acquisition.recovery_times)
    return np.asarray(times == times[means.argmax()])


def is_equalised(data: Array, mask: Array, acquisition: Acquisition) -> bool:
    """Tell whether the b = 0 images were scaled to one mean, though inversion must darken some."""
    volumes = np.flatnonzero(acquisition.b0_mask & acquisition.echo_mask())
    if not len(volumes) or not has_t1_contrast(unweighted := acquisition[volumes]):
        return False
    times = indicators(label_rows(unweighted.recovery_times))

    def log_range(region: Array) -> float:
        values = data[(*sample_voxels(region, 40_000).T[..., None], volumes)]
        sums = np.nan_to_num(np.abs(values), posinf=0).sum(axis=0, dtype=float)
        return float(np.ptp(logarithm(sums @ times / times.sum(axis=0))))

    # The smallest range that any pair of white and grey matter would give, from formalin-fixed
    # tissue (T1 = 0.3 s) to a high field (1.5 s), with a noise floor of 15%.
    t1 = np.geomspace(0.3, 1.5, 12)[:, None] * [1, 1.5]
    expected = np.ptp(np.log(np.hypot(recovery(unweighted, t1), 0.15).mean(axis=1)), axis=1).min()
    return expected > _MIN_EXPECTED_RANGE and (
        log_range(mask) < _MAX_BRAIN_RANGE * expected
        or log_range(np.ones_like(mask)) < _MAX_IMAGE_RANGE
    )


def have_one_maximum(data: Array, groups: Array) -> bool:
    """Tell whether two or more groups of volumes all have the same maximum, up to rounding."""
    if not np.ptp(groups):
        return False
    peaks = np.zeros(len(groups))
    for slab in data:
        peaks = np.fmax(peaks, np.fmax.reduce(slab, axis=(0, 1)))
        release(slab)
    maxima = np.array([peaks[groups == group].max() for group in np.unique(groups)])
    return bool(maxima.min() > 0.9999 * maxima.max())


def _residual_matrix(acquisition: Acquisition) -> Array:
    """Return the matrix that turns the logarithms of `means` into regression residuals.

    The regressors are a constant for each contrast, and the anisotropy of one diffusion tensor
    for the whole head. The tensor has a ridge prior, so that a short series keeps some degrees of
    freedom.
    """
    matrix = residuals(indicators(contrasts(acquisition)), np.eye(len(acquisition)))
    terms = matrix @ anisotropy_terms(acquisition.bvals, acquisition.bvecs)
    normal = terms.T @ terms + (_LEVEL_SD / _ANISOTROPY_SD) ** 2 * np.eye(5)
    return np.asarray(matrix - terms @ np.linalg.solve(normal, terms.T))
