import cvxpy as cp
import numpy as np
import pytest

from benchmarks.literal import iterate, objective, weight_matrix
from mcshore_bids.model.basis import shore_basis, zeta_of
from mcshore_bids.model.kernel import recovery
from mcshore_bids.model.methods.paper import admm
from mcshore_bids.model.methods.paper.admm import ADMM, fusion_matrices
from mcshore_bids.simulate.paper import KAPPA_FROM_DISPERSION, paper_signal
from mcshore_bids.simulate.protocol import zebra_protocol

ACQ = zebra_protocol()


def dictionary_of(order, t1):
    shore = shore_basis(order).matrix(ACQ, float(zeta_of(0.9e-3, ACQ.tau)))
    return np.hstack([relaxed[:, None] * shore for relaxed in recovery(ACQ, t1)])


def signals_of(count, sigma=3.0):
    rng = np.random.default_rng(count)
    fraction, angle = rng.uniform(0, 0.7, count), rng.uniform(10, 90, count)
    signal = paper_signal(ACQ, fraction, angle, kappa=KAPPA_FROM_DISPERSION)
    return signal + rng.normal(0, sigma, signal.shape)


def solve(dictionary, signals, lambda1, lambda2=0.0, *, fused):
    lambdas = np.array([[lambda1, lambda2]])
    coefficients, converged = ADMM(dictionary).solve(signals[None], lambdas, fused=fused)
    assert converged.all()
    return coefficients[0]


def optimum(dictionary, signals, lambda1, lambda2=0.0):
    # Unknowns near 1 and a square system keep the interior-point solver accurate and quick.
    scaled = cp.Variable((len(signals), dictionary.shape[1]))
    f = 1000 * scaled
    q, r = np.linalg.qr(dictionary)
    cost = cp.sum_squares(signals @ q - f @ r.T) / 2 + lambda1 * cp.sum(cp.abs(f))
    if lambda2:
        cost += lambda2 * cp.sum(cp.abs(weight_matrix(signals) @ f))
    cp.Problem(cp.Minimize(cost)).solve(solver=cp.CLARABEL)
    return objective(dictionary, signals, f.value, lambda1, lambda2)


@pytest.mark.parametrize("lambda1", [1e-3, 1e-2, 1e-1, 1.0])
@pytest.mark.parametrize(
    ("t1", "sigma"), [([1.0, 2.0], 3.0), ([0.9, 1.0, 4.0], 3.0), ([1.0, 2.0], 0.0)]
)
def test_each_voxel_reaches_the_optimum(lambda1, t1, sigma):
    dictionary, signals = dictionary_of(6, t1), signals_of(2, sigma)
    coefficients = solve(dictionary, signals, lambda1, fused=False)
    for signal, found in zip(signals[:, None], coefficients[:, None], strict=True):
        best = optimum(dictionary, signal, lambda1)
        assert objective(dictionary, signal, found, lambda1) == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize(
    ("voxels", "order", "lambda1", "lambda2"),
    [
        (27, 2, 1e-2, 1e-1),
        (4, 6, 1e-2, 1e-2),
        (6, 4, 1e-3, 1e-3),
        (6, 4, 1e-3, 1.0),
        (6, 4, 1.0, 1e-3),
        (6, 4, 1.0, 1.0),
        (6, 4, 0.0, 1e-1),
    ],
)
def test_a_fused_block_reaches_the_optimum(voxels, order, lambda1, lambda2):
    dictionary, signals = dictionary_of(order, [1.0, 2.0]), signals_of(voxels)
    found = solve(dictionary, signals, lambda1, lambda2, fused=True)
    best = optimum(dictionary, signals, lambda1, lambda2)
    assert objective(dictionary, signals, found, lambda1, lambda2) == pytest.approx(best, rel=1e-3)


def test_the_literal_algorithm_ends_at_the_same_objective():
    dictionary, signals = dictionary_of(2, [1.0, 2.0]), signals_of(4)
    *_, literal = iterate(dictionary, signals, 1e-2, 1e-2)
    found = solve(dictionary, signals, 1e-2, 1e-2, fused=True)
    values = [objective(dictionary, signals, f, 1e-2, 1e-2) for f in (literal, found)]
    assert values[0] == pytest.approx(values[1], rel=1e-3)


def test_a_fused_term_without_weight_changes_nothing():
    dictionary, signals = dictionary_of(4, [1.0, 2.0]), signals_of(8)
    fused, plain = (solve(dictionary, signals, 0.02, fused=fused) for fused in (True, False))
    np.testing.assert_allclose(fused @ dictionary.T, plain @ dictionary.T, atol=0.05)


def test_without_a_penalty_the_fit_is_least_squares():
    dictionary, signals = dictionary_of(4, [1.0]), signals_of(3)
    expected = np.linalg.lstsq(dictionary, signals.T)[0].T
    found = solve(dictionary, signals, 0.0, fused=False)
    best = objective(dictionary, signals, expected, 0.0)
    assert objective(dictionary, signals, found, 0.0) == pytest.approx(best, rel=1e-4)


def test_padding_leaves_a_block_as_it_is():
    dictionary, signals = dictionary_of(4, [1.0, 2.0]), signals_of(5)
    padded = solve(dictionary, np.insert(signals, [1, 5], 0, axis=0), 0.01, 0.1, fused=True)
    plain = solve(dictionary, signals, 0.01, 0.1, fused=True)
    np.testing.assert_allclose(np.delete(padded, [1, 6], axis=0), plain, atol=0.5)


def test_fusion_matrix_follows_the_paper_and_spares_a_lone_or_opposed_voxel():
    signals = signals_of(4)
    np.testing.assert_allclose(fusion_matrices(signals[None])[0], weight_matrix(signals))
    assert not fusion_matrices(np.array([[signals[0], 0 * signals[1]]])).any()
    assert not fusion_matrices(np.array([[signals[0], -signals[1]]])).any()


def test_the_iteration_cap_is_reported(monkeypatch):
    monkeypatch.setattr(admm, "MOST_ITERATIONS", 3)
    solver = ADMM(dictionary_of(4, [1.0, 2.0]))
    found, converged = solver.solve(signals_of(3)[None], np.array([[0.01, 0]]), fused=False)
    assert not converged.any()
    assert np.isfinite(found).all()
