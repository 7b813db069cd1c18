"""Whether each volume shows the anisotropy that its row of the gradient table predicts.

All tests regress the log signal on a mean for each contrast and a traceless tensor. Their argument
`means` (cubes, volumes) comes from `local_means`, and `acquisition` describes the same volumes.
"""

import numpy as np
from dipy.core.sphere import fibonacci_sphere

from mcshore_bids.arrays import Array
from mcshore_bids.checks.design import (
    anisotropy_terms,
    contrasts,
    indicators,
    label_rows,
    logarithm,
    magnitudes_at,
    residuals,
    sample_voxels,
)
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.voxels import Dropouts

# The thresholds were tuned on the scans of ``benchmarks.checks``.
#: A table that is shifted by some rows must remove this fraction of the squared residual,
_MIN_SHIFT_IMPROVEMENT = 0.4
#: and this fraction once each volume's mean brightness has been removed.
_MIN_CENTRED_IMPROVEMENT = 0.05
#: A trace image is at most this fraction of the typical distance from its shell's mean image,
_MAX_TRACE_DISTANCE = 0.3
#: and at most this fraction of the distance that noise alone would give.
_MAX_TRACE_NOISE = 0.75
#: Another direction must divide a volume's squared residual by this factor,
_MIN_DIRECTION_RATIO = 2.5
#: and differ by this many degrees. Eddy currents can mimic a smaller angle.
_MIN_ANGLE = 40.0
#: The squared residual that is left may be at most this many times that of a typical volume.
_MAX_LEFT_RATIO = 2.0
#: A table is not the scan's if it explains less than this fraction of the anisotropy.
_MIN_EXPLAINED = 0.3

# These say when a test cannot be made. They were chosen on the same scans.
#: The tests need this many volumes in a shell, and this many cubes.
_MIN_VOLUMES, _MIN_CUBES = 6, 1000
#: The other volumes do not predict one whose leverage in the regression is higher than this.
_MAX_LEVERAGE = 0.7
#: Fibres must run in all directions: the weakest of the tensors' five principal components must
#: have this fraction of the SD of the strongest. Parallel fibres, as in a phantom, do not.
_MIN_WEAKEST_SD = 0.2
#: Anisotropy shows above the noise if the fifth component has this many times the variance of the
#: seventh.
_MIN_VARIANCE_GAP = 2.0
#: Below this b-value, in s/mm², free water outweighs anisotropy.
_MIN_B = 400.0


def local_means(data: Array, mask: Array, dropouts: Dropouts | None = None) -> Array:
    """Return the mean magnitudes (cubes, volumes) of a sample of 2 × 2 × 2 cubes in the brain."""
    cubes = sample_voxels(mask, 2500)[:, None] + list(np.ndindex(2, 2, 2))
    voxels = np.minimum(cubes, np.array(mask.shape) - 1).reshape(-1, 3)
    means = magnitudes_at(data, voxels, dropouts).reshape(-1, 8, data.shape[3]).mean(1, float)
    # CSF and air are dark in most volumes, and their logarithms are all noise.
    levels = np.median(means, axis=1)
    return np.asarray(means[levels > 0.7 * np.median(levels)] if len(means) else means)


def rows_out_of_step(means: Array, acquisition: Acquisition) -> int:
    """Return by how many rows, up to two either way, the table lags behind the images, or 0."""
    terms = anisotropy_terms(acquisition.bvals, acquisition.bvecs)
    design, values = np.hstack([indicators(contrasts(acquisition)), terms]), logarithm(means).T
    if len(design) < design.shape[1] + 3:
        return 0
    projection, lags = residuals(design, np.eye(len(design))), (0, 1, -1, 2, -2)
    # One dark volume can favour a shift by its brightness. So the shift must also help when each
    # volume's mean is removed. Either squared residual is the trace of projection × Gram matrix.
    gram, sums = values @ values.T, values.sum(axis=1)
    raw, centred = (
        np.array([np.vdot(projection, np.roll(each, lag, (0, 1))) for lag in lags])
        for each in (gram, gram - np.outer(sums, sums) / len(means))
    )
    best = raw.argmin()
    better = raw[best] + 1e-6 * values.size < (1 - _MIN_SHIFT_IMPROVEMENT) * raw[0]
    also_centred = centred[best] < (1 - _MIN_CENTRED_IMPROVEMENT) * centred[0]
    return lags[best] if better and also_centred else 0


def trace_volumes(means: Array, acquisition: Acquisition) -> list[int]:
    """Return the indices of the volumes that are the mean of their shell, noise included."""
    found = []
    for members in indicators(contrasts(acquisition)).T > 0:
        volumes = np.flatnonzero(members & ~acquisition.b0_mask)
        if len(volumes) > _MIN_VOLUMES:
            values = logarithm(means[:, volumes])
            values -= values.mean(axis=1, keepdims=True)
            distances = np.abs(values - np.median(values, axis=0)).mean(axis=0)
            # Where all fibres are parallel, a measured volume can equal the mean but for its noise.
            terms = anisotropy_terms(acquisition.bvals[volumes], acquisition.bvecs[volumes])
            noise = np.median(np.abs(residuals(terms - terms.mean(axis=0), values.T)).mean(axis=1))
            limit = min(_MAX_TRACE_DISTANCE * np.median(distances), _MAX_TRACE_NOISE * noise)
            found += volumes[(distances < limit) & (noise > 1e-3)].tolist()
    return found


