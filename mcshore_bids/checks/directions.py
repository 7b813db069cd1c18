"""Whether each volume shows the anisotropy that its row of the table promises."""

import numpy as np
from dipy.core.sphere import fibonacci_sphere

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

#: A shell of fewer volumes has no typical member.
_FEWEST_PEERS = 6
#: A smaller sample shows too few fibres.
_FEWEST_CUBES = 1000
#: A trace image is this much closer to its shell's mean than the shell's typical volume is.
_TRACE_CLOSENESS = 0.3
#: Another direction wins if it leaves this share of the given one's squared error, and lies
#: beyond this angle. Eddy currents can mimic less.
_BETTER_DIRECTION, _LEAST_ANGLE = 0.4, np.radians(40)
#: A table that is moved by some rows wins if it leaves this share of the squared error.
_BETTER_TABLE = 0.6
#: Below this b-value, in s/mm², fluid outweighs anisotropy.
_LEAST_B = 400.0


def local_means(data: Array, mask: Array) -> Array:
    """Return the mean magnitudes (cubes, volumes) of some cubes of eight voxels in the brain."""
    corners, last = sample_voxels(mask, 2500), np.array(mask.shape) - 1
    means = np.zeros((len(corners), data.shape[3]))
    for step in np.ndindex(2, 2, 2):
        means += np.abs(data[tuple(np.minimum(corners + step, last).T)]) / 8
    means = means[np.isfinite(means).all(axis=1)]
    # Fluid and air are dark in most volumes, and their logarithms are all noise.
    levels = np.median(means, axis=1)
    return np.asarray(means[levels > 0.7 * np.median(levels)] if len(means) else means)


def rows_out_of_step(means: Array, acquisition: Acquisition) -> int:
    """Return by how many rows the table lags behind the images, or 0 if it is in step.

    Parameters
    ----------
    means : (cubes, volumes)
        From `local_means`.
    acquisition
        The table as given.
    """
    terms = anisotropy_terms(acquisition.bvals, acquisition.bvecs)
    design, values = np.hstack([indicators(contrasts(acquisition)), terms]), logarithm(means).T
    if len(design) < design.shape[1] + 3:
        return 0
    left, lags = residuals(design, np.eye(len(design))), (0, 1, -1, 2, -2)
    # One dark volume can favour a move by its level, but not by its pattern.
    gram, sums = values @ values.T, values.sum(axis=1)
    grams = (gram, gram - np.outer(sums, sums) / len(means))
    levels, patterns = (
        np.array([np.vdot(left, np.roll(each, lag, (0, 1))) for lag in lags]) for each in grams
    )
    best = levels.argmin()
    better = levels[best] + 1e-6 * values.size < _BETTER_TABLE * levels[0]
    return lags[best] if better and patterns[best] < 0.95 * patterns[0] else 0


def trace_volumes(means: Array, acquisition: Acquisition) -> list[int]:
    """Return the indices of the volumes that are the mean of their shell, noise and all.

    Parameters
    ----------
    means : (cubes, volumes)
        From `local_means`.
    acquisition
        Of those volumes.
    """
    found = []
    for members in indicators(contrasts(acquisition)).T > 0:
        volumes = np.flatnonzero(members & ~acquisition.b0_mask)
        if len(volumes) > _FEWEST_PEERS:
            values = logarithm(means[:, volumes])
            values -= values.mean(axis=1, keepdims=True)
            distances = np.abs(values - np.median(values, axis=0)).mean(axis=0)
            # Where all fibres run one way, an honest volume can lie at the mean, but for its noise.
            terms = anisotropy_terms(acquisition.bvals[volumes], acquisition.bvecs[volumes])
            noise = np.abs(residuals(terms - terms.mean(axis=0), values.T)).mean(axis=1)
            close = distances < min(
                _TRACE_CLOSENESS * np.median(distances), 0.75 * np.median(noise)
            )
            found += volumes[close & (np.median(noise) > 1e-3)].tolist()
    return found


def misdirected_volumes(means: Array, acquisition: Acquisition) -> dict[int, float]:
    """Find the volumes that fit another direction as well as their peers fit their own.

    A volume in which the head moved fits no direction, and is left to motion correction.

    Parameters
    ----------
    means : (cubes, volumes)
        From `local_means`.
    acquisition
        Of those volumes.

    Returns
    -------
    dict
        For the index of each, the angle in degrees between the two directions.
    """
    volumes, found = telling_volumes(means, acquisition), {}
    while len(volumes) >= 2 * _FEWEST_PEERS and len(means) >= _FEWEST_CUBES:
        gains, angles = _better_directions(logarithm(means[:, volumes]).T, acquisition[volumes])
        if not gains.any():
            break
        found[int(volumes[gains.argmax()])] = float(np.degrees(angles[gains.argmax()]))
        volumes = np.delete(volumes, gains.argmax())
    return found


