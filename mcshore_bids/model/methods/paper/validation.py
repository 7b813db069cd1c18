"""Choosing λ₁ and λ₂ by P-fold cross-validation over the volumes."""

from itertools import product

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.model.methods.paper.admm import ADMM

LAMBDA_GRID = (1e-3, 1e-2, 1e-1, 1.0)
FOLDS = 5


class CrossValidation:
    """Seeded folds, and the pairs (λ₁, λ₂) to try.

    Parameters
    ----------
    volumes : int
        How many there are to share out.
    lambda1, lambda2 : float or None
        A value stays fixed, and None tries all of `LAMBDA_GRID`.
    seed : int

    Attributes
    ----------
    candidates : (candidates, 2) ndarray
    folds : (volumes,) ndarray
        The fold of each volume.
    """

    def __init__(
        self, volumes: int, *, lambda1: float | None, lambda2: float | None, seed: int
    ) -> None:
        grids = (LAMBDA_GRID if value is None else (value,) for value in (lambda1, lambda2))
        self.candidates = np.array(list(product(*grids)), float)
        self.folds = np.random.default_rng(seed).permutation(volumes) % FOLDS

    def errors(self, dictionary: Array, signals: Array, *, fused: bool) -> Array:
        """Return the squared error on each fold of a fit to the others.

        Parameters
        ----------
        dictionary : (volumes, atoms) ndarray
        signals : (blocks, V, volumes) ndarray
        fused : bool
            Whether the term with λ₂ counts.

        Returns
        -------
        (blocks, folds, candidates) ndarray
        """
        blocks, count = len(signals), len(self.candidates)
        lambdas = np.repeat(self.candidates, blocks, axis=0)
        errors = np.empty((blocks, FOLDS, count))
        for fold in range(FOLDS):
            held = self.folds == fold
            training = np.tile(signals[..., ~held], (count, 1, 1))
            coefficients, _ = ADMM(dictionary[~held]).solve(training, lambdas, fused=fused)
            predicted = coefficients.reshape(count, -1, dictionary.shape[1]) @ dictionary[held].T
            misses = predicted.reshape(count, *signals.shape[:2], -1) - signals[..., held]
            errors[:, fold] = np.square(misses).sum(axis=(2, 3)).T
        return errors

    def choose(self, errors: Array) -> Array:
        """Return the mean of the folds' winners.

        Parameters
        ----------
        errors : (..., folds, candidates) ndarray

        Returns
        -------
        (..., 2) ndarray
            λ₁ and λ₂.
        """
        return np.asarray(self.candidates[errors.argmin(axis=-1)].mean(axis=-2))
