"""Rigid registration of two groups of volumes that differ in contrast, such as b = 0 and 1000.

CSF is the brightest tissue in one group and invisible in the other, and it does not lie evenly
around the brain. Matching the outlines would therefore shift the b = 0 images by several
millimetres. Deep in the brain, however, one image is locally a linear function of the other, with
a positive or a negative slope. So each cell of sample points gets its own gain and offset.
"""

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.rigid import to_parameters, to_poses
from mcshore_bids.imaging.correction.sampling import Sampler

#: The fit ends after this many iterations, or with an update below this many mm.
_MAX_ITERATIONS, _TOLERANCE = 15, 0.02
#: The apparent misalignment that the difference in contrast alone can cause, in mm. Tuned on the
#: simulated and real heads of benchmarks/motion.py.
_CONTRAST_BIAS = 1.0
#: A cell with fewer points in view is ignored.
_MIN_POINTS = 10


def link(sampler: Sampler, poses: Array, group: Array, reference: Array) -> Array:
    """Register the mean image of one group of volumes to that of another.

    The poses already place the groups by their order in time, so the estimate d is shrunk towards
    zero by the factor max(0, 1 − (bias² + 4·variance) / |d|²). It is dropped if it does not lower
    the residual.

    Parameters
    ----------
    sampler
        With its points deep in the brain.
    poses : (volumes, 4, 4)
        The current pose of every volume.
    group, reference : (volumes,) of bool
        The volumes to move, and those to register them to.

    Returns
    -------
    (4, 4)
        The transform by which to multiply the poses of `group` from the right.
    """
    target, target_in_view = _mean_image(sampler, poses, reference)
    offset, residuals = np.eye(4), []
    for _ in range(_MAX_ITERATIONS):
        moving, in_view = _mean_image(sampler, poses @ offset, group)
        step, variance, residual = _local_step(sampler, moving[0], target, target_in_view & in_view)
        residuals.append(residual)
        offset = offset @ to_poses(step, sampler.centre)
        if np.linalg.norm(step) < _TOLERANCE:
            break
    if not residuals[-1] < residuals[0]:
        return np.eye(4)
    parameters = to_parameters(offset, sampler.centre)
    shrinkage = 1 - (_CONTRAST_BIAS**2 + 4 * variance) / max(float(parameters @ parameters), 1e-9)
    return to_poses(max(shrinkage, 0) * parameters, sampler.centre)


def _mean_image(sampler: Sampler, poses: Array, chosen: Array) -> tuple[Array, Array]:
    """Return the mean value and gradient (4, n) of some volumes, and the points that all show."""
    reads = [sampler.read(volume, poses[volume]) for volume in np.flatnonzero(chosen).tolist()]
    samples, in_view = zip(*reads, strict=True)
    return np.mean(samples, axis=0, dtype=float), np.all(in_view, axis=0)


def _local_step(
    sampler: Sampler, values: Array, target: Array, in_view: Array
) -> tuple[Array, float, float]:
    """Take a Gauss–Newton step for values ≈ offset_c + gain_c·target in each cell c.

    Return the step (6,), the trace of its sandwich covariance, and the fraction of the values'
    variance within cells that was unexplained before the step.
    """
    sizes = np.diff(sampler.cells, append=len(values))

    def cell_sums(terms: Array) -> Array:
        """Give each point the sum over its cell."""
        return np.repeat(np.add.reduceat(terms, sampler.cells, axis=-1), sizes, axis=-1)

    count = np.maximum(cell_sums(in_view.astype(float)), 1)
    # Rows 0 to 5 are the pose derivatives, 6 is the target, and 7 the values. Each cell's offset
    # and gain are projected out of all rows.
    rows = np.vstack([sampler.jacobian(target[1:]), target[:1], values]) * in_view
    rows -= cell_sums(rows) / count * in_view
    total = np.sum(rows[7] ** 2)
    gains = cell_sums(rows * rows[6]) / np.maximum(cell_sums(rows[6] ** 2), 1e-60)
    rows -= gains * rows[6]
    residual_sd = np.sqrt(np.maximum(cell_sums(rows[7] ** 2) / count, 1e-60))
    weights = (count >= _MIN_POINTS) / residual_sd
    jacobian, residual = rows[:6] * gains[7] * weights, rows[7] * weights
    inverse = np.linalg.pinv(jacobian @ jacobian.T, hermitian=True)
    step = inverse @ (jacobian @ residual)
    scores = np.add.reduceat(jacobian * (residual - step @ jacobian), sampler.cells, axis=1)
    unexplained = np.sum(rows[7] ** 2) / total if total else 1.0
    return -step, float(np.sum((inverse @ scores) ** 2)), float(unexplained)
