"""The inversion, echo, repetition and pulse times of a series, from its sidecars and tables."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.errors import InputError, Problems
from mcshore_bids.io.bids.sidecars import Field, Metadata
from mcshore_bids.io.bids.source import ImageFiles, parse_name
from mcshore_bids.io.formats import units
from mcshore_bids.io.formats.gradients import check_length
from mcshore_bids.io.formats.numbers import parse_numbers
from mcshore_bids.io.formats.slice_columns import read_slice_columns
from mcshore_bids.io.formats.text import MISSING, fold_name, read_table, read_text
from mcshore_bids.model.acquisition import ECHO_TOLERANCE

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Kind:
    """One timing: its plausible values, its sidecar fields, and its column in a ``_dwi.tsv``.

    The `fields` must agree with each other. The `exact` ones replace them where they are given.
    If it is `optional`, some volumes of a series may lack it, and have NaN. The field `by_slice`
    has a list for each volume, and wins over all others.
    """

    range: units.TimeRange
    fields: tuple[str, ...]
    column: str | None = None
    exact: tuple[str, ...] = ()
    optional: bool = False
    by_slice: str | None = None


#: By the name of the argument of `Acquisition`. The first field is the usual one.
KINDS = {
    "inversion_times": Kind(
        units.INVERSION,
        ("InversionTime", "InversionTimePerVolume"),
        "inversion_time",
        optional=True,
        by_slice="InversionTimePerSlice",
    ),
    "echo_times": Kind(units.ECHO, ("EchoTime", "EchoTimePerVolume"), "echo_time"),
    "repetition_time": Kind(
        units.REPETITION,
        ("RepetitionTime", "RepetitionTimePerVolume"),
        "repetition_time",
        # The time between inversions, as BIDS and dcm2niix name it. A volume may take several.
        exact=("RepetitionTimePreparation", "RepetitionTimeInversion"),
        by_slice="RepetitionTimePerSlice",
    ),
    "big_delta": Kind(units.BIG_DELTA, ("BigDelta", "LargeDelta")),
    "small_delta": Kind(units.SMALL_DELTA, ("SmallDelta",)),
}
_PULSES = ("big_delta", "small_delta")
#: Pulse timings that vary by less than this fraction are one timing: sidecars round them.
_PULSE_TOLERANCE = 0.01
_ANY_SECONDS = units.TimeRange(0, np.inf, np.inf)


@dataclass(frozen=True)
class Timing:
    """A timing as written, with its name and the file or option that gave it.

    `values` is one number, (volumes,), or (volumes, slices) with the slices along the voxel axis.
    """

    values: Array
    name: str
    path: Path

    @property
    def per_volume(self) -> bool:
        """Whether it was written as a list."""
        return self.values.ndim > 0

    @property
    def known(self) -> Array:
        """The values (n,) that are not NaN."""
        return np.asarray(self.values[~np.isnan(self.values)])


def read_timings(scan: ImageFiles, problems: Problems) -> dict[str, Timing]:
    """Return a scan's timings as written, by their key in `KINDS`. Faults go to `problems`."""
    metadata = problems.attempt(Metadata, scan.sidecars) or Metadata(())
    columns = (problems.attempt(_read_columns, scan.table) if scan.table else None) or {}
    timings: dict[str, Timing] = {}
    for key, kind in KINDS.items():
        given = [columns[key]] if key in columns else []
        exact = _written(metadata, kind.exact, problems)
        if key == "repetition_time" and not exact:
            exact = _between_excitations(metadata, timings.get("inversion_times"), problems)
        given += exact or _written(metadata, kind.fields, problems, kind.optional)
        if field := kind.by_slice and metadata.find(kind.by_slice):
            given += filter(None, [problems.attempt(_from_lists, field, kind.optional)])
        if timing := problems.attempt(_choose, given):
            timings[key] = replace(timing, values=along_voxel_axis(timing.values, metadata))
    return timings


def along_voxel_axis(values: Array, metadata: Metadata) -> Array:
    """Reverse values (volumes, slices) if ``SliceEncodingDirection`` ends in a minus sign.

    As for BIDS's ``SliceTiming``, the first value is then that of the slice with the largest index.
    """
    reverse = any(text.endswith("-") for text in metadata.strings("SliceEncodingDirection"))
    return values[:, ::-1] if reverse and values.ndim == 2 else values


