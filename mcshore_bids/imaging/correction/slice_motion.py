"""Head motion in a scan whose slices each have their own contrast.

The head has one pose in each acquired volume, whose slices differ in contrast. So each slice is
predicted at its own contrast c, and compared where it was measured, without interpolating it
across slices. At a point p of the slice, in a volume with the pose M,

    y(p) ≈ a(M⁻¹·(p − e·q(p))) · Φ(c)

Φ holds the principal components of simulated voxels, a is the image of their coefficients on the
head, and q is the known shift by eddy currents along the phase-encoding axis e. Each iteration
takes one step of preconditioned descent on a, and one Gauss–Newton step on the poses.

This finds well how the acquired volumes that make up one sorted volume differ in pose. Their mean
pose is biased by the anisotropy that they share, and is taken from `model_based` instead, which
can filter a sorted volume in three dimensions.
"""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from scipy import ndimage

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.batches import for_each_batch
from mcshore_bids.imaging.correction.guard import trusted_poses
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
from mcshore_bids.imaging.correction.warps import Warps
from mcshore_bids.imaging.filters import blur
from mcshore_bids.imaging.interpolation import neighbours
from mcshore_bids.imaging.series import Series
from mcshore_bids.imaging.slice_contrast import principal_signals
from mcshore_bids.jit import compiled
from mcshore_bids.model.slices import SliceTable
from mcshore_bids.parallel import Workers

logger = logging.getLogger(__name__)

_COMPONENTS = 16
#: The radial diffusivity of a simulated voxel is at most this fraction below its mean diffusivity.
_MAX_ANISOTROPY = 0.5
#: Within a slice, the images are smoothed by a Gaussian of this SD and sampled this far apart, in
#: mm. The points reach this far beyond the mask.
_SIGMA, _SPACING, _MARGIN = 4.5, 7.0, 8.0
#: The poses are estimated from about this many of the points.
_POSE_POINTS = 4000
#: The iteration ends after this many steps, or when the RMS update is below this many mm.
_MAX_ITERATIONS, _TOLERANCE = 20, 0.025
#: Anisotropy biases a step by at most this, in mm. Where a sorted volume's mean pose lies further
#: off, as it may at the inversion null, the slices are believed. Tuned on benchmarks/shuffled.py.
_MAX_BIAS = 0.5
#: Added to each point's residual variance, as a fraction of the median one, to bound its weight.
_VARIANCE_FLOOR = 0.5


