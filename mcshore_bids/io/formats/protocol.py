"""Tables with a row for each volume, such as MUDI's: direction, b-value and timings."""

import logging
import re
from collections.abc import Sequence
from itertools import permutations
from pathlib import Path

import numpy as np
import pandas as pd

from mcshore_bids.arrays import Array
from mcshore_bids.errors import InputError, Problems
from mcshore_bids.io.formats.atomic import write_tsv
from mcshore_bids.io.formats.gradients import Gradients, check_bvals, check_length, join_gradients
from mcshore_bids.io.formats.numbers import read_numbers
from mcshore_bids.io.formats.text import fold_name
from mcshore_bids.io.formats.timings import KINDS, Timing, join_timings, option_timings
from mcshore_bids.model.acquisition import Acquisition

logger = logging.getLogger(__name__)

_SKIP = "skip"
_GRADIENT = ("gx", "gy", "gz", "b")
#: The columns that hold times, each with its key in `KINDS`.
_TIMES = {
    "ti": "inversion_times",
    "te": "echo_times",
    "tr": "repetition_time",
    "big-delta": "big_delta",
    "small-delta": "small_delta",
}
#: How headers spell each column, after `fold_name`.
_SPELLINGS = {
    **{f"g{axis}": rf"(g|b?vec|grad(ient)?|dir(ection)?)?{axis}" for axis in "xyz"},
    "b": "b(val(ue)?s?)?",
    "ti": "tis?|inv(ersion)?(times?)?",
    "te": "tes?|echo(times?)?",
    "tr": "trs?|rep(etition)?(times?)?",
    "big-delta": "(big|large)delta",
    "small-delta": "(small|little)delta",
    _SKIP: "skip|index|vol(ume)?|n|no|",
}
_USE_COLUMNS = "Name them with --columns, as in --columns gx gy gz b ti te."


def read_protocol(
    path: Path,
    *,
    columns: Sequence[str] | None = None,
    repetition_time: float | None = None,
    big_delta: float | None = None,
    small_delta: float | None = None,
    b0_threshold: float = 50.0,
) -> Acquisition:
    """Read a table, and log how its columns were understood. Directions stay as written.

    Parameters
    ----------
    path
        A table of numbers, with or without a header. An inversion time of ``n/a`` marks a volume
        without inversion, and a column of times that is ``n/a`` throughout is left out.
    columns
        A name for each: ``gx gy gz b ti te tr big-delta small-delta`` or ``skip``. By default they
        come from the header, or else from the values.
    repetition_time, big_delta, small_delta
        In seconds. They win over the table.
    b0_threshold
        In s/mm².

    Returns
    -------
    Acquisition
        In seconds and s/mm².
    """
    numbers = read_numbers(path, missing=True)
    table = numbers.matrix()
    if len(table) <= len(_SPELLINGS) < table.shape[1]:
        table = table.T
    check_length(path, "rows", len(table), path, None)
    names, basis = _name_columns(path, table, numbers.heading, columns)
    named = {
        name: values
        for name, values in zip(names, table.T, strict=True)
        if name in _GRADIENT or not np.isnan(values).all()
    }
    problems = Problems()
    gradients = problems.attempt(_gradients, path, named, b0_threshold)
    options = option_timings(
        repetition_time=repetition_time, big_delta=big_delta, small_delta=small_delta
    )
    given = {key: _timing(path, name, named[name]) for name, key in _TIMES.items() if name in named}
    labels = [_label(name, values) for name, values in zip(names, table.T, strict=True)]
    logger.info("The columns of %s were read as %s, %s.", path.name, " ".join(labels), basis)
    timings = problems.attempt(join_timings, [given | options], [path], [len(table)])
    problems.raise_any()
    assert gradients is not None and timings is not None  # noqa: PT018
    return Acquisition(*gradients, **timings, b0_threshold=b0_threshold)


def write_protocol(path: Path, acquisition: Acquisition) -> Path:
    """Write a table for `read_protocol`, in seconds, with ``n/a`` for a time that is absent."""
    times = {
        "inversion_time": acquisition.inversion_times,
        "echo_time": acquisition.echo_times,
        "repetition_time": acquisition.repetition_times,
    }
    directions = dict(zip("xyz", acquisition.bvecs.T.round(6) + 0.0, strict=True))
    return write_tsv(path, pd.DataFrame({"bval": acquisition.bvals, **directions, **times}))


def _gradients(path: Path, named: dict[str, Array], b0_threshold: float) -> tuple[Array, Array]:
    bvecs = np.column_stack([named[name] for name in _GRADIENT[:3]])
    written = Gradients(check_bvals(path, named["b"]), bvecs, path, path)
    return join_gradients([written], b0_threshold=b0_threshold)


def _timing(path: Path, name: str, values: Array) -> Timing:
    """Convert milliseconds without the warning that BIDS files get: here they are the custom."""
    units = KINDS[_TIMES[name]].range.units(np.nan_to_num(values))
    return Timing(values / units[0].divisor if len(units) == 1 else values, f"column {name}", path)


def _label(name: str, values: Array) -> str:
    units = KINDS[_TIMES[name]].range.units(np.nan_to_num(values)) if name in _TIMES else []
    return f"{name}[{units[0].name}]" if len(units) == 1 else name