def option_timings(**options: float | None) -> dict[str, Timing]:
    """Return the timings that the user gave on the command line, by their key in `KINDS`."""
    return {
        key: Timing(
            np.array(value, float), KINDS[key].fields[0], Path("--" + key.replace("_", "-"))
        )
        for key, value in options.items()
        if value is not None
    }


def shared_timings(parts: Sequence[Mapping[str, Timing]]) -> list[dict[str, Timing]]:
    """Keep the timings that every image has, and the pulse timings only as a pair."""
    keys = [key for key in KINDS if all(key in part for part in parts)]
    keys = keys if set(_PULSES) <= set(keys) else [key for key in keys if key not in _PULSES]
    return [{key: part[key] for key in keys} for part in parts]


def join_timings(
    parts: Sequence[Mapping[str, Timing]],
    images: Sequence[Path],
    volumes: Sequence[int],
    *,
    trust_units: bool = False,
) -> dict[str, Any]:
    """Check the timings of a series' images, and return them as arguments of `Acquisition`.

    Parameters
    ----------
    parts
        For each image, from `read_timings`.
    images
        Their paths, for errors.
    volumes
        How many each has.
    trust_units
        Take the times as seconds, whatever their size.

    Returns
    -------
    dict
        In seconds, with one value for each volume. A volume without inversion has NaN. A pulse
        timing is one number, unless it changes with the echo time. A timing that any image gives
        by slice is (volumes, slices).
    """
    problems = Problems()
    joined: dict[str, list[Timing]] = {}
    for key, kind in KINDS.items():
        given = [part.get(key) for part in parts]
        kind = replace(kind, range=_ANY_SECONDS) if trust_units else kind
        if any(given) and (seconds := problems.attempt(_in_seconds, kind, given, images, volumes)):
            joined[key] = seconds
    for inversion, repetition in zip(
        joined.get("inversion_times", []), joined.get("repetition_time", []), strict=False
    ):
        problems.attempt(_check_order, inversion, repetition, "the repetition time")
    for small, big in zip(joined.get("small_delta", []), joined.get("big_delta", []), strict=False):
        problems.attempt(_check_order, small, big, "the pulse separation Δ")
    problems.attempt(_check_pulses, parts[0], joined)
    problems.raise_any()
    arrays = {key: np.concatenate([part.values for part in own]) for key, own in joined.items()}
    constant = [key for key in _PULSES if key in arrays and not _varies(arrays[key])]
    return arrays | {key: float(arrays[key][0]) for key in constant}


def parse_times(path: Path, cells: Sequence[str], places: Sequence[str], optional: bool) -> Array:
    """Call `parse_numbers`. If the timing is `optional`, a cell that says ``n/a`` becomes NaN."""
    absent = np.array([optional and cell.lower() == MISSING for cell in cells], bool)
    values, given = np.full(len(cells), np.nan), np.flatnonzero(~absent).tolist()
    values[given] = parse_numbers(path, [cells[n] for n in given], [places[n] for n in given])
    return values


def _written(
    metadata: Metadata, names: Sequence[str], problems: Problems, optional: bool = False
) -> list[Timing]:
    fields = filter(None, map(metadata.find, names))
    return list(filter(None, (problems.attempt(_from_field, field, optional) for field in fields)))


def _between_excitations(
    metadata: Metadata, inversion: Timing | None, problems: Problems
) -> list[Timing]:
    """Return ``RepetitionTimeExcitation`` where each excitation has an inversion of its own.

    Beside it, dcm2niix gives the time between volumes as ``RepetitionTime``.
    """
    if inversion is None or "3D" in map(str.upper, metadata.strings("MRAcquisitionType")):
        return []
    given = _written(metadata, ["RepetitionTimeExcitation"], problems)
    return [timing for timing in given if _longest(timing) >= max(_longest(inversion), 0.5)]


def _longest(timing: Timing) -> float:
    """Return the longest time in seconds. No recovery takes a minute, so more is milliseconds."""
    longest = float(np.max(timing.known, initial=0))
    return longest / 1e3 if longest > units.REPETITION.longest else longest


