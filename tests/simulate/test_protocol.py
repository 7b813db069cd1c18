import numpy as np
import pytest

from mcshore_bids.errors import ModelError
from mcshore_bids.simulate.protocol import (
    MUDI_ECHOES,
    ordinary_protocol,
    stock_protocol,
    zebra_protocol,
)


def test_the_counts_are_those_of_mudi(mudi_echoes):
    ours = zebra_protocol(echo_times=MUDI_ECHOES)
    np.testing.assert_array_equal(np.sort(ours.bvals), np.sort(mudi_echoes.bvals))
    np.testing.assert_allclose(ours.echoes, mudi_echoes.echoes)
    times = [np.unique(acquisition.inversion_times) for acquisition in (ours, mudi_echoes)]
    np.testing.assert_allclose(*times, atol=0.06)


@pytest.mark.parametrize("inversions", [4, 8, 28])
def test_every_inversion_time_has_every_shell_and_enough_directions(inversions):
    acquisition = zebra_protocol(inversions=inversions)
    for time in np.unique(acquisition.inversion_times):
        part = acquisition[acquisition.inversion_times == time]
        assert np.bincount(part.shell_index).tolist() == [1, 1, 3, 5, 6]
        assert np.linalg.eigvalsh(part.bvecs.T @ part.bvecs / 15).min() > 0.15
    _, repeats = np.unique(acquisition.bvecs[~acquisition.b0_mask], axis=0, return_counts=True)
    assert set(repeats) == {4}


def test_repeats_must_divide_the_inversion_times():
    with pytest.raises(ModelError, match="sets of 4"):
        zebra_protocol(inversions=10)


def test_the_stock_protocol_adds_three_inversion_series_to_the_ordinary_scan():
    ordinary, stock = ordinary_protocol(), stock_protocol()
    assert np.bincount(ordinary.shell_index).tolist() == [6, 32, 32, 32]
    np.testing.assert_array_equal(stock[~stock.inverted].bvecs, ordinary.bvecs)
    assert stock.repetition_times[stock.inverted].sum() == 135
    for index in (1, 2, 3):
        series = stock[stock.series_index == index]
        assert np.ptp(series.inversion_times) == 0
        assert series.bvals.tolist() == [0, 0, 1000, 1000, 1000, 1000]
