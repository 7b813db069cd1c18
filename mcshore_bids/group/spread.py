"""Noticing groups of unequal spread. The tests assume one, and then find what is not there."""

import logging

import numpy as np
from scipy import stats

from mcshore_bids.arrays import Array
from mcshore_bids.group.design import Contrast
from mcshore_bids.io.derivatives.columns import ALPHA

logger = logging.getLogger(__name__)

#: A smaller ratio of standard deviations does little harm.
_LEAST_RATIO = 1.25
_MOST_MEASURES = 5000


def unequal_spread(data: Array, contrast: Contrast, present: Array) -> float:
    """Compare the groups' absolute residuals, as Levene's test does, over many measures at once.

    Parameters
    ----------
    data : (present subjects, measures)
        Only measures without NaN are used.
    contrast
        The two groups.
    present : (subjects,) bool
        Who is in `data`.

    Returns
    -------
    float
        The other group's spread over the reference's. NaN unless they clearly differ.
    """
    regressors = contrast.regressors(present)
    if regressors is None or contrast.groups is None:
        return np.nan
    sample = data[:, :: 1 + data.shape[1] // _MOST_MEASURES].astype(float)
    sample = sample[:, np.ptp(sample, axis=0) > 0]
    if not sample.size:
        return np.nan
    basis = np.linalg.qr(np.column_stack([regressors, np.ones(len(sample))]))[0]
    # A small group follows its own mean closely, which would pass for a small spread.
    freedom = np.maximum(1 - np.sum(basis**2, axis=1, keepdims=True), 1e-9)
    sizes = np.abs(sample - basis @ (basis.T @ sample)) / np.sqrt(freedom)
    scores = np.mean(sizes / np.maximum(sizes.mean(axis=0), np.finfo(float).tiny), axis=1)
    reference, other = (scores[members] for members in contrast.groups[present].T)
    ratio = other.mean() / max(reference.mean(), 1e-9)
    if 1 / _LEAST_RATIO < ratio < _LEAST_RATIO or len(scores) < 6:
        return np.nan
    return float(ratio) if stats.ttest_ind(other, reference).pvalue < ALPHA else np.nan


def warn_of_spread(contrast: Contrast, ratio: float, where: str) -> None:
    """Warn if `ratio`, from `unequal_spread`, is a number. `where` names what was tested."""
    if np.isfinite(ratio):
        logger.warning(
            "In %s, the groups of %s differ in spread, by a ratio of %.2g. The tests assume equal "
            "spreads: unless the more variable group is much the larger, p is too small.",
            *(where, contrast.title, ratio),
        )
