import nibabel as nb
import numpy as np
import pytest
from dipy.align.imwarp import SymmetricDiffeomorphicRegistration
from dipy.align.metrics import CCMetric
from nibabel.affines import apply_affine, from_matvec
from nilearn.datasets import load_mni152_template
from scipy import ndimage
from scipy.spatial.transform import Rotation

from benchmarks.regions import place_regions, simulated_brain, warped_template
from mcshore_bids.imaging.atlas import Atlas, segment
from mcshore_bids.imaging.interpolation import trilinear
from mcshore_bids.imaging.registration import register, ventricle_volume, why_unregistrable
from mcshore_bids.imaging.syn import fit_syn
from mcshore_bids.imaging.volume import Volume
from mcshore_bids.io.atlases.jhu import load_jhu
from mcshore_bids.io.atlases.labels import read_volume
from mcshore_bids.io.atlases.templates import load_mni, write_displacements

#: A small head, far from the isocentre and well turned.
POSE = from_matvec(
    0.85 * Rotation.from_euler("xyz", [25, -10, 15], degrees=True).as_matrix(), [60, -20, 110]
)


@pytest.fixture(scope="module")
def template():
    return load_mni("t1").resampled(3)


@pytest.fixture(scope="module")
def scan(template):
    coarse = template.resampled(8)
    return Volume(coarse.data, POSE @ coarse.affine)


@pytest.fixture(scope="module")
def registration(scan, template):
    return register(scan, scan.data > 0.1, template)


@pytest.fixture(scope="module")
def jhu(test_data):
    folder = test_data / "atlases/JHU"
    atlas = load_jhu(folder / "JHU-ICBM-labels-1mm.nii.gz", None)
    return atlas, read_volume(folder / "JHU-ICBM-FA-2mm.nii.gz")


def test_the_templates_hold_the_tissues_where_mni_has_them():
    t1, grey, white = (load_mni(kind) for kind in ("t1", "gm", "wm"))
    for volume in (t1, grey, white):
        assert (volume.data.shape, volume.data.min(), volume.data.max()) == ((197, 233, 189), 0, 1)
    centrum_semiovale, caudate, ventricle = np.array([[26, -10, 36], [13, 14, 8], [8, 6, 18]])
    assert white.sample(centrum_semiovale[None]) > 0.9
    assert grey.sample(caudate[None]) > 0.8
    assert (np.diff(t1.sample(np.array([ventricle, caudate, centrum_semiovale]))) > 0.1).all()


@pytest.mark.parametrize("shape", [(5, 6, 7), (4, 1, 2)])
def test_interpolation_is_scipys_inside_the_grid_and_beyond(shape):
    rng = np.random.default_rng(0)
    images, voxels = rng.random((2, *shape)), rng.uniform(-2, 9, (3, 40, 9))
    expected = [ndimage.map_coordinates(image, voxels, order=1, mode="nearest") for image in images]
    np.testing.assert_allclose(trilinear(images, voxels), expected, atol=1e-5)
    lost = np.array([[np.nan, 0, 0], [np.inf, 0, -np.inf]])
    with np.errstate(invalid="ignore"):
        assert not Volume(images[0].astype("f4"), np.eye(4)).sample(lost, fill=0).any()


def test_syn_undoes_a_warp_as_well_as_dipys_does(template):
    fixed = template.resampled(6).data
    grid = np.indices(fixed.shape)
    warp = 0.8 * np.sin(np.roll(grid, 1, axis=0) / 4)
    moving = trilinear(fixed[None], grid + warp)[0]
    optimizer = SymmetricDiffeomorphicRegistration(CCMetric(3, radius=2), level_iters=[10, 10])
    theirs = np.moveaxis(optimizer.optimize(moving, fixed).get_forward_field(), -1, 0)
    ours, dipys, none = (
        np.linalg.norm(field - warp, axis=0)[moving > 0.3].mean()
        for field in (fit_syn(moving, fixed, [10, 10])[0], theirs, 0)
    )
    assert ours < min(1.1 * dipys, none / 2)


def test_the_template_is_the_one_that_nilearn_loads():
    theirs, ours = load_mni152_template(resolution=1), load_mni("t1")
    np.testing.assert_array_equal(ours.affine, theirs.affine)
    assert np.abs(ours.data - theirs.dataobj).max() < 1e-6


def test_changing_a_template_does_not_change_the_next_one_loaded():
    load_mni("t1").data[:] = 0
    assert load_mni("t1").data.max() == 1


def test_a_known_warp_through_the_fa_template(jhu):
    dice, _ = place_regions(warped_template(*jhu, voxel_size=3), *jhu)
    assert dice.min() >= 0.85


def test_a_known_warp_without_the_fa_template(jhu):
    dice, _ = place_regions(simulated_brain(jhu[0], voxel_size=4), jhu[0], None)
    assert dice.min() >= 0.75


