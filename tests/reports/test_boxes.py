import pandas as pd
import pytest

from mcshore_bids.reports.boxes import draw_boxes, headline_rows


def table(metric, q1, median, q3, *, atlas="JHU", roi="GCC", n_voxels=9):
    names = {"metric": metric, "compartment": "n/a", "atlas": atlas, "roi": roi}
    values = {"q1": q1, "median": median, "q3": q3, "mean": 1e9, "n_voxels": n_voxels}
    return pd.DataFrame([names | values])


@pytest.mark.parametrize(
    ("metric", "quartiles", "title", "box", "whiskers"),
    [
        ("md", (7e-4, 8e-4, 9e-4), "MD (10⁻³ mm²/s)", (0.7, 0.9), (0.4, 1.2)),
        ("fwf", (0.1, 0.5, 0.9), "Free-water fraction", (0.1, 0.9), (0, 1)),
    ],
)
def test_a_box_and_its_whiskers_are_in_the_units_named(metric, quartiles, title, box, whiskers):
    (axes,) = draw_boxes(headline_rows(table(metric, *quartiles))).axes
    assert axes.get_title() == title
    assert axes.containers[0][0].get_bbox().intervalx == pytest.approx(box)
    assert axes.collections[0].get_segments()[0][:, 0] == pytest.approx(whiskers)
    assert axes.get_xlim()[1] < 2


def test_the_users_largest_labels_follow_the_papers_regions():
    own = [table("fa", 0, 0, 0, atlas="custom", roi=f"L{n}", n_voxels=n) for n in range(10)]
    clash = table("fa", 0, 0, 0, atlas="custom", roi="GCC", n_voxels=99)
    others = [table("fa", 0, 0, 0, roi=roi) for roi in ("Tapetum_L", "GCC")]
    regions = headline_rows(pd.concat([*own, clash, *others]))["region"].cat.categories
    assert list(regions) == ["GCC", "GCC (custom)", "L3", "L4", "L5", "L6", "L7", "L8", "L9"]
