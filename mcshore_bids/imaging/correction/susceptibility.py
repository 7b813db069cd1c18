"""The field that makes two scans with opposite phase encoding show one head.

With a shift u along the phase encoding, the field minimises

    Σ w·[A(x + u)·(1 + u′) − B(P·x − u)·(1 − u′)]² + α·‖∇u‖² + β·‖∇²u‖²

from smooth images to sharp ones, together with the pose P of the head in the second scan. FSL's
topup and HySCO use the same model of the images.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from scipy import sparse
from scipy.linalg import null_space
from scipy.sparse.linalg import LinearOperator, cg

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.rigid import HEAD_RADIUS, MIN_SLICES, grid_centre, to_poses
from mcshore_bids.imaging.correction.warps import PhaseEncoding, Warps, slope
from mcshore_bids.imaging.filters import blur
from mcshore_bids.imaging.interpolation import Spline
from mcshore_bids.imaging.series import Grid

#: α, and the root of β as a share of the brain's size. Residuals are in units of their scatter.
_STIFFNESS, _BENDING = 2.0, 0.12
#: A Jacobian below this is close to folding the image, and is resisted with this weight.
_LEAST_STRETCH, _BARRIER = 0.15, 300.0
#: No voxel is matched better than this share of its signal, however little noise there is.
_LEAST_SCATTER = 0.02
#: The first smoothing as a share of the brain's size, and the last in voxels.
_SMOOTHEST, _SHARPEST = 0.07, 0.5
#: The field is sampled no finer than this share of the brain's size, which bounds the memory.
_FINEST = 1 / 55
#: A smoothed voxel counts while less than this share of it comes from blank ones.
_MOST_BLANK = 0.5
_MOST_ROUNDS, _MOST_ITERATIONS = 6, 30
#: A level ends when a round lowers the cost by less than this share.
_TOLERANCE = 0.02


@dataclass(frozen=True)
class View:
    """Images with one phase encoding.

    Attributes
    ----------
    images : (contrasts, x, y, z)
        Finite.
    blank : (x, y, z) of bool
        Where they were masked, as by defacing. The field must not explain why signal is missing.
    """

    images: Array
    encoding: PhaseEncoding
    blank: Array


@dataclass(frozen=True)
class FieldEstimate:
    """What two views tell.

    Attributes
    ----------
    field : (x, y, z)
        In Hz, on the head as it lies in the first view.
    pose : (4, 4)
        From there to the head in the second. A shift along the phase encoding cannot be told
        from a constant field, and is left in the field.
    """

    field: Array
    pose: Array


def estimate_field(
    first: View, second: View, grid: Grid, mask: Array, known: Array | None = None
) -> FieldEstimate:
    """Find the field, and the motion between two views.

    Parameters
    ----------
    first, second
        With the same contrasts, on any scale.
    grid
        That of both.
    mask : (x, y, z) of bool
        The brain in `first`.
    known : (x, y, z), optional
        The field in Hz. With it, only the pose is sought, and the views may have any encodings.

    Returns
    -------
    FieldEstimate
    """
    sizes = voxel_sizes(grid.affine)
    field = np.zeros(grid.shape, np.float32) if known is None else known
    estimate, voxel = FieldEstimate(field, np.eye(4)), np.cbrt(sizes.prod())
    size = _size(mask, grid)
    smoothest, sharpest = max(_SMOOTHEST * size, voxel), max(_SHARPEST * voxel, _FINEST * size / 3)
    for smoothing in np.geomspace(smoothest, sharpest, 1 + round(np.log2(smoothest / sharpest))):
        estimate = _Level((first, second), grid, mask, smoothing, known is None).refine(estimate)
    return estimate


def unwarping(
    encoding: PhaseEncoding, grid: Grid, field: Array | None, pose: Array
) -> Callable[[Array], Array]:
    """Return a function that rids an image (x, y, z) of the field (Hz) and the pose (4, 4)."""
    voxels, stretch = _warps(encoding, grid, field, pose).locate(0)
    return lambda image: Spline(image).at(voxels) * stretch


def _size(mask: Array, grid: Grid) -> float:
    """Return the brain's length in mm."""
    return float(((np.ptp(np.argwhere(mask), axis=0) + 1) * voxel_sizes(grid.affine)).max())


