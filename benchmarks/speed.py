"""Speed of ``joint`` against DIPY and release 0.1, on two threads, and at ten times a MUDI brain.

Run as ``python -m benchmarks.speed --baseline VENV`` on an idle machine. It needs 4 GB.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np

from benchmarks import whole_fit
from benchmarks.common import (
    add_baseline,
    dipy_seconds,
    mudi_acquisition,
    print_table,
    processor,
    verdict,
)
from benchmarks.phantom import make_phantom, measure
from mcshore_bids import Acquisition
from mcshore_bids.arrays import Array

BRAIN = 108_000
#: Blocks of the phantom that make a tenth of a brain.
_BLOCKS = 80
_ROUNDS = 3


def main() -> None:
    """Print the ratios, then the growth."""
    parser = argparse.ArgumentParser(description=__doc__)
    add_baseline(parser)
    baseline = parser.parse_args().baseline
    acquisition = mudi_acquisition()
    data = _voxels(acquisition, 10 * BRAIN)
    dipy, old, one, two = 1e3 * _fastest(acquisition, data[:BRAIN], baseline)
    print(f"{processor()}, the fastest of {_ROUNDS} rounds\n")
    print_table(
        ["", "ms a voxel", "joint on one thread is faster by", "target", ""],
        [
            ["DIPY ShoreModel, fit alone", dipy, dipy / one, "≥ 5", verdict(dipy / one >= 5)],
            ["joint of release 0.1", old, old / one, "or ≥ 1.6", verdict(old / one >= 1.6)],
            ["joint, one thread", one, "", "", ""],
        ],
    )
    print(f"Two threads are {one / two:.2f} times as fast (1.7: {verdict(one / two >= 1.7)})\n")
    rows = [[count, *_growth(acquisition, data[:count])] for count in (BRAIN, 10 * BRAIN)]
    print_table(["voxels", "seconds", "data MB", "results MB", "working MB"], rows)


def _fastest(acquisition: Acquisition, brain: Array, baseline: Path) -> Array:
    """Return the seconds a voxel of DIPY, release 0.1, one thread and two, which take turns."""
    with tempfile.TemporaryDirectory() as folder:
        protocol = {name: getattr(acquisition, name) for name in whole_fit.PROTOCOL}
        np.savez(saved := Path(folder, "brain.npz"), data=brain, **protocol)
        rounds = [
            [
                dipy_seconds(acquisition, brain[start::100]),
                _in_a_process([baseline / "bin/python", "-E"], saved) / BRAIN,
                _in_a_process([sys.executable], saved) / BRAIN,
                whole_fit.seconds(acquisition, brain, 2) / BRAIN,
            ]
            for start in range(_ROUNDS)
        ]
    return np.min(rounds, axis=0)


def _in_a_process(python: list[str | Path], saved: Path) -> float:
    command = [*python, "-P", whole_fit.__file__, saved]
    return float(subprocess.check_output(command, env=os.environ | {"OMP_NUM_THREADS": "1"}))


def _growth(acquisition: Acquisition, data: Array) -> list[float]:
    seconds = whole_fit.seconds(acquisition, data, 2)
    tracemalloc.start()
    results = whole_fit.whole_fit(acquisition, data, 2)
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    del results
    return [seconds, *(round(size / 1e6) for size in (data.nbytes, kept, peak - kept))]


def _voxels(acquisition: Acquisition, count: int) -> Array:
    """Fill a series with fresh phantoms and fresh noise."""
    data = np.empty((count, len(acquisition)), np.float32)
    for seed, part in enumerate(np.split(data, 100)):
        signal = make_phantom(_BLOCKS, seed=seed).signal(acquisition, 0.92)
        part[:] = measure(signal, seed=seed).reshape(part.shape)
    return data


if __name__ == "__main__":
    main()
