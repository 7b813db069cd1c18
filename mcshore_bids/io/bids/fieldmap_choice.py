"""Choosing the field maps of a series among a subject's images, by their metadata."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
from nibabel.affines import voxel_sizes

from mcshore_bids.errors import InputError, InputErrors, Problems
from mcshore_bids.io.bids.encoding import polarity, scanner_direction
from mcshore_bids.io.bids.fieldmap_links import (
    Declared,
    Link,
    MeantForOthers,
    doubts,
    find_link,
    readout_ratio,
    shims_differ,
)
from mcshore_bids.io.bids.fieldmaps import (
    MAGNITUDES,
    MEASUREMENTS,
    check_fieldmap,
    is_gradient_echo,
)
from mcshore_bids.io.bids.joining import grouped, join_scans, other_entities
from mcshore_bids.io.bids.sidecars import metadata_of
from mcshore_bids.io.bids.source import FieldMapFiles, ImageFiles, Source, UnusedImage
from mcshore_bids.io.formats.images import read_header, same_grid
from mcshore_bids.io.formats.text import read_table

#: Why one field map comes before another, in the order of the entries of `_preference`.
_PREFERENCES = (
    "is linked to the series within its session",
    "is linked to the series more directly",
    "has the series' shim",
    "is of a kind that gives a more exact field",
    "is closer to the series' protocol",
    "was acquired nearer in time",
    "is as near in time, and closer in name or order",
)
_DAY = 24 * 3600


def choose_fieldmaps(
    source: Source,
    images: Sequence[ImageFiles],
    *,
    excluded: Collection[Path] = (),
    reversed_only: bool = False,
    b0_threshold: float = 50.0,
) -> Source:
    """Return a source with its usable field maps, best first, and why any other is not used.

    Parameters
    ----------
    source
        The series to correct. One that is preprocessed gets none.
    images
        The subject's raw ``dwi``, ``sbref``, ``epi`` and gradient-echo images.
    excluded
        Those of them that the user's filter leaves out.
    reversed_only
        Take only reversed scans, as FSL's topup needs.
    b0_threshold
        In s/mm². A reversed scan needs a volume up to it.
    """
    if source.preprocessed:
        return source
    choice = _Choice(source, images)
    others = list(_acquisitions([scan for scan in images if scan not in source.scans]))
    for other in others:
        choice.consider(other, excluded, b0_threshold)
    choice.pair_other_axes()
    choice.add_same_directions(wanted=not reversed_only)
    for other in [each for each in choice.links if reversed_only and not choice.is_reversed(each)]:
        del choice.links[other]
        cause = "topup takes only a scan with the opposite phase encoding"
        choice.reject(InputError(other[0].image, cause, "To use it, give `--preproc distortion`."))
    ranked = choice.rank(others)
    # A later one is tried if the first fails the checks on its images, but never a doubtful one.
    usable = (*ranked[:1], *(each for each in ranked[1:] if not doubts(source.scans, each)))
    first = next(filter(choice.is_reversed, usable), ())
    reverse = tuple(scan for scan in first if choice.polarity((scan,)) != 1)
    return replace(source, reverse=reverse, fieldmaps=usable, unused=tuple(choice.unused))


class _Choice:
    """The candidates for one series, while they are sorted into usable and unused."""

    def __init__(self, source: Source, images: Sequence[ImageFiles]) -> None:
        self.series, self.declared = source.scans, Declared.by([*source.scans, *images])
        self.direction = scanner_direction(source.scans[0])
        self.links: dict[FieldMapFiles, Link] = {}
        self.unused: list[UnusedImage] = []

    def polarity(self, other: FieldMapFiles) -> int | None:
        """Return −1 for the opposite phase encoding, 1 for the same, and 0 for another axis."""
        if is_gradient_echo(other):
            return None
        return polarity(self.direction, scanner_direction(other[0]))

    def is_reversed(self, other: FieldMapFiles) -> bool:
        return not is_gradient_echo(other) and self.polarity(other) != 0

    def reject(self, problem: InputError | InputErrors, *, expected: bool = False) -> None:
        errors = problem.errors if isinstance(problem, InputErrors) else [problem]
        expected = expected or isinstance(problem, MeantForOthers)
        self.unused += [UnusedImage(e, expected) for e in errors if isinstance(e, InputError)]

    def consider(self, other: FieldMapFiles, excluded: Collection[Path], threshold: float) -> None:
        """Accept an acquisition, reject it with a reason, or ignore it as unrelated."""
        link = Problems().attempt(find_link, self.series, other, self.declared)
        explicit = link in (Link.IDENTIFIER, Link.INTENDED_FOR)
        if not explicit and _session(other) != _session(self.series):
            return
        first, sign = other[0], self.polarity(other)
        is_fieldmap = first.image.parent.name == "fmap"
        named_apart = first.entities.get("dir") != self.series[0].entities.get("dir")
        may_oppose = sign == -1 or (sign is None and named_apart)
        if not (is_fieldmap or may_oppose or (explicit and (sign != 1 or named_apart))):
            return
        try:
            if first.image in excluded:
                raise MeantForOthers(first.image, "--bids-filter-file leaves it out")
            if sign == 1 and not (is_fieldmap and explicit):
                raise _same_direction(other)
            link = find_link(self.series, other, self.declared)
            check_fieldmap(other, threshold)
            self.links[other] = link
        except (InputError, InputErrors) as problem:
            self.reject(problem, expected=not (is_fieldmap or explicit))

    def pair_other_axes(self) -> None:
        """Replace the scans that are encoded along another axis by their opposite pairs."""
        single = {each: self.links.pop(each) for each in [*self.links] if self.polarity(each) == 0}
        pairs = sorted(combinations(single, 2), key=lambda pair: _name_distance(*pair))
        for one, other in pairs:
            opposite = polarity(scanner_direction(one[0]), scanner_direction(other[0])) == -1
            if opposite and {one, other} <= single.keys() and _session(one) == _session(other):
                self.links[one + other] = max(single.pop(one), single.pop(other))
        for each in single:
            cause = "it is phase-encoded on another axis than the series, and has no opposite scan"
            remedy = "Link its opposite scan too, or correct its PhaseEncodingDirection."
            self.reject(InputError(each[0].image, cause, remedy))

    def add_same_directions(self, *, wanted: bool) -> None:
        """Join each image that is encoded like the series to the reversed scan of the same name.

        The two give the field by themselves if their contrast is too far from the series'.
        """
        for same in [each for each in self.links if self.polarity(each) == 1]:
            del self.links[same]
            for other in self.links if wanted else ():
                named_alike = _name_distance(same, other) == 0 and other[0].suffix == same[0].suffix
                if (
                    named_alike
                    and self.polarity(other) == -1
                    and _acquired_together(same[0], other[0])
                ):
                    self.links[other + same] = self.links.pop(other)
                    break
            else:
                self.reject(_same_direction(same))

    def rank(self, others: Sequence[FieldMapFiles]) -> list[FieldMapFiles]:
        """Sort the usable field maps, and note why each comes after the first."""
        times = _acquisition_times([self.series, *self.links])
        keys = {each: self._preference(each, times, others) for each in self.links}
        ranked = sorted(keys, key=keys.__getitem__)
        for other in ranked[1:]:
            differences = zip(_PREFERENCES, keys[ranked[0]], keys[other], strict=True)
            reason = next((text for text, a, b in differences if a != b), "comes first by name")
            remedy = "To use it instead, link only this one, or choose with --bids-filter-file."
            error = InputError(other[0].image, f"{ranked[0][0].image.name} {reason}", remedy)
            self.reject(error, expected=other[0].image.parent.name != "fmap")
        return ranked

    def _preference(
        self,
        other: FieldMapFiles,
        times: dict[FieldMapFiles, float],
        others: Sequence[FieldMapFiles],
    ) -> tuple[object, ...]:
        series, link = self.series, self.links[other]
        # An sbref's contrast is not quite that of b = 0, and a gradient echo must be registered.
        kind = (is_gradient_echo(other), not self.is_reversed(other), other[0].suffix == "sbref")
        gap = abs(times[other] - times[series])
        # Of AP, PA, AP, PA at equal intervals, the second AP goes with the second PA.
        order = abs(_position(series, others) - _position(other, others))
        return (
            link == Link.SAME_SESSION or _session(other) != _session(series),
            link,
            shims_differ(series, other),
            kind,
            (_voxel_size(other) != _voxel_size(series), round(readout_ratio(series, other), 1)),
            min(gap, abs(_DAY - gap)),
            (_name_distance(series, other), order),
        )


def _same_direction(scans: FieldMapFiles) -> InputError:
    cause = "its PhaseEncodingDirection is the same as that of the series"
    return MeantForOthers(scans[0].image, cause, "If it is opposite, correct its sidecar.")


def _acquisitions(images: Sequence[ImageFiles]) -> Iterator[FieldMapFiles]:
    """Group images into the acquisitions that could each be a field map, or half of one."""
    images = [scan for scan in images if scan.entities.get("part", "mag") == "mag"]
    for suffix in ("epi", "dwi", "sbref"):
        yield from (s.scans for s in join_scans([each for each in images if each.suffix == suffix]))
    magnitudes = [scan for suffix in MAGNITUDES for scan in images if scan.suffix == suffix]
    measured = [scan for suffix in MEASUREMENTS for scan in images if scan.suffix == suffix]
    for group in grouped(measured, _gradient_echo_key):
        # Converters may give a magnitude image another run or acq than its phase.
        fitting = [scan for scan in magnitudes if _acquired_together(scan, group[0])]
        yield (*group, *sorted(fitting, key=lambda scan: _name_distance(group, [scan]))[:1])


def _gradient_echo_key(scan: ImageFiles) -> tuple[object, ...]:
    return other_entities(scan.entities, ()), scan.suffix.rstrip("12")


def _acquired_together(one: ImageFiles, other: ImageFiles) -> bool:
    first, second = (Problems().attempt(read_header, scan.image) for scan in (one, other))
    if not (first and second):
        return one.entities == other.entities
    return one.image.parent == other.image.parent and same_grid(first.grid, second.grid)


def _session(scans: Sequence[ImageFiles]) -> str | None:
    return scans[0].entities.get("ses")


def _name_distance(one: Sequence[ImageFiles], other: Sequence[ImageFiles]) -> int:
    first, second = (other_entities(scans[0].entities, ["dir"]) for scans in (one, other))
    return len(first ^ second)


def _voxel_size(scans: Sequence[ImageFiles]) -> list[float]:
    header = Problems().attempt(read_header, scans[0].image)
    return sorted(np.round(voxel_sizes(header.grid.affine), 1)) if header else []


def _position(scans: FieldMapFiles, others: Sequence[FieldMapFiles]) -> int:
    """Count the session's earlier acquisitions of the same suffix and phase encoding."""
    direction = scanner_direction(scans[0])
    same = [
        each
        for each in others
        if (each[0].suffix, _session(each)) == (scans[0].suffix, _session(scans))
        and polarity(direction, scanner_direction(each[0])) == 1
    ]
    times = _acquisition_times([scans, *same])
    return sum(times[each] < times[scans] for each in same)


