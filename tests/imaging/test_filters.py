import numpy as np
import pytest
from scipy import ndimage

from mcshore_bids.imaging.filters import blur, box_mean, laplacian, spline_coefficients

IMAGES = np.random.default_rng(0).random((2, 70, 9, 1), np.float32)


@pytest.mark.parametrize("mode", ["nearest", "reflect"])
def test_the_gaussian_is_scipys_for_each_channel(mode):
    expected = ndimage.gaussian_filter(IMAGES, (0, 2, 0.7, 1), mode=mode)[:, ::3]
    np.testing.assert_allclose(blur(IMAGES, [2, 0.7, 1], (3, 1, 1), mode), expected, atol=1e-6)


@pytest.mark.parametrize("shape", [(7, 6, 20), (1, 5, 1)])
def test_the_laplacian_is_that_of_second_differences(shape):
    image, spacing = np.random.default_rng(0).random(shape, np.float32), [1, 2, 0.5]
    expected = sum(
        ndimage.correlate1d(image, [-1, 2, -1], axis, mode="nearest") / size**2
        for axis, size in enumerate(spacing)
    )
    np.testing.assert_allclose(laplacian(image, spacing), expected, atol=1e-5)


@pytest.mark.parametrize("shape", [(30, 16, 20), (1, 2, 3), (3, 1, 1)])
def test_the_spline_coefficients_are_scipys_with_mirrored_ends(shape):
    image = np.random.default_rng(0).random(shape, np.float32)
    expected = np.pad(ndimage.spline_filter(image, mode="mirror"), 2, mode="reflect")
    np.testing.assert_allclose(spline_coefficients(image), expected, atol=1e-5)


def test_the_box_mean_is_scipys():
    expected = ndimage.uniform_filter(IMAGES[0], 5)
    np.testing.assert_allclose(box_mean(IMAGES[0], 5), expected, atol=1e-6)
