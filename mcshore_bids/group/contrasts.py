"""The questions that a design answers, and their names.

The model has a column for each pair of a column between subjects and one within them: for groups
and sessions, the mean of each group in each session. A contrast is the Kronecker product of a
comparison between subjects and one within them.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import null_space, orth

from mcshore_bids.arrays import Array
from mcshore_bids.group.linear_model import Contrast
from mcshore_bids.group.tables import abridged
from mcshore_bids.group.variables import CONTROLS, level_of

_BASELINES = re.compile(r"pre.*|base(line)?|bl|before|screening|sc|test|first", re.IGNORECASE)
_MAX_LABEL_LENGTH = 30
#: The subjects of a slope are cut into this many sets, which may differ in variance.
_SLOPE_STRATA = 3


@dataclass(frozen=True)
class _Comparison:
    """Weights of a factor's `columns`, with the `cells` (rows, k) of the levels that it uses."""

    label: str
    title: str
    weights: Array
    cells: Array
    scale: float = 1.0


@dataclass(frozen=True)
class Factor:
    """A column that is tested.

    Attributes
    ----------
    values
        Each row's level or number, under the column's name.
    levels
        The title of each level, with the reference first. A slope has none.
    columns : (rows, k)
        One for each level; or a constant, the slope's numbers, and any nuisance that goes with it.
    """

    values: pd.Series
    levels: Mapping[str, str]
    columns: Array

    @classmethod
    def between(cls, values: pd.Series, meanings: Mapping[str, str] | None) -> "Factor":
        """Make groups, with any controls as the reference, or a slope."""
        if values.dtype != float:
            return cls._of_levels(values, meanings, CONTROLS)
        return cls(values, {}, np.column_stack([np.ones(len(values)), values - values.mean()]))

    @classmethod
    def within(
        cls, values: pd.Series, subjects: pd.Series, meanings: Mapping[str, str] | None
    ) -> "Factor":
        """Make sessions, with any baseline as the reference, or a slope.

        The slope is that with the time since a subject's first visit. The value at that visit is
        adjusted for, so that older against younger subjects cannot pass for ageing.
        """
        if values.dtype != float:
            return cls._of_levels(values, meanings, _BASELINES, CONTROLS)
        first = values.groupby(subjects).transform("min")
        columns = [np.ones(len(values)), values - first, first - first.mean()]
        return cls(values, {}, np.column_stack(columns))

    @classmethod
    def _of_levels(
        cls, values: pd.Series, meanings: Mapping[str, str] | None, *references: re.Pattern[str]
    ) -> "Factor":
        def order(name: str) -> tuple[bool, list[str]]:
            texts = (name, level_of(name, meanings) or "")
            leads = any(pattern.fullmatch(text) for pattern in references for text in texts)
            # Padding sorts visit2 before visit10.
            return not leads, [re.sub(r"\d+", lambda n: n[0].zfill(20), name.casefold()), name]

        def title(name: str) -> str:
            # Bare codes would make a contrast read as arithmetic: 2 − 1.
            if not name.isdigit():
                return name
            meaning = level_of(name, meanings)
            short = meaning and len(meaning) <= _MAX_LABEL_LENGTH
            return f"{name} ({meaning})" if short else f"{values.name} {name}"

        names = sorted(set(values), key=order)
        columns = np.column_stack([values == name for name in names]).astype(float)
        return cls(values, {name: title(name) for name in names}, columns)

    @property
    def name(self) -> str:
        """That of the column."""
        return str(self.values.name)

    def describe(self, *, reference: bool = True) -> str:
        """Say how the column was read."""
        if not self.levels:
            return f"numbers from {self.values.min():g} to {self.values.max():g}, for a slope"
        titles = [*self.levels.values()]
        suffix = f", with {titles[0]} as the reference" * reference
        return f"{len(titles)} categories ({abridged(titles)}){suffix}"

    def comparisons(self, prefix: str = "") -> Iterator[_Comparison]:
        """Yield the slope, or each level against the reference with `prefix` before its title."""
        unit = np.eye(self.columns.shape[1])
        if not self.levels:
            (label,), scale = _labels([self.name], "slope"), float(self.columns[:, 1].std(ddof=1))
            yield _Comparison(label, f"slope with {self.name}", unit[1], self.columns[:, :1], scale)
        labels, titles = _labels([*self.levels], "group"), [*self.levels.values()]
        for n in range(1, len(labels)):
            label, title = _joined(labels[n], "Vs", labels[0]), f"{prefix}{titles[n]} − {titles[0]}"
            yield _Comparison(label, title, unit[n] - unit[0], self.columns[:, [0, n]])

    def average(self) -> _Comparison:
        """Return the unweighted mean over the levels, or the value at a slope's mean."""
        count = self.columns.shape[1]
        if self.levels:
            return _Comparison("", ", averaged over groups", np.ones(count) / count, self.columns)
        return _Comparison("", f", at the mean {self.name}", np.eye(count)[0], self.columns[:, :1])

    def strata(self) -> Array:
        """Return each row's group, or its third of a slope's numbers."""
        if self.levels:
            return np.asarray(self.columns.argmax(axis=1))
        return np.asarray((self.values.rank() - 0.5) * _SLOPE_STRATA // len(self.values), int)


def make_contrasts(
    subjects: pd.Series, between: Factor | None, within: Factor | None, covariates: Sequence[Array]
) -> tuple[Contrast, ...]:
    """Return the differences between subjects; or each change, and its differences between them.

    `subjects` names the subject of each row, and a subject's rows lie together.
    """
    ones = np.ones((len(subjects), 1))
    everyone, numbers = _Comparison("", "", np.ones(1), ones), pd.factorize(subjects)[0]
    outer, inner = (factor.columns if factor else ones for factor in (between, within))
    model = _products(outer, inner)
    strata = (between.strata() if between else np.zeros_like(numbers))[~subjects.duplicated()]
    differences = [*between.comparisons()] if between else []
    if within:
        differences.insert(0, between.average() if between else everyone)

    def contrast(difference: _Comparison, change: _Comparison) -> Contrast:
        weights = np.kron(difference.weights, change.weights)
        others = np.column_stack([model @ null_space(weights[None]), *covariates])
        lengths = np.linalg.norm(others, axis=0)
        pattern = pd.Series(inner @ change.weights)
        if within:
            pattern -= pattern.groupby(numbers).transform("mean")
        return Contrast(
            *_names(difference, change),
            tested=model @ weights / (weights @ weights),
            nuisance=orth(others[:, lengths > 1e-9] / lengths[lengths > 1e-9], rcond=1e-8),
            cells=_products(difference.cells, change.cells) > 0,
            subjects=numbers,
            strata=strata,
            pattern=pattern.to_numpy(),
            scale=difference.scale * change.scale,
        )

    changes = [*within.comparisons("change ")] if within else [everyone]
    return tuple(contrast(difference, change) for change in changes for difference in differences)


def _products(outer: Array, inner: Array) -> Array:
    return np.asarray(outer[:, :, None] * inner[:, None]).reshape(len(outer), -1)


def _names(difference: _Comparison, change: _Comparison) -> tuple[str, str]:
    if difference.label and change.label:
        label = _joined(difference.label, "By", change.label)
        return label, f"{difference.title} in the {change.title}"
    return difference.label or change.label, change.title + difference.title


def _joined(first: str, word: str, second: str) -> str:
    return f"{first}{word}{second[0].upper()}{second[1:]}"


def _labels(names: Sequence[str], stem: str) -> list[str]:
    """Spell names for a file name, or number them all if that would confuse any two."""
    labels = [re.sub(r"[^A-Za-z0-9]", "", name)[:_MAX_LABEL_LENGTH] for name in names]
    distinct = len({label.lower() for label in labels if label}) == len(names)
    return labels if distinct else [f"{stem}{n + 1}" for n in range(len(names))]
