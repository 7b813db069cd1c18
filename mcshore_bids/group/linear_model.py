"""The linear model of every region and voxel, with standard errors that assume no common variance.

The estimate is that of least squares; with several visits it is that of generalised least squares
with a random intercept for each subject. Its variance is the sandwich estimate Σ_g c_g², where

    c_g = Σ_{i in g} w_i e_i / √(1 − h_g)

sums the weights w times the residuals e over the rows of subject g, and h_g is that subject's
leverage along w. This is HC2 for one row a subject, and CR2 for balanced visits (Bell and
McCaffrey, 2002). Each measure is fitted with the rows that have a value in it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from mcshore_bids.arrays import Array

#: Subjects that a test needs in each group and session. One subject gives no variance.
MIN_SUBJECTS = 2
#: A residual below this fraction of the values is the rounding of float32, and gives no test.
_ROUNDING = 1e-6
#: A sum of squares below this fraction of what it could be counts as zero.
NEGLIGIBLE = 1e-10
#: Of the variance between subjects over that within them. Above it the fit no longer changes.
_MAX_VARIANCE_RATIO = 1e4


@dataclass(frozen=True)
class Contrast:
    """One question, written as a model in which it is the coefficient of one column.

    Attributes
    ----------
    label, title
        The ``contrast-`` entity, and the same in prose, as in ``patient − control``.
    tested : (rows,)
        That column.
    nuisance : (rows, k)
        An orthonormal basis of the rest of the model, with the intercept.
    cells : (rows, cells) bool
        The groups and sessions that are compared.
    subjects : (rows,) int
        Each row's subject, numbered from 0.
    strata : (subjects,) int
        Sets of subjects that may share a variance: the groups, or thirds of a slope's column.
    pattern : (rows,)
        How a subject's rows combine into the number that is compared, as −1 and 1 for a change.
    scale
        The standard deviation of a slope's column, and 1 for groups.
    """

    label: str
    title: str
    tested: Array
    nuisance: Array
    cells: Array
    subjects: Array
    strata: Array
    pattern: Array
    scale: float = 1.0

    @property
    def repeated(self) -> bool:
        """Whether any subject has several rows."""
        return len(self.subjects) > len(self.strata)

    def by_subject(self, values: Array) -> Array:
        """Sum values (rows, measures) over each subject's rows."""
        return np.asarray(self._membership @ values) if self.repeated else values

    @cached_property
    def _membership(self) -> sparse.csr_array:
        rows = np.arange(len(self.subjects))
        return sparse.csr_array((np.ones(len(rows)), (self.subjects, rows)))


class RobustFit:
    """One contrast, fitted to many measures.

    In the arrays that depend on the design alone, the last axis has length 1 if it is the same for
    all measures.

    Parameters
    ----------
    data : (rows, measures)
        NaN is missing.
    contrast
        The model.

    Attributes
    ----------
    estimate, error : (measures,)
        The coefficient and its standard error. Both are NaN where there can be no test.
    identified : (measures,) bool
        Whether the rows that have a value allow a test.
    residual_sd : (measures,)
        With several visits, the standard deviation within a subject.
    subjects : (rows,)
        Those of the contrast.
    basis : (1 + k, rows, measures)
        Orthonormal columns of the model. The last is proportional to the weights w, and the
        attributes below take it as w.
    null_residuals : (rows, measures)
        Of the model without the tested column.
    loadings : (1 + k, subjects, measures)
        Σ_i w_i basis_i / √(1 − h_g): what a subject's score loses to each column.
    weights : (subjects, measures)
        Σ_i w_i², each subject's fraction of the estimate's variance if all rows had one variance.
    leverages, adjustments, scores : (subjects, measures)
        h_g, 1 / √(1 − h_g) and c_g.
    """

    def __init__(self, data: Array, contrast: Contrast) -> None:
        self.subjects, known = contrast.subjects, np.isfinite(data)
        values = np.where(known, data, 0).astype(float)
        known = known[:, :1] if known.all() else known
        columns = np.column_stack([contrast.nuisance, contrast.tested]).T[:, :, None] * known
        rounding = _ROUNDING**2 * dot(values, values) / len(values)
        if contrast.repeated:
            columns, values = _whitened(columns, values, known, contrast)
        self.basis, lengths = _orthonormal(columns)
        tested = self.basis[-1]
        self.null_residuals = _residuals(values, self.basis[:-1])
        projection = dot(tested, values)
        residuals = self.null_residuals - tested * projection

        overlaps = np.array([contrast.by_subject(tested * column) for column in self.basis])
        self.weights = np.where(overlaps[-1] > NEGLIGIBLE, overlaps[-1], 0)
        self.leverages = ratio(np.sum(overlaps**2, axis=0), self.weights)
        self.adjustments = np.maximum(1 - self.leverages, NEGLIGIBLE) ** -0.5
        self.loadings = overlaps * self.adjustments
        self.scores = contrast.by_subject(tested * residuals) * self.adjustments

        variance = dot(self.scores, self.scores)
        # A subject with a leverage of 1 decides the estimate, and leaves no residual to show it.
        self.identified = (lengths[-1] > 0) & (self.leverages < 1 - _ROUNDING).all(axis=0)
        for cell in contrast.cells.T:
            present = contrast.by_subject(known & cell[:, None]) > 0
            self.identified &= present.sum(axis=0) >= MIN_SUBJECTS
        length = np.where(self.identified & (variance > rounding), lengths[-1], np.nan)
        self.estimate, self.error = projection / length, np.sqrt(variance) / length
        degrees_of_freedom = known.sum(axis=0) - np.count_nonzero(lengths, axis=0)
        self.residual_sd = np.sqrt(ratio(dot(residuals, residuals), degrees_of_freedom))


