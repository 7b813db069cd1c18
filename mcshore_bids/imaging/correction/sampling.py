"""Filtered volumes, read at scattered points of a head that moves."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from scipy import ndimage

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.batches import for_each_batch
from mcshore_bids.imaging.correction.filters import blur, fill_gaps
from mcshore_bids.imaging.correction.rigid import HEAD_RADIUS, grid_centre
from mcshore_bids.imaging.correction.warps import as_tuples, dot_point, eddy_shift
from mcshore_bids.imaging.series import Series
from mcshore_bids.jit import compiled
from mcshore_bids.parallel import Workers

#: Standard deviation of the smoothing, in mm. It lifts b = 3000 out of the noise.
_SMOOTHING = 2.5
#: That of a further smoothing, which gives the coarse images. The fine ones are the difference.
#: Broad patterns of contrast, such as those of a fibre bundle, would pull on the pose.
_BACKGROUND = 4.0
#: The points reach this far beyond the mask, in mm, to take in the outline of the brain.
_MARGIN = 6.0
#: Along an axis with larger voxels than this, in mm, those three lengths grow in proportion.
_LARGEST_VOXEL = 3.5
_COARSE_POINTS, _FINE_POINTS = 3000, 12_000
#: The head is cut into about this many cubes, whose errors are taken to be independent.
_CELLS = 200


@dataclass(frozen=True)
class Sampler:
    """Images and the points at which they are compared.

    The points lie at random between the voxels. No pose is then blurred less than another by the
    interpolation, which would draw the estimates towards it.

    Attributes
    ----------
    images : (volumes, z, y, x)
        Filtered magnitudes, as int16 to halve the memory.
    scales : (volumes,)
        What 1 stands for in each image.
    points : (3, n)
        In scanner coordinates, sorted by cell.
    cells
        Where each cell's points start.
    eddy : (volumes, 4, 4), optional
        The eddy currents to undo, as in `Warps`.
    direction : (3,)
        The unit vector along which they shift, in scanner coordinates.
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
        """Keep one filtered image (z, y, x)."""
        self.scales[volume] = max(image.max(), -image.min(), 1e-30) / np.iinfo(np.int16).max
        self.images[volume] = np.rint(image / self.scales[volume])

    def within(self, region: Array) -> "Sampler":
        """Return a sampler of the same images, with its points in the voxels of `region`."""
        points, cells = _scatter(np.argwhere(region), self.affine, self.points.shape[1])
        return replace(self, points=points, cells=cells)

    def read(self, volume: int, pose: Array) -> tuple[Array, Array]:
        """Return the value and gradient (4, n) at each point, and which points are in view.

        The gradient is per mm, in the frame of the head.

        Parameters
        ----------
        volume
            Its index.
        pose : (4, 4)

        Returns
        -------
        samples : (4, n)
        in_view : (n,) of bool
        """
        form = np.zeros((4, 4)) if self.eddy is None else pose.T @ self.eddy[volume] @ pose
        terms = (self._to_voxels @ pose, form, self._to_voxels[:, :3] @ self.direction)
        matrix, form, along = map(as_tuples, terms)
        voxels = _place(self.points, matrix, form, along)
        return _trilinear(self.images[volume].T, self.scales[volume], voxels, matrix)

    def jacobian(self, gradient: Array) -> Array:
        """Return how the values change (6, n) with each pose parameter, given their gradient."""
        return np.vstack([gradient, np.cross(self.levers, gradient, axis=0)])

    @cached_property
    def levers(self) -> Array:
        """The points (3, n) from the centre of rotation, in units of `HEAD_RADIUS`."""
        return np.asarray((self.points - self.centre[:, None]) / HEAD_RADIUS, np.float32)

    @cached_property
    def _to_voxels(self) -> Array:
        return np.linalg.inv(self.affine)[:3]


