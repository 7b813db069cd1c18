"""A 3D image with its affine: sampling, reorienting, cropping and resampling it."""

from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
from nibabel import orientations
from nibabel.affines import apply_affine, from_matvec, voxel_sizes
from scipy import ndimage

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.interpolation import trilinear

#: The empty margin that `Volume.resampled` leaves around the non-zero voxels, in mm.
_MARGIN = 8.0
#: A Gaussian's full width at half maximum over its standard deviation, √(8 ln 2).
_FWHM_PER_SIGMA = 2.355


@dataclass(frozen=True)
class Volume:
    """An image in world coordinates, which are RAS+ and in mm.

    Attributes
    ----------
    data : (x, y, z) or (x, y, z, channels) ndarray
        A scalar or a vector in each voxel.
    affine : (4, 4) ndarray
        From voxel indices to world coordinates.
    """

    data: Array
    affine: Array

    @property
    def voxel_volume(self) -> float:
        """The volume of one voxel, in mm³."""
        return float(abs(np.linalg.det(self.affine)))

    def points(self) -> Array:
        """Return the world coordinates of every voxel, as (x, y, z, 3)."""
        i, j, k = (
            np.arange(size)[:, None] * step
            for size, step in zip(self.data.shape[:3], self.affine[:3, :3].T, strict=True)
        )
        return np.asarray((i + self.affine[:3, 3])[:, None, None] + j[:, None] + k)

    def centre(self) -> Array:
        """Return the centre of mass in world coordinates."""
        return np.asarray(apply_affine(self.affine, ndimage.center_of_mass(self.data)))

    def contains(self, points: Array) -> Array:
        """Return True (...) for the world coordinates (..., 3) that lie in the field of view."""
        return self._in_view(self._voxels(points)).reshape(points.shape[:-1])

    def sample(self, points: Array, *, order: int = 1, fill: float | None = None) -> Array:
        """Interpolate the image.

        Parameters
        ----------
        points : (..., 3) ndarray
            World coordinates.
        order : int
            The order of the spline: 0 takes the nearest neighbour, and 1 is trilinear.
        fill : float, optional
            The value outside the field of view. By default it is that of the nearest edge.

        Returns
        -------
        (...) or (..., channels) ndarray
            With the dtype of `data`.
        """
        voxels = self._voxels(points)
        channels = np.moveaxis(self.data.reshape(*self.data.shape[:3], -1), -1, 0)
        if order == 1 and self.data.dtype == np.float32:
            values = trilinear(channels, voxels)
        else:
            spline = partial(ndimage.map_coordinates, order=order, mode="nearest")
            values = np.stack([spline(channel, voxels) for channel in channels])
        if fill is not None:
            values[:, ~self._in_view(voxels)] = fill
        return values.T.reshape(points.shape[:-1] + self.data.shape[3:])

    def canonical(self) -> "Volume":
        """Transpose and flip the voxel axes to lie closest to RAS+, without interpolation."""
        orientation = orientations.io_orientation(self.affine)
        affine = self.affine @ orientations.inv_ornt_aff(orientation, self.data.shape)
        data = orientations.apply_orientation(self.data, orientation)
        return Volume(np.ascontiguousarray(data), affine)

    def cropped(self, margin: float) -> "Volume":
        """Crop to the bounding box of the non-zero voxels, widened by up to `margin` mm."""
        extra = np.ceil(margin / voxel_sizes(self.affine)).astype(int)
        first, last = self._bounding_box()
        low, high = np.maximum(first - extra, 0), last + extra + 1
        shift = from_matvec(np.eye(3), low)
        return Volume(self.data[tuple(map(slice, low, high))], self.affine @ shift)

    def smoothed(self, spacing: float) -> Array:
        """Smooth from the resolution of the voxels to that of `spacing` mm.

        Both are taken as full widths at half maximum, which add in quadrature.
        """
        widths = np.sqrt(np.maximum((spacing / voxel_sizes(self.affine)) ** 2 - 1, 0))
        sigmas = widths / _FWHM_PER_SIGMA
        return np.asarray(ndimage.gaussian_filter(self.data, sigmas, output=np.float32))

    def coarsened(self, spacing: float) -> "Volume":
        """Smooth, and keep every nth voxel, for float32 voxels of about `spacing` mm."""
        steps = np.maximum(np.rint(spacing / voxel_sizes(self.affine)), 1).astype(int)
        data = self.smoothed(spacing)[:: steps[0], :: steps[1], :: steps[2]]
        return Volume(np.ascontiguousarray(data), self.affine @ np.diag([*steps, 1]))

    def resampled(self, spacing: float) -> "Volume":
        """Smooth, and resample to a float32 RAS+ grid of `spacing` mm around the non-zero part."""
        corners = apply_affine(self.affine, list(product(*self._bounding_box().T)))
        low, high = corners.min(axis=0) - _MARGIN, corners.max(axis=0) + _MARGIN
        shape = np.ceil((high - low) / spacing).astype(int) + 1
        grid = Volume(np.empty(shape), from_matvec(spacing * np.eye(3), low))
        inner = self.cropped(2 * spacing)
        smooth = Volume(inner.smoothed(spacing), inner.affine)
        return Volume(smooth.sample(grid.points(), fill=0), grid.affine)

    def _voxels(self, points: Array) -> Array:
        """Return the voxel coordinates (3, n) of world coordinates (..., 3)."""
        inverse = np.linalg.inv(self.affine)
        return np.asarray(inverse[:3, :3] @ points.reshape(-1, 3).T + inverse[:3, 3:])

    def _in_view(self, voxels: Array) -> Array:
        ends = np.array(self.data.shape[:3])[:, None] - 0.5
        return np.asarray(((voxels >= -0.5) & (voxels < ends)).all(axis=0))

    def _bounding_box(self) -> Array:
        """Return the first and the last index (2, 3) of the non-zero voxels along each axis."""
        filled = self.data != 0
        used = (np.flatnonzero(filled.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1)))
        return np.transpose([indices[[0, -1]] for indices in used])
