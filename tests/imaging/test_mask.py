import nibabel as nb
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from mcshore_bids import Acquisition
from mcshore_bids.imaging.dents import find_dents
from mcshore_bids.imaging.mask import brain_mask
from mcshore_bids.simulate.brain import make_brain

AFFINE = np.diag([4.0, 4.0, 4.0, 1.0])
# Among them are the nulls of the tissue (0.62 s) and of the fluid (2.77 s).
ACQUISITION = Acquisition(
    np.tile([0, 1000, 1000, 3000], 5),
    np.tile(np.eye(4, 3, -1), (5, 1)),
    inversion_times=np.repeat([2.77, 0.62, 0.05, 1.5, 6.0], 4),
)


def signal(density, t1, diffusivity):
    recovery = 1 - 2 * np.exp(-ACQUISITION.inversion_times / t1)
    return density * recovery * np.exp(-ACQUISITION.bvals * diffusivity)


def with_noise(data, sigma=3.0):
    noise = np.random.default_rng(0).normal(0, sigma, (2, *data.shape))
    return np.hypot(data + noise[0], noise[1]).astype(np.float32)


def dice(a, b):
    return 2 * (a & b).sum() / (a.sum() + b.sum())


@pytest.fixture(scope="module")
def head():
    """Signed signal of a brain with a ventricle, a rim of fluid, a scalp and an eye."""
    x, y, z = 4.0 * (np.indices((52, 56, 46)) - np.reshape([26, 26, 23], (3, 1, 1, 1)))
    radius = np.sqrt(x**2 + y**2 + z**2)
    data = np.zeros((*radius.shape, len(ACQUISITION)))
    data[(radius > 78) & (radius < 85)] = signal(70, 0.4, 0.5e-3)
    data[np.sqrt(x**2 + (y - 98) ** 2 + z**2) < 12] = signal(250, 4, 3e-3)
    data[radius < 70] = signal(250, 4, 3e-3)
    data[(radius < 65) & (radius > 20)] = signal(100, 0.9, 0.7e-3)
    return data, radius < 70


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
def test_keeps_the_ventricle_and_drops_scalp_and_eye(head, scale):
    data, brain = head
    mask = brain_mask(scale * with_noise(data), ACQUISITION, AFFINE)
    assert mask.dtype == bool
    assert dice(mask, brain) > 0.99


def test_coil_shading_loses_no_brain_and_gains_no_scalp(head):
    data, brain = head
    sensitivity = np.geomspace(0.35, 3, data.shape[2])[:, None]
    assert dice(brain_mask(with_noise(data * sensitivity), ACQUISITION, AFFINE), brain) > 0.98


LESIONS = {
    "cavity": signal(250, 4, 3e-3),
    "oedema": signal(150, 1.8, 1.7e-3),
    "acute infarct": signal(140, 1.4, 0.35e-3),
    "bleed": signal(30, 0.9, 0.7e-3),
    "signal void": signal(0, 0.9, 0.7e-3),
}


def distance_from(centre, shape):
    offsets = 4.0 * (np.moveaxis(np.indices(shape), 0, -1) - [26, 26, 23]) - centre
    return np.linalg.norm(offsets, axis=-1)


@pytest.mark.parametrize(
    ("kind", "centre"), [*((kind, (-52, 0, 25)) for kind in LESIONS), ("bleed", (0, -30, 50))]
)
def test_a_lesion_at_the_cortex_is_kept(head, kind, centre):
    data, brain = head
    distance = distance_from(centre, brain.shape)
    lesion = brain & (distance < 24)
    data = np.where(lesion[..., None], LESIONS[kind], data)
    mask = brain_mask(with_noise(data), ACQUISITION, AFFINE)
    assert mask[lesion].mean() > 0.97
    assert dice(mask[distance > 30], brain[distance > 30]) > 0.995
    assert not mask[distance_from((0, 0, 0), brain.shape) > 78].any()


def test_the_symmetric_dents_of_the_skull_base_stay_outside(head):
    data, brain = head
    centres = [(42, 0, -42), (-42, 0, -42), (0, 50, -30)]
    bone = np.any([distance_from(centre, brain.shape) < 18 for centre in centres], axis=0)
    mask = brain_mask(with_noise(data * ~bone[..., None]), ACQUISITION, AFFINE)
    assert mask[bone & brain].mean() < 0.5


@pytest.mark.parametrize(
    ("centre", "radius", "thickness"),
    [((38, 25, -35), 20, np.inf), ((-55, 0, 30), 35, 12)],
    ids=["temporal pole", "shallow"],
)
def test_the_other_hemisphere_shows_what_a_turned_head_lacks(centre, radius, thickness):
    phantom = make_brain(4.0, shape=(48, 56, 44))
    brain, affine = phantom.mask, phantom.grid.affine
    points = nb.affines.apply_affine(affine, np.moveaxis(np.indices(brain.shape), 0, -1))
    distance = np.linalg.norm(points - centre, axis=-1)
    lesion = brain & (distance < radius) & (ndimage.distance_transform_edt(brain, 4) <= thickness)
    rotation = Rotation.from_euler("yz", [15, -20], degrees=True).as_matrix()
    rest = brain & ~lesion
    found = find_dents(rest, rest, nb.affines.from_matvec(rotation) @ affine, 70)
    assert found[lesion].mean() > 0.95
    assert not found[distance > radius + 20].any()