def make_samplers(series: Series, mask: Array, workers: Workers) -> tuple[Sampler, Sampler]:
    """Return coarse images, which catch large motion, and fine ones, which are exact.

    Parameters
    ----------
    series
        Magnitude or signed.
    mask : (x, y, z) of bool
        The brain.
    workers
        The threads to use.

    Returns
    -------
    coarse, fine : Sampler
    """
    grid, count = series.grid, len(series.acquisition)
    sizes = np.minimum(voxel_sizes(grid.affine), _LARGEST_VOXEL)
    near = np.argwhere(ndimage.distance_transform_edt(~mask, sampling=sizes) <= _MARGIN)

    def empty(steps: Array, points: int) -> Sampler:
        images = np.empty((count, *-(-np.array(grid.shape) // steps)), np.int16)
        affine, scales = grid.affine @ np.diag([*steps, 1]), np.empty(count, np.float32)
        scattered = _scatter(near, grid.affine, points)
        return Sampler(images.transpose(0, 3, 2, 1), scales, affine, grid_centre(grid), *scattered)

    # Smooth images need few voxels, but interpolation needs two along each axis.
    most = np.array(grid.shape) // 2
    steps = np.clip(_SMOOTHING // sizes, 1, most).astype(int)
    x, y, z = more = np.clip((_SMOOTHING + _BACKGROUND) // sizes, 1, most).astype(int) // steps
    coarse, fine = empty(steps * more, _COARSE_POINTS), empty(steps, _FINE_POINTS)

    def fill(volumes: slice, images: Array) -> None:
        for volume, image in enumerate(images, volumes.start):
            smooth = blur(np.abs(fill_gaps(image.T)), _SMOOTHING / sizes, steps)
            background = blur(smooth, _BACKGROUND / sizes / steps)
            coarse.store(volume, background[::x, ::y, ::z].T)
            fine.store(volume, (smooth - background).T)

    for_each_batch(series.data, fill, workers, "Smoothing")
    return coarse, fine


def _scatter(voxels: Array, affine: Array, count: int) -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    chosen = voxels[np.linspace(0, len(voxels) - 1, min(len(voxels), count)).astype(int)]
    points = apply_affine(affine, chosen + rng.uniform(-0.5, 0.5, chosen.shape))
    edge = np.cbrt(len(voxels) * abs(np.linalg.det(affine)) / _CELLS)
    _, cell = np.unique(points // edge, axis=0, return_inverse=True)
    order = np.argsort(cell.ravel(), kind="stable")
    starts = np.flatnonzero(np.diff(cell.ravel()[order], prepend=-1))
    return np.ascontiguousarray(points[order].T, np.float32), starts


@compiled
def _place(points: Array, matrix: Any, form: Any, along: Any) -> Array:
    """Return the voxel coordinates (3, n) of points that move and are shifted by eddy currents."""
    voxels = np.empty_like(points)
    for n in range(points.shape[1]):
        x, y, z = points[0, n], points[1, n], points[2, n]
        shift = eddy_shift(form, x, y, z)
        for axis in range(3):
            voxels[axis, n] = dot_point(matrix[axis], x, y, z) + along[axis] * shift
    return voxels


@compiled
def _trilinear(image: Array, scale: Any, voxels: Array, matrix: Any) -> tuple[Array, Array]:
    """Interpolate values, and their gradient before `matrix`. Beyond the image its edge is read."""
    samples = np.empty((4, voxels.shape[1]), np.float32)
    in_view = np.empty(voxels.shape[1], np.bool_)
    for n in range(voxels.shape[1]):
        i, u, seen_x = _cell(voxels[0, n], image.shape[0])
        j, v, seen_y = _cell(voxels[1, n], image.shape[1])
        k, w, seen_z = _cell(voxels[2, n], image.shape[2])
        a, a_z = _between(image[i, j, k], image[i, j, k + 1], w)
        b, b_z = _between(image[i, j + 1, k], image[i, j + 1, k + 1], w)
        c, c_z = _between(image[i + 1, j, k], image[i + 1, j, k + 1], w)
        d, d_z = _between(image[i + 1, j + 1, k], image[i + 1, j + 1, k + 1], w)
        (near, near_y), (far, far_y) = _between(a, b, v), _between(c, d, v)
        (value, dx), dy = _between(near, far, u), _between(near_y, far_y, u)[0]
        dz = _between(_between(a_z, b_z, v)[0], _between(c_z, d_z, v)[0], u)[0]
        samples[0, n], in_view[n] = scale * value, seen_x & seen_y & seen_z
        for axis in range(3):
            slope = matrix[0][axis] * dx + matrix[1][axis] * dy + matrix[2][axis] * dz
            samples[1 + axis, n] = scale * slope
    return samples, in_view


@compiled
def _cell(place: Any, size: int) -> tuple[Any, Any, bool]:
    """Return the voxel before a place, the way from there to the next, and whether both exist."""
    inside = min(place, np.float32(size - 1.001)) if place > 0 else np.float32(0)
    return np.uint32(inside), inside - np.floor(inside), inside == place


@compiled
def _between(low: Any, high: Any, share: Any) -> tuple[Any, Any]:
    """Return a linear interpolation, and its slope."""
    rise = np.float32(high - low)
    return np.float32(low) + share * rise, rise
