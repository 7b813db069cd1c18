"""Head motion and eddy currents of a scan whose slices each have their own contrast.

The head has one pose in each acquired volume, whose slices differ in contrast. So each slice is
predicted at its own contrast c, and compared where it was measured, without interpolating it
across slices. At a point p of the slice, in a volume with the pose M,

    y(p) ≈ a(M⁻¹·(p − e·q(p))) · Φ(c)

Φ holds the principal components of simulated voxels, a is the image of their coefficients on the
head, and q is the shift of `eddy` along the phase-encoding axis e. Each iteration takes one step
of preconditioned descent on a, and one Gauss–Newton step on the poses and on q.
"""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from scipy import ndimage

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.batches import for_each_batch
from mcshore_bids.imaging.correction.eddy import PRIOR_SD, EddyCurrents
from mcshore_bids.imaging.correction.guard import trusted_eddy, trusted_poses
from mcshore_bids.imaging.correction.predictor import NOISE_SD, VolumePredictor
from mcshore_bids.imaging.correction.rigid import (
    HEAD_RADIUS,
    about_median,
    grid_centre,
    no_motion,
    to_parameters,
    to_poses,
)
from mcshore_bids.imaging.correction.trajectory import UNKNOWN_VARIANCE, most_likely_path
from mcshore_bids.imaging.filters import blur
from mcshore_bids.imaging.interpolation import neighbours
from mcshore_bids.imaging.series import Series
from mcshore_bids.imaging.slice_contrast import principal_signals
from mcshore_bids.jit import compiled
from mcshore_bids.model.slices import SliceTable
from mcshore_bids.parallel import Workers

logger = logging.getLogger(__name__)

_COMPONENTS = 16
#: As in `predictor`, the simulated voxels are only as anisotropic as grey matter.
_MAX_ANISOTROPY = 0.15
#: Within a slice, the images are smoothed by a Gaussian of this SD and sampled this far apart, in
#: mm. The points reach this far beyond the mask.
_SIGMA, _SPACING, _MARGIN = 4.5, 7.0, 8.0
#: The poses are estimated from about this many of the points.
_POSE_POINTS = 4000
#: The iteration ends after this many steps, or when the RMS update is below this many mm.
_MAX_ITERATIONS, _TOLERANCE = 20, 0.025
#: Added to each point's residual variance, as a fraction of the median one, to bound its weight.
_VARIANCE_FLOOR = 0.5


def estimate_slice_motion(
    series: Series, mask: Array, axis: int | None, workers: Workers, *, force: bool = False
) -> tuple[Array, EddyCurrents]:
    """Estimate the pose of each acquired volume, and the eddy currents.

    Parameters
    ----------
    series
        Sorted, with its slices along the third axis.
    mask : (x, y, z) of bool
        The brain.
    axis
        The voxel axis of the phase encoding. With None, the eddy currents are left at zero.
    workers, force
        As for `estimate_motion_and_eddy`.

    Returns
    -------
    poses : (acquired volumes, 4, 4)
        Relative to the median pose, by the volume's number in the input.
    currents
        With a gradient for each sorted volume, which is that of the first group of slices.
    """
    slices = _Slices.of(series, mask, axis, workers)
    still = poses = no_motion(len(slices.values))
    none = currents = EddyCurrents.none(series.acquisition, slices.centre)
    image = np.zeros((*slices.shape, _COMPONENTS), np.float32)
    for _ in range(_MAX_ITERATIONS):
        residuals = slices.improve(image, poses, currents)
        weights = _point_weights(residuals)
        poses, currents, change = slices.register(image, poses, currents, residuals, weights)
        logger.debug("Motion: the RMS update was %.3f mm.", change)
        if change < _TOLERANCE:
            break

    def errors(poses: Array, currents: EddyCurrents) -> Array:
        squares = (slices.residuals(image, poses, currents) * weights) ** 2
        return np.asarray(squares.sum(axis=1) + 1e-30)

    points, final = slices.points.T, errors(poses, currents)
    if axis is not None:
        ratios = final / errors(poses, none)
        currents = currents if trusted_eddy(currents.forms, ratios, points, force) else none
    ratios = final / errors(still, currents)
    return trusted_poses(poses, ratios, points, np.arange(len(poses)), force), currents


