"""The forward model of the geometry: where each point of the head appears in each volume.

In voxel coordinates, with e the unit vector of the phase-encoding axis, a point x appears at

    y = M·x + e·τ·f(x)          head motion M, then the off-resonance field f, in Hz
    z = y + e·q(y)              then the shift q by eddy currents, a quadratic polynomial

τ is the total readout time, negative for ``i-``, ``j-`` and ``k-``, as in SDCFlows. The field
moves with the head, and the eddy currents are fixed in the scanner. Signal is conserved, so the
corrected image is I(z)·J, with the Jacobian determinant J = (1 + τ·∇f·M⁻¹e)·(1 + ∂q/∂e).
"""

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
    """The direction and the duration of an echo-planar readout.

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
        """The direction as a unit vector in voxel coordinates."""
        sign = -1 if self.direction.endswith("-") else 1
        return tuple(sign * (axis == self.axis) for axis in range(3))

    @property
    def voxels_per_hz(self) -> float:
        """The signed shift along `axis` that a field of 1 Hz causes."""
        return self.vector[self.axis] * self.readout_time

    def opposes(self, other: "PhaseEncoding") -> bool:
        """Tell whether a field shifts the other's images the opposite way, if stored alike."""
        return self.axis == other.axis and self.voxels_per_hz * other.voxels_per_hz < 0

    def reoriented(self, affine: Array, target_affine: Array) -> "PhaseEncoding":
        """Name this direction, of an image with `affine`, by the nearest axis of another image."""
        target_axes = target_affine[:3, :3] / voxel_sizes(target_affine)
        components = target_axes.T @ affine[:3, :3] @ self.vector
        axis = int(np.argmax(np.abs(components)))
        return replace(self, direction="ijk"[axis] + ("-" if components[axis] < 0 else ""))


@dataclass
class Warps:
    """The terms of the forward model, for every volume of a series.

    Attributes
    ----------
    grid
        The grid of the series, before and after the correction.
    poses : (volumes, 4, 4)
        The head's pose in each volume, as defined in `rigid`.
    eddy : (volumes, 4, 4)
        Symmetric. The shift at homogeneous scanner coordinates p is ``p @ eddy @ p`` mm.
    axes, voxels_per_hz : (volumes,)
        Those of each volume's `PhaseEncoding`.
    field : (x, y, z), optional
        The off-resonance field in Hz, on the head in its reference position.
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
        """Return z (3, x, y, z) and J (x, y, z) of the forward model, at every voxel x."""
        affine, axis = self.grid.affine, int(self.axes[volume])
        motion = np.linalg.inv(affine) @ self.poses[volume] @ affine
        eddy = affine.T @ self.eddy[volume] @ affine / voxel_sizes(affine)[axis]
        axis_in_head = np.linalg.inv(motion)[:3, axis]
        result = np.empty((4, *self.grid.shape), np.float32)
        terms = map(as_tuples, (motion, eddy, 2 * eddy[axis], np.eye(3)[axis], axis_in_head))
        _locate(result, self._field, np.float32(self.voxels_per_hz[volume]), *terms)
        return result[:3], result[3]

    @cached_property
    def _field(self) -> Array:
        """The field and its three derivatives, (4, x, y, z)."""
        if self.field is None:
            return np.zeros((4, *self.grid.shape), np.float32)
        return np.array([self.field, *(slope(self.field, axis) for axis in range(3))], np.float32)


def eddy_displacement(eddy: Array, points: Array) -> Array:
    """Return each volume's RMS shift in mm at scanner coordinates (n, 3), for `Warps.eddy`."""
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
    """Return row · (x, y, z, 1), without promoting float32 to float64."""
    return row[0] * x + row[1] * y + row[2] * z + row[3]


@compiled
def eddy_shift(form: Any, x: Any, y: Any, z: Any) -> Any:
    """Return the quadratic form pᵀ·form·p at p = (x, y, z, 1)."""
    in_plane = x * dot_point(form[0], x, y, z) + y * dot_point(form[1], x, y, z)
    return in_plane + z * dot_point(form[2], x, y, z) + dot_point(form[3], x, y, z)


@compiled
def _locate(
    result: Array,
    field: Array,
    voxels_per_hz: Any,
    motion: Any,
    eddy: Any,
    eddy_slope: Any,
    axis: Any,
    axis_in_head: Any,
) -> None:
    """Fill `result` (4, x, y, z) with z and J. `axis` is e, and `axis_in_head` is M⁻¹e."""
    one = np.float32(1)
    for x in range(field.shape[1]):
        for y in range(field.shape[2]):
            for z in range(field.shape[3]):
                # The innermost index is converted through int32, which lets the loop vectorise.
                i, j, k = np.float32(x), np.float32(y), np.float32(np.int32(z))
                shift = voxels_per_hz * field[0, x, y, z]
                u = dot_point(motion[0], i, j, k) + axis[0] * shift
                v = dot_point(motion[1], i, j, k) + axis[1] * shift
                w = dot_point(motion[2], i, j, k) + axis[2] * shift
                shift = eddy_shift(eddy, u, v, w)
                gradient = axis_in_head[0] * field[1, x, y, z] + axis_in_head[1] * field[2, x, y, z]
                gradient += axis_in_head[2] * field[3, x, y, z]
                result[0, x, y, z] = u + axis[0] * shift
                result[1, x, y, z] = v + axis[1] * shift
                result[2, x, y, z] = w + axis[2] * shift
                jacobian = one + voxels_per_hz * gradient
                result[3, x, y, z] = jacobian * (one + dot_point(eddy_slope, u, v, w))
