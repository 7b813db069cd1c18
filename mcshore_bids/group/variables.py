"""Reading a column of a study's tables as groups or as numbers, the way people fill them in."""

import logging
import re
import unicodedata
from collections.abc import Mapping

import numpy as np
import pandas as pd

from mcshore_bids.group.tables import abridged
from mcshore_bids.io.formats.text import MISSING, decimal_points, fold_name

logger = logging.getLogger(__name__)

#: How BIDS, R and pandas write a missing value.
_ABSENT = (MISSING, "na", "nan", "<na>")
#: Among numbers, or as the meaning of a code, these say that the value is missing.
_UNKNOWN = re.compile(
    r"[-–—.?]+|-?inf|n\.?[ad]\.?|n/[ad]|null|missing|unknown|tbd|refused|#.*"
    r"|not (known|available|recorded|reported)",
    re.IGNORECASE,
)
CONTROLS = re.compile(r"(healthy.?)?controls?|healthy|ctrl|ctl|con|hc|cn|placebo", re.IGNORECASE)
#: The short spellings that BIDS allows, by the column that they belong to.
_SEX = {"m": "male", "f": "female", "o": "other"}
_ABBREVIATIONS = {
    "sex": _SEX,
    "gender": _SEX,
    "handedness": {"l": "left", "r": "right", "a": "ambidextrous"},
}
#: A value that was capped for privacy, as in ``89+`` or ``>89``.
_CAPPED = r"^(?:(\d+) ?\+|(?:>=?|≥) ?(\d+))$"
#: A date as BIDS writes it in ``acq_time``, with or without the time of day.
_DATE = r"\d{4}-\d\d-\d\d([T ].*)?"
_DAYS_PER_YEAR = 365.25
#: Numbers that statistics programs and case report forms use for a missing value.
_PLACEHOLDER = re.compile(r"-1|-?9+|-?([78])\1+|-?9+[78]")
#: Chosen, not fitted: any other number is an outlier this many ranges beyond all the rest.
_OUTLIER_RANGES = 3
#: Up to this many whole numbers, each used twice on average, may be codes of groups.
_MAX_CODES = 6


def one_spelling(column: pd.Series, levels: Mapping[str, str] | None = None) -> pd.Series:
    """Give cells that mean the same their commonest spelling, and missing ones ``n/a``.

    Case, spacing, ``1`` against ``1.0`` and ``M`` against ``male`` make no difference. `levels`
    are the column's ``Levels`` in its JSON file, which may declare a code to mean "missing".
    """
    column = column.map(lambda cell: unicodedata.normalize("NFKC", cell).replace("−", "-"))
    # A cell may hold a code's meaning in place of the code.
    codes = {_folded(text): _folded(code) for code, text in (levels or {}).items() if text}
    codes |= {_folded(code): _folded(code) for code in levels or ()}
    folded = column.map(lambda cell: codes.get(_folded(cell), _folded(cell)))
    unknown = [_folded(code) for code, text in (levels or {}).items() if _UNKNOWN.fullmatch(text)]
    absent = column.map(_folded).isin(_ABSENT) | folded.isin(unknown)
    short = _ABBREVIATIONS.get(fold_name(str(column.name)), {})
    if set(folded[~absent]) <= {*_SEX, *_SEX.values()}:
        short = _SEX
    column = column.mask(absent, MISSING)
    for _, cells in column.groupby(folded.map(lambda cell: short.get(cell, cell))):
        if len(spellings := cells.value_counts().index) > 1:
            column[cells.index] = spellings[0]
            if not all(map(_is_number, spellings)):
                names = " and ".join(map(repr, spellings))
                logger.info("In column %r, %s were taken as one group.", column.name, names)
    return column


