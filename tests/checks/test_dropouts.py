from dataclasses import replace

import numpy as np
import pytest

from benchmarks.check_faults import PATTERNS, dropout_gains
from benchmarks.check_scans import Scan, real_scans
from mcshore_bids.checks.dropouts import all_dropouts, exclude_dropouts
from mcshore_bids.checks.gradients import check_gradients
from mcshore_bids.checks.volumes import check_volumes
from mcshore_bids.model.voxels import Dropouts
from tests.checks.heads import MASK, as_series, bundles, everywhere, scaled, unit, warnings_in

FRAME = np.diag([-1.0, 1, 1])


def gains_of(pattern, gain=0.3):
    return dropout_gains(Scan("", bundles(), MASK), np.random.default_rng(0), gain, pattern)


def excluded(series):
    return all_dropouts(exclude_dropouts(series, everywhere(series)), None).dropped


@pytest.mark.parametrize("gain", [0.05, 0.6])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_heavy_dropout_is_found_and_counted(pattern, gain, caplog):
    gains = gains_of(pattern, gain)
    np.testing.assert_array_equal(excluded(scaled(bundles(), gains)), gains < 1)
    assert warnings_in(caplog)[0].startswith(f"Slice dropout: {np.sum(gains < 1)} of 1040 slices")


def test_only_the_dark_slices_change_along_the_axis_that_the_sidecar_gives():
    gains = gains_of("random")[:, None, :]
    series = scaled(bundles(), gains, SliceEncodingDirection="j-")
    expected = np.where(gains < 1, np.nan, bundles().data)
    np.testing.assert_array_equal(exclude_dropouts(series, MASK).data, expected)


@pytest.mark.parametrize("pattern", PATTERNS)
def test_neither_volumes_nor_the_table_are_blamed(pattern, caplog):
    series = scaled(bundles(), gains_of(pattern))
    assert check_volumes(series, MASK) is series
    assert check_gradients(series, MASK, FRAME) == []
    assert not caplog.messages


def test_a_flipped_axis_is_still_found_among_dropout():
    flip, series = np.diag([1, -1, 1]), scaled(bundles(), gains_of("random"))
    series = replace(
        series, acquisition=series.acquisition.replace(bvecs=series.acquisition.bvecs @ flip)
    )
    np.testing.assert_array_equal(
        check_gradients(exclude_dropouts(series, MASK), MASK, FRAME), [flip]
    )


@pytest.mark.parametrize(("b0", "weighted"), [(0.2, 0.2), (1.2, 3), (2, 0.1)])
def test_a_lesion_with_flat_faces_is_no_dropout_and_hides_none(b0, weighted, caplog):
    data, gains = bundles().data.copy(), gains_of("random")
    data[:10, :, 8:15] *= np.where(bundles().acquisition.b0_mask, b0, weighted)
    series = replace(bundles(), data=data)
    assert exclude_dropouts(series, MASK) is check_volumes(series, MASK) is series
    assert not caplog.messages
    np.testing.assert_array_equal(excluded(scaled(series, gains)), gains < 1)


def test_layers_of_a_phantom_with_their_own_fibres_are_no_dropout():
    acquisition, fibres = bundles().acquisition, unit(np.random.default_rng(0).normal(size=(8, 3)))
    decay = np.exp(-acquisition.bvals * (0.3e-3 + 1.4e-3 * (fibres @ acquisition.bvecs.T) ** 2))
    assert not excluded(as_series(np.full((20, 20, 1, 1), 100) * decay, acquisition, 50)).any()


def test_a_slice_keeps_its_last_unweighted_volume_with_a_warning(caplog):
    gains = np.ones((26, 40))
    gains[5, [0, 20]] = gains[9, 0] = 0.3
    assert np.argwhere(excluded(scaled(bundles(), gains))).tolist() == [[9, 0]]
    assert "every b = 0 volume in slice 5." in caplog.text


def test_a_slice_that_is_left_without_a_tensor_is_named(caplog):
    gains = np.ones((26, 10))
    gains[7, [1, 3, 4, 6, 9]] = 0.3
    short = replace(
        bundles(), data=bundles().data[..., :10], acquisition=bundles().acquisition[:10]
    )
    exclude_dropouts(scaled(short, gains), MASK)
    assert "too few directions are left in slice 7 " in caplog.text


def test_the_slices_of_both_searches_are_listed_by_the_inputs_numbers():
    series = replace(
        bundles(), acquisition=bundles().acquisition.replace(numbers=np.arange(40) + 2)
    )
    series, dropped = (
        replace(series, metadata={"DropoutSlices": [[5, 1]]}),
        np.zeros((26, 40), bool),
    )
    dropped[4, 7] = True
    assert np.argwhere(all_dropouts(series, Dropouts(2, dropped)).dropped).tolist() == [
        [1, 3],
        [4, 7],
    ]


def test_heavy_dropout_in_real_scans_is_found_and_the_table_is_not_blamed(test_data):
    for scan in real_scans():
        gains = dropout_gains(scan, np.random.default_rng(0), 0.3, "random")
        faulty, dark = scan.scaled(gains), (gains < 1) & scan.mask.any(axis=(0, 1))[:, None]
        found = faulty.excluded_slices()
        assert not found[~dark].any()
        assert found.sum() >= 0.9 * dark.sum()
        assert faulty.volume_warnings() == faulty.gradient_warnings() == []


def test_dropout_in_alternate_slices_is_not_refused_as_slice_shuffling():
    series = bundles()
    gains, rng = np.ones(series.data.shape[2:]), np.random.default_rng(0)
    for volume in rng.permutation(np.flatnonzero(series.acquisition.bvals))[:27]:
        gains[volume % 2 :: 2, volume] = 0.3
    assert check_volumes(scaled(series, gains), MASK).data.shape == series.data.shape
