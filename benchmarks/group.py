"""The cost of the group level, and a planted effect, through the command.

``python -m benchmarks.group [--baseline FOLDER] [OPTION...]``. FOLDER holds the source of another
release, to compare with. Further options, such as ``--tfce``, go to this release's command.
"""

import argparse
import os
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np

from benchmarks.common import print_table, verdict
from benchmarks.group_study import CENTRE, in_ball, write_participants, write_scan
from mcshore_bids.io.atlases.spaces import SPACES
from mcshore_bids.io.derivatives.group import GroupFolder
from mcshore_bids.io.derivatives.record import Record

_SPACE = "MNI152NLin2009aSym"
_SCANS, _EFFECT = 20, 0.1


def scale(baseline: Path | None, options: Sequence[str]) -> None:
    """Test two maps of scans of 2.5 mm. The 200 subjects are ten links to each of the 20."""
    with TemporaryDirectory() as folder:
        root, rows = Path(folder), []
        scans = [
            write_scan(root / "scans", {"sub": str(n)}, effect=_EFFECT * (n % 2), seed=n)
            for n in range(_SCANS)
        ]
        for subjects in (20, 200):
            out = root / str(subjects)
            for n in range(subjects):
                _link(scans[n % _SCANS], out, str(n + 1))
            write_participants(root / "bids", out, ["control", "patient"] * (subjects // 2))
            before = _cost(root, out, baseline, [])[0] if baseline else np.nan
            seconds, gigabytes = _cost(root, out, Path(__file__).parents[1], options)
            met = verdict(gigabytes < 1.2 and not seconds > 2 * before)
            rows.append([subjects, seconds, seconds / before, gigabytes, met])
        header = ["Subjects", "CPU seconds", "Over the baseline's", "GB", "Under 2 and 1.2"]
        print_table(header, rows)
        _planted(GroupFolder(root / "20"))


def _link(record: Record, out: Path, label: str) -> None:
    """Give a scan another subject's name, and its map a second name."""
    folder, names = out / f"sub-{label}" / "dwi", set()
    folder.mkdir(parents=True)
    for path in record.paths:
        name = path.name.replace(record.stem, f"sub-{label}")
        for each in {name, name.replace("param-fwf", "param-t1")}:
            (folder / each).hardlink_to(path)
            names.add(each)
    path = folder / f"sub-{label}_record.json"
    replace(record, path=path, entities={"sub": label}, files=tuple(sorted(names))).write()


def _cost(root: Path, out: Path, source: Path, more: Sequence[str]) -> tuple[float, float]:
    """Run the package in the folder `source`, and return its CPU seconds and peak GB."""
    program = "import sys; from mcshore_bids.cli.app import main; sys.exit(main())"
    options = f"group --group-by group --covariates age --output-spaces {_SPACE} --nprocs 1"
    command = [sys.executable, "-c", program, root / "bids", out, *options.split(), *more]
    process = subprocess.Popen(command, cwd=source, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"The group level failed: {' '.join(map(str, command))}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9


def _planted(folder: GroupFolder) -> None:
    points, key = SPACES[_SPACE].points(), ("mcshore", "fwf", None)
    effect, logp = (
        nib.load(folder.statmap(_SPACE, key, "patientVsControl", stat)).get_fdata()
        for stat in ("effect", "logp")
    )
    found = logp > -np.log10(0.05)
    rows = [
        ["Fraction of the ball that is found", found[in_ball(points)].mean()],
        ["Voxels found over 2.5 mm outside it", (found & ~in_ball(points, 2.5)).sum()],
        ["Error of the centre, mm", np.linalg.norm(points[found].mean(axis=0) - CENTRE)],
        [f"Effect in its core, of {_EFFECT}", np.nanmean(effect[in_ball(points, -2.5)])],
    ]
    print_table(["Planted in 10 of 20 subjects", "Measured"], rows)


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baseline", type=Path, metavar="FOLDER")
    args, options = parser.parse_known_args()
    scale(args.baseline, options)


if __name__ == "__main__":
    main()