@dataclass(frozen=True)
class _Slices:
    """The smoothed slices in the order of acquisition, and what each of them measured.

    Attributes
    ----------
    values : (acquired volumes, n)
        y at the points, and NaN where it is missing.
    points : (3, n)
        In scanner coordinates, slice after slice.
    slice_of : (n,)
        The slice of each point.
    signals : (acquired volumes, slices, components)
        Φ(c).
    gradients : (acquired volumes, slices, 3)
        As in `EddyCurrents`.
    shape, affine
        The coarse grid of a.
    centre, direction : (3,)
        The centre of rotation, and e. That is 0 without eddy currents.
    """

    values: Array
    points: Array
    slice_of: Array
    signals: Array
    gradients: Array
    shape: tuple[int, ...]
    affine: Array
    centre: Array
    direction: Array
    workers: Workers

    @classmethod
    def of(cls, series: Series, mask: Array, axis: int | None, workers: Workers) -> "_Slices":
        table, grid = series.slices, series.grid
        assert table is not None
        sizes = voxel_sizes(grid.affine)
        steps = np.array([*np.maximum(np.rint(_SPACING / sizes[:2]), 1), 1], int)
        near = ndimage.distance_transform_edt(~mask, sampling=sizes) <= max(_MARGIN, sizes.max())
        near = near[:: steps[0], :: steps[1]]
        voxels = np.argwhere(near.T)[:, ::-1]
        values = _smoothed(series, table, steps, voxels, workers)
        signals = principal_signals(table, _COMPONENTS, _MAX_ANISOTROPY)[table.groups]
        signals = np.pad(signals, [(0, 0), (0, _COMPONENTS - signals.shape[1]), (0, 0)])
        gradients = np.sqrt(table.by_slice("bvals") / 1000)[..., None] * table.by_slice("bvecs")
        by_slice = (table.as_acquired(each) for each in (signals.transpose(2, 0, 1), gradients))
        affine = grid.affine @ np.diag([*steps, 1])
        direction = np.zeros(3) if axis is None else grid.affine[:3, axis] / sizes[axis]
        return cls(
            values,
            np.ascontiguousarray(apply_affine(affine, voxels).T, np.float32),
            voxels[:, 2].astype(np.uint32),
            *(np.nan_to_num(each).astype(np.float32) for each in by_slice),
            shape=near.shape,
            affine=affine,
            centre=grid_centre(grid),
            direction=direction,
            workers=workers,
        )

    def improve(self, image: Array, poses: Array, currents: EddyCurrents) -> Array:
        """Update a in place, by descent with an exact line search. Return the new residuals.

        The objective is |y − A·a|² + σ²·|a|², where A predicts the slices. For a still head AᵀA is
        ΦᵀΦ in each voxel, and with that as the preconditioner one step reaches the minimum.
        """
        voxels = self._voxels(poses, currents)
        residuals = self.values - self._predict(image, voxels)
        present = np.isfinite(residuals)
        residuals[~present] = 0
        slope = self._transpose(residuals, voxels) - NOISE_SD**2 * image
        normal = np.einsum("vzi,vzj->zij", self.signals, self.signals, optimize=True)
        # The slices beside a voxel's own move through it, and may bring other contrasts.
        normal = ndimage.convolve1d(normal, [0.05, 0.9, 0.05], axis=0, mode="nearest")
        inverses = np.linalg.inv(normal + NOISE_SD**2 * np.eye(_COMPONENTS))
        step = np.einsum("xyzi,zij->xyzj", slope, inverses.astype(np.float32), optimize=True)
        step = np.ascontiguousarray(step)
        change = np.where(present, self._predict(step, voxels), 0)
        curvature = _dot(change, change) + NOISE_SD**2 * _dot(step, step)
        length = np.float32(_dot(slope, step) / max(curvature, 1e-30))
        image += length * step
        return np.asarray(residuals - length * change)

    def residuals(self, image: Array, poses: Array, currents: EddyCurrents) -> Array:
        """Return y − A·a (acquired volumes, n), with 0 where a sample is missing."""
        return np.nan_to_num(self.values - self._predict(image, self._voxels(poses, currents)))

    def register(
        self, image: Array, poses: Array, currents: EddyCurrents, residuals: Array, weights: Array
    ) -> tuple[Array, EddyCurrents, float]:
        """Take one step. Return the poses, the eddy currents, and the RMS update in mm."""
        chosen = slice(None, None, -(-len(weights) // _POSE_POINTS))
        few = replace(
            self,
            values=self.values[:, chosen],
            points=np.ascontiguousarray(self.points[:, chosen]),
            slice_of=np.ascontiguousarray(self.slice_of[chosen]),
        )
        normal, scores = few._products(
            image, poses, currents, residuals[:, chosen], weights[chosen]
        )
        inverse = np.linalg.pinv(normal[:, :6, :6], 1e-7, hermitian=True)
        # Each slice's errors are taken as one cluster, as for the cells of `comparison`.
        variances = np.sum((inverse @ scores[:, :6]) ** 2, axis=(1, 2)) / 6
        variances = np.where(
            variances > 0, np.minimum(variances, UNKNOWN_VARIANCE), UNKNOWN_VARIANCE
        )
        # Regressing the poses out of the other rows leaves the equations of the eddy currents.
        absorbed = inverse @ normal[:, :6, 6:]
        updates, eddy_change = absorbed[..., -1], np.zeros(currents.coefficients.shape)
        if self.direction.any():
            left = normal[:, 6:, 6:] - normal[:, 6:, :6] @ absorbed
            precisions = np.trace(inverse, axis1=1, axis2=2) / 6 / variances
            eddy_change = _eddy_step(np.tensordot(precisions, left, 1), currents.coefficients)
            updates = updates - absorbed[..., :-1] @ eddy_change.ravel()
            currents = replace(currents, coefficients=currents.coefficients + eddy_change)
        current = to_parameters(poses, self.centre)
        measured = to_parameters(poses @ to_poses(updates, self.centre), self.centre)
        if self.direction.any() and not np.ptp(self.gradients, axis=1).any():
            # With one gradient in a volume, only time tells its constant shift from motion.
            by_volume = replace(currents, gradients=self.gradients[:, 0])
            shifts, groups = measured[:, :3] @ self.direction, np.zeros(len(poses), int)
            fitted, transferred = by_volume.fit_translation(shifts, variances, groups)
            currents = replace(currents, coefficients=fitted.coefficients)
            for parameters in (current, measured):
                parameters[:, :3] -= np.outer(transferred, self.direction)
        path = most_likely_path(current, measured, variances, np.eye(len(poses)))
        # The image a stays where it is, so the median pose is removed only as far as it drifts.
        change = np.sqrt(np.var(path - current, axis=0).sum() + np.sum(eddy_change**2) / 3)
        return about_median(to_poses(path, self.centre), self.centre), currents, float(change)

    def _products(
        self, image: Array, poses: Array, currents: EddyCurrents, residuals: Array, weights: Array
    ) -> tuple[Array, Array]:
        """Return each volume's X·Xᵀ, and each slice's sum of X·residual (volumes, rows, slices).

        The rows of X are the prediction's weighted derivatives by the six parameters of the pose
        and by the 30 of the eddy currents, and then the residual.
        """
        voxels, terms = self._voxels(poses, currents), currents.monomials(self.points)
        # Differences over a whole voxel do not favour whole-voxel shifts, as the slope would.
        halves = 0.5 * np.eye(3, dtype=np.float32)[..., None]
        slopes = [
            self._predict(image, voxels + half) - self._predict(image, voxels - half)
            for half in halves
        ]
        per_mm = np.linalg.inv(self.affine)[:3, :3].T.astype(np.float32)
        levers = np.asarray((self.points - self.centre[:, None]) / HEAD_RADIUS, np.float32)
        starts = np.flatnonzero(np.diff(self.slice_of.astype(int), prepend=-1))

        def solve(volume: int) -> tuple[Array, Array]:
            own = weights * np.isfinite(self.values[volume])
            gradient = -own * np.nan_to_num(per_mm @ [slope[volume] for slope in slopes])
            rows = [gradient, np.cross(levers, gradient, axis=0)]
            if self.direction.any():
                along = self.direction.astype(np.float32) @ gradient * terms
                rows += [each * along for each in self.gradients[volume, self.slice_of].T]
            design = np.vstack([*rows, own * residuals[volume]], dtype=np.float32)
            return design @ design.T, np.add.reduceat(design[:6] * design[-1], starts, axis=1)

        normal, scores = zip(*self.workers.map(solve, range(len(poses))), strict=True)
        return np.array(normal, float), np.array(scores, float)

    def _voxels(self, poses: Array, currents: EddyCurrents) -> Array:
        """Return where each point lies in a, as voxel coordinates (acquired volumes, 3, n)."""
        matrices = (np.linalg.inv(self.affine) @ np.linalg.inv(poses))[:, :3].astype(np.float32)
        voxels = matrices[..., :3] @ self.points
        voxels += matrices[..., 3:]
        if currents.coefficients.any():
            by_axis = (currents.coefficients @ currents.monomials(self.points)).astype(np.float32)
            along = (matrices[..., :3] @ self.direction).astype(np.float32)
            _shift(voxels, self.gradients, self.slice_of, by_axis, along)
        return np.asarray(voxels)

    def _predict(self, image: Array, voxels: Array) -> Array:
        result = np.empty((len(voxels), voxels.shape[2]), np.float32)

        def run(rows: slice) -> None:
            _forward(image, voxels[rows], self.signals[rows], self.slice_of, result[rows])

        self.workers.map(run, self._halves())
        return result

    def _transpose(self, residuals: Array, voxels: Array) -> Array:
        def run(rows: slice) -> Array:
            image = np.zeros((*self.shape, _COMPONENTS), np.float32)
            _backward(image, voxels[rows], self.signals[rows], self.slice_of, residuals[rows])
            return image

        return np.asarray(sum(self.workers.map(run, self._halves())))

    def _halves(self) -> list[slice]:
        """Split the volumes in a way that the number of threads does not change."""
        return self.workers.at_most(-(-len(self.values) // 4)).chunks(len(self.values))


def _smoothed(
    series: Series, table: SliceTable, steps: Array, voxels: Array, workers: Workers
) -> Array:
    """Return `_Slices.values`, scaled so that the relaxed signal of the brain is near 1."""
    sigmas = np.array([*_SIGMA / voxel_sizes(series.grid.affine)[:2], 1e-3])
    values = np.empty((len(series.acquisition), len(voxels)), np.float32)

    def fill(volumes: slice, images: Array) -> None:
        for volume, image in enumerate(images, volumes.start):
            present = np.isfinite(image.T)
            smooth = blur(np.where(present, np.abs(image.T), 0), sigmas, steps)
            if not present.all():
                smooth[blur(present.astype(np.float32), sigmas, steps) < 0.99] = np.nan
            values[volume] = smooth[*voxels.T]

    for_each_batch(series.data, fill, workers, "Smoothing")
    if (acquisition := series.acquisition).is_mixed:
        sample = np.nan_to_num(values[:, table.groups[voxels[:, 2]] == 0])
        predictor = VolumePredictor.for_acquisition(acquisition)
        values /= predictor.series_gains(sample, acquisition.series)[:, None]
    values /= np.quantile(np.nan_to_num(np.fmax.reduce(values)), 0.75) or 1
    acquired = np.full((table.acquired.max() + 1, len(voxels)), np.nan, np.float32)
    acquired[table.acquired[:, voxels[:, 2]], np.arange(len(voxels))] = values
    return acquired


def _point_weights(residuals: Array) -> Array:
    """Weight each point by 1 / SD of its residuals, so that tracts and the eyes count little."""
    variances = np.einsum("vn,vn->n", residuals, residuals)
    return np.asarray((variances / (np.median(variances) or 1) + _VARIANCE_FLOOR) ** -0.5)


def _eddy_step(system: Array, coefficients: Array) -> Array:
    """Solve normal equations, whose last column is the right side, under the prior of `eddy`."""
    prior = np.tile(PRIOR_SD**-2, 3)
    right_side = system[:-1, -1] - prior * coefficients.ravel()
    return np.linalg.solve(system[:-1, :-1] + np.diag(prior), right_side).reshape(3, -1)


def _dot(first: Array, second: Array) -> float:
    rows = len(first)
    return float(np.vecdot(first.reshape(rows, -1), second.reshape(rows, -1)).sum(dtype=float))


@compiled
def _shift(voxels: Array, gradients: Array, slice_of: Array, by_axis: Array, along: Array) -> None:
    """Subtract e·q(p) in place. `by_axis` (3, n) is q for a unit gradient along each axis."""
    for volume in range(len(voxels)):
        for n in range(len(slice_of)):
            shift = np.float32(0)
            for axis in range(3):
                shift += gradients[volume, slice_of[n], axis] * by_axis[axis, n]
            for axis in range(3):
                voxels[volume, axis, n] -= shift * along[volume, axis]


@compiled
def _corners(image: Array, voxels: Array, volume: int, n: int) -> tuple[Any, ...]:
    """Return `neighbours` of a point along the three axes of `image`."""
    x = neighbours(voxels[volume, 0, n], image.shape[0])
    y = neighbours(voxels[volume, 1, n], image.shape[1])
    return x, y, neighbours(voxels[volume, 2, n], image.shape[2])


@compiled
def _forward(image: Array, voxels: Array, signals: Array, slice_of: Array, result: Array) -> None:
    """Compute A·a: interpolate `image` (x, y, z, components) trilinearly, and multiply by Φ."""
    one = np.float32(1)
    for volume in range(len(voxels)):
        for n in range(len(slice_of)):
            (x0, x1, u), (y0, y1, v), (z0, z1, w) = _corners(image, voxels, volume, n)
            a, b, c, d = (one - u) * (one - v), (one - u) * v, u * (one - v), u * v
            total, index = np.float32(0), slice_of[n]
            for k in range(image.shape[3]):
                low = a * image[x0, y0, z0, k] + b * image[x0, y1, z0, k]
                low += c * image[x1, y0, z0, k] + d * image[x1, y1, z0, k]
                high = a * image[x0, y0, z1, k] + b * image[x0, y1, z1, k]
                high += c * image[x1, y0, z1, k] + d * image[x1, y1, z1, k]
                total += (low + w * (high - low)) * signals[volume, index, k]
            result[volume, n] = total


@compiled
def _backward(image: Array, voxels: Array, signals: Array, slice_of: Array, values: Array) -> None:
    """Add Aᵀ·values to `image`."""
    one = np.float32(1)
    for volume in range(len(voxels)):
        for n in range(len(slice_of)):
            (x0, x1, u), (y0, y1, v), (z0, z1, w) = _corners(image, voxels, volume, n)
            value, index = values[volume, n], slice_of[n]
            for x, along_x in ((x0, one - u), (x1, u)):
                for y, along_y in ((y0, one - v), (y1, v)):
                    for z, along_z in ((z0, one - w), (z1, w)):
                        weight = value * along_x * along_y * along_z
                        for k in range(_COMPONENTS):
                            image[x, y, z, k] += weight * signals[volume, index, k]
