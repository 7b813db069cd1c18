"""Hits and false alarms of the checks, on the real scans and on simulated ones.

Each scan is checked as it is, with lesions, and with each fault that it can have. With
``--thresholds``, each threshold is then set to half and to 1.5 times its value, and only the trials
that depend on it are repeated.
"""

import argparse
import logging
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from importlib import import_module
from itertools import chain
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.check_faults import FAULTS, LESIONS, by_shell, with_lesion
from benchmarks.check_scans import Scan, parts_of, real_scans, simulated_scans
from benchmarks.common import print_table

#: Of each fault in each real scan. A simulated scan gets one.
REAL_TRIALS = 2
#: What each check says against a scan.
CHECKS: dict[str, Callable[[Scan], list[str]]] = {
    "dropout": lambda scan: [f"slice {s}" for s in np.argwhere(scan.excluded_slices())],
    "volumes": Scan.volume_warnings,
    "gradients": Scan.gradient_warnings,
    "times": Scan.time_warnings,
}
#: For each threshold: the check that uses it, and a pattern that matches the faults it decides.
THRESHOLDS = {
    "model.slice_profile._MIN_STEP": ("dropout", "Dropout to"),
    "model.slice_profile._MIN_Z": ("dropout", "Dropout to"),
    "model.slice_profile._END_FACTOR": ("dropout", "Dropout to"),
    "model.slice_profile._MIN_UNEXPLAINED": ("dropout", "Dropout, same"),
    "checks.brightness._MIN_Z": ("volumes", "A volume at (0.7|1.4)"),
    "checks.brightness._MIN_RESIDUAL": ("volumes", "A volume at (0.7|1.4)"),
    "checks.volumes._MAX_EXCLUDED": ("volumes", "A tenth"),
    "checks.directions._MIN_SHIFT_IMPROVEMENT": ("volumes", "A table out"),
    "checks.directions._MIN_CENTRED_IMPROVEMENT": ("volumes", "A table out"),
    "checks.directions._MAX_TRACE_DISTANCE": ("volumes", "A trace"),
    "checks.directions._MAX_TRACE_NOISE": ("volumes", "A trace"),
    "checks.directions._MAX_LEFT_RATIO": ("volumes", "A direction"),
    "checks.directions._MIN_DIRECTION_RATIO": ("volumes", "A direction"),
    "checks.directions._MIN_ANGLE": ("volumes", "A direction"),
    "checks.directions._MIN_EXPLAINED": ("gradients", "Directions of"),
    "checks.axes._MIN_Z": ("gradients", "Axes"),
    "checks.axes._MIN_MARGIN": ("gradients", "Axes"),
    "checks.axes._MIN_SCORE": ("gradients", "Axes"),
    "checks.gains._MIN_GAIN": ("volumes", "A second run"),
    "checks.gains._MIN_GAIN_Z": ("volumes", "A second run"),
    "checks.gains._MIN_STEP": ("volumes", "A merged run"),
    "checks.gains._MIN_STEP_Z": ("volumes", "A merged run"),
    "checks.gains._MIN_EXCESS": ("volumes", "A joined shell"),
    "checks.gains._MAX_IMAGE_RANGE": ("volumes", "Each scaled to one"),
    "checks.gains._MAX_BRAIN_RANGE": ("volumes", "Each scaled to one"),
    "checks.recovery._MIN_GAIN": ("times", "One inversion|Each inversion"),
    "checks.recovery._MAX_NOISE": ("times", "One inversion|Each inversion"),
    "checks.slices._MIN_RANGE": ("times", "Slices"),
    "checks.slices._MIN_IMPROVEMENT": ("times", "Slices"),
    "checks.times._MIN_RMSE_RATIO": ("fit", "One noisy"),
    "checks.fit._MIN_RESIDUAL": ("fit", "Volumes in another"),
    "checks.fit._MIN_NOISE_RATIO": ("fit", "Volumes in another"),
    "checks.fit.LIMITS:relative_residual": ("fit", "Volumes in another"),
    "checks.fit.LIMITS:flagged_fraction": ("fit", "Volumes in another"),
}


def alarms(scan: Scan) -> list[str]:
    """Return whatever the checks that need no fit say against a scan."""
    return [text for check in CHECKS.values() for text in check(scan)]


def is_real(scan: Scan) -> bool:
    """Tell a measured scan from a simulated one."""
    return "SNR" not in scan.name


