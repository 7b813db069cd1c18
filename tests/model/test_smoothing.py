import numpy as np
import pytest

from mcshore_bids.model.smoothing import smooth_field, weighted_median
from mcshore_bids.model.voxels import Layout


@pytest.mark.parametrize("shape", [(30, 30, 20), (140, 1, 130), (18000,)])
@pytest.mark.parametrize("height", [0, 1])
def test_a_field_is_followed_and_noise_is_not(shape, height):
    layout, rng = Layout(shape, np.arange(np.prod(shape))), np.random.default_rng(0)
    truth = height * np.sin(np.pi * layout.positions()[0] / shape[0])
    rows = np.sort(rng.choice(len(layout), 3000, replace=False))
    values = truth[rows] + rng.normal(0, 0.2, len(rows))
    values[::100] += 50
    field = smooth_field(layout, rows, values, np.ones(len(rows)))
    assert np.abs(field - truth).mean() < (0.07 if height else 0.015)
    assert height or np.ptp(field) < 1e-9


def test_rounding_of_equal_weights_does_not_tip_the_median():
    values = np.array([4.0, 1, 3, 2])
    for weights in ([1 + 1e-7, 1, 1, 1], [1, 1 + 1e-7, 1, 1]):
        assert weighted_median(values, np.array(weights)) == pytest.approx(2.5)
    assert weighted_median(values, np.array([1.0, 1, 2, 0])) == pytest.approx(3)
