from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcshore_bids.checks.gradients import check_gradients
from mcshore_bids.checks.times import check_times, outlier_inversion_times
from mcshore_bids.checks.volumes import check_volumes
from mcshore_bids.errors import ModelError
from tests.checks.heads import (
    MASK,
    as_series,
    bundles,
    everywhere,
    recovering,
    scaled,
    table,
    warnings_in,
)

VOLUMES = np.arange(40)
RUNS = {"JoinedImages": {"first.nii": 20, "second.nii": 20}}


def left_out(series):
    kept = check_volumes(series, everywhere(series)).acquisition.numbers
    return sorted(set(series.acquisition.numbers.tolist()) - set(kept))


def with_volume(series, volume, image):
    data = series.data.copy()
    data[..., volume] = image
    return replace(series, data=data)


def only(series, volumes):
    return replace(series, data=series.data[..., volumes], acquisition=series.acquisition[volumes])


@pytest.mark.parametrize("snr", [10, 100])
@pytest.mark.parametrize("head", [bundles, recovering])
def test_a_sound_series_is_passed_on_in_silence(head, snr, caplog):
    series = head(snr=snr)
    assert check_volumes(series, everywhere(series)) is series
    assert not caplog.messages


@pytest.mark.parametrize(
    ("volumes", "factor"),
    [([11], 0.1), ([3], 0.7), ([25], 1.5), ([20], 0.3), ([2, 7, 14, 33], 0.4)],
)
def test_dark_and_bright_volumes_are_left_out(volumes, factor):
    assert left_out(scaled(bundles(), np.where(np.isin(VOLUMES, volumes), factor, 1))) == volumes


@pytest.mark.parametrize(("volume", "other"), [(5, 0), (20, 4), (12, 3)])
def test_an_image_of_another_shell_is_left_out(volume, other):
    assert left_out(with_volume(bundles(), volume, bundles().data[..., other])) == [volume]


def test_an_image_of_another_inversion_time_is_left_out():
    assert left_out(with_volume(recovering(), 53, recovering().data[..., 23])) == [53]


def test_a_trace_image_is_known_though_it_has_a_direction(caplog):
    shell = bundles().data[..., bundles().acquisition.bvals == 1000]
    assert left_out(with_volume(bundles(), 8, np.exp(np.log(shell).mean(axis=3)))) == [8]
    assert "volume 8 (a trace image" in caplog.text


def test_a_wrong_direction_is_left_out_and_a_moved_head_is_not():
    series = bundles()
    bvecs = series.acquisition.bvecs.copy()
    bvecs[6] = np.cross(bvecs[6], [0, 0, 1])
    assert left_out(replace(series, acquisition=series.acquisition.replace(bvecs=bvecs))) == [6]
    assert left_out(with_volume(series, 6, np.roll(series.data[..., 6], 3, axis=1))) == []


def test_a_volume_keeps_its_number_in_the_input_and_can_be_kept(caplog):
    series = only(scaled(bundles(), np.where(VOLUMES == 11, 0.1, 1)), VOLUMES > 4)
    assert check_volumes(series, MASK, keep_odd=True) is series
    assert "volume 11 (0.1 times as bright" in caplog.text


@pytest.mark.parametrize(("lag", "row"), [(1, "1 after"), (-2, "2 before")])
def test_a_table_out_of_step_is_blamed_and_no_volume(lag, row, caplog):
    series = replace(bundles(), acquisition=bundles().acquisition[np.roll(VOLUMES, lag)])
    assert left_out(series) == []
    assert f"the row {row} its own" in caplog.text


@pytest.mark.parametrize("joined", [{}, RUNS])
def test_no_gain_is_judged_by_a_table_out_of_step(joined, caplog):
    series = scaled(bundles(), np.where(VOLUMES < 20, 1, 1.3), **joined)
    series = replace(series, acquisition=series.acquisition[np.roll(VOLUMES, 1)])
    assert check_volumes(series, MASK) is series
    assert ["out of step" in text for text in warnings_in(caplog)] == [True]


def test_the_last_unweighted_volume_stays_with_a_warning(caplog):
    assert left_out(only(scaled(bundles(), np.where(VOLUMES, 1, 0.02)), VOLUMES < 20)) == []
    assert "no b = 0 volume would remain" in caplog.text


@pytest.mark.parametrize("gain", [1, 1.3, 0.002])
@pytest.mark.parametrize("volumes", [VOLUMES >= 0, VOLUMES != 20], ids=["b = 0", "shells alone"])
def test_joined_runs_are_brought_to_one_scale(gain, volumes, caplog):
    series = only(scaled(bundles(), np.where(VOLUMES < 20, 1, gain), **RUNS), volumes)
    checked = check_volumes(series, MASK)
    np.testing.assert_allclose(checked.data, bundles().data[..., volumes], rtol=0.02)
    assert ["--keep-gains" in text for text in warnings_in(caplog)] == [True] * (gain != 1)


def test_joined_runs_keep_their_gains_if_asked(caplog):
    series = scaled(bundles(), np.where(VOLUMES < 20, 1, 1.3), **RUNS)
    assert check_volumes(series, MASK, keep_gains=True) is series
    (text,) = warnings_in(caplog)
    assert text.startswith("second.nii is 1.")
    assert "is kept so" in text


