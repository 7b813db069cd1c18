"""The b-values and directions of a series, from ``.bval`` and ``.bvec`` or MRtrix3's ``.b``."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.errors import InputError, Problems
from mcshore_bids.io.bids.source import ImageFiles
from mcshore_bids.io.formats.frames import fsl_to_scanner, voxel_to_scanner
from mcshore_bids.io.formats.limits import MAX_VOLUMES, refuse
from mcshore_bids.io.formats.numbers import read_numbers
from mcshore_bids.io.formats.units import S_PER_MM2, b_unit, span

logger = logging.getLogger(__name__)

#: Rounding each component to one decimal changes a unit vector's length by less than this.
_LENGTH_TOLERANCE = 0.1
#: No scanner writes a higher b-value, in s/mm², for a volume that it means to be unweighted.
_MAX_NOMINAL_ZERO = 200.0


@dataclass(frozen=True)
class Gradients:
    """b-values (volumes,) and directions (volumes, 3), with the files that gave them."""

    bvals: Array
    bvecs: Array
    bval_file: Path
    bvec_file: Path


def read_gradients(scan: ImageFiles, *, volumes: int | None, affine: Array) -> Gradients:
    """Return a scan's b-values as written and its directions in the scanner's frame.

    Parameters
    ----------
    scan
        The image and its tables.
    volumes
        Of the image, or None if it could not be read. The tables are still checked.
    affine : (4, 4)
        Of the image.

    Returns
    -------
    Gradients
        In the unit of the file, which `join_gradients` settles.
    """
    if scan.scanner_table:
        rows = _read_columns(scan.scanner_table, 4, volumes)
        check_length(scan.scanner_table, "rows", len(rows), scan.image, volumes)
        bvals = check_bvals(scan.scanner_table, rows[:, 3])
        return Gradients(bvals, rows[:, :3], scan.scanner_table, scan.scanner_table)
    problems = Problems()
    values = problems.attempt(_read_bval, scan, volumes)
    vectors = problems.attempt(_read_bvec, scan, volumes)
    problems.raise_any()
    assert values is not None and vectors is not None and scan.bval and scan.bvec  # noqa: PT018
    if len(values) != len(vectors):
        cause = f"it has {len(vectors)} directions, and {scan.bval.name} has {len(values)} b-values"
        raise InputError(scan.bvec, cause, "Give one of each for every volume.")
    to_scanner = voxel_to_scanner if scan.voxel_frame else fsl_to_scanner
    return Gradients(values, to_scanner(vectors, affine), scan.bval, scan.bvec)


def peek_gradients(scan: ImageFiles) -> Gradients | None:
    """Return a scan's tables as written, or None if they are faulty, which inspection reports."""
    return Problems().attempt(read_gradients, scan, volumes=None, affine=np.eye(4))


def lacks_direction(bvals: Array, bvecs: Array, b0_threshold: float) -> Array:
    """Return True for each weighted volume whose vector, of (volumes, 3), is zero or NaN."""
    return np.asarray((bvals > b0_threshold) & ~(np.linalg.norm(bvecs, axis=1) > 1e-3))


def is_unweighted(scan: ImageFiles) -> bool:
    """Tell whether a scan's tables can be read and show no diffusion weighting in any unit."""
    found = peek_gradients(scan)
    if found is None or found.bvals.max() > 10:
        return False
    return b_unit(found.bvals, found.bvecs, path=found.bval_file) == S_PER_MM2


def read_bvals(path: Path) -> Array:
    """Read a ``.bval`` file: a row, a column, or a row that was wrapped."""
    return check_bvals(path, read_numbers(path).values)


def check_bvals(path: Path, bvals: Array) -> Array:
    """Return `bvals` if they are finite and not negative."""
    if (bad := np.flatnonzero(~(np.isfinite(bvals) & (bvals >= 0)))).size:
        cause = f"the b-value of volume {bad[0]} is {bvals[bad[0]]:g}"
        raise InputError(path, cause, "Give a b-value of 0 or more for every volume.")
    return bvals


def check_length(path: Path, what: str, count: int, image: Path, volumes: int | None) -> None:
    """Raise unless a table's `count` of entries, called `what`, is the image's `volumes`."""
    if count > MAX_VOLUMES:
        cause = f"it has {count:,} {what}, and the limit is {MAX_VOLUMES:,}"
        refuse(path, cause, "Check that it is the right file.")
    if volumes == 1 and count > 1:
        cause = f"it is a 3D image, but its tables list {count} volumes"
        raise InputError(image, cause, "Put all the volumes in one 4D image.")
    if volumes is not None and count != volumes:
        cause = f"it has {count} {what}, but {image.name} has {volumes} volumes"
        raise InputError(path, cause, "Give one for every volume.")


