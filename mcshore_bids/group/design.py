"""From columns of participants.tsv to a linear model with one row for each subject."""

import logging
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import orth

from mcshore_bids.arrays import Array
from mcshore_bids.errors import MCShoreError
from mcshore_bids.group.tables import abridged
from mcshore_bids.io.formats.text import MISSING

logger = logging.getLogger(__name__)

#: How R and pandas write a missing value, beside BIDS's way.
_ABSENT = (MISSING, "na", "nan")
_CONTROLS = re.compile(r"(healthy.?)?controls?|healthy|ctrl|ctl|con|hc|cn|placebo", re.IGNORECASE)
#: The share of a column's variance that others must leave, for it to count as a column of its own.
_LEAST_OWN_VARIANCE = 1e-6
#: The usual limit of the variance inflation factor.
_MOST_INFLATION = 10


class DesignError(MCShoreError):
    """The subjects allow no comparison."""


@dataclass(frozen=True)
class Contrast:
    """One question: a group against the reference group, or a slope.

    Attributes
    ----------
    label
        The ``contrast-`` entity.
    title
        The same in prose, as in ``patient − control``.
    tested : (subjects,)
        1 in the group and 0 outside, or the numbers of the slope.
    nuisance : (subjects, k)
        The covariates and any further groups, without the intercept.
    groups : (subjects, 2) bool, or None for a slope
        Who is in the two groups that are compared.
    """

    label: str
    title: str
    tested: Array
    nuisance: Array
    groups: Array | None

    def regressors(self, present: Array) -> Array | None:
        """Return the model of those subjects who have a value.

        Parameters
        ----------
        present : (subjects,) bool

        Returns
        -------
        (present subjects, 1 + k) or None
            The tested column, then an orthonormal basis of the nuisance, all centred. None if
            these subjects cannot answer the question.
        """
        if present.sum() < 3 or (self.groups is not None and self.groups[present].sum(0).min() < 2):
            return None
        tested, basis = self.tested[present], _basis(self.nuisance[present])
        if len(tested) < basis.shape[1] + 3 or _own_variance(tested, basis) < _LEAST_OWN_VARIANCE:
            return None
        return np.column_stack([tested - tested.mean(), basis])


@dataclass(frozen=True)
class Design:
    """The model that every region and voxel is fitted with.

    Attributes
    ----------
    values
        Each subject's group or number. Its name is the column's; its index orders the subjects.
    covariates
        Those that the model holds.
    contrasts
        One for a slope, or one for each group but the reference.
    """

    values: pd.Series
    covariates: tuple[str, ...]
    contrasts: tuple[Contrast, ...]

    def describe(self) -> dict[str, Any]:
        """Return the keys that a sidecar says of the model."""
        return {
            "GroupBy": self.values.name,
            "Covariates": self.covariates,
            "Contrasts": {contrast.label: contrast.title for contrast in self.contrasts},
        }


def one_spelling(column: pd.Series) -> pd.Series:
    """Give words that differ only in case or spacing their commonest spelling.

    Parameters
    ----------
    column
        Of ``participants.tsv``, as text.

    Returns
    -------
    Series
        The same, with ``n/a`` for any spelling of a missing value.
    """
    column = column.map(lambda cell: unicodedata.normalize("NFKC", cell))
    folded = column.map(lambda cell: " ".join(cell.split()).casefold())
    column = column.mask(folded.isin(_ABSENT), MISSING)
    for _, cells in column.groupby(folded):
        if len(spellings := cells.value_counts().index) > 1:
            names = " and ".join(map(repr, spellings))
            logger.info("In column %r, %s were taken as one group.", column.name, names)
            column[cells.index] = spellings[0]
    return column


def build_design(table: pd.DataFrame, group_by: str, covariates: Sequence[str] = ()) -> Design:
    """Build the model, and warn of each subject and covariate that it must leave out.

    Parameters
    ----------
    table
        Text, with one row for each subject that has results.
    group_by
        The column to test: groups if it holds words or only two numbers, and else a slope.
    covariates
        The columns to adjust for, of either kind.

    Returns
    -------
    Design

    Raises
    ------
    DesignError
        If nothing can be tested. It names the cause.
    """
    columns = pd.DataFrame({name: _typed(table[name]) for name in (group_by, *covariates)})
    columns = _without_groups_of_one(_codes_as_groups(_complete_rows(columns), group_by), group_by)
    values = columns[group_by]
    if values.nunique() < 2:
        left = f"only the value {values.iloc[0]!r}" if len(values) else "no value"
        raise DesignError(f"column {group_by!r} has {left} among the subjects that can be used")
    adjusted = _independent({name: _coded(columns[name]) for name in covariates})
    for name in adjusted:
        kind = "a slope" if columns[name].dtype == float else f"{columns[name].nunique()} groups"
        logger.info("The covariate %r enters the model as %s.", name, kind)
    nuisance = np.column_stack([np.empty((len(values), 0)), *adjusted.values()])
    needed = _basis(nuisance).shape[1] + _coded(values).shape[1] + 2
    if len(values) < needed:
        names = ", ".join([group_by, *adjusted])
        raise DesignError(f"a model of {names} needs {needed} subjects, and has {len(values)}")
    contrasts = _contrasts(values, nuisance)
    for contrast in contrasts:
        _check_separable(contrast, adjusted)
    return Design(values, tuple(adjusted), contrasts)


