"""A test of each map in each region, and of the measures of quality that could mimic an effect."""

import difflib
import logging
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from mcshore_bids.errors import MCShoreError
from mcshore_bids.group.design import Design
from mcshore_bids.group.t_test import t_test
from mcshore_bids.group.tables import SOURCE, abridged
from mcshore_bids.io.derivatives.columns import ALPHA, COMPARISON_COLUMNS, CONFOUNDS
from mcshore_bids.io.formats.text import MISSING, fold_name
from mcshore_bids.model.maps import map_names
from mcshore_bids.model.methods import methods_by_label
from mcshore_bids.parallel import Workers

logger = logging.getLogger(__name__)

_MAP_KEYS = ["model", "compartment", "metric"]
_KEYS = [*_MAP_KEYS, "atlas", "roi"]
#: The model whose maps every method's run has.
_TENSOR = "tensor"
#: A difference in motion or noise draws no warning below this fraction of the median, however
#: small its p. Chosen, not fitted: scans of one scanner can differ reliably by 1%, to no effect.
_MIN_CONFOUND = 0.05
#: Few enough measures at a time for a study of thousands to fit in memory.
_CHUNKS = Workers(chunk_size=256)


def compare_regions(
    regions: pd.DataFrame, design: Design, primary: Sequence[str] = ()
) -> pd.DataFrame:
    """Test each region's median, and return `COMPARISON_COLUMNS`.

    Unlike the mean, the median is moved neither by a few outliers nor by the bound at zero, which
    lifts the mean free water of a noisier scan.

    Parameters
    ----------
    regions
        The scans' region tables, from `region_table`.
    design
        The model.
    primary
        Hypotheses, each as ``METRIC[:ROI]``. One that names no test is an error.
    """
    # The other maps follow the scanner's gain and noise, and not the tissue.
    rows = regions[regions["metric"].isin(map_names("measure"))].fillna(
        dict.fromkeys(_KEYS, MISSING)
    )
    if rows.empty:
        if primary:
            raise MCShoreError("--primary names regional tests, and no scan has regions.")
        return pd.DataFrame(columns=[*COMPARISON_COLUMNS])
    medians = rows.groupby([SOURCE, *_KEYS])["median"].mean().unstack(SOURCE)
    # Two names of the same voxels, such as GCC and Genu_of_corpus_callosum, have the same medians.
    content = pd.util.hash_pandas_object(medians, index=False).rename("content")
    table = compare(medians.T, design).join(content).reset_index()
    table["test"] = table.groupby([*_MAP_KEYS, "contrast", "content"]).ngroup()
    named = pd.Series(False, table.index)
    for hypothesis in primary:
        named |= _named_by(hypothesis, table)
    is_primary = named.groupby(table["test"]).transform("any")
    table["family"] = np.where(is_primary, "primary", "exploratory")
    tested = table.dropna(subset="p")
    table["q"] = table["test"].map(_false_discovery_rates(tested.drop_duplicates("test")))
    _note_untested(table)
    return table[list(COMPARISON_COLUMNS)]


def compare_confounds(confounds: pd.DataFrame, design: Design) -> pd.DataFrame:
    """Test the `scan_confounds` as `compare` does, and warn if they differ."""
    table = compare(confounds, design)
    contrasts = {contrast.label: contrast for contrast in design.contrasts}
    for name, row in table[table["p"] < ALPHA].iterrows():
        contrast = contrasts[row["contrast"]]
        if abs(row["estimate"]) * contrast.scale < _MIN_CONFOUND * confounds[name].median():
            continue
        logger.warning(
            "%s differs too (%s: %+.2g in %s, p = %.2g). It biases the maps, so it could "
            "explain a difference in them. To adjust for it, add %s to --covariates.",
            *(CONFOUNDS[name], contrast.title, row["estimate"], name, row["p"], name),
        )
    return table


def compare(values: pd.DataFrame, design: Design) -> pd.DataFrame:
    """Test each measure of `values` (scans, measures) in the scans that have it.

    Returns
    -------
    DataFrame
        A row for each contrast and measure, indexed by the measure: the results of `t_test`,
        ``contrast``, and ``n``, the number of subjects.
    """
    rows = design.averaged(values)
    data, counts = rows.to_numpy(float), rows.notna().groupby(design.subjects).any().sum()
    tables = []
    for contrast in design.contrasts:
        parts = [pd.DataFrame(t_test(data[:, c], contrast)) for c in _CHUNKS.chunks(data.shape[1])]
        table = pd.concat(parts).set_axis(values.columns)
        tables.append(table.assign(contrast=contrast.label, n=counts.to_numpy()))
    return pd.concat(tables)


def _note_untested(table: pd.DataFrame) -> None:
    untested = table[table["p"].isna()]
    cause = "too few subjects of a group or session have a value there, or the values do not vary"
    if len(untested):
        level = logging.INFO if len(untested) < len(table) else logging.WARNING
        text = "%d of %d regional comparisons have no p: %s."
        logger.log(level, text, len(untested), len(table), cause)
    if len(primary := untested[untested["family"] == "primary"]):
        names = abridged((primary["metric"] + ":" + primary["roi"]).unique())
        logger.warning("The primary hypothesis %s has no p: %s.", names, cause)


def _named_by(hypothesis: str, table: pd.DataFrame) -> pd.Series:
    """Find the rows of ``METRIC[:ROI]``. A metric may name its compartment: ``rtop_iew``."""
    metric, _, roi = hypothesis.partition(":")
    both = table["metric"] + table["compartment"]
    rows = (table["metric"] == fold_name(metric)) | (both == fold_name(metric))
    if not rows.any():
        known = ", ".join(table["metric"].unique())
        raise MCShoreError(
            f"--primary {hypothesis}: there is no such metric. Choose from: {known}."
        )
    names = [*table.loc[rows, "roi"].unique()]
    if not roi:
        return rows
    found = [roi] if roi in names else [n for n in names if fold_name(n) == fold_name(roi)]
    if not found:
        similar = abridged(difflib.get_close_matches(roi, names) or names)
        raise MCShoreError(f"--primary {hypothesis}: there is no such region. There are {similar}.")
    return rows & table["roi"].isin(found)


def _false_discovery_rates(tests: pd.DataFrame) -> dict[int, float]:
    """Return Benjamini and Hochberg's q of each ``test``, within its model and ``family``.

    So a further method changes no other's q. The tensor is no method: its primary tests are
    counted with those of each method, and take their q from the first.
    """
    q: dict[int, float] = {}
    shared = (tests["model"] == _TENSOR) & (tests["family"] == "primary")
    families = dict(list(tests[~shared].groupby(["model", "family"])))
    for model in dict.fromkeys([*methods_by_label(), *tests["model"]]):
        for name in ("primary", "exploratory"):
            if (family := families.get((model, name))) is not None:
                q = _adjusted(pd.concat([family, tests[shared & (name == "primary")]])) | q
    return _adjusted(tests[shared]) | q


def _adjusted(family: pd.DataFrame) -> dict[int, float]:
    return dict(zip(family["test"], stats.false_discovery_control(family["p"]), strict=True))
