"""Deciding which images are parts of one series."""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

from mcshore_bids.errors import Problems
from mcshore_bids.io.bids.sidecars import metadata_of
from mcshore_bids.io.bids.source import ImageFiles, Source
from mcshore_bids.io.formats.gradients import peek_gradients
from mcshore_bids.io.formats.images import like_voxels, peek_volumes, read_header, same_grid
from mcshore_bids.io.formats.timings import Timing, read_timings

logger = logging.getLogger(__name__)

Item = TypeVar("Item")

#: These describe an input file, and not the series that comes of it.
_NOT_IN_OUTPUTS = ("part", "desc")


def join_scans(scans: Sequence[ImageFiles]) -> list[Source]:
    """Make one source of the images that are parts of one acquisition.

    These are the images with one ``MultipartID`` and one phase encoding, and those that differ
    only in their inversion or echo time.
    """
    parts = grouped(filter(_multipart_key, scans), _multipart_key)
    series = [group for group in parts if len(group) > 1]
    rest = [scan for scan in scans if not any(scan in group for group in series)]
    return _name_apart([_source(group) for group in [*series, *_by_times(rest)]])


def join_sources(sources: Sequence[Source], entities: Sequence[str]) -> list[Source]:
    """Make one source of those that differ only in some entities, as ``--join`` asks."""
    joined = []
    for group in _alike(sources, entities):
        merged = _source([scan for source in group for scan in source.scans])
        originals = tuple(scan for source in group for scan in source.originals)
        joined.append(replace(merged, originals=originals) if len(group) > 1 else group[0])
    return _name_apart(joined)


def suggest_joins(sources: Sequence[Source]) -> None:
    """Name ``--join`` where series that are fitted apart look like parts of one acquisition."""
    for entity in ("run", "acq", "echo", "ses"):
        for group in _alike(sources, [entity]):
            if len(group) > 1 and (found := _complementary(group, sessions=entity == "ses")):
                logger.log(
                    found[0],
                    "%s differ in their %s, and are fitted apart. If they are parts of one "
                    "acquisition, give --join %s.",
                    " and ".join([", ".join(each.name for each in group[:-1]), group[-1].name]),
                    found[1],
                    entity,
                )


def scanner_series(scans: Sequence[ImageFiles]) -> list[int]:
    """Return the scanner series of each image, from 0. The echoes of one share a receiver gain."""
    keys = [other_entities(scan.entities, ["echo"]) for scan in scans]
    return [list(dict.fromkeys(keys)).index(key) for key in keys]


def without(entities: dict[str, str], keys: Iterable[str]) -> dict[str, str]:
    """Return the entities other than `keys`."""
    return {key: value for key, value in entities.items() if key not in keys}


def grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    """Gather the items that have one key, in the order in which they first come."""
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def other_entities(entities: dict[str, str], keys: Iterable[str]) -> frozenset[tuple[str, str]]:
    """Return `without` as a key, in which the order does not count."""
    return frozenset(without(entities, keys).items())


def _alike(sources: Sequence[Source], ignoring: Sequence[str]) -> list[list[Source]]:
    return grouped(sources, lambda one: (one.preprocessed, other_entities(one.entities, ignoring)))


