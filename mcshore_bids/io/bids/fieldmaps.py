"""Scans with reversed phase encoding, from which distortion can be estimated."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.errors import InputError, Problems
from mcshore_bids.imaging.correction.warps import PhaseEncoding
from mcshore_bids.imaging.series import Series
from mcshore_bids.io.bids.encoding import full_encodings, shared_encoding
from mcshore_bids.io.bids.joining import without
from mcshore_bids.io.bids.reading import Overrides
from mcshore_bids.io.bids.sidecars import strings_of
from mcshore_bids.io.bids.source import ImageFiles, Source, parse_name
from mcshore_bids.io.formats.gradients import check_length, read_bvals, read_gradients
from mcshore_bids.io.formats.images import Header, check_same_grid, read_header, read_volumes
from mcshore_bids.io.formats.timings import join_timings, read_timings
from mcshore_bids.model.acquisition import Acquisition

#: So many weighted volumes of a reversed series give a good mean, and its eddy currents.
_MOST_WEIGHTED = 64
#: Where no table says so, a volume below this share of the brightest is weighted.
_UNWEIGHTED = 0.8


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
        The subject's ``epi`` and ``sbref`` images, and its ``dwi`` images.

    Returns
    -------
    tuple of ImageFiles
        Empty if there is none, or if the source is preprocessed. Failing any that is opposed, it
        holds those that were meant to be, so that `inspect_reverse` can say what is wrong.
    """
    if source.preprocessed:
        return ()
    others = [
        other
        for other in (*fieldmaps, *diffusion)
        if other not in source.scans and other.entities.get("part", "mag") == "mag"
    ]
    direction = strings_of(source.scans[0], "PhaseEncodingDirection")
    opposed = [o for o in others if _may_oppose(direction, strings_of(o, "PhaseEncodingDirection"))]
    # An sbref is a last resort, since its contrast is not quite that of b = 0.
    images = [other for other in others if parse_name(other.image)[1] != "sbref"]
    choices = ([other for other in opposed if other in images], opposed, images)
    return next(filter(None, (_linked(source, some, diffusion) for some in choices)), ())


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
    forward = problems.attempt(shared_encoding, source.scans)
    if not source.reverse:
        remedy = "Add an fmap/*_epi image with IntendedFor, or a series with the opposite dir-."
        problems.add(InputError(source.images[0], "it has no reverse-phase-encoded scan", remedy))
        problems.raise_any()
    reverse = problems.attempt(shared_encoding, source.reverse)
    if forward and reverse and not forward.opposes(reverse):
        how = "the same as" if forward.direction == reverse.direction else "on another axis than"
        cause = f"its PhaseEncodingDirection ({reverse.direction}) is {how} that of the series"
        problems.add(InputError(source.reverse[0].image, cause, "It must be the opposite."))
    reference = problems.attempt(read_header, source.images[0])
    found = [problems.attempt(read_header, scan.image) for scan in source.reverse]
    headers = tuple(header for header in found if header)
    for header in headers if reference else ():
        problems.attempt(check_same_grid, header, reference or header)
    problems.raise_any()
    assert forward and reverse  # noqa: PT018
    keep = _unweighted(source.reverse, headers, overrides.b0_threshold)
    return ReversePair(forward, reverse, headers, keep, **_times(source.reverse, headers, keep))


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


def check_distortion(source: Source, overrides: Overrides) -> None:
    """Raise unless a source has a usable reversed scan, or is joined from opposite ones."""
    if _is_own_reverse(source):
        full_encodings(source.scans)
    else:
        inspect_reverse(source, overrides)


