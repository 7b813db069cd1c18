from dataclasses import replace

import numpy as np
import pytest
from nibabel.affines import from_matvec

from benchmarks import fieldmaps as layouts
from mcshore_bids.errors import ModelError
from mcshore_bids.imaging.correction.combined import correct_series
from mcshore_bids.imaging.correction.fieldmaps import EpiFieldMap, GradientEchoFieldMap, on_grid
from mcshore_bids.imaging.correction.gradient_echo import measured_field
from mcshore_bids.imaging.correction.rigid import to_poses
from mcshore_bids.imaging.correction.warps import PhaseEncoding
from mcshore_bids.imaging.mask import brain_mask
from mcshore_bids.imaging.series import Grid, Series
from mcshore_bids.imaging.volume import Volume
from mcshore_bids.io.bids.discovery import find_sources
from mcshore_bids.io.bids.reading import Overrides, load_series
from mcshore_bids.parallel import Workers
from mcshore_bids.simulate.artefacts import Artefacts
from mcshore_bids.simulate.brain import make_brain
from mcshore_bids.simulate.protocol import zebra_protocol

WORKERS = Workers()
TABLE = zebra_protocol(inversions=2, repeats=2, shells=((0, 1), (1500, 12)))[::2]
TABLE = TABLE[np.argsort(TABLE.bvals)].replace(inversion_times=None)
FORWARD = Artefacts(distortion=True, shading=True)
MOVED = to_poses(np.array([3, 2, -3, 3, 1, -2.0]), np.zeros(3))


@pytest.fixture(scope="module")
def brain():
    return make_brain(6.0, scalp=True, subject_seed=7)


@pytest.fixture(scope="module")
def series(brain):
    return brain.scan(TABLE[:4], artefacts=FORWARD, snr=60)


@pytest.fixture(scope="module")
def reverse(brain):
    return epi(brain, "j")


@pytest.fixture(scope="module")
def t1_weighted(brain):
    """An undistorted image whose contrast is the opposite of that at b = 0."""
    return np.abs(brain.signal(TABLE[:1].replace(inversion_times=2.0)))[..., 0]


def epi(brain, direction, **options):
    artefacts = replace(FORWARD, direction=direction)
    scan = brain.scan(TABLE[:1], artefacts=artefacts, snr=60, seed=1, **options)
    return scan, artefacts.encoding(brain.grid)


def stored(scan, data, affine):
    data = np.ascontiguousarray(data, np.float32)
    acquisition = scan.acquisition[[0] * data.shape[3]].replace(numbers=np.arange(data.shape[3]))
    return Series(data, Grid(data.shape[:3], affine), acquisition)


def phase_map(brain, magnitude, sign=1, pose=None):
    field = sign * FORWARD.field_map(brain.grid)
    first, second = layouts.gradient_echoes(field, magnitude, (0.005, 0.012))
    affine = brain.grid.affine if pose is None else pose @ brain.grid.affine
    phases = [np.angle(second / first)]
    return GradientEchoFieldMap.from_phase("map", phases, (0.005, 0.012), abs(first), affine)


def correct(brain, series, *fieldmaps, **options):
    encodings = [FORWARD.encoding(brain.grid)] * len(series.acquisition)
    options = {"steps": ["distortion"], "fieldmaps": fieldmaps} | options
    return correct_series(series, brain.mask, encodings, WORKERS, **options)


def error(brain, result):
    """The 90th percentile of the field's error in Hz. Without correction it is over 12."""
    return np.quantile(np.abs(result.warps.field - FORWARD.field_map(brain.grid))[brain.mask], 0.9)


def test_the_same_voxels_stored_in_another_order_give_the_same_result(brain, series, reverse):
    scan, encoding = reverse
    last = np.array(scan.grid.shape) - 1
    change = from_matvec(np.diag([-1, -1, 1]), [last[0], last[1], 0])[:, [1, 2, 0, 3]]
    other = stored(scan, scan.data[::-1, ::-1].transpose(1, 2, 0, 3), scan.grid.affine @ change)
    first, second = (
        correct(brain, series, EpiFieldMap("epi", [pair])).series.data
        for pair in (reverse, (other, replace(encoding, direction="i-")))
    )
    np.testing.assert_array_equal(first, second)


