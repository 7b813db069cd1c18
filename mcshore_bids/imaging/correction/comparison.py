"""What the difference between each volume and its prediction says of its place."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mcshore_bids.arrays import Array, RowArrays
from mcshore_bids.imaging.correction.predictor import VolumePredictor
from mcshore_bids.imaging.correction.sampling import Sampler
from mcshore_bids.imaging.correction.trajectory import UNKNOWN
from mcshore_bids.jit import compiled
from mcshore_bids.parallel import Workers

#: No point counts as more exact than this share of the median misfit.
_LEAST_MISFIT = 0.1
#: A volume whose brightness is further than this share from that of its prediction is spoilt.
_MOST_OFF = 0.5
#: So many volumes, or so many points of all volumes, are worked on at a time: they fit in a cache.
_VOLUMES, _POINTS = 8, 512


@dataclass
class Adjustments(RowArrays):
    """Each volume's step towards its prediction, in mm.

    Attributes
    ----------
    poses : (volumes, 6)
    variances : (volumes,)
        The mean of its parameters' variances.
    eddy : (volumes, terms)
        The step of the eddy currents' terms, whatever the pose does.
    information : (volumes, terms, terms)
        Its inverse covariance.
    explained : (volumes,)
        The share of the volume's variance that its prediction explains.
    """

    poses: Array
    variances: Array
    eddy: Array
    information: Array
    explained: Array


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
    workers: Workers

    @classmethod
    def at(
        cls, sampler: Sampler, predictor: VolumePredictor, poses: Array, workers: Workers
    ) -> Self:
        """Read every volume in its pose (volumes, 4, 4), and predict it."""
        samples = np.empty((len(poses), 4, sampler.points.shape[1]), np.float32)
        in_view = np.empty((len(poses), sampler.points.shape[1]), bool)

        # In units of the brightest image, the squares of any scan fit in float32.
        scaled = replace(sampler, scales=sampler.scales / sampler.scales.max() / 2**15)

        def read(volumes: slice) -> None:
            for volume in range(len(poses))[volumes]:
                samples[volume], in_view[volume] = scaled.read(volume, poses[volume])

        workers.map(read, workers.at_most(_VOLUMES).chunks(len(poses)))
        values = samples[:, 0].copy()
        _predict(samples, values, predictor, workers)
        # A point that many volumes lack has no sound prediction.
        weights = _weights(values - samples[:, 0], predictor) * (in_view.mean(axis=0) > 0.9)
        return cls(sampler, predictor, values, in_view, samples, weights, workers)

    def coupling(self) -> Array:
        """Return how much (volumes, volumes) of each misplacement shows in every other's step.

        A misplaced volume misplaces the predictions of its like. Without this, volumes that
        predict each other would stay misplaced together for many rounds.
        """

        def products(points: slice) -> Array:
            gradients = self.expected[:, 1:, points][..., ::4] * self.weights[points][::4]
            rows = gradients.reshape(len(gradients), -1)
            return np.asarray(rows @ rows.T)

        parts = self.workers.map(products, self.workers.chunks(len(self.weights)))
        curvature = sum(parts) * self.predictor.precision
        return np.asarray(curvature / np.maximum(np.diag(curvature), 1e-30)[:, None])

    def steps(self, terms: Array) -> Adjustments:
        """Explain each volume as its prediction, moved, with a gain and an offset of its own.

        Variances come from how much the parts of the head disagree (a sandwich estimate). They
        therefore rise for a wrong prediction as they do for noise. But at the signal null the
        parts are wrong together, and would drag a volume away round by round. So a variance also
        rises as far as its volume is explained worse than the median one.

        Parameters
        ----------
        terms : (terms, n)
            Patterns of shift along the phase-encoding axis. There may be none.

        Returns
        -------
        Adjustments
        """
        sampler = self.sampler

        def step(rows: slice) -> Adjustments:
            weights = self.weights * self.in_view[rows]
            design = np.empty((len(weights), len(terms) + 8, len(self.weights)), np.float32)
            for images in zip(self.expected[rows], self.values[rows], weights, design, strict=True):
                _fill_design(sampler.levers, sampler.direction, terms, *images)
            return _adjust(design, sampler.cells)

        found = self.workers.at_most(_VOLUMES).gather(step, len(self.values))
        doubt = np.maximum(np.median(found.explained) / np.maximum(found.explained, 1e-6), 1)
        return replace(found, variances=np.minimum(doubt * found.variances, UNKNOWN))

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


def _predict(samples: Array, values: Array, predictor: VolumePredictor, workers: Workers) -> None:
    """Replace samples by predictions. A blank, noisy or too bright volume misleads no other."""
    workers = workers.at_most(_POINTS)

    def agreement(points: slice) -> Array:
        guess = predictor.predict(values[:, points])
        return np.array([np.vecdot(values[:, points], guess), np.vecdot(guess, guess)])

    shared, whole = np.sum(workers.map(agreement, workers.chunks(values.shape[1])), axis=0)
    spoilt = np.abs(shared - whole) > _MOST_OFF * whole
    columns = samples.reshape(len(samples), -1)

    def predict(points: slice) -> None:
        part = columns[:, points]
        if spoilt.any():
            part[spoilt] = predictor.predict(part)[spoilt]
        part[...] = predictor.predict(part)

    workers.map(predict, workers.chunks(columns.shape[1]))


def _weights(residuals: Array, predictor: VolumePredictor) -> Array:
    """Weigh each point by how well it is predicted. Fibre bundles and the eyes count little."""
    squares = np.diag(predictor.precision).astype(np.float32)[:, None] * residuals**2
    # A spoilt volume's residual is the whole brain, and would leave all the weight to the air.
    totals = np.maximum(squares.sum(axis=1), 1e-30)
    misfit = np.minimum(np.quantile(totals, 0.9, method="lower") / totals, 1) @ squares
    typical = np.median(misfit[misfit > 0]) if misfit.any() else 1
    return np.asarray((misfit / typical + _LEAST_MISFIT) ** -0.5, np.float32)


def _adjust(design: Array, cells: Array) -> Adjustments:
    """Regress the last row of each design (volumes, rows, n) on the pose's rows, and on all."""
    products = (design @ design.mT).astype(float)
    solution, influence = _regress(design, products, 7, cells)
    seen = solution[:, 6] > 3 * np.linalg.norm(influence[:, 6], axis=1)
    # Moving a volume that shows nothing explains nothing.
    gains = solution[:, 6:7] * seen[:, None]
    per_gain = np.divide(1, gains, out=np.zeros_like(gains), where=seen[:, None])
    variances = np.sum(influence[:, :6] ** 2, axis=(1, 2)) / 6 * per_gain[:, 0] ** 2
    poses = -solution[:, :6] * per_gain, np.where(seen, variances, UNKNOWN)
    explained = products[:, 6, -1] ** 2 / np.maximum(
        products[:, 6, 6] * products[:, -1, -1], 1e-200
    )
    if design.shape[1] > 8:
        solution, influence = _regress(design, products, design.shape[1] - 1, cells)
    information = np.linalg.pinv(influence[:, 7:] @ influence[:, 7:].mT, hermitian=True)
    eddy = -solution[:, 7:] * per_gain, information * gains[..., None] ** 2
    return Adjustments(*poses, *eddy, explained)


