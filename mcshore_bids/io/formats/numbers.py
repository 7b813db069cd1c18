"""Reading files of numbers, such as ``.bval``, whatever their separators and decimal mark."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.errors import InputError
from mcshore_bids.io.formats.limits import MAX_NUMBERS, refuse
from mcshore_bids.io.formats.text import read_text

_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?|[+-]?nan", re.IGNORECASE | re.ASCII)
#: Far above any b-value or time in any unit, and far below where arithmetic overflows.
_HUGE = 1e15
#: What spreadsheets and programs put where a number should be.
_FAILED = re.compile(r"#[A-Z/0]+[!?]|#N/A|(?i:n/?a|[+-]?inf(inity)?)")
_COMMENT = re.compile(rf"^(%|//).*|(?!{_FAILED.pattern})#.*")
#: A last column of words, in a table whose cells are told apart by more than spaces.
_REMARK = re.compile(r"(?<=\d)[\t;,][ \"]*(?!(?i:nan|inf|na)\b)[^\W\d]{2}[^\t;,]*$")
#: Word processors have their own minus signs and quotes, and East Asian keyboards wide digits.
_PLAIN = str.maketrans("−–“”", '--""') | {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}
_CELL_END = re.compile(r"\n|[^\w.+\-\n]+")
_THOUSANDS_SPACE = re.compile(r"(?<![\d.,])([1-9]\d?)[\u00a0\u202f](?=\d{3}\b)")


@dataclass(frozen=True)
class Numbers:
    """The numbers of a file.

    Attributes
    ----------
    values
        All of them, in the order written.
    widths
        How many each line of numbers holds, by line number.
    heading
        The last line of text above them, or an empty string.
    """

    path: Path
    values: Array
    widths: dict[int, int]
    heading: str

    def matrix(self) -> Array:
        """Return the values as (lines, columns)."""
        (first, width), *others = self.widths.items()
        for line, other in others:
            if other != width:
                cause = f"line {line} has {other} numbers, and line {first} has {width}"
                raise InputError(self.path, cause, "Fill in the missing ones.")
        return self.values.reshape(-1, width)


def read_numbers(path: Path, *, missing: bool = False) -> Numbers:
    """Read lines of numbers, passing over blank lines, comments, and text above or after them.

    With `missing`, a cell that is empty or says ``n/a`` or ``NA`` is NaN, and not an error.
    """
    text = read_text(path)
    if len(_CELL_END.split(text, maxsplit=MAX_NUMBERS)) > MAX_NUMBERS:
        cause = f"it holds more than {MAX_NUMBERS:,} numbers, the limit for a table"
        refuse(path, cause, "Check that it is the right file.")
    heading, lines = _numeric_lines(_THOUSANDS_SPACE.sub(r"\1", text.translate(_PLAIN)))
    if not lines:
        raise InputError(path, "it holds no numbers", "Check that it is the right file.")
    commas = _commas_separate(list(lines.values()))
    rows = {line: _split(content, commas=commas) for line, content in lines.items()}
    if missing and len(set(map(len, rows.values()))) > 1:
        rows = _with_empty_cells(lines, commas=commas) or rows
    cells = [cell for row in rows.values() for cell in row]
    if missing:
        cells = ["nan" if cell.lower() in {"n/a", "na"} else cell for cell in cells]
    places = [f"line {line}" for line, row in rows.items() for _ in row]
    widths = {line: len(row) for line, row in rows.items()}
    return Numbers(path, parse_numbers(path, cells, places), widths, heading)


def parse_numbers(path: Path, cells: Sequence[str], places: Sequence[str]) -> Array:
    """Convert cells that share one way of writing numbers. `places` name them in errors.

    Parameters
    ----------
    path
        The file, for errors.
    cells
        The text of each number.
    places
        Where each stands, such as ``line 3``.

    Returns
    -------
    (cells,)
        NaN where a cell says so.
    """
    cells = [re.sub(r"(?<=\d)[\s'’](?=\d{3})", "", cell.translate(_PLAIN)) for cell in cells]
    grouping = _grouping_mark(path, cells)
    values = np.empty(len(cells))
    for index, cell in enumerate(cells):
        plain = cell.replace(grouping, "").replace(",", ".")
        if not _NUMBER.fullmatch(plain) or plain.count(".") > 1 or abs(float(plain)) > _HUGE:
            cause = f"{places[index]} has {cell[:40]!r}, which is not a usable number"
            raise InputError(path, cause, "Correct it.")
        values[index] = float(plain)
    return values


def _numeric_lines(text: str) -> tuple[str, dict[int, str]]:
    """Return the heading, and the lines from the first one of numbers on, by line number."""
    heading, lines = "", dict[int, str]()
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        content = _COMMENT.sub("", line)
        content = _REMARK.sub("", content)
        words = _split(content, commas=True)
        if not lines and not _mostly_numbers(words):
            heading = line.lstrip("#%/ ") if re.search(r"\w", line) else heading
        elif words and line != heading:
            lines[number] = content
    return heading, lines


def _mostly_numbers(words: list[str]) -> bool:
    """Tell a line with a typing error, which must be reported, from a title with a date."""
    numeric = [bool(_NUMBER.fullmatch(word) or _FAILED.fullmatch(word)) for word in words]
    return bool(words) and sum(numeric) > len(words) * (0.5 if numeric[0] else 0.75)


def _commas_separate(lines: list[str]) -> bool:
    """Tell whether commas stand between numbers, and not within them."""
    trimmed = [line.strip(" \t,;") for line in lines]
    if any(re.search(r"[^\s,][\s;]+[^\s,\]]|;", line.lstrip("[ ")) for line in trimmed):
        return False
    # No file that is read has two columns, so this is one column with decimal commas.
    return len(lines) == 1 or any(line.count(",") > 1 or ", " in line for line in trimmed)


def _split(line: str, *, commas: bool) -> list[str]:
    unquoted = r'[^\s;|"\[\],]+' if commas else r'[^\s;|"\[\]]+'
    found = re.findall(rf'"\s*([^"\s]*)\s*"|({unquoted})', line)
    return [cell for quoted, bare in found if (cell := (quoted or bare).strip("'").rstrip(","))]


def _with_empty_cells(lines: dict[int, str], *, commas: bool) -> dict[int, list[str]] | None:
    """Split at each separator, if that gives every line the same number of cells."""
    separator = "[\t;,]" if commas else "[\t;]"
    rows = {
        line: [cell.strip(' "') or "n/a" for cell in re.split(separator, content)]
        for line, content in lines.items()
    }
    widths = set(map(len, rows.values()))
    return rows if len(widths) == 1 and widths != {1} else None


def _grouping_mark(path: Path, cells: Sequence[str]) -> str:
    """Return the mark that groups thousands, as in 1,236.4, or an empty string."""
    if any(re.match(r"[+-]?\d{4}", cell) for cell in cells):
        return ""
    for mark, decimal in (",.", ".,"):
        marked = [cell for cell in cells if mark in cell]
        grouped = re.compile(rf"[1-9]\d?(\{mark}\d{{3}})+(\{decimal}\d+)?")
        if not (like := [cell for cell in marked if grouped.fullmatch(cell)]):
            continue
        has_decimals, all_like = any(decimal in cell for cell in cells), like == marked
        if has_decimals and all_like:
            return mark
        if has_decimals or (all_like and any(re.fullmatch(r"[1-9]\d\d", cell) for cell in cells)):
            cause = f"the {mark!r} in {like[0]!r} could mark decimals or thousands"
            raise InputError(path, cause, "Write the numbers without thousands separators.")
    return ""