def _complementary(group: list[Source], *, sessions: bool) -> tuple[int, str] | None:
    """Return in what series on one grid complete one another, and the level of saying so.

    Sessions are usually separate visits, so between them only the echo times count.
    """
    headers = [Problems().attempt(read_header, source.images[0]) for source in group]
    agree = like_voxels if sessions else same_grid
    if not all(each and headers[0] and agree(each.grid, headers[0].grid) for each in headers):
        return None
    timings = [[read_timings(scan, Problems()) for scan in source.scans] for source in group]
    tables = [filter(None, map(peek_gradients, source.scans)) for source in group]
    shells = [{round(b, -2) for table in own for b in table.bvals} - {0} for own in tables]
    inversions, echoes = (
        [_distinct_times(timing.get(key) for timing in own) for own in timings]
        for key in ("inversion_times", "echo_times")
    )
    if any(inversions) and not all(inversions) and not sessions:
        volumes = [sum(map(peek_volumes, source.images)) for source in group]
        # A few inversion volumes beside a longer scan without are hardly meant to stand alone.
        added = not inversions[volumes.index(max(volumes))]
        return logging.WARNING if added else logging.INFO, "use of an inversion pulse"
    # A series that has enough of its own may well be meant to stand alone.
    rules = [("inversion times", inversions, 3), ("shells", shells, 2), ("echo times", echoes, 0)]
    for name, sets, enough in rules[2:] if sessions else rules:
        if any(own != sets[0] for own in sets) and (name == "shells" or all(sets)):
            return logging.WARNING if max(map(len, sets)) < enough else logging.INFO, name
    return None


def _multipart_key(scan: ImageFiles) -> tuple[object, ...]:
    """Return what the parts of a split scan share, or nothing if it is not one."""
    metadata = metadata_of(scan)
    if not (label := metadata.strings("MultipartID")):
        return ()
    # Opposite phase encodings are distorted differently, so their voxels do not match.
    others = other_entities(scan.entities, ("acq", "run", "inv", "echo"))
    return (*label, *metadata.strings("PhaseEncodingDirection"), others)


def _by_times(scans: Sequence[ImageFiles]) -> list[list[ImageFiles]]:
    """Group the images that differ only in their inversion or echo time.

    Images told apart by ``inv-`` are always joined, and those told apart by ``echo-`` if they
    have inversion times. ``acq-`` has many uses, so it joins only images that each have one
    inversion time, and only if these differ.
    """
    faults = {scan: Problems() for scan in scans}
    times = {scan: read_timings(scan, faults[scan]).get("inversion_times") for scan in scans}
    series: list[list[ImageFiles]] = []
    singles: list[ImageFiles] = []
    for group in _group(scans, ignoring=("inv", "echo")):
        own = [times[scan] for scan in group]
        if not any(own) and not any("inv" in scan.entities or faults[scan] for scan in group):
            series += [[scan] for scan in group]
        elif len(_distinct_times(own)) > 1:
            series.append(group)
        else:
            # An image with a faulty sidecar stays with its series, which must not go on without it.
            singles += group
    for group in _group(singles, ignoring=("acq", "inv", "echo")):
        joined = len(_distinct_times(times[scan] for scan in group)) > 1
        series += [group] if joined else _group(group, ignoring=("inv", "echo"))
    return series


def _group(scans: Sequence[ImageFiles], *, ignoring: tuple[str, ...]) -> list[list[ImageFiles]]:
    return grouped(scans, lambda scan: other_entities(scan.entities, ignoring))


def _distinct_times(timings: Iterable[Timing | None]) -> set[float]:
    return {time for timing in timings if timing for time in timing.known.tolist()}


def _source(scans: list[ImageFiles]) -> Source:
    shared = {
        key: value
        for key, value in without(scans[0].entities, _NOT_IN_OUTPUTS).items()
        if all(scan.entities.get(key) == value for scan in scans)
    }
    return Source(shared, tuple(scans), preprocessed="desc" in scans[0].entities)


def _name_apart(sources: list[Source]) -> list[Source]:
    """Keep a joined series from taking the name of another: ``acq-joined``, ``acq-joined2``."""
    names, renamed = Counter(source.name for source in sources), Counter[str]()
    named = []
    for source in sources:
        if len(source.scans) > 1 and names[source.name] > 1:
            renamed[source.name] += 1
            count, own = renamed[source.name], source.entities
            label = f"{own.get('acq', '')}joined{count if count > 1 else ''}"
            first = {key: own[key] for key in ("sub", "ses") if key in own}
            source = replace(source, entities=first | {"acq": label} | without(own, ["acq"]))
        named.append(source)
    return named
