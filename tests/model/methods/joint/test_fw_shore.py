"""Free water from the decay with b alone."""

import logging

import numpy as np
import pytest

from benchmarks.head import make_head
from benchmarks.stock import COHORTS, cohort, dipy_fraction
from mcshore_bids import MCShoreModel
from mcshore_bids.errors import ModelError
from mcshore_bids.simulate.protocol import stock_protocol, zebra_protocol

ABCD = cohort(COHORTS["ABCD"])


@pytest.fixture(scope="module")
def head():
    return make_head(3.0, (21, 24))


def test_it_errs_by_under_half_as_much_as_the_free_water_tensor(head):
    signals = head.scan(ABCD)[head.mask]
    fit = MCShoreModel(ABCD, "fw-shore").fit(signals)
    theirs = np.abs(dipy_fraction(ABCD, signals[::30]) - head.fw_fraction[::30]).mean()
    assert np.abs(fit.fw_fraction - head.fw_fraction).mean() < min(0.05, theirs / 2)
    assert fit.metadata["FreeWaterSeparated"] is False
    assert "rests on assumptions" in fit.metadata["FreeWaterAssumptions"]
    assert np.nanmedian(fit.iew.msd() / fit.total.msd()) < 1


def test_it_fits_the_plain_volumes_of_joined_series(head):
    stock = stock_protocol()
    signals, plain = head.scan(stock)[head.mask][::4], ~stock.inverted
    joined = MCShoreModel(stock, "fw-shore").fit(signals * (1 + stock.series))
    alone = MCShoreModel(stock[plain], "fw-shore").fit(signals[:, plain])
    assert joined.volumes.tolist() == np.flatnonzero(plain).tolist()
    assert np.median(np.abs(joined.fw_fraction - alone.fw_fraction)) < 0.005


@pytest.mark.parametrize(
    ("acquisition", "cause"),
    [
        (cohort({0: 3, 1000: 30}), r"two shells or more, and the series has one \(b = 1000"),
        (zebra_protocol(), "needs volumes without inversion"),
    ],
)
def test_one_shell_or_inversion_throughout_is_refused(acquisition, cause):
    with pytest.raises(ModelError, match=cause):
        MCShoreModel(acquisition, "fw-shore")


def test_the_default_run_says_that_a_plain_scan_gives_no_free_water(caplog):
    caplog.set_level(logging.INFO, "mcshore_bids")
    MCShoreModel(ABCD).fit(100 * np.exp(-7e-4 * ABCD.bvals))
    assert all(words in caplog.text for words in ("no free-water map", "fw-shore", "--add-to"))
