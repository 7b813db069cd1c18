"""What the benchmarks share: the MUDI table, a clock, DIPY's speed and a table printer."""

import os
import platform
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.shore import ShoreModel
from threadpoolctl import threadpool_limits

from mcshore_bids import Acquisition
from mcshore_bids.arrays import Array


def data_folder() -> Path:
    """Return the folder of public data that ``MCSHORE_TEST_DATA`` names."""
    folder = os.environ.get("MCSHORE_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        raise SystemExit("Set MCSHORE_TEST_DATA to the folder of public test data.")
    return Path(folder)


def processor() -> str:
    """Name the processor and its widest vector instructions, where Linux tells them."""
    if not (path := Path("/proc/cpuinfo")).exists():
        return platform.processor()
    fields = dict(map(str.strip, line.partition(":")[::2]) for line in path.read_text().split("\n"))
    widest = [flag for flag in ("avx512f", "avx2") if flag in fields.get("flags", "").split()][:1]
    return ", ".join([fields.get("model name", platform.machine()), *widest])


def mudi_acquisition(all_echoes: bool = False, folder: Path | None = None) -> Acquisition:
    """Return the real MUDI protocol: its shortest echo, or all 1344 volumes."""
    table = np.loadtxt((folder or data_folder()) / "mudi-protocol" / "parameters.txt")
    acquisition = Acquisition(
        table[:, 3],
        table[:, :3],
        inversion_times=table[:, 4] / 1000,
        echo_times=table[:, 5] / 1000,
        repetition_time=7.5,
        big_delta=0.0391,
        small_delta=0.0241,
    )
    return acquisition if all_echoes else acquisition[acquisition.echo_mask()]


def cpu_seconds(function: Callable[[], object]) -> float:
    """Return the processor time of one call, with BLAS held at one thread."""
    with threadpool_limits(1):
        start = time.process_time()
        function()
        return time.process_time() - start


def dipy_seconds(acquisition: Acquisition, signals: Array) -> float:
    """Return the seconds a voxel of DIPY's ``ShoreModel``, for its fit alone without indices."""
    model = ShoreModel(gradient_table(acquisition.bvals, bvecs=acquisition.bvecs), radial_order=6)
    with warnings.catch_warnings(action="ignore"):
        return cpu_seconds(lambda: model.fit(signals)) / len(signals)


def verdict(met: bool) -> str:
    """Return the word for a target's column."""
    return "met" if met else "MISSED"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, with floats at three significant digits."""
    for row in (header, ["---"] * len(header), *rows):
        cells = (f"{cell:.3g}" if isinstance(cell, float | np.floating) else cell for cell in row)
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    print()
