"""Filtered volumes, read at scattered points of a head that moves."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from scipy import ndimage

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.rigid import (
    HEAD_RADIUS,
    fill_gaps,
    for_each_batch,
    grid_centre,
)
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
    eddy : (volumes, 4, 4)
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
    eddy: Array
    direction: Array

    def store(self, volume: int, image: Array) -> None:
        """Keep one filtered image (z, y, x)."""
        self.scales[volume] = max(np.abs(image).max(), 1e-30) / np.iinfo(np.int16).max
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
        to_voxels = (np.linalg.inv(self.affine) @ pose)[2::-1].astype(np.float32)
        voxels = to_voxels[:, :3] @ self.points + to_voxels[:, 3:]
        if self.eddy[volume].any():
            form = (pose.T @ self.eddy[volume] @ pose).astype(np.float32)
            shift = ((form[:3, :3] @ self.points + 2 * form[:3, 3:]) * self.points).sum(axis=0)
            along = np.linalg.solve(self.affine[:3, :3], self.direction)[::-1, None]
            voxels += along.astype(np.float32) * (shift + form[3, 3])
        samples, in_view = _trilinear(self.images[volume], voxels)
        samples[1:] = to_voxels[:, :3].T @ samples[1:]
        return samples * self.scales[volume], in_view

    def jacobian(self, gradient: Array) -> Array:
        """Return how the values change (6, n) with each pose parameter, given their gradient."""
        x, y, z = (self.points - self.centre[:, None].astype(np.float32)) / HEAD_RADIUS
        gx, gy, gz = gradient
        return np.array([gx, gy, gz, y * gz - z * gy, z * gx - x * gz, x * gy - y * gx])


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
        images = np.empty((count, *-(-np.array(grid.shape) // steps)[::-1]), np.int16)
        affine, scales = grid.affine @ np.diag([*steps, 1]), np.empty(count, np.float32)
        scattered = _scatter(near, grid.affine, points)
        no_eddy = np.zeros((count, 4, 4)), np.zeros(3, np.float32)
        return Sampler(images, scales, affine, grid_centre(grid), *scattered, *no_eddy)

    x, y, z = steps = np.maximum((_SMOOTHING + _BACKGROUND) // sizes, 1).astype(int)
    coarse, fine = empty(steps, _COARSE_POINTS), empty(np.ones(3, int), _FINE_POINTS)

    def fill(volumes: slice, images: Array) -> None:
        for volume, image in enumerate(images, volumes.start):
            smooth = _blur(np.abs(fill_gaps(image)), _SMOOTHING / sizes[::-1])
            background = _blur(smooth, _BACKGROUND / sizes[::-1])
            coarse.store(volume, background[::z, ::y, ::x])
            fine.store(volume, smooth - background)

    for_each_batch(series.data, fill, workers, "Smoothing")
    return coarse, fine


def _blur(image: Array, sigmas: Array) -> Array:
    """Smooth by three matrix products, which is several times as fast as SciPy's filter."""
    for sigma in sigmas:
        # Each product moves the first axis to the end.
        image = np.tensordot(image, _gaussian(len(image), sigma), (0, 1))
    return image


@lru_cache(maxsize=6)
def _gaussian(size: int, sigma: float) -> Array:
    return ndimage.gaussian_filter1d(np.eye(size, dtype=np.float32), sigma, axis=0, mode="nearest")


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
def _trilinear(image: Array, voxels: Array) -> tuple[Array, Array]:
    """Interpolate values and their three derivatives. Beyond the image its edge is read."""
    samples = np.empty((4, voxels.shape[1]), np.float32)
    in_view = np.empty(voxels.shape[1], np.bool_)
    for point in range(voxels.shape[1]):
        x = min(max(voxels[0, point], 0.0), image.shape[0] - 1.001)
        y = min(max(voxels[1, point], 0.0), image.shape[1] - 1.001)
        z = min(max(voxels[2, point], 0.0), image.shape[2] - 1.001)
        in_view[point] = x == voxels[0, point] and y == voxels[1, point] and z == voxels[2, point]
        i, j, k = int(x), int(y), int(z)
        value = dx = dy = dz = 0.0
        for a in range(2):
            for b in range(2):
                u, v = (x - i if a else 1 - x + i), (y - j if b else 1 - y + j)
                low = np.float64(image[i + a, j + b, k])
                rise = image[i + a, j + b, k + 1] - low
                along = low + (z - k) * rise
                value += u * v * along
                dx += (2 * a - 1) * v * along
                dy += (2 * b - 1) * u * along
                dz += u * v * rise
        samples[0, point], samples[1, point] = value, dx
        samples[2, point], samples[3, point] = dy, dz
    return samples, in_view
