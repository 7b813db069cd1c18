"""Scans with reversed phase encoding, from which distortion can be estimated."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.errors import InputError, Problems
from mcshore_bids.io.bids.joining import without
from mcshore_bids.io.bids.reading import Overrides
from mcshore_bids.io.bids.sidecars import Metadata, peek
from mcshore_bids.io.bids.source import ImageFiles, Source
from mcshore_bids.io.formats import units
from mcshore_bids.io.formats.gradients import check_length, read_bvals
from mcshore_bids.io.formats.images import Header, check_same_grid, read_header, read_volumes
from mcshore_bids.io.formats.numbers import parse_numbers
from mcshore_bids.io.formats.timings import join_timings, read_timings

_READOUT = units.TimeRange(0.002, 1, 1)


@dataclass(frozen=True)
class PhaseEncoding:
    """BIDS's ``PhaseEncodingDirection``, such as ``j-``, and ``TotalReadoutTime`` in seconds."""

    direction: str
    readout_time: float

    @property
    def vector(self) -> tuple[int, ...]:
        """The direction along the voxel axes, as the image is stored."""
        sign = -1 if self.direction.endswith("-") else 1
        return tuple(sign * (axis == self.direction[0]) for axis in "ijk")


@dataclass(frozen=True)
class ReversePair:
    """The phase encoding of a series and of its reversed scans.

    Attributes
    ----------
    keep
        For each volume of the reversed images in turn, whether it is at b = 0.
    inversion_times, echo_times
        Of those volumes, where they are known.
    """

    forward: PhaseEncoding
    reverse: PhaseEncoding
    headers: tuple[Header, ...]
    keep: Array
    inversion_times: Array | None
    echo_times: Array | None


def find_reverse(
    source: Source, fieldmaps: Sequence[ImageFiles], diffusion: Sequence[ImageFiles]
) -> tuple[ImageFiles, ...]:
    """Return the scans that share a source's distortion but not its phase-encoding direction.

    In order of preference: those whose ``B0FieldIdentifier`` is its ``B0FieldSource``, field maps
    ``IntendedFor`` it, and diffusion scans whose name differs in ``dir-``.

    Parameters
    ----------
    source
        The series to correct.
    fieldmaps, diffusion
        The subject's ``fmap/*_epi`` and ``dwi`` images.

    Returns
    -------
    tuple of ImageFiles
        Empty if there is none, or if the source is preprocessed.
    """
    if source.preprocessed:
        return ()
    scan = source.scans[0]
    direction = _strings(scan, "PhaseEncodingDirection")
    fields = set(_strings(scan, "B0FieldSource") or _strings(scan, "B0FieldIdentifier"))
    others = [
        other
        for other in (*fieldmaps, *diffusion)
        if other not in source.scans
        and other.entities.get("part", "mag") == "mag"
        and _may_oppose(direction, _strings(other, "PhaseEncodingDirection"))
    ]
    names = {image.name.partition(".")[0] for image in source.images}
    session = [other for other in others if other.entities.get("ses") == scan.entities.get("ses")]
    turned = [
        other
        for other in session
        if other in diffusion and other.entities.get("dir") != scan.entities.get("dir")
    ]
    own = [without(each.entities, ["dir"]) for each in source.scans]
    identified = [other for other in others if fields & set(_strings(other, "B0FieldIdentifier"))]
    return tuple(
        # Labs reuse one identifier in every session, although BIDS wants it unique to a subject.
        [other for other in identified if other in session]
        or identified
        or [other for other in others if names & _intended_for(other)]
        or [other for other in turned if without(other.entities, ["dir"]) in own]
        or turned[:1]
    )


