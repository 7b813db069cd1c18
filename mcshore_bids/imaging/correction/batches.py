"""Visiting the volumes of a series, which is stored voxel by voxel, without a second copy of it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mcshore_bids.arrays import Array, release
from mcshore_bids.jit import compiled
from mcshore_bids.parallel import Workers

#: The series is gone through at most this often, and that share of it is held at a time.
_PASSES = 6
#: So many volumes fill one cache line of a voxel.
_LINE = 16


def for_each_batch(
    data: Array,
    function: Callable[[slice, Array], None],
    workers: Workers,
    label: str,
    out: Array | None = None,
) -> None:
    """Call ``function(volumes, images)`` with copies (n, z, y, x) of a few volumes at a time.

    Parameters
    ----------
    data : (x, y, z, volumes)
    function
        Takes a slice of volumes and their images, each of whose ``.T`` is contiguous. It runs on
        several threads.
    workers
        The threads to use.
    label
        Of the progress bar.
    out : (x, y, z, volumes), optional
        Receives the images as `function` has left them.
    """
    count = data.shape[3]
    buffer = np.empty((-(-count // (_PASSES * _LINE)) * _LINE, *data.shape[:3]), np.float32)

    def visit(first: int, index: int) -> None:
        function(slice(first + index, first + index + 1), buffer[index].T[None])

    for first in range(0, count, len(buffer)):
        held = np.moveaxis(buffer[: count - first], 0, 3)
        volumes = slice(first, first + held.shape[3])
        _copy(data[..., volumes], held, workers)
        workers.map(partial(visit, first), range(held.shape[3]), f"{label} from volume {first}")
        if out is not None:
            _copy(held, out[..., volumes], workers)


def take(data: Array, volumes: Array) -> Array:
    """Return a copy (x, y, z, n) of the volumes with these indices."""
    taken = np.empty((*data.shape[:3], len(volumes)), np.float32)
    for slab, target in zip(data, taken, strict=True):
        target[...] = slab.take(volumes, axis=2)
        release(slab)
    return taken


def _copy(source: Array, target: Array, workers: Workers) -> None:
    def copy(x: int) -> None:
        _copy_slab(source[x], target[x])
        release(source[x])

    workers.map(copy, range(len(source)))


@compiled
def _copy_slab(source: Array, target: Array) -> None:
    """Copy (y, z, volumes) between two layouts, in tiles that suit both."""
    for y in range(source.shape[0]):
        for first in range(0, source.shape[2], _LINE):
            for z in range(source.shape[1]):
                for volume in range(first, min(first + _LINE, source.shape[2])):
                    target[y, z, np.uint64(volume)] = source[y, z, np.uint64(volume)]
