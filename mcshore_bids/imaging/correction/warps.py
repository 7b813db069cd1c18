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
        along, per_hz = np.linalg.inv(matrix)[:3, axis], self.voxels_per_hz[volume]
        found = np.empty((4, *self.grid.shape), np.float32)
        terms = map(as_tuples, (matrix, eddy, 2 * eddy[axis], np.eye(3)[axis], along))
        _locate(found, self._field, np.float32(per_hz), *terms)
        return found[:3], found[3]

    @cached_property
    def _field(self) -> Array:
        """The field and its three derivatives, (4, x, y, z)."""
        if self.field is None:
            return np.zeros((4, *self.grid.shape), np.float32)
        return np.array([self.field, *(slope(self.field, axis) for axis in range(3))], np.float32)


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


def as_tuples(values: Any) -> Any:
    """Return an array as nested tuples of float32, which a compiled loop keeps in registers."""
    values = np.asarray(values, np.float32)
    return tuple(map(tuple, values)) if values.ndim == 2 else tuple(values)


@compiled
def dot_point(row: Any, x: Any, y: Any, z: Any) -> Any:
    """Multiply a row (4,) with a homogeneous point, without leaving their precision."""
    return row[0] * x + row[1] * y + row[2] * z + row[3]


@compiled
def eddy_shift(form: Any, x: Any, y: Any, z: Any) -> Any:
    """Return the value of a quadratic form (4, 4) at a point."""
    across = x * dot_point(form[0], x, y, z) + y * dot_point(form[1], x, y, z)
    return across + z * dot_point(form[2], x, y, z) + dot_point(form[3], x, y, z)


@compiled
def _locate(
    found: Array,
    field: Array,
    per_hz: Any,
    matrix: Any,
    eddy: Any,
    growth: Any,
    unit: Any,
    along: Any,
) -> None:
    """Fill `found` (4, x, y, z) with coordinates and stretch, in a loop that vectorises."""
    one = np.float32(1)
    for x in range(field.shape[1]):
        for y in range(field.shape[2]):
            for z in range(field.shape[3]):
                i, j, k = np.float32(x), np.float32(y), np.float32(np.int32(z))
                shift = per_hz * field[0, x, y, z]
                u = dot_point(matrix[0], i, j, k) + unit[0] * shift
                v = dot_point(matrix[1], i, j, k) + unit[1] * shift
                w = dot_point(matrix[2], i, j, k) + unit[2] * shift
                shift = eddy_shift(eddy, u, v, w)
                rise = along[0] * field[1, x, y, z] + along[1] * field[2, x, y, z]
                rise += along[2] * field[3, x, y, z]
                found[0, x, y, z] = u + unit[0] * shift
                found[1, x, y, z] = v + unit[1] * shift
                found[2, x, y, z] = w + unit[2] * shift
                found[3, x, y, z] = (one + per_hz * rise) * (one + dot_point(growth, u, v, w))