def inspect_reverse(source: Source, overrides: Overrides) -> ReversePair:
    """Check, from headers and sidecars, that a source has what distortion correction needs.

    Parameters
    ----------
    source
        The series to correct.
    overrides
        For the threshold of b = 0.

    Returns
    -------
    ReversePair
    """
    problems = Problems()
    forward = problems.attempt(_phase_encoding, source.scans)
    if not source.reverse:
        remedy = "Add an fmap/*_epi image with IntendedFor, or a series with the opposite dir-."
        problems.add(InputError(source.images[0], "it has no reverse-phase-encoded scan", remedy))
        problems.raise_any()
    reverse = problems.attempt(_phase_encoding, source.reverse)
    reference = problems.attempt(read_header, source.images[0])
    found = [problems.attempt(read_header, scan.image) for scan in source.reverse]
    headers = tuple(header for header in found if header)
    for header in headers if reference else ():
        problems.attempt(check_same_grid, header, reference or header)
    parts = [read_timings(scan, problems) for scan in source.reverse]
    problems.raise_any()
    assert forward and reverse  # noqa: PT018
    keep = _unweighted(source.reverse, headers, overrides.b0_threshold)
    wanted = ("inversion_times", "echo_times")
    parts = [{key: part[key] for key in wanted if all(key in p for p in parts)} for part in parts]
    times = join_timings(parts, [h.path for h in headers], [h.volumes for h in headers])
    inversion, echo = (times[key][keep] if key in times else None for key in wanted)
    return ReversePair(forward, reverse, headers, keep, inversion, echo)


def load_reverse(source: Source, overrides: Overrides) -> tuple[ReversePair, Array]:
    """Return the pair and the reversed b = 0 volumes, as float32 (x, y, z, volumes).

    Parameters
    ----------
    source
        The series to correct.
    overrides
        For the threshold of b = 0.

    Returns
    -------
    pair : ReversePair
    images : (x, y, z, volumes)
    """
    pair = inspect_reverse(source, overrides)
    return pair, read_volumes(pair.headers, pair.keep)


def _strings(scan: ImageFiles, name: str) -> list[str]:
    metadata = peek(scan)
    return metadata.strings(name) if metadata else []


def _may_oppose(first: list[str], second: list[str]) -> bool:
    """Let an unknown direction pass, so that the error can name the field that is missing."""
    return not (first and second) or (first != second and first[0][:1] == second[0][:1])


def _intended_for(scan: ImageFiles) -> set[str]:
    """Return the stems, which are the same in a BIDS URI and in a relative path."""
    return {
        re.split(r"[/\\:]", path)[-1].partition(".")[0] for path in _strings(scan, "IntendedFor")
    }


def _phase_encoding(scans: Sequence[ImageFiles]) -> PhaseEncoding:
    problems = Problems()
    directions = [problems.attempt(_direction, scan) for scan in scans]
    readouts = [problems.attempt(_readout_time, scan) for scan in scans]
    problems.raise_any()
    times = np.array(readouts, float)
    if len(set(directions)) > 1 or np.ptp(times) > 0.01 * times[0]:
        cause = f"its phase encoding is not that of all {len(scans)} images that go with it"
        raise InputError(scans[0].image, cause, "Choose among them with --bids-filter-file.")
    return PhaseEncoding(str(directions[0]), float(times[0]))


def _direction(scan: ImageFiles) -> str:
    direction = "".join(Metadata(scan.sidecars).strings("PhaseEncodingDirection"))
    if not re.fullmatch("[ijk]-?", direction):
        cause = f"its PhaseEncodingDirection is {direction or 'not given'}"
        raise InputError(scan.image, cause, "Set it in the sidecar to i, j, k, i-, j- or k-.")
    return direction


def _readout_time(scan: ImageFiles) -> float:
    metadata = Metadata(scan.sidecars)
    # dcm2niix gives only an estimate for Philips scans.
    field = metadata.find("TotalReadoutTime") or metadata.find("EstimatedTotalReadoutTime")
    if field is None:
        raise InputError(scan.image, "it has no TotalReadoutTime", "Add it to the sidecar.")
    time = parse_numbers(field.path, [str(field.value)], [field.name])
    return float(time[0] / _READOUT.unit(time, name=field.name, path=field.path).divisor)


def _unweighted(scans: Sequence[ImageFiles], headers: Sequence[Header], threshold: float) -> Array:
    """Return True for each b = 0 volume. An image without a ``.bval`` has no others."""
    parts = []
    for scan, header in zip(scans, headers, strict=True):
        bvals = read_bvals(scan.bval) if scan.bval else np.zeros(header.volumes)
        check_length(scan.bval or scan.image, "b-values", len(bvals), scan.image, header.volumes)
        parts.append(bvals <= threshold)
    keep = np.concatenate(parts)
    if not keep.any():
        raise InputError(scans[0].image, "it has no b = 0 volume", "Give a reversed scan that has.")
    return keep