def _acquisition_times(acquisitions: Sequence[FieldMapFiles]) -> dict[FieldMapFiles, float]:
    """Order acquisitions by the first that all have of the time of day, SeriesNumber and run."""
    for measure in (_time_of_day, _series_number, _run_number):
        times = {each: time for each in acquisitions if (time := measure(each[0])) is not None}
        if times.keys() == set(acquisitions):
            return times
    return dict.fromkeys(acquisitions, 0)


def _time_of_day(scan: ImageFiles) -> float | None:
    """Return the start of a scan in seconds, from its sidecar or the session's ``scans.tsv``."""
    metadata = metadata_of(scan)
    texts = metadata.strings("AcquisitionTime") + metadata.strings("AcquisitionDateTime")
    for path in () if texts else scan.image.parents[1].glob("sub-*_scans.tsv"):
        table = Problems().attempt(read_table, path, key="filename")
        if table is not None and "acq_time" in table:
            texts += [*table["acq_time"][table["filename"].str.endswith(scan.image.name)]]
    clock = re.search(r"(\d+):(\d+):(\d+(?:\.\d+)?)", " ".join(texts))
    return float(np.dot([float(part) for part in clock.groups()], [3600, 60, 1])) if clock else None


def _series_number(scan: ImageFiles) -> float | None:
    return metadata_of(scan).number("SeriesNumber")


def _run_number(scan: ImageFiles) -> float | None:
    return float(run) if (run := scan.entities.get("run", "")).isdecimal() else None
