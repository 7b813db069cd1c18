"""The paper's Algorithm 1 as printed, with its slips mended: the reference for speed."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from mcshore_bids.arrays import Array

_ALPHA = _BETA = 1e-5
_ABSOLUTE, _RELATIVE = 1e-4, 1e-5


def objective(
    dictionary: Array, signals: Array, coefficients: Array, lambda1: float, lambda2: float = 0.0
) -> float:
    """Return the objective of one block: signals (V, volumes), coefficients (V, atoms)."""
    misfit = np.square(signals - coefficients @ dictionary.T).sum() / 2
    fused = np.abs(weight_matrix(signals) @ coefficients).sum() if lambda2 else 0.0
    return float(misfit + lambda1 * np.abs(coefficients).sum() + lambda2 * fused)


def weight_matrix(signals: Array) -> Array:
    """Return W (V, V) for two or more signals."""
    unit = signals / np.linalg.norm(signals, axis=1, keepdims=True)
    similarity = unit @ unit.T
    np.fill_diagonal(similarity, 0)
    return np.eye(len(signals)) - similarity / similarity.sum(axis=1, keepdims=True)


def iterate(
    dictionary: Array, signals: Array, lambda1: float, lambda2: float = 0.0
) -> Iterator[Array]:
    """Yield the coefficients (V, atoms) of each iteration, until the paper's criterion holds.

    The Kronecker products are formed, and the system is factorised once.
    """
    voxels, atoms = len(signals), dictionary.shape[1]
    extended = np.kron(np.eye(voxels), dictionary)
    w = np.kron(weight_matrix(signals), np.eye(atoms)) if lambda2 else np.zeros((0, voxels * atoms))
    system = extended.T @ extended + _ALPHA * np.eye(voxels * atoms) + _BETA * w.T @ w
    factor, correlation = cho_factor(system), extended.T @ signals.ravel()
    g, y = np.zeros((2, voxels * atoms))
    h, z = np.zeros((2, len(w)))
    norm, floor = np.linalg.norm, _ABSOLUTE * np.sqrt(voxels * atoms)
    while True:
        right = correlation + _ALPHA * (g - y) + _BETA * w.T.dot(h - z)
        f = cho_solve(factor, right, check_finite=False)
        wf, g_before, h_before = w @ f, g, h
        g, h = _soft(f + y, lambda1 / _ALPHA), _soft(wf + z, lambda2 / _BETA)
        y, z = y + f - g, z + wf - h
        yield f.reshape(voxels, atoms)
        primal = max(norm(f - g), norm(wf - h))
        dual = max(_ALPHA * norm(g - g_before), _BETA * norm(h - h_before))
        primal_limit = floor + _RELATIVE * max(norm(wf), norm(f), norm(g), norm(h))
        if primal <= primal_limit and dual <= floor + _RELATIVE * max(norm(y), norm(z)):
            return


def _soft(values: Array, threshold: float) -> Array:
    return np.sign(values) * np.maximum(np.abs(values) - threshold, 0)
