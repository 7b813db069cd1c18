"""Time and memory of whole jobs, from reading the .nii.gz to the report, on two cores.

    python -m benchmarks.job [CASE ...] --baseline DIR [--image SIF] [--folder DIR]

A brain is simulated with a scalp, coil shading, motion, eddy currents, distortion and a reversed
scan, and is given no mask. ``all`` runs every case. ``container`` needs the image, and Apptainer.
"""

import argparse
import os
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.common import data_folder, print_table, processor, verdict
from benchmarks.usage import Usage, add_baseline, measure
from mcshore_bids.io.derivatives.record import StageUsage, read_records

_FLAWS = ("--scalp", "--shading", "--motion", "--eddy", "--distortion")
_TIMINGS = ("--repetition-time", 7.5, "--big-delta", 0.0391, "--small-delta", 0.0241)
_BARE = ("--preproc", "none", "--atlases", "none")
#: The second has ten times the voxels of the first, which has those of MUDI.
_VOXEL_SIZES = (2.5, 1.16)
_STUDY_SIZES = (2, 20)
#: The targets: the default job over that of release 0.2, the first job in a container over a later
#: one, and any stage for ten times the voxels.
_MAX_OVER_BASELINE, _MAX_FIRST_OVER_LATER, _MAX_GROWTH = 0.8, 1.1, 12


@dataclass(frozen=True)
class Case:
    """One call on a brain of MUDI's size and table."""

    options: tuple[str, ...] = ()
    all_echoes: bool = False


