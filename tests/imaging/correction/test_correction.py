import logging
import re
from dataclasses import replace

import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy import ndimage

from mcshore_bids import Acquisition
from mcshore_bids.imaging.correction import model_based, mutual_information
from mcshore_bids.imaging.correction.guard import trusted_poses
from mcshore_bids.imaging.correction.model_based import estimate_motion
from mcshore_bids.imaging.correction.motion import correct_motion
from mcshore_bids.imaging.correction.mutual_information import registration_targets
from mcshore_bids.imaging.correction.predictor import VolumePredictor
from mcshore_bids.imaging.correction.rigid import about_median, displacement, grid_centre, to_poses
from mcshore_bids.imaging.mask import brain_mask
from mcshore_bids.imaging.series import Grid, Series
from mcshore_bids.io.bids.discovery import find_sources
from mcshore_bids.io.bids.reading import Overrides, load_series
from mcshore_bids.parallel import Workers
from mcshore_bids.simulate.artefacts import Artefacts
from mcshore_bids.simulate.brain import make_brain
from mcshore_bids.simulate.motion import random_motion
from mcshore_bids.simulate.protocol import zebra_protocol

ZEBRA = zebra_protocol(inversions=8)
MOTION = random_motion(len(ZEBRA), seed=5)
WORKERS = Workers()


@pytest.fixture(scope="module")
def brain():
    return make_brain(4.0, subject_seed=7)


@pytest.fixture(scope="module")
def moving(brain):
    return brain.scan(ZEBRA, motion=MOTION)


def errors(found, truth, grid, mask):
    """The distance in mm by which each volume is misplaced, apart from a pose common to all."""
    left = about_median(np.linalg.inv(truth) @ found, grid_centre(grid))
    return displacement(left, apply_affine(grid.affine, np.argwhere(mask)))


def part(series, volumes):
    return replace(series, data=series.data[..., volumes], acquisition=series.acquisition[volumes])


def test_known_motion_is_recovered_and_undone(brain, moving):
    aligned, poses = correct_motion(moving, brain.mask, "motion", WORKERS)
    error = errors(poses, MOTION, brain.grid, brain.mask)
    assert np.median(error) < 0.3
    assert np.quantile(error, 0.95) < 1
    bright = ZEBRA.b0_mask
    still = np.abs(brain.signal(ZEBRA[bright]))[brain.mask]
    before, after = (np.nanstd(s.data[brain.mask][:, bright] - still) for s in (moving, aligned))
    assert after < 0.7 * before


def test_a_noisy_volume_at_the_signal_null_does_not_run_away():
    acquisition, coarse = zebra_protocol(inversions=12, repeats=2), make_brain(6.0, subject_seed=1)
    motion = random_motion(len(acquisition), seed=1)
    series = coarse.scan(acquisition, snr=15, motion=motion, artefacts=Artefacts(shading=True))
    found = estimate_motion(series, coarse.mask, WORKERS)
    assert errors(found, motion, coarse.grid, coarse.mask).max() < 3


def test_a_still_scan_is_left_as_it_is(brain):
    series = brain.scan(ZEBRA)
    aligned, poses = correct_motion(series, brain.mask, "motion", WORKERS)
    assert errors(poses, np.eye(4), brain.grid, brain.mask).max() < 0.2
    np.testing.assert_array_equal(aligned.data, series.data)


def test_spoilt_volumes_follow_their_neighbours_and_harm_no_others(brain, moving):
    data = moving.data * np.float32(1e-6)
    data[..., 20] = 0
    data[..., 50] = np.random.default_rng(0).rayleigh(3e-6, brain.grid.shape)
    data[..., 90] *= 2.5
    data[20:23, 25:28, 15, 70] = np.nan
    poses = estimate_motion(replace(moving, data=data), brain.mask, WORKERS)
    error = errors(poses, MOTION, brain.grid, brain.mask)
    assert np.median(error) < 0.3
    assert error[[20, 50, 70, 90]].max() < 1


def test_threads_change_no_pose(brain, moving):
    few = part(moving, slice(32))
    one, two = (estimate_motion(few, brain.mask, Workers(n_jobs)) for n_jobs in (1, 2))
    np.testing.assert_allclose(one, two, atol=1e-3)


