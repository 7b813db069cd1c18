import numpy as np

from mcshore_bids.model.voxels import Dropouts
from mcshore_bids.reports.diagnostics import slices_table


def test_dropped_and_missing_slices_are_listed_by_the_inputs_numbers():
    data, mask, dropped = np.ones((4, 5, 3, 4)), np.ones((4, 5, 3), bool), np.zeros((3, 4), bool)
    data[:2, :, 2, 1], data[0, :, 0, 3], data[0, 0, 1, 0] = np.nan, 0, 0
    dropped[1, 2] = True
    table = slices_table(data, mask, np.array([0, 2, 3, 7]), 2, Dropouts(2, dropped))
    assert table.to_numpy().tolist() == [[2, 2, 0, 0.5], [3, 1, 1, 0], [7, 0, 0, 0.25]]
