"""What the model says when an option, a protocol or a prediction is beyond it."""

import logging
import pickle

import numpy as np
import pytest

from benchmarks.phantom import make_phantom, measure
from mcshore_bids import Acquisition, MCShoreModel
from mcshore_bids.errors import ModelError
from mcshore_bids.simulate.protocol import zebra_protocol

ZEBRA, PHANTOM = zebra_protocol(inversions=8), make_phantom(1, seed=3)
PLAIN = ZEBRA.replace(inversion_times=None)


def scan(acquisition):
    return measure(PHANTOM.signal(acquisition, 0.92))


def fitted(acquisition, method="joint", **options):
    return MCShoreModel(acquisition, method, **options).fit(scan(acquisition))


def warnings(caplog):
    return [record.message for record in caplog.records if record.levelno >= logging.WARNING]


@pytest.mark.parametrize(
    ("acquisition", "method", "options", "expected"),
    [
        (ZEBRA, "joint", {"lambda1": 0.1, "fw_t1": 4}, ["MC-SHORE (joint) does not use lambda1."]),
        (ZEBRA, "relax-adc", {"radial_order": 4}, ["Relax-ADC does not use radial_order."]),
        (
            PLAIN,
            "s",
            {"lambda1": 0.1, "kernel": "paper", "radial_order": 4},
            ["3D-SHORE does not use kernel, lambda1."],
        ),
        (ZEBRA, "joint", {"radial_order": 4, "kernel": "paper"}, []),
    ],
)
def test_an_option_that_does_nothing_is_named(caplog, acquisition, method, options, expected):
    fitted(acquisition, method, **options)
    assert warnings(caplog) == expected


def test_methods_that_share_a_tensor_may_share_options(caplog):
    model, data = MCShoreModel(ZEBRA, lambda1=0.1), scan(ZEBRA)
    model.fit(data, tensor=model.fit_tensor(data))
    assert not warnings(caplog)


def test_a_radial_order_is_a_whole_number():
    with pytest.raises(ModelError, match="radial_order must be one of"):
        MCShoreModel(ZEBRA, radial_order=6.0)


def test_a_spectrum_of_another_method_or_mask_is_refused():
    data = scan(ZEBRA)
    spectrum = MCShoreModel(ZEBRA).fit_spectrum(data)
    with pytest.raises(ModelError, match="not of the kind"):
        MCShoreModel(ZEBRA, "s").fit(data, spectrum=spectrum)
    with pytest.raises(ModelError, match="other voxels"):
        MCShoreModel(ZEBRA).fit(data, PHANTOM.kind == 2, spectrum=spectrum)


@pytest.mark.parametrize(
    ("acquisition", "other", "name"),
    [
        (ZEBRA, ZEBRA.replace(echo_times=0.13), "echo time"),
        (ZEBRA, ZEBRA.replace(big_delta=0.08), "diffusion time"),
        (PLAIN, ZEBRA, "inversion time"),
        (ZEBRA[ZEBRA.b0_mask], ZEBRA, "b"),
    ],
)
def test_a_prediction_beyond_the_fit_is_a_warning(caplog, acquisition, other, name):
    fit = fitted(acquisition)
    caplog.clear()
    fit.predict(acquisition[::2])
    assert not warnings(caplog)
    fit.predict(other)
    assert f"changes with {name}," in caplog.text


def test_a_pickled_fit_of_two_echoes_predicts_a_third(caplog):
    fit = pickle.loads(pickle.dumps(fitted(zebra_protocol(inversions=8, echo_times=(0.08, 0.13)))))
    both = zebra_protocol(inversions=8, echo_times=(0.08, 0.105))
    later = both.echo_mask(0.105)
    assert np.mean((fit.predict(both[later]) - PHANTOM.signal(both, 0.92)[..., later]) ** 2) < 2
    assert not warnings(caplog)


def test_real_parts_of_the_opposite_sign_are_refused():
    with pytest.raises(ModelError, match="reverse their sign"):
        MCShoreModel(ZEBRA).fit(-PHANTOM.signal(ZEBRA, 0.92))


def test_a_missing_repetition_time_is_a_notice(caplog):
    caplog.set_level(logging.INFO, "mcshore_bids")
    MCShoreModel(ZEBRA, kernel="paper").fit_tensor(scan(ZEBRA))
    assert "repetition time" not in caplog.text
    MCShoreModel(ZEBRA.replace(repetition_time=None)).fit_tensor(scan(ZEBRA))
    assert "repetition time is unknown" in caplog.text


def test_an_echo_of_b0_volumes_alone_is_not_the_one_for_diffusion():
    both = zebra_protocol(inversions=8, echo_times=(0.06, 0.08))
    acquisition = both[both.b0_mask | both.echo_mask(0.08)]
    assert fitted(acquisition, "relax-dti").metadata["EchoTimesFitted"] == [0.08]
    ours, whole = (np.median(fitted(a).iew.rtop()[PHANTOM.kind == 0]) for a in (acquisition, both))
    assert ours == pytest.approx(whole, rel=0.1)


def test_echo_times_that_follow_b_are_not_fitted_in_silence(caplog):
    with pytest.raises(ModelError, match=r"b = 0: at echo time 0\.08 s"):
        MCShoreModel(ZEBRA.replace(echo_times=np.where(ZEBRA.b0_mask, 0.06, 0.08)))
    fitted(ZEBRA.replace(echo_times=np.where(ZEBRA.bvals < 1500, 0.08, 0.1)))
    assert "T2* cannot be told from diffusion" in caplog.text


def test_three_directions_give_no_anisotropy_and_say_so(caplog):
    acquisition = Acquisition(
        np.tile([0, 1000, 1000, 1000], 5),
        np.tile(np.eye(4, 3, -1), (5, 1)),
        inversion_times=np.repeat([0.1, 0.5, 1.2, 3, 6], 4),
        echo_times=0.08,
    )
    model, data = MCShoreModel(acquisition), scan(acquisition)
    tensor = model.fit_tensor(data)
    assert np.isnan(tensor.fa).all()
    model.fit(data, tensor=tensor)
    assert "too few directions" in caplog.text