def _warps(encoding: PhaseEncoding, grid: Grid, field: Array | None, pose: Array) -> Warps:
    axes, rates = np.array([encoding.axis]), np.array([encoding.voxels_per_hz])
    return replace(Warps.rigid(grid, pose[None]), axes=axes, voxels_per_hz=rates, field=field)


@dataclass(frozen=True)
class _Match:
    """Both views under one estimate. Arrays are (views, contrasts, n), or (views, n)."""

    estimate: FieldEstimate
    voxels: list[Array]
    values: Array
    stretch: Array
    seen: Array

    @cached_property
    def images(self) -> Array:
        return np.asarray(self.values * self.stretch[:, None])


class _Level:
    """Gauss–Newton at one smoothing, on a grid that is as coarse as the smoothing allows."""

    def __init__(
        self, views: tuple[View, View], grid: Grid, mask: Array, smoothing: float, free: bool
    ) -> None:
        sizes = voxel_sizes(grid.affine)
        spacing = max(1.5 * smoothing, _FINEST * _size(mask, grid))
        self.steps = np.clip(spacing // sizes, 1, np.maximum(np.array(grid.shape) // 4, 1))
        self.kept = tuple(slice(None, None, int(step)) for step in self.steps)
        self.grid = Grid(mask[self.kept].shape, grid.affine @ np.diag([*self.steps, 1]))
        self.mask, self.free, self.centre = mask[self.kept].ravel(), free, grid_centre(grid)
        self.axes = [view.encoding.axis for view in views]
        self.encodings = [
            replace(e, readout_time=e.readout_time / self.steps[e.axis])
            for e in (view.encoding for view in views)
        ]
        self.rates = np.array([e.voxels_per_hz for e in self.encodings], np.float32)
        smooth = [[blur(image, smoothing / sizes) for image in view.images] for view in views]
        self.splines = [[Spline(image) for image in images] for images in smooth]
        self.blanks = [[Spline(blur(v.blank.astype(np.float32), smoothing / sizes))] for v in views]
        self.slopes = [
            [Spline(slope(image, axis) * self.steps[axis]) for image in images]
            for images, axis in zip(smooth, self.axes, strict=True)
        ]
        differences = slope(np.eye(self.grid.shape[self.axes[0]]), 0)
        self.derivative, self.transposed, self.squared = (
            _along(matrix, self.grid.shape, self.axes[0])
            for matrix in (differences, differences.T, differences.T**2)
        )
        mm_per_hz = np.mean([v.encoding.readout_time * sizes[v.encoding.axis] for v in views])
        self.laplacian = _laplacian(self.grid)
        self.stiffness = float(_STIFFNESS * mm_per_hz**2)
        self.bending = float(_BENDING * _size(mask, grid) * mm_per_hz) ** 2
        along = np.pad(grid.affine[:3, self.axes[0]], (0, 3))
        self.motions = null_space(along[None]) if free else np.eye(6)
        if np.ptp(np.argwhere(mask), axis=0).min() + 1 < MIN_SLICES:
            self.motions = np.zeros((6, 1))

    def refine(self, estimate: FieldEstimate) -> FieldEstimate:
        """Improve an estimate, whose field is on the full grid."""
        start = estimate.field[self.kept]
        match = self._match(replace(estimate, field=start))
        for _ in range(_MOST_ROUNDS):
            gains, weights = self._weigh(match)
            change, motion = self._step(match, gains, weights)
            field, pose = match.estimate.field, match.estimate.pose
            before = self._cost(match, gains, weights)
            for length in (1, 0.4, 0.1):
                moved = pose @ to_poses(length * motion, self.centre)
                trial = self._match(FieldEstimate(field + length * change, moved))
                if (after := self._cost(trial, gains, weights, match)) < before:
                    match = trial
                    break
            if after > (1 - _TOLERANCE) * before:
                break
        field = match.estimate.field
        if not self.free:
            field = estimate.field
        elif field.shape != estimate.field.shape:
            places = np.indices(estimate.field.shape) / self.steps[:, None, None, None]
            field = Spline(field).at(np.minimum(places.T, np.array(field.shape) - 1).T)
        return replace(match.estimate, field=field)

    def _match(self, estimate: FieldEstimate) -> _Match:
        located = [
            _warps(encoding, self.grid, estimate.field, pose).locate(0)
            for encoding, pose in zip(self.encodings, (np.eye(4), estimate.pose), strict=True)
        ]
        steps = self.steps.astype(np.float32)[:, None]
        voxels = [places.reshape(3, -1) * steps for places, _ in located]
        values = _read(self.splines, voxels)
        stretch = np.array([stretch.ravel() for _, stretch in located])
        seen = np.asarray(np.all(_read(self.blanks, voxels) < _MOST_BLANK, axis=(0, 1)))
        return _Match(estimate, voxels, np.nan_to_num(values), stretch, seen)

    def _weigh(self, match: _Match) -> tuple[Array, Array]:
        """Return gains (views, contrasts, 1) that make signal 1, and weights (contrasts, n).

        The gains of the second view are negative, so that the sum over the views is the residual.
        Brighter voxels are allowed larger errors, or fluid near a coil would rule the field.
        """
        brain = self.mask & match.seen
        if not brain.any():
            return np.zeros((*match.images.shape[:2], 1)), np.zeros(match.images.shape[1:])
        totals = np.maximum(match.images[..., brain].mean(axis=-1, keepdims=True), 1e-30)
        first, second = match.images / totals
        weights = match.seen / (1 + (np.maximum(first + second, 0) / 2) ** 2)
        misfit = np.mean((weights * (first - second) ** 2)[:, brain], axis=1, keepdims=True)
        return np.array([[[1]], [[-1]]], np.float32) / totals, weights / (
            misfit + _LEAST_SCATTER**2
        )

    def _cost(
        self, match: _Match, gains: Array, weights: Array, previous: _Match | None = None
    ) -> float:
        """Return the cost, in which a voxel that has left the view keeps its `previous` misfit."""
        images = np.where(match.seen, match.images, (previous or match).images)
        field, folding = match.estimate.field.ravel(), np.maximum(_LEAST_STRETCH - match.stretch, 0)
        data = np.sum(weights * (gains * images).sum(axis=0) ** 2)
        return float(data + field @ self._roughness(field) + _BARRIER * np.sum(folding**2))

    def _step(self, match: _Match, gains: Array, weights: Array) -> tuple[Array, Array]:
        """Return the Gauss–Newton change of the field (x, y, z) and of the pose (6,)."""
        roots = np.sqrt(weights)
        residuals = roots * (gains * match.images).sum(axis=0)
        by_pose = (
            np.stack([self._by_pose(image) for image in match.images[1]])
            * (gains[1] * roots)[:, None]
        )
        stiffness, force = (
            (by_pose @ by_pose.mT).sum(axis=0),
            np.einsum("cpn,cn->p", by_pose, residuals),
        )
        if not self.free:
            motion = -self.motions @ np.linalg.lstsq(stiffness, force)[0]
            return np.zeros(self.grid.shape, np.float32), motion
        moving, stretching = self._by_field(match, gains * roots)

        def to_field(changes: Array) -> Array:
            """Apply the transposed derivative to changes (contrasts, n) of the residuals."""
            direct, spread = (np.einsum("cn,cn->n", by, changes) for by in (moving, stretching))
            return np.asarray(direct + self.transposed @ spread)

        folding = np.maximum(_LEAST_STRETCH - match.stretch, 0)
        pull = to_field(residuals) + self._roughness(match.estimate.field.ravel())
        pull -= self.transposed @ (_BARRIER * self.rates @ folding)
        curvature, diagonal = self._curvature(moving, stretching, folding > 0)
        # The pose is eliminated, so that conjugate gradients see the field alone.
        mixed = np.array([to_field(changes) for changes in by_pose.swapaxes(0, 1)])
        inverse, shape = np.linalg.pinv(stiffness), self.laplacian.shape
        reduced, jacobi = (
            LinearOperator(shape, product, dtype=np.float32)
            for product in (
                lambda u: curvature(u) - inverse @ (mixed @ u) @ mixed,
                lambda u: u / diagonal,
            )
        )
        pull = inverse @ force @ mixed - pull
        change, _ = cg(reduced, pull, rtol=0.02, maxiter=_MOST_ITERATIONS, M=jacobi)
        return change.reshape(self.grid.shape), self.motions @ -inverse @ (force + mixed @ change)

    def _by_field(self, match: _Match, scales: Array) -> tuple[Array, Array]:
        """Return how the residuals (contrasts, n) change with the field, and with its slope."""
        scales = scales * self.rates[:, None, None]
        slopes = np.nan_to_num(_read(self.slopes, match.voxels)) * match.stretch[:, None]
        return (scales * slopes).sum(axis=0), (scales * match.values).sum(axis=0)

    def _curvature(
        self, moving: Array, stretching: Array, folded: Array
    ) -> tuple[Callable[[Array], Array], Array]:
        """Return the product with the field's normal matrix, and that matrix's diagonal."""
        direct, cross = np.sum(moving**2, axis=0), np.sum(moving * stretching, axis=0)
        spread = np.sum(stretching**2, axis=0) + _BARRIER * self.rates**2 @ folded

        def product(u: Array) -> Array:
            rise = self.derivative @ u
            data = direct * u + cross * rise + self.transposed @ (cross * u + spread * rise)
            return np.asarray(data + self._roughness(u))

        data = direct + 2 * cross * self.derivative.diagonal() + self.squared @ spread
        squares = self.laplacian.power(2) @ np.ones_like(data)
        return product, data + self.stiffness * self.laplacian.diagonal() + self.bending * squares

    def _roughness(self, field: Array) -> Array:
        """Return R·u, where u·R·u is the penalty on a field u (n,)."""
        curved = self.laplacian @ field
        return np.asarray(self.stiffness * curved + self.bending * (self.laplacian @ curved))

    def _by_pose(self, image: Array) -> Array:
        """Return how an unwarped image (n,) changes with each free parameter of the pose."""
        slopes = np.array([slope(image.reshape(self.grid.shape), a).ravel() for a in range(3)])
        gradient = np.linalg.inv(self.grid.affine[:3, :3]).T.astype(np.float32) @ slopes
        turning = np.cross(self._levers, gradient, axis=0)
        return np.asarray(self.motions.T.astype(np.float32) @ np.vstack([gradient, turning]))

    @cached_property
    def _levers(self) -> Array:
        points = apply_affine(self.grid.affine, np.indices(self.grid.shape).reshape(3, -1).T)
        return np.ascontiguousarray((points - self.centre).T / HEAD_RADIUS, np.float32)


def _read(splines: list[list[Spline]], voxels: list[Array]) -> Array:
    return np.array([[s.at(at) for s in view] for view, at in zip(splines, voxels, strict=True)])


def _along(matrix: Array, shape: tuple[int, ...], axis: int) -> sparse.dia_array:
    """Return the operator that applies a tridiagonal matrix along one axis of a flattened image."""
    columns = [np.pad(np.diag(matrix, k), (max(k, 0), max(-k, 0))) for k in (-1, 0, 1)]
    before, after, size = math.prod(shape[:axis]), math.prod(shape[axis + 1 :]), math.prod(shape)
    diagonals = np.tile(np.repeat(np.array(columns, np.float32), after, axis=1), before)
    return sparse.dia_array((diagonals, [-after, 0, after]), shape=(size, size))


def _laplacian(grid: Grid) -> sparse.dia_array:
    """Return L such that ``u @ L @ u`` is the summed squared gradient of u, per mm."""
    sizes = voxel_sizes(grid.affine)
    steps = [np.diff(np.eye(count), axis=0) / sizes[a] for a, count in enumerate(grid.shape)]
    x, y, z = (_along(step.T @ step, grid.shape, axis) for axis, step in enumerate(steps))
    return (x + y + z).todia()
