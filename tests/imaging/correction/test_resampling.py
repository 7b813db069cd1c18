import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from mcshore_bids import Acquisition
from mcshore_bids.imaging.correction.resampling import realign, resample
from mcshore_bids.imaging.correction.rigid import displacement, motion_table
from mcshore_bids.imaging.correction.warps import Warps, eddy_displacement
from mcshore_bids.imaging.series import Grid, Series
from mcshore_bids.parallel import Workers

TILT = Rotation.from_euler("xz", [20, 35], degrees=True).as_matrix()
GRID = Grid((12, 11, 10), from_matvec(TILT * [-2, 2.5, 3], [10, -20, 5]))
MASK = np.ones(GRID.shape, bool)
CENTRE = apply_affine(GRID.affine, [5.5, 5, 4.5])


def pose(shift=(0, 0, 0), degrees=0):
    """Rotate about z through the middle of the grid, then shift."""
    rotation = Rotation.from_euler("z", degrees, degrees=True).as_matrix()
    return from_matvec(rotation, CENTRE - rotation @ CENTRE + shift)


def noise_series():
    data = np.random.default_rng(0).normal(size=(*GRID.shape, 2)).astype(np.float32)
    return Series(data, GRID, Acquisition([1000, 1000], [[1, 0, 0], [1, 0, 0]]))


def test_resampling_is_one_cubic_spline_and_spares_a_still_volume():
    series, moved = noise_series(), pose((1, -0.7, 0.4), 3)
    aligned = realign(series, np.array([pose((0.01, 0, 0)), moved]), MASK, Workers()).data
    matrix = np.linalg.inv(GRID.affine) @ moved @ GRID.affine
    expected = ndimage.affine_transform(series.data[..., 1], matrix, order=3, mode="mirror")
    inside = np.s_[2:-2, 2:-2, 2:-2]
    np.testing.assert_allclose(aligned[..., 1][inside], expected[inside], atol=1e-4)
    np.testing.assert_array_equal(aligned[..., 0], series.data[..., 0])


def test_a_gradient_turns_against_the_head():
    aligned = realign(noise_series(), np.array([pose(), pose(degrees=30)]), MASK, Workers())
    np.testing.assert_allclose(aligned.acquisition.bvecs, [[1, 0, 0], [0.75**0.5, -0.5, 0]])


def test_magnitudes_stay_positive_and_a_gap_does_not_spread():
    series = noise_series()
    series.data[...] = np.maximum(series.data, 0)
    series.data[6, 5, 5, 1] = np.nan
    aligned = realign(series, np.array([pose((1, 1, 1))] * 2), MASK, Workers()).data
    assert np.isnan(aligned[1:-1, 1:-1, 1:-1]).sum() == 1
    assert np.nanmin(aligned) == 0


def test_what_left_the_field_of_view_is_missing():
    series, two_slices = noise_series(), pose(2 * GRID.affine[:3, 2])
    aligned = realign(series, np.array([pose(), two_slices]), MASK, Workers()).data[..., 1]
    assert np.isnan(aligned[..., -2:]).all()
    np.testing.assert_allclose(aligned[..., :-2], series.data[..., 2:, 1], atol=1e-4)


def test_the_noise_factors_are_those_measured_on_white_noise():
    grid = Grid((30, 30, 30), GRID.affine)
    data = np.random.default_rng(0).normal(size=(*grid.shape, 4)).astype(np.float32)
    acquisition = Acquisition([0] * 4, np.zeros((4, 3)), noise_factors=[1, 1, 1, 0.5])
    poses = [pose(), pose(grid.affine[:3, :3] @ [0.5, 0.5, 0.5]), *2 * [pose((0.3, 0, 0), 4)]]
    series = Series(data * acquisition.noise_factors.astype(np.float32), grid, acquisition)
    aligned = realign(series, np.array(poses), np.ones(grid.shape, bool), Workers())
    measured = aligned.data[4:-4, 4:-4, 4:-4].std(axis=(0, 1, 2))
    np.testing.assert_allclose(aligned.acquisition.noise_factors, measured, rtol=0.03)
    assert measured[1] < 0.7


def test_all_three_warps_are_one_interpolation_times_its_jacobian():
    series, voxels = noise_series(), np.indices(GRID.shape)
    field, form = 3.0 * voxels[1] - voxels[0], np.random.default_rng(1).normal(0, 1e-3, (4, 4))
    eddy, moved = np.array(2 * [form + form.T]), pose((0.5, 0, 0), 3)
    warps = Warps(GRID, np.array([moved] * 2), eddy, np.ones(2, int), np.full(2, -0.03), field)
    step = GRID.affine[:3, 1]
    points = apply_affine(moved @ GRID.affine, np.moveaxis(voxels, 0, -1))
    points = np.insert(points - 0.03 * field[..., None] * step, 3, 1, axis=-1)
    shift = np.einsum("...i,ij,...j", points, eddy[0], points)
    voxels = apply_affine(
        np.linalg.inv(GRID.affine), points[..., :3] + shift[..., None] * step / 2.5
    )
    jacobian = np.linalg.det(np.stack(np.gradient(voxels, axis=(0, 1, 2)), axis=-1))
    expected = ndimage.map_coordinates(
        series.data[..., 0], np.moveaxis(voxels, -1, 0), mode="mirror"
    )
    inside, found = np.s_[2:-2, 2:-2, 2:-2], resample(series, warps, MASK, Workers()).data[..., 0]
    np.testing.assert_allclose(found[inside], (expected * jacobian)[inside], atol=1e-3)
    size = eddy_displacement(eddy, points.reshape(-1, 4)[:, :3])
    np.testing.assert_allclose(size, np.sqrt(np.mean(shift**2)))


def test_the_table_gives_millimetres_radians_and_powers_displacement():
    table = motion_table(np.array([pose(), pose((1, -2, 0), 2)]), GRID)
    angle = np.radians(2)
    np.testing.assert_allclose(table.iloc[1], [1, -2, 0, 0, 0, angle, 3 + 50 * angle], atol=1e-9)
    assert np.isnan(table["framewise_displacement"][0])


def test_displacement_is_the_root_mean_square_over_the_points():
    points, moved = np.random.default_rng(0).normal(0, 40, (50, 3)), pose((1, 2, 3), 5)
    distances = np.linalg.norm(apply_affine(moved, points) - points, axis=1)
    assert displacement(moved, points) == pytest.approx(np.sqrt(np.mean(distances**2)))


@pytest.mark.parametrize("b0_volumes", [[0], [0, 1, 2], [0, 6, 12, 18]])
def test_an_offset_of_the_unweighted_volumes_is_no_motion_but_a_jerk_is(b0_volumes):
    b0 = np.isin(np.arange(20), b0_volumes)
    offset = np.array([pose((0, 0.5 * each, 0)) for each in b0])
    table = motion_table(offset, GRID, b0)
    assert table["framewise_displacement"].max() < 0.02
    np.testing.assert_allclose(table["trans_y"], 0.5 * b0, atol=1e-9)
    first_weighted = np.argmin(b0)
    jerk = np.array([pose((4 * (volume >= first_weighted), 0, 0)) for volume in range(20)])
    steps = motion_table(jerk @ offset, GRID, b0)["framewise_displacement"]
    assert steps[first_weighted] == pytest.approx(4, abs=0.3)
