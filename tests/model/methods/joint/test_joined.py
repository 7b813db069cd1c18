"""An ordinary scan joined with inversion series, each with its own gain, TR and echo time."""

import numpy as np
import pytest

from benchmarks.head import IDEAL, Effects, make_head
from mcshore_bids import Acquisition, MCShoreModel
from mcshore_bids.errors import ModelError
from mcshore_bids.simulate.protocol import stock_protocol

STOCK = stock_protocol()
GAINS = np.array([1, 1.3, 25, 0.1], np.float32)


def one_series(inversion_time):
    times = np.where(STOCK.inverted, inversion_time, np.nan)
    return STOCK.replace(inversion_times=times, series_index=None)


@pytest.fixture(scope="module")
def head():
    return make_head(5.0, (15, 25), seed=1)


def scan(head, acquisition, effects=IDEAL):
    return head.scan(acquisition, 30, effects) * GAINS[acquisition.series]


def errors(head, fit):
    return fit.fw_fraction[head.mask] - head.fw_fraction


@pytest.fixture(scope="module")
def joined(head):
    data = scan(head, STOCK, Effects(transfer=True))
    return data, MCShoreModel(STOCK).fit(data, head.mask)


def test_added_volumes_measure_free_water_and_the_gains(head, joined):
    fit = joined[1]
    assert np.abs(errors(head, fit)).mean() < 0.038
    assert abs(np.median(errors(head, fit)[head.white])) < 0.006
    assert fit.metadata["SeriesGains"] == pytest.approx(GAINS, rel=0.07)
    assert fit.metadata["FreeWaterT1"] == pytest.approx(4.2, rel=0.1)


def test_predictions_and_residuals_are_in_each_series_units(head, joined):
    data, fit = joined
    predicted = fit.predict()[head.mask]
    squares = np.mean((data[head.mask] - np.abs(predicted)) ** 2, axis=0)
    np.testing.assert_allclose(fit.volume_mse, squares, rtol=1e-3)
    assert (np.sqrt(squares) < 1.5 * GAINS[STOCK.series] * 100 / 30).all()
    for volumes in (STOCK.series == 0, STOCK.series == 2):
        alone = fit.predict(STOCK[volumes])[head.mask]
        np.testing.assert_allclose(alone, predicted[:, volumes], rtol=0.02, atol=0.05)


def test_a_given_calibration_is_kept_and_healthy_fluid_draws_no_warning(head, caplog):
    model, data = MCShoreModel(STOCK), scan(head, STOCK)
    whole = model.fit_tensor(data, head.mask)
    white = head.on_grid(head.white)
    part = model.fit_tensor(data, white, calibration=whole.calibration, scale=whole.gain)
    for key in ("SeriesGains", "InversionEfficiency", "IntensityScale"):
        assert part.metadata[key] == whole.metadata[key]
    np.testing.assert_allclose(part.t1[white], whole.t1[white], rtol=1e-3)
    assert "fluid" not in caplog.text


def test_one_flair_series_is_enough_for_joint_alone(head, caplog):
    flair = one_series(2.2)
    fit = MCShoreModel(flair).fit(scan(head, flair), head.mask)
    assert np.abs(errors(head, fit)).mean() < 0.045
    assert "T1 map is only relative" in caplog.text
    for method in ("s", "spijn"):
        with pytest.raises(ModelError, match=r"three inversion times.*joint can fit"):
            MCShoreModel(flair, method)


@pytest.mark.parametrize("inversion_time", [0.8, 7.0])
def test_one_series_at_the_null_of_tissue_or_after_recovery_is_left_out(inversion_time):
    acquisition = one_series(inversion_time).replace(repetition_time=7.5)
    fit = MCShoreModel(acquisition).fit(100 * np.exp(-7e-4 * acquisition.bvals))
    assert fit.method == "shore"
    assert fit.volumes.tolist() == np.flatnonzero(~acquisition.inverted).tolist()


def test_the_series_may_differ_in_echo_time(head):
    later = STOCK.replace(echo_times=np.where(STOCK.inverted, 0.09, 0.08))
    fit = MCShoreModel(later).fit(scan(head, later), head.mask)
    assert np.abs(errors(head, fit)).mean() < 0.04
    assert "t2star" not in {name for name, *_ in fit.maps()}
    with pytest.raises(ModelError, match="no echo time in its kernel"):
        MCShoreModel(later, "s")


def test_the_papers_method_fits_joined_series_whatever_their_gains(head, joined):
    model, data = MCShoreModel(STOCK, "s", lambda1=0.1), joined[0][head.mask][::8]
    scaled, level = (model.fit(signals) for signals in (data, data / GAINS[STOCK.series]))
    assert np.median(np.abs(scaled.pd / level.pd - 1)) < 0.005
    assert np.median(level.rmse) < 1.5 * 100 / 30


def test_inversion_at_b0_alone_draws_a_warning(head, caplog):
    plain, times = STOCK[~STOCK.inverted], np.tile([0.1, 0.6, 1.2, 2.2, 3.5], 3)
    acquisition = Acquisition(
        np.pad(plain.bvals, (0, 15)),
        np.pad(plain.bvecs, ((0, 15), (0, 0))),
        inversion_times=np.r_[np.full(len(plain), np.nan), times],
        repetition_time=7.5,
    )
    MCShoreModel(acquisition).fit(head.scan(acquisition)[head.mask][::4])
    assert "All volumes with inversion are at b = 0" in caplog.text
