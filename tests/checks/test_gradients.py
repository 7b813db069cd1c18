from dataclasses import replace

import numpy as np
import pytest

from benchmarks.check_scans import real_scans
from benchmarks.checks import alarms
from mcshore_bids.checks.gradients import check_gradients
from mcshore_bids.interfaces import CheckScan
from mcshore_bids.io.bids.series_files import save_series
from mcshore_bids.io.formats.atomic import write_image
from tests.checks.heads import MASK, bundles

#: The axes of the table of a head that is stored LAS.
FRAME = np.diag([-1.0, 1, 1])
FAULTS = {
    "x axis (left–right) flipped": np.diag([-1, 1, 1]),
    "z axis (head–foot) flipped": np.diag([1, 1, -1]),
    "y and z axes swapped": np.eye(3)[[0, 2, 1]],
    "axes permuted": np.eye(3)[[1, 2, 0]],
}


def with_table(series, change, frame=FRAME):
    bvecs = series.acquisition.bvecs @ frame.T @ change.T @ frame
    return replace(series, acquisition=series.acquisition.replace(bvecs=bvecs))


@pytest.mark.parametrize("snr", [10, 100])
def test_the_right_table_raises_nothing(snr, caplog):
    assert check_gradients(bundles(snr), MASK, FRAME) == []
    assert not caplog.messages


@pytest.mark.parametrize("fault", FAULTS)
def test_a_wrong_axis_is_named_and_undone(fault, caplog):
    series = with_table(bundles(15), FAULTS[fault])
    series = replace(
        series, data=np.where(np.arange(40) % 7 == np.arange(26)[:, None], np.nan, series.data)
    )
    (change,) = check_gradients(series, MASK, FRAME)
    np.testing.assert_array_equal(change @ FAULTS[fault], np.eye(3))
    assert fault in caplog.text


def test_directions_in_another_order_are_told_from_a_flip(caplog):
    acquisition = bundles().acquisition
    bvecs = np.random.default_rng(5).normal(size=acquisition.bvecs.shape)
    series = replace(bundles(), acquisition=acquisition.replace(bvecs=bvecs))
    assert check_gradients(series, MASK, FRAME) == []
    assert "do not explain" in caplog.text


@pytest.mark.parametrize("shape", [(11, 11, 11), (26, 11, 11)])
def test_an_image_too_small_to_follow_fibres_in_is_passed(shape):
    box = tuple(map(slice, shape))
    assert check_gradients(replace(bundles(), data=bundles().data[box]), MASK[box], FRAME) == []


def test_the_stage_writes_the_right_table_and_warns_of_motion(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    right = np.loadtxt(save_series(tmp_path / "right", bundles()).bvec)
    save_series(tmp_path / "wrong", with_table(bundles(), FAULTS["axes permuted"]))
    write_image(tmp_path / "mask.nii", MASK, bundles().grid)
    (tmp_path / "motion.tsv").write_text("framewise_displacement\nn/a\n2\n3\n")
    stage = CheckScan(series_file="wrong.nii", mask_file="mask.nii", confounds_file="motion.tsv")
    np.testing.assert_allclose(np.loadtxt(stage.run().outputs.better_bvec_file), right, atol=1e-6)
    assert "moved by 2.5 mm" in caplog.text


def test_real_scans_raise_nothing_until_an_axis_is_flipped(test_data):
    for scan in real_scans():
        assert alarms(scan) == []
        if len(scan.series.acquisition.shells):
            flip = np.diag([1, -1, 1])
            found = check_gradients(
                with_table(scan.series, flip, scan.frame), scan.mask, scan.frame
            )
            assert any(np.array_equal(change, flip) for change in found)
