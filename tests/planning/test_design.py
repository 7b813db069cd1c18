import re
from itertools import product

import numpy as np
import pytest
from dipy.core.sphere import HemiSphere, disperse_charges

from mcshore_bids.errors import ModelError
from mcshore_bids.model.identifiability import supported_order
from mcshore_bids.planning.bound import calculated_errors
from mcshore_bids.planning.design import design_protocol
from mcshore_bids.planning.directions import spread_directions
from mcshore_bids.planning.search import Choice, Search
from mcshore_bids.simulate.protocol import ordinary_protocol, zebra_protocol


def smallest_angle(vectors):
    cosines = np.abs(vectors @ vectors.T)[np.triu_indices(len(vectors), 1)]
    return np.degrees(np.arccos(cosines.max()))


def test_a_new_protocol_fills_its_time_with_few_kinds_of_volume():
    protocol = design_protocol(10, 7.5)
    assert protocol.repetition_times.sum() == 600
    assert len(protocol.shells) <= 3
    assert np.count_nonzero(protocol.bvals == 3000) >= 28
    assert supported_order(protocol, 4) == 4
    assert 2 <= protocol.series_index.max() <= 3
    for number in np.unique(protocol.series_index):
        series = protocol[protocol.series_index == number]
        assert len(series) >= 6
        assert series.bvals[0] == 0 < series.bvals.max()
        assert series.inverted.all() == (number > 0)
        assert number == 0 or np.ptp(series.inversion_times) == 0
    rival = zebra_protocol()[np.random.default_rng(0).permutation(448)[:80]]
    assert calculated_errors(protocol)["GM"] < 0.8 * calculated_errors(rival)["GM"]


def test_added_series_keep_the_scan_and_its_echo():
    scan = ordinary_protocol()
    protocol = design_protocol(2.25, 7.5, add_to=scan)
    np.testing.assert_array_equal(protocol.bvecs[: len(scan)], scan.bvecs)
    assert protocol.repetition_times.tolist() == [4] * 102 + [7.5] * 18
    assert protocol.echoes.tolist() == [0.08]


def test_the_search_finds_the_best_division_of_eighteen_volumes():
    search = Search(7.5, 30, 3000, ordinary_protocol())
    rivals = [
        Choice((0.1, *times), 1000, (a, 6 - a, b, 6 - b, c, 6 - c))
        for times in ((0.3, 2.2), (1.2, 2.2), (1.2, 2.6), (1.2, 3.0), (1.5, 3.0))
        for a, b, c in product((2, 3, 4), repeat=3)
    ]
    assert search.cost(search.best(18)) <= 1.01 * min(map(search.cost, rivals))


def test_a_scan_with_weak_gradients_and_no_repetition_time_can_be_added_to(caplog):
    scan = ordinary_protocol()[:40]
    scan = scan.replace(bvals=np.minimum(scan.bvals, 450), repetition_time=None)
    assert design_protocol(3, 7.5, add_to=scan).bvals.max() == 450
    assert "7.5 s is assumed" in caplog.text


@pytest.mark.parametrize(("repetition_time", "scan"), [(7.5, None), (4.5, ordinary_protocol())])
def test_a_refusal_names_the_least_time_that_does(repetition_time, scan):
    with pytest.raises(ModelError, match="too few") as refusal:
        design_protocol(0.3, repetition_time, add_to=scan)
    least = float(re.search(r"at least ([\d.]+) minutes", str(refusal.value))[1])
    assert calculated_errors(design_protocol(least, repetition_time, add_to=scan))
    with pytest.raises(ModelError, match=f"at least {least:g} minutes"):
        design_protocol(least - 0.1, repetition_time, add_to=scan)


def test_directions_are_spread_as_well_as_dipys_within_and_between_shells():
    shells = np.repeat([0, 1], 15)
    vectors = spread_directions([shells, 0 * shells])
    start = np.random.default_rng(0).normal(size=(15, 3))
    start /= np.linalg.norm(start, axis=1, keepdims=True)
    reference = smallest_angle(disperse_charges(HemiSphere(xyz=start), 500)[0].vertices)
    for own in (vectors[:15], vectors[15:]):
        assert smallest_angle(own) > 0.8 * reference
        assert np.linalg.norm(own.mean(axis=0)) < 0.15
    assert smallest_angle(vectors) > 15
