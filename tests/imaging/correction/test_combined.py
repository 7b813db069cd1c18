from dataclasses import replace

import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy import ndimage

from mcshore_bids.imaging.correction import eddy
from mcshore_bids.imaging.correction.combined import correct_series
from mcshore_bids.imaging.correction.rigid import displacement, motion_table, to_poses
from mcshore_bids.imaging.correction.warps import PhaseEncoding
from mcshore_bids.imaging.mask import brain_mask
from mcshore_bids.imaging.series import Series
from mcshore_bids.io.bids.discovery import find_sources
from mcshore_bids.io.bids.reading import Overrides, load_series
from mcshore_bids.parallel import Workers
from mcshore_bids.simulate.artefacts import Artefacts
from mcshore_bids.simulate.brain import make_brain
from mcshore_bids.simulate.motion import random_motion
from mcshore_bids.simulate.protocol import zebra_protocol

ZEBRA = zebra_protocol(inversions=8, shells=((0, 1), (1000, 3), (2500, 4)))
UNWEIGHTED = ZEBRA[ZEBRA.b0_mask]
TWELVE = zebra_protocol(inversions=2, repeats=2, shells=((0, 1), (1500, 12)))[::2]
TWELVE = TWELVE[np.argsort(TWELVE.bvals)].replace(inversion_times=None)
DISTORTED = Artefacts(distortion=True, shading=True)
WORKERS = Workers()


@pytest.fixture(scope="module")
def brain():
    return make_brain(5.0, scalp=True, subject_seed=7)


@pytest.fixture(scope="module")
def distorted(brain):
    return brain.scan(UNWEIGHTED, artefacts=DISTORTED)


def correct(series, brain, artefacts, reverse=None, **options):
    encodings = [artefacts.encoding(brain.grid)] * len(series.acquisition)
    reverse = reverse and (reverse, artefacts.reversed().encoding(brain.grid))
    return correct_series(series, brain.mask, encodings, WORKERS, reverse=reverse, **options)


def reversed_image(brain, artefacts, inversion_time, pose=None):
    volume = UNWEIGHTED[:1].replace(inversion_times=inversion_time)
    return brain.scan(volume, motion=pose, artefacts=artefacts.reversed(), seed=1)


def errors(warps, brain, acquisition, artefacts, poses):
    """The distance (volumes, voxels) in mm from where a voxel went to where it is sought."""
    voxels, affine, distances = np.argwhere(brain.mask)[::7], brain.grid.affine, []
    for volume, gradient in enumerate(np.sqrt(acquisition.bvals)[:, None] * acquisition.bvecs):
        truth = apply_affine(poses[volume] @ affine, voxels)
        axis = "ijk".index(artefacts.direction[0])
        truth[:, axis] += artefacts.shift(truth.T, poses[volume], gradient)
        sought = apply_affine(affine, warps.locate(volume)[0][:, *voxels.T].T)
        distances.append(np.linalg.norm(sought - truth, axis=1))
    return np.array(distances)


def still(acquisition):
    return np.tile(np.eye(4), (len(acquisition), 1, 1))


def test_all_three_are_undone_with_a_reversed_image_of_another_contrast_and_pose(brain):
    artefacts, poses = replace(DISTORTED, eddy=True), random_motion(len(ZEBRA), seed=5)
    moved = to_poses(np.array([[2, 0, -2, 1, 1, -2.0]]), np.zeros(3))
    series = brain.scan(ZEBRA, motion=poses, artefacts=artefacts)
    result = correct(series, brain, artefacts, reversed_image(brain, artefacts, 2.0, moved))
    assert result.steps == ("distortion", "eddy", "motion")
    error = errors(result.warps, brain, ZEBRA, artefacts, poses)
    assert np.median(error) < 0.45
    assert np.median(error[np.isclose(ZEBRA.inversion_times, 0.72, atol=0.01)]) < 1


@pytest.mark.parametrize("direction", ["i", "j-", "k-"])
def test_the_field_is_in_hertz_on_any_axis_and_the_jacobian_restores_the_signal(brain, direction):
    artefacts = Artefacts(direction, distortion=True)
    series = brain.scan(TWELVE[:1], artefacts=artefacts, snr=100)
    reverse = reversed_image(brain, artefacts, None)
    result = correct(series, brain, artefacts, replace(reverse, data=7 * reverse.data))
    truth = artefacts.field_map(brain.grid)[brain.mask]
    assert np.quantile(np.abs(result.warps.field[brain.mask] - truth), 0.9) < 5
    inner, clean = ndimage.binary_erosion(brain.mask), brain.signal(TWELVE[:1])
    before, after = (np.nanstd((s.data - clean)[inner]) for s in (series, result.series))
    assert after < 0.5 * before


@pytest.mark.parametrize("recorded", [None, 0.02])
def test_a_missing_or_wrong_inversion_time_is_found_from_the_images(brain, distorted, recorded):
    reverse = reversed_image(brain, DISTORTED, 1.42)
    reverse = replace(reverse, acquisition=reverse.acquisition.replace(inversion_times=recorded))
    field = correct(distorted, brain, DISTORTED, reverse, steps=["distortion"]).warps.field
    assert np.median(np.abs(field - DISTORTED.field_map(brain.grid))[brain.mask]) < 2


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("blank", "does not show the brain"),
        ("noise", "does not show the brain"),
        ("same direction", "the same phase-encoding direction"),
        ("mirrored", "no field makes the two scans agree"),
    ],
)
def test_an_unusable_reversed_scan_is_named_and_changes_nothing(brain, caplog, fault, cause):
    series = brain.scan(TWELVE[:1], artefacts=DISTORTED)
    data = {
        "blank": 0 * series.data,
        "noise": np.random.default_rng(0).rayleigh(3, series.data.shape).astype(np.float32),
        "same direction": brain.scan(TWELVE[:1], artefacts=DISTORTED, seed=1).data,
        "mirrored": series.data[:, ::-1],
    }[fault]
    result = correct(series, brain, DISTORTED, replace(series, data=data))
    assert (result.steps, result.series) == ((), series)
    assert cause in caplog.text


