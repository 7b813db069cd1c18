from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest

from mcshore_bids.model.kernel import recovery
from mcshore_bids.model.methods.comparison import drcsi
from mcshore_bids.model.methods.comparison.drcsi import solve_dr_csi
from mcshore_bids.model.voxels import Layout
from mcshore_bids.parallel import Workers
from mcshore_bids.simulate.protocol import zebra_protocol

# A slab with holes, and a voxel on its own.
LAYOUT = Layout((5, 2, 2), np.array([0, 1, 2, 3, 4, 6, 7, 8, 10, 19]))


@pytest.fixture(scope="module")
def problem():
    acq = zebra_protocol(inversions=8)[::3]
    decay = np.exp(-np.outer(np.geomspace(2e-4, 5e-3, 8), acq.bvals))
    atoms = (recovery(acq, np.geomspace(0.3, 5, 8))[:, None] * decay).reshape(64, -1)
    rng = np.random.default_rng(0)
    signals = rng.uniform(0, 60, (len(LAYOUT), 3)) @ atoms[[26, 36, 62]]
    return atoms, signals + rng.normal(0, 3, signals.shape)


@pytest.mark.parametrize("weight", [0.001, 0.01])
def test_reaches_the_optimum(problem, weight):
    atoms, signals = problem
    places = np.transpose(LAYOUT.positions())
    pairs = combinations(range(len(places)), 2)
    first, second = np.array([p for p in pairs if abs(places[p[0]] - places[p[1]]).sum() == 1]).T
    f = cp.Variable((len(signals), len(atoms)), nonneg=True)
    cost = cp.sum_squares(f @ atoms - signals) + 2 * weight * cp.sum_squares(f[first] - f[second])
    best = cp.Problem(cp.Minimize(cost)).solve(solver=cp.CLARABEL)
    found, settled = solve_dr_csi(atoms, signals, LAYOUT, weight, Workers())
    f.value = found.toarray()
    assert settled
    assert cost.value == pytest.approx(best, rel=1e-3)


def test_chunks_and_threads_change_nothing(problem):
    one, other = (
        solve_dr_csi(*problem, LAYOUT, 0.01, w)[0] for w in (Workers(), Workers(2, chunk_size=2))
    )
    np.testing.assert_allclose(one.toarray(), other.toarray(), atol=1e-5)


def test_the_cap_on_sweeps_is_reported(problem, monkeypatch):
    monkeypatch.setattr(drcsi, "MOST_SWEEPS", 1)
    assert not solve_dr_csi(*problem, LAYOUT, 0.01, Workers())[1]
