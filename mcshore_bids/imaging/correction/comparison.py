"""Estimate each volume's motion and eddy-current update from its leave-one-out prediction.

A volume y, sampled in its current pose, is regressed on its prediction ŷ and on the derivatives
of ŷ, by weighted least squares over the sample points:

    y ≈ offset + gain·(ŷ − Σ_k δ_k·∂ŷ/∂θ_k − Σ_t ε_t·φ_t·∂ŷ/∂e)

δ is the Gauss–Newton update of the six pose parameters θ. ε is that of the coefficients of the
eddy-current monomials φ, which shift the image along the phase-encoding axis e.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mcshore_bids.arrays import Array, RowArrays
from mcshore_bids.imaging.correction.predictor import VolumePredictor
from mcshore_bids.imaging.correction.sampling import Sampler
from mcshore_bids.imaging.correction.trajectory import UNKNOWN_VARIANCE
from mcshore_bids.jit import compiled
from mcshore_bids.parallel import Workers

# These four thresholds were tuned on the simulated and real heads of benchmarks/motion.py.
#: Added to each point's residual variance, as a fraction of the median one, to bound its weight.
_VARIANCE_FLOOR = 0.1
#: A volume whose gain differs from 1 by more than this is an outlier, and predicts no other.
_MAX_GAIN_ERROR = 0.5
#: A point is used only if it is in view in more than this fraction of the volumes.
_MIN_FRACTION_IN_VIEW = 0.9
#: A volume gets no update unless its gain is this many standard errors above zero.
_MIN_GAIN_Z = 3

#: This many volumes, or this many points of all volumes, fit in a cache and are processed at once.
_CHUNK_VOLUMES, _CHUNK_POINTS = 8, 512
#: The rows of a design matrix are the six pose derivatives, ŷ, the eddy-current terms, and y.
_GAIN_ROW, _FIRST_EDDY_ROW = 6, 7


@dataclass
class Adjustments(RowArrays):
    """The update that brings each volume closer to its prediction, in mm.

    A rotation counts as the length of its arc at `HEAD_RADIUS`.

    Attributes
    ----------
    poses : (volumes, 6)
        δ, from the regression without the eddy-current terms.
    variances : (volumes,)
        The mean of the variances of its six parameters.
    eddy : (volumes, terms)
        ε, from the regression with all terms.
    information : (volumes, terms, terms)
        The inverse covariance of ε.
    explained : (volumes,)
        R²: the fraction of the volume's variance that its prediction explains.
    """

    poses: Array
    variances: Array
    eddy: Array
    information: Array
    explained: Array


@dataclass(frozen=True)
class Comparison:
    """The volumes in their current poses, and the prediction of each from the others.

    Attributes
    ----------
    values, in_view : (volumes, n)
        y at the sampler's points, and whether each point lies in the field of view.
    expected : (volumes, 4, n)
        ŷ and its gradient.
    weights : (n,)
        The inverse of each point's relative residual standard deviation.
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
        """Sample every volume in its pose (volumes, 4, 4), and predict it."""
        samples = np.empty((len(poses), 4, sampler.points.shape[1]), np.float32)
        in_view = np.empty((len(poses), sampler.points.shape[1]), bool)
        values = np.empty(in_view.shape, np.float32)
        # The images are stored as int16, up to 2¹⁵. With the largest value scaled to 1, sums of
        # squares cannot overflow float32.
        scaled = replace(sampler, scales=sampler.scales / sampler.scales.max() / 2**15)

        def read(volumes: slice) -> None:
            for volume in range(len(poses))[volumes]:
                samples[volume], in_view[volume] = scaled.read(volume, poses[volume])
                values[volume] = samples[volume, 0]

        workers.map(read, workers.at_most(_CHUNK_VOLUMES).chunks(len(poses)))
        _predict_in_place(samples, values, predictor, workers)
        weights = _point_weights(values, samples[:, 0], predictor)
        weights *= in_view.mean(axis=0) > _MIN_FRACTION_IN_VIEW
        return cls(sampler, predictor, values, in_view, samples, weights, workers)

    def coupling(self) -> Array:
        """Return C (volumes, volumes): an error in the pose of u adds C_vu of it to v's update.

        A misaligned volume also shifts the predictions of the volumes that it helps to predict.
        Without C, volumes that predict each other would stay misaligned together for many
        iterations. C_vu is P_vu·Σ w²·∇ŷ_v·∇ŷ_u, with each row scaled to a diagonal of 1. P is the
        predictor's precision: the inverse covariance between volumes under its Gaussian process.
        Every fourth point is enough for the sum.
        """

        def products(points: slice) -> Array:
            gradients = self.expected[:, 1:, points][..., ::4] * self.weights[points][::4]
            rows = gradients.reshape(len(gradients), -1)
            return np.asarray(rows @ rows.T)

        parts = self.workers.map(products, self.workers.chunks(len(self.weights)))
        hessian = sum(parts) * self.predictor.precision
        return np.asarray(hessian / np.maximum(np.diag(hessian), 1e-30)[:, None])

    def steps(self, terms: Array) -> Adjustments:
        """Solve each volume's regression, given the monomials φ (terms, n). There may be none.

        The variances are cluster-robust (sandwich) estimates, so they rise for a wrong prediction
        as they do for noise. The clusters are the sampler's cells, which are cubic blocks of
        points. At the inversion null, however, all cells err in the same way, and the volume would
        drift further with every iteration. The variance of a volume whose R² is below the median
        is therefore multiplied by the median R² over its own.
        """
        sampler = self.sampler

        def solve(rows: slice) -> Adjustments:
            weights = self.weights * self.in_view[rows]
            shape = len(weights), _FIRST_EDDY_ROW + len(terms) + 1, len(self.weights)
            design = np.empty(shape, np.float32)
            for images in zip(self.expected[rows], self.values[rows], weights, design, strict=True):
                _fill_design(sampler.levers, sampler.direction, terms, *images)
            return _solve_updates(design, sampler.cells)

        updates = self.workers.at_most(_CHUNK_VOLUMES).gather(solve, len(self.values))
        ratios = np.median(updates.explained) / np.maximum(updates.explained, 1e-6)
        variances = np.maximum(ratios, 1) * updates.variances
        return replace(updates, variances=np.minimum(variances, UNKNOWN_VARIANCE))

    def residuals(self, weights: Array) -> Array:
        """Return each volume's relative residual (volumes,), with the given point weights (n,)."""
        rows = zip(self.values, self.expected[:, 0], self.in_view, strict=True)
        return np.array([_relative_residual(y, fit, weights * in_view) for y, fit, in_view in rows])

    def residual_ratio(self, volume: int) -> float:
        """Return a volume's relative residual in its pose, over its residual if left unmoved."""
        unmoved, in_view = self.sampler.read(volume, np.eye(4))
        fit, weights = self.expected[volume, 0], self.weights * (self.in_view[volume] & in_view)
        residual = _relative_residual(self.values[volume], fit, weights)
        return residual / _relative_residual(unmoved[0], fit, weights)