def _regress(design: Array, products: Array, rows: int, cells: Array) -> tuple[Array, Array]:
    """Return the least-squares solutions with the first rows, and each cell's influence on them."""
    inverse = np.linalg.pinv(products[:, :rows, :rows], 1e-7, hermitian=True)
    solution = inverse @ products[:, :rows, -1:]
    residuals = design[:, -1:] - solution.mT.astype(np.float32) @ design[:, :rows]
    edges = np.append(cells, design.shape[2]).astype(np.uint64)
    return solution[..., 0], inverse @ _scores(design, residuals, rows, edges)


@compiled
def _fill_design(
    levers: Array,
    direction: Array,
    terms: Array,
    expected: Array,
    values: Array,
    weights: Array,
    design: Array,
) -> None:
    """Write the rows of the pose, the gain, the terms and the values, centred and weighted."""
    total = max(np.sum(weights * weights), np.float32(1e-30))
    along = direction[0] * expected[1] + direction[1] * expected[2] + direction[2] * expected[3]
    for index in range(len(design)):
        row, a, b = design[index], (index + 1) % 3, (index + 2) % 3
        if 3 <= index < 6:
            for n in range(len(row)):
                row[n] = levers[a, n] * expected[1 + b, n] - levers[b, n] * expected[1 + a, n]
        elif 7 <= index < len(design) - 1:
            for n in range(len(row)):
                row[n] = terms[index - 7, n] * along[n]
        else:
            row = expected[1 + index] if index < 3 else expected[0] if index == 6 else values
        mean = np.float32(0)
        for n in range(len(row)):
            mean += row[n] * weights[n] * weights[n]
        mean /= total
        for n in range(len(row)):
            design[index, n] = (row[n] - mean) * weights[n]


@compiled
def _scores(design: Array, residuals: Array, rows: int, edges: Array) -> Array:
    """Return the products (volumes, rows, cells) of the first rows with the residuals."""
    scores = np.empty((len(design), rows, len(edges) - 1))
    for volume in range(len(design)):
        for row in range(rows):
            for cell in range(len(edges) - 1):
                total = np.float32(0)
                for n in range(edges[cell], edges[cell + 1]):
                    total += design[volume, row, n] * residuals[volume, 0, n]
                scores[volume, row, cell] = total
    return scores
