"""The ``motion-mi`` step: the two-stage registration of Bogusz and Pieciak, with DIPY."""

import logging

import numpy as np
from dipy.align.imaffine import AffineRegistration, MutualInformationMetric
from dipy.align.transforms import RigidTransform3D
from nibabel.affines import from_matvec

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.rigid import about_median, grid_centre, to_parameters
from mcshore_bids.imaging.filters import fill_gaps
from mcshore_bids.imaging.series import Series
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.parallel import Workers

logger = logging.getLogger(__name__)

#: A registration whose six parameters have a larger norm, in mm, has diverged, as it does on
#: images of pure noise. A judgement of how far a head can move in a coil, not a measurement.
_MAX_DISPLACEMENT = 15.0
#: Two b-vectors within this angle, in degrees, are the same gradient direction.
_MAX_ANGLE = 1.0


def estimate_motion_mi(series: Series, workers: Workers, *, force: bool = False) -> Array:
    """Return the pose (volumes, 4, 4) of the head, relative to its median pose.

    Volumes that share a gradient are registered to the one among them with the shortest echo and
    the longest inversion time. Those are registered to the same choice among the b = 0 volumes.
    A registration that diverges is dropped with a warning, unless `force` is set.
    """
    targets = registration_targets(series.acquisition)
    centre = grid_centre(series.grid)
    # DIPY rotates about the origin, and converges badly if that is far from the head.
    to_scanner = from_matvec(np.eye(3), centre)
    affine = np.linalg.inv(to_scanner) @ series.grid.affine

    def register(volume: int) -> Array:
        if targets[volume] == volume:
            return np.eye(4)
        static, moving = (np.abs(fill_gaps(series.data[..., v])) for v in (targets[volume], volume))
        return _register(static, moving, affine)

    transforms = np.array(workers.map(register, range(len(targets)), "Registering"))
    failed = np.linalg.norm(to_parameters(transforms, np.zeros(3)), axis=1) > _MAX_DISPLACEMENT
    if failed.any():
        logger.warning(
            "Mutual information failed for %d of %d volumes, which keep the pose of their target "
            "unless --force-correction is given. --preproc motion copes better with weak images.",
            failed.sum(),
            len(failed),
        )
    if not force:
        transforms[failed] = np.eye(4)
    # A volume whose target is not the overall reference also takes on its target's pose.
    direct = targets[targets] == targets
    poses = np.where(direct[:, None, None], transforms, transforms @ transforms[targets])
    return about_median(to_scanner @ poses @ np.linalg.inv(to_scanner), centre)


def registration_targets(acquisition: Acquisition) -> Array:
    """Return the index of each volume's target. The overall reference is its own target."""
    zeros = np.zeros(len(acquisition))
    inversions = zeros if acquisition.recovery_times is None else acquisition.recovery_times
    echoes = zeros if acquisition.echo_times is None else acquisition.echo_times
    shells, bvecs = acquisition.shell_index, acquisition.bvecs
    ranking = np.lexsort((-inversions, echoes, shells))
    targets = np.full(len(acquisition), -1)
    for volume in ranking:
        if targets[volume] < 0:
            parallel = np.abs(bvecs @ bvecs[volume]) > np.cos(np.radians(_MAX_ANGLE))
            same_gradient = (shells == shells[volume]) & (parallel | acquisition.b0_mask)
            targets[same_gradient & (targets < 0)] = volume
            targets[volume] = ranking[0]
    return targets


def _register(static: Array, moving: Array, affine: Array) -> Array:
    if np.ptp(static) == 0 or np.ptp(moving) == 0:
        return np.eye(4)
    # DIPY needs a few slices at every level of its pyramid.
    factors = [factor for factor in (4, 2, 1) if factor == 1 or min(static.shape) >= 4 * factor]
    registration = AffineRegistration(
        metric=MutualInformationMetric(nbins=32),
        level_iters=[25 * factor for factor in factors],
        sigmas=[factor - 1 for factor in factors],
        factors=factors,
        verbosity=0,
    )
    result = registration.optimize(
        static.astype(float),
        moving.astype(float),
        RigidTransform3D(),
        None,
        static_grid2world=affine,
        moving_grid2world=affine,
    )
    return np.asarray(result.affine)
