"""Estimating the off-resonance field from two images with opposite phase encoding.

The field shifts the two images A and B in opposite directions (see `warps`). With u the shift
in mm and u′ its derivative along the phase encoding, the estimate minimises

    Σ w·[A(x + u)·(1 + u′) − B(P·x − u)·(1 − u′)]² + α·‖∇u‖² + β·‖∇²u‖² + γ·Σ max(J₀ − J, 0)²

over u and the pose P of the head in B. The last term keeps each Jacobian determinant J = 1 ± u′
from folding the image. The data term is that of FSL's topup (Andersson et al., 2003). It is
minimised by Gauss–Newton steps, from smoothed images to sharp ones. B stays on its own grid.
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
from mcshore_bids.imaging.filters import blur, laplacian
from mcshore_bids.imaging.interpolation import Spline
from mcshore_bids.imaging.series import Grid

# These constants were tuned on the simulated heads and the real pair of benchmarks/correction.py.
#: α, and √β as a fraction of the brain's length. The weights w give the residuals unit variance.
_MEMBRANE_WEIGHT, _BENDING_LENGTH = 2.0, 0.12
#: J₀ and γ. The penalty on folding is soft, so J can still fall below J₀.
_MIN_JACOBIAN, _FOLDING_WEIGHT = 0.15, 300.0
#: The lower bound on the residuals' standard deviation, as a fraction of the mean signal.
_MIN_RESIDUAL_SD = 0.02
#: The Gaussian σ of the first level as a fraction of the brain's length, and of the last in voxels.
_FIRST_SIGMA, _LAST_SIGMA = 0.07, 0.5
#: The field's grid has this spacing, as a fraction of the brain's length, rounded down to whole
#: voxels. That bounds the memory.
_MIN_SPACING = 1 / 55
#: A smoothed voxel is ignored if this fraction of it, or more, comes from blank voxels.
_MAX_BLANK_FRACTION = 0.5
#: A level ends after this many steps, or with one that lowers the cost by less than this fraction.
_MAX_ITERATIONS, _TOLERANCE = 6, 0.02
#: The same for the conjugate gradients within a step, with the relative residual.
_CG_ITERATIONS, _CG_TOLERANCE = 30, 0.02
#: The fractions of a step that the line search tries in turn.
_STEP_LENGTHS = (1, 0.4, 0.1)


@dataclass(frozen=True)
class View:
    """Images of one head with one phase encoding.

    Attributes
    ----------
    images : (contrasts, x, y, z)
        Finite values, such as the mean at b = 0 and the mean of the weighted volumes.
    encoding
        Along the images' own voxel axes.
    blank : (x, y, z) of bool
        Voxels that were set to zero, as by defacing. They are left out of the fit.
    affine : (4, 4), optional
        The images' affine, if they are not on the grid of the field. Their voxel axes must still
        point roughly the same ways as its axes.
    """

    images: Array
    encoding: PhaseEncoding
    blank: Array
    affine: Array | None = None


@dataclass(frozen=True)
class FieldEstimate:
    """The field, and the motion between two views.

    Attributes
    ----------
    field : (x, y, z)
        In Hz, on the head as it lies in the first view.
    pose : (4, 4)
        From there to the head in the second view. A translation along the phase encoding cannot
        be told from a constant field, and is left in the field.
    """

    field: Array
    pose: Array


def estimate_field(
    first: View, second: View, grid: Grid, mask: Array, known: Array | None = None
) -> FieldEstimate:
    """Estimate the field, and the motion between two views.

    Parameters
    ----------
    first, second
        With the same contrasts, on any intensity scale.
    grid
        The grid of `first`, and of the field.
    mask : (x, y, z) of bool
        The brain in `first`.
    known : (x, y, z), optional
        The field in Hz. With it, only the pose is estimated, and any two encodings will do.
    """
    field = np.zeros(grid.shape, np.float32) if known is None else known
    estimate, length = FieldEstimate(field, np.eye(4)), _brain_length(mask, grid)
    voxel_size = np.cbrt(voxel_sizes(grid.affine).prod())
    widest = max(_FIRST_SIGMA * length, voxel_size)
    narrowest = max(_LAST_SIGMA * voxel_size, _MIN_SPACING * length / 3)
    for sigma in np.geomspace(widest, narrowest, 1 + round(np.log2(widest / narrowest))):
        estimate = _Level((first, second), grid, mask, sigma, known is None).refine(estimate)
    return estimate


def unwarping(
    encoding: PhaseEncoding,
    grid: Grid,
    field: Array | None,
    pose: Array,
    affine: Array | None = None,
) -> Callable[[Array], Array]:
    """Return a function that corrects an image for a field and a pose, and puts it on `grid`.

    `affine` is that of the image, as in `View`. Beyond its field of view the result is NaN.
    """
    voxels, jacobian = _locate(encoding, grid, field, _grid_change(grid, affine) @ pose)
    return lambda image: Spline(image).at(voxels) * jacobian


def _brain_length(mask: Array, grid: Grid) -> float:
    return float(((np.ptp(np.argwhere(mask), axis=0) + 1) * voxel_sizes(grid.affine)).max())


def _grid_change(grid: Grid, affine: Array | None) -> Array:
    """Return G such that `Warps` on `grid`, with the pose G·P, gives voxels of `affine`."""
    return np.eye(4) if affine is None else grid.affine @ np.linalg.inv(affine)


def _locate(
    encoding: PhaseEncoding, grid: Grid, field: Array | None, pose: Array
) -> tuple[Array, Array]:
    axes, rates = np.array([encoding.axis]), np.array([encoding.voxels_per_hz])
    return Warps(grid, pose[None], np.zeros((1, 4, 4)), axes, rates, field).locate(0)


@dataclass(frozen=True)
class _Unwarped:
    """Both views under one estimate, at the n voxels of a level's grid.

    `voxels` holds each view's coordinates (3, n), `values` (views, contrasts, n) what is read
    there, and `jacobians` (views, n) its J. `valid` (n,) is False where either view is blank or
    outside its field of view.
    """

    estimate: FieldEstimate
    voxels: list[Array]
    values: Array
    jacobians: Array
    valid: Array

    @cached_property
    def images(self) -> Array:
        return np.asarray(self.values * self.jacobians[:, None])

    @cached_property
    def folding(self) -> Array:
        return np.asarray(np.maximum(_MIN_JACOBIAN - self.jacobians, 0))


class _SmoothedView:
    """The splines of a view at one level: its images, their derivatives, and its blank voxels."""

    def __init__(self, view: View, grid: Grid, sigmas: Array, strides: Array) -> None:
        axis, self.strides = view.encoding.axis, strides.astype(np.float32)[:, None]
        smooth = [blur(image, sigmas) for image in view.images]
        self.images = [Spline(image) for image in smooth]
        self.slopes = [Spline(slope(image, axis) * strides[axis]) for image in smooth]
        self.blank = Spline(blur(view.blank.astype(np.float32), sigmas))
        # A level counts shifts in its own voxels, which are `strides` times as large.
        time = view.encoding.readout_time / strides[axis]
        self.encoding = replace(view.encoding, readout_time=time)
        self.grid_change = _grid_change(grid, view.affine)

    def locate(self, level_grid: Grid, field: Array, pose: Array) -> tuple[Array, Array]:
        """Return the coordinates (3, n) in the view's images, and the Jacobian determinant (n,)."""
        voxels, jacobian = _locate(self.encoding, level_grid, field, self.grid_change @ pose)
        return voxels.reshape(3, -1) * self.strides, jacobian.ravel()