def acquired_poses(
    series: Series, mask: Array, sorted_warps: Warps, workers: Workers, *, force: bool = False
) -> Array:
    """Estimate the pose of each acquired volume.

    Parameters
    ----------
    series
        Sorted, with its slices along the third axis.
    mask : (x, y, z) of bool
        The brain.
    sorted_warps
        The mean pose and the eddy currents of each sorted volume.
    workers, force
        As for `estimate_motion_and_eddy`.

    Returns
    -------
    (acquired volumes, 4, 4)
        Relative to the median pose, by the volume's number in the input.
    """
    assert series.slices is not None
    slices, centre = _Slices.of(series, mask, sorted_warps, workers), grid_centre(series.grid)
    to_sorted, to_acquired = _mixing(series.slices, mask.sum(axis=(0, 1)))
    means = to_parameters(sorted_warps.poses, centre)
    path, image = to_acquired @ means, np.zeros((*slices.shape, _COMPONENTS), np.float32)
    few = slices.every(step := -(-len(slices.slice_of) // _POSE_POINTS))
    for _ in range(_MAX_ITERATIONS):
        poses, before = to_poses(path, centre), path
        residuals = slices.improve(image, poses)[:, ::step]
        weights = _point_weights(residuals)
        updates, variances = few.steps(image, poses, residuals, weights, centre)
        measured = to_parameters(poses @ to_poses(updates, centre), centre)
        path = most_likely_path(before, measured, variances, np.eye(len(path)))
        offsets = means - to_sorted @ path
        sizes = np.maximum(np.linalg.norm(offsets, axis=1, keepdims=True), _MAX_BIAS)
        path += to_acquired @ (offsets * _MAX_BIAS / sizes)
        change = np.sqrt(np.var(path - before, axis=0).sum())
        logger.debug("Motion between slices: the RMS update was %.3f mm.", change)
        if change < _TOLERANCE:
            break
    poses = to_poses(path, centre)
    moved, still = (few.errors(image, each, weights) for each in (poses, no_motion(len(poses))))
    numbers = np.arange(len(poses))
    return trusted_poses(about_median(poses, centre), moved / still, few.points.T, numbers, force)


def _mixing(table: SliceTable, areas: Array) -> tuple[Array, Array]:
    """Return the matrices that average over acquired volumes, and over sorted ones.

    The weights are the areas of the brain in the slices that two such volumes have in common.
    """
    common = np.zeros((len(table.acquired), table.acquired.max() + 1))
    np.add.at(common, (np.arange(len(common))[:, None], table.acquired), areas)
    to_sorted, to_acquired = (
        m / np.maximum(m.sum(axis=1, keepdims=True), 1) for m in (common, common.T)
    )
    return to_sorted, to_acquired


@dataclass(frozen=True)
class _Slices:
    """The smoothed slices in the order of acquisition, and what each of them measured.

    Attributes
    ----------
    values, shifts : (acquired volumes, n)
        y and q at the points. y is NaN where it is missing.
    points : (3, n)
        In scanner coordinates, slice after slice.
    slice_of : (n,)
        The slice of each point.
    signals : (acquired volumes, slices, components)
        Φ(c).
    direction : (3,)
        e, in scanner coordinates.
    shape, affine
        The coarse grid of a.
    """

    values: Array
    shifts: Array
    points: Array
    slice_of: Array
    signals: Array
    direction: Array
    shape: tuple[int, ...]
    affine: Array
    workers: Workers

    @classmethod
    def of(cls, series: Series, mask: Array, warps: Warps, workers: Workers) -> "_Slices":
        table, grid, sizes = series.slices, series.grid, voxel_sizes(series.grid.affine)
        assert table is not None
        steps = np.array([*np.maximum(np.rint(_SPACING / sizes[:2]), 1), 1], int)
        near = ndimage.distance_transform_edt(~mask, sampling=sizes) <= max(_MARGIN, sizes.max())
        near, affine = near[:: steps[0], :: steps[1]], grid.affine @ np.diag([*steps, 1])
        voxels = np.argwhere(near.T)[:, ::-1]
        points = np.vstack([apply_affine(affine, voxels).T, np.ones(len(voxels))]).astype(
            np.float32
        )
        shifts = warps.eddy.reshape(-1, 16) @ np.einsum("in,jn->ijn", points, points).reshape(
            16, -1
        )
        signals = principal_signals(table, _COMPONENTS, _MAX_ANISOTROPY)[table.groups]
        signals = np.pad(signals, [(0, 0), (0, _COMPONENTS - signals.shape[1]), (0, 0)])
        return cls(
            _smoothed(series, table, steps, voxels, workers),
            np.nan_to_num(_as_acquired(shifts, table, voxels[:, 2])),
            np.ascontiguousarray(points[:3]),
            voxels[:, 2].astype(np.uint32),
            np.nan_to_num(table.as_acquired(signals.transpose(2, 0, 1))).astype(np.float32),
            (grid.affine[:3, warps.axes[0]] / sizes[warps.axes[0]]).astype(np.float32),
            near.shape,
            affine,
            workers,
        )

    def every(self, step: int) -> "_Slices":
        """Return the same slices with every nth point."""
        arrays = self.values, self.shifts, self.points, self.slice_of
        values, shifts, points, slice_of = (np.ascontiguousarray(a[..., ::step]) for a in arrays)
        return replace(self, values=values, shifts=shifts, points=points, slice_of=slice_of)

    def improve(self, image: Array, poses: Array) -> Array:
        """Update a in place, by descent with an exact line search. Return the new residuals.

        The objective is |y − A·a|² + σ²·|a|², where A predicts the slices. For a still head AᵀA is
        ΦᵀΦ in each voxel, and with that as the preconditioner one step reaches the minimum.
        """
        voxels = self._voxels(poses)
        residuals = self.values - self._predict(image, voxels)
        missing = np.isnan(residuals)
        residuals[missing] = 0
        slope = self._transpose(residuals, voxels) - NOISE_SD**2 * image
        by_slice = self.signals.swapaxes(0, 1)
        # The slices beside a voxel's own move through it, and may bring other contrasts.
        normal = ndimage.convolve1d(
            by_slice.mT @ by_slice, [0.05, 0.9, 0.05], axis=0, mode="nearest"
        )
        inverses = np.linalg.inv(normal + NOISE_SD**2 * np.eye(_COMPONENTS)).astype(np.float32)
        step = np.ascontiguousarray(np.einsum("xyzi,zij->xyzj", slope, inverses, optimize=True))
        change = self._predict(step, voxels)
        change[missing] = 0
        curvature = _dot(change, change) + NOISE_SD**2 * _dot(step, step)
        length = np.float32(_dot(slope, step) / max(curvature, 1e-30))
        image += length * step
        return np.asarray(residuals - length * change)

    def errors(self, image: Array, poses: Array, weights: Array) -> Array:
        """Return each acquired volume's weighted sum of squared residuals."""
        residuals = (self.values - self._predict(image, self._voxels(poses))) * weights
        return np.asarray(np.nansum(residuals**2, axis=1) + 1e-30)

    def steps(
        self, image: Array, poses: Array, residuals: Array, weights: Array, centre: Array
    ) -> tuple[Array, Array]:
        """Return the update (acquired volumes, 6) of each pose, and its mean variance in mm².

        The variance is the sandwich estimate, with the slices as clusters.
        """
        voxels, halves = self._voxels(poses), 0.5 * np.eye(3, dtype=np.float32)[..., None]
        # Differences over a whole voxel do not favour whole-voxel shifts, as the derivative would.
        steps = [
            self._predict(image, voxels - h) - self._predict(image, voxels + h) for h in halves
        ]
        slopes = np.linalg.inv(self.affine)[:3, :3].T.astype(np.float32) @ np.stack(steps, axis=1)
        slopes *= (weights * np.isfinite(self.values))[:, None]
        levers = np.asarray((self.points - centre[:, None]) / HEAD_RADIUS, np.float32)
        design = np.hstack([slopes, np.cross(levers[None], slopes, axis=1)])
        starts = np.flatnonzero(np.diff(self.slice_of.astype(int), prepend=-1))
        scores = np.add.reduceat(design * (residuals * weights)[:, None], starts, axis=2)
        influence = (
            np.linalg.pinv((design @ design.mT).astype(float), 1e-7, hermitian=True) @ scores
        )
        variances = np.minimum(np.sum(influence**2, axis=(1, 2)) / 6, UNKNOWN_VARIANCE)
        return influence.sum(axis=2), np.where(variances > 0, variances, UNKNOWN_VARIANCE)

    def _voxels(self, poses: Array) -> Array:
        """Return where each point lies in a, as voxel coordinates (acquired volumes, 3, n)."""
        matrices = (np.linalg.inv(self.affine) @ np.linalg.inv(poses))[:, :3].astype(np.float32)
        voxels = matrices[..., :3] @ self.points
        for own, matrix, shifts in zip(voxels, matrices, self.shifts, strict=True):
            own += matrix[:, 3:] - np.outer(matrix[:, :3] @ self.direction, shifts)
        return np.asarray(voxels)

    def _predict(self, image: Array, voxels: Array) -> Array:
        result = np.empty((len(voxels), voxels.shape[2]), np.float32)

        def run(rows: slice) -> None:
            _forward(image, voxels[rows], self.signals[rows], self.slice_of, result[rows])

        self.workers.map(run, self._parts())
        return result

    def _transpose(self, residuals: Array, voxels: Array) -> Array:
        def run(rows: slice) -> Array:
            image = np.zeros((*self.shape, _COMPONENTS), np.float32)
            _backward(image, voxels[rows], self.signals[rows], self.slice_of, residuals[rows])
            return image

        return np.asarray(sum(self.workers.map(run, self._parts())))

    def _parts(self) -> list[slice]:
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
    return _as_acquired(values, table, voxels[:, 2])


def _as_acquired(values: Array, table: SliceTable, slice_of: Array) -> Array:
    """Put values (sorted volumes, n) at points of some slices in the order of acquisition."""
    acquired = np.full((table.acquired.max() + 1, len(slice_of)), np.nan, np.float32)
    acquired[table.acquired[:, slice_of], np.arange(len(slice_of))] = values
    return acquired


def _point_weights(residuals: Array) -> Array:
    """Weight each point by 1 / SD of its residuals, so that tracts and the eyes count little."""
    variances = np.einsum("vn,vn->n", residuals, residuals)
    return np.asarray((variances / (np.median(variances) or 1) + _VARIANCE_FLOOR) ** -0.5)


def _dot(first: Array, second: Array) -> float:
    rows = len(first)
    return float(np.vecdot(first.reshape(rows, -1), second.reshape(rows, -1)).sum(dtype=float))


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
