import numpy as np

from mcshore_bids import Acquisition
from mcshore_bids.reports.diagnostics import (
    as_measured,
    reference_image,
    voxels_at_percentiles,
)


def test_a_prediction_becomes_a_magnitude_only_for_magnitude_data():
    signed = np.linspace(-80, 100, 40).reshape(5, 8)
    assert np.array_equal(as_measured(signed + 0.5, signed), signed)
    assert np.array_equal(as_measured(np.abs(signed) - 0.5, signed), np.abs(signed))


def test_the_reference_is_the_recovered_unweighted_signal():
    acquisition = Acquisition(
        [0, 0, 1000], [[0, 0, 0], [0, 0, 0], [1, 0, 0]], inversion_times=[0.1, 5, 6]
    )
    data = np.array([[-80, 99, 40], [1, np.nan, 1]]).reshape(2, 1, 1, 3)
    assert reference_image(data, acquisition).ravel().tolist() == [99, 0]


def test_example_voxels_are_among_those_that_were_fitted():
    image = np.array([0, np.nan, 3, 1, 2]).reshape(1, 5, 1)
    assert voxels_at_percentiles(image, (0, 50, 100))[:, 1].tolist() == [3, 4, 2]
    assert voxels_at_percentiles(0 * image, (50,)).shape == (0, 3)
