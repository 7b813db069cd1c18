"""The ``motion`` and ``eddy`` steps: register each volume to its prediction from the others.

Each iteration predicts all volumes in their current poses, estimates an update for each, and
solves for all poses at once under the random-walk prior. This runs first on low-pass and then on
band-pass images. Eddy currents are estimated at the second level only.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np
from nibabel.affines import voxel_sizes
from scipy import ndimage
from scipy.linalg import null_space

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.comparison import Adjustments, Comparison
from mcshore_bids.imaging.correction.eddy import EddyCurrents
from mcshore_bids.imaging.correction.guard import check_eddy_axis, trusted_eddy, trusted_poses
from mcshore_bids.imaging.correction.linking import link
from mcshore_bids.imaging.correction.predictor import VolumePredictor, contrast_groups
from mcshore_bids.imaging.correction.rigid import about_median, no_motion, to_parameters, to_poses
from mcshore_bids.imaging.correction.sampling import Sampler, make_samplers
from mcshore_bids.imaging.correction.trajectory import most_likely_path, place_groups
from mcshore_bids.imaging.series import Series
from mcshore_bids.parallel import Workers

logger = logging.getLogger(__name__)

#: A level ends after this many iterations, or when the RMS update is below its tolerance, in mm.
_MAX_ITERATIONS = 12
_COARSE_TOLERANCE, _FINE_TOLERANCE = 0.1, 0.025
#: Contrast groups are registered to each other at more than this depth in the brain, in mm.
_MIN_DEPTH = 8.0


def estimate_motion(series: Series, mask: Array, workers: Workers, *, force: bool = False) -> Array:
    """Return the poses of `estimate_motion_and_eddy`, without modelling eddy currents."""
    return estimate_motion_and_eddy(series, mask, None, workers, force=force)[0]


def estimate_motion_and_eddy(
    series: Series, mask: Array, axis: int | None, workers: Workers, *, force: bool = False
) -> tuple[Array, Array]:
    """Estimate head motion and eddy currents together.

    Parameters
    ----------
    series
        Magnitude or signed data, in the order of acquisition, with one phase encoding.
    mask : (x, y, z) of bool
        The brain.
    axis
        The voxel axis of the phase encoding. With None, eddy currents are not modelled.
    workers
        The threads to use.
    force
        Keep the estimates that `guard` would reject.

    Returns
    -------
    poses, eddy : (volumes, 4, 4)
        As in `Warps`. The poses are relative to the median pose.
    """
    acquisition = series.acquisition
    coarse, fine = make_samplers(series, mask, workers)
    groups, points = contrast_groups(acquisition), fine.points.T
    predictor = VolumePredictor.for_acquisition(acquisition)
    registration = _Registration(predictor, groups, acquisition.series_index, workers)
    start = no_motion(len(acquisition))
    # Joined series have their own gains, which are estimated again once the series are aligned.
    for _ in range(2 if acquisition.is_mixed else 1):
        if acquisition.is_mixed:
            values = np.array([coarse.read(*pair)[0][0] for pair in enumerate(start)])
            gains = predictor.series_gains(values, acquisition.series)
            coarse, fine = (replace(each, scales=each.scales / gains) for each in (coarse, fine))
        _, start = registration.refine(coarse, start, _COARSE_TOLERANCE)

    eddy = None
    if axis is not None:
        currents = EddyCurrents.none(acquisition, fine.centre)
        sampler, poses = registration.refine(fine.along(axis), start, _FINE_TOLERANCE, currents)
        rigid, final = registration.compare(fine, start), registration.compare(sampler, poses)
        check_eddy_axis(rigid, currents, axis)
        ratios = final.residuals(rigid.weights) / rigid.residuals(rigid.weights)
        if sampler.eddy is not None and trusted_eddy(sampler.eddy, ratios, points, force):
            eddy = sampler.eddy
    if eddy is None:
        _, poses = registration.refine(fine, start, _FINE_TOLERANCE)
        final, eddy = registration.compare(fine, poses), np.zeros_like(poses)

    ratios = np.array(workers.map(final.residual_ratio, range(len(poses))))
    poses = _link_groups(final.sampler, groups, ~acquisition.inverted, poses, mask)
    return trusted_poses(poses, ratios, points, acquisition.numbers, force), eddy


@dataclass(frozen=True)
class _Registration:
    """The iteration, with what stays the same at every level."""

    predictor: VolumePredictor
    groups: Array
    series: Array | None
    workers: Workers

    def compare(self, sampler: Sampler, poses: Array) -> Comparison:
        return Comparison.at(sampler, self.predictor, poses, self.workers)

    def refine(
        self, sampler: Sampler, poses: Array, tolerance: float, currents: EddyCurrents | None = None
    ) -> tuple[Sampler, Array]:
        """Iterate at one level. Return the poses, after a sampler that holds the eddy currents."""
        centre = sampler.centre
        terms = currents.terms(sampler) if currents else sampler.points[:0]
        for _ in range(_MAX_ITERATIONS):
            updates, coupling = self._updates(sampler, poses, terms)
            current, variances, eddy_change = to_parameters(poses, centre), updates.variances, 0.0
            measured = to_parameters(poses @ to_poses(updates.poses, centre), centre)
            if currents:
                fitted = currents.fit_deformation(updates.eddy, updates.information, coupling)
                changes = currents.gradients @ (fitted.coefficients - currents.coefficients)
                # The mean squared change of the shift, at every sixteenth point.
                eddy_change = np.mean((changes[:, :-1] @ terms[:, ::16]) ** 2)
                shifts = measured[:, :3] @ sampler.direction
                currents, transferred = fitted.fit_translation(shifts, variances, self.groups)
                for parameters in (current, measured):
                    parameters[:, :3] -= np.outer(transferred, sampler.direction)
                sampler = replace(sampler, eddy=currents.forms)
            path = np.zeros_like(current)
            for basis in _random_walk_bases(sampler.direction):
                part = most_likely_path(
                    current @ basis, measured @ basis, variances, coupling, self.series
                )
                path += part @ basis.T
            if np.ptp(self.groups):
                path = place_groups(current, path, variances, self.groups, self.series)
            poses = about_median(to_poses(path, centre), centre)
            change = np.sqrt(np.var(path - current, axis=0).sum() + eddy_change)
            logger.debug("Motion: the RMS update was %.3f mm.", change)
            if change < tolerance:
                break
        return sampler, poses

    def _updates(self, sampler: Sampler, poses: Array, terms: Array) -> tuple[Adjustments, Array]:
        """Return the updates and their coupling. The large comparison is freed on return."""
        comparison = self.compare(sampler, poses)
        return comparison.steps(terms), comparison.coupling()


def _random_walk_bases(direction: Array) -> list[Array]:
    """Return bases (6, k) of the sets of parameters that share one random-walk variance.

    Breathing and scanner drift change the field, which shifts the images of a still head along
    the phase-encoding `direction`. That translation therefore has a variance of its own.
    """
    along = np.pad(direction.astype(float), (0, 3))[:, None]
    return [along, null_space(along.T)] if direction.any() else [np.eye(6)]


def _link_groups(sampler: Sampler, groups: Array, plain: Array, poses: Array, mask: Array) -> Array:
    """Register each contrast group to the last, or to its `plain` volumes without inversion."""
    *others, last = np.unique(groups)
    if not others:
        return poses
    deep = ndimage.distance_transform_edt(mask, sampling=voxel_sizes(sampler.affine)) > _MIN_DEPTH
    inner, linked = sampler.within(deep if deep.any() else mask), poses.copy()
    reference = (groups == last) & (plain | ~plain.any())
    for group in others:
        linked[groups == group] @= link(inner, poses, groups == group, reference)
    return about_median(linked, sampler.centre)