class _Level:
    """Gauss–Newton at one smoothing σ, on a grid that is as coarse as that smoothing allows."""

    def __init__(
        self, views: tuple[View, View], grid: Grid, mask: Array, sigma: float, fit_field: bool
    ) -> None:
        length, axis = _brain_length(mask, grid), views[0].encoding.axis
        sizes = np.array(
            [voxel_sizes(grid.affine if v.affine is None else v.affine) for v in views]
        )
        spacing = max(1.5 * sigma, _MIN_SPACING * length)
        self.strides = np.clip(spacing // sizes[0], 1, np.maximum(np.array(grid.shape) // 4, 1))
        self.subsample = tuple(slice(None, None, int(step)) for step in self.strides)
        self.grid = Grid(mask[self.subsample].shape, grid.affine @ np.diag([*self.strides, 1]))
        self.mask, self.centre = mask[self.subsample].ravel(), grid_centre(grid)
        self.fit_field = fit_field

        # The finer view is smoothed to the coarser one: a voxel of size s has the variance s²/12.
        sigmas = np.sqrt(sigma**2 + (sizes.max(axis=0) ** 2 - sizes**2) / 12) / sizes
        self.views = [_SmoothedView(v, grid, sigmas[n], self.strides) for n, v in enumerate(views)]
        # For each view, the shift per Hz in its own voxels, and in those of the field.
        self.view_shift_per_hz = np.array(
            [v.encoding.voxels_per_hz for v in self.views], np.float32
        )
        self.grid_shift_per_hz = self.view_shift_per_hz * np.float32(
            sizes[:, axis] / sizes[0, axis]
        )

        differences = slope(np.eye(self.grid.shape[axis]), 0)
        self.derivative, self.derivative_t, self.derivative_t_squared = (
            _along_axis(matrix, self.grid.shape, axis)
            for matrix in (differences, differences.T, differences.T**2)
        )
        self.sizes = voxel_sizes(self.grid.affine)
        # The unknown is the field in Hz, whereas α and β apply to the shift in mm.
        mm_per_hz = np.mean(sizes[:, axis] * [view.encoding.readout_time for view in views])
        self.alpha = float(_MEMBRANE_WEIGHT * mm_per_hz**2)
        self.beta = float(_BENDING_LENGTH * length * mm_per_hz) ** 2
        self.regulariser_diagonal = _regulariser_diagonal(self.grid, self.alpha, self.beta)

        # A basis (6, k) of the pose parameters that are estimated.
        along = np.pad(grid.affine[:3, axis], (0, 3))
        self.pose_basis = null_space(along[None]) if fit_field else np.eye(6)
        # The pose of a thin slab cannot be estimated, so there the head is taken to be still.
        if np.ptp(np.argwhere(mask), axis=0).min() + 1 < MIN_SLICES:
            self.pose_basis = np.zeros((6, 1))

    def refine(self, estimate: FieldEstimate) -> FieldEstimate:
        """Improve an estimate. Its field is on the full grid, before and after."""
        state = self._unwarp(replace(estimate, field=estimate.field[self.subsample]))
        for _ in range(_MAX_ITERATIONS):
            gains, weights = self._gains_and_weights(state)
            field_step, pose_step = self._step(state, gains, weights)
            field, pose = state.estimate.field, state.estimate.pose
            before = self._cost(state, gains, weights)
            for length in _STEP_LENGTHS:
                moved = pose @ to_poses(length * pose_step, self.centre)
                trial = self._unwarp(FieldEstimate(field + length * field_step, moved))
                if (after := self._cost(trial, gains, weights, state)) < before:
                    state = trial
                    break
            if after > (1 - _TOLERANCE) * before:
                break
        field = state.estimate.field if self.fit_field else estimate.field
        if field.shape != estimate.field.shape:
            voxels = np.indices(estimate.field.shape) / self.strides[:, None, None, None]
            field = Spline(field).at(np.minimum(voxels.T, np.array(field.shape) - 1).T)
        return replace(state.estimate, field=field)

    def _unwarp(self, estimate: FieldEstimate) -> _Unwarped:
        voxels, values, jacobians, valid = [], [], [], np.ones(len(self.mask), bool)
        for view, pose in zip(self.views, (np.eye(4), estimate.pose), strict=True):
            coordinates, jacobian = view.locate(self.grid, estimate.field, pose)
            voxels.append(coordinates)
            values.append([image.at(coordinates) for image in view.images])
            jacobians.append(jacobian)
            # Beyond the field of view a spline is NaN, which fails this test too.
            valid &= view.blank.at(coordinates) < _MAX_BLANK_FRACTION
        return _Unwarped(estimate, voxels, np.nan_to_num(values), np.array(jacobians), valid)

    def _gains_and_weights(self, state: _Unwarped) -> tuple[Array, Array]:
        """Return gains (views, contrasts, 1) that give a mean signal of 1, and w (contrasts, n).

        The gains of the second view are negative, so that the sum over the views is the residual.
        A voxel's variance is taken to be proportional to 1 + signal². Bright CSF near a coil would
        otherwise dominate the fit.
        """
        brain = self.mask & state.valid
        if not brain.any():
            return np.zeros((*state.images.shape[:2], 1)), np.zeros(state.images.shape[1:])
        means = np.maximum(state.images[..., brain].mean(axis=-1, keepdims=True), 1e-30)
        first, second = state.images / means
        weights = state.valid / (1 + (np.maximum(first + second, 0) / 2) ** 2)
        variances = np.mean((weights * (first - second) ** 2)[:, brain], axis=1, keepdims=True)
        signs = np.array([[[1]], [[-1]]], np.float32)
        return signs / means, weights / (variances + _MIN_RESIDUAL_SD**2)

    def _cost(
        self, state: _Unwarped, gains: Array, weights: Array, previous: _Unwarped | None = None
    ) -> float:
        """Return the cost. A voxel that is no longer valid keeps its `previous` residual."""
        images = np.where(state.valid, state.images, (previous or state).images)
        data = np.sum(weights * (gains * images).sum(axis=0) ** 2)
        field = state.estimate.field.ravel()
        folding = _FOLDING_WEIGHT * np.sum(state.folding**2)
        return float(data + field @ self._regulariser(field) + folding)

    def _step(self, state: _Unwarped, gains: Array, weights: Array) -> tuple[Array, Array]:
        """Return the Gauss–Newton step of the field (x, y, z) and of the pose parameters (6,).

        With H the Hessian and g the gradient, in blocks for the field f and the pose p, the pose
        is eliminated by the Schur complement, and conjugate gradients solve

            (H_ff − H_fp·H_pp⁻¹·H_pf)·Δf = H_fp·H_pp⁻¹·g_p − g_f
        """
        roots = np.sqrt(weights)
        residuals = roots * (gains * state.images).sum(axis=0)
        by_pose = np.stack([self._pose_derivatives(image) for image in state.images[1]])
        by_pose = by_pose * (gains[1] * roots)[:, None]
        h_pp, g_p = (by_pose @ by_pose.mT).sum(axis=0), np.einsum("cpn,cn->p", by_pose, residuals)
        if not self.fit_field:
            pose_step = -self.pose_basis @ np.linalg.lstsq(h_pp, g_p)[0]
            return np.zeros(self.grid.shape, np.float32), pose_step
        d_field, d_slope = self._field_derivatives(state, gains * roots)

        def to_field(changes: Array) -> Array:
            """Multiply changes (contrasts, n) of the residuals by the transposed derivative."""
            direct, sloped = (np.einsum("cn,cn->n", by, changes) for by in (d_field, d_slope))
            return np.asarray(direct + self.derivative_t @ sloped)

        g_f = to_field(residuals) + self._regulariser(state.estimate.field.ravel())
        g_f -= self.derivative_t @ (_FOLDING_WEIGHT * self.grid_shift_per_hz @ state.folding)
        h_ff, diagonal = self._field_hessian(d_field, d_slope, state.folding > 0)
        h_pf = np.array([to_field(changes) for changes in by_pose.swapaxes(0, 1)])
        inverse, shape = np.linalg.pinv(h_pp), (len(g_f), len(g_f))
        schur, jacobi = (
            LinearOperator(shape, product, dtype=np.float32)
            for product in (lambda f: h_ff(f) - inverse @ (h_pf @ f) @ h_pf, lambda f: f / diagonal)
        )
        right_side = inverse @ g_p @ h_pf - g_f
        step, _ = cg(schur, right_side, rtol=_CG_TOLERANCE, maxiter=_CG_ITERATIONS, M=jacobi)
        return step.reshape(self.grid.shape), self.pose_basis @ -inverse @ (g_p + h_pf @ step)

    def _field_derivatives(self, state: _Unwarped, scales: Array) -> tuple[Array, Array]:
        """Return the residuals' derivatives (contrasts, n) by the field and by its slope."""
        pairs = zip(self.views, state.voxels, strict=True)
        slopes = np.nan_to_num([[image.at(at) for image in view.slopes] for view, at in pairs])
        d_field = (
            scales * self.view_shift_per_hz[:, None, None] * (slopes * state.jacobians[:, None])
        )
        d_slope = scales * self.grid_shift_per_hz[:, None, None] * state.values
        return d_field.sum(axis=0), d_slope.sum(axis=0)

    def _field_hessian(
        self, d_field: Array, d_slope: Array, folded: Array
    ) -> tuple[Callable[[Array], Array], Array]:
        """Return a function that multiplies by H_ff, and its diagonal, which preconditions it."""
        direct, cross = np.sum(d_field**2, axis=0), np.sum(d_field * d_slope, axis=0)
        sloped = np.sum(d_slope**2, axis=0) + _FOLDING_WEIGHT * self.grid_shift_per_hz**2 @ folded

        def product(field: Array) -> Array:
            slopes = self.derivative @ field
            data = direct * field + cross * slopes
            data += self.derivative_t @ (cross * field + sloped * slopes)
            return np.asarray(data + self._regulariser(field))

        data = direct + 2 * cross * self.derivative.diagonal() + self.derivative_t_squared @ sloped
        return product, data + self.regulariser_diagonal

    def _regulariser(self, field: Array) -> Array:
        """Return R·f with R = α·L + β·L², so that f·R·f is the penalty on a field f (n,)."""
        image = field.reshape(self.grid.shape)
        inner = self.alpha * image + self.beta * laplacian(image, self.sizes)
        return laplacian(inner, self.sizes).ravel()

    def _pose_derivatives(self, image: Array) -> Array:
        """Return the derivatives (k, n) of an unwarped image (n,) by the estimated parameters."""
        slopes = np.array([slope(image.reshape(self.grid.shape), a).ravel() for a in range(3)])
        gradient = np.linalg.inv(self.grid.affine[:3, :3]).T.astype(np.float32) @ slopes
        by_rotation = np.cross(self._levers, gradient, axis=0)
        return np.asarray(self.pose_basis.T.astype(np.float32) @ np.vstack([gradient, by_rotation]))

    @cached_property
    def _levers(self) -> Array:
        """The vectors (3, n) from the centre of rotation to the voxels, over `HEAD_RADIUS`."""
        points = apply_affine(self.grid.affine, np.indices(self.grid.shape).reshape(3, -1).T)
        return np.ascontiguousarray((points - self.centre).T / HEAD_RADIUS, np.float32)


def _along_axis(matrix: Array, shape: tuple[int, ...], axis: int) -> sparse.dia_array:
    """Return the operator that applies a tridiagonal matrix along one axis of a flattened image."""
    columns = [np.pad(np.diag(matrix, k), (max(k, 0), max(-k, 0))) for k in (-1, 0, 1)]
    before, after, size = math.prod(shape[:axis]), math.prod(shape[axis + 1 :]), math.prod(shape)
    diagonals = np.tile(np.repeat(np.array(columns, np.float32), after, axis=1), before)
    return sparse.dia_array((diagonals, [-after, 0, after]), shape=(size, size))


def _regulariser_diagonal(grid: Grid, alpha: float, beta: float) -> Array:
    """Return the diagonal (n,) of α·L + β·L², where L is the matrix of `laplacian`.

    Each neighbour at a distance h puts −1/h² into a voxel's row of L, and adds 1/h² to its
    diagonal. The diagonal of L² is the sum of that row's squares.
    """
    indices = np.indices(grid.shape, sparse=True)
    counts = [np.float32(i > 0) + (i < n - 1) for i, n in zip(indices, grid.shape, strict=True)]
    axes = list(zip(counts, voxel_sizes(grid.affine).tolist(), strict=True))
    diagonal, squares = (sum(count / size**power for count, size in axes) for power in (2, 4))
    return np.ravel(alpha * diagonal + beta * (diagonal**2 + squares))