def test_a_reversed_scan_with_other_voxels_and_its_own_readout_time(brain, series, caplog):
    scan, encoding = epi(make_brain(4.5, scalp=True, subject_seed=7), "j")
    assert error(brain, correct(brain, series, EpiFieldMap("epi", [(scan, encoding)]))) < 5
    assert error(brain, correct(brain, series, reverse=on_grid(scan, encoding, brain.grid))) < 5
    assert not caplog.text


def test_a_head_that_was_positioned_anew_is_found(brain, series, reverse, caplog):
    pose = to_poses(np.array([5, 0, 45, 3, 0, 2.0]), np.zeros(3))
    scan = stored(reverse[0], reverse[0].data, pose @ brain.grid.affine)
    result = correct(brain, series, reverse=(scan, reverse[1]))
    # Motion along the phase encoding is left in the field, as a constant.
    assert np.std((result.warps.field - FORWARD.field_map(brain.grid))[brain.mask]) < 4
    assert not caplog.text


def test_partial_coverage_gets_a_warning(brain, series, reverse, caplog):
    slab = stored(reverse[0], reverse[0].data[:, :, :17], brain.grid.affine)
    assert correct(brain, series, reverse=(slab, reverse[1])).steps == ("distortion",)
    assert "of the brain is covered by" in caplog.text


def test_a_pair_on_the_other_axis_is_aligned_and_applied_along_this_one(brain, series, caplog):
    pair = EpiFieldMap("pair", [epi(brain, d, motion=MOVED[None]) for d in ("i", "i-")])
    result = correct(brain, series, pair)
    assert error(brain, result) < 5
    assert result.fieldmap is pair
    assert not caplog.text


def test_a_bad_candidate_gives_way_to_the_next_unless_forced(brain, series, reverse, caplog):
    bad = EpiFieldMap("bad.nii", [(epi(brain, "j-")[0], reverse[1])])
    good = EpiFieldMap("good.nii", [reverse])
    assert correct(brain, series, bad, good).fieldmap is good
    assert "with good.nii, and not with bad.nii" in caplog.text
    assert correct(brain, series, bad, good, force=True).fieldmap is bad
    assert "only because of --force-correction" in caplog.text


def test_a_reversed_volume_that_disagrees_is_named_and_left_out(brain, series, reverse, caplog):
    damaged = reverse[0].data.copy()
    damaged[:, :, ::3] *= 0.3
    both = stored(reverse[0], np.concatenate([damaged, reverse[0].data], 3), brain.grid.affine)
    assert error(brain, correct(brain, series, reverse=(both, reverse[1]))) < 5
    assert "disagree with each other, so the field was estimated without volume 0" in caplog.text


def test_corrected_images_that_still_disagree_get_a_warning(brain, series, reverse, caplog):
    dropouts = reverse[0].data.copy()
    dropouts[:, :, [13, 18]] *= 0.55
    assert correct(brain, series, reverse=(replace(reverse[0], data=dropouts), reverse[1])).steps
    assert "still disagree" in caplog.text


def test_a_gradient_echo_map_of_a_moved_head_with_another_contrast(
    brain, series, t1_weighted, caplog
):
    assert error(brain, correct(brain, series, phase_map(brain, t1_weighted, pose=MOVED))) < 3
    assert not caplog.text


def test_a_map_of_the_opposite_sign_is_not_applied(brain, series, t1_weighted, caplog):
    assert correct(brain, series, phase_map(brain, t1_weighted, sign=-1)).steps == ()
    assert "the opposite sign fits the anatomy clearly better" in caplog.text


def test_a_map_of_noise_is_not_applied(brain, series, caplog):
    noise = np.random.default_rng(0).random(brain.grid.shape)
    assert correct(brain, series, phase_map(brain, noise)).steps == ()
    assert "does not fit the anatomy" in caplog.text


def wrap(phase):
    return np.angle(np.exp(1j * phase))