def _relative_residual(values: Array, expected: Array, weights: Array) -> float:
    """Return 1 − cos² of the angle between weighted y and ŷ, plus 0.001 to keep ratios stable."""
    images = np.array([values, expected], float) * weights
    images /= np.maximum(np.linalg.norm(images, axis=1, keepdims=True), 1e-30)
    return 1.001 - max(float(images[0] @ images[1]), 0) ** 2


def _predict_in_place(
    samples: Array, values: Array, predictor: VolumePredictor, workers: Workers
) -> None:
    """Replace the samples by their predictions.

    An outlier, such as a blank volume, is first replaced by its own prediction, so that it does
    not corrupt those of the others.
    """
    workers = workers.at_most(_CHUNK_POINTS)

    def products(points: slice) -> Array:
        fit = predictor.predict(values[:, points])
        return np.array([np.vecdot(values[:, points], fit), np.vecdot(fit, fit)])

    # A volume's gain is y·ŷ / ŷ·ŷ.
    cross, squares = np.sum(workers.map(products, workers.chunks(values.shape[1])), axis=0)
    outliers = np.abs(cross - squares) > _MAX_GAIN_ERROR * squares
    columns = samples.reshape(len(samples), -1)

    def predict(points: slice) -> None:
        part = columns[:, points]
        if outliers.any():
            part[outliers] = predictor.predict(part)[outliers]
        part[...] = predictor.predict(part)

    workers.map(predict, workers.chunks(columns.shape[1]))


def _point_weights(values: Array, expected: Array, predictor: VolumePredictor) -> Array:
    """Weight each point by 1 / SD of its residuals, so that tracts and the eyes count little."""
    squares, precisions = values - expected, np.diag(predictor.precision).astype(np.float32)
    squares *= squares
    # A corrupted volume has large residuals throughout the brain, and would leave all the weight
    # to the background. Each volume's total is therefore capped at the 90th percentile.
    totals = np.maximum(precisions * squares.sum(axis=1), 1e-30)
    caps = np.minimum(np.quantile(totals, 0.9, method="lower") / totals, 1)
    variances = (caps * precisions) @ squares
    median = np.median(variances[variances > 0]) if variances.any() else 1
    return np.asarray((variances / median + _VARIANCE_FLOOR) ** -0.5, np.float32)