def test_finds_a_turned_head_and_maps_both_ways(scan, registration):
    points = scan.points()[scan.data > 0.5]
    found = registration.to_template(points)
    error = np.linalg.norm(found - apply_affine(np.linalg.inv(POSE), points), axis=1)
    assert np.median(error) < 2
    assert np.linalg.norm(registration.to_scan(found) - points, axis=1).max() < 1
    assert not registration.is_poor
    assert registration.overlap > 0.99


def test_storage_order_changes_nothing(scan, template, registration):
    image = nb.Nifti1Image(scan.data, scan.affine).as_reoriented([[2, -1], [0, 1], [1, -1]])
    stored = Volume(np.asarray(image.dataobj), image.affine)
    again = register(stored, stored.data > 0.1, template)
    points = scan.points()[scan.data > 0.5]
    assert np.abs(again.to_template(points) - registration.to_template(points)).max() < 0.05


def test_a_lesion_that_is_left_out_does_not_move_the_brain_around_it(template):
    head = template.resampled(6)
    mask, distance = head.data > 0.1, np.linalg.norm(head.points() - [-35, -10, 25], axis=-1)
    damaged = Volume(np.where(distance < 25, 0.2, head.data), head.affine)
    points = head.points()[mask & (distance > 25) & (distance < 40)]
    counted, left_out = (
        np.linalg.norm(
            register(damaged, mask, template, lesion).to_template(points) - points, axis=1
        )
        for lesion in (None, distance < 25)
    )
    assert left_out.mean() < min(0.5, counted.mean() / 2)


@pytest.mark.parametrize("fluid_md", [3e-3, 1.8e-3])
def test_ventricles_are_the_deep_fluid_and_not_the_sulci(fluid_md):
    grid = Volume(np.empty((50, 50, 50)), from_matvec(3 * np.eye(3), [-75, -75, -75]))
    radius = np.linalg.norm(grid.points(), axis=-1)
    md = np.where((radius < 33) | (radius > 66), fluid_md, 0.75e-3)
    volume = ventricle_volume(md, Volume(radius < 70, grid.affine))
    assert volume == pytest.approx(4 / 3 * np.pi * 3.3**3, rel=0.03)


def test_a_scan_that_is_no_brain_is_poor(scan, template):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).random(scan.data.shape), 0.7)
    noise[10, 10, 10] = np.nan
    assert register(Volume(noise, scan.affine), scan.data > 0.1, template).is_poor


def test_a_cut_off_brain_is_not_stretched_and_its_regions_keep_their_size(template):
    whole = template.resampled(6)
    cut = Volume(whole.data[:, :, 12:], whole.affine @ from_matvec(np.eye(3), [0, 0, 12]))
    mask = Volume(cut.data > 0.1, cut.affine)
    registration = register(cut, mask.data, template)
    points = cut.points()[mask.data]
    assert np.median(np.linalg.norm(registration.to_template(points) - points, axis=1)) < 2
    assert registration.overlap == pytest.approx(cut.data.sum() / whole.data.sum(), abs=0.05)

    brain = Volume((template.data > 0.1).astype(np.int16), template.affine)
    segmentation = segment(Atlas("custom", brain, {1: "brain"}), registration, mask)
    assert segmentation.sizes["brain"] * 6**3 == pytest.approx(brain.data.sum() * 3**3, rel=0.08)
    assert not segmentation.labels[~mask.data].any()


def test_a_saved_field_holds_lps_displacements(tmp_path, scan):
    path = write_displacements(tmp_path / "xfm.nii.gz", scan, scan.points() + np.array([1, 2, 3]))
    image = nb.load(path)
    assert image.shape == (*scan.data.shape, 1, 3)
    assert image.header.get_intent()[0] == "vector"
    assert np.allclose(image.get_fdata(), [-1, -2, 3])


@pytest.mark.parametrize(
    ("shape", "fa", "reason"),
    [
        ((60, 60, 2), 0.3, "one or two slices"),
        ((1, 60, 60), 0.3, "one or two slices"),
        ((8, 8, 8), 0.3, "24 × 24 × 24 mm"),
        ((60, 60, 40), np.nan, "no fractional anisotropy"),
    ],
)
def test_obstacles(shape, fa, reason):
    mask = Volume(np.ones(shape, bool), np.diag([3, 3, 3, 1]))
    assert reason in why_unregistrable(mask, np.full(shape, fa))


@pytest.mark.parametrize("size", [0.4, 0.08])
def test_a_small_brain_can_be_forced_and_is_then_scored(template, size):
    coarse = template.resampled(6)
    scan = Volume(coarse.data, np.diag([size, size, size, 1]) @ coarse.affine)
    mask = Volume(scan.data > 0.2 * scan.data.max(), scan.affine)
    assert "--force-registration" in why_unregistrable(mask, scan.data)
    assert why_unregistrable(mask, scan.data, any_size=True) is None
    assert -1 <= register(scan, mask.data, template).score <= 1
