"""The one reader of a series: from its files to a checked `Series`."""

import logging
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import voxel_sizes
from nibabel.orientations import aff2axcodes

from mcshore_bids.arrays import Array
from mcshore_bids.errors import InputError, Problems
from mcshore_bids.imaging.series import Grid, Series
from mcshore_bids.io.bids.assumptions import check_merged, describe_frame, log_assumptions
from mcshore_bids.io.bids.joining import scanner_series
from mcshore_bids.io.bids.phase import check_not_phase, load_phase, phase_header
from mcshore_bids.io.bids.series_metadata import with_input_numbers, with_metadata
from mcshore_bids.io.bids.sidecars import metadata_of
from mcshore_bids.io.bids.source import ImageFiles, Source
from mcshore_bids.io.formats.gradients import (
    Gradients,
    join_gradients,
    lacks_direction,
    read_gradients,
)
from mcshore_bids.io.formats.images import (
    Header,
    blank_volumes,
    check_same_grid,
    check_size,
    like_voxels,
    load_mask,
    read_header,
    read_image,
    read_mask,
    read_volumes,
)
from mcshore_bids.io.formats.spool import hidden_companion
from mcshore_bids.io.formats.timings import (
    Timing,
    join_timings,
    option_timings,
    read_timings,
    shared_timings,
)
from mcshore_bids.io.formats.units import span
from mcshore_bids.model.acquisition import Acquisition, name_volumes

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Overrides:
    """What the user says about the acquisition, which wins over the files. Times are in seconds.

    Attributes
    ----------
    exclude_ti
        Inversion times whose volumes are left out.
    exclude_volumes
        Volumes to leave out, numbered from 0 through the images in turn.
    trust_units
        Take times as seconds and b-values as s/mm², however unusual their size.
    """

    b0_threshold: float = 50.0
    big_delta: float | None = None
    small_delta: float | None = None
    exclude_ti: tuple[float, ...] = ()
    exclude_volumes: tuple[int, ...] = ()
    trust_units: bool = False

    @classmethod
    def of(cls, settings: object) -> "Overrides":
        """Take the fields of the same names from a run's settings."""
        return cls(**{name: getattr(settings, name) for name in vars(cls())})


_AS_WRITTEN = Overrides()


@dataclass(frozen=True)
class Inspection:
    """A source that has passed every check that can be made without reading its voxels.

    Attributes
    ----------
    acquisition
        Of the volumes that are kept, with directions in the scanner's frame.
    keep
        For each volume of the images in turn, whether it is kept.
    """

    source: Source
    headers: tuple[Header, ...]
    acquisition: Acquisition
    keep: Array

    @property
    def grid(self) -> Grid:
        """The grid of the images."""
        return self.headers[0].grid

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """The shape of the loaded series."""
        return (*self.grid.shape, len(self.acquisition))

    @property
    def nbytes(self) -> int:
        """The memory that the loaded series takes, without its phase."""
        return 4 * math.prod(self.shape)

    def describe(self) -> list[str]:
        """Return lines that say what was found and how it was read."""
        source, affine = self.source, self.grid.affine
        sizes = " × ".join(f"{size:.3g}" for size in voxel_sizes(affine))
        files = dict.fromkeys(file.name for scan in source.scans for file in scan.files)
        return [
            f"files: {', '.join(files)}",
            f"grid: {' × '.join(map(str, self.grid.shape))} voxels of {sizes} mm, "
            f"stored {''.join(aff2axcodes(affine))}",
            *describe_acquisition(self.acquisition),
            f"directions: {describe_frame(source.scans[0])}",
            f"mask: {source.mask or 'none given'}",
        ]