def _solve_updates(design: Array, cells: Array) -> Adjustments:
    """Solve the regressions of designs (volumes, rows, n), and divide the results by −gain."""
    products = np.array([_gram(rows) for rows in design])
    solution, influence = _regress(design, products, _FIRST_EDDY_ROW, cells)
    gains, gain_errors = solution[:, _GAIN_ROW], np.linalg.norm(influence[:, _GAIN_ROW], axis=1)
    informative = gains > _MIN_GAIN_Z * gain_errors
    gains = (gains * informative)[:, None]
    per_gain = np.divide(1, gains, out=np.zeros_like(gains), where=informative[:, None])
    poses = -solution[:, :6] * per_gain
    variances = np.sum(influence[:, :6] ** 2, axis=(1, 2)) / 6 * per_gain[:, 0] ** 2
    variances = np.where(informative, variances, UNKNOWN_VARIANCE)
    norms = products[:, _GAIN_ROW, _GAIN_ROW] * products[:, -1, -1]
    explained = products[:, _GAIN_ROW, -1] ** 2 / np.maximum(norms, 1e-200)

    if (regressors := design.shape[1] - 1) > _FIRST_EDDY_ROW:
        solution, influence = _regress(design, products, regressors, cells)
    eddy, influence = -solution[:, _FIRST_EDDY_ROW:] * per_gain, influence[:, _FIRST_EDDY_ROW:]
    information = np.linalg.pinv(influence @ influence.mT, hermitian=True) * gains[..., None] ** 2
    return Adjustments(poses, variances, eddy, information, explained)


def _regress(design: Array, products: Array, rows: int, cells: Array) -> tuple[Array, Array]:
    """Regress the last row of each design on its first `rows` rows, X.

    Return the coefficients (volumes, rows), and each cell's influence on them (volumes, rows,
    cells), which is (X·Xᵀ)⁻¹ times the cell's sum of X·residual. The sandwich covariance is
    ``influence @ influence.T``.
    """
    inverse = np.linalg.pinv(products[:, :rows, :rows], 1e-7, hermitian=True)
    solution = inverse @ products[:, :rows, -1:]
    edges = np.append(cells, design.shape[2]).astype(np.uint64)
    return solution[..., 0], inverse @ _scores(design, solution[..., 0].astype(np.float32), edges)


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
    """Fill one volume's design (rows, n) with weighted rows. Centring them removes the offset.

    `levers` (3, n) are the vectors r from the centre of rotation to the points, in head radii.
    """
    total = max(np.sum(weights * weights), np.float32(1e-30))
    along = direction[0] * expected[1] + direction[1] * expected[2] + direction[2] * expected[3]
    for index in range(len(design)):
        row = design[index]
        if index < 3:  # Translation: ∇ŷ.
            row = expected[1 + index]
        elif index < _GAIN_ROW:  # Rotation: r × ∇ŷ.
            a, b = (index + 1) % 3, (index + 2) % 3
            for n in range(len(row)):
                row[n] = levers[a, n] * expected[1 + b, n] - levers[b, n] * expected[1 + a, n]
        elif index == _GAIN_ROW:
            row = expected[0]
        elif index < len(design) - 1:  # Eddy currents: φ·∂ŷ/∂e.
            for n in range(len(row)):
                row[n] = terms[index - _FIRST_EDDY_ROW, n] * along[n]
        else:
            row = values
        mean = np.float32(0)
        for n in range(len(row)):
            mean += row[n] * weights[n] * weights[n]
        mean /= total
        for n in range(len(row)):
            design[index, n] = (row[n] - mean) * weights[n]


@compiled
def _gram(rows: Array) -> Array:
    """Return ``rows @ rows.T``, for which BLAS is slow when the rows are few and long."""
    last, products = len(rows) - 1, np.zeros((len(rows), len(rows)))
    for start in range(0, rows.shape[1], _CHUNK_POINTS):
        points = slice(start, start + _CHUNK_POINTS)
        # Two rows meet two others, so that each value that is loaded serves twice.
        for i in range(0, len(rows), 2):
            for j in range(0, i + 1, 2):
                k, m = min(i + 1, last), min(j + 1, last)
                a, b, c, d = rows[i][points], rows[k][points], rows[j][points], rows[m][points]
                ac = ad = bc = bd = np.float32(0)
                for n in range(len(a)):
                    ac, ad = ac + a[n] * c[n], ad + a[n] * d[n]
                    bc, bd = bc + b[n] * c[n], bd + b[n] * d[n]
                # An odd last row is its own partner, and each of its sums must be added once.
                before = products[i, j], products[i, m], products[k, j], products[k, m]
                products[i, j], products[i, m] = before[0] + ac, before[1] + ad
                products[k, j], products[k, m] = before[2] + bc, before[3] + bd
    for i in range(len(rows)):
        for j in range(i):
            products[j, i] = products[i, j]
    return products


@compiled
def _scores(design: Array, solution: Array, edges: Array) -> Array:
    """Return the sum of X·residual over the points of each cell, as (volumes, rows, cells)."""
    scores = np.empty((len(design), solution.shape[1], len(edges) - 1))
    for volume in range(len(design)):
        residuals = design[volume, -1].copy()
        for row, coefficient in enumerate(solution[volume]):
            for n in range(len(residuals)):
                residuals[n] -= coefficient * design[volume, row, n]
        for row in range(solution.shape[1]):
            for cell in range(len(edges) - 1):
                total = np.float32(0)
                for n in range(edges[cell], edges[cell + 1]):
                    total += design[volume, row, n] * residuals[n]
                scores[volume, row, cell] = total
    return scores
