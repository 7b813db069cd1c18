"""A linear model for each map and region, and for the measures of quality that could fake one."""

import logging

import numpy as np
import pandas as pd
from scipy import stats

from mcshore_bids.arrays import Array
from mcshore_bids.group.design import Contrast, Design
from mcshore_bids.group.spread import unequal_spread, warn_of_spread
from mcshore_bids.io.bids.participants import KEY
from mcshore_bids.io.derivatives.columns import ALPHA, COMPARISON_COLUMNS, CONFOUNDS
from mcshore_bids.io.formats.text import MISSING
from mcshore_bids.model.maps import map_names

logger = logging.getLogger(__name__)

_KEYS = ["model", "compartment", "metric", "atlas", "roi"]
_RESULTS = ["estimate", "ci_low", "ci_high", "effect_size", "p"]
#: Residuals below this share of the values are rounding, and give no test.
_ROUNDING = 1e-9


def compare_regions(regions: pd.DataFrame, design: Design) -> pd.DataFrame:
    """Test each region's median, averaged over a subject's scans.

    Unlike the mean, the median is moved neither by a few wild voxels nor by the bound at zero,
    which lifts the mean free water of a noisier scan.

    Parameters
    ----------
    regions
        The group's region table.
    design
        The model.

    Returns
    -------
    DataFrame
        `COMPARISON_COLUMNS`. All its rows are one family for the false discovery rate.
    """
    # The other maps follow the scanner's gain and noise, and not the tissue.
    rows = regions[regions["metric"].isin(map_names("measure"))]
    if rows.empty:
        return pd.DataFrame(columns=[*COMPARISON_COLUMNS])
    rows = rows.fillna(dict.fromkeys(_KEYS, MISSING))
    medians = rows.groupby([KEY, *_KEYS])["median"].mean().unstack(KEY).T
    table = compare(medians, design).reset_index()
    data = medians.reindex(design.values.index).to_numpy(float)
    # The spread needs measures without a gap, which one subject with another atlas would deny it.
    present = np.isfinite(data[:, np.isfinite(data).sum(axis=0).argmax()])
    for contrast in design.contrasts:
        warn_of_spread(contrast, unequal_spread(data[present], contrast, present), "the regions")
    tested = table["p"].notna()
    table.loc[tested, "q"] = stats.false_discovery_control(table.loc[tested, "p"])
    if not tested.all():
        logger.info(
            "%d of %d regional comparisons have no p: too few subjects have a value there, or "
            "the values do not vary.",
            *((~tested).sum(), len(table)),
        )
    return table[list(COMPARISON_COLUMNS)]


def compare_confounds(confounds: pd.DataFrame, design: Design) -> pd.DataFrame:
    """Test motion and noise as the regions are tested, and warn if they differ.

    Parameters
    ----------
    confounds
        From `subject_confounds`.
    design
        The model.

    Returns
    -------
    DataFrame
        As `compare` gives, indexed by the measure.
    """
    table = compare(confounds, design)
    titles = {contrast.label: contrast.title for contrast in design.contrasts}
    for name, row in table[table["p"] < ALPHA].iterrows():
        logger.warning(
            "%s differs too (%s: %+.2g in %s, p = %.2g). It biases the maps, so it could "
            "explain a difference in them. To adjust for it, add %s to --covariates.",
            *(CONFOUNDS[name], titles[row["contrast"]], row["estimate"], name, row["p"], name),
        )
    return table


def compare(values: pd.DataFrame, design: Design) -> pd.DataFrame:
    """Fit the model to each measure by least squares, with the subjects who have it.

    Parameters
    ----------
    values : (subjects, measures)
        Indexed by ``participant_id``. NaN is missing.
    design
        The model.

    Returns
    -------
    DataFrame
        A row for each contrast and measure, indexed by the measure: ``contrast``, ``n``,
        ``estimate``, ``ci_low``, ``ci_high``, ``effect_size`` and ``p``.
    """
    data = values.reindex(design.values.index).to_numpy(float)
    known = np.isfinite(data)
    patterns, pattern_of = np.unique(known.T, axis=0, return_inverse=True)
    tables = []
    for contrast in design.contrasts:
        results = np.empty((data.shape[1], len(_RESULTS)))
        for place, present in enumerate(patterns):
            alike = pattern_of.ravel() == place
            results[alike] = _fit(data[np.ix_(present, alike)], contrast, present)
        table = pd.DataFrame(results, values.columns, _RESULTS)
        tables.append(table.assign(contrast=contrast.label, n=known.sum(axis=0)))
    return pd.concat(tables)


def _fit(data: Array, contrast: Contrast, present: Array) -> Array:
    """Return the `_RESULTS` (measures, 5) of data (present subjects, measures)."""
    regressors = contrast.regressors(present)
    if regressors is None:
        return np.array(np.nan)
    tested = regressors[:, 0]
    unit = tested.std(ddof=1)
    model = np.column_stack([tested / unit, regressors[:, 1:], np.ones(len(data))])
    freedom, inverse = len(model) - model.shape[1], np.linalg.pinv(model)
    spread = np.linalg.norm(data - model @ (inverse @ data), axis=0) / np.sqrt(freedom)
    spread[spread <= _ROUNDING * np.abs(data).max(axis=0)] = np.nan
    estimate, error = inverse[0] @ data / unit, spread * np.linalg.norm(inverse[0]) / unit
    reach = error * stats.t.isf(ALPHA / 2, freedom)
    size = estimate / spread * (unit if contrast.groups is None else 1)
    p = 2 * stats.t.sf(np.abs(estimate / error), freedom)
    return np.column_stack([estimate, estimate - reach, estimate + reach, size, p])
