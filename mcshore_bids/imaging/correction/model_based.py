"""``motion``: registering each volume to what the other volumes predict of it."""

import logging

import numpy as np
from nibabel.affines import voxel_sizes
from scipy import ndimage

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.guard import trusted_poses
from mcshore_bids.imaging.correction.linking import link
from mcshore_bids.imaging.correction.predictor import VolumePredictor, contrast_groups
from mcshore_bids.imaging.correction.rigid import about_median, to_parameters, to_poses
from mcshore_bids.imaging.correction.sampling import Sampler, make_samplers
from mcshore_bids.imaging.correction.trajectory import UNKNOWN, most_likely_path
from mcshore_bids.imaging.series import Series
from mcshore_bids.parallel import Workers

logger = logging.getLogger(__name__)

_MOST_ROUNDS = 12
#: A level ends when the poses change by less than this, in mm, as a root mean square.
_COARSE_TOLERANCE, _FINE_TOLERANCE = 0.1, 0.025
#: No point counts as more exact than this share of the median misfit.
_LEAST_MISFIT = 0.1
#: A volume that shows less than this share of its prediction is spoilt.
_LEAST_GAIN = 0.25
#: Sets of different contrast are compared at this depth in the brain, in mm, and below.
_DEPTH = 8.0


def estimate_motion(series: Series, mask: Array, workers: Workers) -> Array:
    """Return the pose (volumes, 4, 4) of the brain in `mask`, relative to its median pose.

    Parameters
    ----------
    series
        Magnitude or signed.
    mask : (x, y, z) of bool
        The brain.
    workers
        The threads to use.

    Returns
    -------
    (volumes, 4, 4)
        From the head at rest to each volume, in scanner coordinates.
    """
    coarse, fine = make_samplers(series, mask, workers)
    predictor = VolumePredictor.for_acquisition(series.acquisition)
    poses = np.tile(np.eye(4), (len(series.acquisition), 1, 1))
    poses = _refine(coarse, predictor, poses, _COARSE_TOLERANCE, workers)
    poses = _refine(fine, predictor, poses, _FINE_TOLERANCE, workers)
    ratios = _misfit_ratios(fine, predictor, poses, workers)
    poses = _link_groups(fine, contrast_groups(series.acquisition), poses, mask)
    return trusted_poses(poses, ratios, fine.points.T, np.arange(len(poses)))


def _link_groups(sampler: Sampler, groups: Array, poses: Array, mask: Array) -> Array:
    deep = ndimage.distance_transform_edt(mask, sampling=voxel_sizes(sampler.affine)) > _DEPTH
    inner, linked = sampler.within(deep if deep.any() else mask), poses.copy()
    *others, last = np.unique(groups)
    for group in others:
        linked[groups == group] @= link(inner, poses, groups == group, groups == last)
    return about_median(linked, sampler.centre)


def _refine(
    sampler: Sampler, predictor: VolumePredictor, poses: Array, tolerance: float, workers: Workers
) -> Array:
    centre = sampler.centre
    for _ in range(_MOST_ROUNDS):
        steps, variances, coupling = _measure(sampler, predictor, poses, workers)
        before = to_parameters(poses, centre)
        measured = to_parameters(poses @ to_poses(steps, centre), centre)
        path = most_likely_path(before, measured, variances, coupling)
        poses = about_median(to_poses(path, centre), centre)
        change = np.sqrt(np.var(path - before, axis=0).sum())
        logger.debug("Motion: the poses changed by %.3f mm.", change)
        if change < tolerance:
            break
    return poses


def _measure(
    sampler: Sampler, predictor: VolumePredictor, poses: Array, workers: Workers
) -> tuple[Array, Array, Array]:
    """Return each volume's step towards its prediction, its variance, and the steps' coupling."""
    values, expected, weights, in_view = _compare(sampler, predictor, poses, workers)

    def solve(volume: int) -> tuple[Array, float]:
        return _gauss_newton(sampler, values[volume], expected[volume], weights * in_view[volume])

    steps, variances = zip(*workers.map(solve, range(len(poses))), strict=True)
    return np.array(steps), np.array(variances), _coupling(expected, weights, predictor)