def _from_field(field: Field, optional: bool) -> Timing | None:
    listed = isinstance(field.value, list)
    items = field.value if listed else [field.value]
    check_length(field.path, f"values of {field.name}", len(items), field.path, None)
    # MATLAB writes a column as a list of lists, and a template may leave numbers in quotes.
    items = [item[0] if isinstance(item, list) and len(item) == 1 else item for item in items]
    items = [MISSING if item is None else item for item in items]
    if any(isinstance(item, list) for item in items):
        remedy = "If each slice has its own inversion time, name it InversionTimePerSlice."
        raise InputError(field.path, f"{field.name} has a list for each volume", remedy)
    cells = [item.strip() if isinstance(item, str) else repr(item) for item in items]
    places = [f"{field.name} of volume {n}" for n in range(len(cells))]
    values = parse_times(field.path, cells, places if listed else [field.name], optional)
    if len(values) and np.isnan(values).all() and optional:
        return None
    if len(values) != 1 or (listed and fold_name(field.name).endswith("pervolume")):
        return Timing(values, field.name, field.path)
    # Converters write 0 for a timing that does not apply or is not known.
    return Timing(values.reshape(()), field.name, field.path) if values[0] != 0 else None


def _from_lists(field: Field, optional: bool) -> Timing:
    """Read a field with a list for each volume. A volume without inversion may be one ``null``."""
    rows = field.value if isinstance(field.value, list) else []
    lengths = {len(row) for row in rows if isinstance(row, list)}
    remedy = "Give one list for each volume, with one value for each slice."
    if not lengths or any(not isinstance(row, list) and row is not None for row in rows):
        raise InputError(field.path, f"{field.name} is not a list of lists", remedy)
    if len(lengths) > 1:
        cause = f"the lists of {field.name} have from {min(lengths)} to {max(lengths)} values"
        raise InputError(field.path, cause, remedy)
    count = lengths.pop()
    items = [item for row in rows for item in row or [None] * count]
    texts = [MISSING if item is None else str(item).strip() for item in items]
    cells, first, inverse = np.unique(texts, return_index=True, return_inverse=True)
    places = [f"{field.name} of volume {n // count}, slice {n % count}" for n in first]
    values = parse_times(field.path, cells.tolist(), places, optional)[inverse]
    return Timing(values.reshape(len(rows), count), field.name, field.path)


def _read_columns(path: Path) -> dict[str, Timing]:
    known = {kind.column: key for key, kind in KINDS.items() if kind.column}
    if by_slice := read_slice_columns(path):
        return {known[name]: Timing(v, name, path) for name, v in by_slice.items() if name in known}
    text = fold_name(read_text(path))
    required = next((column for column in known if fold_name(column) in text), None)
    if required is None:
        return {}
    table = read_table(path, key=required)
    keys = {fold_name(column): key for column, key in known.items()}
    columns = {}
    for name in table.columns:
        if (key := keys.get(fold_name(name))) and not (table[name] == MISSING).all():
            places = [f"{name} of volume {row}" for row in range(len(table))]
            values = parse_times(path, table[name].tolist(), places, KINDS[key].optional)
            columns[key] = Timing(values, name, path)
    return columns


def _choose(given: list[Timing]) -> Timing | None:
    """Prefer a list, since a converter leaves the first volume's time beside it as a number."""
    if not given:
        return None
    finest = max(timing.values.ndim for timing in given)
    first, *others = [timing for timing in given if timing.values.ndim == finest]
    for other in others:
        if not _same_times(first.values, other.values):
            cause = f"{other.name} disagrees with {first.name} in {first.path.name}"
            raise InputError(other.path, cause, "Keep the right one.")
    return first


def _same_times(first: Array, second: Array) -> bool:
    return first.shape == second.shape and any(
        np.allclose(first, second * factor, rtol=1e-3, atol=0, equal_nan=True)
        for factor in (1, 1e3, 1e-3)
    )


