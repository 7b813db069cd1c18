"""Smoothed volumes, read at scattered points of a head that moves."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from scipy import ndimage

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.motion.rigid import HEAD_RADIUS, fill_gaps, for_each_batch, grid_centre
from mcshore_bids.io.series import Series
from mcshore_bids.jit import compiled
from mcshore_bids.parallel import Workers

#: Standard deviation of the smoothing, in mm. It lifts b = 3000 out of the noise.
_SMOOTHING = 2.5
#: The points reach this far beyond the mask, in mm, to take in the outline of the brain.
_MARGIN = 6.0
_MOST_POINTS = 24_000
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
        Smoothed magnitudes.
    points : (3, n)
        In scanner coordinates, sorted by cell.
    cells
        Where each cell's points start.
    """

    images: Array
    affine: Array
    centre: Array
    points: Array
    cells: Array

    @classmethod
    def of(cls, series: Series, mask: Array, workers: Workers) -> "Sampler":
        """Smooth a series, and scatter points over its brain."""
        affine = series.grid.affine
        sigma = _SMOOTHING / voxel_sizes(affine)[::-1]
        smoothed = np.empty(series.data.shape[::-1], np.float32)

        def smooth(volumes: slice, images: Array) -> None:
            for image, output in zip(images, smoothed[volumes], strict=True):
                magnitude = np.abs(fill_gaps(image))
                ndimage.gaussian_filter(magnitude, sigma, output=output, truncate=3, mode="nearest")

        for_each_batch(series.data, smooth, workers, "Smoothing")
        return cls(smoothed, affine, grid_centre(series.grid), *_scatter(mask, affine))

    def read(self, volume: int, pose: Array) -> tuple[Array, Array]:
        """Return the value and gradient (4, n) at each point, and which points are in view.

        The gradient is per mm, in the frame of the head.
        """
        to_voxels = (np.linalg.inv(self.affine) @ pose)[2::-1].astype(np.float32)
        voxels = to_voxels[:, :3] @ self.points + to_voxels[:, 3:]
        samples, in_view = _trilinear(self.images[volume], voxels)
        samples[1:] = to_voxels[:, :3].T @ samples[1:]
        return samples, in_view

    def jacobian(self, gradient: Array) -> Array:
        """Return how the values change (6, n) with each pose parameter, given their gradient."""
        x, y, z = (self.points - self.centre[:, None].astype(np.float32)) / HEAD_RADIUS
        gx, gy, gz = gradient
        return np.array([gx, gy, gz, y * gz - z * gy, z * gx - x * gz, x * gy - y * gx])


def _scatter(mask: Array, affine: Array) -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    near = ndimage.distance_transform_edt(~mask, sampling=voxel_sizes(affine)) <= _MARGIN
    voxels = np.argwhere(near)
    chosen = voxels[np.linspace(0, len(voxels) - 1, min(len(voxels), _MOST_POINTS)).astype(int)]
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
                low = image[i + a, j + b, k]
                rise = image[i + a, j + b, k + 1] - low
                along = low + (z - k) * rise
                value += u * v * along
                dx += (2 * a - 1) * v * along
                dy += (2 * b - 1) * u * along
                dz += u * v * rise
        samples[0, point], samples[1, point] = value, dx
        samples[2, point], samples[3, point] = dy, dz
    return samples, in_view
