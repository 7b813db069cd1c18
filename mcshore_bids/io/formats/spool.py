"""Putting a series into voxel order within a file, without ever holding it in memory."""

from pathlib import Path

import numpy as np

from mcshore_bids.arrays import Array, copy_reversed
from mcshore_bids.io.formats.text import stamp
from mcshore_bids.parallel import Workers


def hidden_companion(image: Path, ending: str) -> Path:
    """Name a hidden file after an image's size and time, so that a change of the image voids it."""
    size, changed = stamp(image)
    return image.with_name(f".{image.name}.{size}-{changed}.{ending}")


class Spool:
    """A ``.npy`` file of float32 (x, y, z, volumes), which is filled a few volumes at a time.

    Each block adds a piece to the space of every slab along x, and at the end each slab's pieces
    are interleaved. Writing through a memory map would dirty the whole file with every block.
    """

    def __init__(self, path: Path, shape: tuple[int, ...]) -> None:
        self._path, self._shape, self._voxels = path, shape, shape[1] * shape[2]
        self._offset = np.lib.format.open_memmap(path, "w+", np.float32, shape).offset
        self._ends: list[int] = []
        self._buffer = np.empty(0, np.float32)

    def add(self, block: Array, volumes: slice) -> None:
        """Take the next volumes, as (n, z, y, x)."""
        if self._buffer.size < block.size:
            self._buffer = np.empty(block.size, np.float32)
        pieces = self._buffer[: block.size].reshape(block.shape[::-1])
        copy_reversed(block, pieces)
        with self._path.open("r+b") as file:
            for slab, piece in enumerate(pieces):
                file.seek(self._position(slab, volumes.start))
                file.write(piece.data)
        self._ends.append(volumes.stop * self._voxels)

    def finish(self, workers: Workers) -> Array:
        """Return the whole series, as a read-only memory map."""
        workers.map(self._interleave, np.array_split(np.arange(self._shape[0]), workers.n_jobs))
        return np.load(self._path, mmap_mode="r")

    def _interleave(self, slabs: Array) -> None:
        stored, ordered = np.empty((2, self._ends[-1]), np.float32)
        pieces = [piece.reshape(self._voxels, -1) for piece in np.split(stored, self._ends[:-1])]
        with self._path.open("r+b") as file:
            for slab in slabs:
                file.seek(self._position(slab))
                file.readinto(stored.data)
                np.concatenate(pieces, axis=1, out=ordered.reshape(self._voxels, -1))
                file.seek(self._position(slab))
                file.write(ordered.data)

    def _position(self, slab: int, volume: int = 0) -> int:
        return int(self._offset + 4 * self._voxels * (slab * self._shape[3] + volume))