def describe_acquisition(acquisition: Acquisition) -> list[str]:
    """Return lines that sum up an acquisition."""
    counts = np.bincount(acquisition.shell_index)
    shells = zip(counts, [0, *acquisition.shells], strict=True)
    weighting = ", ".join(f"{count} at b = {b:.0f}" for count, b in shells if count)
    lines = [f"volumes: {len(acquisition)} ({weighting} s/mm²)"]
    if acquisition.is_mixed:
        lines.append(
            f"without inversion: {name_volumes(acquisition.numbers[~acquisition.inverted], 6)}"
        )
    inversions = acquisition.inversion_times
    for name, times in {
        "inversion time": None if inversions is None else inversions[acquisition.inverted],
        "echo time": acquisition.echo_times,
        "repetition time": acquisition.repetition_times,
        "pulse separation Δ": acquisition.big_deltas,
        "pulse length δ": acquisition.small_deltas,
    }.items():
        values = np.unique([] if times is None else times)
        count = f" ({len(values)} values)" if len(values) > 1 else ""
        lines.append(f"{name}: {span(values)} s{count}" if len(values) else f"{name}: not given")
    return lines


def inspect_source(source: Source, overrides: Overrides = _AS_WRITTEN) -> Inspection:
    """Check a source's headers, tables and mask, and log what had to be assumed.

    No voxel of the series is read.

    Raises
    ------
    InputErrors
        With every problem that was found.
    """
    found = _inspect(source, overrides)
    log_assumptions(source, found.headers[0], found.acquisition)
    return found


def _inspect(source: Source, overrides: Overrides) -> Inspection:
    problems = Problems()
    headers = [problems.attempt(read_header, image) for image in source.images]
    headers = _on_one_grid(source, headers)
    readable = tuple(header for header in headers if header)
    tables = [
        _check_scan(scan, header, problems)
        for scan, header in zip(source.scans, headers, strict=True)
    ]
    _check_images(source, readable, problems)
    gradients = None
    if all(tables):
        parts = [table for table in tables if table]
        gradients = problems.attempt(
            join_gradients,
            parts,
            b0_threshold=overrides.b0_threshold,
            traces=True,
            trust_units=overrides.trust_units,
        )
    volumes = [
        header.volumes if header else len(table.bvals) if table else 0
        for header, table in zip(headers, tables, strict=True)
    ]
    timings = _timings(source, overrides, volumes, problems)
    keep = None
    if timings is not None:
        keep = problems.attempt(_kept, source, timings, overrides.exclude_ti, sum(volumes))
    problems.raise_any()
    assert gradients is not None and timings is not None and keep is not None  # noqa: PT018
    bvals, bvecs = gradients
    traces = lacks_direction(bvals, bvecs, overrides.b0_threshold)
    bvecs = np.where(traces[:, None], 1, bvecs)
    whole = Acquisition(bvals, bvecs, **timings, b0_threshold=overrides.b0_threshold)
    check_merged(source, whole)
    if whole.is_mixed and len(source.scans) > 1:
        whole = whole.replace(series_index=np.repeat(scanner_series(source.scans), volumes))
    keep = _without_volumes(source, keep, overrides.exclude_volumes, traces)
    return Inspection(source, readable, whole[keep], keep)


def load_series(
    source: Source,
    overrides: Overrides = _AS_WRITTEN,
    *,
    phase: bool = False,
    n_jobs: int = 1,
    into: Path | None = None,
    handed_on: bool = False,
) -> Series:
    """Check and read a series: raw, preprocessed elsewhere, or written by one of our stages.

    Parameters
    ----------
    source
        Its images, with their tables and sidecars.
    overrides
        What wins over the files.
    phase
        Read the phase too, in radians, if there is one.
    n_jobs
        Threads.
    into
        A ``.npy`` file to hold the voxels in place of memory.
    handed_on
        An earlier stage of this run wrote it. Its volumes keep their numbers from that run's
        input, and what was assumed of that input is not logged again.

    Returns
    -------
    Series
        float32 (x, y, z, volumes), with directions in the scanner's frame.
    """
    found = (_inspect if handed_on else inspect_source)(source, overrides)
    data, found = _read_voxels(found, n_jobs, into)
    series = Series(
        data, found.grid, found.acquisition, phase=_read_phase(found) if phase else None
    )
    series = with_metadata(series, source, found.headers)
    if handed_on:
        return with_input_numbers(series, metadata_of(source.scans[0]), found.headers[0])
    return series


