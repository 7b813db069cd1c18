"""Undoing the warps of a sorted series, in which each slice has the pose of another moment.

Each slice is first interpolated within its own plane, onto the columns of the head's grid. It
crosses each column at a height that depends on its pose. Those samples are then interpolated along
the column by a cubic Hermite spline. They have one contrast, because the series is sorted.

Where the slices form groups with other contrasts, the difference is predicted by `SliceContrasts`
and added, so that each slice keeps the contrast of its own group.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from nibabel.affines import voxel_sizes
from scipy.spatial.transform import Rotation

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.batches import for_each_batch
from mcshore_bids.imaging.correction.resampling import (
    MIN_DISPLACEMENT,
    SAMPLE_SIZE,
    noise_factor,
    resample,
    unwarp,
)
from mcshore_bids.imaging.correction.rigid import in_head_frame, no_motion
from mcshore_bids.imaging.correction.warps import (
    PhaseEncoding,
    Warps,
    as_tuples,
    dot_point,
    eddy_shift,
    slope,
)
from mcshore_bids.imaging.series import Series
from mcshore_bids.imaging.slice_contrast import SliceContrasts
from mcshore_bids.jit import compiled
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.parallel import Workers

#: A voxel is missing if no slice passed within this many voxels of it.
_MAX_GAP = 0.75
#: Slices this many voxels apart or more are taken to be as far apart as this in contrast.
_REACH = 4


@dataclass(frozen=True)
class SliceWarps:
    """The terms of the forward model of `warps`, for slices along the third voxel axis.

    Attributes
    ----------
    poses : (acquired volumes, 4, 4)
        By the volume's number in the input.
    eddy : (sorted volumes, 4, 4)
        As in `Warps`. The slices of a sorted volume share their gradient.
    field : (x, y, z), optional
        The off-resonance field in Hz.
    """

    poses: Array
    eddy: Array
    encoding: PhaseEncoding
    field: Array | None = None


def resample_slices(series: Series, warps: SliceWarps, mask: Array, workers: Workers) -> Series:
    """Undo the warps of a sorted series. The result is as for `resample`."""
    table, affine, axis = series.slices, series.grid.affine, warps.encoding.axis
    assert table is not None
    brain, sizes, acquired = np.argwhere(mask), voxel_sizes(affine), table.acquired
    sample = brain[:: -(-len(brain) // SAMPLE_SIZE)].T
    field = np.zeros(mask.shape) if warps.field is None else warps.field
    shifts = np.array([field, slope(field, axis)], np.float32) * warps.encoding.voxels_per_hz
    motions = (np.linalg.inv(affine) @ warps.poses @ affine).astype(np.float32)
    contrasts = _Contrasts.of(series, warps, mask, workers)
    aligned, factors = np.empty(series.data.shape, np.float32), np.ones(series.data.shape[3])

    def correct(volumes: slice, images: Array) -> None:
        for volume, image in enumerate(images, volumes.start):
            eddy = (affine.T @ warps.eddy[volume] @ affine / sizes[axis]).astype(np.float32)
            located = np.empty((5, *mask.shape), np.float32)
            motion = np.moveaxis(motions[acquired[volume]], 0, -1).copy()
            _locate(located, shifts, axis, motion, as_tuples(eddy))
            moved = located[:, *sample][[0, 1, 4]]
            if np.sqrt(sizes**2 @ np.mean((moved - sample) ** 2, 1)) > MIN_DISPLACEMENT * min(
                sizes
            ):
                planes = unwarp(image.T, located[:3], located[3])
                squares = _along_columns(planes, located[4], contrasts.of_volume(volume), image.T)
                factors[volume] = np.sqrt(squares) * noise_factor(moved[:2])

    for_each_batch(series.data, correct, workers, "Resampling", out=aligned)
    if series.acquisition.noise_factors is not None:
        factors *= series.acquisition.noise_factors
    acquisitions = tuple(
        _rotated(acquisition, warps.poses[table.acquired[:, table.groups == group]], factors)
        for group, acquisition in enumerate(table.acquisitions)
    )
    table = replace(table, acquisitions=acquisitions)
    return replace(series, data=aligned, acquisition=acquisitions[0], slices=table, phase=None)


def _rotated(acquisition: Acquisition, poses: Array, factors: Array) -> Acquisition:
    """Rotate each b-vector by the mean of its slices' poses (volumes, slices, 4, 4)."""
    means = no_motion(len(poses))
    means[:, :3, :3] = Rotation.from_matrix(poses[..., :3, :3].mean(axis=1)).as_matrix()
    return in_head_frame(acquisition, means).replace(noise_factors=factors)


@dataclass(frozen=True)
class _Contrasts:
    """What a voxel would show at the contrast of each slice near it, less that at its own.

    Attributes
    ----------
    coefficients : (slices, voxels in a slice, components)
        Those of `SliceContrasts`, on the undistorted head. Empty with one group.
    differences : (volumes, slices, components, 2·reach + 1)
        Φ of the slices from −`_REACH` to `_REACH` away, less Φ of the slice itself.
    """

    coefficients: Array
    differences: Array

    @classmethod
    def of(cls, series: Series, warps: SliceWarps, mask: Array, workers: Workers) -> "_Contrasts":
        if (table := series.slice_groups) is None:
            return cls(np.empty(0), np.empty(0))
        model = SliceContrasts.of(series, table)
        image = model.coefficients(series.data)
        if warps.field is not None:
            count, encoding = image.shape[3], warps.encoding
            terms = np.full(count, encoding.axis), np.full(count, encoding.voxels_per_hz)
            still = Warps(
                series.grid, no_motion(count), np.zeros((count, 4, 4)), *terms, warps.field
            )
            as_series = Series(image, series.grid, series.acquisition[np.zeros(count, int)])
            image = np.nan_to_num(resample(as_series, still, mask, workers).data)
        count = len(table.groups)
        near = np.clip(np.add.outer(np.arange(count), np.arange(-_REACH, _REACH + 1)), 0, count - 1)
        differences = model.signals[table.groups[near]] - model.signals[table.groups][:, None]
        coefficients = image.transpose(2, 0, 1, 3).reshape(count, -1, image.shape[3])
        return cls(coefficients, np.ascontiguousarray(differences.transpose(3, 0, 2, 1)))

    def of_volume(self, volume: int) -> Array:
        """Return the differences (slices, voxels in a slice, 2·reach + 1) of one sorted volume."""
        if not self.coefficients.size:
            return np.empty((0, 0, 0), np.float32)
        return np.asarray(self.coefficients @ self.differences[volume])


