import numpy as np
from nibabel.affines import from_matvec

from mcshore_bids.imaging.resampling import interpolate, locate
from mcshore_bids.imaging.volume import Volume

MASK = Volume(np.pad(np.ones((8, 8, 8), bool), 2), from_matvec(np.diag([-2, 2, 3]), [9, -9, 0]))
#: Eight to a voxel.
POINTS = Volume(np.empty((24, 24, 24)), MASK.affine @ from_matvec(np.eye(3) / 2, [-0.25] * 3))


def test_a_ramp_is_interpolated_exactly_inside_the_brain():
    points = np.random.default_rng(0).uniform([-9, -5, 6], [5, 9, 27], (50, 3))
    inside, voxels = locate(points, MASK)
    assert inside.all()
    values = interpolate(MASK.points() @ [1.0, 2, 3], MASK.data, voxels)
    np.testing.assert_allclose(values, points @ [1, 2, 3], atol=1e-4)


def test_neither_a_bad_voxel_nor_the_background_spreads():
    values, usable = 7.0 * MASK.data, MASK.data.copy()
    values[4, 4, 4], values[7, 7, 7] = np.nan, 1e9
    usable[4, 4, 4] = usable[7, 7, 7] = False
    inside, voxels = locate(POINTS.points(), MASK)
    result = interpolate(values, usable, voxels)
    assert (inside.sum(), np.isnan(result).sum()) == (8 * 512, 8 * 2)
    np.testing.assert_allclose(result[np.isfinite(result)], 7, rtol=1e-6)


def test_points_beyond_the_image_lie_nowhere():
    inside, voxels = locate(np.array([[np.nan, 0, 0], [1e6, 0, 12], [0, -99, 12]]), MASK)
    assert not inside.any()
    assert interpolate(np.ones(MASK.data.shape), MASK.data, voxels).shape == (0,)