def _read_voxels(found: Inspection, n_jobs: int, into: Path | None) -> tuple[Array, Inspection]:
    """Return the voxels, and the inspection without the volumes that prove to be blank."""
    copy = hidden_companion(found.headers[0].path, "npy")
    if copy.exists() and len(found.headers) == 1 and found.keep.all() and into is None:
        return np.load(copy, mmap_mode="r"), found
    data = read_volumes(found.headers, found.keep, n_jobs=n_jobs, into=into)
    if (blank := blank_volumes(data)).any():
        # Reading again, and not indexing, keeps one copy of the series in memory.
        del data
        found = _without_blank(found, blank)
        data = read_volumes(found.headers, found.keep, n_jobs=n_jobs, into=into)
    return data, found


def _read_phase(found: Inspection) -> Array | None:
    if found.source.has_phase:
        return load_phase(found.source.scans, found.headers, found.keep)
    hidden = hidden_companion(found.headers[0].path, "phase.nii")
    if not hidden.exists() or len(found.headers) > 1:
        return None
    phase = read_image(hidden)[0]
    return phase if found.keep.all() else phase.compress(found.keep, axis=3)


def _without_blank(found: Inspection, blank: Array) -> Inspection:
    """Leave out the volumes that a scanner or a tool failed to fill."""
    if blank.all():
        cause = "all its voxels are zero or not finite"
        raise InputError(found.source.images[0], cause, "Copy or convert it again.")
    keep, numbers = found.keep.copy(), np.flatnonzero(found.keep)[blank]
    keep[numbers] = False
    logger.warning("Left out for holding no signal: %s.", name_volumes(numbers))
    return replace(found, acquisition=found.acquisition[~blank], keep=keep)


def _on_one_grid(source: Source, headers: list[Header | None]) -> list[Header | None]:
    """Give the images of later sessions the first one's position, if their voxels are alike.

    The field of view is placed on the head anew in each session, so scanner coordinates do not
    carry over. What is left is a change of pose, which motion correction removes.
    """
    if (first := headers[0]) is None:
        return headers
    session = source.scans[0].entities.get("ses")
    return [
        replace(header, grid=first.grid)
        if header and scan.entities.get("ses") != session and like_voxels(header.grid, first.grid)
        else header
        for scan, header in zip(source.scans, headers, strict=True)
    ]


def _check_scan(scan: ImageFiles, header: Header | None, problems: Problems) -> Gradients | None:
    problems.attempt(check_not_phase, scan)
    # A phase image that was never fetched stands in the way only of a run that needs it.
    if header and scan.phase and scan.phase.image.exists():
        problems.attempt(phase_header, scan.phase, header)
    volumes, affine = (header.volumes, header.grid.affine) if header else (None, np.eye(4))
    return problems.attempt(read_gradients, scan, volumes=volumes, affine=affine)


def _check_images(source: Source, headers: tuple[Header, ...], problems: Problems) -> None:
    if not headers:
        if source.mask:
            problems.attempt(read_mask, source.mask)
        return
    first, volumes = headers[0], sum(header.volumes for header in headers)
    for header in headers[1:]:
        problems.attempt(check_same_grid, header, first)
    problems.attempt(check_size, first.path, (*first.grid.shape, volumes))
    if volumes == len(source.scans) == 1:
        problems.add(InputError(first.path, "it is a 3D image", "Give the whole series, in 4D."))
    if source.mask:
        problems.attempt(load_mask, source.mask, first.grid)


def _timings(
    source: Source, overrides: Overrides, volumes: list[int], problems: Problems
) -> dict[str, Any] | None:
    """Return the timings as arguments of `Acquisition`, or None if they have a problem."""
    faults = Problems()
    parts = [read_timings(scan, faults) for scan in source.scans]
    if source.originals:
        parts = faults.attempt(_restore_timings, source, parts, faults) or parts
    options = option_timings(big_delta=overrides.big_delta, small_delta=overrides.small_delta)
    parts = [part | options for part in parts]
    problems.attempt(faults.raise_any)
    complete = all(volumes) and not faults
    if not all(volumes):
        parts = [{key: one for key, one in part.items() if not one.per_volume} for part in parts]
    # What could not be read is not also reported as missing.
    readable = parts if complete else shared_timings(parts)
    counts = [max(count, 1) for count in volumes]
    timings = problems.attempt(
        join_timings, readable, source.images, counts, trust_units=overrides.trust_units
    )
    return timings if complete else None