def test_eddy_currents_of_twelve_directions_stay_out_of_the_motion(brain):
    artefacts = Artefacts("i", eddy=True)
    series = brain.scan(TWELVE, artefacts=artefacts, snr=60)
    rigid, both = (
        correct(series, brain, artefacts, steps=steps).warps
        for steps in (["motion"], ["eddy", "motion"])
    )
    before, after = (motion_table(w.poses, brain.grid).iloc[:, -1].mean() for w in (rigid, both))
    assert after < min(0.4, 0.25 * before)
    assert not both.eddy[0].any()
    assert np.median(errors(both, brain, TWELVE, artefacts, still(TWELVE)), axis=1).max() < 0.4


def test_a_still_head_without_distortion_stays_put(brain, caplog):
    result = correct(brain.scan(ZEBRA), brain, Artefacts(), steps=["eddy", "motion"])
    assert np.median(errors(result.warps, brain, ZEBRA, Artefacts(), still(ZEBRA))) < 0.1
    assert not caplog.text


def test_eddy_currents_that_match_worse_than_none_are_dropped(brain, monkeypatch, caplog):
    wrong = np.zeros((3, 10))
    wrong[:, 1] = 4
    monkeypatch.setattr(
        eddy.EddyCurrents, "fit_deformation", lambda s, *_: replace(s, coefficients=wrong)
    )
    result = correct(brain.scan(TWELVE), brain, Artefacts(), steps=["eddy", "motion"])
    assert result.steps == ("motion",)
    assert "Eddy-current distortion was not corrected" in caplog.text


def test_a_series_joined_from_three_encodings_is_its_own_reversed_scan(brain):
    faults = [replace(DISTORTED, direction=direction, eddy=True) for direction in ("j-", "j", "i")]
    offsets = to_poses(np.array([[0] * 6, [2, 0, 1, 0, 1, 1], [-1, 2, 0, 1, 0, -1]]), np.zeros(3))
    poses = np.repeat(offsets[:, None], len(TWELVE), axis=1)
    data = [
        brain.scan(TWELVE, motion=p, artefacts=a).data for p, a in zip(poses, faults, strict=True)
    ]
    joined = Series(np.concatenate(data, 3), brain.grid, TWELVE[np.tile(range(13), 3)])
    encodings = [fault.encoding(brain.grid) for fault in faults for _ in range(13)]
    warps = correct_series(joined, brain.mask, encodings, WORKERS).warps
    for part, fault in enumerate(faults):
        own = warps[13 * part : 13 * part + 13]
        assert np.median(errors(own, brain, TWELVE, fault, poses[part])) < 0.5


def test_a_face_removed_from_one_real_scan_does_not_bend_the_field(test_data):
    sources = find_sources(test_data / "bids-real-pair", "prisma")
    series, reverse = (load_series(source, Overrides()) for source in sources)
    mask, other = (brain_mask(s.data, s.acquisition, s.grid.affine) for s in (series, reverse))
    kept = ndimage.binary_dilation(mask | other)
    kept[:, :45] = kept[:, :, 18:] = True
    encodings = 21 * [PhaseEncoding("j-", 0.0476)]
    options = {"steps": ["distortion"], "reverse": (reverse, PhaseEncoding("j", 0.0476))}
    whole, defaced = (
        correct_series(replace(series, data=data), mask, encodings, WORKERS, **options).warps.field
        for data in (series.data, series.data * kept[..., None])
    )
    assert np.quantile(np.abs(defaced - whole)[mask], 0.95) * 0.0476 < 0.25


def test_the_real_pair_agrees_after_correction_and_the_head_is_still(test_data):
    sources = find_sources(test_data / "bids-real-pair", "prisma")
    first, second = (load_series(source, Overrides()) for source in sources)
    data = np.concatenate([first.data, second.data], axis=3)
    joined = Series(data, first.grid, first.acquisition[np.tile(range(21), 2)])
    mask = brain_mask(data, joined.acquisition, joined.grid.affine)
    encodings = 21 * [PhaseEncoding("j-", 0.0476)] + 21 * [PhaseEncoding("j", 0.0476)]
    result = correct_series(joined, mask, encodings, WORKERS)
    assert motion_table(result.warps.poses, joined.grid).iloc[:, -1].mean() < 0.4
    assert (
        displacement(result.warps.poses, apply_affine(first.grid.affine, np.argwhere(mask))).max()
        < 1.2
    )
    # The change with direction is not among what the field was fitted to.
    halves = np.stack(np.split(result.series.data[mask], 2, axis=1))[..., 1:]
    contrast = halves - halves.mean(axis=2, keepdims=True)
    assert np.corrcoef(contrast[:, np.isfinite(contrast).all(axis=0)])[0, 1] > 0.85
