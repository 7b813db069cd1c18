"""An array with its place in the world."""

from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
from nibabel import orientations
from nibabel.affines import apply_affine, from_matvec, voxel_sizes
from scipy import ndimage

from mcshore_bids.arrays import Array
from mcshore_bids.jit import compiled

#: Empty space, in mm, that `Volume.resampled` leaves around the content.
_MARGIN = 8.0


@dataclass(frozen=True)
class Volume:
    """An image in world coordinates, which are RAS+ and in mm.

    Attributes
    ----------
    data : (x, y, z) or (x, y, z, 3) ndarray
        Values or vectors.
    affine : (4, 4) ndarray
        From voxels to the world.
    """

    data: Array
    affine: Array

    @property
    def voxel_volume(self) -> float:
        """In mm³."""
        return float(abs(np.linalg.det(self.affine)))

    def points(self) -> Array:
        """Return the world coordinates of every voxel, as (x, y, z, 3)."""
        voxels = np.moveaxis(np.indices(self.data.shape[:3]), 0, -1)
        return np.asarray(apply_affine(self.affine, voxels))

    def centre(self) -> Array:
        """Return the centre of mass in world coordinates."""
        return np.asarray(apply_affine(self.affine, ndimage.center_of_mass(self.data)))

    def contains(self, points: Array) -> Array:
        """Tell which points lie in the field of view.

        Parameters
        ----------
        points : (..., 3) ndarray
            In world coordinates.

        Returns
        -------
        (...) ndarray of bool
        """
        return self._holds(self._voxels(points)).reshape(points.shape[:-1])

    def sample(self, points: Array, *, order: int = 1, fill: float | None = None) -> Array:
        """Interpolate at some points.

        Parameters
        ----------
        points : (..., 3) ndarray
            In world coordinates.
        order : int
            Of the spline: 0 takes the nearest neighbour, and 1 is trilinear.
        fill : float, optional
            For points outside the field of view. By default, the value at the edge.

        Returns
        -------
        (...) or (..., 3) ndarray
            In the type of `data`.
        """
        voxels = self._voxels(points)
        channels = np.moveaxis(self.data.reshape(*self.data.shape[:3], -1), -1, 0)
        if order == 1 and self.data.dtype == np.float32:
            values = trilinear(channels, voxels)
        else:
            spline = partial(ndimage.map_coordinates, order=order, mode="nearest")
            values = np.stack([spline(channel, voxels) for channel in channels])
        if fill is not None:
            values[:, ~self._holds(voxels)] = fill
        return values.T.reshape(points.shape[:-1] + self.data.shape[3:])

    def canonical(self) -> "Volume":
        """Store the same volume with its axes closest to RAS."""
        turn = orientations.io_orientation(self.affine)
        affine = self.affine @ orientations.inv_ornt_aff(turn, self.data.shape)
        return Volume(np.ascontiguousarray(orientations.apply_orientation(self.data, turn)), affine)

    def cropped(self, margin: float) -> "Volume":
        """Keep the box around the non-zero voxels, and up to `margin` mm of what surrounds it."""
        extra = np.ceil(margin / voxel_sizes(self.affine)).astype(int)
        first, last = self._content()
        low, high = np.maximum(first - extra, 0), last + extra + 1
        shift = from_matvec(np.eye(3), low)
        return Volume(self.data[tuple(map(slice, low, high))], self.affine @ shift)

    def coarsened(self, spacing: float) -> "Volume":
        """Smooth, and keep every nth voxel.

        Parameters
        ----------
        spacing : float
            The voxel size to come near, in mm.

        Returns
        -------
        Volume
            Of float32, with the same axes.
        """
        steps = np.maximum(np.rint(spacing / voxel_sizes(self.affine)), 1).astype(int)
        data = self._smoothed(spacing)[:: steps[0], :: steps[1], :: steps[2]]
        return Volume(np.ascontiguousarray(data), self.affine @ np.diag([*steps, 1]))

    def resampled(self, spacing: float) -> "Volume":
        """Smooth, and resample to an RAS grid around the non-zero voxels.

        Parameters
        ----------
        spacing : float
            The voxel size, in mm.

        Returns
        -------
        Volume
            Of float32.
        """
        content = apply_affine(self.affine, list(product(*self._content().T)))
        low, high = content.min(axis=0) - _MARGIN, content.max(axis=0) + _MARGIN
        shape = np.ceil((high - low) / spacing).astype(int) + 1
        grid = Volume(np.empty(shape), from_matvec(spacing * np.eye(3), low))
        inner = self.cropped(2 * spacing)
        smooth = Volume(inner._smoothed(spacing), inner.affine)
        return Volume(smooth.sample(grid.points(), fill=0), grid.affine)

    def _voxels(self, points: Array) -> Array:
        """Return the voxel coordinates (3, n) of points (..., 3)."""
        inverse = np.linalg.inv(self.affine)
        return np.asarray(inverse[:3, :3] @ points.reshape(-1, 3).T + inverse[:3, 3:])

    def _holds(self, voxels: Array) -> Array:
        ends = np.array(self.data.shape[:3])[:, None] - 0.5
        return np.asarray(((voxels >= -0.5) & (voxels < ends)).all(axis=0))

    def _content(self) -> Array:
        """Return the first and the last index (2, 3) of the non-zero voxels along each axis."""
        filled = self.data != 0
        used = (np.flatnonzero(filled.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1)))
        return np.transpose([indices[[0, -1]] for indices in used])

    def _smoothed(self, spacing: float) -> Array:
        """Blur to the resolution (full width at half maximum) of voxels of `spacing` mm."""
        widths = np.sqrt(np.maximum((spacing / voxel_sizes(self.affine)) ** 2 - 1, 0))
        return np.asarray(ndimage.gaussian_filter(self.data, widths / 2.355, output=np.float32))


