"""Moving between an image grid and rows of voxels, without copying a whole series."""

from dataclasses import dataclass

import numpy as np

from mcshore_bids.arrays import Array

Rows = slice | Array


@dataclass(frozen=True)
class Layout:
    """Where each row lies on a grid.

    Attributes
    ----------
    shape
        Of the grid: any number of axes, or none for a single voxel.
    index : (rows,)
        Rising flat indices into it, in C order.
    """

    shape: tuple[int, ...]
    index: Array

    def __len__(self) -> int:
        return len(self.index)

    def positions(self, rows: Rows = slice(None)) -> tuple[Array, ...]:
        """Return the rows' indices along each axis of the grid."""
        return np.unravel_index(self.index[rows], self.shape or (1,))

    def to_grid(self, values: Array, undefined: Array | None = None) -> Array:
        """Place (rows, ...) on the grid: NaN at the flat indices `undefined`, zero elsewhere."""
        grid = np.zeros((int(np.prod(self.shape)), *values.shape[1:]), values.dtype)
        grid[self.index] = values
        if undefined is not None:
            grid[undefined] = np.nan
        return grid.reshape(self.shape + values.shape[1:])


@dataclass(frozen=True)
class Voxels:
    """Some voxels and volumes of a series, read a chunk at a time.

    Attributes
    ----------
    data : (..., all volumes)
    volumes
        Which of them to read, and in what order.
    gain
        Multiplies every value.
    """

    data: Array
    layout: Layout
    volumes: Array
    gain: float = 1.0

    def __len__(self) -> int:
        return len(self.layout)

    def take(self, rows: Rows) -> Array:
        """Return a fresh float32 array (rows, volumes)."""
        signals = np.atleast_2d(self.data)[self.layout.positions(rows)].take(self.volumes, axis=1)
        return np.multiply(signals, self.gain, dtype=np.float32)
