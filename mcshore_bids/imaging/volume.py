"""An array with its place in the world."""

from dataclasses import dataclass

import numpy as np
from nibabel import orientations
from nibabel.affines import apply_affine, from_matvec, voxel_sizes
from scipy import ndimage

from mcshore_bids.arrays import Array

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
        voxels = apply_affine(np.linalg.inv(self.affine), points) + 0.5
        return np.asarray(((voxels >= 0) & (voxels < self.data.shape[:3])).all(axis=-1))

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
        voxels = np.moveaxis(apply_affine(np.linalg.inv(self.affine), points), -1, 0)
        channels = np.moveaxis(self.data.reshape(*self.data.shape[:3], -1), -1, 0)
        values = np.stack(
            [ndimage.map_coordinates(c, voxels, order=order, mode="nearest") for c in channels], -1
        )
        if fill is not None:
            values[~self.contains(points)] = fill
        return values.reshape(points.shape[:-1] + self.data.shape[3:])

    def canonical(self) -> "Volume":
        """Store the same volume with its axes closest to RAS."""
        turn = orientations.io_orientation(self.affine)
        affine = self.affine @ orientations.inv_ornt_aff(turn, self.data.shape)
        return Volume(np.ascontiguousarray(orientations.apply_orientation(self.data, turn)), affine)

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
        content = apply_affine(self.affine, np.argwhere(self.data))
        low, high = content.min(axis=0) - _MARGIN, content.max(axis=0) + _MARGIN
        shape = np.ceil((high - low) / spacing).astype(int) + 1
        grid = Volume(np.empty(shape), from_matvec(spacing * np.eye(3), low))
        smooth = Volume(self._smoothed(spacing), self.affine)
        return Volume(smooth.sample(grid.points(), fill=0), grid.affine)

    def _smoothed(self, spacing: float) -> Array:
        """Blur to the resolution (full width at half maximum) of voxels of `spacing` mm."""
        widths = np.sqrt(np.maximum((spacing / voxel_sizes(self.affine)) ** 2 - 1, 0))
        return np.asarray(ndimage.gaussian_filter(self.data, widths / 2.355, output=np.float32))
