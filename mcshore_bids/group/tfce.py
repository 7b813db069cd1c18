"""Threshold-free cluster enhancement (TFCE; Smith and Nichols, 2009).

A voxel of height t gets ∫₀ᵗ e(h)^0.5 h² dh, where e(h) is the number of voxels in its cluster at
the threshold h. Voxels that share a face are neighbours, and each sign forms its own clusters. The
integral is exact: e(h) changes only at the heights of voxels.
"""

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.jit import compiled


def neighbours(mask: Array) -> Array:
    """Return the indices (voxels, 6) of the neighbours of each voxel of a 3D mask, or −1."""
    padded = np.pad(mask, 1)
    index = np.full(padded.shape, -1, np.int32)
    index[padded] = np.arange(np.count_nonzero(mask))
    shifted = [np.roll(index, step, axis)[padded] for axis in range(3) for step in (-1, 1)]
    return np.column_stack(shifted)


def enhance(t: Array, adjacent: Array) -> Array:
    """Return the unsigned TFCE of finite values (voxels,), given their `neighbours`.

    Heights are rounded to float16, in which NumPy can sort them in linear time.
    """
    rounded = t.astype(np.float16, copy=False)
    # The bits of a positive float rise with its value.
    order = np.argsort(np.abs(rounded).view(np.uint16), kind="stable")
    return _integrate(rounded.astype(np.float32), order, adjacent)


@compiled
def _integrate(t: Array, order: Array, adjacent: Array) -> Array:
    """Grow the clusters from the highest voxel down, then sum the integral from the lowest up.

    Each voxel that is added becomes the parent of the clusters that it touches, so its `size` is
    e(h) from its own height down to its parent's. `root` is a union-find forest of the clusters.
    """
    parent, root = np.full(len(t), -1, np.int32), np.arange(len(t), dtype=np.int32)
    size, side = np.zeros(len(t), np.int32), np.zeros(len(t), np.int8)
    for voxel in order[::-1]:
        if t[voxel] == 0:
            break
        size[voxel], side[voxel] = 1, 1 if t[voxel] > 0 else -1
        for other in adjacent[voxel]:
            if other < 0 or side[other] != side[voxel]:
                continue
            while root[other] != other:
                root[other] = root[root[other]]
                other = root[other]
            if other != voxel:
                parent[other] = root[other] = voxel
                size[voxel] += size[other]
    total = np.zeros(len(t))
    for voxel in order:
        below = parent[voxel]
        start, base = (abs(t[below]), total[below]) if below >= 0 else (0.0, 0.0)
        total[voxel] = base + np.sqrt(size[voxel]) * (abs(t[voxel]) ** 3 - start**3) / 3
    return total
