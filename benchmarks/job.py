"""Time and memory of whole jobs, from reading the .nii.gz to the report, on two cores.

    python -m benchmarks.job [CASE ...] --baseline VENV [--folder DIR]

A brain is simulated with a scalp, coil shading, motion, eddy currents, distortion and a reversed
scan, and is given no mask. ``all`` runs every case.
"""

import argparse
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.common import add_baseline, data_folder, print_table, processor, verdict
from benchmarks.usage import Usage, measure
from mcshore_bids.io.derivatives.record import StageUsage, read_records

_FLAWS = ("--scalp", "--shading", "--motion", "--eddy", "--distortion")
_TIMINGS = ("--repetition-time", 7.5, "--big-delta", 0.0391, "--small-delta", 0.0241)
_BARE = ("--preproc", "none", "--atlases", "none")
#: The second has ten times the voxels of the first, which has those of MUDI.
_VOXEL_SIZES = (2.5, 1.16)
_STUDY_SIZES = (2, 20)


@dataclass(frozen=True)
class Case:
    """One call on a brain of MUDI's size and table, and its targets.

    A `cold` one starts with empty caches. `most_share` is of the time of release 0.1.
    """

    options: tuple[str, ...] = ()
    all_echoes: bool = False
    cold: bool = False
    rounds: int = 1
    most_share: float | None = None
    most_mb: int = 2000


CASES = {
    "default": Case(rounds=3, most_share=0.85),
    "motion": Case(("--preproc", "motion")),
    "bare": Case(_BARE),
    "cold": Case(cold=True),
    **{method: Case((*_BARE, "--method", method)) for method in ("s", "l", "wl")},
    "echoes": Case(all_echoes=True, most_mb=3500),
}


def simulated(bids: Path, *options: object) -> Path:
    """Simulate a dataset, unless an earlier run has."""
    if not bids.exists():
        measure("mcshore", "simulate", bids, *_FLAWS, *options)
    return bids


def small_study(folder: Path, subjects: int) -> Path:
    """Simulate subjects of 8 mm voxels and 128 volumes."""
    size = ("--voxel-size", 8, "--inversions", 8)
    return simulated(folder / f"study-{subjects}", "--subjects", subjects, *size)


def fit(
    bids: Path, out: Path, *options: object, release: Path | None = None, cold: bool = False
) -> Usage:
    """Run the participant level on two cores into a new folder, from the environment `release`."""
    shutil.rmtree(out, ignore_errors=True)
    program = release.absolute() / "bin/mcshore-bids" if release else "mcshore-bids"
    atlases = () if "--atlases" in options else ("--atlas-dir", data_folder() / "atlases")
    with tempfile.TemporaryDirectory() as empty:
        caches = dict.fromkeys(["NUMBA_CACHE_DIR", "MPLCONFIGDIR", "DENO_DIR"] * cold, empty)
        words = (program, bids, out, "participant", "--nprocs", 2, "-v", *atlases, *options)
        return measure(*words, environment=caches | ({"PYTHONPATH": ""} if release else {}))


def stages(out: Path, usage: Usage) -> list[StageUsage]:
    """Return what each stage of a run cost, and the seconds of its report."""
    (record,) = read_records(out)
    report = float(usage.log.rpartition("report: ")[2].split()[0])
    return [*record.stages, StageUsage("report", report, 0, False)]


