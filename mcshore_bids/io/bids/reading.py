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
from mcshore_bids.io.bids.by_slice import (
    check_slice_shape,
    describe_slices,
    slice_gradients,
    slice_table,
    sorted_slices,
)
from mcshore_bids.io.bids.exclusions import without_inversion_times, without_volumes
from mcshore_bids.io.bids.joining import scanner_series
from mcshore_bids.io.bids.originals import restore_timings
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
    join_timings,
    option_timings,
    read_timings,
    shared_timings,
)
from mcshore_bids.io.formats.units import span
from mcshore_bids.model.acquisition import Acquisition, name_volumes
from mcshore_bids.model.slices import SliceTable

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
        For each volume of the images in turn, whether it is read.
    slices
        Where each slice has its own timing. `acquisition` is then that of the sorted volumes.
    excluded : (volumes, slices), optional
        The slices of those that the user left out. None unless the images have yet to be sorted.
    """

    source: Source
    headers: tuple[Header, ...]
    acquisition: Acquisition
    keep: Array
    slices: SliceTable | None = None
    excluded: Array | None = None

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
            *([f"slices: {describe_slices(self.slices)}"] if self.slices else []),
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
    if found.slices and found.excluded is not None:
        logger.info(
            "The slices of %s: %s. Messages on whole volumes number the sorted ones, and "
            "--exclude-volumes the acquired ones; the table desc-slicetiming relates the two.",
            source.name,
            describe_slices(found.slices),
        )
        if not found.slices.shares_gradients:
            logger.warning(
                "The groups of slices have different gradient directions, and so different biases. "
                "FA and the other maps of anisotropy may show stripes."
            )
    return found


def _inspect(source: Source, overrides: Overrides) -> Inspection:
    problems = Problems()
    headers = [problems.attempt(read_header, image) for image in source.images]
    for scan, header in zip(source.scans, headers, strict=True):
        _check_phase(scan, header, problems)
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
    timings = _timings(source, overrides, headers, volumes, problems)
    keep = None
    if timings is not None:
        keep = problems.attempt(
            without_inversion_times, source, timings, overrides.exclude_ti, sum(volumes)
        )
    problems.raise_any()
    assert gradients is not None and timings is not None and keep is not None  # noqa: PT018
    bvals, bvecs = gradients
    traces = lacks_direction(bvals, bvecs, overrides.b0_threshold)
    bvecs = np.where(traces[:, None], 1, bvecs)
    first = {key: times[:, 0] if np.ndim(times) == 2 else times for key, times in timings.items()}
    whole = Acquisition(bvals, bvecs, **first, b0_threshold=overrides.b0_threshold)
    check_merged(source, whole)
    if whole.is_mixed and len(source.scans) > 1:
        whole = whole.replace(series_index=np.repeat(scanner_series(source.scans), volumes))
    by_slice: Array = keep.reshape(len(whole), -1)
    keep = without_volumes(
        source, np.asarray(by_slice.any(axis=1)), overrides.exclude_volumes, traces
    )
    if (
        table := slice_table(source, readable, whole, timings, keep, overrides.trust_units)
    ) is None:
        table = sorted_slices(source, readable, whole[keep], bool(overrides.exclude_ti))
        return Inspection(source, readable, whole[keep], keep, table)
    kept = np.broadcast_to(by_slice & keep[:, None], (len(whole), len(table.groups)))
    kept = np.take_along_axis(kept, table.acquired, axis=0)
    table, excluded = table[kept.any(axis=1)], ~kept[kept.any(axis=1)]
    return Inspection(source, readable, table.acquisitions[0], np.ones_like(keep), table, excluded)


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
        A ``.npy`` file to hold the voxels in place of memory. It is not made for a scan whose
        slices have to be sorted.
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
        series = with_input_numbers(series, metadata_of(source.scans[0]), found.headers[0])
    return replace(series, slices=found.slices and found.slices.like(series.acquisition))


def _read_voxels(found: Inspection, n_jobs: int, into: Path | None) -> tuple[Array, Inspection]:
    """Return the voxels, and the inspection without the volumes that prove to be blank."""
    if found.slices and found.excluded is not None:
        return found.slices.sort(read_volumes(found.headers, n_jobs=n_jobs), found.excluded), found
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
        headers = [read_header(image) for image in found.source.images]
        phase = load_phase(found.source.scans, headers, found.keep)
        return found.slices.sort(phase) if found.slices and found.excluded is not None else phase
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
    slices = found.slices and found.slices[~blank]
    return replace(found, acquisition=found.acquisition[~blank], keep=keep, slices=slices)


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


def _check_phase(scan: ImageFiles, header: Header | None, problems: Problems) -> None:
    problems.attempt(check_not_phase, scan)
    # A phase image that was never fetched stands in the way only of a run that needs it.
    if header and scan.phase and scan.phase.image.exists():
        problems.attempt(phase_header, scan.phase, header)


def _check_scan(scan: ImageFiles, header: Header | None, problems: Problems) -> Gradients | None:
    faults = Problems()
    if by_slice := header and faults.attempt(slice_gradients, scan, header):
        return by_slice[0]
    problems.attempt(faults.raise_any)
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
    source: Source,
    overrides: Overrides,
    headers: list[Header | None],
    volumes: list[int],
    problems: Problems,
) -> dict[str, Any] | None:
    """Return the timings as arguments of `Acquisition`, or None if they have a problem."""
    faults = Problems()
    parts = [read_timings(scan, faults) for scan in source.scans]
    for scan, header, part in zip(source.scans, headers, parts, strict=True):
        for key in [key for key, timing in part.items() if timing.values.ndim == 2]:
            if not (header and faults.attempt(check_slice_shape, part[key], scan, header)):
                del part[key]
    if source.originals:
        parts = faults.attempt(restore_timings, source, parts, faults) or parts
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
