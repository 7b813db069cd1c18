"""Speed of ``joint`` against DIPY, on two threads, and at ten times a MUDI brain.

Run as ``python -m benchmarks.speed`` on an idle machine. It needs 4 GB.
"""

import time
import tracemalloc
from collections.abc import Callable

import numpy as np

from benchmarks.common import dipy_seconds, mudi_acquisition, print_table, verdict
from benchmarks.phantom import make_phantom, measure
from mcshore_bids import Acquisition, MCShoreModel
from mcshore_bids.arrays import Array
from mcshore_bids.model.indices import INDICES

BRAIN = 108_000
#: Blocks of the phantom that make a tenth of a brain.
_BLOCKS = 80


def main() -> None:
    """Print the ratios, then the growth."""
    acquisition = mudi_acquisition()
    data = _voxels(acquisition, 10 * BRAIN)
    brain = data[:BRAIN]
    whole_fit(acquisition, brain[:: BRAIN // 1000], 1)  # loads the compiled loops
    dipy = min(dipy_seconds(acquisition, brain[start::100]) for start in range(3))
    one, two = (
        min(_seconds(lambda n=n: whole_fit(acquisition, brain, n)) for _ in range(2)) / BRAIN
        for n in (1, 2)
    )
    print_table(
        ["", "ms a voxel", "speed-up", "target", ""],
        [
            ["DIPY ShoreModel, fit alone", 1e3 * dipy, "", "", ""],
            ["joint, one thread", 1e3 * one, dipy / one, "≥ 4", verdict(dipy / one >= 4)],
            ["joint, two threads", 1e3 * two, one / two, "≥ 1.7", verdict(one / two >= 1.7)],
        ],
    )
    rows = [[count, *_growth(acquisition, data[:count])] for count in (BRAIN, 10 * BRAIN)]
    print_table(["voxels", "seconds", "data MB", "results MB", "working MB"], rows)


def whole_fit(acquisition: Acquisition, data: Array, threads: int) -> list[object]:
    """Run every stage and every index, and return all their results."""
    model = MCShoreModel(acquisition, n_jobs=threads)
    tensor = model.fit_tensor(data)
    spectrum = model.fit_spectrum(data, tensor=tensor)
    fit = model.fit(data, tensor=tensor, spectrum=spectrum)
    maps = [getattr(p, name)() for p in (fit.total, fit.iew) for name in (*INDICES, "odf_sh")]
    return [tensor, spectrum, fit, maps, fit.flags]


def _growth(acquisition: Acquisition, data: Array) -> list[int]:
    seconds = _seconds(lambda: whole_fit(acquisition, data, 2))
    tracemalloc.start()
    results = whole_fit(acquisition, data, 2)
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    del results
    return [round(seconds), *(round(size / 1e6) for size in (data.nbytes, kept, peak - kept))]


def _voxels(acquisition: Acquisition, count: int) -> Array:
    """Fill a series with fresh phantoms and fresh noise."""
    data = np.empty((count, len(acquisition)), np.float32)
    for seed, part in enumerate(np.split(data, 100)):
        signal = make_phantom(_BLOCKS, seed=seed).signal(acquisition, 0.92)
        part[:] = measure(signal, seed=seed).reshape(part.shape)
    return data


def _seconds(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


if __name__ == "__main__":
    main()