def _misfit_ratios(
    sampler: Sampler, predictor: VolumePredictor, poses: Array, workers: Workers
) -> Array:
    """Return each volume's misfit to its prediction in its pose, over that without motion."""
    values, expected, weights, in_view = _compare(sampler, predictor, poses, workers)

    def ratio(volume: int) -> float:
        still, seen = sampler.read(volume, np.eye(4))
        images = np.array([expected[volume, 0], values[volume], still[0]], float)
        images *= weights * (in_view[volume] & seen)
        images /= np.maximum(np.linalg.norm(images, axis=1, keepdims=True), 1e-30)
        moved, unmoved = 1.001 - np.maximum(images[1:] @ images[0], 0) ** 2
        return float(moved / unmoved)

    return np.array(workers.map(ratio, range(len(poses))))


def _compare(
    sampler: Sampler, predictor: VolumePredictor, poses: Array, workers: Workers
) -> tuple[Array, Array, Array, Array]:
    """Return the values, their predictions with gradients, the weights, and what is in view."""
    samples = np.empty((len(poses), 4, sampler.points.shape[1]), np.float32)
    in_view = np.empty((len(poses), sampler.points.shape[1]), bool)

    def read(volume: int) -> None:
        samples[volume], in_view[volume] = sampler.read(volume, poses[volume])

    workers.map(read, range(len(poses)))
    samples /= np.abs(samples[:, 0]).max() or 1
    expected = _predict(samples, predictor)
    # A point that many volumes lack has no sound prediction.
    weights = _weights(samples[:, 0] - expected[:, 0], predictor) * (in_view.mean(axis=0) > 0.9)
    return samples[:, 0], expected, weights, in_view


def _predict(samples: Array, predictor: VolumePredictor) -> Array:
    """Predict twice if a volume is blank or mere noise, so that it misleads no other."""
    expected = predictor.predict(samples)
    values, guess = samples[:, 0], expected[:, 0]
    spoilt = np.vecdot(values, guess) < _LEAST_GAIN * np.vecdot(guess, guess)
    if not spoilt.any():
        return expected
    kept, samples[spoilt] = samples[spoilt], expected[spoilt]
    del expected, guess
    expected = predictor.predict(samples)
    samples[spoilt] = kept
    return expected


def _weights(residuals: Array, predictor: VolumePredictor) -> Array:
    """Weigh each point by how well it is predicted. Fibre bundles and the eyes count little."""
    misfit = np.diag(predictor.precision).astype(np.float32) @ residuals**2
    typical = np.median(misfit[misfit > 0]) if misfit.any() else 1
    return np.asarray((misfit / typical + _LEAST_MISFIT) ** -0.5, np.float32)


def _coupling(expected: Array, weights: Array, predictor: VolumePredictor) -> Array:
    """Return how much of each volume's misplacement shows in the step of every other.

    A misplaced volume misplaces the predictions of its like. Without this, volumes that predict
    each other would stay misplaced together for many rounds.
    """
    gradients = (expected[:, 1:, ::4] * weights[::4]).reshape(len(expected), -1)
    curvature = (gradients @ gradients.T) * predictor.precision
    return np.asarray(curvature / np.maximum(np.diag(curvature), 1e-30)[:, None])


def _gauss_newton(
    sampler: Sampler, values: Array, expected: Array, weights: Array
) -> tuple[Array, float]:
    """Explain a volume as its prediction, shifted, with a gain and an offset of its own.

    The variance comes from how much the parts of the head disagree (a sandwich estimate). It
    therefore rises for a wrong prediction as it does for noise.
    """
    design = np.vstack([sampler.jacobian(expected[1:]), expected[:1], values])
    design -= (design @ weights**2 / (weights @ weights or 1))[:, None]
    design *= weights
    design, values = design[:7], design[7]
    inverse = np.linalg.pinv((design @ design.T).astype(float), 1e-7, hermitian=True)
    solution = inverse @ (design @ values)
    gain = solution[6]
    residual = values - solution.astype(np.float32) @ design
    influence = inverse @ np.add.reduceat(design * residual, sampler.cells, axis=1)
    if gain <= 3 * np.linalg.norm(influence[6]):
        return np.zeros(6), UNKNOWN
    return -solution[:6] / gain, min(float(np.sum(influence[:6] ** 2) / 6 / gain**2), UNKNOWN)
