"""Correcting, checking and fitting the simulated head when its slices are shuffled."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy import ndimage

from mcshore_bids.checks.dropouts import exclude_dropouts
from mcshore_bids.checks.volumes import check_volumes
from mcshore_bids.imaging.correction.motion import correct_motion
from mcshore_bids.imaging.correction.rigid import displacement, no_motion
from mcshore_bids.imaging.correction.slice_resampling import (
    SliceWarps,
    _along_columns,
    resample_slices,
)
from mcshore_bids.imaging.correction.warps import PhaseEncoding
from mcshore_bids.imaging.series import Series
from mcshore_bids.model.slice_groups import SliceGroupModel
from mcshore_bids.model.slice_scheme import SliceScheme
from mcshore_bids.model.slices import SliceTable
from mcshore_bids.parallel import Workers
from mcshore_bids.simulate.brain import make_brain
from mcshore_bids.simulate.motion import random_motion
from mcshore_bids.simulate.protocol import zebra_protocol
from mcshore_bids.simulate.shuffled import scan_slices, slice_protocol

PROTOCOL = zebra_protocol(inversions=8, repeats=8, shells=((0, 1), (1000, 4), (2000, 3)))
POSES = random_motion(len(PROTOCOL), translation=4, rotation=3)


@cache
def head():
    return make_brain(6, shape=(28, 34, 16))


@cache
def scan(shift, moving=False):
    by_slice = slice_protocol(PROTOCOL, SliceScheme(multiband=2, shift=shift), 16)
    table = SliceTable.sorting(by_slice)
    data = scan_slices(head(), by_slice, motion=POSES if moving else None, snr=60)
    return Series(table.sort(data), head().grid, table.acquisitions[0], slices=table)


def test_groups_of_slices_are_fitted_without_stripes():
    series, brain = scan(2), head()
    mask, model = (
        brain.mask & (np.arange(28) % 2 == 0)[:, None, None],
        SliceGroupModel(series.slices),
    )
    fit = model.fit(series.data, mask, tensor=model.fit_tensor(series.data, mask))
    truth = brain.truth(series.acquisition)
    for group in (0, 1):
        white = series.slices.within(mask & (truth["wm"] > 0.9), group)
        assert np.median(fit.t1[white] / truth["t1"][white]) == pytest.approx(1, abs=0.03)
    assert np.nanmean(np.abs(fit.fw_fraction - truth["fwf"])[mask]) < 0.05


@pytest.mark.parametrize("shift", [0, 1, 2])
def test_the_checks_take_no_stripe_for_a_fault(caplog, shift):
    series = scan(shift)
    assert check_volumes(series, head().mask) is series
    assert exclude_dropouts(series, head().mask) is series
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


def test_a_repetition_time_that_ignores_the_shuffling_is_noticed(caplog):
    table = scan(1).slices
    steady = table.acquisitions[0].replace(repetition_time=7.5)
    series = replace(scan(1), acquisition=steady, slices=replace(table, acquisitions=(steady,)))
    check_volumes(series, head().mask)
    assert "RepetitionTimePerSlice" in caplog.text


def test_motion_is_found_for_each_acquired_volume():
    _, found = correct_motion(scan(2, moving=True), head().mask, "motion", Workers())
    offsets, points = (
        np.linalg.inv(POSES) @ found,
        apply_affine(head().grid.affine, np.argwhere(head().mask)),
    )
    errors = displacement(offsets @ np.linalg.inv(offsets.mean(axis=0)), points)
    assert np.median(errors) < np.median(displacement(POSES, points)) / 3
    assert errors.max() < 2


def test_a_head_one_slice_higher_is_put_back_from_slices_of_the_same_contrast():
    series, poses = scan(1), no_motion(len(PROTOCOL))
    poses[:, :3, 3] = [6, 0, 6]
    moved = replace(series, data=ndimage.shift(series.data, (1, 0, 1, 0), order=0))
    warps = SliceWarps(poses, 0 * poses, PhaseEncoding("j"))
    data = resample_slices(moved, warps, head().mask, Workers()).data
    np.testing.assert_allclose(data[:-1, :, :-1], series.data[:-1, :, :-1], atol=0.02)
    assert np.isnan(data[:, :, -1]).all()


@pytest.mark.parametrize("shift", [0, 1, 2])
def test_dropout_is_found_and_named_by_its_acquired_volume(caplog, shift):
    caplog.set_level("INFO")
    series = scan(shift)
    acquisition, data = series.acquisition, series.data.copy()
    volume = np.argmax(acquisition.inversion_times * (acquisition.bvals == 1000))
    data[:, :, 9, volume] *= 0.3
    found = exclude_dropouts(replace(series, data=data), head().mask)
    assert found.metadata["DropoutSlices"] == [[volume, 9]]
    assert f"volume {series.slices.acquired[volume, 9]}." in caplog.text


def test_the_end_slices_of_a_tall_scan_keep_their_values_and_a_finite_noise():
    # At such heights, a small number added to a float32 is lost in rounding.
    values = np.ones((1, 1, 80), np.float32)
    heights = np.arange(80, dtype=np.float32)[None, None] - np.float32(0.3)
    result = np.empty_like(values)
    squares = _along_columns(values, heights, np.empty((0, 0, 0), np.float32), result)
    np.testing.assert_allclose(result, 1, rtol=1e-5)
    assert 0.5 < squares < 1
