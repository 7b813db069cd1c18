import statistics

import numpy as np
import pytest

from mcshore_bids.imaging.atlas import Segmentation
from mcshore_bids.imaging.statistics import region_statistics, unusually_high
from mcshore_bids.model.flags import Flag


@pytest.fixture(scope="module")
def rows():
    labels = np.array([1, 1, 1, 1, 1, 2, 2, 0]).reshape(2, 2, 2)
    regions = {"both": [1, 2], "one": [1], "absent": [3]}
    segmentation = Segmentation("custom", labels, regions, {"both": 14, "one": 5, "absent": 0})
    flags = [0, 0, Flag.NO_TISSUE, Flag.NO_SIGNAL, Flag.TOTAL_UNPHYSICAL, 0, 0, 0]
    values = np.array([1, 2, 4, 8, 16, 32, np.nan, 128], np.float32)
    maps = dict.fromkeys([("fwf", None), ("rtop", "iew"), ("rtop", "total")], values)
    maps |= {("flags", None): np.array(flags, np.uint8), ("odf", "iew"): np.ones((8, 28))}
    found = region_statistics(maps, np.ones((2, 2, 2), bool), segmentation)
    return {(row["metric"], row["compartment"], row["roi"]): row for row in found}


@pytest.mark.parametrize(
    ("metric", "compartment", "kept"),
    [
        ("fwf", None, [1, 2, 4, 16, 32]),
        ("rtop", "iew", [1, 2, 16, 32]),
        ("rtop", "total", [1, 2, 4, 32]),
    ],
)
def test_each_map_loses_only_the_voxels_that_its_flags_disqualify(rows, metric, compartment, kept):
    row = rows[metric, compartment, "both"]
    assert (row["n_voxels"], row["n_flagged"]) == (len(kept), 7 - len(kept))
    assert row["coverage"] == len(kept) / 14
    assert row["mean"] == pytest.approx(statistics.mean(kept))
    assert row["std"] == pytest.approx(statistics.stdev(kept))
    assert [row["q1"], row["median"], row["q3"]] == statistics.quantiles(kept, method="inclusive")


def test_an_empty_region_keeps_its_row(rows):
    row = rows["fwf", None, "absent"]
    assert (row["n_voxels"], row["coverage"]) == (0, 0)
    assert np.isnan(row["median"])


def test_only_scalar_measures_have_rows(rows):
    assert {metric for metric, _, _ in rows} == {"fwf", "rtop"}


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([1, 1.1, 0.9, np.nan, 5, -5], [4]),
        ([1, 1, 1, 1.01], []),
        ([1, 50], []),
        ([np.nan] * 4, []),
    ],
)
def test_outliers(values, expected):
    assert np.flatnonzero(unusually_high(np.array(values), least_spread=0.1)).tolist() == expected
