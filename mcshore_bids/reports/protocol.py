"""A protocol in words and tables: for the terminal, and as the radiographer's page."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.planning.evaluation import ALPHA, POWER, Evaluation, group_size, scan_minutes
from mcshore_bids.planning.trial import ABSOLUTE, Error
from mcshore_bids.reports.page import Cell, Table, write_page

_CLASSES = {"WM": "White matter", "GM": "Grey matter", "lesion": "Lesions"}
_QUANTITIES = {
    "fwf": "Free-water fraction",
    "t1": "T1",
    "msd": "MSD",
    "rtopband": "RTOP, band-limited",
    "rtapband": "RTAP, band-limited",
    "rtppband": "RTPP, band-limited",
    "fa": "FA",
    "gfa": "GFA",
}
#: An error of free water above this is as large as the changes that disease makes.
_LARGE_ERROR = 0.1


def split_series(acquisition: Acquisition) -> dict[int, Acquisition]:
    """Return each scanner series by its number, from 1."""
    index = acquisition.series
    return {number: acquisition[index == own] for number, own in enumerate(np.unique(index), 1)}


def series_table(acquisition: Acquisition) -> Table:
    """Tabulate each series' timings, in ms as on a scanner, and its volumes."""
    rows = []
    for number, series in split_series(acquisition).items():
        shells = zip(np.bincount(series.shell_index), [0, *series.shells], strict=True)
        volumes = ", ".join(f"{count} at {b:.0f}" for count, b in shells if count)
        inversion, repetition = series.inversion_times, series.repetition_times
        timings = [_milliseconds(inversion, "none"), _milliseconds(repetition, "unknown")]
        rows.append([str(number), *timings, volumes, _duration(scan_minutes(series))])
    return Table(
        ["Series", "TI (ms)", "TR (ms)", "Volumes at each b (s/mm²)", "Time (min:s)"], rows
    )


def error_table(evaluation: Evaluation) -> Table:
    """Tabulate each quantity's error by class: from the truth where known, and from noise alone."""
    rows = []
    for name, errors in evaluation.simulated.items():
        rows.append([_QUANTITIES[name], *(_error(name, errors[kind]) for kind in _CLASSES)])
        if name == "fwf":
            rows.append(["  its bias", *(f"{errors[kind].bias:+.3f}" for kind in _CLASSES)])
        if name == "fwf" and (bound := evaluation.calculated):
            rows.append(["  its Cramér–Rao bound", *(f"{bound[kind]:.3f}" for kind in _CLASSES)])
    return Table(["Error in one voxel", *_CLASSES.values()], rows)


def remarks(evaluation: Evaluation, effect: float) -> list[str]:
    """Say how the errors were found, and what they mean for a study of a difference `effect`."""
    method = (
        f"The errors are those of simulated voxels, fitted at an SNR of {evaluation.snr:g} "
        "(relaxed grey matter at b = 0). In brackets is what noise alone causes. Motion and "
        "artefacts add to them."
    )
    if (errors := evaluation.free_water) is None:
        return [
            "This protocol cannot measure free water, so the indices are those of the whole voxel. "
            "`mcshore protocol design --add-to` plans the inversion series that would measure it.",
            method,
        ]
    white, grey = (group_size(effect, errors[kind].sd) for kind in ("WM", "GM"))
    sentences = [
        method,
        f"To find a difference of {effect:g} in free water in one voxel, each of two groups needs "
        f"{white} subjects for white matter and {grey} for grey ({POWER:.0%} power at "
        f"p < {ALPHA:g}). That counts noise alone: averaging a region lowers it, and differences "
        "between people raise it.",
    ]
    scan = evaluation.acquisition
    if scan.is_mixed and scan.b0_mask[scan.inverted].all():
        sentences.append(
            "No inversion volume is diffusion-weighted. The fit is then biased by an amount that "
            "differs between heads, and may be far worse than these errors say."
        )
    if evaluation.failures:
        sentences.append(
            f"In {evaluation.failures} of {evaluation.trials} simulated scans the error was far "
            "above the bound, so the fit is not reliable with this protocol at this SNR. The table "
            "shows the median scan. More inversion volumes, with and without weighting, would help."
        )
    if max(errors[kind].total or 0 for kind in ("WM", "GM")) > _LARGE_ERROR:
        sentences.append(
            f"An error above {_LARGE_ERROR:g} leaves single voxels of little use. Take larger "
            "voxels, or more minutes."
        )
    return sentences


def describe_evaluation(evaluation: Evaluation, effect: float) -> str:
    """Return the scan time, the series, the errors and the `remarks` as plain text."""
    count, minutes = len(evaluation.acquisition), evaluation.minutes
    time = "unknown without a repetition time" if minutes is None else f"{minutes:.1f} minutes"
    tables = [series_table(evaluation.acquisition), error_table(evaluation)]
    parts = [f"Scan time: {time}, for {count} volumes.", *map(_aligned, tables)]
    return "\n\n".join([*parts, "\n".join(remarks(evaluation, effect))])


def write_protocol_page(
    path: Path, evaluation: Evaluation, files: Mapping[int, Mapping[str, Path]], effect: float
) -> Path:
    """Write the radiographer's page. `files` has each new series' gradient files, by vendor."""
    series, rows = split_series(evaluation.acquisition), list[list[Cell | str]]()
    vendors = ("Siemens", "GE", "Philips")
    for number, own in files.items():
        names = {vendor: file.relative_to(path.parent).as_posix() for vendor, file in own.items()}
        links = [Cell(names[v], link=names[v]) if v in names else Cell("too long") for v in vendors]
        rows.append(
            [str(number), f"{series[number].bvals.max():g}", str(len(series[number])), *links]
        )
    return write_page(
        path,
        "protocol.html",
        title="Free-water protocol",
        methods={"paragraphs": {}, "problems": []},
        existing=len(series) - len(files),
        minutes=_duration(sum(scan_minutes(series[number]) or 0 for number in files)),
        count=len(files),
        echo_time=_milliseconds(series[max(files)].echo_times, ""),
        series=series_table(evaluation.acquisition),
        files=Table(["Series", "b-value", "Directions", *vendors], rows),
        errors=error_table(evaluation),
        remarks=remarks(evaluation, effect),
    )


def _error(name: str, error: Error) -> str:
    def number(value: float) -> str:
        if not np.isfinite(value):
            return "undefined"
        return f"{value:.3f}" if name in ABSOLUTE else f"{value:.1%}"

    noise = f"({number(error.sd)})"
    return noise if error.total is None else f"{number(error.total)} {noise}"


def _milliseconds(times: np.ndarray | None, absent: str) -> str:
    if times is None:
        return absent
    low, high = 1000 * np.nanmin(times), 1000 * np.nanmax(times)
    span = f"{low:g}" if low == high else f"{low:g} to {high:g}"
    return span + f", or {absent}" * bool(np.isnan(times).any())


def _duration(minutes: float | None) -> str:
    return "unknown" if minutes is None else "{}:{:02d}".format(*divmod(round(60 * minutes), 60))


def _aligned(table: Table) -> str:
    rows = [[str(cell) for cell in row] for row in (table.header, *table.rows)]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ([name.ljust(first), *map(str.rjust, cells, widths)] for name, *cells in rows)
    return "\n".join("   ".join(line) for line in lines)