def _restore_timings(
    source: Source, parts: list[dict[str, Timing]], problems: Problems
) -> list[dict[str, Timing]]:
    """Take from the raw scans the timings that a preprocessing tool did not pass on."""
    originals = [read_timings(scan, problems) for scan in source.originals]
    if len(originals) != len(parts):
        inversions = [
            raw["inversion_times"].values if "inversion_times" in raw else np.nan
            for raw in originals
        ]
        varied = len(np.unique(np.hstack(inversions))) > 1
        own = parts[0].get("inversion_times")
        if varied and len(parts) == 1 and not (own and own.per_volume):
            cause = f"it merges {len(originals)} raw images, whose inversion times it does not list"
            remedy = "Add InversionTimePerVolume to its sidecar."
            raise InputError(source.images[0], cause, remedy)
        originals = [_agreed(originals)] * len(parts)
    restored = []
    for part, original, scan in zip(parts, originals, source.scans, strict=True):
        lost = {
            key: timing
            for key, timing in original.items()
            if key not in part or (timing.per_volume and not part[key].per_volume)
        }
        if lost:
            names = ", ".join(timing.name for timing in lost.values())
            logger.info("%s takes %s from the raw scan.", scan.image.name, names)
        restored.append(part | lost)
    return restored


def _agreed(originals: list[dict[str, Timing]]) -> dict[str, Timing]:
    """Return the timings that all the raw scans give as one and the same number."""
    first, *others = shared_timings(originals)
    return {
        key: timing
        for key, timing in first.items()
        if not timing.per_volume
        and all(np.array_equal(other[key].values, timing.values) for other in others)
    }


def _kept(
    source: Source, timings: dict[str, Any], excluded: tuple[float, ...], count: int
) -> Array:
    keep, times = np.ones(count, bool), timings.get("inversion_times")
    if times is None:
        if excluded:
            logger.warning(
                "--exclude-ti does not apply to %s: it has no inversion times.", source.name
            )
        return keep
    for wanted in excluded:
        time = _match_inversion_time(source.images[0], times[~np.isnan(times)], wanted)
        keep &= (left := ~(np.abs(times - time) <= 5e-4))
        logger.info("The %d volumes at TI = %g s were left out.", np.sum(~left), time)
    if not keep.any():
        raise InputError(source.images[0], "--exclude-ti leaves no volume", "Exclude fewer times.")
    return keep


def _without_volumes(
    source: Source, keep: Array, excluded: tuple[int, ...], traces: Array
) -> Array:
    """Leave out the volumes that the user names, and the trace images."""
    if absent := [number for number in excluded if not 0 <= number < len(keep)]:
        cause = f"its series has no {name_volumes(absent)} to exclude"
        remedy = f"--exclude-volumes takes numbers from 0 to {len(keep) - 1}."
        raise InputError(source.images[0], cause, remedy)
    if excluded:
        keep = keep & ~np.isin(np.arange(len(keep)), excluded)
        logger.info("Left out as --exclude-volumes asks: %s.", name_volumes(excluded))
    if (keep & traces).any():
        logger.warning(
            "Left out as a trace image, which has a b-value but no direction: %s.",
            name_volumes(np.flatnonzero(keep & traces)),
        )
    if not (keep := keep & ~traces).any():
        raise InputError(source.images[0], "--exclude-volumes leaves no volume", "Exclude fewer.")
    return keep


def _match_inversion_time(image: Path, times: Array, wanted: float) -> float:
    """Return the time that the user means, who may have rounded it or typed milliseconds."""
    for seconds in (wanted, wanted / 1e3):
        nearest = float(times[np.argmin(np.abs(times - seconds))])
        if abs(nearest - seconds) <= max(1e-3, 0.01 * nearest):
            return nearest
    known = ", ".join(f"{time:g}" for time in np.unique(times)[:100])
    cause = f"it has no inversion time of {wanted:g} s to exclude"
    raise InputError(image, cause, f"Choose from {known}.")
