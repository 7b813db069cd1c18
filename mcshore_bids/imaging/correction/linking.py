"""Aligning two sets of volumes that do not predict each other, such as b = 0 and b = 1000.

CSF is the brightest thing in one and missing from the other, and it does not lie evenly around
a brain. Matching the outlines would therefore shift the b = 0 images by several millimetres.
Deep in the brain, each small part of one image is a positive or negative copy of the other.
"""

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.rigid import to_parameters, to_poses
from mcshore_bids.imaging.correction.sampling import Sampler

_MOST_ROUNDS, _TOLERANCE = 15, 0.02
#: The difference in contrast alone can feign an offset of up to this, in mm.
_DOUBT = 1.0
_FEWEST_POINTS = 10


def link(sampler: Sampler, poses: Array, group: Array, reference: Array) -> Array:
    """Return the transform by which the poses of `group` are off, relative to `reference`.

    Both are Boolean (volumes,). An offset that is within doubt, or matches no better than none,
    is not reported: the volumes' order in time has then placed them better.

    Parameters
    ----------
    sampler
        With its points deep in the brain.
    poses : (volumes, 4, 4)
    group, reference : (volumes,) of bool

    Returns
    -------
    (4, 4)
        In scanner coordinates.
    """
    target, in_view = _mean(sampler, poses, reference)
    offset, misfits = np.eye(4), []
    for _ in range(_MOST_ROUNDS):
        moving, seen = _mean(sampler, poses @ offset, group)
        step, variance, misfit = _local_step(sampler, moving[0], target, in_view & seen)
        misfits.append(misfit)
        offset = offset @ to_poses(step, sampler.centre)
        if np.linalg.norm(step) < _TOLERANCE:
            break
    if not misfits[-1] < misfits[0]:
        return np.eye(4)
    parameters = to_parameters(offset, sampler.centre)
    trust = 1 - (_DOUBT**2 + 4 * variance) / max(float(parameters @ parameters), 1e-9)
    return to_poses(max(trust, 0) * parameters, sampler.centre)


def _mean(sampler: Sampler, poses: Array, chosen: Array) -> tuple[Array, Array]:
    reads = [sampler.read(volume, poses[volume]) for volume in np.flatnonzero(chosen).tolist()]
    samples, in_view = zip(*reads, strict=True)
    return np.mean(samples, axis=0, dtype=float), np.all(in_view, axis=0)


def _local_step(
    sampler: Sampler, values: Array, target: Array, in_view: Array
) -> tuple[Array, float, float]:
    """Take a Gauss–Newton step with a gain and an offset in each cell.

    Return it with its summed variance, and the share of the values that was unexplained before it.
    """
    sizes = np.diff(sampler.cells, append=len(values))

    def summed(terms: Array) -> Array:
        return np.repeat(np.add.reduceat(terms, sampler.cells, axis=-1), sizes, axis=-1)

    count = np.maximum(summed(in_view.astype(float)), 1)
    design = np.vstack([sampler.jacobian(target[1:]), target[:1], values]) * in_view
    design -= summed(design) / count * in_view
    spread = np.sum(design[7] ** 2)
    gains = summed(design * design[6]) / np.maximum(summed(design[6] ** 2), 1e-60)
    design -= gains * design[6]
    scatter = np.sqrt(np.maximum(summed(design[7] ** 2) / count, 1e-60))
    weights = (count >= _FEWEST_POINTS) / scatter
    jacobian, residual = design[:6] * gains[7] * weights, design[7] * weights
    inverse = np.linalg.pinv(jacobian @ jacobian.T, hermitian=True)
    step = inverse @ (jacobian @ residual)
    scores = np.add.reduceat(jacobian * (residual - step @ jacobian), sampler.cells, axis=1)
    misfit = np.sum(design[7] ** 2) / spread if spread else 1.0
    return -step, float(np.sum((inverse @ scores) ** 2)), float(misfit)
