import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from nibabel.affines import apply_affine
from scipy.spatial.transform import Rotation

from mcshore_bids import Acquisition
from mcshore_bids.simulate.artefacts import Artefacts
from mcshore_bids.simulate.brain import Effect, make_brain
from mcshore_bids.simulate.motion import random_motion
from mcshore_bids.simulate.protocol import zebra_protocol

ACQUISITION = zebra_protocol(inversions=4)


@pytest.fixture(scope="module")
def brain():
    return make_brain(5.0)


def voxel_at(brain, mni):
    indices = np.argwhere(brain.mask)
    points = brain.to_mni(apply_affine(brain.grid.affine, indices))
    return tuple(indices[np.linalg.norm(points - mni, axis=1).argmin()])


@pytest.mark.parametrize("direction", ["i", "j-"])
def test_a_field_moves_signal_by_its_hertz_times_the_readout_and_loses_none(brain, direction):
    artefacts, volume = Artefacts(direction, distortion=True), ACQUISITION[ACQUISITION.b0_mask][-1:]
    clean, warped = (brain.signal(volume, artefacts=a)[..., 0] for a in (None, artefacts))
    encoding = artefacts.encoding(brain.grid)
    places = np.indices(clean.shape)[encoding.axis]
    expected = np.average(artefacts.field_map(brain.grid), weights=clean) * encoding.voxels_per_hz
    moved = np.average(places, weights=warped) - np.average(places, weights=clean)
    assert warped.sum() == pytest.approx(clean.sum(), rel=0.002)
    assert moved == pytest.approx(expected, abs=0.003)
    assert np.abs(warped - clean).max() > 20


def test_eddy_currents_reverse_with_the_gradient_and_spare_b0(brain):
    acquisition = Acquisition([0, 1000, 1000], [[0, 0, 0], [0, 0, 1], [0, 0, -1]])
    clean, warped = (brain.signal(acquisition, artefacts=a) for a in (None, Artefacts(eddy=True)))
    change = (warped - clean)[brain.mask].T
    np.testing.assert_allclose(change[0], 0, atol=1e-3)
    assert np.corrcoef(change[1:])[0, 1] < -0.8


def test_the_brain_has_the_volume_of_a_mudi_brain(brain):
    assert brain.mask.sum() * 8 == pytest.approx(108_000, rel=0.02)


@pytest.mark.parametrize(
    ("mni", "axis"), [((0, 26, 8), 0), ((-37, -25, 30), 1), ((23, -17, 10), 2)]
)
def test_callosum_longitudinal_fasciculus_and_capsule_run_their_way(brain, mni, axis):
    truth, voxel = brain.truth(ACQUISITION), voxel_at(brain, mni)
    assert abs(truth["direction"][voxel][axis]) > 0.85
    assert truth["fa"][voxel] > 0.4


def test_the_truth_is_what_dipy_finds_at_a_low_b_value(brain):
    bvecs = np.unique(ACQUISITION.bvecs, axis=0)
    weak = Acquisition(60.0 * bvecs.any(axis=1), bvecs)
    truth = brain.truth(weak)
    tissue = brain.mask & (truth["fwf"] < 1e-3)
    fit = TensorModel(gradient_table(weak.bvals, bvecs=weak.bvecs)).fit(brain.signal(weak)[tissue])
    np.testing.assert_allclose(fit.md, truth["md"][tissue], rtol=0.02)
    np.testing.assert_allclose(fit.fa, truth["fa"][tissue], atol=0.01)
    np.testing.assert_allclose(fit.md * 6 * weak.tau, truth["msd"][tissue], rtol=0.02)


def test_true_rtop_is_the_integral_of_the_signal():
    brain = make_brain(5.0, shape=(4, 12, 4))
    q = np.arange(10, 500, 20.0)
    directions = np.unique(zebra_protocol().bvecs, axis=0)
    directions = directions[directions.any(axis=1)]
    dense = Acquisition(np.repeat(q**2, len(directions)), np.tile(directions, (len(q), 1)))
    truth = brain.truth(dense)
    tissue = truth["fwf"] < 0.01
    shells = brain.signal(dense)[tissue].reshape(-1, len(q), len(directions)).mean(axis=2)
    integral = shells @ (4 * np.pi * q**2 * 20) / truth["pd"][tissue]
    np.testing.assert_allclose(integral, truth["rtop"][tissue], rtol=0.05)


def test_a_turned_head_sees_turned_gradients():
    brain = make_brain(5.0, shape=(44, 44, 4))
    volumes = ACQUISITION[::8]
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_euler("z", 90, degrees=True).as_matrix()
    turned = volumes.replace(bvecs=volumes.bvecs @ pose[:3, :3].T)
    moved = brain.signal(turned, motion=np.tile(pose, (len(volumes), 1, 1)))
    np.testing.assert_allclose(moved, np.rot90(brain.signal(volumes)), atol=0.01)


def test_random_motion_reaches_its_limits():
    poses = random_motion(100, translation=4, rotation=3)
    assert np.linalg.norm(poses[:, :3, 3], axis=1).max() == pytest.approx(4)
    assert np.degrees(Rotation.from_matrix(poses[:, :3, :3]).magnitude().max()) == pytest.approx(3)


def test_an_effect_adds_free_water_in_its_region_alone():
    plain, planted = (make_brain(5.0, subject_seed=3, effect=effect) for effect in (None, Effect()))
    before, after = plain.truth(ACQUISITION), planted.truth(ACQUISITION)
    gain = after["csf"] - before["csf"]
    genu = voxel_at(planted, Effect().centre)
    assert gain[genu] == pytest.approx(0.15 * (1 - before["csf"][genu]), abs=1e-3)
    assert not gain[after["effect"] == 0].any()


def test_subjects_differ_and_seeds_repeat():
    first, again, second = (make_brain(5.0, subject_seed=seed) for seed in (1, 1, 2))
    one, other = (brain.scan(ACQUISITION[:2]).data for brain in (first, again))
    np.testing.assert_allclose(one, other, atol=1e-5 * other.max())
    assert 0.02 < (first.mask ^ second.mask).sum() / first.mask.sum() < 0.4
