"""Time and memory of whole jobs, from reading the .nii.gz to the report, on two cores.

    python -m benchmarks.job [CASE ...] [--folder DIR]

Each case but ``study`` is a simulated brain of MUDI's size on the real MUDI table, taken through
``mcshore import`` and ``mcshore-bids``. ``all`` runs every case.
"""

import argparse
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import psutil

from benchmarks.common import data_folder, print_table, verdict
from mcshore_bids.io.derivatives.record import read_records

_BARE = ("--preproc", "none", "--atlases", "none")
_TIMINGS = ("--repetition-time", 7.5, "--big-delta", 0.0391, "--small-delta", 0.0241)
_STUDY_SIZES = (2, 20)


@dataclass(frozen=True)
class Case:
    """One call of ``mcshore-bids``, and its targets. A `cold` one starts with empty caches."""

    options: tuple[str, ...] = ()
    echoes: int = 1
    moving: bool = False
    cold: bool = False
    most_seconds: int | None = None
    most_mb: int = 2500


CASES = {
    "default": Case(moving=True, most_seconds=240),
    "bare": Case(_BARE, most_seconds=45),
    "cold": Case(_BARE, cold=True),
    **{method: Case((*_BARE, "--method", method)) for method in ("s", "l", "wl")},
    "echoes": Case(echoes=3, moving=True, most_mb=6000),
}


@dataclass(frozen=True)
class Usage:
    """What a command and all its children cost."""

    seconds: float
    cpu_seconds: float
    peak_mb: int
    log: str


