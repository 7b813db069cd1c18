"""Speed of ``joint`` against DIPY and release 0.2, on two threads, and at ten times a MUDI brain.

Run as ``python -m benchmarks.speed --baseline DIR`` on an idle machine.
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
    dipy_seconds,
    mudi_acquisition,
    print_table,
    processor,
    verdict,
)
from benchmarks.phantom import make_phantom, measure
from benchmarks.usage import add_baseline
from mcshore_bids import Acquisition
from mcshore_bids.arrays import Array

BRAIN = 108_000
#: Blocks of the phantom that make a tenth of a brain.
_BLOCKS = 80
_ROUNDS = 5
#: The targets: ``joint`` over DIPY, and two threads over one.
_MIN_OVER_DIPY, _MIN_OVER_ONE_THREAD = 6, 1.7


def main() -> None:
    """Print the ratios, then the growth."""
    parser = argparse.ArgumentParser(description=__doc__)
    add_baseline(parser)
    parser.add_argument("--growth", action="store_true", help="also ten brains, which need 4 GB")
    args = parser.parse_args()
    acquisition = mudi_acquisition()
    data = _voxels(acquisition, 10 * BRAIN if args.growth else BRAIN)
    dipy, one, two = 1e3 * _take_turns(acquisition, data[:BRAIN])
    old = 1e3 * _seconds_of(args.baseline, acquisition, data[:BRAIN]) / BRAIN
    print(f"{processor()}, the median and range of {_ROUNDS} rounds; release 0.2 runs once\n")
    print_table(
        ["", "ms a voxel", "Speed-up", "Target"],
        [
            ["joint, one thread", np.median(one), "", ""],
            ["DIPY ShoreModel, fit alone", np.median(dipy), *_judged(dipy / one, _MIN_OVER_DIPY)],
            ["joint, two threads", np.median(two), *_judged(one / two, _MIN_OVER_ONE_THREAD)],
            ["joint of release 0.2", old, old / np.median(one), ""],
        ],
    )
    if args.growth:
        rows = [[count, *_growth(acquisition, data[:count])] for count in (BRAIN, 10 * BRAIN)]
        print_table(["voxels", "seconds", "data MB", "results MB", "working MB"], rows)


def _take_turns(acquisition: Acquisition, brain: Array) -> Array:
    """Return the seconds a voxel (3, rounds) of DIPY, and of ``joint`` on one thread and on two."""
    whole_fit.warm_up(acquisition, brain)
    rounds = [
        [
            dipy_seconds(acquisition, brain[start::100]),
            *(whole_fit.seconds(acquisition, brain, threads) / BRAIN for threads in (1, 2)),
        ]
        for start in range(_ROUNDS)
    ]
    return np.transpose(rounds)


def _judged(ratios: Array, target: float) -> list[str]:
    low, median, high = np.quantile(ratios, [0, 0.5, 1])
    return [f"{median:.2f} ({low:.2f} to {high:.2f})", f"{target}: {verdict(median >= target)}"]


def _seconds_of(release: Path, acquisition: Acquisition, brain: Array) -> float:
    with tempfile.TemporaryDirectory() as folder:
        protocol = {name: getattr(acquisition, name) for name in whole_fit.PROTOCOL}
        np.savez(saved := Path(folder, "brain.npz"), data=brain, **protocol)
        command = [sys.executable, "-P", whole_fit.__file__, saved]
        environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(release)}
        return float(subprocess.check_output(command, env=environment))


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
    for seed, part in enumerate(np.split(data, 10 * count // BRAIN)):
        signal = make_phantom(_BLOCKS, seed=seed).signal(acquisition, 0.92)
        part[:] = measure(signal, seed=seed).reshape(part.shape)
    return data


if __name__ == "__main__":
    main()
