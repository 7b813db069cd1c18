import numpy as np
import pytest
from scipy import ndimage

from mcshore_bids.imaging.morphology import connected_to, dilate, erode, fill_holes

SPACING = np.array([1.0, 1.5, 2.5])
REGION = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(24, 20, 12)), 1) > 0


@pytest.mark.parametrize("distance", [0, 0.5, 1.6, 2.5, 3.1, 40])
def test_dilation_and_erosion_agree_with_the_distance_transform(distance):
    outside, inside = (ndimage.distance_transform_edt(r, SPACING) for r in (~REGION, REGION))
    assert np.array_equal(dilate(REGION, distance, SPACING), outside <= distance)
    assert np.array_equal(erode(REGION, distance, SPACING), inside > distance)


def test_connected_parts_agree_with_propagation():
    region = ndimage.binary_erosion(REGION)
    seeds = np.indices(region.shape)[0] == 10
    expected = ndimage.binary_propagation(seeds & region, mask=region)
    assert 0 < expected.sum() < region.sum()
    assert np.array_equal(connected_to(seeds, region), expected)


@pytest.mark.parametrize("axis", range(3))
def test_holes_are_filled_in_each_slice(axis):
    slices = [ndimage.binary_fill_holes(each) for each in np.moveaxis(REGION, axis, 0)]
    assert np.array_equal(fill_holes(REGION, axis), np.stack(slices, axis))
