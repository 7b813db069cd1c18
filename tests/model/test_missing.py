"""Samples that are missing, wild or dropped."""

import numpy as np
import pytest

from benchmarks.phantom import make_phantom, measure
from mcshore_bids import MCShoreModel
from mcshore_bids.model.methods import METHODS
from mcshore_bids.simulate.protocol import zebra_protocol

ZEBRA, PHANTOM = zebra_protocol(inversions=16), make_phantom(1, seed=5)
SIGNAL = PHANTOM.signal(ZEBRA, 0.92)
DATA = measure(SIGNAL, 50)
GAPS = np.random.default_rng(0).random(DATA.shape) < 0.15


@pytest.mark.parametrize("method", [name for name in METHODS if METHODS[name].has_recovery])
def test_every_method_fits_around_missing_samples(method):
    fixed = {"lambda1": 0.01, "lambda2": 0.01}
    options = {key: value for key, value in fixed.items() if METHODS[method].takes(key)}
    model = MCShoreModel(ZEBRA, method, **options)
    whole, holed = model.fit(DATA), model.fit(np.where(GAPS, np.nan, DATA))
    errors = [np.mean((fit.predict() - SIGNAL) ** 2) for fit in (whole, holed)]
    assert errors[1] < 1.4 * errors[0]
    assert np.median(holed.rmse) == pytest.approx(np.median(whole.rmse), rel=0.1)
    assert np.isfinite(holed.volume_bias).all()


@pytest.mark.parametrize("mark", [np.nan, 0, np.inf])
def test_a_volume_that_is_missing_is_as_good_as_not_acquired(mark):
    kept = np.arange(len(ZEBRA)) % 7 != 3
    holed = MCShoreModel(ZEBRA).fit_tensor(np.where(kept, DATA, mark))
    shorter = MCShoreModel(ZEBRA[kept]).fit_tensor(DATA[..., kept])
    np.testing.assert_allclose(holed.md, shorter.md, rtol=5e-3)
    assert holed.metadata["NoiseSigma"] == pytest.approx(shorter.metadata["NoiseSigma"], rel=0.01)