@pytest.mark.parametrize(
    ("convert", "given"),
    [
        (lambda hz, p: [wrap(p)], (0.005, 0.015)),
        (lambda hz, p: [p % (2 * np.pi)], (0.015, 0.005)),
        (lambda hz, p: [p], (0.005, 0.015)),
        (lambda hz, p: [np.rint(wrap(p) * 4096 / np.pi)], (0.005, 0.015)),
        (lambda hz, p: [np.rint(p % (2 * np.pi) * 2048 / np.pi)], (0.005, 0.015)),
        (lambda hz, p: [np.degrees(wrap(p))], (0.005, 0.015)),
        (lambda hz, p: [wrap(1 + p / 2), wrap(1 + 3 * p / 2)], (0.005, 0.015)),
        (lambda hz, p: [wrap(3 * p / 2), wrap(p / 2)], (0.015, 0.005)),
        (lambda hz, p: hz, "Hz"),
        (lambda hz, p: wrap(p) * 50 / np.pi, "Hz"),
        (lambda hz, p: 2 * np.pi * hz, "rad/s"),
        (lambda hz, p: hz / 42.577e6, "T"),
    ],
)
def test_every_form_of_one_field_gives_it_in_hertz(convert, given, caplog):
    affine = from_matvec(np.diag([-3, 3, 3.0]), [45, -45, -45])
    points = Volume(np.empty((31, 31, 31)), affine).points()
    x, y, z = np.moveaxis(points, 3, 0)
    hertz, radius = 2.9 * x + 0.03 * y * z + 10, np.linalg.norm(points, axis=3)
    values, magnitude = convert(hertz, 2 * np.pi * 0.01 * hertz), 100.0 * (radius < 44)
    build = getattr(GradientEchoFieldMap, "from_field" if isinstance(given, str) else "from_phase")
    field, _ = measured_field(build("map", values, given, magnitude, affine))
    inner = radius < 36
    np.testing.assert_allclose(field.sample(points[inner]), hertz[inner], atol=1.5)
    assert np.abs(field.data).max() < 1.1 * np.abs(hertz[magnitude > 0]).max()
    assert not caplog.text


def test_unknown_units_and_equal_echo_times_are_errors():
    image = np.ones((2, 2, 2))
    with pytest.raises(ModelError, match="not 'ppm'"):
        GradientEchoFieldMap.from_field("map", image, "ppm", image, np.eye(4))
    with pytest.raises(ModelError, match="echo times of the field map are equal"):
        GradientEchoFieldMap.from_phase("map", [image], (0.005, 0.005), image, np.eye(4))


def test_eddy_currents_show_a_wrong_axis(brain, caplog):
    scan = brain.scan(TABLE, artefacts=Artefacts("i", eddy=True), snr=60)
    correct_series(scan, brain.mask, [PhaseEncoding("j")] * 13, WORKERS, steps=["eddy"])
    assert "along the axis i, but PhaseEncodingDirection names j" in caplog.text


def test_the_real_pairs_field_is_recovered_from_a_wrapped_noisy_phase_difference(test_data, caplog):
    sources = find_sources(test_data / "bids-real-pair", "prisma")
    series, reverse = (load_series(source, Overrides()) for source in sources)
    mask = brain_mask(series.data, series.acquisition, series.grid.affine)
    encodings, opposite = 21 * [PhaseEncoding("j-", 0.0476)], PhaseEncoding("j", 0.0476)
    arguments, steps = (series, mask, encodings, WORKERS), ["distortion"]
    twin = correct_series(*arguments, steps=steps, reverse=(reverse, opposite))
    magnitude = np.nan_to_num(twin.series.data[..., 1:].mean(axis=3))
    first, second = layouts.gradient_echoes(twin.warps.field, magnitude, (0.005, 0.015))
    phases, affine = [np.angle(second / first)], MOVED @ series.grid.affine
    fieldmap = GradientEchoFieldMap.from_phase("map", phases, (0.005, 0.015), abs(first), affine)
    field = correct_series(*arguments, steps=steps, fieldmaps=[fieldmap]).warps.field
    assert np.sqrt(np.mean((field - twin.warps.field)[mask] ** 2)) * 0.0476 < 0.1
    assert not caplog.text