def misdirected_volumes(means: Array, acquisition: Acquisition) -> dict[int, float]:
    """Find the volumes that fit another direction as well as the other volumes fit their own.

    A volume in which the head moved fits no direction, and is left to motion correction.

    Returns
    -------
    dict
        For the index of each, the angle in degrees between the two directions.
    """
    volumes, found = informative_volumes(means, acquisition), {}
    while len(volumes) >= 2 * _MIN_VOLUMES and len(means) >= _MIN_CUBES:
        ratios, angles = _better_directions(logarithm(means[:, volumes]).T, acquisition[volumes])
        if not ratios.any():
            break
        found[int(volumes[ratios.argmax()])] = float(angles[ratios.argmax()])
        volumes = np.delete(volumes, ratios.argmax())
    return found


def explains_nothing(means: Array, acquisition: Acquisition) -> bool:
    """Tell whether the images show anisotropy that the table's directions do not account for."""
    volumes = informative_volumes(means, acquisition)
    if len(volumes) < 2 * _MIN_VOLUMES or len(means) < _MIN_CUBES:
        return False
    isotropic, terms = tensor_design(acquisition[volumes])
    values = residuals(isotropic, logarithm(means[:, volumes]).T)
    values -= values.mean(axis=1, keepdims=True)
    powers = np.linalg.eigvalsh(values @ values.T)[::-1]
    explained = powers.sum() - np.sum(residuals(terms, values) ** 2)
    chance = 5 * powers.sum() / max(len(volumes) - np.linalg.matrix_rank(isotropic), 5)
    # Whatever the table says, anisotropy shows as five principal components well above the rest.
    needed = max(_MIN_VARIANCE_GAP * powers[6], _MIN_WEAKEST_SD**2 * powers[0])
    anisotropic = powers[4] > needed and powers[:5].sum() > 1e-4 * values.size
    return bool(anisotropic and explained - chance < _MIN_EXPLAINED * (powers[:5].sum() - chance))


def informative_volumes(magnitudes: Array, acquisition: Acquisition) -> Array:
    """Return the indices of the weighted volumes that are not near an inversion null.

    `magnitudes` (voxels, volumes) is a sample of the brain.
    """
    useful, levels = acquisition.bvals >= _MIN_B, np.median(magnitudes, axis=0)
    if (times := acquisition.recovery_times) is not None and useful.any():
        for shell in indicators(label_rows(acquisition.shell_index, acquisition.echo_times)).T > 0:
            levels[shell] /= np.median(levels[shell]) or 1
        weighted = useful.copy()
        for time in indicators(label_rows(times)).T > 0:
            if (time & weighted).any():
                useful[time] &= np.median(levels[time & weighted]) > 0.75
    return np.flatnonzero(useful)


def tensor_design(acquisition: Acquisition) -> tuple[Array, Array]:
    """Return a linear model of the log signal of weighted volumes.

    Returns
    -------
    isotropic : (volumes, terms)
        A mean for each shell, and one for each inversion and echo time.
    anisotropic : (volumes, 5)
        The regressors of a traceless tensor, made orthogonal to `isotropic`.
    """
    times = acquisition.recovery_times
    # Times within a tenth of one another share a mean, so that each mean has several directions.
    coarse = None if times is None else np.round(10 * np.log(times + 0.2))
    timings = label_rows(np.zeros(len(acquisition)), coarse, acquisition.echo_times)
    isotropic = np.hstack([indicators(acquisition.shell_index), indicators(timings)])
    return isotropic, residuals(isotropic, anisotropy_terms(acquisition.bvals, acquisition.bvecs))


def _better_directions(values: Array, acquisition: Acquisition) -> tuple[Array, Array]:
    """Return by what factor another direction fits each volume better, or 0, and its angle.

    Each volume of `values` (volumes, cubes) is compared with the tensors of all the others. Its
    leave-one-out residual is e / (1 − h), for the residual e and the leverage h of the full fit.
    """
    terms = anisotropy_terms(acquisition.bvals, acquisition.bvecs)
    design = np.hstack([tensor_design(acquisition)[0], terms])
    values, inverse = values - values.mean(axis=1, keepdims=True), np.linalg.pinv(design, 1e-8)
    dof, solution = np.maximum(1 - np.einsum("vt,tv->v", design, inverse), 1e-6), inverse @ values
    errors = (values - design @ solution) / dof[:, None]
    given, sphere = np.sum(errors**2, axis=1), fibonacci_sphere(400, randomize=False)
    shells, (ratios, angles) = acquisition.shell_index, np.zeros((2, len(values)))
    usual = {shell: np.median((given * dof)[shells == shell]) for shell in np.unique(shells)}
    strengths = np.linalg.svd(solution[-5:], compute_uv=False)
    testable = (1 - dof < _MAX_LEVERAGE) & (strengths[-1] > _MIN_WEAKEST_SD * strengths[0])
    for volume in np.flatnonzero(testable):
        typical = usual[shells[volume]] / dof[volume] + 1e-4 * values.shape[1]
        if given[volume] < _MIN_DIRECTION_RATIO * typical:
            continue
        tensors = solution[-5:] - np.outer(inverse[-5:, volume], errors[volume])
        changes = anisotropy_terms(acquisition.bvals[volume], sphere) - terms[volume]
        others = np.sum((errors[volume] - changes @ tensors) ** 2, axis=1)
        best = others.argmin()
        cosine = min(abs(sphere[best] @ acquisition.bvecs[volume]), 1)
        angles[volume] = np.degrees(np.arccos(cosine))
        fits = others[best] < min(given[volume] / _MIN_DIRECTION_RATIO, _MAX_LEFT_RATIO * typical)
        ratios[volume] = given[volume] / others[best] * (fits and angles[volume] > _MIN_ANGLE)
    return ratios, angles