def _typed(column: pd.Series) -> pd.Series:
    """Return numbers if most values are: one ``89+`` must not turn age into forty groups."""
    words = column.mask(column == MISSING)
    numbers = pd.to_numeric(words, errors="coerce").astype(float)
    numbers = numbers.where(np.isfinite(numbers))
    strays = words[numbers.isna()].dropna().unique()
    if numbers.nunique() <= len(strays):
        return words
    if len(strays):
        cells = abridged([*map(repr, strays)])
        logger.warning("Column %r holds numbers, so %s was taken as n/a.", column.name, cells)
    return numbers


def _complete_rows(columns: pd.DataFrame) -> pd.DataFrame:
    for name, absent in columns.isna().items():
        if absent.all():
            raise DesignError(f"no subject has a value for {name!r}")
        if absent.any():
            subjects = abridged(columns.index[absent])
            logger.warning("Left out of the comparison, with no value for %r: %s.", name, subjects)
    return columns.dropna()


def _codes_as_groups(columns: pd.DataFrame, group_by: str) -> pd.DataFrame:
    """Spell out two numbers, such as 0 and 1. As a slope they would escape the checks of groups."""
    values = columns[group_by]
    if values.dtype != float or values.nunique() > 2:
        return columns
    return columns.assign(**{group_by: values.map("{:.15g}".format)})


def _without_groups_of_one(columns: pd.DataFrame, group_by: str) -> pd.DataFrame:
    values = columns[group_by]
    alone = values[~values.duplicated(keep=False)]
    if alone.empty or values.dtype == float:
        return columns
    names = abridged([f"{subject} ({group!r})" for subject, group in alone.items()])
    logger.warning("Left out of the comparison, as a group of one has no spread: %s.", names)
    return columns.drop(alone.index)


def _coded(values: pd.Series) -> Array:
    """Return numbers as one column, and groups as one for each but the first."""
    table = values.to_frame() if values.dtype == float else pd.get_dummies(values, drop_first=True)
    return table.to_numpy(float)


def _independent(covariates: dict[str, Array]) -> dict[str, Array]:
    """Drop each covariate that adds nothing to those before it. No estimate changes by that."""
    kept: dict[str, Array] = {}
    for name, columns in covariates.items():
        basis = _basis(np.column_stack([columns[:, :0], *kept.values()]))
        if any(_own_variance(column, basis) >= _LEAST_OWN_VARIANCE for column in columns.T):
            kept[name] = columns
            continue
        varies = np.ptp(columns, axis=0).any()
        cause = f"collinear with {', '.join(kept)}" if varies else "the same for every subject"
        logger.warning("The covariate %r was dropped: it is %s.", name, cause)
    return kept


def _contrasts(values: pd.Series, nuisance: Array) -> tuple[Contrast, ...]:
    if values.dtype == float:
        (label,), title = _labels([str(values.name)], "slope"), f"slope with {values.name}"
        return (Contrast(label, title, values.to_numpy(), nuisance, None),)
    groups = sorted(set(values), key=lambda name: (not _CONTROLS.fullmatch(name), name.casefold()))
    member, labels = values.to_numpy()[:, None] == np.array(groups), _labels(groups, "group")
    return tuple(
        Contrast(
            f"{labels[n]}Vs{labels[0][0].upper()}{labels[0][1:]}",
            f"{groups[n]} − {groups[0]}",
            member[:, n].astype(float),
            np.column_stack([nuisance, np.delete(member, [0, n], axis=1)]),
            member[:, [0, n]],
        )
        for n in range(1, len(groups))
    )


def _labels(names: Sequence[str], stem: str) -> list[str]:
    """Spell names for a file name, or number them all if that would confuse any two."""
    labels = [re.sub(r"[^A-Za-z0-9]", "", name)[:30] for name in names]
    distinct = len({label.lower() for label in labels if label}) == len(names)
    return labels if distinct else [f"{stem}{n + 1}" for n in range(len(names))]


def _check_separable(contrast: Contrast, covariates: dict[str, Array]) -> None:
    own = _own_variance(contrast.tested, _basis(contrast.nuisance))
    others = contrast.nuisance[:, sum(columns.shape[1] for columns in covariates.values()) :]
    inflation = _own_variance(contrast.tested, _basis(others)) / max(own, np.finfo(float).eps)
    if inflation <= _MOST_INFLATION:
        return
    # One covariate that does it alone is named alone.
    culprits = [
        name
        for name, columns in covariates.items()
        if _own_variance(contrast.tested, _basis(np.column_stack([columns, others])))
        < 2 * own + 1e-9
    ]
    names = ", ".join(culprits or covariates)
    if own < _LEAST_OWN_VARIANCE:
        raise DesignError(f"{contrast.title} is collinear with {names}: no model can part them")
    logger.warning(
        "%s is nearly collinear with %s, which makes its intervals %.0f times as wide.",
        *(contrast.title, names, np.sqrt(inflation)),
    )


def _basis(columns: Array) -> Array:
    """Return an orthonormal basis of the centred columns, whatever their units."""
    varying = columns[:, np.ptp(columns, axis=0) > 0]
    return np.asarray(orth((varying - varying.mean(axis=0)) / varying.std(axis=0), rcond=1e-8))


def _own_variance(column: Array, basis: Array) -> float:
    """Return the share of a column's variance that lies outside a `_basis`."""
    if np.ptp(column) == 0:
        return 0.0
    centred = column - column.mean()
    return float(1 - np.sum((centred @ basis) ** 2) / (centred @ centred))