def explains_nothing(means: Array, acquisition: Acquisition) -> bool:
    """Tell whether the volumes differ in a pattern that their directions do not account for.

    Parameters
    ----------
    means : (cubes, volumes)
        From `local_means`, after motion correction.
    acquisition
        Of those volumes.
    """
    volumes = telling_volumes(means, acquisition)
    if len(volumes) < 2 * _FEWEST_PEERS or len(means) < _FEWEST_CUBES:
        return False
    common, terms = tensor_design(acquisition[volumes])
    values = residuals(common, logarithm(means[:, volumes]).T)
    values -= values.mean(axis=1, keepdims=True)
    powers = np.linalg.eigvalsh(values @ values.T)[::-1]
    explained = powers.sum() - np.sum(residuals(terms, values) ** 2)
    chance = 5 * powers.sum() / max(len(volumes) - np.linalg.matrix_rank(common), 5)
    # Five patterns that stand far above the rest are a tensor's, whatever the table says.
    patterned = (
        powers[4] > max(2 * powers[6], 0.04 * powers[0]) and powers[:5].sum() > 1e-4 * values.size
    )
    return bool(patterned and explained - chance < 0.3 * (powers[:5].sum() - chance))


def telling_volumes(magnitudes: Array, acquisition: Acquisition) -> Array:
    """Return the indices of the weighted volumes that no inversion has darkened much.

    Parameters
    ----------
    magnitudes : (voxels, volumes)
        A sample of the brain.
    acquisition
        Of those volumes.
    """
    telling, levels = acquisition.bvals >= _LEAST_B, np.median(magnitudes, axis=0)
    if (times := acquisition.inversion_times) is not None and telling.any():
        for shell in indicators(label_rows(acquisition.shell_index, acquisition.echo_times)).T > 0:
            levels[shell] /= np.median(levels[shell]) or 1
        weighted = telling.copy()
        for time in indicators(label_rows(times)).T > 0:
            if (time & weighted).any():
                telling[time] &= np.median(levels[time & weighted]) > 0.75
    return np.flatnonzero(telling)


def tensor_design(acquisition: Acquisition) -> tuple[Array, Array]:
    """Return a linear model of the log signal of weighted volumes.

    Returns
    -------
    common : (volumes, terms)
        What does not depend on direction: a level for each shell, and one for each timing.
    anisotropy : (volumes, 5)
        The terms of a traceless tensor, less what `common` explains of them.
    """
    times = acquisition.inversion_times
    # Times within a tenth of one another share a level, so that each has several directions.
    coarse = None if times is None else np.round(10 * np.log(times + 0.2))
    timings = label_rows(np.zeros(len(acquisition)), coarse, acquisition.echo_times)
    common = np.hstack([indicators(acquisition.shell_index), indicators(timings)])
    return common, residuals(common, anisotropy_terms(acquisition.bvals, acquisition.bvecs))


def _better_directions(values: Array, acquisition: Acquisition) -> tuple[Array, Array]:
    """Return by what factor another direction fits each volume better, or 0, and its angle."""
    common, _ = tensor_design(acquisition)
    terms = anisotropy_terms(acquisition.bvals, acquisition.bvecs)
    design, sphere = np.hstack([common, terms]), fibonacci_sphere(400, randomize=False)
    values = values - values.mean(axis=1, keepdims=True)
    inverse = np.linalg.pinv(design, 1e-8)
    freedom = np.maximum(1 - np.einsum("vt,tv->v", design, inverse), 1e-6)
    solution = inverse @ values
    errors = (values - design @ solution) / freedom[:, None]
    given = np.sum(errors**2, axis=1)
    shells, (gains, angles) = acquisition.shell_index, np.zeros((2, len(values)))
    usual = {shell: np.median((given * freedom)[shells == shell]) for shell in np.unique(shells)}
    # Fibres that all run one way, as in a phantom, cannot tell one direction from another.
    strengths = np.linalg.svd(solution[-5:], compute_uv=False)
    for volume in np.flatnonzero((freedom > 0.3) & (strengths[-1] > 0.2 * strengths[0])):
        typical = usual[shells[volume]] / freedom[volume] + 1e-4 * values.shape[1]
        if given[volume] * _BETTER_DIRECTION < typical:
            continue
        tensors = solution[-5:] - np.outer(inverse[-5:, volume], errors[volume])
        changes = anisotropy_terms(acquisition.bvals[volume], sphere) - terms[volume]
        others = np.sum((errors[volume] - changes @ tensors) ** 2, axis=1)
        best = others.argmin()
        angles[volume] = np.arccos(min(abs(sphere[best] @ acquisition.bvecs[volume]), 1))
        fits = others[best] < min(_BETTER_DIRECTION * given[volume], 2 * typical)
        gains[volume] = given[volume] / others[best] * (fits and angles[volume] > _LEAST_ANGLE)
    return gains, angles
