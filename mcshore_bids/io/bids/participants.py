"""Reading participants.tsv, as people and spreadsheets leave it."""

import logging
import re
from collections import Counter
from collections.abc import Collection
from pathlib import Path

import pandas as pd

from mcshore_bids.io.formats.text import MISSING, decimal_points, read_table

logger = logging.getLogger(__name__)

KEY = "participant_id"


def read_participants(path: Path, known: Collection[str]) -> pd.DataFrame:
    """Return the table as text, indexed by ``sub-<label>``, with one row for each participant.

    Parameters
    ----------
    path
        The file, with any encoding and separator that `read_table` takes.
    known
        The labels of the dataset's subjects. A row finds its subject without the ``sub-`` prefix,
        in another case, or after a spreadsheet dropped its leading zeros.

    Returns
    -------
    DataFrame
        Every column but ``participant_id``. A missing cell is ``n/a``.
    """
    table = read_table(path, key=KEY)
    table = table.mask(table.apply(lambda c: c.str.lower().isin([MISSING, "#n/a"])), MISSING)
    table = table[table[KEY] != MISSING]
    labels = [re.sub(r"^sub-", "", cell, flags=re.IGNORECASE) for cell in table[KEY]]
    table.index = pd.Index([f"sub-{label}" for label in _matched(labels, known)], name=KEY)
    # Again, since a spelling of n/a, or a row without a label, may have hidden the numbers.
    return _one_row_each(table.drop(columns=KEY).apply(decimal_points))


def _matched(labels: list[str], known: Collection[str]) -> list[str]:
    """Replace each label by the only subject without a row that it could be a spelling of."""
    unlisted = set(known) - set(labels)
    counts = Counter(map(_folded, unlisted))
    loose = {_folded(label): label for label in unlisted if counts[_folded(label)] == 1}
    matched = [label if label in known else loose.get(_folded(label), label) for label in labels]
    if changed := [(old, new) for old, new in zip(labels, matched, strict=True) if old != new]:
        logger.info(
            "participants.tsv spells %d labels otherwise than the dataset: %s was taken as sub-%s.",
            len(changed),
            *changed[0],
        )
    return matched


def _folded(label: str) -> str:
    return re.sub(r"^0+(?=\d)|\.0$", "", label).casefold()


def _one_row_each(table: pd.DataFrame) -> pd.DataFrame:
    """Merge repeated rows, which would count a subject twice. Cells that disagree become n/a."""
    rows = table.mask(table == MISSING).groupby(level=0, sort=False)
    disputed = rows.nunique() > 1
    for participant, cells in disputed[disputed.any(axis=1)].iterrows():
        logger.warning(
            "participants.tsv has several rows for %s that disagree on %s. Those cells are n/a.",
            participant,
            ", ".join(cells.index[cells]),
        )
    return rows.first().mask(disputed).fillna(MISSING)
