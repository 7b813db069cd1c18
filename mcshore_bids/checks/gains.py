"""The scales of the images that were joined into one series, judged by their mean signals."""

import math
from collections.abc import Iterable

import numpy as np
from scipy.optimize import least_squares
from scipy.sparse.csgraph import connected_components

from mcshore_bids.arrays import Array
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

#: Drift and motion change a head's mean by less, so a smaller gain is left alone.
_LEAST_GAIN = 0.03
#: A step within one image is beyond a scanner's drift, and beyond this many standard errors of an
#: estimate that has this many degrees of freedom.
_LEAST_STEP, _LEAST_Z, _LEAST_FREEDOM = 0.1, 6.0, 4.5
#: The scatter of the logarithm of a head's mean, and the most that its anisotropy adds.
_SCATTER, _ANISOTROPY = 0.02, 0.3
#: The rate of a decay, over its rate so far, stays below this. Anisotropy allows a little over 1.
_FASTEST_DECAY = 1.05
#: No head's mean signal falls faster with echo time than at this T2, in seconds.
_SHORTEST_T2 = 0.02
#: A lattice of this many voxels gives an image's mean to a fraction of a percent.
_ENOUGH_VOXELS = 40_000


def like_gains(levels: Array, acquisition: Acquisition, images: Array) -> tuple[Array, Array]:
    """Compare joined images by their like volumes: those of one shell and the same timings.

    Parameters
    ----------
    levels : (volumes,)
        The head's mean magnitude.
    acquisition
        Of those volumes.
    images : (volumes,)
        The image, from 0, that each came from.

    Returns
    -------
    gains : (images,)
        Relative to the image's anchor. Exactly 1 where the difference is within drift and noise.
    anchors : (images,)
        The first image that a chain of like volumes links it to, which may be itself.
    """
    cells = indicators(contrasts(acquisition))
    members = np.equal.outer(images, np.arange(images.max() + 1)).astype(float)
    shared = cells.T @ members
    linked = connected_components(shared.T @ shared)[1]
    anchors, gains = np.unique(linked, return_index=True)[1][linked], np.ones(len(linked))
    free = anchors != np.arange(len(anchors))
    if free.any():
        terms = anisotropy_terms(acquisition.bvals, acquisition.bvecs)
        steps, errors = _robust_steps(logarithm(levels), members[:, free], cells, terms)
        gains[free] = np.exp(steps * (np.abs(steps) > np.maximum(_LEAST_GAIN, 2 * errors)))
    return gains, anchors


def gain_step(levels: Array, acquisition: Acquisition) -> tuple[int, float] | None:
    """Find where like volumes change their scale, as when two runs were merged into one image.

    Parameters
    ----------
    levels : (volumes,)
        The head's mean magnitude.
    acquisition
        Of those volumes.

    Returns
    -------
    index, gain
        Of the first volume on the other scale. None if there is no clear step.
    """
    terms = anisotropy_terms(acquisition.bvals, acquisition.bvecs)
    design = np.hstack([indicators(contrasts(acquisition)), terms])
    left = residuals(design, np.eye(len(levels)))
    if (freedom := left.trace() - 1) < _LEAST_FREEDOM:
        return None
    values, steps = left @ logarithm(levels), left[::-1].cumsum(axis=0)[::-1]
    lengths = np.linalg.norm(steps, axis=1) + 1e-3
    start = int(np.abs(steps @ values / lengths).argmax())
    size = steps[start] @ values / lengths[start] ** 2
    scatter = max(np.linalg.norm(values - size * steps[start]) / freedom**0.5, _SCATTER / 2)
    clear = abs(size) > max(_LEAST_STEP, _LEAST_Z * scatter / lengths[start])
    # One or two volumes at an end are no run, and have their own check.
    return (start, float(np.exp(size))) if clear and 2 < start < len(levels) - 2 else None