def run_case(folder: Path, name: str, baseline: Path) -> list[object]:
    """Print the stages of one case, and return its row of the summary. The releases take turns."""
    case, out = CASES[name], folder / f"out-{name}"
    protocol = ["--table", data_folder() / "mudi-protocol/parameters.txt", *_TIMINGS]
    protocol += [] if case.all_echoes else ["--echo-times", 0.08]
    volumes = 1344 if case.all_echoes else 448
    bids = simulated(folder / f"brain-{volumes}", *protocol)
    olds, news = [], []
    for _ in range(case.rounds):
        olds.append(fit(bids, out, *case.options, release=baseline, cold=case.cold))
        news.append(fit(bids, out, *case.options, cold=case.cold))
    rows = [[s.name, f"{s.seconds:.1f}", int(s.peak_mb) or ""] for s in stages(out, news[-1])]
    print_table([f"Stage of `{name}`", "Seconds", "Peak MB of its process"], rows)
    old, new = (np.median([usage.seconds for usage in runs]) for runs in (olds, news))
    old_mb, new_mb = (max(usage.peak_mb for usage in runs) for runs in (olds, news))
    shares = [ours.seconds / theirs.seconds for ours, theirs in zip(news, olds, strict=True)]
    share = f"{new / old:.2f}" + f" ({min(shares):.2f} to {max(shares):.2f})" * (case.rounds > 1)
    most = case.most_share
    return [
        *(name, volumes, old, new, share, f"{most}: {verdict(new / old <= most)}" if most else ""),
        *(old_mb, new_mb, f"{case.most_mb}: {verdict(new_mb <= case.most_mb)}"),
    ]


def run_growth(folder: Path) -> None:
    """Print how each stage grows with the voxels, on 128 volumes."""
    out, runs = folder / "out-growth", []
    for size in _VOXEL_SIZES:
        bids = simulated(folder / f"brain-{size}mm", "--voxel-size", size, "--inversions", 8)
        usage = fit(bids, out)
        runs.append({s.name: s.seconds for s in stages(out, usage)} | {"whole job": usage.seconds})
    small, large = runs
    rows = [[name, small[name], large[name], large[name] / max(small[name], 0.1)] for name in small]
    print_table(["Stage", *(f"Seconds at {size} mm" for size in _VOXEL_SIZES), "Ratio"], rows)


def run_study(folder: Path) -> None:
    """Print how both levels grow with the number of subjects. Two keep both cores busy."""
    bids, out, rows = small_study(folder, max(_STUDY_SIZES)), folder / "out-study", []
    for count in _STUDY_SIZES:
        labels = ("--participant-label", *(f"{n:02d}" for n in range(1, count + 1)))
        usage = fit(bids, out, *labels)
        group = measure("mcshore-bids", bids, out, "group", *labels)
        rows.append([count, usage.seconds, usage.seconds / count, usage.peak_mb, group.seconds])
    print_table(["Subjects", "Seconds", "Seconds a subject", "Peak MB", "Group level, s"], rows)


_SERIES = {"growth": run_growth, "study": run_study}


def run(folder: Path, names: list[str], baseline: Path) -> None:
    """Run the cases, after a small job that leaves each release's compiled code in its cache."""
    helped = min(measure("mcshore-bids", "--help").seconds for _ in range(3))
    print(f"{processor()}. `--help`: {helped:.2f} s (0.5 s: {verdict(helped < 0.5)})\n")
    methods = ["joint", *(name for name in names if name in {"s", "l", "wl"})]
    for release in (baseline, None):
        fit(small_study(folder, 1), folder / "out-warm", "--method", *methods, release=release)
    if rows := [run_case(folder, name, baseline) for name in names if name in CASES]:
        times = ["0.1, s", "Now, s", "Share", "Target"]
        print_table(["Case", "Volumes", *times, "0.1, MB", "Now, MB", "Target"], rows)
    for name in (name for name in names if name in _SERIES):
        _SERIES[name](folder)


def main() -> None:
    """Read the command line."""
    known = [*CASES, *_SERIES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["default"], help=" ".join(known))
    parser.add_argument("--folder", type=Path, help="keep the simulated data and outputs here")
    add_baseline(parser)
    args = parser.parse_args()
    if unknown := set(args.cases) - {*known, "all"}:
        parser.error(f"unknown case {', '.join(unknown)}; choose from {', '.join(known)}, all")
    with tempfile.TemporaryDirectory() as temporary:
        names = known if "all" in args.cases else args.cases
        run(args.folder or Path(temporary), names, args.baseline)


if __name__ == "__main__":
    main()