def _in_seconds(
    kind: Kind, given: Sequence[Timing | None], images: Sequence[Path], volumes: Sequence[int]
) -> list[Timing]:
    """Return one value for each volume of each image."""
    problems = Problems()
    # An image that is one of a numbered set of inversions or echoes has lost its field.
    timed = {_scanner_series(image) for image, timing in zip(images, given, strict=True) if timing}
    for timing, image, count in zip(given, images, volumes, strict=True):
        if timing is None:
            if kind.optional and _scanner_series(image) not in timed:
                continue
            cause = f"it has no {kind.fields[0]}, and other images of its series have"
            problems.add(InputError(image, cause, "Add it to the sidecar."))
        elif timing.per_volume:
            what = f"values of {timing.name}"
            problems.attempt(check_length, timing.path, what, len(timing.values), image, count)
    problems.raise_any()
    found = iter(_units(kind, [timing for timing in given if timing]))
    slices = max(timing.values.shape[1:] for timing in given if timing)
    seconds = []
    for timing, image, count in zip(given, images, volumes, strict=True):
        values = timing.values / next(found).divisor if timing else np.array(np.nan)
        timing = timing or Timing(values, kind.fields[0], image)
        seconds.append(replace(timing, values=np.full((*slices, count), values.T).T))
    return seconds


def _scanner_series(image: Path) -> frozenset[tuple[str, str]]:
    """Return an image's entities without the numbers of its inversion and echo."""
    return frozenset(
        item for item in parse_name(image)[0].items() if item[0] not in ("inv", "echo")
    )


def _units(kind: Kind, timings: list[Timing]) -> list[units.Unit]:
    """Find one unit for all the images, as 20 is clearly ms beside 3000; else one for each."""
    if kind.optional:
        timings = [replace(timing, values=timing.known) for timing in timings]
    pooled = kind.range.units(np.concatenate([timing.values.ravel() for timing in timings]))
    found = pooled * len(timings)
    if len(pooled) != 1:
        hint = "If it is in seconds already, give --trust-units."
        found = [kind.range.unit(t.values, name=t.name, path=t.path, hint=hint) for t in timings]
    converted = [each for each, unit in zip(timings, found, strict=True) if unit != units.SECONDS]
    if converted:
        values = np.concatenate([timing.values.ravel() for timing in converted])
        logger.warning(
            "%s: %s (%s) was read as milliseconds. Times should be in seconds.",
            ", ".join(dict.fromkeys(timing.path.name for timing in converted)),
            converted[0].name,
            units.span(values),
        )
    return found


def _check_order(shorter: Timing, longer: Timing, meaning: str) -> None:
    times = np.reshape(np.broadcast_arrays(shorter.values.T, longer.values.T), (2, -1))
    shorter, longer = replace(shorter, values=times[0]), replace(longer, values=times[1])
    worst = np.argmax(np.nan_to_num(shorter.values) - longer.values)
    if shorter.values[worst] > longer.values[worst]:
        where = "" if longer.path == shorter.path else f" in {longer.path.name}"
        cause = (
            f"{shorter.name} ({shorter.values[worst]:g} s) exceeds {meaning} "
            f"({longer.name}{where}, {longer.values[worst]:g} s)"
        )
        raise InputError(shorter.path, cause, "Correct the one that is wrong.")


def _check_pulses(given: Mapping[str, Timing], joined: Mapping[str, list[Timing]]) -> None:
    for key, other in (_PULSES, _PULSES[::-1]):
        if key in given and other not in given:
            field, option = KINDS[other].fields[0], other.replace("_", "-")
            cause = f"{KINDS[key].fields[0]} is given without {field}"
            raise InputError(
                given[key].path, cause, f"Add {field} to the sidecar, or use --{option}."
            )
        if key not in joined:
            continue
        times = np.concatenate([timing.values for timing in joined[key]])
        echoes = np.concatenate(
            [each.values for each in joined.get("echo_times", [])] or [0 * times]
        )
        if any(
            _varies(times[np.abs(echoes - echo) <= ECHO_TOLERANCE]) for echo in np.unique(echoes)
        ):
            cause = f"{joined[key][0].name} varies at one echo time ({units.span(times)} s)"
            remedy = (
                "The model has one diffusion time. Put each in a series of its own, or give one "
                "for all volumes with --big-delta and --small-delta."
            )
            raise InputError(joined[key][-1].path, cause, remedy)


def _varies(times: Array) -> bool:
    return bool(np.ptp(times) > _PULSE_TOLERANCE * times.max())
