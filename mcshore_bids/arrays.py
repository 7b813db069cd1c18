"""The array type used in annotations, and what several packages do with arrays."""

import mmap
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.lib.array_utils import byte_bounds
from numpy.typing import NDArray

Array = NDArray[Any]


@dataclass
class RowArrays:
    """A dataclass whose fields each have one row a voxel, indexed together."""

    def __len__(self) -> int:
        return len(self._arrays()[0])

    def __getitem__(self, rows: slice | Array) -> Self:
        return type(self)(*(array[rows] for array in self._arrays()))

    def __setitem__(self, rows: slice | Array, other: Self) -> None:
        for array, values in zip(self._arrays(), other._arrays(), strict=True):
            array[rows] = values

    def zeros(self, count: int) -> Self:
        """Return a record like this one with `count` rows of zeros."""
        return type(self)(*(np.zeros((count, *a.shape[1:]), a.dtype) for a in self._arrays()))

    def _arrays(self) -> list[Array]:
        return [getattr(self, field.name) for field in fields(self)]


def copy_reversed(source: Array, target: Array) -> None:
    """Copy an array with its four axes reversed, in pieces that fit in the cache.

    Parameters
    ----------
    source : (a, b, c, d) ndarray
    target : (d, c, b, a) ndarray
        Overwritten with ``source.T``.
    """
    for y in range(source.shape[1]):
        for z in range(0, source.shape[2], 16):
            target[:, z : z + 16, y] = source[:, y, z : z + 16].T


def release(part: Array) -> None:
    """Unmap part of an array that is read from a file, or its pages count as our memory."""
    mapping = getattr(part, "_mmap", None)
    if mapping and isinstance(part, np.memmap) and part.mode == "r":
        first, last = np.subtract(byte_bounds(part), np.frombuffer(mapping, np.uint8).ctypes.data)
        first -= first % mmap.PAGESIZE
        mapping.madvise(mmap.MADV_DONTNEED, first, last - first)
