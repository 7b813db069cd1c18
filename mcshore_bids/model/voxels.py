"""Moving between an image grid and rows of voxels, without copying a whole series."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.jit import compiled
from mcshore_bids.parallel import Workers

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


@dataclass(frozen=True)
class Coverage:
    """The voxels of a mask that were fitted, and the flags of those that were not.

    Attributes
    ----------
    fitted
    skipped, skipped_flags : (skipped voxels,)
        Their flat indices into the grid, and their `Flag` bits.
    """

    fitted: Layout
    skipped: Array
    skipped_flags: Array

    @classmethod
    def from_flags(cls, layout: Layout, flags: Array) -> "Coverage":
        """Keep the rows without a flag."""
        fitted = Layout(layout.shape, layout.index[flags == 0])
        return cls(fitted, layout.index[flags != 0], flags[flags != 0])

    def empty_grid(self, *trailing: int) -> Array:
        """Return a float32 map that is NaN at the skipped voxels and zero elsewhere."""
        grid = np.zeros(self.fitted.shape + trailing, np.float32)
        grid.reshape(-1, *trailing)[self.skipped] = np.nan
        return grid

    def to_grid(self, values: Array) -> Array:
        """Place (rows, ...) on an `empty_grid`."""
        grid = self.empty_grid(*values.shape[1:])
        grid.reshape(-1, *values.shape[1:])[self.fitted.index] = values
        return grid

    def fill(self, function: Callable[[slice], Array], workers: Workers) -> Array:
        """Place each chunk's (rows, k) straight on an `empty_grid`, so none is held twice."""
        size = function(slice(0, 1)).shape[1]
        grid = self.empty_grid(size)

        def run(rows: slice) -> None:
            grid.reshape(-1, size)[self.fitted.index[rows]] = function(rows)

        workers.map(run, workers.chunks(len(self.fitted)))
        return grid

    def flags_to_grid(self, flags: Array) -> Array:
        """Place the rows' flags on the grid, beside those of the skipped voxels."""
        grid = np.zeros(self.fitted.shape, np.uint16)
        grid.put(self.fitted.index, flags.astype(np.uint16))
        grid.put(self.skipped, self.skipped_flags)
        return grid


@dataclass(frozen=True)
class Dropouts:
    """The slices that are excluded because they lost their signal.

    Attributes
    ----------
    axis
        The axis of the grid along which slices are counted.
    dropped : (slices, volumes)
    """

    axis: int
    dropped: Array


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
    dropouts
        For all volumes of `data`.
    volume_gains : (all volumes,), optional
        Divides the values of each volume.
    """

    data: Array
    layout: Layout
    volumes: Array
    gain: float = 1.0
    dropouts: Dropouts | None = None
    volume_gains: Array | None = None

    def __len__(self) -> int:
        return len(self.layout)

    def take(self, rows: Rows) -> Array:
        """Return a fresh float32 (rows, volumes) in Fortran order, with NaN for missing samples.

        A sample is missing if it is excluded, not finite, or exactly zero. Noise does not give a
        zero, and resampling does, where a slice has left the field of view.
        """
        positions = self.layout.positions(rows)
        signals = np.atleast_2d(self.data)[positions].astype(np.float32, "C", copy=False)
        taken = np.empty((len(self.volumes), len(signals)), np.float32)
        _take(signals, self.volumes.astype(np.uint32), np.float32(self.gain), taken)
        if self.volume_gains is not None:
            taken /= self.volume_gains[self.volumes, None]
        if self.dropouts is not None:
            dropped = self.dropouts.dropped.T[self.volumes]
            for i in np.flatnonzero(dropped.any(axis=1)):
                taken[i, dropped[i, positions[self.dropouts.axis]]] = np.nan
        return taken.T


@compiled
def _take(signals: Array, volumes: Array, gain: np.float32, taken: Array) -> None:
    for v in range(len(signals)):
        for i, volume in enumerate(volumes):
            taken[i, v] = signals[v, volume]
    for i in range(len(volumes)):
        for v in range(len(signals)):
            value = taken[i, v] * gain
            taken[i, v] = value if 0 < abs(value) < np.inf else np.nan