def read_variable(column: pd.Series, levels: Mapping[str, str] | None = None) -> pd.Series:
    """Return a column of text as floats if it holds measurements, and else as text.

    A missing cell becomes NaN. The index names the subjects in warnings.
    """
    cells = column.mask(column == MISSING).astype(object)
    if (years := _years(cells)) is not None:
        logger.info("The dates in column %r were taken in years.", column.name)
        return years
    uncapped = column.str.replace(_CAPPED, r"\1\2", regex=True)
    numbers = pd.to_numeric(decimal_points(uncapped), errors="coerce").astype(float)
    numbers = numbers.where(np.isfinite(numbers))
    words = cells[numbers.isna()].dropna()
    unlisted = [cell for cell in cells.dropna().unique() if level_of(cell, levels) is None]
    # Levels may also explain a few special values of a measurement, such as 89+.
    if len(unlisted) < cells.nunique() / 2:
        if len(others := cells[cells.isin(unlisted)]):
            logger.warning(
                "Column %r has values not in its Levels: %s.", column.name, _named(others)
            )
        return cells
    if _are_groups(numbers.dropna(), words):
        return cells
    if len(words):
        logger.warning(
            "Column %r holds numbers, so these were taken as n/a: %s.", column.name, _named(words)
        )
    if len(capped := cells[uncapped != column]):
        logger.info(
            "In column %r, these were taken as their numbers: %s.", column.name, _named(capped)
        )
    if len(outliers := cells[numbers.isin(_outliers(numbers.dropna()))]):
        logger.warning(
            "Column %r has values far from all the others, which were used as they are: %s. If "
            "they stand for a missing value, write n/a.",
            *(column.name, _named(outliers)),
        )
    return numbers


def level_of(cell: str, levels: Mapping[str, str] | None) -> str | None:
    """Return what ``Levels`` says that a cell means, if it lists the cell or that meaning."""
    spellings = ((name, text) for code, text in (levels or {}).items() for name in (code, text))
    return next((text for name, text in spellings if _folded(name) == _folded(cell)), None)


def look_like_codes(numbers: pd.Series) -> bool:
    """Return whether numbers are few, whole and repeated, as the codes of sites are."""
    count = numbers.nunique()
    return bool(count <= min(_MAX_CODES, len(numbers) / 2) and (numbers % 1 == 0).all())


def _years(cells: pd.Series) -> pd.Series | None:
    """Return dates as decimal years, or None unless every cell that has a value is a date."""
    known = cells.dropna().astype(str)
    if known.empty or not known.str.fullmatch(_DATE).all():
        return None
    dates = pd.to_datetime(cells.str[:10], format="%Y-%m-%d", errors="coerce")
    return dates.dt.year + (dates.dt.day_of_year - 1) / _DAYS_PER_YEAR


def _are_groups(numbers: pd.Series, words: pd.Series) -> bool:
    names = [word for word in words.unique() if not _UNKNOWN.fullmatch(word)]
    if numbers.nunique() <= len(names):
        return True
    return bool(names) and (look_like_codes(numbers) or any(map(CONTROLS.fullmatch, names)))


def _outliers(numbers: pd.Series) -> list[float]:
    """Find rare values that are probably not measurements, such as an age of 999."""
    counts = numbers.value_counts()
    rare = counts.index[counts <= max(len(numbers) / 4, 1)]
    placeholders = [value for value in rare if _PLACEHOLDER.fullmatch(f"{value:g}")]
    found = []
    for value in rare.intersection([*placeholders, numbers.min(), numbers.max()]):
        rest = numbers[~numbers.isin([value, *placeholders])]
        if rest.nunique() < 2 or len(rest) < 3:
            continue
        low, high = rest.min(), rest.max()
        distance = max(low - value, value - high) / (high - low)
        # −1 among values from 0 may well be measured, but −9 is not.
        only_negative = low >= 0 and value < min(low - 1, 0)
        if distance > _OUTLIER_RANGES or (
            value in placeholders and (distance > 1 or only_negative)
        ):
            found.append(value)
    return found


def _named(cells: pd.Series) -> str:
    return abridged([*dict.fromkeys(f"{subject} ({cell})" for subject, cell in cells.items())])


def _folded(cell: str) -> str:
    return repr(float(cell)) if _is_number(cell) else " ".join(cell.split()).casefold().rstrip(".")


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"\s*[+-]?\d+(\.\d*)?\s*", cell))