def trilinear(images: Array, voxels: Array) -> Array:
    """Interpolate images of one grid, several times as fast as SciPy does.

    Parameters
    ----------
    images : (channels, x, y, z) ndarray
    voxels : (3, ...) ndarray
        Voxel coordinates. Beyond the grid its edge is read.

    Returns
    -------
    (channels, ...) ndarray of float32
    """
    # With one type of array there is one version to compile.
    images, flat = (np.require(a, np.float32, ["C", "W"]) for a in (images, voxels.reshape(3, -1)))
    values = np.empty((len(images), flat.shape[1]), np.float32)
    _trilinear(images, flat, values)
    return values.reshape(len(images), *voxels.shape[1:])


@compiled
def _trilinear(images: Array, voxels: Array, values: Array) -> None:
    for point in range(voxels.shape[1]):
        x0, x1, u = _neighbours(voxels[0, point], images.shape[1])
        y0, y1, v = _neighbours(voxels[1, point], images.shape[2])
        z0, z1, w = _neighbours(voxels[2, point], images.shape[3])
        for c in range(len(images)):
            a = images[c, x0, y0, z0] + w * (images[c, x0, y0, z1] - images[c, x0, y0, z0])
            b = images[c, x0, y1, z0] + w * (images[c, x0, y1, z1] - images[c, x0, y1, z0])
            d = images[c, x1, y0, z0] + w * (images[c, x1, y0, z1] - images[c, x1, y0, z0])
            e = images[c, x1, y1, z0] + w * (images[c, x1, y1, z1] - images[c, x1, y1, z0])
            near, far = a + v * (b - a), d + v * (e - d)
            values[c, point] = near + u * (far - near)


@compiled
def _neighbours(place: np.float32, size: int) -> tuple[np.uint32, np.uint32, np.float32]:
    """Return the voxels on both sides of a coordinate, and the second's weight. NaN reads 0."""
    place = min(place, np.float32(size - 1)) if place > 0 else np.float32(0)
    low = np.int32(place)
    high = low + 1 if low + 1 < size else low
    return np.uint32(low), np.uint32(high), place - np.float32(low)
