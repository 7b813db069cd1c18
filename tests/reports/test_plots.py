import numpy as np
import pandas as pd
import pytest

from mcshore_bids.reports import boxes, plots
from mcshore_bids.reports.style import render
from mcshore_bids.reports.summary import _share

BRIGHT = pd.DataFrame({"volume": range(6), "shell": [0, 2500, 10000] * 2, "percentile": 50})
BRIGHT = BRIGHT.assign(inversion_time=[1, 1, 1, 2, 2, 2], echo_time=0.08, bias=-9e4, rmse=9e4)
BRIGHT = BRIGHT.assign(measured=[9e4, 10, 20] * 2, fitted=[9e4, 11, 19] * 2)
REGION = {"metric": "fwf", "compartment": "n/a", "atlas": "custom", "roi": "W" * 40, "n_voxels": 9}
REGION |= {"q1": 0.1, "median": 0.2, "q3": 0.3, "mean": 0.2}


@pytest.mark.parametrize(
    "draw",
    [
        lambda: plots.draw_acquisition(BRIGHT),
        lambda: plots.draw_curves(BRIGHT, ["Two\nlines"]),
        lambda: plots.draw_residuals(BRIGHT, [], 1),
        lambda: boxes.draw_boxes(boxes.headline_rows(pd.DataFrame([REGION]))),
    ],
)
def test_long_labels_stay_inside_the_picture(draw):
    ink = (np.asarray(render(draw)) < 250).any(axis=-1)
    assert ink.any()
    assert not ink[[0, -1]].any()
    assert not ink[:, [0, -1]].any()


def test_without_recovery_the_weighted_volumes_set_the_scale():
    (axes,) = plots.draw_curves(BRIGHT.assign(inversion_time=np.nan), [""]).axes
    assert 20 < axes.get_xlim()[1] < 30


def test_a_share_is_not_rounded_to_all_or_nothing():
    shares = [_share(n, 50_000) for n in (1, 500, 49_999, 50_000)]
    assert shares == ["< 0.01%", "1.00%", "> 99.99%", "100.00%"]
