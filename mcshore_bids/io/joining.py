"""Deciding which images are parts of one series."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from mcshore_bids.io.problems import Problems
from mcshore_bids.io.source import Scan, Source
from mcshore_bids.io.timings import Timing, read_timings

#: These describe an input file, and not the series that comes of it.
_NOT_IN_OUTPUTS = ("part", "desc")


def join_scans(scans: Sequence[Scan]) -> list[Source]:
    """Make one source of the images that differ only in their inversion or echo time.

    Images told apart by ``inv-`` are always joined, and those told apart by ``echo-`` if they
    have inversion times. ``acq-`` has many uses, so it joins only images that each have one
    inversion time, and only if these differ.
    """
    faults = {scan: Problems() for scan in scans}
    times = {scan: read_timings(scan, faults[scan]).get("inversion_times") for scan in scans}
    series: list[list[Scan]] = []
    singles: list[Scan] = []
    for group in _group(scans, ignoring=("inv", "echo")):
        own = [times[scan] for scan in group]
        if not any(own) and not any("inv" in scan.entities or faults[scan] for scan in group):
            series += [[scan] for scan in group]
        elif _count_times(own) > 1:
            series.append(group)
        else:
            # An image with a faulty sidecar stays with its series, which must not go on without it.
            singles += group
    for group in _group(singles, ignoring=("acq", "inv", "echo")):
        joined = _count_times(times[scan] for scan in group) > 1
        series += [group] if joined else _group(group, ignoring=("inv", "echo"))
    return _name_apart([_source(group) for group in series])


def without(entities: dict[str, str], keys: Iterable[str]) -> dict[str, str]:
    """Return the entities other than `keys`."""
    return {key: value for key, value in entities.items() if key not in keys}


def _group(scans: Sequence[Scan], *, ignoring: tuple[str, ...]) -> list[list[Scan]]:
    groups = defaultdict(list)
    for scan in scans:
        groups[frozenset(without(scan.entities, ignoring).items())].append(scan)
    return list(groups.values())


def _count_times(timings: Iterable[Timing | None]) -> int:
    return len({time for timing in timings if timing for time in timing.values.ravel().tolist()})


def _source(scans: list[Scan]) -> Source:
    shared = {
        key: value
        for key, value in without(scans[0].entities, _NOT_IN_OUTPUTS).items()
        if all(scan.entities.get(key) == value for scan in scans)
    }
    return Source(shared, tuple(scans), preprocessed="desc" in scans[0].entities)


def _name_apart(sources: list[Source]) -> list[Source]:
    """Keep a joined series from taking the name of a plain image beside it."""
    names = [source.name for source in sources]
    named = []
    for source in sources:
        if len(source.scans) > 1 and names.count(source.name) > 1:
            first = {key: source.entities[key] for key in ("sub", "ses") if key in source.entities}
            rest = without(source.entities, ["acq"])
            label = source.entities.get("acq", "") + "joined"
            source = Source(
                first | {"acq": label} | rest, source.scans, preprocessed=source.preprocessed
            )
        named.append(source)
    return named