def decay_gains(levels: Array, acquisition: Acquisition, scales: Array) -> dict[int, float]:
    """Find a scale that breaks the decay of the signal with b or with echo time.

    The logarithm of any mixture of decays falls ever more slowly, and never stops falling. That
    shows a gross gain between images that have no like volumes.

    Parameters
    ----------
    levels : (volumes,)
        The head's mean magnitude.
    acquisition
        At one inversion time, or without any.
    scales : (volumes,)
        Labels the volumes that are known to be on one scale.

    Returns
    -------
    dict
        For the first label that breaks each decay, the gain nearest to 1 that would explain it.
    """
    shells, echoes, found = acquisition.shell_index, acquisition.echo_times, {}
    decays = [(acquisition.echo_mask(), shells, acquisition.bvals * FW_DIFFUSIVITY)]
    if echoes is not None:
        decays.append((shells == shells.min(), label_rows(echoes), echoes / _SHORTEST_T2))
    for chosen, labels, exponents in decays:
        steps = [np.flatnonzero(chosen & (labels == label)) for label in np.unique(labels[chosen])]
        x, y = ([np.median(v[step]) for step in steps] for v in (exponents, logarithm(levels)))
        for k in range(1, len(steps)):
            rate = (y[0] - y[k - 1]) / (x[k - 1] - x[0]) if k > 1 else 1
            limits = y[k - 1] - rate * (x[k] - x[k - 1]) * np.array([_FASTEST_DECAY, 0])
            excess = y[k] - np.clip(y[k], limits.min(), y[k - 1])
            if scales[steps[k][0]] not in scales[steps[k - 1]] and abs(excess) > _LEAST_GAIN:
                found[int(scales[steps[k][0]])] = float(np.exp(excess))
                break
    return found


def brightest_time(levels: Array, acquisition: Acquisition) -> Array:
    """Return True for the volumes of the inversion time that lies furthest from any null."""
    times = label_rows(0 * levels, acquisition.inversion_times)
    return np.asarray(times == times[levels.argmax()])


def is_levelled(data: Array, mask: Array, acquisition: Acquisition) -> bool:
    """Tell whether the b = 0 images were scaled to one mean, though inversion must darken some.

    Parameters
    ----------
    data : (x, y, z, volumes)
    mask : (x, y, z)
    acquisition
        Of those volumes.
    """
    volumes = np.flatnonzero(acquisition.b0_mask & acquisition.echo_mask())
    if not len(volumes) or not has_t1_contrast(unweighted := acquisition[volumes]):
        return False
    times = indicators(label_rows(unweighted.inversion_times))
    step = max(1, math.isqrt(mask.size // _ENOUGH_VOXELS))

    def spread(samples: Iterable[Array]) -> float:
        values = np.vstack([each.take(volumes, axis=1) for each in samples])
        sums = np.nan_to_num(np.abs(values), posinf=0).sum(axis=0, dtype=float)
        return float(np.ptp(logarithm(sums @ times / times.sum(axis=0))))

    brain = spread([data[tuple(sample_voxels(mask, _ENOUGH_VOXELS // 4).T)]])
    whole = spread(row for slab in data[::step] for row in slab[::step])
    # Heads of white and grey matter, from fixed tissue to a high field, at a poor SNR.
    t1 = np.geomspace(0.3, 1.5, 12)[:, None] * [1, 1.5]
    least = np.ptp(np.log(np.hypot(recovery(unweighted, t1), 0.15).mean(axis=1)), axis=1).min()
    return bool(least > 0.2 and (brain < 0.25 * least or whole < 0.02))


def _robust_steps(values: Array, members: Array, cells: Array, terms: Array) -> tuple[Array, Array]:
    """Return each image's step in `values` and its standard error, whatever a few volumes do."""
    prior = np.hstack([np.zeros((5, members.shape[1])), np.eye(5) * _SCATTER / _ANISOTROPY])
    centred = residuals(cells, np.column_stack([members, terms]))
    covariance = np.linalg.inv(centred.T @ centred + prior.T @ prior)
    # Cells that one image alone has say nothing of a gain.
    used = cells[:, np.abs(cells.T @ np.abs(centred[:, : members.shape[1]])).sum(axis=1) > 1e-6]
    rows = used.any(axis=1)
    design = np.block(
        [[np.column_stack([members, terms, used])[rows]], [prior, np.zeros((5, used.shape[1]))]]
    )
    target = np.r_[values[rows], np.zeros(5)]
    start = np.linalg.lstsq(design, target)[0]
    fit = least_squares(
        lambda x: design @ x - target, start, lambda _: design, loss="soft_l1", f_scale=_SCATTER / 4
    )
    count = members.shape[1]
    return fit.x[:count], _SCATTER * np.sqrt(covariance.diagonal()[:count])