@compiled
def _locate(result: Array, shifts: Array, axis: int, motion: Array, eddy: Any) -> None:
    """Find where each slice crosses each column of the head.

    `result` (5, x, y, z) gets the three voxel coordinates of that point in the slice, its Jacobian
    determinant, and its height in the column. `shifts` (2, x, y, z) is τ·f and its slope along
    the phase encoding. `motion` (4, 4, slices) and `eddy` (4, 4) are in voxel coordinates.
    """
    one, last = np.float32(1), np.float32(result.shape[3] - 1)
    along_x, along_y = np.float32(axis == 0), np.float32(axis == 1)
    for x in range(result.shape[1]):
        for y in range(result.shape[2]):
            for z in range(result.shape[3]):
                i, j, k = np.float32(x), np.float32(y), np.float32(np.int32(z))
                height = (k - _row(motion, 2, z, i, j, np.float32(0))) / motion[2, 2, z]
                nearest = np.uint32(min(max(height, np.float32(0)), last) + np.float32(0.5))
                u = _row(motion, 0, z, i, j, height) + along_x * shifts[0, x, y, nearest]
                v = _row(motion, 1, z, i, j, height) + along_y * shifts[0, x, y, nearest]
                by_x, by_y = dot_point(eddy[0], u, v, k), dot_point(eddy[1], u, v, k)
                shift = eddy_shift(eddy, u, v, k)
                jacobian = one + np.float32(2) * (along_x * by_x + along_y * by_y)
                result[0, x, y, z], result[1, x, y, z] = u + along_x * shift, v + along_y * shift
                result[2, x, y, z], result[4, x, y, z] = k, height
                result[3, x, y, z] = (one + shifts[1, x, y, nearest]) * jacobian


@compiled
def _row(matrices: Array, row: int, index: int, x: Any, y: Any, z: Any) -> Any:
    """Return one row of ``matrices[..., index]`` times (x, y, z, 1)."""
    in_plane = matrices[row, 0, index] * x + matrices[row, 1, index] * y
    return in_plane + matrices[row, 2, index] * z + matrices[row, 3, index]


@compiled
def _along_columns(values: Array, heights: Array, differences: Array, result: Array) -> float:
    """Interpolate each column (x, y) of `values`, sampled at `heights`, at whole voxels.

    Return the mean sum of the squared weights, which is the variance left of white noise.
    """
    count, squares, filled = values.shape[2], 0.0, 0
    slices, at = np.empty(count, np.int64), np.empty(count, np.float32)
    for x in range(values.shape[0]):
        for y in range(values.shape[1]):
            size, above = _sort_column(values[x, y], heights[x, y], slices, at), 0
            for z in range(count):
                while above < size and at[above] <= z:
                    above += 1
                low, high = max(above - 1, 0), min(above, size - 1)
                if size == 0 or min(abs(at[low] - z), abs(at[high] - z)) > _MAX_GAP:
                    result[x, y, z] = np.nan
                    continue
                nodes = max(low - 1, 0), low, high, min(high + 1, size - 1)
                weights, total = _hermite_weights(at, nodes, np.float32(z)), np.float32(0)
                for n in range(4):
                    value = values[x, y, slices[nodes[n]]]
                    if differences.size:
                        offset = min(max(slices[nodes[n]] - z, -_REACH), _REACH) + _REACH
                        value -= differences[z, x * values.shape[1] + y, offset]
                    total += weights[n] * value
                    squares += weights[n] * weights[n]
                result[x, y, z], filled = total, filled + 1
    return squares / max(filled, 1)


@compiled
def _sort_column(values: Array, heights: Array, slices: Array, at: Array) -> int:
    """List the slices that have a value, and their heights, from the lowest. Return how many."""
    size = 0
    for index in range(len(values)):
        if np.isfinite(values[index]):
            position = size
            while position > 0 and at[position - 1] > heights[index]:
                at[position], slices[position] = at[position - 1], slices[position - 1]
                position -= 1
            at[position], slices[position], size = heights[index], index, size + 1
    return size


@compiled
def _hermite_weights(at: Array, nodes: Any, z: Any) -> tuple[Any, ...]:
    """Return the weights of four nodes, for a point between the middle two.

    The slope at each of those is the difference quotient of its two neighbours, which stays
    bounded when two slices have moved onto each other.
    """
    one, two, three, tiny = np.float32(1), np.float32(2), np.float32(3), np.float32(1e-6)
    first, low, high, last = at[nodes[0]], at[nodes[1]], at[nodes[2]], at[nodes[3]]
    t = min(max((z - low) / max(high - low, tiny), np.float32(0)), one)
    upper = t * t * (three - two * t)
    before = t * (one - t) * (one - t) * (high - low) / max(high - first, tiny)
    after = t * t * (t - one) * (high - low) / max(last - low, tiny)
    return -before, one - upper - after, upper + before, after