def load_reversed_series(
    source: Source, overrides: Overrides
) -> tuple[Series, PhaseEncoding] | None:
    """Read the reversed scan's volumes at b = 0, and some weighted ones if it has any.

    Parameters
    ----------
    source, overrides
        As for `inspect_reverse`.

    Returns
    -------
    series : Series
    encoding : PhaseEncoding
        None is returned in their place for a source that is joined from opposite scans.
    """
    if _is_own_reverse(source):
        return None
    pair = inspect_reverse(source, overrides)
    bvals, bvecs = _gradients(source.reverse, pair.headers)
    weighted = ~pair.keep & (np.linalg.norm(bvecs, axis=1) > 0.5)
    wanted = pair.keep | (weighted & (weighted.cumsum() <= _MOST_WEIGHTED))
    times = _times(source.reverse, pair.headers, wanted)
    acquisition = Acquisition(
        (bvals * weighted)[wanted], bvecs[wanted], **times, numbers=np.flatnonzero(wanted)
    )
    data = read_volumes(pair.headers, wanted)
    if acquisition.b0_mask.all() and not any(np.ptp(t) for t in times.values() if t is not None):
        means = np.abs(np.nan_to_num(data, posinf=0, neginf=0)).mean(axis=(0, 1, 2))
        bright = means >= _UNWEIGHTED * means.max()
        data, acquisition = data.compress(bright, axis=3), acquisition[bright]
    return Series(data, pair.headers[0].grid, acquisition), pair.reverse


def _is_own_reverse(source: Source) -> bool:
    directions = _directions(source.scans)
    return any(f"{direction}-" in directions for direction in directions)


def _linked(
    source: Source, others: Sequence[ImageFiles], diffusion: Sequence[ImageFiles]
) -> tuple[ImageFiles, ...]:
    scan = source.scans[0]
    fields = set(strings_of(scan, "B0FieldSource") or strings_of(scan, "B0FieldIdentifier"))
    names = {image.name.partition(".")[0] for image in source.images}
    session = [other for other in others if other.entities.get("ses") == scan.entities.get("ses")]
    turned = [
        other
        for other in session
        if other in diffusion and other.entities.get("dir") != scan.entities.get("dir")
    ]
    own = [without(each.entities, ["dir"]) for each in source.scans]
    identified = [other for other in others if fields & set(strings_of(other, "B0FieldIdentifier"))]
    # Runs of one direction may share an identifier, and were not meant as each other's reverse.
    twins = [o for o in identified if o in diffusion and o not in turned]
    identified = [
        o for o in identified if o not in twins or _directions([o]) != _directions([scan])
    ]
    return tuple(
        # Labs reuse one identifier in every session, although BIDS wants it unique to a subject.
        [other for other in identified if other in session]
        or identified
        or [other for other in others if names & _intended_for(other)]
        or [other for other in turned if without(other.entities, ["dir"]) in own]
        or turned[:1]
    )


def _times(scans: Sequence[ImageFiles], headers: Sequence[Header], keep: Array) -> dict[str, Any]:
    """Return the inversion and echo times of some volumes, or None for those that are unknown."""
    problems, wanted = Problems(), ("inversion_times", "echo_times")
    parts = [read_timings(scan, problems) for scan in scans]
    problems.raise_any()
    parts = [{key: part[key] for key in wanted if all(key in p for p in parts)} for part in parts]
    times = join_timings(parts, [h.path for h in headers], [h.volumes for h in headers])
    return {key: times[key][keep] if key in times else None for key in wanted}


def _may_oppose(first: list[str], second: list[str]) -> bool:
    """Let an unknown direction pass, so that the error can name the field that is missing."""
    return not (first and second) or (first != second and first[0][:1] == second[0][:1])


def _intended_for(scan: ImageFiles) -> set[str]:
    """Return the stems, which are the same in a BIDS URI and in a relative path."""
    return {
        re.split(r"[/\\:]", path)[-1].partition(".")[0] for path in strings_of(scan, "IntendedFor")
    }


def _directions(scans: Sequence[ImageFiles]) -> set[str]:
    return {text for scan in scans for text in strings_of(scan, "PhaseEncodingDirection")}


def _gradients(scans: Sequence[ImageFiles], headers: Sequence[Header]) -> tuple[Array, Array]:
    """Return the b-values and vectors of reversed images, with zeros where they are unusable."""
    tables = []
    for scan, header in zip(scans, headers, strict=True):
        table = Problems().attempt(
            read_gradients, scan, volumes=header.volumes, affine=header.grid.affine
        )
        tables.append(
            np.column_stack([table.bvals, table.bvecs]) if table else np.zeros((header.volumes, 4))
        )
    joined = np.nan_to_num(np.concatenate(tables))
    return joined[:, 0], joined[:, 1:]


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
