import matplotlib as mpl
import numpy as np
import pytest

from mcshore_bids.reports.mosaic import Outline, Tile, draw_mosaic, map_tiles, robust_limits
from mcshore_bids.reports.slices import Slicer
from mcshore_bids.reports.style import render


def test_a_few_wild_voxels_do_not_set_the_colour_limits():
    values = np.r_[np.linspace(0.8, 1.6, 1000), 1e9, -1e9, np.nan, np.inf]
    assert robust_limits(values) == pytest.approx((0.8, 1.6))


@pytest.mark.parametrize("values", [[], [np.nan], [0.0, 0.0], [3e5, 3e5], [-2.0]])
def test_colour_limits_are_never_empty(values):
    low, high = robust_limits(np.array(values), from_zero=True)
    assert low < high


def test_compartments_share_their_limits_and_carry_units():
    total = np.linspace(1e5, 4e5, 64).reshape(4, 4, 4)
    first, second = map_tiles("rtop", {"One": total, "Two": 2 * total}, total > 0)
    assert (first.title, second.title) == ("One (10⁵ mm⁻³)", "Two (10⁵ mm⁻³)")
    assert first.limits == second.limits == (0, 8)
    assert second.volume.max() == pytest.approx(8)


def test_a_limit_that_was_rounded_up_does_not_change_the_units():
    values = np.linspace(0, 9800, 64).reshape(4, 4, 4)
    (tile,) = map_tiles("rtap", {"RTAP": values}, values >= 0)
    assert (tile.title, tile.limits) == ("RTAP (10³ mm⁻²)", (0, 10))


def test_a_voxel_without_a_value_is_not_grey_in_a_grey_map():
    slicer, tile = Slicer(np.ones((4, 4, 1), bool), np.eye(4)), np.full((4, 4, 1), np.nan)
    picture = draw_mosaic(slicer, [Tile("FA", tile, (0, 1))]).axes[0].images[0].get_array()
    assert np.ptp(picture[..., :3], axis=-1).min() > 100


def test_the_subjects_right_is_drawn_on_the_left_under_the_letter_r():
    volume = np.zeros((20, 20, 1))
    volume[14:18, 8:12] = 1
    slicer = Slicer(np.ones(volume.shape, bool), np.eye(4))
    tile = Tile("", volume, (0, 1), "gray", [Outline("", volume > 0, "red")])
    letters = {}

    def draw():
        figure = draw_mosaic(slicer, [tile], columns=1)
        letters.update({t.get_text(): t.get_window_extent().x0 for t in figure.axes[0].texts})
        return figure

    # A user's own settings must not reach the figure.
    with mpl.rc_context({"image.origin": "upper", "text.usetex": True}):
        picture = np.asarray(render(draw))
    bright = np.nonzero((picture == 255).all(axis=-1))[1].mean()
    assert abs(bright - letters["R"]) < abs(bright - letters["L"]) / 2
