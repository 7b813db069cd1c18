"""The filtered images, and the sample points, on which motion is estimated."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from scipy import ndimage

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.batches import for_each_batch
from mcshore_bids.imaging.correction.rigid import HEAD_RADIUS, grid_centre
from mcshore_bids.imaging.correction.warps import as_tuples, dot_point, eddy_shift
from mcshore_bids.imaging.filters import blur, fill_gaps
from mcshore_bids.imaging.interpolation import neighbours, value_and_gradient
from mcshore_bids.imaging.series import Series
from mcshore_bids.jit import compiled
from mcshore_bids.parallel import Workers

#: The standard deviations of two successive Gaussian filters, in mm. The first gives images at
#: b = 3000 s/mm² a usable SNR. The second gives the coarse images. The fine images are the
#: difference of the two, which removes broad patterns of contrast that would bias the pose.
_FINE_SIGMA, _COARSE_SIGMA = 2.5, 4.0
#: The points reach this far beyond the mask, in mm, so as to include the outline of the brain.
_MARGIN = 6.0
#: Along an axis with larger voxels than this, in mm, those three lengths grow in proportion.
_MAX_VOXEL_SIZE = 3.5
_COARSE_POINTS, _FINE_POINTS = 3000, 12_000
#: The head is divided into about this many cubic cells, whose errors are taken as independent.
_CELLS = 200


@dataclass(frozen=True)
class Sampler:
    """Filtered volumes, and the points of the head at which they are compared.

    The points are jittered off the voxel centres. Interpolation then smooths the image equally
    in every pose; otherwise it would bias the estimates towards or away from whole voxels.

    Attributes
    ----------
    images : (volumes, z, y, x)
        Filtered magnitudes, as int16 to halve the memory.
    scales : (volumes,)
        The factor from each image's integers to signal.
    affine : (4, 4)
        From the images' voxel indices (x, y, z) to scanner coordinates.
    centre : (3,)
        The centre of rotation, in scanner coordinates.
    points : (3, n)
        Scanner coordinates on the head in its reference position, sorted by cell.
    cells : (cells,)
        The index of the first point of each cell.
    eddy : (volumes, 4, 4), optional
        The eddy-current shifts to undo, as in `Warps`.
    direction : (3,)
        The phase-encoding axis as a unit vector in scanner coordinates; 0 without eddy currents.
    """

    images: Array
    scales: Array
    affine: Array
    centre: Array
    points: Array
    cells: Array
    eddy: Array | None = None
    direction: Array = field(default_factory=lambda: np.zeros(3, np.float32))

    def store(self, volume: int, image: Array) -> None:
        """Quantise and keep one filtered image (z, y, x)."""
        self.scales[volume] = max(image.max(), -image.min(), 1e-30) / np.iinfo(np.int16).max
        _quantise(image.T, self.scales[volume], self.images[volume].T)

    def within(self, region: Array) -> "Sampler":
        """Return a sampler of the same images, with its points in the mask `region`."""
        points, cells = _draw_points(np.argwhere(region), self.affine, self.points.shape[1])
        return replace(self, points=points, cells=cells)

    def along(self, axis: int) -> "Sampler":
        """Return a sampler of the same images, with its phase encoding along a voxel axis."""
        direction = self.affine[:3, axis] / voxel_sizes(self.affine)[axis]
        return replace(self, direction=direction.astype(np.float32))

    def read(self, volume: int, pose: Array) -> tuple[Array, Array]:
        """Interpolate one volume at the points, with the head in a pose (4, 4).

        Returns
        -------
        samples : (4, n)
            The value, then its gradient per mm in the frame of the head.
        in_view : (n,) of bool
            False for a point outside the image, which takes the value at the nearest edge.
        """
        form = np.zeros((4, 4)) if self.eddy is None else pose.T @ self.eddy[volume] @ pose
        terms = (self._to_voxels @ pose, form, self._to_voxels[:, :3] @ self.direction)
        matrix, form, direction = map(as_tuples, terms)
        voxels = _transform(self.points, matrix, form, direction)
        images = self.images.transpose(0, 3, 2, 1)
        return _sample(images, volume, self.scales[volume], voxels, matrix)

    def jacobian(self, gradient: Array) -> Array:
        """Return the derivatives (6, n) of an image I by the pose parameters: ∇I and r × ∇I."""
        return np.vstack([gradient, np.cross(self.levers, gradient, axis=0)])

    @cached_property
    def levers(self) -> Array:
        """The vectors r (3, n) from the centre of rotation to the points, over `HEAD_RADIUS`."""
        return np.asarray((self.points - self.centre[:, None]) / HEAD_RADIUS, np.float32)

    @cached_property
    def _to_voxels(self) -> Array:
        return np.linalg.inv(self.affine)[:3]


def make_samplers(series: Series, mask: Array, workers: Workers) -> tuple[Sampler, Sampler]:
    """Return low-pass images, which capture large motion, and band-pass ones, which refine it."""
    grid, count = series.grid, len(series.acquisition)
    sizes = np.minimum(voxel_sizes(grid.affine), _MAX_VOXEL_SIZE)
    near = np.argwhere(ndimage.distance_transform_edt(~mask, sampling=sizes) <= _MARGIN)

    def empty(steps: Array, points: int) -> Sampler:
        images = np.empty((count, *-(-np.array(grid.shape) // steps)), np.int16)
        affine, scales = grid.affine @ np.diag([*steps, 1]), np.empty(count, np.float32)
        drawn = _draw_points(near, grid.affine, points)
        return Sampler(images.transpose(0, 3, 2, 1), scales, affine, grid_centre(grid), *drawn)

    # Smooth images can be subsampled, but interpolation needs two voxels along each axis.
    max_steps = np.array(grid.shape) // 2
    steps = np.clip(_FINE_SIGMA // sizes, 1, max_steps).astype(int)
    further = np.clip((_FINE_SIGMA + _COARSE_SIGMA) // sizes, 1, max_steps).astype(int) // steps
    coarse, fine = empty(steps * further, _COARSE_POINTS), empty(steps, _FINE_POINTS)

    def fill(volumes: slice, images: Array) -> None:
        for volume, image in enumerate(images, volumes.start):
            filled = fill_gaps(image.T)
            smooth = blur(np.abs(filled, out=filled), _FINE_SIGMA / sizes, steps)
            low_pass = blur(smooth, _COARSE_SIGMA / sizes / steps)
            coarse.store(volume, low_pass[:: further[0], :: further[1], :: further[2]].T)
            fine.store(volume, np.subtract(smooth, low_pass, out=smooth).T)

    for_each_batch(series.data, fill, workers, "Smoothing")
    return coarse, fine


def _draw_points(voxels: Array, affine: Array, count: int) -> tuple[Array, Array]:
    """Return `Sampler.points` and `Sampler.cells`, with a point in up to `count` of the voxels."""
    rng = np.random.default_rng(0)
    chosen = voxels[np.linspace(0, len(voxels) - 1, min(len(voxels), count)).astype(int)]
    points = apply_affine(affine, chosen + rng.uniform(-0.5, 0.5, chosen.shape))
    edge = np.cbrt(len(voxels) * abs(np.linalg.det(affine)) / _CELLS)
    _, cell = np.unique(points // edge, axis=0, return_inverse=True)
    order = np.argsort(cell.ravel(), kind="stable")
    starts = np.flatnonzero(np.diff(cell.ravel()[order], prepend=-1))
    return np.ascontiguousarray(points[order].T, np.float32), starts


@compiled
def _quantise(values: Array, scale: np.float32, integers: Array) -> None:
    for x in range(values.shape[0]):
        for y in range(values.shape[1]):
            for z in range(values.shape[2]):
                integers[x, y, z] = np.int32(np.rint(values[x, y, z] / scale))


@compiled
def _transform(points: Array, matrix: Any, form: Any, direction: Any) -> Array:
    """Return the voxel coordinates matrix·p + direction·(pᵀ·form·p) of points p (3, n)."""
    voxels = np.empty_like(points)
    for n in range(points.shape[1]):
        x, y, z = points[0, n], points[1, n], points[2, n]
        shift = eddy_shift(form, x, y, z)
        for axis in range(3):
            voxels[axis, n] = dot_point(matrix[axis], x, y, z) + direction[axis] * shift
    return voxels


@compiled
def _sample(
    images: Array, volume: int, scale: Any, voxels: Array, matrix: Any
) -> tuple[Array, Array]:
    """Compute the result of `Sampler.read`. `matrix`ᵀ takes the gradient to the head's frame."""
    samples = np.empty((4, voxels.shape[1]), np.float32)
    in_view = np.empty(voxels.shape[1], np.bool_)
    _, nx, ny, nz = images.shape
    last_x, last_y, last_z = np.float32(nx - 1), np.float32(ny - 1), np.float32(nz - 1)
    for n in range(voxels.shape[1]):
        x, y, z = voxels[0, n], voxels[1, n], voxels[2, n]
        value, dx, dy, dz = value_and_gradient(
            images, volume, neighbours(x, nx), neighbours(y, ny), neighbours(z, nz)
        )
        samples[0, n] = scale * value
        in_view[n] = (min(x, y, z) >= 0) & (x <= last_x) & (y <= last_y) & (z <= last_z)
        for axis in range(3):
            slope = matrix[0][axis] * dx + matrix[1][axis] * dy + matrix[2][axis] * dz
            samples[1 + axis, n] = scale * slope
    return samples, in_view