def join_gradients(
    parts: Sequence[Gradients],
    *,
    b0_threshold: float,
    traces: bool = False,
    trust_units: bool = False,
) -> tuple[Array, Array]:
    """Return the b-values in s/mm² and the directions of several scans, one after another.

    Parameters
    ----------
    parts
        One for each image.
    b0_threshold
        In s/mm². A volume up to it needs no direction.
    traces
        Let trace images pass, which have a b-value but no direction. The caller leaves them out.
    trust_units
        Take the b-values as s/mm², whatever their size.

    Returns
    -------
    bvals : (volumes,)
        In s/mm².
    bvecs : (volumes, 3)
        With the lengths that they were written with.
    """
    bvals = np.concatenate([part.bvals for part in parts])
    bvecs = np.concatenate([part.bvecs for part in parts])
    highest = max(parts, key=lambda part: part.bvals.max())
    unit = S_PER_MM2 if trust_units else b_unit(bvals, bvecs, path=highest.bval_file)
    problems, scaled = Problems(), np.round(bvals / unit.divisor, 9)
    directed = (scaled > b0_threshold) & ~lacks_direction(scaled, bvecs, b0_threshold)
    # A trace image is the mean of a shell, and so is outnumbered. A low b-value may stand for 0.
    traces = traces and directed.sum() > np.sum(scaled > b0_threshold) / 2
    min_trace = min(_MAX_NOMINAL_ZERO, 0.9 * scaled[directed].min()) if traces else np.inf
    for part in parts:
        problems.attempt(_check_directions, part, unit.divisor, b0_threshold, min_trace)
        own = unit if trust_units else b_unit(part.bvals, part.bvecs, path=part.bval_file)
        if own != unit and (own != S_PER_MM2 or part.bvals.max() > b0_threshold):
            cause = f"its b-values are in {own.name}, and those of {highest.bval_file.name} are not"
            problems.add(InputError(part.bval_file, cause, "Give them all in s/mm²."))
    problems.raise_any()
    if unit != S_PER_MM2:
        logger.warning(
            "The b-values in %s (%s) were read as %s. BIDS asks for s/mm².",
            highest.bval_file.name,
            span(bvals),
            unit.name,
        )
    return _apply_lengths(scaled, bvecs, directed, highest.bvec_file), bvecs


def _read_bval(scan: ImageFiles, volumes: int | None) -> Array:
    path = _required(scan.bval, scan, ".bval")
    bvals = read_bvals(path)
    check_length(path, "b-values", len(bvals), scan.image, volumes)
    return bvals


def _read_bvec(scan: ImageFiles, volumes: int | None) -> Array:
    path = _required(scan.bvec, scan, ".bvec")
    bvecs = _read_columns(path, 3, volumes)
    # BIDS writes a direction as a column. In a square file only the lengths can show otherwise.
    if len(bvecs) == 3 and _unit_or_zero(bvecs.T) >= _unit_or_zero(bvecs):
        bvecs = bvecs.T
    check_length(path, "directions", len(bvecs), scan.image, volumes)
    return bvecs


def _required(path: Path | None, scan: ImageFiles, extension: str) -> Path:
    if path is None:
        remedy = "Put one beside it, with the same name."
        raise InputError(scan.image, f"it has no {extension} file", remedy)
    return path


def _read_columns(path: Path, width: int, volumes: int | None) -> Array:
    """Return a table as (rows, `width`), whether it was written in rows or in columns."""
    table = read_numbers(path).matrix()
    if width not in table.shape:
        cause = f"it has {table.shape[0]} lines of {table.shape[1]} numbers"
        raise InputError(
            path, cause, f"Give {width} numbers for each of {volumes or 'the'} volumes."
        )
    return table if table.shape[1] == width else table.T


def _unit_or_zero(vectors: Array) -> int:
    lengths = np.linalg.norm(vectors, axis=1)
    return int(np.sum((lengths == 0) | (np.abs(lengths - 1) < 0.02)))


def _check_directions(part: Gradients, divisor: float, threshold: float, min_trace: float) -> None:
    bvals = part.bvals / divisor
    missing = np.flatnonzero(lacks_direction(bvals, part.bvecs, threshold) & (bvals < min_trace))
    if missing.size:
        cause = f"volume {missing[0]} has b = {part.bvals[missing[0]]:g} but no direction"
        remedy = "Give every weighted volume its direction, or remove it if it is a trace image."
        if (highest := bvals[missing].max()) <= _MAX_NOMINAL_ZERO:
            remedy = f"If it is unweighted, give --b0-threshold {np.ceil(highest):g}."
        raise InputError(part.bvec_file, cause, remedy)


def _apply_lengths(bvals: Array, bvecs: Array, weighted: Array, path: Path) -> Array:
    """Recover the shells where a scanner gives one nominal b and shortens the vectors instead."""
    lengths = np.linalg.norm(bvecs[weighted], axis=1)
    if (np.abs(lengths - 1) <= _LENGTH_TOLERANCE).all():
        return bvals
    encodes_shells = (
        np.ptp(bvals[weighted]) <= 0.02 * bvals.max()
        and abs(lengths.max() - 1) <= _LENGTH_TOLERANCE
    )
    action = "b was scaled by the squared length" if encodes_shells else "b was taken as written"
    logger.warning("The directions in %s have lengths of %s; %s.", path.name, span(lengths), action)
    scaled = bvals.copy()
    scaled[weighted] *= lengths**2 if encodes_shells else 1
    return scaled
