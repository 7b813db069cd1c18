import numpy as np
import pandas as pd
import pytest

from mcshore_bids.reports import boxes, effects, plots
from mcshore_bids.reports.findings import _largest
from mcshore_bids.reports.style import render
from mcshore_bids.reports.summary import _percentage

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
    assert axes.get_xlim() == axes.get_ylim()


def test_the_verdict_names_the_largest_effect_on_free_water_and_not_the_least_p():
    names = {"map": ["MSD", "Free water", "Free water"], "metric": ["msd", "fwf", "fwf"]}
    rows = pd.DataFrame({**names, "roi": ["WM", "GM", "Genu"], "estimate": [9, 0.01, -0.3]})
    rows = rows.assign(primary=False, model="mcshore")
    assert _largest(rows)["roi"].tolist() == ["Genu"]
    assert _largest(rows[:0]).empty


def test_an_effect_map_says_where_it_is_cut_and_that_nothing_is_significant():
    effect, affine = np.zeros((12, 12, 12)), np.diag([-2.0, 2, 2, 1])
    effect[3:6, 4:7, 6:9] = 1
    shown = effects.EffectMap("FA", "fa", effect, 9 * effect, effect / 2)
    (part,) = effects.draw_effects(np.ones(effect.shape), affine, [shown]).subfigs
    assert part.get_suptitle() == "FA, through (−8, 10, 14) mm: no voxel is significant"


def test_a_share_is_not_rounded_to_all_or_nothing():
    shares = [_percentage(n, 50_000) for n in (1, 500, 49_999, 50_000)]
    assert shares == ["< 0.01%", "1.00%", "> 99.99%", "100.00%"]
