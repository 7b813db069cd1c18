"""Reading participants.tsv and the sessions tables, as people and spreadsheets leave them."""

import logging
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from mcshore_bids.errors import InputError
from mcshore_bids.io.bids.layout import listing
from mcshore_bids.io.formats.text import MISSING, decimal_points, fold_name, read_json, read_table

logger = logging.getLogger(__name__)

KEY, SESSION = "participant_id", "session"
#: What a table may call the column of sessions, as `fold_name` spells it. BIDS's name is first.
SESSION_NAMES = ("sessionid", "session", "ses", "visitid", "visit", "timepoint")

#: For each column that has ``Levels``, the meaning of each value.
Levels = Mapping[str, Mapping[str, str]]


@dataclass(frozen=True)
class StudyTables:
    """What a dataset's tables say of some scans.

    Attributes
    ----------
    columns
        Text, with a row for each scan. A missing cell is ``n/a``.
    listed
        Those in ``participants.tsv``, with or without a scan; None if there is no such file.
    """

    columns: pd.DataFrame
    listed: list[str] | None


def read_participants(path: Path, known: Collection[str]) -> pd.DataFrame:
    """Return the table as text, indexed by ``sub-<label>``, with one row for each participant.

    Parameters
    ----------
    path
        The file, with any encoding and separator that `read_table` takes.
    known
        The labels of the dataset's subjects. A row finds its subject without the ``sub-`` prefix,
        in another case, or after a spreadsheet dropped its leading zeros.
    """
    return _one_row_each(_read(path, KEY, known), path)


def read_study_tables(root: Path, scans: pd.DataFrame, known: Collection[str]) -> StudyTables:
    """Look up each scan in ``participants.tsv``, ``sessions.tsv`` and ``sub-*_sessions.tsv``.

    ``participants.tsv`` may have a row for each visit. Where two tables give one column for a
    subject, that of the sessions is used.

    Parameters
    ----------
    root
        The top folder of the dataset. It need not hold any table.
    scans
        With the columns ``participant_id`` and, if there are sessions, ``session``.
    known
        As for `read_participants`.
    """
    visits = scans.reindex(columns=[KEY, SESSION]).astype(object).fillna(MISSING)
    parts, listed = [], None
    if _exists(path := root / "participants.tsv"):
        table = _read(path, KEY, known)
        parts.append(_of_participants(table, visits, path))
        listed = [*table.index.unique()]
    if _exists(path := root / "sessions.tsv"):
        with _optional():
            parts.append(_of_sessions(_read(path, KEY, known), visits, path))
    for subject, own in visits.groupby(KEY):
        if _exists(path := root / subject / f"{subject}_sessions.tsv"):
            with _optional():
                table = _read_sessions(path)
                parts.append(_of_sessions(table.set_axis([subject] * len(table)), own, path))
    return StudyTables(_merged(parts, visits[KEY]), listed)


def read_levels(root: Path, columns: Collection[str]) -> Levels:
    """Read the ``Levels`` of some columns from the JSON files that go with the tables."""
    paths = [root / "participants.json", root / "sessions.json"]
    levels: dict[str, dict[str, str]] = {}
    for path in filter(_exists, [*paths, *sorted(root.glob("sub-*/sub-*_sessions.json"))]):
        entries = {}
        with _optional():
            entries = read_json(path)
        for name, entry in entries.items():
            column, found = find_column(name, columns), _field(entry, "Levels")
            if column and isinstance(found, dict | list):
                meanings = found if isinstance(found, dict) else dict.fromkeys(map(str, found), "")
                # BIDS allows a meaning to be text, or an object with a Description.
                levels.setdefault(column, {}).update(
                    (
                        code,
                        text if isinstance(text, str) else str(_field(text, "Description") or ""),
                    )
                    for code, text in meanings.items()
                )
    return levels


def find_column(name: str, columns: Iterable[str]) -> str | None:
    """Return the column of that name, or the only one that differs just in case or punctuation."""
    similar = [column for column in columns if fold_name(column) == fold_name(name)]
    return name if name in similar else similar[0] if len(similar) == 1 else None


@contextmanager
def _optional() -> Iterator[None]:
    """Go on without a file that cannot be read, since the call may need nothing from it."""
    try:
        yield
    except InputError as error:
        logger.warning("%s The file is not used.", error)


def _exists(path: Path) -> bool:
    """Count a broken link too, so that reading it says how to fetch its content."""
    return path.exists() or path.is_symlink()


def _field(entry: object, name: str) -> object:
    return entry.get(find_column(name, entry)) if isinstance(entry, dict) else None


def _read(path: Path, key: str, known: Collection[str]) -> pd.DataFrame:
    table = _normalised(read_table(path, key=key), key)
    labels = _matched(table[key], "sub", known, path)
    return table.drop(columns=key).set_axis(pd.Index([f"sub-{n}" for n in labels], name=KEY))


def _read_sessions(path: Path) -> pd.DataFrame:
    """Read one subject's table, under whichever name it gives its column of sessions."""
    errors = []
    for key in ("session_id", *SESSION_NAMES[1:]):
        try:
            table = _normalised(read_table(path, key=key), key)
        except InputError as error:
            errors.append(error)
        else:
            return table.drop(columns=find_column(KEY, table) or [])
    raise errors[0]


