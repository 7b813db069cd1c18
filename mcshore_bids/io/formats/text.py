"""The one place that decodes users' text files, however their editor or spreadsheet saved them."""

import codecs
import csv
import io
import json
import logging
import os
import re
import unicodedata
from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from mcshore_bids.errors import InputError
from mcshore_bids.io.formats.limits import MAX_CELLS, MAX_TEXT_BYTES, refuse

logger = logging.getLogger(__name__)

#: How BIDS spells a missing value.
MISSING = "n/a"

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_POINTERS = (b"/annex/objects/", b"version https://git-lfs")
_FETCH = "Fetch it with `datalad get` or `git lfs pull`."
_SEPARATORS = "\t;,|"


def check_file(path: Path) -> None:
    """Raise an `InputError` unless `path` is a readable file with content of its own."""
    try:
        if path.is_symlink() and not path.exists():
            raise InputError(path, "it is a link to a file that is not there", _FETCH)
        if not path.is_file():
            cause = "it is not a file" if path.exists() else "there is no such file"
            raise InputError(path, cause, "Check the path.")
        with path.open("rb") as file:
            start = file.read(64)
    except OSError as error:
        cause = f"it cannot be read ({error.strerror})"
        raise InputError(path, cause, "Check its permissions.") from error
    if not start:
        raise InputError(path, "it is empty", "Copy or convert it again.")
    if start.startswith(_POINTERS):
        raise InputError(path, "it is a placeholder for content that was not fetched", _FETCH)


def stamp(path: Path) -> list[int]:
    """Return a file's size and modification time, or nothing if it is not there."""
    try:
        status = path.stat()
    except OSError:
        return []
    return [status.st_size, status.st_mtime_ns]


def read_text(path: str | os.PathLike[str]) -> str:
    """Return a file's text with plain newlines, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    path = Path(path)
    check_file(path)
    if (size := path.stat().st_size) > MAX_TEXT_BYTES:
        cause = f"it has {size:,} bytes, and the limit for a text file is {MAX_TEXT_BYTES:,}"
        refuse(path, cause, "Check that it is the right file.")
    # DOS ends a file with Ctrl-Z, and joining files leaves byte-order marks in the middle.
    text = _decode(path).rstrip("\x1a\0").replace("\ufeff", "").replace("\u200b", "")
    if "\0" in text:
        raise InputError(path, "it is not a text file", "Save it as plain text.")
    # Text that was pasted from a page may have kept its code fence.
    return re.sub(r"(?m)^```\w*$", "", re.sub(r"\r*\n|\r", "\n", text))


def read_json(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the object that a JSON file holds."""
    text = read_text(path)

    def without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        merged = dict(pairs)
        for name, value in pairs:
            if merged[name] is not value and merged[name] != value:
                raise InputError(path, f"it gives {name} twice", "Keep the right one.")
        return merged

    try:
        content = json.loads(text, object_pairs_hook=without_conflicts, strict=False)
    except (ValueError, RecursionError) as error:
        raise InputError(path, f"it is not valid JSON ({error})", "Correct it.") from error
    if not isinstance(content, dict):
        raise InputError(path, "it does not hold a JSON object", 'Write it as {"Name": value}.')
    return content


def read_table(path: str | os.PathLike[str], *, key: str | None = None) -> pd.DataFrame:
    """Read a table with a header, keeping every cell as text.

    Tabs, semicolons, commas or bars may separate the cells. Titles, comment lines, and empty rows
    and columns are dropped. Cells are trimmed, an empty one becomes `MISSING`, and a column of
    numbers with decimal commas gets points.

    Parameters
    ----------
    path
        A text file.
    key
        A column that the table must have. It gets this name whatever its case and spacing.

    Returns
    -------
    DataFrame
        Of strings.
    """
    rows = _rows(path)
    start = _header_row(rows, key)
    if start is None:
        cause = f"it has no {key} column" if key else "it holds no table"
        raise InputError(path, cause, "Name the columns in its first line.")
    header = [key if key and _same_name(name, key) else name for name in rows[start]]
    body = [row for row in rows[start + 1 :] if row != rows[start]]
    for row in body:
        if len(row) > len(header):
            cause = f"the row of {row[0]!r} has {len(row)} cells, and the header has {len(header)}"
            raise InputError(path, cause, "Give every column a name.")
    if twice := [name for name, count in Counter(header).items() if name and count > 1]:
        raise InputError(path, f"two columns are named {twice[0]!r}", "Rename one.")
    _check_cells(path, len(body) * len(header))
    cells = [
        [cell or MISSING for cell in row] + [MISSING] * (len(header) - len(row)) for row in body
    ]
    names = [name or f"column_{number}" for number, name in enumerate(header, 1)]
    table = pd.DataFrame(cells, columns=names, dtype=str)
    used = [
        bool(given) or (table[name] != MISSING).any()
        for given, name in zip(header, names, strict=True)
    ]
    return table.loc[:, used].apply(decimal_points) if body else table.loc[:, used]


