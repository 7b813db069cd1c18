"""Tables with a row for each slice of each volume."""

import re
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd

from mcshore_bids.arrays import Array
from mcshore_bids.errors import InputError
from mcshore_bids.io.formats.numbers import parse_numbers
from mcshore_bids.io.formats.text import MISSING, fold_name, read_table, read_text, stamp

#: The columns of a gradient, with its direction in the frame of a ``.bvec`` file.
GRADIENT_COLUMNS = ("bval", "x", "y", "z")
_TIME_COLUMNS = ("inversion_time", "echo_time", "repetition_time")
#: The word as a cell of its own, and not as part of a title or of another column's name.
_SLICE_HEADING = re.compile(r"""(^|[\t;,|])[ "']*slice[ "']*([\t;,|]|$)""", re.I | re.M)


def read_slice_columns(path: Path) -> dict[str, Array]:
    """Return each known column as (volumes, slices), or nothing if the table is not by slice.

    Rows may come in any order. Volumes and slices are numbered from 0, or from 1 throughout.
    """
    return _remembered(path, tuple(stamp(path)))


@lru_cache(8)
def _remembered(path: Path, _stamp: tuple[int, ...]) -> dict[str, Array]:
    """Such a table is long, and finding a subject's series reads it several times."""
    if not _SLICE_HEADING.search(read_text(path)):
        return {}
    table = read_table(path, key="slice").rename(columns=fold_name)
    if "volume" not in table:
        raise InputError(path, "it has a slice column but no volume column", "Add one.")
    rows = _rows(path, *(_numbers(path, table, name) for name in ("volume", "slice")))
    names = [name for name in (*_TIME_COLUMNS, *GRADIENT_COLUMNS) if fold_name(name) in table]
    columns = {name: _numbers(path, table, name)[rows] for name in names}
    columns = {name: values for name, values in columns.items() if not np.isnan(values).all()}
    if 0 < len(absent := [name for name in GRADIENT_COLUMNS if name not in columns]) < 4:
        cause = f"it gives each slice a gradient, but has no column {absent[0]}"
        raise InputError(path, cause, f"Give all of {' '.join(GRADIENT_COLUMNS)}, or none.")
    return columns


def _numbers(path: Path, table: pd.DataFrame, name: str) -> Array:
    """Parse each distinct cell of a column once. Only an inversion time may be missing."""
    cells, first, inverse = np.unique(table[fold_name(name)].to_numpy(str), True, True)
    unused = name in _TIME_COLUMNS and (cells == MISSING).all()
    if name == "inversion_time" or unused:
        cells = np.where(cells == MISSING, "nan", cells)
    places = [f"{name} of row {row + 1}" for row in first]
    return np.asarray(parse_numbers(path, cells.tolist(), places)[inverse])


def _rows(path: Path, volumes: Array, slices: Array) -> Array:
    """Return the row (volumes, slices) of each pair, and raise unless each has exactly one."""
    pairs, remedy = (
        np.column_stack([volumes, slices]),
        "Give one row for each slice of each volume.",
    )
    if not len(pairs) or not (pairs == np.abs(np.rint(pairs))).all():
        raise InputError(path, "volume and slice must be whole numbers, from 0", remedy)
    first = (pairs.min(axis=0) == 1).astype(int)
    unique, rows, counts = np.unique(pairs - first, axis=0, return_index=True, return_counts=True)
    if counts.max() > 1:
        volume, index = unique[counts.argmax()] + first
        raise InputError(path, f"it lists slice {index:g} of volume {volume:g} twice", remedy)
    shape = unique.max(axis=0) + 1
    if len(unique) < shape.prod():
        expected = np.column_stack(np.divmod(np.arange(len(unique) + 1), shape[1]))
        gap = np.append((unique != expected[:-1]).any(axis=1), True).argmax()
        volume, index = expected[gap] + first
        raise InputError(path, f"it lacks slice {index:g} of volume {volume:g}", remedy)
    return np.asarray(rows.reshape(shape.astype(int)))
