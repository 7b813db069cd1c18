"""What the difference between each volume and its prediction says of its place."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.predictor import VolumePredictor
from mcshore_bids.imaging.correction.sampling import Sampler
from mcshore_bids.imaging.correction.trajectory import UNKNOWN
from mcshore_bids.parallel import Workers

#: No point counts as more exact than this share of the median misfit.
_LEAST_MISFIT = 0.1
#: A volume whose brightness is further than this share from that of its prediction is spoilt.
_MOST_OFF = 0.5


class Adjustment(NamedTuple):
    """One volume's step towards its prediction, in mm.

    Attributes
    ----------
    pose : (6,)
    variance
        The mean of its parameters' variances.
    eddy : (terms,)
        The step of the eddy currents' terms, whatever the pose does.
    information : (terms, terms)
        Its inverse covariance.
    """

    pose: Array
    variance: float
    eddy: Array
    information: Array


@dataclass(frozen=True)
class Comparison:
    """The volumes in their present poses, and what the others predict of each.

    Attributes
    ----------
    values, in_view : (volumes, n)
    expected : (volumes, 4, n)
        The prediction and its gradient.
    weights : (n,)
        How well each point is predicted.
    """

    sampler: Sampler
    predictor: VolumePredictor
    values: Array
    in_view: Array
    expected: Array
    weights: Array

    @classmethod
    def at(
        cls, sampler: Sampler, predictor: VolumePredictor, poses: Array, workers: Workers
    ) -> Self:
        """Read every volume in its pose (volumes, 4, 4), and predict it."""
        samples = np.empty((len(poses), 4, sampler.points.shape[1]), np.float32)
        in_view = np.empty((len(poses), sampler.points.shape[1]), bool)

        def read(volume: int) -> None:
            samples[volume], in_view[volume] = sampler.read(volume, poses[volume])

        workers.map(read, range(len(poses)))
        samples /= np.abs(samples[:, 0]).max() or 1
        expected, values = _predict(samples, predictor), samples[:, 0].copy()
        # A point that many volumes lack has no sound prediction.
        weights = _weights(values - expected[:, 0], predictor) * (in_view.mean(axis=0) > 0.9)
        return cls(sampler, predictor, values, in_view, expected, weights)

    def coupling(self) -> Array:
        """Return how much (volumes, volumes) of each misplacement shows in every other's step.

        A misplaced volume misplaces the predictions of its like. Without this, volumes that
        predict each other would stay misplaced together for many rounds.
        """
        gradients = (self.expected[:, 1:, ::4] * self.weights[::4]).reshape(len(self.values), -1)
        curvature = (gradients @ gradients.T) * self.predictor.precision
        return np.asarray(curvature / np.maximum(np.diag(curvature), 1e-30)[:, None])

    def step(self, volume: int, terms: Array) -> Adjustment:
        """Explain a volume as its prediction, moved, with a gain and an offset of its own.

        Variances come from how much the parts of the head disagree (a sandwich estimate). They
        therefore rise for a wrong prediction as they do for noise.

        Parameters
        ----------
        volume
            Its index.
        terms : (terms, n)
            Patterns of shift along the phase-encoding axis. There may be none.

        Returns
        -------
        Adjustment
        """
        sampler, expected = self.sampler, self.expected[volume]
        weights, along = self.weights * self.in_view[volume], sampler.direction @ expected[1:]
        rows = [sampler.jacobian(expected[1:]), expected[:1], terms * along, self.values[volume]]
        design = np.vstack(rows)
        design -= (design @ weights**2 / (weights @ weights or 1))[:, None]
        design *= weights
        solution, influence = _regress(design[:7], design[-1], sampler.cells)
        gain, blind = solution[6], (np.zeros(len(terms)), np.zeros((len(terms), len(terms))))
        if gain <= 3 * np.linalg.norm(influence[6]):
            return Adjustment(np.zeros(6), UNKNOWN, *blind)
        pose = -solution[:6] / gain, min(float(np.sum(influence[:6] ** 2) / 6 / gain**2), UNKNOWN)
        if not len(terms):
            return Adjustment(*pose, *blind)
        solution, influence = _regress(design[:-1], design[-1], sampler.cells)
        information = np.linalg.pinv(influence[7:] @ influence[7:].T, hermitian=True) * gain**2
        return Adjustment(*pose, -solution[7:] / gain, information)

    def misfits(self, weights: Array) -> Array:
        """Return the share (volumes,) of each that its prediction misses, under weights (n,)."""
        rows = zip(self.values, self.expected[:, 0], self.in_view, strict=True)
        return np.array([_misfit(values, guess, weights * seen) for values, guess, seen in rows])

    def misfit_ratio(self, volume: int) -> float:
        """Return a volume's misfit in its pose, over its misfit without motion."""
        still, seen = self.sampler.read(volume, np.eye(4))
        guess, weights = self.expected[volume, 0], self.weights * (self.in_view[volume] & seen)
        return _misfit(self.values[volume], guess, weights) / _misfit(still[0], guess, weights)


def _misfit(values: Array, expected: Array, weights: Array) -> float:
    """Return the share of the values that the prediction misses, with a floor of 0.001."""
    images = np.array([values, expected], float) * weights
    images /= np.maximum(np.linalg.norm(images, axis=1, keepdims=True), 1e-30)
    return 1.001 - max(float(images[0] @ images[1]), 0) ** 2


def _predict(samples: Array, predictor: VolumePredictor) -> Array:
    """Predict twice if a volume is blank, noise or too bright, so that it misleads no other."""
    expected = predictor.predict(samples)
    values, guess = samples[:, 0], expected[:, 0]
    spoilt = np.abs(np.vecdot(values - guess, guess)) > _MOST_OFF * np.vecdot(guess, guess)
    if not spoilt.any():
        return expected
    kept, samples[spoilt] = samples[spoilt], expected[spoilt]
    del expected, guess
    expected = predictor.predict(samples)
    samples[spoilt] = kept
    return expected


def _weights(residuals: Array, predictor: VolumePredictor) -> Array:
    """Weigh each point by how well it is predicted. Fibre bundles and the eyes count little."""
    squares = np.diag(predictor.precision).astype(np.float32)[:, None] * residuals**2
    # A spoilt volume's residual is the whole brain, and would leave all the weight to the air.
    totals = np.maximum(squares.sum(axis=1), 1e-30)
    misfit = np.minimum(np.quantile(totals, 0.9, method="lower") / totals, 1) @ squares
    typical = np.median(misfit[misfit > 0]) if misfit.any() else 1
    return np.asarray((misfit / typical + _LEAST_MISFIT) ** -0.5, np.float32)


def _regress(design: Array, values: Array, cells: Array) -> tuple[Array, Array]:
    """Return the least-squares solution, and each cell's influence on it."""
    inverse = np.linalg.pinv((design @ design.T).astype(float), 1e-7, hermitian=True)
    solution = inverse @ (design @ values)
    residual = values - solution.astype(np.float32) @ design
    return solution, inverse @ np.add.reduceat(design * residual, cells, axis=1)
