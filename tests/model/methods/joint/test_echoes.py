"""Echo time as the contrast, and fluid that is not at body temperature."""

import numpy as np
import pytest

from benchmarks import multi_echo
from benchmarks.head import make_head
from benchmarks.phantom import measure
from mcshore_bids import MCShoreModel
from mcshore_bids.errors import ModelError
from mcshore_bids.model.kernel import recovery
from mcshore_bids.simulate.protocol import zebra_protocol


def spin_echoes(*times):
    return zebra_protocol(inversions=4, repeats=1, echo_times=times).replace(inversion_times=None)


@pytest.fixture(scope="module")
def head():
    return make_head(6.0, (18, 30))


@pytest.mark.parametrize("method", ["joint", "s"])
def test_echo_times_give_free_water_and_t2(head, method):
    acquisition = spin_echoes(0.07, 0.1, 0.13, 0.16)
    fit = MCShoreModel(acquisition, method).fit(head.scan(acquisition, 50), head.mask)
    error = fit.fw_fraction[head.mask] - head.fw_fraction
    assert np.abs(error).mean() < 0.015
    assert abs(np.median(error[head.white])) < 0.006
    assert 0.9 < np.mean(np.abs(error) <= 2 * fit.fw_fraction_se[head.mask]) < 0.99
    t2, msd = fit.t2[head.mask] / head.tissue["t2"][:, 0], fit.iew.msd()[head.mask]
    assert np.median(t2[head.white]) == pytest.approx(1, abs=0.02)
    assert np.nanmedian(msd / head.msd(acquisition.tau)) == pytest.approx(1, abs=0.07)
    assert not {"t1", "t2star", "t1spectrum"} & {name for name, *_ in fit.maps()}


def test_axons_with_a_longer_t2_do_not_hide_free_water():
    acquisition = spin_echoes(0.07, 0.1, 0.13, 0.16, 0.19)
    b, delay = acquisition.bvals / 1000, acquisition.echo_times - 0.07
    pools = [(50, 0.25, 0.085), (42, 1.2, 0.06), (8, 3.0, 1.0)]
    signal = sum(amount * np.exp(-b * d - delay / t2) for amount, d, t2 in pools)
    fit = MCShoreModel(acquisition).fit(measure(np.tile(signal, (100, 1)), 200))
    assert np.median(fit.fw_fraction) == pytest.approx(0.08, abs=0.02)
    assert np.median(fit.t2) == pytest.approx(92 / (50 / 0.085 + 42 / 0.06), rel=0.05)


def test_close_echoes_give_t2_and_use_every_shell_but_give_no_free_water(head):
    both = spin_echoes(0.06, 0.065)
    acquisition = both[both.b0_mask | ((both.bvals > 1500) == both.echo_mask(0.065))]
    fit = MCShoreModel(acquisition).fit(head.scan(acquisition, 100), head.mask)
    assert len(fit.volumes) == len(acquisition)
    assert np.median(fit.t2[head.mask][head.white]) == pytest.approx(0.07, rel=0.1)
    with pytest.raises(ModelError, match="gives no fwf"):
        _ = fit.fw_fraction


def test_an_echo_that_shares_no_shell_is_left_out():
    one = spin_echoes(0.06)
    acquisition = one.replace(echo_times=np.where(one.bvals > 1500, 0.08, 0.06))
    fit = MCShoreModel(acquisition).fit(measure(100 * np.exp(-7e-4 * one.bvals)))
    assert fit.acquisition.bvals.max() == 1000


def test_in_vivo_the_free_water_is_where_b0_alone_finds_it(test_data):
    acquisition, data, mask = multi_echo.load(test_data)
    signals = data[mask][::5]
    fit = MCShoreModel(acquisition).fit(signals)
    plain, _, _ = multi_echo.two_exponentials(signals[:, acquisition.b0_mask], multi_echo.ECHOES, 1)
    assert np.corrcoef(fit.fw_fraction, plain)[0, 1] > 0.7
    white = multi_echo.regions(acquisition, signals)["white matter"]
    assert np.median(fit.fw_fraction[white]) == pytest.approx(np.median(plain[white]), abs=0.025)
    assert 0.06 < np.nanmedian(fit.t2) < 0.08
    assert np.median(fit.rmse / signals[:, 0]) < 0.01


def test_in_vivo_the_units_of_the_signal_do_not_move_the_t2_of_fluid(test_data):
    acquisition, data, mask = multi_echo.load(test_data)
    model = MCShoreModel(acquisition)
    rates = [model.fit_tensor(scale * data, mask).calibration.fw_r2star for scale in (1, 3)]
    assert rates[0] == pytest.approx(rates[1], abs=0.15)
    assert min(rates) > 0.5


def block(fractions, t1, fw_t1, diffusivity, fw_diffusivity):
    acquisition, share = zebra_protocol(), np.repeat(fractions, 30)[:, None]
    along = diffusivity * (0.5 + 1.5 * acquisition.bvecs[:, 1] ** 2)
    tissue = recovery(acquisition, t1) * np.exp(-acquisition.bvals * along)
    fluid = recovery(acquisition, fw_t1) * np.exp(-acquisition.bvals * fw_diffusivity)
    return acquisition, measure(100 * (tissue + share * (fluid - tissue)), 50)


def test_cold_fluid_draws_a_warning_whose_option_gives_the_truth(caplog):
    fractions = [0, 0, 0.1, 0.3, 1]
    acquisition, data = block(fractions, 0.35, 2.6, 2.4e-4, 2e-3)
    MCShoreModel(acquisition).fit_tensor(data)
    assert "about 0.002 mm²/s" in caplog.text
    assert "--fw-diffusivity" in caplog.text
    caplog.clear()
    fit = MCShoreModel(acquisition, fw_diffusivity=2e-3).fit(data)
    assert np.median(fit.fw_fraction.reshape(5, -1), axis=1) == pytest.approx(fractions, abs=0.015)
    assert "--fw-diffusivity" not in caplog.text


def test_partial_volumes_without_pure_fluid_draw_none(caplog):
    acquisition, data = block([0, 0, 0, 0.1, 0.75], 0.9, 4.0, 8e-4, 3e-3)
    MCShoreModel(acquisition).fit_tensor(data)
    assert "--fw-diffusivity" not in caplog.text
