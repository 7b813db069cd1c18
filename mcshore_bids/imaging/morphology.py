"""Binary morphology on grids whose voxels need not be cubes.

A `distance` has the unit of `spacing`, which holds the three voxel sizes.
"""

import numpy as np
from scipy import ndimage

from mcshore_bids.arrays import Array
from mcshore_bids.jit import compiled

#: `dilate` counts squared distances in integers, whose minima vectorise. This is the one sought.
_SQUARED_DISTANCE = 2**28


def dilate(region: Array, distance: float, spacing: Array) -> Array:
    """Mark what lies within `distance` of `region`.

    This is the separable Euclidean distance transform, cut off at `distance` to save time.
    """
    if not region.any():
        return region.copy()
    steps = (np.arange(count) * size for count, size in zip(region.shape, spacing, strict=True))
    relative = (lengths[lengths <= distance] / (distance or 1) for lengths in steps)
    squares = tuple((_SQUARED_DISTANCE * each**2).astype(np.int32) for each in relative)
    # With this gap after each row, a shift of a flattened plane never reaches the next row.
    padded = np.pad(np.ascontiguousarray(region, bool), [(0, 0), (0, 0), (0, len(squares[2]) - 1)])
    near = _within(padded.reshape(len(region), -1), padded.shape[2], squares)
    return np.ascontiguousarray(near.reshape(padded.shape)[..., : region.shape[2]])


@compiled
def _within(planes: Array, row: int, squares: tuple[Array, ...]) -> Array:
    """Mark the voxels within `_SQUARED_DISTANCE` of the region, a plane at a time.

    `planes` (x, y·z) have rows of length `row`. `squares` holds for each axis the squared lengths
    of 0, 1, 2, ... steps.
    """
    near, reach = np.empty_like(planes), len(squares[0]) - 1
    far = np.int32(2 * _SQUARED_DISTANCE)
    for x in range(len(planes)):
        nearest = np.full(planes.shape[1], far, np.int32)
        for other in range(max(x - reach, 0), min(x + reach + 1, len(planes))):
            square = squares[0][abs(other - x)]
            for n in range(len(nearest)):
                nearest[n] = min(nearest[n], square if planes[other, n] else far)
        for stride, lengths in ((row, squares[1]), (np.intp(1), squares[2])):
            before = nearest.copy()
            for step in range(1, len(lengths)):
                _lower(nearest[step * stride :], before, lengths[step])
                _lower(nearest[: -step * stride], before[step * stride :], lengths[step])
        for n in range(len(nearest)):
            near[x, n] = nearest[n] <= _SQUARED_DISTANCE
    return near


@compiled
def _lower(nearest: Array, neighbours: Array, square: np.int32) -> None:
    for n in range(len(nearest)):
        nearest[n] = min(nearest[n], np.int32(neighbours[n] + square))


def erode(region: Array, distance: float, spacing: Array) -> Array:
    """Keep what lies over `distance` inside `region`. The image's edge is no boundary."""
    return ~dilate(~region, distance, spacing)


def opening(region: Array, distance: float, spacing: Array) -> Array:
    """Remove the parts of `region` that are thinner than twice `distance`."""
    # Half a voxel more on the way back restores the corners of a smooth surface's voxels.
    return region & dilate(erode(region, distance, spacing), distance + spacing.min() / 2, spacing)


def largest_component(region: Array) -> Array:
    """Return the largest face-connected part of `region`, which may be empty."""
    labels, count = ndimage.label(region)
    return labels == 1 + np.argmax(np.bincount(labels[region])[1:]) if count else region


def large_components(region: Array, voxels: float) -> Array:
    """Return the face-connected parts of `region` that have at least this many voxels."""
    labels, _ = ndimage.label(region)
    return np.asarray(region & (np.bincount(labels.ravel()) >= voxels)[labels])


def connected_to(seeds: Array, region: Array) -> Array:
    """Return the face-connected parts of `region` that hold any of `seeds`."""
    if not seeds.any():
        return np.zeros_like(region)
    labels, count = ndimage.label(region)
    seeded = np.zeros(count + 1, bool)
    seeded[labels[seeds & region]] = True
    return np.asarray(seeded[labels])


def fill_holes(region: Array, slice_axis: int) -> Array:
    """Fill the holes of each slice. In 3D, a thin slab would leave the ventricles open."""
    in_plane = ndimage.generate_binary_structure(3, 1)
    np.moveaxis(in_plane, slice_axis, 0)[[0, 2]] = False
    labels, count = ndimage.label(~region, in_plane)
    slices = np.moveaxis(labels, slice_axis, 0)
    filled = np.ones(count + 1, bool)
    filled[slices[:, [0, -1]]] = filled[slices[:, :, [0, -1]]] = False
    return np.asarray(region | filled[labels])
