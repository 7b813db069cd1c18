"""Where each point of the head appears in each volume."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from nibabel.affines import voxel_sizes

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.series import Grid
from mcshore_bids.jit import compiled


@dataclass(frozen=True)
class PhaseEncoding:
    """How an echo-planar image was read out.

    Attributes
    ----------
    direction
        BIDS's ``PhaseEncodingDirection``, such as ``j-``.
    readout_time
        BIDS's ``TotalReadoutTime``, in seconds. 0 where it or the direction's sign is unknown.
    """

    direction: str
    readout_time: float = 0.0

    @property
    def axis(self) -> int:
        """The voxel axis, as the image is stored."""
        return "ijk".index(self.direction[0])

    @property
    def vector(self) -> tuple[int, ...]:
        """The direction along the voxel axes."""
        sign = -1 if self.direction.endswith("-") else 1
        return tuple(sign * (axis == self.axis) for axis in range(3))

    def opposes(self, other: "PhaseEncoding") -> bool:
        """Tell whether a field shifts the other's images the opposite way."""
        return self.axis == other.axis and self.voxels_per_hz * other.voxels_per_hz < 0

    @property
    def voxels_per_hz(self) -> float:
        """The shift along `axis` that a field of 1 Hz causes."""
        return self.vector[self.axis] * self.readout_time


@dataclass
class Warps:
    """Head motion, then the shift by the field, then that by eddy currents.

    The field moves with the head. Both shifts lie along a volume's phase-encoding axis.

    Attributes
    ----------
    poses : (volumes, 4, 4)
        From the head at rest to each volume, in scanner coordinates.
    eddy : (volumes, 4, 4)
        Symmetric. The shift at a homogeneous point p of the scanner is ``p @ eddy @ p`` mm.
    axes, voxels_per_hz : (volumes,)
        Those of each volume's `PhaseEncoding`.
    field : (x, y, z), optional
        In Hz, on the head at rest.
    """

    grid: Grid
    poses: Array
    eddy: Array
    axes: Array
    voxels_per_hz: Array
    field: Array | None = None

    @classmethod
    def rigid(cls, grid: Grid, poses: Array) -> Self:
        """Return the warps of head motion alone, for poses (volumes, 4, 4)."""
        count = len(poses)
        return cls(grid, poses, np.zeros((count, 4, 4)), np.zeros(count, int), np.zeros(count))

    def __getitem__(self, volumes: Any) -> Self:
        names = ("poses", "eddy", "axes", "voxels_per_hz")
        return replace(self, **{name: getattr(self, name)[volumes] for name in names})

    def locate(self, volume: int) -> tuple[Array, Array]:
        """Find every voxel of the head at rest in one volume.

        Parameters
        ----------
        volume
            Its index.

        Returns
        -------
        voxels : (3, x, y, z)
            Coordinates in that volume.
        stretch : (x, y, z)
            The Jacobian: over how many voxels the signal of each was spread.
        """
        affine, axis = self.grid.affine, int(self.axes[volume])
        matrix = np.linalg.inv(affine) @ self.poses[volume] @ affine
        eddy = affine.T @ self.eddy[volume] @ affine / voxel_sizes(affine)[axis]
        along = np.linalg.inv(matrix)[:3, axis].copy()
        return _locate(matrix, eddy, self._field, float(self.voxels_per_hz[volume]), axis, along)

    @cached_property
    def _field(self) -> Array:
        """The field and its three derivatives, (x, y, z, 4)."""
        if self.field is None:
            return np.zeros((*self.grid.shape, 4), np.float32)
        slopes = [slope(self.field, axis) for axis in range(3)]
        return np.ascontiguousarray(np.stack([self.field, *slopes], axis=-1), np.float32)


def eddy_displacement(eddy: Array, points: Array) -> Array:
    """Return the root-mean-square distance by which eddy currents shift some points.

    Parameters
    ----------
    eddy : (volumes, 4, 4)
        As in `Warps`.
    points : (n, 3)
        In scanner coordinates.

    Returns
    -------
    (volumes,)
        In mm.
    """
    homogeneous = np.column_stack([points, np.ones(len(points))])
    products = np.einsum("ni,nj->nij", homogeneous, homogeneous).reshape(-1, 16)
    forms = eddy.reshape(-1, 16)
    return np.asarray(
        np.sqrt(np.abs(np.vecdot(forms @ (products.T @ products), forms)) / len(points))
    )


def slope(image: Array, axis: int) -> Array:
    """Return central differences along an axis of an image, or 0 if it has one voxel there."""
    return np.gradient(image, axis=axis) if image.shape[axis] > 1 else np.zeros_like(image)


@compiled
def _locate(
    matrix: Array, eddy: Array, field: Array, per_hz: float, axis: int, along: Array
) -> tuple[Array, Array]:
    voxels = np.empty((3, *field.shape[:3]), np.float32)
    stretch = np.empty(field.shape[:3], np.float32)
    point = np.ones(4)
    for x in range(field.shape[0]):
        for y in range(field.shape[1]):
            for z in range(field.shape[2]):
                rise = shift = gain = 0.0
                for a in range(3):
                    point[a] = matrix[a, 0] * x + matrix[a, 1] * y + matrix[a, 2] * z + matrix[a, 3]
                    rise += along[a] * field[x, y, z, a + 1]
                point[axis] += per_hz * field[x, y, z, 0]
                for a in range(4):
                    gain += 2 * eddy[axis, a] * point[a]
                    for b in range(4):
                        shift += point[a] * eddy[a, b] * point[b]
                point[axis] += shift
                for a in range(3):
                    voxels[a, x, y, z] = point[a]
                stretch[x, y, z] = (1 + per_hz * rise) * (1 + gain)
    return voxels, stretch