def decimal_points(column: pd.Series) -> pd.Series:
    """Leave 1,250 as it is unless another cell shows that the comma does not mark thousands."""
    numeric = column.str.fullmatch(rf"[+-]?\d+(,\d+)?|{MISSING}").all()
    clear = column.str.fullmatch(r"[+-]?(0,\d+|\d+,(\d\d?|\d{4,}))").any()
    if not (numeric and clear):
        return column
    logger.info("The commas in column %r were taken as decimal.", column.name)
    return column.str.replace(",", ".")


def fold_name(name: str) -> str:
    """Reduce a name to its letters and digits, in lower case, to compare spellings.

    Examples
    --------
    >>> fold_name("Inversion Time") == fold_name("inversion_time")
    True
    """
    return re.sub(r"[\W_]", "", name).casefold()


def _decode(path: Path) -> str:
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    # Without a mark, UTF-16 shows as a zero byte beside each ASCII character.
    even, odd = raw[0::2].count(0), raw[1::2].count(0)
    if encoding == "utf-8" and abs(even - odd) > len(raw) / 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8" or b"\0" in raw:
            raise InputError(path, "it is not a text file", "Save it as UTF-8 text.") from error
    logger.warning(
        "%s is not UTF-8 and was read as Windows-1252. If letters look wrong, save it as UTF-8.",
        path.name,
    )
    # Only the bytes at fault, since a UTF-8 file may have had one line added in an old editor.
    text = raw.decode("utf-8", errors="surrogateescape")
    return text.translate({0xDC00 + n: bytes([n]).decode("cp1252", "replace") for n in range(256)})


def _rows(path: str | os.PathLike[str]) -> list[list[str]]:
    """Return the trimmed cells of each row that has any, without the empty ones at its end."""
    text = unicodedata.normalize("NFC", read_text(path)).replace("\u00a0", " ")
    if declared := re.match(r'"?sep=(.)"?\n', text):
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = _separator(text)
    _check_cells(path, text.count(separator) + text.count("\n"))
    try:
        parsed = list(csv.reader(io.StringIO(text), delimiter=separator, strict=True))
    except csv.Error:
        # Quotes that do not pair up are text, as in 5'11", and must not swallow the next rows.
        parsed = [line.split(separator) for line in text.split("\n")]
    rows = [[cell.strip() for cell in row] for row in parsed]
    for row in rows:
        while row and not row[-1]:
            row.pop()
    return [row for row in rows if row and not (len(row) == 1 and row[0].startswith("#"))]


def _separator(text: str) -> str:
    """Return the first of `_SEPARATORS` that most lines hold."""
    lines = [line for line in text.split("\n", 200)[:200] if line.strip() and line[0] != "#"]
    usual = (mark for mark in _SEPARATORS if sum(mark in line for line in lines) > len(lines) / 2)
    separator = next(usual, "\t")
    # Commas that stand only between digits, and so not in the header, are decimal commas.
    return "\t" if separator == "," and not re.search(r"\D,|,\D", text) else separator


def _header_row(rows: list[list[str]], key: str | None) -> int | None:
    if key:
        named = (any(_same_name(cell, key) for cell in row) for row in rows)
    else:
        usual = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
        named = (len(row) >= usual for row in rows)
    return next((index for index, found in enumerate(named) if found), None)


def _same_name(first: str, second: str) -> bool:
    return fold_name(first) == fold_name(second)


def _check_cells(path: str | os.PathLike[str], count: int) -> None:
    if count > MAX_CELLS:
        cause = f"it has {count:,} cells, and the limit for a table is {MAX_CELLS:,}"
        refuse(path, cause, "Check that it is the right file.")
