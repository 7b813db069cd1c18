import numpy as np
import pytest

from mcshore_bids.checks.recovery import inversion_gains
from mcshore_bids.checks.slices import slice_delays
from mcshore_bids.checks.times import check_times, outlier_inversion_times
from tests.checks.heads import everywhere, recovering, scaled, warnings_in

FOUR = (0.05, 0.9, 2.0, 4.5)


def signals(series):
    return series.data.reshape(-1, series.data.shape[3])


def advice(series, caplog):
    outliers = outlier_inversion_times(series.acquisition, signals(series), signals(series))
    check_times(series, everywhere(series), outliers)
    return warnings_in(caplog)


@pytest.mark.parametrize("snr", [10, 100])
@pytest.mark.parametrize("times", [FOUR, FOUR[:3], (0.05, 0.45, 0.8, 1.4, 2.2, 4.5)])
def test_a_sound_series_raises_nothing(times, snr, caplog):
    assert advice(recovering(times, snr), caplog) == []


@pytest.mark.parametrize("place", range(4))
def test_one_gain_among_four_inversion_times_is_measured(place):
    series = scaled(recovering(FOUR), np.where(np.arange(40) // 10 == place, 1.25, 1))
    found = inversion_gains(signals(series), series.acquisition)
    assert found == pytest.approx({FOUR[place]: 1.25}, abs=0.08)


def test_the_warning_names_the_image_and_leaves_enough_times(caplog):
    images = {f"ti{place}.nii": 10 for place in range(4)}
    series = scaled(recovering(FOUR), np.repeat([1, 1, 0.75, 1], 10), JoinedImages=images)
    (text,) = advice(series, caplog)
    assert "TI = 2 s (ti2.nii)" in text
    assert "a gain of 0.7" in text
    assert "--exclude-ti" not in text


def test_gains_everywhere_are_not_to_be_cured_by_excluding_them(caplog):
    (text,) = advice(scaled(recovering(), np.repeat([1, 2.2, 3, 1.7, 1.3, 0.8], 10)), caplog)
    assert "have gains of their own" in text
    assert "--exclude-ti" not in text


@pytest.mark.parametrize("delays", [(0, 0.05, 0.1, 0.15, 0.2, 0.25), (0, 0.9, 0.3, 1.2, 0.6, 1.5)])
def test_slices_at_their_own_inversion_times_are_the_one_cause_given(delays, caplog):
    series = recovering(delays=delays)
    found = slice_delays(series.data, everywhere(series), series.acquisition)
    np.testing.assert_allclose(found[:4] - found[0], delays[:4], atol=0.05, rtol=0.35)
    (text,) = advice(series, caplog)
    assert text.startswith("The slices seem to differ in inversion time")


def test_gains_are_divided_out_before_the_slices_are_timed():
    series, gains = recovering(delays=(0, 0.1, 0.2) * 2), np.repeat([1, 2.2, 3, 1.7, 1.3, 0.8], 10)
    expected = slice_delays(series.data, everywhere(series), series.acquisition)
    found = slice_delays(series.data * gains, everywhere(series), series.acquisition, 2, gains)
    assert np.ptp(expected) > 0.14
    np.testing.assert_allclose(found, expected)


def test_shuffled_slices_that_were_left_unsorted_are_each_given_their_delay():
    series, shifts = recovering(), (0, 3, 1, 4, 2, 5)
    slices = [np.roll(series.data[:, :, z], -10 * shift, axis=-1) for z, shift in enumerate(shifts)]
    found = slice_delays(np.stack(slices, axis=2), everywhere(series), series.acquisition)
    times = np.unique(series.acquisition.inversion_times)
    # The shifts are 0.35 s or more apart. A weaker inversion passes for a delay of 0.05 s.
    np.testing.assert_allclose(found, times[list(shifts)] - times[0], atol=0.1)
