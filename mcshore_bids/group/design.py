"""From the columns of a study's tables to the rows and contrasts of a linear model."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mcshore_bids.arrays import Array
from mcshore_bids.errors import MCShoreError
from mcshore_bids.group.contrasts import Factor, make_contrasts
from mcshore_bids.group.linear_model import MIN_SUBJECTS, NEGLIGIBLE, Contrast, RobustFit
from mcshore_bids.group.tables import abridged
from mcshore_bids.group.variables import look_like_codes, read_variable
from mcshore_bids.io.bids.participants import KEY, SESSION, Levels
from mcshore_bids.io.formats.text import MISSING

logger = logging.getLogger(__name__)

#: The fraction of a covariate's variance that the others must leave, for it to count.
_MIN_OWN_VARIANCE = 1e-6
#: The usual limit of the variance inflation factor, above which a warning is given.
_MAX_INFLATION = 10


class DesignError(MCShoreError):
    """The subjects allow no test."""

    def __str__(self) -> str:
        return f"Nothing can be tested: {self.args[0]}."


@dataclass(frozen=True)
class Design:
    """The model that every region and voxel is fitted with.

    It has a row for each subject, or with `within` for each visit.

    Attributes
    ----------
    row_of
        The row of each scan that is used, by the scan's name. Scans of one row are averaged.
    subjects
        The ``participant_id`` of each row.
    between, within
        What is tested between and within subjects. One of them may be None.
    covariates
        Those that the model holds.
    contrasts
        The questions that it answers.
    """

    row_of: pd.Series
    subjects: pd.Series
    between: Factor | None
    within: Factor | None
    covariates: tuple[str, ...]
    contrasts: tuple[Contrast, ...]

    def averaged(self, values: pd.DataFrame) -> pd.DataFrame:
        """Turn a table that is indexed by scan into one with the rows of the model."""
        return values.reindex(self.row_of.index).groupby(self.row_of).mean()

    def describe(self) -> dict[str, Any]:
        """Return the keys that a sidecar says of the model."""
        return {
            "GroupBy": self.between and self.between.name,
            "Within": self.within and self.within.name,
            "Covariates": self.covariates,
            "StandardErrors": "cluster-robust" if self.within else "HC2",
            "Contrasts": {contrast.label: contrast.title for contrast in self.contrasts},
        }


def build_design(
    table: pd.DataFrame,
    group_by: str | None,
    covariates: Sequence[str] = (),
    within: str | None = None,
    levels: Levels | None = None,
) -> Design:
    """Build the model. Log how each column is read, and each scan and covariate that is left out.

    Parameters
    ----------
    table
        Text, with a row for each scan. Its subjects are in ``participant_id``, or else the index.
    group_by
        The column to test between subjects: groups, or numbers for a slope.
    covariates
        The columns to adjust for, of either kind.
    within
        The column to test within subjects: sessions, or numbers for a slope.
    levels
        The ``Levels`` of each column that has them.

    Raises
    ------
    DesignError
        If nothing can be tested. It names the cause.
    """
    levels, subjects = levels or {}, table.get(KEY, table.index.to_series())
    if twice := {group_by, within} & {*covariates} or {group_by} & {within}:
        raise DesignError(f"column {twice.pop()!r} is named by two options")
    names = [name for name in (group_by, within, *covariates) if name]
    columns = _variables(table[names], subjects, group_by, within, levels)
    columns = _usable_scans(columns, subjects, group_by, within)
    keys = [subjects[columns.index], *([columns[within]] if within else [])]
    row_of = columns.groupby(keys).ngroup()
    rows, subjects = columns.groupby(row_of).first(), subjects.groupby(row_of).first()
    between = Factor.between(rows[group_by], levels.get(group_by)) if group_by else None
    visits = Factor.within(rows[within], subjects, levels.get(within)) if within else None
    coded = {name: _coded(columns[name]).groupby(row_of).mean().to_numpy() for name in covariates}
    adjusted = _independent(coded)
    for factor in filter(None, (between, visits)):
        logger.info("Column %r was read as %s.", factor.name, factor.describe())
    for name in adjusted:
        kind = Factor.between(columns[name], levels.get(name)).describe(reference=False)
        logger.info("The covariate %r was read as %s.", name, kind)
    if visits and adjusted:
        logger.info("The covariates adjust each scan's level, and not a subject's rate of change.")
    contrasts = make_contrasts(subjects, between, visits, [*adjusted.values()])
    design = Design(row_of, subjects, between, visits, tuple(adjusted), contrasts)
    _check_size(design)
    return _without_untestable(design, adjusted)


def _variables(
    table: pd.DataFrame,
    subjects: pd.Series,
    group_by: str | None,
    within: str | None,
    levels: Levels,
) -> pd.DataFrame:
    """Read each column. A value given at one visit alone, such as sex, holds for the others."""
    columns = {}
    for name, text in table.items():
        if name == SESSION:
            values = text.mask(text == MISSING).astype(object)
        else:
            values = read_variable(text.set_axis(subjects), levels.get(name)).set_axis(table.index)
        if name == within:
            columns[name] = values
            continue
        of_subject = values.groupby(subjects)
        constant = of_subject.transform("nunique") <= 1
        values = values.mask(constant, of_subject.transform("first"))
        if name == group_by:
            values = _one_value_each(values, subjects, constant)
        numbers = values.groupby(subjects).first().dropna()
        if values.dtype == float and numbers.nunique() > 2 and look_like_codes(numbers):
            logger.warning(
                "Column %r holds a few whole numbers, and is fitted as a slope. If they are codes "
                "of groups, list them as Levels in participants.json.",
                name,
            )
        columns[name] = values
    return pd.DataFrame(columns)


def _one_value_each(values: pd.Series, subjects: pd.Series, constant: pd.Series) -> pd.Series:
    """Give each subject one value to be compared by: the mean of numbers, or its only group."""
    if values.dtype == float and values.nunique() > 2:
        return values.mask(~constant, values.groupby(subjects).transform("mean"))
    if not constant.all():
        logger.warning(
            "Column %r differs between the scans of %s, so they are in no group. To test that "
            "change, use --within; to compare one session, use --session-label.",
            *(values.name, abridged(subjects[~constant].unique())),
        )
    if values.dtype == float:
        values = values.map("{:.15g}".format, na_action="ignore").astype(object)
    return values.where(constant)


def _usable_scans(
    columns: pd.DataFrame, subjects: pd.Series, group_by: str | None, within: str | None
) -> pd.DataFrame:
    """Drop scans with a missing value, and groups and sessions that only one subject has."""
    for name, absent in columns.isna().items():
        if absent.all():
            raise DesignError(f"no subject has a value for {name!r}")
        if absent.any():
            scans = abridged(columns.index[absent])
            logger.warning("Left out of the comparison, with no value for %r: %s.", name, scans)
    columns = columns.dropna()
    for name in filter(None, (within, group_by)):
        if (values := columns[name]).dtype != float:
            alone = values[
                subjects[values.index].groupby(values).transform("nunique") < MIN_SUBJECTS
            ]
            if len(alone):
                scans = abridged([f"{scan} ({value!r})" for scan, value in alone.items()])
                logger.warning("Left out of the comparison, as one subject is no group: %s.", scans)
            columns = columns.drop(alone.index)
    for name in filter(None, (group_by, within)):
        if (values := columns[name]).nunique() < 2:
            left = f"only the value {str(values.iloc[0])!r}" if len(values) else "no value"
            raise DesignError(f"column {name!r} has {left} among the subjects that can be used")
    return columns


def _coded(values: pd.Series) -> pd.DataFrame:
    """Return numbers as one column, and groups as one for each but the first."""
    if values.dtype == float:
        return values.to_frame()
    return pd.get_dummies(values, drop_first=True, dtype=float)


def _independent(covariates: Mapping[str, Array]) -> dict[str, Array]:
    """Standardise the covariates, and drop each that adds nothing to those before it."""
    kept: dict[str, Array] = {}
    for name, columns in covariates.items():
        varying = columns[:, columns.std(axis=0) > NEGLIGIBLE * np.abs(columns).max(axis=0)]
        scaled = (varying - varying.mean(axis=0)) / varying.std(axis=0)
        others = np.column_stack([np.ones(len(columns)), *kept.values()])
        own = scaled - others @ np.linalg.lstsq(others, scaled)[0]
        if (own.var(axis=0) >= _MIN_OWN_VARIANCE).any():
            kept[name] = scaled
            continue
        cause = f"collinear with {', '.join(kept)}" if scaled.size else "the same for every subject"
        logger.warning("The covariate %r was dropped: it is %s.", name, cause)
    return kept


def _check_size(design: Design) -> None:
    subjects, factors = design.subjects, [*filter(None, (design.between, design.within))]
    if design.within:
        revisited = subjects.duplicated(keep=False)
        groups = design.between.values if design.between and design.between.levels else None
        counts = subjects.where(revisited).groupby(subjects.isna() if groups is None else groups)
        if (fewest := counts.nunique()).min() < MIN_SUBJECTS:
            where = "" if groups is None else f" in group {fewest.idxmin()!r}"
            raise DesignError(f"fewer than two subjects{where} change in {design.within.name!r}")
    names = ", ".join([*(factor.name for factor in factors), *design.covariates])
    if len(subjects) < (needed := design.contrasts[0].nuisance.shape[1] + 2):
        unit = "visits" if design.within else "subjects"
        raise DesignError(f"a model of {names} needs {needed} {unit}, and has {len(subjects)}")


def _without_untestable(design: Design, covariates: Mapping[str, Array]) -> Design:
    """Drop each contrast that no data could test, as of a session that one group lacks."""
    obstacles = [_obstacle(design, index, covariates) for index in range(len(design.contrasts))]
    if all(obstacles):
        raise DesignError(obstacles[-1])
    for obstacle in filter(None, obstacles):
        logger.warning("One contrast is not tested: %s.", obstacle)
    pairs = zip(design.contrasts, obstacles, strict=True)
    return replace(design, contrasts=tuple(contrast for contrast, cause in pairs if not cause))


def _obstacle(design: Design, index: int, covariates: Mapping[str, Array]) -> str | None:
    """Say why a contrast cannot be tested, if so. Warn of covariates that inflate its variance."""

    def own_variance(*names: str) -> float:
        columns = [covariates[name] for name in names]
        contrast = make_contrasts(design.subjects, design.between, design.within, columns)[index]
        tested, basis = contrast.tested, contrast.nuisance
        return float(1 - np.sum((tested @ basis) ** 2) / (tested @ tested))

    contrast, alone, own = design.contrasts[index], own_variance(), own_variance(*covariates)
    if alone < _MIN_OWN_VARIANCE:
        return f"{contrast.title} needs a group and session that no subject has"
    if own * _MAX_INFLATION < alone:
        # One covariate that does it alone is named alone.
        names = ", ".join([n for n in covariates if own_variance(n) < 2 * own + 1e-9] or covariates)
        if own < _MIN_OWN_VARIANCE:
            return f"{contrast.title} is collinear with {names}, so no model can separate them"
        logger.warning(
            "%s is nearly collinear with %s, which makes its intervals %.0f times as wide.",
            *(contrast.title, names, np.sqrt(alone / own)),
        )
    identified = RobustFit(np.zeros((len(design.subjects), 1)), contrast).identified.all()
    return None if identified else f"{contrast.title} rests on a single subject"