def test_a_cap_of_csf_does_not_pull_the_unweighted_volume(brain):
    shell = zebra_protocol(inversions=2, repeats=1, shells=((0, 1), (1000, 6)))
    acquisition = shell[np.argsort(shell.bvals)[-13:]].replace(inversion_times=None)
    series = brain.scan(acquisition, motion=(truth := random_motion(13, translation=2, seed=1)))
    cap = np.roll(brain.mask, (1, 2), axis=(1, 2)) & ~brain.mask
    series.data[cap, 0] = 250
    poses = estimate_motion(series, brain.mask | cap, WORKERS)
    assert acquisition.b0_mask.tolist() == [True] + 12 * [False]
    assert errors(poses, truth, brain.grid, brain.mask).max() < 1.2


def test_real_scans_stay_still_and_added_motion_is_found(test_data):
    sources = find_sources(test_data / "bids-real", "wholebrain")
    assert len(sources) == 2
    for series in (load_series(source, Overrides()) for source in sources):
        grid = series.grid
        mask = brain_mask(series.data, series.acquisition, grid.affine)
        own = estimate_motion(series, mask, WORKERS)
        assert errors(own, np.eye(4), grid, mask).max() < 0.7
        added = to_poses(np.random.default_rng(0).uniform(-4, 4, (13, 6)), grid_centre(grid))
        matrices = np.linalg.inv(added @ grid.affine) @ grid.affine
        images = [
            ndimage.affine_transform(series.data[..., volume], matrix, order=1, mode="nearest")
            for volume, matrix in enumerate(matrices)
        ]
        found = estimate_motion(replace(series, data=np.stack(images, -1)), mask, WORKERS)
        error = errors(found, added @ own, grid, mask)
        assert error[1:].max() < 0.3
        assert error[0] < 1.5


@pytest.mark.parametrize("digits", [2, 3, 4, 5, 6])
def test_rounding_leaves_no_trace_of_a_lone_volume_in_its_prediction(digits):
    bvecs = np.random.default_rng(digits).normal(size=(13, 3)).round(digits)
    predictor = VolumePredictor.for_acquisition(Acquisition([0] + 12 * [1500], bvecs))
    values = np.random.default_rng(0).uniform(0, 1, (13, 500)).astype(np.float32)
    assert predictor.alone.tolist() == [True] + 12 * [False]
    assert not predictor.predict(values)[0].any()


@pytest.mark.parametrize("lowest", [12, 16])
def test_part_of_a_still_brain_stays_put(test_data, lowest):
    whole = load_series(find_sources(test_data / "bids-real", "wholebrain")[0], Overrides())
    data = np.ascontiguousarray(whole.data[:, :, lowest:28])
    grid = Grid(data.shape[:3], whole.grid.affine)
    acquisition = whole.acquisition.replace(bvecs=whole.acquisition.bvecs.round(4))
    mask = brain_mask(data, acquisition, grid.affine)
    poses = estimate_motion(Series(data, grid, acquisition), mask, WORKERS)
    assert errors(poses, np.eye(4), grid, mask).max() < 0.7


@pytest.mark.parametrize(("shift", "cause"), [(60, "over 20 mm"), (4, "worse than no motion")])
def test_a_wrong_pose_is_named_and_not_applied(brain, moving, monkeypatch, caplog, shift, cause):
    few, find_path = part(moving, slice(32)), model_based.most_likely_path
    wrong = int(np.argmax(few.data.mean(axis=(0, 1, 2))))

    def astray(*arguments):
        path = find_path(*arguments)
        path[wrong, 0] = np.median(path[:, 0]) + shift
        return path

    monkeypatch.setattr(model_based, "most_likely_path", astray)
    poses = estimate_motion(few, brain.mask, WORKERS)
    np.testing.assert_array_equal(poses[wrong], np.eye(4))
    assert re.search(rf"in volumes? (\d+, )*{wrong}[, ]", caplog.text)
    assert cause in caplog.text


def test_no_pose_is_applied_when_most_are_wrong(caplog):
    shifts = np.pad([[1.0], [2], [40], [50], [60]], ((0, 0), (0, 5)))
    poses = trusted_poses(to_poses(shifts, np.zeros(3)), np.ones(5), np.eye(3), np.arange(5))
    np.testing.assert_array_equal(poses, 5 * [np.eye(4)])
    assert "3 of the 5 poses" in caplog.text
    assert "--exclude-volumes" not in caplog.text