def measure(*words: object, environment: Mapping[str, str] | None = None) -> Usage:
    """Run one of the project's commands, and sample the memory of its whole process tree."""
    program, *arguments = map(str, words)
    command = [Path(sys.executable).with_name(program), *arguments]
    start, cpu, peak = time.perf_counter(), _children_cpu(), 0
    with tempfile.TemporaryFile("w+") as log:
        env = os.environ | dict(environment or {})
        process = psutil.Popen(command, stdout=log, stderr=subprocess.STDOUT, env=env)
        while process.poll() is None:
            peak = max(peak, _tree_memory(process))
            with suppress(psutil.TimeoutExpired):
                process.wait(0.2)
        log.seek(0)
        usage = Usage(time.perf_counter() - start, _children_cpu() - cpu, peak // 10**6, log.read())
    if process.returncode:
        raise SystemExit(f"{program} failed:\n{usage.log}")
    return usage


def _children_cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _tree_memory(root: psutil.Process) -> int:
    """Sum proportional set sizes, in which shared pages count once and mapped files count too."""
    total = 0
    with suppress(psutil.Error):
        for process in [root, *root.children(recursive=True)]:
            with suppress(psutil.Error):
                memory = process.memory_full_info()
                total += getattr(memory, "pss", memory.rss)
    return total


def imported_brain(folder: Path, case: Case) -> Path:
    """Simulate a subject as MUDI gives it out, import it, and return the dataset."""
    place = folder / f"brain-{case.echoes}-{'moving' if case.moving else 'still'}"
    if not (place / "bids").exists():
        shutil.rmtree(place, ignore_errors=True)
        place.mkdir(parents=True)
        rows = np.loadtxt(data_folder() / "mudi-protocol" / "parameters.txt")
        rows = rows[np.isin(rows[:, 5], np.unique(rows[:, 5])[: case.echoes])]
        np.savetxt(table := place / "parameters.txt", rows, "%.8g")
        simulated, motion = place / "simulated", ["--motion"] * case.moving
        measure("mcshore", "simulate", simulated, "--table", table, *_TIMINGS, *motion)
        image = simulated / "sub-01/dwi/sub-01_dwi.nii.gz"
        mask = simulated / "derivatives/truth/sub-01/dwi/sub-01_desc-brain_mask.nii.gz"
        options = ("--participant-label", "01", "--mask", mask, "--gradient-frame", "scanner")
        usage = measure("mcshore", "import", image, table, place / "bids", *options, *_TIMINGS)
        print(
            f"`mcshore import` of {' × '.join(map(str, nib.load(image).shape))} values, with "
            f"{np.count_nonzero(nib.load(mask).dataobj):,} brain voxels: "
            f"{usage.seconds:.1f} s, {usage.peak_mb} MB\n"
        )
        image.unlink()
    return place / "bids"


def small_study(folder: Path, subjects: int) -> Path:
    """Simulate subjects of 8 mm voxels and 128 volumes."""
    bids = folder / f"study-{subjects}"
    if not bids.exists():
        size = ("--voxel-size", 8, "--inversions", 8)
        measure("mcshore", "simulate", bids, "--subjects", subjects, "--motion", *size)
    return bids


def fit(bids: Path, out: Path, *options: object, cold: bool = False) -> Usage:
    """Run the participant level on two cores into a new folder."""
    shutil.rmtree(out, ignore_errors=True)
    with tempfile.TemporaryDirectory() as empty:
        caches = dict.fromkeys(["NUMBA_CACHE_DIR", "MPLCONFIGDIR", "DENO_DIR"], empty)
        words = ("mcshore-bids", bids, out, "participant", "--nprocs", 2, *options)
        return measure(*words, environment=caches if cold else None)


def run_case(folder: Path, name: str) -> list[object]:
    """Print the stages of one case, and return its row of the summary."""
    case, out = CASES[name], folder / f"out-{name}"
    bids = imported_brain(folder, case)
    options = [*case.options, "-v", "--derivatives", bids / "derivatives" / "masks"]
    if "--atlases" not in options:
        options += ["--atlas-dir", data_folder() / "atlases"]
    usage = fit(bids, out, *options, cold=case.cold)
    (record,) = read_records(out)
    rows: list[list[object]] = [[s.name, f"{s.seconds:.1f}", int(s.peak_mb)] for s in record.stages]
    report = float(usage.log.rpartition("report: ")[2].split()[0])
    rest = usage.seconds - report - sum(stage.seconds for stage in record.stages)
    rows += [["report", f"{report:.1f}", ""], ["start-up, checks and Nipype", f"{rest:.1f}", ""]]
    print_table([f"Stage of `{name}`", "Seconds", "Peak MB of its process"], rows)
    seconds = case.most_seconds
    return [
        name,
        448 * case.echoes,
        f"{usage.seconds:.0f}",
        f"{seconds}: {verdict(usage.seconds <= seconds)}" if seconds else "",
        f"{usage.cpu_seconds:.0f}",
        usage.peak_mb,
        f"{case.most_mb}: {verdict(usage.peak_mb <= case.most_mb)}",
    ]


def run_study(folder: Path) -> None:
    """Print how both levels grow with the number of subjects. Two keep both cores busy."""
    bids, out, rows = small_study(folder, max(_STUDY_SIZES)), folder / "out-study", []
    for count in _STUDY_SIZES:
        labels = ("--participant-label", *(f"{n:02d}" for n in range(1, count + 1)))
        usage = fit(bids, out, *labels, "--atlas-dir", data_folder() / "atlases")
        group = measure("mcshore-bids", bids, out, "group", *labels)
        rows.append([count, usage.seconds, usage.seconds / count, usage.peak_mb, group.seconds])
    print_table(["Subjects", "Seconds", "Seconds a subject", "Peak MB", "Group level, s"], rows)


def run(folder: Path, names: Sequence[str]) -> None:
    """Run the cases, after a small job that leaves Numba's compiled code in its cache."""
    helped = min(measure("mcshore-bids", "--help").seconds for _ in range(3))
    print(f"`mcshore-bids --help`: {helped:.2f} s (0.5 s: {verdict(helped < 0.5)})\n")
    if not (folder / "out-warm").exists():
        methods = ["joint", *(name for name in names if name in {"s", "l", "wl"})]
        fit(small_study(folder, 1), folder / "out-warm", "--method", *methods)
    if rows := [run_case(folder, name) for name in names if name in CASES]:
        header = ["Case", "Volumes", "Seconds", "Target", "Processor s", "Peak MB", "Target"]
        print_table(header, rows)
    if "study" in names:
        run_study(folder)


def main() -> None:
    """Read the command line."""
    known = [*CASES, "study"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["default", "bare"], help=" ".join(known))
    parser.add_argument("--folder", type=Path, help="keep the simulated data and outputs here")
    args = parser.parse_args()
    if unknown := set(args.cases) - {*known, "all"}:
        parser.error(f"unknown case {', '.join(unknown)}; choose from {', '.join(known)}, all")
    with tempfile.TemporaryDirectory() as temporary:
        run(args.folder or Path(temporary), known if "all" in args.cases else args.cases)


if __name__ == "__main__":
    main()