CASES = {
    "default": Case(),
    "motion": Case(("--preproc", "motion")),
    "bare": Case(_BARE),
    **{method: Case((*_BARE, "--method", method)) for method in ("s", "l", "wl")},
    "echoes": Case(all_echoes=True),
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


def mudi_brain(folder: Path, all_echoes: bool = False) -> Path:
    """Simulate a brain of MUDI's size on its real table."""
    protocol = ["--table", data_folder() / "mudi-protocol/parameters.txt", *_TIMINGS]
    if all_echoes:
        return simulated(folder / "brain-1344", *protocol)
    return simulated(folder / "brain-448", *protocol, "--echo-times", 0.08)


def fit(bids: Path, out: Path, *options: object, release: Path | None = None) -> Usage:
    """Run the participant level on two cores into a new folder, from the checkout `release`."""
    shutil.rmtree(out, ignore_errors=True)
    atlases = () if "--atlases" in options else ("--atlas-dir", data_folder() / "atlases")
    words = ("mcshore-bids", bids, out, "participant", "--nprocs", 2, "-v", *atlases, *options)
    return measure(*words, environment={"PYTHONPATH": str(release)} if release else None)


def stages(out: Path, usage: Usage) -> list[StageUsage]:
    """Return what each stage of a run cost, and the seconds of its report."""
    (record,) = read_records(out)
    report = float(usage.log.rpartition("report: ")[2].split()[0])
    return [*record.stages, StageUsage("report", report, 0, False)]


def run_case(folder: Path, name: str, baseline: Path, rounds: int) -> list[object]:
    """Print the stages of one case, and return its row of the summary. The releases take turns."""
    case, out = CASES[name], folder / f"out-{name}"
    bids, olds, news = mudi_brain(folder, case.all_echoes), [], []
    for _ in range(rounds):
        olds.append(fit(bids, out, *case.options, release=baseline))
        before = {stage.name: stage.seconds for stage in stages(out, olds[-1])}
        news.append(fit(bids, out, *case.options))
    rows = [
        [stage.name, before.get(stage.name, ""), stage.seconds, int(stage.peak_mb) or ""]
        for stage in stages(out, news[-1])
    ]
    print_table([f"Stage of `{name}`", "0.2, s", "Now, s", "Peak MB of its process"], rows)
    old, new = (np.median([usage.seconds for usage in runs]) for runs in (olds, news))
    old_mb, new_mb = (max(usage.peak_mb for usage in runs) for runs in (olds, news))
    ratios = [ours.seconds / theirs.seconds for ours, theirs in zip(news, olds, strict=True)]
    ratio = f"{new / old:.2f}" + f" ({min(ratios):.2f} to {max(ratios):.2f})" * (rounds > 1)
    processor_ratio = sum(u.cpu_seconds for u in news) / sum(u.cpu_seconds for u in olds)
    if name == "default":
        ratio += f"; {_MAX_OVER_BASELINE}: {verdict(new / old <= _MAX_OVER_BASELINE)}"
    memory = f"{new_mb}: {verdict(new_mb <= old_mb)}" if name == "default" else new_mb
    return [name, old, new, ratio, processor_ratio, old_mb, memory]


def run_container(folder: Path, image: Path) -> None:
    """Print the default job's time in a container with empty caches, and then with those caches."""
    bids, out, seconds = mudi_brain(folder), folder / "out-container", []
    # Root hands over to the image's owner, since a cluster's users have no privileges either.
    user = image.owner() if os.getuid() == 0 else None
    with tempfile.TemporaryDirectory() as caches:
        binds = f"{bids}:/data:ro,{caches}:/tmp,{out}:/out"
        start = (shutil.which("apptainer"), "run", "--cleanenv", "--no-home", "--pwd", "/tmp")
        call = (image.resolve(), "/data", "/out", "participant", "--nprocs", 2)
        for _ in range(2):
            shutil.rmtree(out, ignore_errors=True)
            out.mkdir()
            for path in (out, caches) if user else ():
                shutil.chown(path, user)
            seconds.append(measure(*start, "--bind", binds, *call, user=user).seconds)
        compiled = len(list(Path(caches).rglob("*.nbc")))
    ratio = seconds[0] / seconds[1]
    target = f"{_MAX_FIRST_OVER_LATER}: {verdict(ratio <= _MAX_FIRST_OVER_LATER)}"
    header = ["First job in a container, s", "A later one, s", "Ratio", "Target", "Loops compiled"]
    print_table(header, [[*seconds, ratio, target, compiled]])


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
    name, *_, ratio = max(rows, key=lambda row: row[-1])
    print(f"{name} grows most: {ratio:.1f} ({_MAX_GROWTH}: {verdict(ratio <= _MAX_GROWTH)})\n")


def run_study(folder: Path) -> None:
    """Print how both levels grow with the number of subjects. Two keep both cores busy."""
    bids, out, rows = small_study(folder, max(_STUDY_SIZES)), folder / "out-study", []
    for count in _STUDY_SIZES:
        labels = ("--participant-label", *(f"{n:02d}" for n in range(1, count + 1)))
        usage = fit(bids, out, *labels)
        group = measure("mcshore-bids", bids, out, "group", *labels)
        rows.append([count, usage.seconds, usage.seconds / count, usage.peak_mb, group.seconds])
    print_table(["Subjects", "Seconds", "Seconds a subject", "Peak MB", "Group level, s"], rows)


def run(folder: Path, names: list[str], baseline: Path, rounds: int, image: Path | None) -> None:
    """Run the cases, after a small job that leaves each release's compiled code in its cache."""
    helped = min(measure("mcshore-bids", "--help").seconds for _ in range(3))
    print(f"{processor()}. `--help`: {helped:.2f} s (0.5 s: {verdict(helped < 0.5)})\n")
    methods = ["joint", *(name for name in names if name in {"s", "l", "wl"})]
    cases = [name for name in names if name in CASES]
    for release in [baseline] * bool(cases) + [None] * (names != ["container"]):
        fit(small_study(folder, 1), folder / "out-warm", "--method", *methods, release=release)
    if rows := [run_case(folder, name, baseline, rounds) for name in cases]:
        times = ["0.2, s", "Now, s", "Ratio", "Ratio of processor time"]
        print_table(["Case", *times, "0.2, MB", "Now, MB"], rows)
    if image and "container" in names:
        run_container(folder, image)
    if "growth" in names:
        run_growth(folder)
    if "study" in names:
        run_study(folder)


def main() -> None:
    """Read the command line."""
    known = [*CASES, "container", "growth", "study"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["default"], help=" ".join(known))
    parser.add_argument("--folder", type=Path, help="keep the simulated data and outputs here")
    parser.add_argument("--rounds", type=int, default=3, help="pairs of runs (default: 3)")
    parser.add_argument(
        "--image", type=Path, metavar="SIF", help="an image of this commit, or its sandbox"
    )
    add_baseline(parser)
    args = parser.parse_args()
    if unknown := set(args.cases) - {*known, "all"}:
        parser.error(f"unknown case {', '.join(unknown)}; choose from {', '.join(known)}, all")
    names = known if "all" in args.cases else args.cases
    if "container" in names and not (args.image and shutil.which("apptainer")):
        parser.error("the case container needs --image, and apptainer on the PATH")
    with tempfile.TemporaryDirectory() as temporary:
        folder = (args.folder or Path(temporary)).resolve()
        run(folder, names, args.baseline, args.rounds, args.image)


if __name__ == "__main__":
    main()