def _name_columns(
    path: Path, table: Array, heading: str, columns: Sequence[str] | None
) -> tuple[list[str], str]:
    """Return the name of each column, and how it is known."""
    if columns:
        words = " ".join(columns).replace(",", " ").split()
        names, basis = [_column(word) for word in words], "as --columns says"
        if None in names:
            cause = f"{words[names.index(None)]!r} is not a column"
            raise InputError("--columns", cause, f"Choose from {' '.join(_SPELLINGS)}.")
        if len(names) != table.shape[1]:
            cause = f"it has {table.shape[1]} columns, and --columns names {len(names)}"
            raise InputError(path, cause, "Name every column, using skip for those to leave out.")
    else:
        names, basis = _from_heading(heading, table.shape[1]), "from its header"
        if not names:
            names, basis = list(_from_values(path, table)), "judging by their values"
    if missing := [name for name in _GRADIENT if name not in names]:
        raise InputError(path, f"no column is {missing[0]}", _USE_COLUMNS)
    if twice := [name for name in names if name != _SKIP and names.count(name) > 1]:
        raise InputError(path, f"two columns are {twice[0]}", _USE_COLUMNS)
    return [name or _SKIP for name in names], basis


def _column(word: str) -> str | None:
    # Only its case tells the separation of the pulses from their length.
    word = {"Δ": "bigdelta", "Delta": "bigdelta", "δ": "smalldelta", "delta": "smalldelta"}.get(
        word, word
    )
    folded = fold_name(re.sub(r"(?i)[_ /](m?s|sec|s.?mm.?2)$", "", word))
    return next((name for name, forms in _SPELLINGS.items() if re.fullmatch(forms, folded)), None)


def _from_heading(heading: str, width: int) -> list[str | None]:
    """Return the columns that a header names, or nothing if it is a title or is not understood."""
    bare = re.sub(r"\([^()]*\)|\[[^][]*\]|\"", "", heading).strip(" \t;,|")
    words = re.split(r"[\t;,|]", bare) if re.search(r"[\t;,|]", bare) else bare.split()
    names = [_column(word.strip()) for word in words]
    # A last column of remarks is not among the numbers.
    if len(names) == width + 1 and not names[-1]:
        names, words = names[:-1], words[:-1]
    # pandas and R leave the column of row numbers without a name.
    names = [_SKIP, *names] if len(names) == width - 1 else names
    if len(names) != width or not set(_GRADIENT) <= set(names):
        return []
    if None in names:
        unknown = [word for word, name in zip(words[::-1], names[::-1], strict=False) if not name]
        logger.warning("Columns of unknown meaning are left out: %s.", ", ".join(unknown[::-1]))
    return names


def _from_values(path: Path, table: Array) -> list[str]:
    """Find the three columns of a direction, b beside them, and the one reading of the rest."""
    rows, width = table.shape
    counted = any(np.array_equal(table[:, 0], np.arange(rows) + start) for start in (0, 1))
    start = next(
        (at for at in range(counted, width - 2) if _are_directions(table[:, at : at + 3])), None
    )
    if start is None or width - counted < 4:
        raise InputError(
            path, f"its {width} columns are not a direction, b and timings", _USE_COLUMNS
        )
    b = start - 1 if start == counted + 1 or start + 3 == width else start + 3
    names = dict(zip((start, start + 1, start + 2, b), _GRADIENT, strict=True))
    rest = [column for column in range(counted, width) if column not in names]
    readings = [
        dict(zip(rest, order, strict=True))
        for order in permutations(("ti", "te", "tr"), len(rest))
        if _plausible(dict(zip(order, table.T[rest], strict=True)))
    ]
    # Zeros belong to b, so zeros elsewhere alone suggest that b is not where it usually is.
    if len(readings) != 1 or (table[:, b].all() and not table[:, rest].all()):
        numbers = ", ".join(str(column + 1) for column in sorted([b, *rest]))
        raise InputError(path, f"the values do not show what columns {numbers} are", _USE_COLUMNS)
    return [(names | readings[0]).get(column, _SKIP) for column in range(width)]


def _are_directions(columns: Array) -> bool:
    lengths = np.linalg.norm(np.nan_to_num(columns), axis=1)
    return bool(abs(lengths.max() - 1) < 0.1)


def _plausible(columns: dict[str, Array]) -> bool:
    seconds = {}
    for name, written in columns.items():
        values = np.nan_to_num(written) if name == "ti" else written
        units = KINDS[_TIMES[name]].range.units(values)
        if len(units) != 1:
            return False
        seconds[name] = values / units[0].divisor
    inversion, echo, repetition = (seconds.get(name) for name in ("ti", "te", "tr"))
    if inversion is not None and (np.ptp(inversion) == 0 or inversion.max() < 0.3):
        return False
    if echo is not None and echo.max() >= 0.3:
        return False
    if repetition is None:
        return True
    # A lone column of long times that vary is the inversion time.
    steady = np.ptp(repetition) == 0
    return bool(
        repetition.min() >= 0.3
        and (steady or (inversion is not None and (inversion <= repetition).all()))
    )
