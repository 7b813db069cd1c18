"""Spreading gradient directions over the sphere, within each group of volumes and between them."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize

from mcshore_bids.arrays import Array

#: Keeps the energy of two equal directions finite.
_SOFTENING = 1e-4
_MAX_ITERATIONS = 150


def spread_directions(groupings: Sequence[Array], seed: int = 0) -> Array:
    """Return unit vectors (n, 3) that are well spread within every group of every grouping.

    Each grouping (n,) labels the directions, for instance by their shell. The vectors minimise the
    electrostatic energy Σ w/(1 − (uᵢ·uⱼ)²) of Caruyer et al. (Magnetic Resonance in Medicine 2013),
    in which a pair has the weight w = 1/size² for each group that holds both.
    """
    weights = np.zeros((len(groupings[0]),) * 2)
    for labels in groupings:
        together = np.equal.outer(labels, labels)
        weights += together / together.sum(axis=1) ** 2
    np.fill_diagonal(weights, 0)

    def energy(flat: Array) -> tuple[float, Array]:
        lengths = np.linalg.norm(flat.reshape(-1, 3), axis=1, keepdims=True)
        units = flat.reshape(-1, 3) / lengths
        cosines = units @ units.T
        inverse = 1 / (1 + _SOFTENING - cosines**2)
        force = 4 * (weights * inverse**2 * cosines) @ units
        tangent = force - units * np.sum(force * units, axis=1, keepdims=True)
        return float(np.sum(weights * inverse)), (tangent / lengths).ravel()

    start = np.random.default_rng(seed).normal(size=(len(weights), 3))
    start /= np.linalg.norm(start, axis=1, keepdims=True)
    options = {"maxiter": _MAX_ITERATIONS}
    found = minimize(energy, start.ravel(), jac=True, method="L-BFGS-B", options=options).x
    vectors = found.reshape(-1, 3)
    return _balanced(vectors / np.linalg.norm(vectors, axis=1, keepdims=True), groupings[0])


def _balanced(vectors: Array, labels: Array) -> Array:
    """Reverse vectors so that each group covers the whole sphere, as eddy-current fits need."""
    for label in np.unique(labels):
        total = np.zeros(3)
        for row in np.flatnonzero(labels == label):
            vectors[row] *= -1 if total @ vectors[row] > 0 else 1
            total += vectors[row]
    return vectors
