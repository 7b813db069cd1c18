"""Binary morphology on grids whose voxels need not be cubes.

A `distance` has the unit of `spacing`, which holds the three voxel sizes.
"""

import numpy as np
from scipy import ndimage

from mcshore_bids.arrays import Array


def dilate(region: Array, distance: float, spacing: Array) -> Array:
    """Mark what lies within `distance` of `region`.

    This is the separable Euclidean distance transform, cut off at `distance` to save time.
    """
    if not region.any():
        return region.copy()
    squares = np.where(region, np.float32(0), np.float32(np.inf))
    for axis, size in enumerate(spacing):
        before, after = (np.moveaxis(image, axis, 0) for image in (squares.copy(), squares))
        for step in range(1, int(distance / size) + 1):
            further = before + np.float32(step * size) ** 2
            np.minimum(after[step:], further[:-step], out=after[step:])
            np.minimum(after[:-step], further[step:], out=after[:-step])
    return np.asarray(squares <= distance**2)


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