def test_a_prediction_is_the_regression_on_the_other_volumes():
    predictor = VolumePredictor.for_acquisition(ZEBRA)
    values = np.random.default_rng(0).normal(size=(len(ZEBRA), 3)).astype(np.float32)
    covariance, others = np.linalg.inv(predictor.precision.astype(float)), np.s_[1:]
    expected = covariance[0, others] @ np.linalg.solve(covariance[others, others], values[others])
    np.testing.assert_allclose(predictor.predict(values)[0], expected, atol=0.01)


def test_mutual_information_follows_the_papers_two_steps():
    acquisition = zebra_protocol(inversions=8, echo_times=(0.1, 0.08))
    targets, times = registration_targets(acquisition), acquisition.inversion_times
    (reference,) = np.flatnonzero(targets == np.arange(len(targets)))
    assert (acquisition.bvals[reference], times[reference]) == (0, 7.3)
    keys = np.column_stack([acquisition.bvals, acquisition.bvecs])
    for key in np.unique(keys, axis=0):
        alike = np.flatnonzero((keys == key).all(axis=1))
        lead = max(alike, key=lambda volume: (-acquisition.echo_times[volume], times[volume]))
        assert targets[lead] == reference
        assert set(targets[alike[alike != lead]]) == {lead}


def test_mutual_information_chains_its_registrations(brain):
    acquisition = ZEBRA[:3].replace(
        bvals=[0, 500, 500], bvecs=[[1, 0, 0]] * 3, inversion_times=[7, 7, 4]
    )
    truth = to_poses(np.array([[0] * 6, [3, 0, -2, 0, 0, 2], [-1, 3, 1, 2, 0, 0]]), np.zeros(3))
    series = brain.scan(acquisition, motion=truth, snr=100)
    _, poses = correct_motion(series, brain.mask, "motion-mi", WORKERS)
    assert errors(poses, truth, brain.grid, brain.mask).max() < 1.2


def test_a_registration_that_runs_away_is_dropped_with_a_warning(moving, monkeypatch, caplog):
    far = to_poses(np.array([0, 0, 40.0, 0, 0, 0]), np.zeros(3))
    monkeypatch.setattr(mutual_information, "_register", lambda *_: far)
    poses = mutual_information.estimate_motion_mi(part(moving, slice(4)), WORKERS)
    np.testing.assert_allclose(poses, np.tile(np.eye(4), (4, 1, 1)), atol=1e-9)
    assert "failed for 3 of 4 volumes" in caplog.text


@pytest.mark.parametrize(
    ("slices", "volumes", "scale", "reason"),
    [(2, 16, 1, "8 slices"), (35, 1, 1, "one volume"), (35, 16, 0.1, "human heads")],
)
def test_what_cannot_be_corrected_is_skipped_with_a_notice(
    brain, moving, caplog, slices, volumes, scale, reason
):
    slab = np.s_[:, :, 17 - slices // 2 : 17 + slices // 2]
    mask = brain.mask[slab]
    grid = Grid(mask.shape, brain.grid.affine @ np.diag([scale] * 3 + [1]))
    series = part(replace(moving, data=moving.data[slab], grid=grid), slice(volumes))
    with caplog.at_level(logging.INFO, "mcshore_bids"):
        assert correct_motion(series, mask, "motion", WORKERS) is None
    assert reason in caplog.text


def test_force_keeps_implausible_poses_and_corrects_a_thin_slab(brain, moving, caplog):
    poses = to_poses(np.pad([[1.0], [2], [40]], ((0, 0), (0, 5))), np.zeros(3))
    kept = trusted_poses(poses, np.ones(3), np.eye(3), np.arange(3), force=True)
    np.testing.assert_array_equal(kept, poses)
    assert "volume 2 was corrected only because of --force-correction" in caplog.text
    slab = brain.mask & (np.abs(np.arange(brain.mask.shape[2]) - brain.mask.shape[2] // 2) < 3)
    few = part(moving, slice(8))
    assert correct_motion(few, slab, "motion", WORKERS) is None
    assert correct_motion(few, slab, "motion", WORKERS, force=True)[1].shape == (8, 4, 4)
