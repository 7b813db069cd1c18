"""``motion``: registering each volume to what the other volumes predict of it."""

import logging
from dataclasses import replace

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.motion.predictor import Predictor
from mcshore_bids.imaging.motion.rigid import about_median, in_head_frame, to_parameters, to_poses
from mcshore_bids.imaging.motion.sampling import Sampler
from mcshore_bids.imaging.motion.trajectory import most_likely_path
from mcshore_bids.io.series import Series
from mcshore_bids.parallel import Workers

logger = logging.getLogger(__name__)

_MOST_ROUNDS = 15
#: The rounds end when 95% of the volumes move by less than this, in mm.
_TOLERANCE = 0.03
#: A volume and those that predict it move at once, so full steps can swing to and fro.
_DAMPING = 0.8


def estimate_motion(series: Series, mask: Array, workers: Workers) -> Array:
    """Return the pose (volumes, 4, 4) of the brain in `mask`, relative to its median pose."""
    sampler = Sampler.of(series, mask, workers)
    poses = np.tile(np.eye(4), (len(series.acquisition), 1, 1))
    poses = _refine(sampler, Predictor.for_acquisition(series.acquisition), poses, workers)
    turned = Predictor.for_acquisition(in_head_frame(series.acquisition, poses))
    return _refine(sampler, turned, poses, workers)


def _refine(sampler: Sampler, predictor: Predictor, poses: Array, workers: Workers) -> Array:
    for _ in range(_MOST_ROUNDS):
        steps, precisions = _measure(sampler, predictor, poses, workers)
        before = to_parameters(poses, sampler.centre)
        measured = to_parameters(poses @ to_poses(steps, sampler.centre), sampler.centre)
        change = most_likely_path(measured, precisions) - before
        poses = about_median(to_poses(before + _DAMPING * change, sampler.centre), sampler.centre)
        moved = np.linalg.norm(change - np.median(change, axis=0), axis=1)
        logger.debug("Motion: the poses changed by up to %.3f mm.", moved.max())
        if np.quantile(moved, 0.95) < _TOLERANCE:
            break
    return poses


def _measure(
    sampler: Sampler, predictor: Predictor, poses: Array, workers: Workers
) -> tuple[Array, Array]:
    """Return each volume's step (volumes, 6) towards its prediction, and the step's precision."""
    samples = np.empty((len(poses), 4, sampler.points.shape[1]), np.float32)
    in_view = np.empty((len(poses), sampler.points.shape[1]), bool)

    def read(volume: int) -> None:
        samples[volume], in_view[volume] = sampler.read(volume, poses[volume])

    workers.map(read, range(len(poses)))
    # A point that many volumes lack has no sound prediction.
    in_view &= in_view.mean(axis=0) > 0.9
    coefficients = predictor.fit(samples)

    def solve(volumes: slice) -> list[tuple[Array, Array]]:
        expected = predictor.predict(coefficients, samples, volumes)
        triples = zip(samples[volumes, 0], expected, in_view[volumes], strict=True)
        return [_gauss_newton(sampler, *triple) for triple in triples]

    batches = workers.map(solve, replace(workers, chunk_size=32).chunks(len(poses)))
    steps, precisions = zip(*(result for batch in batches for result in batch), strict=True)
    return np.array(steps), np.array(precisions)


def _gauss_newton(
    sampler: Sampler, values: Array, expected: Array, in_view: Array
) -> tuple[Array, Array]:
    """Explain a volume as its prediction, shifted, with a gain and an offset of its own.

    The precision comes from how much the parts of the head disagree (a sandwich estimate). It
    therefore falls for a wrong prediction as it does for noise.
    """
    weights = in_view.astype(np.float32)
    unknown = np.zeros(6), np.zeros((6, 6))
    design = np.vstack([sampler.jacobian(expected[1:]), expected[:1], values])
    design -= (design @ weights / max(weights.sum(), 1))[:, None]
    design *= weights
    design /= np.abs(design[6]).max() or 1
    design, values = design[:7], design[7]
    inverse = np.linalg.pinv((design @ design.T).astype(float), hermitian=True)
    solution = inverse @ (design @ values)
    gain = solution[6]
    residual = values - solution.astype(np.float32) @ design
    influence = inverse @ np.add.reduceat(design * residual, sampler.cells, axis=1)
    if gain <= 3 * np.linalg.norm(influence[6]):
        return unknown
    covariance = influence[:6] @ influence[:6].T / gain**2
    return -solution[:6] / gain, np.linalg.inv(covariance + 1e-6 * np.eye(6))