def test_samples_that_are_missing_do_not_darken_a_slice(head):
    data, brain = head
    data = with_noise(data)
    data[:, :, :12, 8:] = np.nan
    assert dice(brain_mask(data, ACQUISITION, AFFINE)[..., :12], brain[..., :12]) > 0.95


def test_signed_data(head):
    data, brain = head
    noisy = data + np.random.default_rng(0).normal(0, 3, data.shape)
    assert dice(brain_mask(noisy, ACQUISITION, AFFINE), brain) > 0.99


@pytest.mark.parametrize("slices", [[23], [14, 23], list(range(20, 26))])
@pytest.mark.parametrize("axes", [(0, 1, 2), (2, 0, 1)])
def test_few_slices(head, slices, axes):
    data, brain = (np.transpose(a[:, :, slices], (*axes, 3)[: a.ndim]) for a in head)
    assert dice(brain_mask(with_noise(data), ACQUISITION, AFFINE), brain) > 0.98


def test_a_stripped_scan_keeps_its_outline(head):
    data, brain = head
    stripped = with_noise(data) * brain[..., None]
    assert np.array_equal(brain_mask(stripped, ACQUISITION, AFFINE), brain)


def test_bad_voxels_stay_inside_to_be_flagged(head):
    data, brain = head
    data = with_noise(data)
    data[26, 36, 23], data[26, 16, 23, 0], data[16, 26, 23], data[:3] = np.nan, np.inf, 0, np.nan
    mask = brain_mask(data, ACQUISITION, AFFINE)
    assert mask[[26, 26, 16], [36, 16, 26], 23].all()
    assert dice(mask, brain) > 0.99


@pytest.mark.parametrize("shape", [(1, 1, 1), (5, 4, 3), (20, 20, 1), (16, 16, 16)])
def test_a_phantom_without_background_is_all_kept(shape):
    data = np.empty((*shape, len(ACQUISITION)))
    data[:] = signal(100, 0.9, 0.7e-3)
    data[4:12, 4:12] = signal(400, 4, 3e-3)
    assert brain_mask(with_noise(data), ACQUISITION, AFFINE).all()


def test_no_signal_gives_an_empty_mask():
    assert not brain_mask(np.zeros((20, 20, 20, 20)), ACQUISITION, AFFINE).any()


@pytest.mark.parametrize("scan", ["straight", "tilted"])
def test_real_head(test_data, scan):
    stem = test_data / f"bids-real/sub-wholebrain/dwi/sub-wholebrain_acq-{scan}_dwi"
    image = nb.load(f"{stem}.nii.gz")
    acquisition = Acquisition(np.loadtxt(f"{stem}.bval"), np.loadtxt(f"{stem}.bvec").T)
    mask = brain_mask(image.get_fdata(), acquisition, image.affine)
    assert 1250 < mask.sum() * 0.027 < 1550
    assert ndimage.label(mask)[1] == 1


@pytest.mark.parametrize("axes", [(0, 1, 2), (2, 0, 1)])
def test_a_bleed_in_a_real_head_changes_nothing_else(test_data, axes):
    stem = test_data / "bids-real/sub-wholebrain/dwi/sub-wholebrain_acq-straight_dwi"
    image = nb.load(f"{stem}.nii.gz")
    acquisition = Acquisition(np.loadtxt(f"{stem}.bval"), np.loadtxt(f"{stem}.bvec").T)
    data, affine = image.get_fdata().transpose(*axes, 3), image.affine[:, [*axes, 3]]
    healthy = brain_mask(data, acquisition, affine)
    points = nb.affines.apply_affine(affine, np.moveaxis(np.indices(healthy.shape), 0, -1))
    distance = np.linalg.norm(points - points[healthy].mean(axis=0) - [45, -25, 25], axis=-1)
    data[distance < 22] *= 0.3
    mask = brain_mask(data, acquisition, affine)
    assert mask[healthy & (distance < 22)].mean() > 0.97
    assert dice(mask[distance > 28], healthy[distance > 28]) > 0.997


@pytest.mark.parametrize("direction", ["AP", "PA"])
def test_a_real_head_keeps_its_brainstem_where_the_coil_is_weak(test_data, direction):
    stem = test_data / f"bids-real-pair/sub-prisma/dwi/sub-prisma_dir-{direction}_dwi"
    image = nb.load(f"{stem}.nii.gz")
    acquisition = Acquisition(np.loadtxt(f"{stem}.bval"), np.loadtxt(f"{stem}.bvec").T)
    mask = brain_mask(image.get_fdata(), acquisition, image.affine)
    assert mask[33:40, 31:35, 5:9].all()
    # An arc of scalp is thin, and lies apart from the brain.
    body = ndimage.binary_opening(np.pad(mask, 2, "edge"), iterations=2)[2:-2, 2:-2, 2:-2]
    assert (ndimage.distance_transform_edt(~body)[mask] > 2).mean() < 0.003


def test_real_inversion_recovery(test_data):
    image = nb.load(test_data / "ir-brain/IRdata-2slices.nii")
    given = nb.load(test_data / "ir-brain/Mask-2slices.nii").get_fdata() > 0
    acquisition = Acquisition(np.zeros(9), np.zeros((9, 3)))
    assert dice(brain_mask(image.get_fdata(), acquisition, image.affine), given) > 0.95


def test_a_healthy_head_has_no_dents_in_coarse_voxels():
    brain = make_brain(8.0, subject_seed=1)
    assert not find_dents(brain.mask, brain.mask, brain.grid.affine, 75).any()