@pytest.mark.parametrize("joined", [{}, {"JoinedImages": {f"{n}.nii": 10 for n in range(3)}}])
def test_images_that_were_each_scaled_to_their_maximum_are_named(joined, caplog):
    series = recovering((0.05, 0.9, 4.5))
    peaks = series.data.reshape(-1, 3, 10).max(axis=(0, 2))
    check_volumes(scaled(series, np.repeat(4095 / peaks, 10), **joined), everywhere(series))
    assert ["its own maximum" in text for text in warnings_in(caplog)] == [True]


def test_a_dark_unweighted_volume_is_not_taken_for_its_runs_gain():
    checked = check_volumes(scaled(bundles(), np.where(VOLUMES == 20, 0.2, 1), **RUNS), MASK)
    np.testing.assert_array_equal(checked.data, bundles().data[..., VOLUMES != 20])


@pytest.mark.parametrize(("gain", "word"), [(1, None), (0.6, "darker"), (2.5, "brighter")])
def test_a_gross_gain_shows_without_like_volumes(gain, word, caplog):
    series = only(scaled(bundles(), np.where(VOLUMES < 10, 1, gain)), VOLUMES < 20)
    series = replace(series, metadata={"JoinedImages": {"low.nii": 10, "high.nii": 10}})
    assert check_volumes(series, MASK) is series
    found = [text.startswith("high.nii") and word in text for text in warnings_in(caplog)]
    assert found == [True] * bool(word)


@pytest.mark.parametrize(("gain", "start"), [(1.15, 20), (0.5, 27)])
def test_runs_that_were_merged_with_their_gains_are_pointed_out(gain, start, caplog):
    series = scaled(bundles(), np.where(start > VOLUMES, 1, gain))
    assert check_volumes(series, MASK) is series
    (text,) = warnings_in(caplog)
    assert text.startswith(f"From volume {start} on, the images are")
    assert float(text.split()[7]) == pytest.approx(gain, abs=0.03)


@pytest.mark.parametrize("gains", [np.linspace(1, 0.9, 40), np.where(VOLUMES < 39, 1, 0.5)])
def test_neither_drift_nor_one_odd_volume_is_taken_for_a_run(gains, caplog):
    check_volumes(scaled(bundles(), gains), MASK, keep_odd=True)
    assert "two runs" not in caplog.text


@pytest.mark.parametrize(("gain", "words"), [(1, []), (2, ["late.nii is at least 40% brighter"])])
def test_a_gross_gain_shows_between_the_echoes_of_an_inversion_series(gain, words, caplog):
    early = recovering()
    twice = only(early, np.tile(np.arange(60), 2))
    timed = twice.acquisition.replace(echo_times=np.repeat([0.08, 0.105], 60), numbers=None)
    images = {"early.nii": 60, "late.nii": 60}
    series = scaled(twice, np.repeat([1, 0.7 * gain], 60), JoinedImages=images)
    check_volumes(replace(series, acquisition=timed), everywhere(series))
    assert [text.partition(" than")[0] for text in warnings_in(caplog)] == words


def test_a_mapped_series_is_left_as_it_was(tmp_path):
    dark = scaled(bundles(), np.where(VOLUMES == 11, 0.1, 1))
    np.save(tmp_path / "dark.npy", dark.data)
    mapped = replace(dark, data=np.load(tmp_path / "dark.npy", mmap_mode="r"))
    np.testing.assert_array_equal(check_volumes(mapped, MASK).data, dark.data[..., VOLUMES != 11])
    np.testing.assert_array_equal(mapped.data, dark.data)


def test_one_brighter_inversion_time_is_left_to_the_check_of_gains():
    series = recovering()
    assert (
        left_out(scaled(series, np.where(series.acquisition.inversion_times == 2.2, 1.5, 1))) == []
    )


def test_inversion_times_scaled_to_one_brightness_are_refused_unless_asked(caplog):
    levels = recovering().data[..., ::10].mean(axis=(0, 1, 2))
    series = scaled(recovering(), np.repeat(1 / levels, 10))
    with pytest.raises(ModelError, match=r"--no-b0-harmonization.*--keep-gains"):
        left_out(series)
    assert check_volumes(series, everywhere(series), keep_odd=True, keep_gains=True) is series
    assert "equally bright" in warnings_in(caplog)[0]


@settings(max_examples=30)
@given(
    shape=st.sampled_from([(1, 1, 1), (5, 4, 1), (6, 6, 3), (13, 13, 13)]),
    bvals=st.lists(st.sampled_from([0, 0, 500, 1000, 3000]), min_size=2, max_size=24),
    times=st.integers(0, 5),
    fill=st.sampled_from([None, 0, 7, np.nan, np.inf]),
    joined=st.booleans(),
)
def test_no_check_fails_on_a_degenerate_series(shape, bvals, times, fill, joined):
    count = len(bvals)
    timings = {"inversion_times": 1.5 + np.arange(count) % times} if times else {}
    series = as_series(np.full((*shape, count), 50.0), table(bvals, **timings), 20)
    if fill is not None:
        series.data[len(series.data) // 3 :, ..., count // 2 * np.isnan(fill) :] = fill
    series = replace(series, metadata={"JoinedImages": {"a": 1, "b": count - 1}} if joined else {})
    checked, mask = check_volumes(series, everywhere(series)), everywhere(series)
    assert len(checked.acquisition) == checked.data.shape[3] >= 0.75 * count - 1
    assert check_gradients(checked, mask, np.eye(3)) == []
    signals = checked.data.reshape(-1, checked.data.shape[3])
    check_times(
        checked, mask, outlier_inversion_times(checked.acquisition, signals, np.zeros_like(signals))
    )
