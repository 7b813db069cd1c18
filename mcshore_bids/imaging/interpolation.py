"""Trilinear and cubic B-spline interpolation at voxel coordinates.

Both agree with `scipy.ndimage.map_coordinates`, and are several times as fast. The compiled loops
spell out float32 constants and unsigned indices: Numba would otherwise compute in float64, and
test every index for being negative.
"""

from typing import Any

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.filters import spline_coefficients
from mcshore_bids.jit import compiled
from mcshore_bids.simd import add_scaled, load_four

#: The spline weights of this many points are computed at once, in a loop that vectorises.
_BATCH_SIZE = 256


def trilinear(images: Array, voxels: Array) -> Array:
    """Interpolate images (channels, x, y, z) at voxel coordinates (3, ...).

    The result is float32, of shape (channels, ...). A point beyond the grid takes the value at
    the nearest edge, and a NaN coordinate counts as 0.
    """
    # With one array type there is one version to compile.
    images, flat = (np.require(a, np.float32, ["C", "W"]) for a in (images, voxels.reshape(3, -1)))
    values = np.empty((len(images), flat.shape[1]), np.float32)
    _interpolate_channels(images, flat, values)
    return values.reshape(len(images), *voxels.shape[1:])


@compiled
def _interpolate_channels(images: Array, voxels: Array, values: Array) -> None:
    for n in range(voxels.shape[1]):
        x = neighbours(voxels[0, n], images.shape[1])
        y = neighbours(voxels[1, n], images.shape[2])
        z = neighbours(voxels[2, n], images.shape[3])
        for channel in range(len(images)):
            values[channel, n] = value_and_gradient(images, channel, x, y, z)[0]


@compiled
def neighbours(coordinate: Any, size: int) -> tuple[Any, Any, Any]:
    """Return the indices on both sides of a coordinate, and the weight of the upper one."""
    # Just short of the last voxel, the pair of voxels still has a slope.
    last = np.float32(size - 1) * np.float32(1 - 2**-24)
    coordinate = min(coordinate, last) if coordinate > 0 else np.float32(0)
    low = np.int32(coordinate)
    return np.uint32(low), np.uint32(low + (size > 1)), coordinate - np.float32(low)


@compiled
def value_and_gradient(images: Array, index: int, x: Any, y: Any, z: Any) -> tuple[Any, ...]:
    """Return the trilinear interpolant of ``images[index]``, and its derivative along each axis.

    `x`, `y` and `z` come from `neighbours`. In a caller that uses only the value, the compiler
    drops the derivatives.
    """
    (x0, x1, u), (y0, y1, v), (z0, z1, w) = x, y, z
    a, a_z = _linear(images[index, x0, y0, z0], images[index, x0, y0, z1], w)
    b, b_z = _linear(images[index, x0, y1, z0], images[index, x0, y1, z1], w)
    c, c_z = _linear(images[index, x1, y0, z0], images[index, x1, y0, z1], w)
    d, d_z = _linear(images[index, x1, y1, z0], images[index, x1, y1, z1], w)
    (low, low_y), (high, high_y) = _linear(a, b, v), _linear(c, d, v)
    (value, dx), dy = _linear(low, high, u), _linear(low_y, high_y, u)[0]
    dz = _linear(_linear(a_z, b_z, v)[0], _linear(c_z, d_z, v)[0], u)[0]
    return value, dx, dy, dz


@compiled
def _linear(low: Any, high: Any, weight: Any) -> tuple[Any, Any]:
    """Return the linear interpolant between two neighbouring values, and its slope."""
    slope = np.float32(high - low)
    return np.float32(low) + weight * slope, slope


class Spline:
    """The cubic B-spline through a finite image (x, y, z), with mirrored edges."""

    def __init__(self, image: Array) -> None:
        self._padded = spline_coefficients(image)

    def at(self, voxels: Array) -> Array:
        """Return the values (...) at voxel coordinates (3, ...); NaN beyond the field of view."""
        points = np.ascontiguousarray(voxels, np.float32).reshape(3, -1)
        values = np.empty(voxels.shape[1:], np.float32)
        _cubic(self._padded, points, values.reshape(-1))
        return values


@compiled
def _cubic(spline: Array, voxels: Array, values: Array) -> None:
    """Sum the 4 × 4 × 4 weighted coefficients around each point. `spline` is padded by 2."""
    starts = np.empty((3, _BATCH_SIZE), np.uint32)
    weights = np.empty((3, 4, _BATCH_SIZE), np.float32)
    coefficients, y_stride = spline.reshape(-1), spline.shape[2]
    x_stride, zero = spline.shape[1] * y_stride, np.float32(0)
    for first in range(0, len(values), _BATCH_SIZE):
        batch = values[first : first + _BATCH_SIZE]
        for axis in range(3):
            coordinates = voxels[axis, first : first + _BATCH_SIZE]
            _cubic_weights(coordinates, spline.shape[axis] - 4, starts[axis], weights[axis])
        for n in range(len(batch)):
            corner = starts[0, n] * x_stride + starts[1, n] * y_stride + starts[2, n]
            # The sums over x and y are taken for all four z at once.
            line = (zero, zero, zero, zero)
            for a in range(4):
                plane = (zero, zero, zero, zero)
                for b in range(4):
                    four = load_four(coefficients, corner + a * x_stride + b * y_stride)
                    plane = add_scaled(plane, weights[1, b, n], four)
                line = add_scaled(line, weights[0, a, n], plane)
            total = line[0] * weights[2, 0, n] + line[1] * weights[2, 1, n]
            batch[n] = total + line[2] * weights[2, 2, n] + line[3] * weights[2, 3, n]


@compiled
def _cubic_weights(coordinates: Array, size: int, starts: Array, weights: Array) -> None:
    """Fill in the padded index of each coordinate's first coefficient, and its four weights.

    With t the fractional part and s = 1 − t, they are s³/6, 2/3 − t²(1 − t/2), 2/3 − s²(1 − s/2)
    and t³/6. They are NaN more than half a voxel beyond the first or the last voxel.
    """
    zero, half, one, sixth = np.float32(0), np.float32(1 / 2), np.float32(1), np.float32(1 / 6)
    last, peak = np.float32(size - 1), np.float32(2 / 3)
    for n in range(len(coordinates)):
        in_view = (coordinates[n] >= -half) & (coordinates[n] <= last + half)
        clipped = min(max(coordinates[n], zero), last) if in_view else zero
        t = clipped - np.floor(clipped) if in_view else np.float32(np.nan)
        s = one - t
        starts[n] = np.int32(clipped) + 1
        weights[0, n], weights[1, n] = s * s * s * sixth, peak - t * t * (one - t * half)
        weights[3, n], weights[2, n] = t * t * t * sixth, peak - s * s * (one - s * half)