def dot(first: Array, second: Array) -> Array:
    """Sum the products of two arrays (rows, measures) over their rows."""
    return np.asarray(np.einsum("ij,ij->j", first, second))


def ratio(numerator: Array, denominator: Array) -> Array:
    """Divide, and give 0 where the denominator is not positive."""
    return np.asarray(numerator / np.where(denominator > 0, denominator, np.inf))


def without_skew(t: Array, skewness: Array) -> Array:
    """Shrink t where an estimate of this skewness κ makes it too large, and leave it elsewhere.

    By the Cornish-Fisher expansion (Johnson, 1978), a quantile z of the symmetric distribution
    moves to z + |κ| (2z² + 1) / 6 on the side opposite to the skew. This solves that for z.
    """
    skew = np.maximum(-skewness * np.sign(t), 0)
    shifted = np.maximum(np.abs(t) - skew / 6, 0)
    return np.asarray(np.sign(t) * 2 * shifted / (1 + np.sqrt(1 + 4 * skew * shifted / 3)))


def _orthonormal(columns: Array) -> tuple[Array, Array]:
    """Apply Gram-Schmidt to (columns, rows, measures). Return the basis and its old lengths.

    A column that adds nothing to those before it, as when a whole site is missing, becomes zero.
    """
    basis, lengths = np.empty_like(columns), np.empty_like(columns[:, 0])
    for index, column in enumerate(columns):
        own = _residuals(column, basis[:index])
        squares = dot(own, own)
        lengths[index] = np.sqrt(squares) * (squares > NEGLIGIBLE * (1 + dot(column, column)))
        basis[index] = ratio(own, lengths[index])
    return basis, lengths


def _residuals(values: Array, basis: Array) -> Array:
    for column in basis:
        values = values - column * dot(column, values)
    return values


def _whitened(
    columns: Array, values: Array, known: Array, contrast: Contrast
) -> tuple[Array, Array]:
    """Remove the correlation that a random intercept gives to a subject's rows.

    From each row goes the fraction 1 − 1 / √(1 + n λ) of the mean of the subject's n rows. λ, the
    variance between subjects over that within them, comes from Henderson's method 3.
    """
    counts = contrast.by_subject(known)

    def subject_means(array: Array) -> Array:
        return np.asarray(ratio(contrast.by_subject(array), counts)[contrast.subjects] * known)

    def fit(model: Array, data: Array) -> tuple[Array, Array, Array]:
        basis, lengths = _orthonormal(model)
        residuals = _residuals(data, basis)
        return basis, dot(residuals, residuals), known.sum(axis=0) - np.count_nonzero(lengths, 0)

    column_means, means = np.array([*map(subject_means, columns)]), subject_means(values)
    _, squares, degrees_of_freedom = fit(columns - column_means, values - means)
    within = ratio(squares, degrees_of_freedom - np.count_nonzero(counts, axis=0))
    basis, squares, degrees_of_freedom = fit(columns, values)
    absorbed = sum(dot(sums, sums) for sums in map(contrast.by_subject, basis))
    between = ratio(squares - degrees_of_freedom * within, known.sum(axis=0) - absorbed)
    variance_ratio = ratio(between, np.maximum(within, between / _MAX_VARIANCE_RATIO)).clip(0)
    fraction = (1 - (1 + counts * variance_ratio) ** -0.5)[contrast.subjects]
    return columns - fraction * column_means, values - fraction * means
