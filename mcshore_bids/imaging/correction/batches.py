"""Volume-by-volume access to a series, without a second copy of it in memory.

A series is stored with the volumes of each voxel adjacent, so reading one volume touches all of
its memory. Several volumes are therefore transposed into a buffer in each pass.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from mcshore_bids.arrays import Array, release
from mcshore_bids.jit import compiled
from mcshore_bids.parallel import Workers

#: The series is read in at most this many passes, so the buffer holds about a sixth of it.
_MAX_PASSES = 6
#: The number of float32 values in a cache line.
_CACHE_LINE = 16


def for_each_batch(
    data: Array,
    function: Callable[[slice, Array], None],
    workers: Workers,
    label: str,
    out: Array | None = None,
) -> None:
    """Call ``function(volumes, images)`` on copies of all volumes, on several threads.

    Parameters
    ----------
    data : (x, y, z, volumes)
        The series.
    function
        Takes a slice of volume indices and those images, as (n, z, y, x). The transpose of each
        image is C-contiguous.
    workers
        The threads to use.
    label
        The text of the progress bar.
    out : (x, y, z, volumes), optional
        Receives the images, which `function` may have changed in place.
    """
    count = data.shape[3]
    per_pass = -(-count // (_MAX_PASSES * _CACHE_LINE)) * _CACHE_LINE
    buffer = np.empty((per_pass, *data.shape[:3]), np.float32)

    def visit(first: int, index: int) -> None:
        function(slice(first + index, first + index + 1), buffer[index].T[None])

    for first in range(0, count, per_pass):
        batch = np.moveaxis(buffer[: count - first], 0, 3)
        volumes = slice(first, first + batch.shape[3])
        _copy(data[..., volumes], batch, workers)
        workers.map(partial(visit, first), range(batch.shape[3]), f"{label} from volume {first}")
        if out is not None:
            _copy(batch, out[..., volumes], workers)


def take(data: Array, volumes: Array) -> Array:
    """Copy some volumes (x, y, z, n), releasing the pages of a memory-mapped series on the way."""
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
    """Copy (y, z, volumes) between the two memory layouts. One row along z stays in the cache."""
    for y in range(source.shape[0]):
        for volume in range(source.shape[2]):
            for z in range(source.shape[1]):
                target[y, z, volume] = source[y, z, volume]
