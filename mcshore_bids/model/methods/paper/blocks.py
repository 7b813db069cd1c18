"""Blocks of voxels, and the groups of blocks that have the same reduced dictionary."""

from dataclasses import dataclass

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.errors import ModelError
from mcshore_bids.model.voxels import Layout

#: ζ is a free scale, so voxels can share one: MD is rounded to this many steps an octave.
_STEPS_PER_OCTAVE = 16
#: The scale follows MD within this range, in mm²/s. Beyond it the tensor fit has failed.
DIFFUSIVITY_RANGE = (5e-5, 5e-3)


@dataclass(frozen=True)
class BlockGroup:
    """Blocks with one dictionary.

    Attributes
    ----------
    rows : (blocks, V) ndarray
        The voxels of each block, padded with −1.
    compartments : (k,) ndarray
        The columns of the spectrum that any voxel of a block uses.
    diffusivity : float
        Sets ζ: the geometric mean of a block's MD, rounded, in mm²/s.
    """

    rows: Array
    compartments: Array
    diffusivity: float

    @property
    def present(self) -> Array:
        """False for the padding, (blocks, V)."""
        return np.asarray(self.rows >= 0)


def tile(layout: Layout, edge: int) -> Array:
    """Cut the grid into cubes that share no voxel.

    Parameters
    ----------
    layout : Layout
    edge : int
        Of a cube, in voxels. Above 1 the grid must have three axes.

    Returns
    -------
    (blocks, edge³) ndarray
        The rows of each occupied cube, padded with −1.
    """
    if edge == 1:
        return np.arange(len(layout))[:, None]
    if len(layout.shape) != 3:
        raise ModelError(f"the methods l and wl need a 3D grid of voxels, not {layout.shape}")
    cube, within = np.divmod(layout.positions(), edge)
    _, block = np.unique(np.ravel_multi_index(cube, layout.shape), return_inverse=True)
    rows = np.full((block.max() + 1, edge**3), -1)
    rows[block, np.ravel_multi_index(within, (edge,) * 3)] = np.arange(len(layout))
    return rows


def group_blocks(blocks: Array, support: Array, md: Array, most_voxels: int) -> list[BlockGroup]:
    """Gather the blocks that have the same compartments and the same rounded MD.

    A block's compartments are the union of its voxels', the set C_v of equation 15.

    Parameters
    ----------
    blocks : (blocks, V) ndarray
        From `tile`.
    support : (rows, k) ndarray of bool
        The compartments of each voxel.
    md : (rows,) ndarray
        Mean diffusivity, in mm²/s.
    most_voxels : int
        A larger group is cut up, but never a block.

    Returns
    -------
    list of BlockGroup
    """
    present = blocks >= 0
    unions = np.asarray(support[blocks].any(axis=1, where=present[..., None]))
    octaves = np.log2(np.clip(md[blocks], *DIFFUSIVITY_RANGE), dtype=float)
    steps = np.rint(_STEPS_PER_OCTAVE * octaves.mean(axis=1, where=present)).astype(int)
    keys = np.column_stack([np.packbits(unions, axis=1), steps])
    order = np.lexsort(keys.T)
    ends = np.flatnonzero(np.diff(keys[order], axis=0).any(axis=1)) + 1
    size = max(1, most_voxels // blocks.shape[1])
    return [
        BlockGroup(
            blocks[members[start : start + size]],
            np.flatnonzero(unions[members[0]]),
            2 ** (steps[members[0]] / _STEPS_PER_OCTAVE),
        )
        for members in np.split(order, ends)
        for start in range(0, len(members), size)
    ]