def _normalised(table: pd.DataFrame, key: str) -> pd.DataFrame:
    table = table.mask(table.apply(lambda c: c.str.lower().isin([MISSING, "#n/a"])), MISSING)
    # Again, since a spelling of n/a, or a row without a label, may have hidden the numbers.
    table = table[table[key] != MISSING]
    return table.apply(decimal_points) if len(table) else table


def _session_column(table: pd.DataFrame, visits: pd.DataFrame) -> str | None:
    """Find the column of sessions by its name, or else as the only one with all their labels."""
    if named := next(filter(None, (find_column(name, table) for name in SESSION_NAMES)), None):
        return named
    labels = {*visits[SESSION]} - {MISSING}
    found = [name for name, cells in table.items() if labels <= {*cells.str.removeprefix("ses-")}]
    return found[0] if len(found) == 1 else None


def _of_participants(table: pd.DataFrame, visits: pd.DataFrame, path: Path) -> pd.DataFrame:
    """Give each scan its subject's row; or, if subjects have several, that of its session."""
    if (
        table.index.is_unique
        or (visits[SESSION] == MISSING).all()
        or not _session_column(table, visits)
    ):
        return _one_row_each(table, path).reindex(visits[KEY]).set_axis(visits.index)
    columns = _of_sessions(table, visits, path)
    # A column that changes in no subject describes the subject, also at a visit without a row.
    subjects = table[columns.columns].mask(lambda cells: cells == MISSING).groupby(level=0)
    constant = subjects.first().loc[:, subjects.nunique().max() <= 1].reindex(visits[KEY])
    return columns.fillna(constant.set_axis(visits.index))


def _of_sessions(table: pd.DataFrame, visits: pd.DataFrame, path: Path) -> pd.DataFrame:
    """Give each scan the row of its session. `table` is indexed by ``participant_id``."""
    if (column := _session_column(table, visits)) is None:
        raise InputError(path, "it has no session_id column", "Name the columns in its first line.")
    labels = _matched(table[column], "ses", set(visits[SESSION]), path)
    names = [f"{subject}_ses-{label}" for subject, label in zip(table.index, labels, strict=True)]
    # A column such as visit may be one that the user wants to test.
    repeats_label = fold_name(column) in SESSION_NAMES[:3]
    rows = _one_row_each(table.drop(columns=[column] * repeats_label).set_axis(names), path)
    wanted = visits[KEY] + "_ses-" + visits[SESSION]
    unlisted = wanted[~wanted.isin(names) & visits[KEY].isin(table.index)]
    if len(unlisted := unlisted[visits[SESSION] != MISSING]):
        logger.warning("%s has no row for %s.", path.name, listing([*unlisted.unique()], 10))
    return rows.reindex(wanted).set_axis(visits.index)


def _merged(parts: Iterable[pd.DataFrame], subjects: pd.Series) -> pd.DataFrame:
    """Join tables of scans. A later one replaces a column for the subjects that it covers."""
    columns: dict[str, pd.Series] = {}
    for part in parts:
        earlier = [name for name in columns if name not in part]
        for name, cells in part.items():
            name = find_column(name, earlier) or name
            if name not in columns:
                columns[name] = pd.Series(MISSING, subjects.index, dtype=str)
            cells, owners = cells.fillna(MISSING), subjects[cells.index]
            given = cells[owners.isin(owners[cells != MISSING])]
            columns[name][given.index] = given
    return pd.DataFrame(columns, subjects.index)


def _matched(cells: Iterable[str], prefix: str, known: Collection[str], path: Path) -> list[str]:
    """Strip the prefix, and replace a label by the only unlisted one that it could be spelling."""
    labels = [re.sub(rf"^{prefix}-", "", cell, flags=re.IGNORECASE) for cell in cells]
    unlisted = set(known) - set(labels)
    counts = Counter(map(_folded, unlisted))
    loose = {_folded(label): label for label in unlisted if counts[_folded(label)] == 1}
    matched = [label if label in known else loose.get(_folded(label), label) for label in labels]
    if changed := [(old, new) for old, new in zip(labels, matched, strict=True) if old != new]:
        logger.info(
            "%s spells %d labels differently from the dataset: %s was taken as %s-%s.",
            *(path.name, len(changed), changed[0][0], prefix, changed[0][1]),
        )
    return matched


def _folded(label: str) -> str:
    return re.sub(r"^0+(?=\d)|\.0$", "", label).casefold()


def _one_row_each(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    """Merge repeated rows, which would count a subject twice. Cells that disagree become n/a."""
    if table.index.is_unique:
        return table
    rows = table.mask(table == MISSING).groupby(level=0, sort=False)
    disputed = rows.nunique() > 1
    for name, cells in disputed[disputed.any(axis=1)].iterrows():
        logger.warning(
            "%s has several rows for %s that disagree on %s. Those cells are n/a.",
            *(path.name, name, ", ".join(cells.index[cells])),
        )
    return rows.first().mask(disputed).fillna(MISSING)
