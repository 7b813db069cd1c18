import numpy as np
from scipy import ndimage

from mcshore_bids.model.blur import with_blur
from mcshore_bids.model.voxels import Layout


def test_errors_grow_to_cover_the_blur_of_an_edge_and_nowhere_else():
    truth = np.zeros((12, 12, 12))
    truth[4:8, 4:8, 4:8] = 1
    there_and_back = [ndimage.shift(truth, shift, order=1) for shift in (0.1, -0.1)]
    blurred, errors = np.mean(there_and_back, axis=0).ravel(), np.full(truth.size, 0.01)
    layout, factors = Layout(truth.shape, np.arange(truth.size)), np.full(9, 0.82**1.5)
    widened = with_blur(layout, blurred, errors, factors)
    assert (np.abs(blurred - truth.ravel()) > 2 * errors).sum() > 100
    assert (np.abs(blurred - truth.ravel()) <= 2 * widened).all()
    np.testing.assert_allclose(widened.reshape(truth.shape)[:2], 0.01)
    assert with_blur(layout, blurred, errors, None) is errors
