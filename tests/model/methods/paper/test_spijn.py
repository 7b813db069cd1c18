import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize

from mcshore_bids.model.kernel import recovery, t1_grid
from mcshore_bids.model.methods.paper.nnls import nnls
from mcshore_bids.model.methods.paper.spijn import JointProblem
from mcshore_bids.parallel import Workers
from mcshore_bids.simulate.protocol import zebra_protocol

ACQ = zebra_protocol()
ATOMS = recovery(ACQ[ACQ.b0_mask], t1_grid())


def mixtures(count, sigma):
    rng = np.random.default_rng(0)
    amplitudes = rng.uniform(20, 80, (count, 2))
    return amplitudes, amplitudes @ ATOMS[[35, 46]] + rng.normal(0, sigma, (count, ATOMS.shape[1]))


def unit(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def plain_spijn(atoms, signals, weight):
    """The algorithm as it is defined, with SciPy's NNLS on an augmented system."""
    atoms, signals = unit(atoms), unit(signals)
    c = np.array([optimize.nnls(atoms.T, y)[0] for y in signals])
    for _ in range(20):
        used = c.any(axis=0)
        root = np.sqrt(np.linalg.norm(c[:, used], axis=0) + 1e-4)
        system = np.vstack([atoms[used].T * root, np.full(used.sum(), weight * np.log10(len(c)))])
        before, c = c, np.zeros_like(c)
        c[:, used] = [root * optimize.nnls(system, np.append(y, 0))[0] for y in signals]
        if np.linalg.norm(c - before) < 1e-4 * np.linalg.norm(before):
            break
    return c


@pytest.mark.parametrize("atoms", [ATOMS, np.random.default_rng(1).normal(size=(40, 28))])
def test_nnls_matches_scipy_from_any_start(atoms):
    _, signals = mixtures(200, 3.0)
    best = [optimize.nnls(atoms.T, y)[1] for y in signals]
    elsewhere = np.random.default_rng(2).random((200, len(atoms))) > 0.7
    for start in (None, elsewhere):
        found = nnls(atoms @ atoms.T, signals @ atoms.T, start)
        assert (found >= 0).all()
        residuals = np.linalg.norm(signals - found @ atoms, axis=1)
        np.testing.assert_allclose(residuals, best, rtol=1e-5, atol=1e-6)


def test_nnls_takes_zero_signals_repeated_atoms_and_barred_atoms():
    correlations = np.array([[0.0, 0, 0], [2, 2, 1], [-np.inf, -np.inf, 1]])
    gram = np.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 1]])
    np.testing.assert_allclose(nnls(gram, correlations), [[0, 0, 0], [2, 0, 1], [0, 0, 1]])


@pytest.mark.parametrize("weight", [0.01, 0.1, 1.0])
def test_spijn_matches_its_definition(weight):
    _, signals = mixtures(60, 2.0)
    found = JointProblem(ATOMS, signals, Workers(chunk_size=25)).solve(weight).toarray()
    np.testing.assert_allclose(found, plain_spijn(ATOMS, signals, weight), atol=1e-4)


def test_a_pass_over_t1_and_diffusivity_reaches_the_optimum():
    decay = np.exp(-np.outer(np.geomspace(1e-4, 1e-2, 8), ACQ.bvals))
    atoms = unit((recovery(ACQ, t1_grid(10))[:, None] * decay).reshape(80, -1))
    rng = np.random.default_rng(0)
    signals = unit(rng.random((6, 3)) @ atoms[[59, 60, 77]] + rng.normal(0, 0.01, (6, len(ACQ))))
    problem = JointProblem(atoms, signals, Workers())
    usage = np.linalg.norm(problem.start.toarray(), axis=0)
    root = np.sqrt(usage[usage > 0] + 1e-4)
    x = cp.Variable((6, len(root)), nonneg=True)
    cost = cp.sum_squares(x @ (root[:, None] * atoms[usage > 0]) - signals)
    cost += 0.1**2 * cp.sum_squares(cp.sum(x, axis=1))
    best = cp.Problem(cp.Minimize(cost)).solve(solver=cp.CLARABEL)
    x.value = problem.reweight(problem.start, 0.1).toarray()[:, usage > 0] / root
    assert cost.value == pytest.approx(best, rel=1e-5)


def test_the_refit_undoes_the_shrinkage():
    truth, signals = mixtures(60, 0.0)
    problem = JointProblem(ATOMS, signals, Workers())
    np.testing.assert_allclose(
        problem.amplitudes(problem.solve(0.01))[:, [35, 46]].toarray(), truth
    )
    shrunk = problem.solve(1.0)
    assert np.linalg.norm(shrunk @ unit(ATOMS), axis=1).mean() < 0.8
    refitted = problem.amplitudes(shrunk).toarray()
    for signal, used, found in zip(signals, shrunk.toarray() > 0, refitted, strict=True):
        np.testing.assert_allclose(found[used], optimize.nnls(ATOMS[used].T, signal)[0])
        assert not found[~used].any()
