"""``motion`` and ``eddy``: registering each volume to what the other volumes predict of it."""

import logging
from dataclasses import dataclass, replace

import numpy as np
from nibabel.affines import voxel_sizes
from scipy import ndimage
from scipy.linalg import null_space

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.comparison import Adjustments, Comparison
from mcshore_bids.imaging.correction.eddy import EddyCurrents
from mcshore_bids.imaging.correction.guard import trusted_eddy, trusted_poses
from mcshore_bids.imaging.correction.linking import link
from mcshore_bids.imaging.correction.predictor import VolumePredictor, contrast_groups
from mcshore_bids.imaging.correction.rigid import about_median, to_parameters, to_poses
from mcshore_bids.imaging.correction.sampling import Sampler, make_samplers
from mcshore_bids.imaging.correction.trajectory import most_likely_path
from mcshore_bids.imaging.series import Series
from mcshore_bids.parallel import Workers

logger = logging.getLogger(__name__)

_MOST_ROUNDS = 12
#: A level ends when the volumes move by less than this, in mm, as a root mean square.
_COARSE_TOLERANCE, _FINE_TOLERANCE = 0.1, 0.025
#: Sets of different contrast are compared at this depth in the brain, in mm, and below.
_DEPTH = 8.0


def estimate_motion(series: Series, mask: Array, workers: Workers) -> Array:
    """Return the pose of the brain in each volume, relative to its median pose.

    Parameters
    ----------
    series, mask, workers
        As for `estimate_motion_and_eddy`.

    Returns
    -------
    (volumes, 4, 4)
        From the head at rest to each volume, in scanner coordinates.
    """
    return estimate_motion_and_eddy(series, mask, None, workers)[0]


def estimate_motion_and_eddy(
    series: Series, mask: Array, axis: int | None, workers: Workers
) -> tuple[Array, Array]:
    """Estimate head motion and eddy currents together. What cannot be right is left out.

    Parameters
    ----------
    series
        Magnitude or signed, in the order of acquisition, with one phase encoding.
    mask : (x, y, z) of bool
        The brain.
    axis
        The voxel axis of the phase encoding. With None, eddy currents are not modelled.
    workers
        The threads to use.

    Returns
    -------
    poses, eddy : (volumes, 4, 4)
        As in `Warps`.
    """
    acquisition = series.acquisition
    coarse, fine = make_samplers(series, mask, workers)
    search = _Search(
        VolumePredictor.for_acquisition(acquisition), contrast_groups(acquisition), workers
    )
    still = np.tile(np.eye(4), (len(acquisition), 1, 1))
    _, rough = search.refine(coarse, still, _COARSE_TOLERANCE)
    found, poses = search.with_eddy(fine, series, axis, rough) or search.rigid(fine, rough)
    ratios = np.array(workers.map(found.misfit_ratio, range(len(poses))))
    poses = _link_groups(found.sampler, search.groups, poses, mask)
    eddy = 0 * still if found.sampler.eddy is None else found.sampler.eddy
    return trusted_poses(poses, ratios, fine.points.T, acquisition.numbers), eddy


@dataclass(frozen=True)
class _Search:
    predictor: VolumePredictor
    groups: Array
    workers: Workers

    def rigid(self, fine: Sampler, poses: Array) -> tuple[Comparison, Array]:
        """Refine the poses alone, and return them after their comparison."""
        _, poses = self.refine(fine, poses, _FINE_TOLERANCE)
        return self.compare(fine, poses), poses

    def with_eddy(
        self, fine: Sampler, series: Series, axis: int | None, poses: Array
    ) -> tuple[Comparison, Array] | None:
        """Refine with eddy currents, if there is an axis and the result can be trusted."""
        if axis is None:
            return None
        direction = fine.affine[:3, axis] / voxel_sizes(fine.affine)[axis]
        along = replace(fine, direction=direction.astype(np.float32))
        currents = EddyCurrents.none(series.acquisition, fine.centre)
        sampler, refined = self.refine(along, poses, _FINE_TOLERANCE, currents)
        rigid, found = self.compare(fine, poses), self.compare(sampler, refined)
        ratios = found.misfits(rigid.weights) / rigid.misfits(rigid.weights)
        trusted = sampler.eddy is not None and trusted_eddy(sampler.eddy, ratios, fine.points.T)
        return (found, refined) if trusted else None

    def refine(
        self, sampler: Sampler, poses: Array, tolerance: float, currents: EddyCurrents | None = None
    ) -> tuple[Sampler, Array]:
        """Return the sampler, which holds the eddy currents found, and the poses."""
        centre = sampler.centre
        terms = currents.terms(sampler) if currents else sampler.points[:0]
        for _ in range(_MOST_ROUNDS):
            steps, coupling = self._measure(sampler, poses, terms)
            before, variances, bend = to_parameters(poses, centre), steps.variances, 0.0
            measured = to_parameters(poses @ to_poses(steps.poses, centre), centre)
            if currents:
                reshaped = currents.reshaped(steps.eddy, steps.information, coupling)
                bent = currents.gradients @ (reshaped.coefficients - currents.coefficients)
                bend = np.mean((bent[:, :-1] @ terms[:, ::16]) ** 2)
                shifts = measured[:, :3] @ sampler.direction
                currents, taken = reshaped.shifted(shifts, variances, self.groups)
                for parameters in (before, measured):
                    parameters[:, :3] -= np.outer(taken, sampler.direction)
                sampler = replace(sampler, eddy=currents.forms)
            path = np.zeros_like(before)
            for part in _walks(sampler.direction):
                path += (
                    most_likely_path(before @ part, measured @ part, variances, coupling) @ part.T
                )
            poses = about_median(to_poses(path, centre), centre)
            change = np.sqrt(np.var(path - before, axis=0).sum() + bend)
            logger.debug("Motion: the volumes moved by %.3f mm.", change)
            if change < tolerance:
                break
        return sampler, poses

    def compare(self, sampler: Sampler, poses: Array) -> Comparison:
        """Return the volumes in their poses beside their predictions."""
        return Comparison.at(sampler, self.predictor, poses, self.workers)

    def _measure(self, sampler: Sampler, poses: Array, terms: Array) -> tuple[Adjustments, Array]:
        """Return every volume's step, and the steps' coupling."""
        comparison = self.compare(sampler, poses)
        return comparison.steps(terms), comparison.coupling()


def _walks(direction: Array) -> list[Array]:
    """Return bases (6, k) of the parameters that are equally restless.

    Breathing and drift change the field, and so shift the images of a still head along the phase
    encoding. That says nothing of how far the other parameters should be smoothed.
    """
    along = np.pad(direction.astype(float), (0, 3))[:, None]
    return [along, null_space(along.T)] if direction.any() else [np.eye(6)]


def _link_groups(sampler: Sampler, groups: Array, poses: Array, mask: Array) -> Array:
    *others, last = np.unique(groups)
    if not others:
        return poses
    deep = ndimage.distance_transform_edt(mask, sampling=voxel_sizes(sampler.affine)) > _DEPTH
    inner, linked = sampler.within(deep if deep.any() else mask), poses.copy()
    for group in others:
        linked[groups == group] @= link(inner, poses, groups == group, groups == last)
    return about_median(linked, sampler.centre)