def sound_scans(scan: Scan) -> Iterator[tuple[str, Scan]]:
    """Yield the variants of a scan that should raise no alarm, each after its row of the table."""
    count = len(scan.series.acquisition)
    halves = {"JoinedImages": {"one": count // 2, "two": count - count // 2}}
    yield "False alarms, whole scans", scan
    for joined in filter(None, [scan.changed(metadata=halves), by_shell(scan)]):
        yield "False alarms, as two joined images", joined
    for kind in LESIONS:
        yield "False alarms, with a lesion", with_lesion(scan, kind)
    for part in parts_of(scan) if is_real(scan) else ():
        yield "False alarms, slabs and quarters", part


def outcomes(scan: Scan, pattern: str = "") -> Iterator[tuple[str, bool]]:
    """Yield the name and the outcome of every trial of the faults that match a pattern."""
    for seed, (name, fault) in enumerate(FAULTS.items()):
        rng = np.random.default_rng([seed, *scan.name.encode()])
        for _ in range((REAL_TRIALS if is_real(scan) else 1) * bool(re.match(pattern, name))):
            if (outcome := fault(scan, rng)) is not None:
                yield from ((name, bool(hit)) for hit in np.ravel(outcome))


def print_counts(scans: Iterable[Scan]) -> None:
    """Print each false alarm, then the counts of false alarms and of hits."""
    hits, tried = Counter(), Counter()
    for scan in scans:
        sound = [(row, each, alarms(each)) for row, each in sound_scans(scan)]
        if not scan.is_moving:
            sound.append(("False alarms of the fit", scan, scan.fit_warnings()))
        for row, each, texts in sound:
            if texts:
                print(row, each.name, *texts, sep=": ", flush=True)
        column = "Real" if is_real(scan) else scan.name.split(", ")[1]
        for row, hit in [*((row, bool(texts)) for row, _, texts in sound), *outcomes(scan)]:
            hits[row, column] += hit
            tried[row, column] += 1
    rows, columns = (list(dict.fromkeys(key[n] for key in tried)) for n in (0, 1))
    cells = {key: f"{hits[key]}/{count}" for key, count in tried.items()}
    print_table(
        ["", *columns], [[row, *(cells.get((row, c), "") for c in columns)] for row in rows]
    )


def print_thresholds(scans: list[Scan], chosen: str) -> None:
    """Print the hits and the false alarms at 0.5, 1 and 1.5 times each threshold."""
    # Every seventh variant keeps some of each kind, at a seventh of the cost.
    sound = scans + [each for scan in scans for _, each in list(sound_scans(scan))[1:]][::7]

    def hits(faults: str) -> float:
        return float(np.mean([hit for scan in scans for _, hit in outcomes(scan, faults)]))

    def false_alarms(check: str) -> int:
        fitted = (scan.fit_warnings() for scan in scans if not scan.is_moving)
        return sum(map(bool, fitted if check == "fit" else map(CHECKS[check], sound)))

    usual_hits, usual_alarms = cache(hits), cache(false_alarms)

    def row(name: str, check: str, faults: str) -> list[object]:
        module, _, constant = f"mcshore_bids.{name}".rpartition(".")
        table, _, key = constant.rpartition(":")
        values, cells = vars(import_module(module)), []
        values = values[table] if table else values
        for factor in (0.5, 1.5):
            with patch.dict(values, {key: factor * values[key]}):
                cells.append(f"{hits(faults):.0%}; {false_alarms(check)}")
        cells.insert(1, f"{usual_hits(faults):.0%}; {usual_alarms(check)}")
        print(name, *cells, file=sys.stderr)
        return [f"`{name.partition('.')[2]}`", values[key], *cells]

    print(f"Hits in {len(scans)} scans; false alarms in {len(sound)} sound ones.\n")
    rows = (row(name, *trials) for name, trials in THRESHOLDS.items() if re.search(chosen, name))
    print_table(["Threshold", "Value", "Half", "As set", "1.5 times"], rows)


def main() -> None:
    """Print one of the two tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    text = "vary the thresholds, or those whose names match"
    parser.add_argument("--thresholds", nargs="?", const=".", metavar="PATTERN", help=text)
    parser.add_argument("--all", action="store_true", help="30 simulated scans in place of 8")
    options = parser.parse_args()
    scans = chain(real_scans(), simulated_scans(options.all))
    if options.thresholds:
        print_thresholds(list(scans), options.thresholds)
    else:
        print_counts(scans)


if __name__ == "__main__":
    logging.getLogger("mcshore_bids").addHandler(logging.NullHandler())
    with threadpool_limits(1):
        main()
