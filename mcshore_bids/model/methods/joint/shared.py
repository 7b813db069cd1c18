"""One Gauss–Newton step in the parameters that all voxels share.

They are the inversion efficiency η of free water, the magnetisation transfer, and the logarithm of
free water's T1, its R2*, and the logarithms of the series' gains, in that order. Each voxel's own
parameters are profiled out: it adds the Schur complement of its Hessian to the Fisher information,
as in variable projection.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import lsq_linear

from mcshore_bids.arrays import Array, RowArrays
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.calibration import Calibration
from mcshore_bids.model.gains import estimated_series
from mcshore_bids.model.identifiability import (
    DEFAULT_FW_T1,
    DEFAULT_FW_T2,
    determines_gains,
    has_t1_contrast,
)
from mcshore_bids.model.methods.joint.signal import Compartments
from mcshore_bids.model.methods.joint.solver import GaussNewton
from mcshore_bids.model.noise import Samples
from mcshore_bids.parallel import Workers

TYPICAL_EFFICIENCY = 0.95
_EFFICIENCY, _TRANSFER, _LOG_T1, _R2STAR, _LOG_GAINS = range(5)
#: For each shared parameter: a wide Gaussian prior, its bounds, its longest step, and the step
#: below which it has converged. The last entry holds for every gain.
_PRIOR_MEAN = np.array([TYPICAL_EFFICIENCY, 0.0, np.log(DEFAULT_FW_T1), 1 / DEFAULT_FW_T2, 0.0])
_PRIOR_SD = np.array([0.1, 0.1, 0.7, 5.0, 10.0])
_BOUNDS = np.array([[0.3, 0, np.log(1.5), -5.0, -np.inf], [1.0, 0.25, np.log(8.0), 40.0, np.inf]])
_MAX_STEP = np.array([0.15, 0.1, 0.3, 8.0, 0.2])
_TOLERANCE = np.array([2e-3, 3e-3, 1e-2, 0.1, 2e-3])
#: Without inversion, R2* alone defines free water, so it is kept within a fluid's range, in 1/s.
_R2_BOUNDS_WITHOUT_T1 = (0.4, 4.0)
#: The series' gains trade against free water's T1, and small errors of the model then move both.
#: So beside them the prior on log T1 has this SD. Tuned on ``benchmarks.stock``.
_LOG_T1_SD_BESIDE_GAINS = 0.02

# The thresholds below were tuned on ``benchmarks.bias`` and ``benchmarks.robustness``.
#: Transfer is modelled if it exceeds this many standard errors, and also this value, which a
#: mixture of white and grey matter can mimic.
_MIN_TRANSFER_Z, _MIN_TRANSFER = 4.0, 0.015
#: Free water's relaxation comes from voxels above this fraction, if there are this many.
_PURE_FRACTION, _MIN_PURE_VOXELS = 0.85, 10
#: Otherwise it comes from those whose fraction exceeds this value and this many standard errors.
_MIN_FRACTION, _MIN_FRACTION_Z = 0.05, 4.0
#: A voxel's weight falls as the square of its score, beyond this many standard errors.
_MAX_SCORE_Z = 8.0
#: If the standard error of log T1 is larger than this, `DEFAULT_FW_T1` is used.
_MAX_LOG_T1_ERROR = 0.1


@dataclass
class VoxelErrors(RowArrays):
    """Each voxel's standard error of the free-water fraction, and its residual variance."""

    fraction_error: Array
    variance: Array


def has_converged(old: Calibration, new: Calibration, factor: float) -> bool:
    """Tell whether no shared parameter has changed by `factor` times its tolerance."""
    change = np.abs(_parameters(new) - _parameters(old))
    return bool((change < factor * _TOLERANCE[_kinds(change)]).all())


def _kinds(values: Array) -> Array:
    """Return the entry of each shared parameter in the tables above."""
    return np.minimum(np.arange(len(values)), _LOG_GAINS)


def _parameters(calibration: Calibration) -> Array:
    efficiency = calibration.efficiency + calibration.transfer
    log_t1, log_gains = np.log(calibration.fw_t1), np.log(calibration.series_gains)
    return np.array([efficiency, calibration.transfer, log_t1, calibration.fw_r2star, *log_gains])


def update_shared(
    solver: GaussNewton,
    voxels: Compartments,
    samples: Samples,
    errors: VoxelErrors,
    workers: Workers,
    *,
    fit_efficiency: bool,
) -> Calibration:
    """Return the solver's calibration after one step, from some voxels that were fitted under it.

    Without `fit_efficiency`, the efficiency stays and the transfer is 0.
    """
    old, has_t1 = solver.calibration, has_t1_contrast(solver.acquisition)
    if not (has_t1 or solver.has_free_water):
        return old
    pure = voxels.fw_fraction > _PURE_FRACTION
    enough_pure = np.count_nonzero(pure) >= _MIN_PURE_VOXELS
    # Where free water is only noise, its T1 would drift to whatever fits that noise best.
    mixed = voxels.fw_fraction > np.maximum(_MIN_FRACTION_Z * errors.fraction_error, _MIN_FRACTION)
    has_water = pure if enough_pure else mixed & ~solver.fluid_like(voxels)
    if old.series_gains:
        # Every voxel's free water bears on the gains, so the step must allow for it in all.
        has_water = np.ones_like(has_water)
    # The signal is linear in η and in the transfer, so a unit step gives the exact derivative.
    steps = [
        replace(old, efficiency=old.efficiency + 1),
        replace(old, efficiency=old.efficiency - 1, transfer=old.transfer + 1),
    ]
    stepped = [GaussNewton(solver.acquisition, one, solver.basis.order) for one in steps]

    def run(weak_prior: bool, rows: slice) -> Array:
        part = voxels[rows], samples[rows], has_water[rows]
        root, score = _information_and_score(solver, stepped, *part, weak_prior)
        variance = errors.variance[rows, None, None]
        # A voxel whose own fit has failed can have a score that outweighs all the others.
        squared_z = np.sum(score**2, axis=1, keepdims=True) / variance
        weights = _MAX_SCORE_Z**2 / np.maximum(squared_z, _MAX_SCORE_Z**2) / variance
        return np.asarray(weights * (root @ np.concatenate([root.mT, score], axis=2)))

    # In mixtures, tissue that is unlike the prior would pass for free water of another T1. So the
    # prior is used in full only if T1 is undetermined without it.
    from_mixtures = has_t1 and has_water.any() and not (enough_pure or old.series_gains)
    for weak_prior in (True, False) if from_mixtures else (False,):
        sums = workers.gather(partial(run, weak_prior), len(voxels)).sum(axis=0)
        if t1_known := sums[_LOG_T1, _LOG_T1] > _MAX_LOG_T1_ERROR**-2:
            break
    source = old.fw_t1_source
    if source != "set":
        source = ("pure voxels" if enough_pure else "pooled fit") if t1_known else "default"
    # Only free water, which has no bound pool, tells transfer from a poor inversion.
    fit_transfer = fit_efficiency and solver.has_free_water and t1_known
    # Without T1, a tissue with several T2s would pass for free water of another R2 in mixtures.
    fit_r2 = has_t1 or enough_pure
    fit_gains = np.isin(np.arange(len(old.series_gains)), _fitted_series(solver.acquisition))
    fitted = np.array(
        [fit_efficiency, fit_transfer, t1_known and source != "set", fit_r2, *fit_gains]
    )
    bounds = _BOUNDS[:, _kinds(fitted)]
    if not has_t1:
        bounds[:, _R2STAR] = _R2_BOUNDS_WITHOUT_T1
    eta, transfer, log_t1, r2star, *gains = _step(_parameters(old), sums, fitted, bounds).tolist()
    return replace(
        old,
        efficiency=eta - transfer,
        transfer=transfer if fit_transfer else 0.0,
        fw_t1={"set": old.fw_t1, "default": DEFAULT_FW_T1}.get(source, float(np.exp(log_t1))),
        fw_t1_source=source,
        fw_r2star=r2star,
        series_gains=tuple(np.exp(gains).tolist()),
    )


def _fitted_series(acquisition: Acquisition) -> Array:
    """Return the series whose gains the data determine. The others keep their starting gains."""
    series = estimated_series(acquisition)
    if determines_gains(acquisition):
        return series
    return np.intersect1d(series, acquisition.series[~acquisition.inverted])


def _step(values: Array, sums: Array, fitted: Array, bounds: Array) -> Array:
    """Take a bounded step in the `fitted` values. Transfer that is not significant goes to 0."""
    mean, sd, longest = (table[_kinds(values)] for table in (_PRIOR_MEAN, _PRIOR_SD, _MAX_STEP))
    if len(values) > _LOG_GAINS:
        sd[_LOG_T1] = _LOG_T1_SD_BESIDE_GAINS
    information = (sums[:, :-1] + np.diag(sd**-2))[np.ix_(fitted, fitted)]
    score = (sums[:, -1] + (mean - values) / sd**2)[fitted]
    lower, upper = bounds
    if fitted[_TRANSFER]:
        covariance = np.linalg.inv(information)[_TRANSFER]
        least = max(_MIN_TRANSFER_Z * np.sqrt(covariance[_TRANSFER]), _MIN_TRANSFER)
        if values[_TRANSFER] + covariance @ score < least:
            upper[_TRANSFER] = 0
    root = np.linalg.cholesky(information)
    lower = np.maximum(lower - values, -longest)
    upper = np.maximum(np.minimum(upper - values, longest), lower + 1e-9)
    limits = lower[fitted], upper[fitted]
    values[fitted] += lsq_linear(root.T, np.linalg.solve(root, score), limits, method="bvls").x
    return values.round(7)


def _information_and_score(
    solver: GaussNewton,
    stepped: list[GaussNewton],
    voxels: Compartments,
    samples: Samples,
    has_water: Array,
    weak_prior: bool,
) -> tuple[Array, Array]:
    """Return L (voxels, n, n) and z (voxels, n, 1), for the information LLᵀ and the score Lz."""
    signal, jacobian = solver.linearise(voxels)
    residuals, sigma = samples.compare(signal), samples.noise.sigma
    weights = residuals.robust(sigma, solver.bands)
    parameters, penalty = solver.parameters(voxels), solver.penalty(voxels, sigma)
    penalty = penalty.weakened() if weak_prior else penalty
    count, water = len(parameters), voxels.free_water * has_water
    derivatives = [model.linearise(voxels)[0] - signal for model in stepped]
    of_water = solver.free_water_slope, -solver.delay * solver.free_water_atom
    derivatives += [np.outer(derivative, water).T for derivative in of_water]
    fitted_series = _fitted_series(solver.acquisition)
    for series in range(len(solver.calibration.series_gains)):
        derivatives.append(
            signal * ((solver.acquisition.series == series) & (series in fitted_series))
        )
    jacobian = jacobian.extended(*derivatives)
    gradient = jacobian.project(residuals.score(weights)[0])
    gradient[:count] -= penalty.relative(parameters).gradient(parameters)
    factor = penalty.factor(jacobian, residuals.information(weights))
    # The last rows and columns of a Cholesky factor are the factor of the Schur complement.
    present = np.array([column.any(axis=1) for column in derivatives])
    root = np.tril(factor.lower[count:, count:].transpose(2, 0, 1)) * present.T[..., None]
    score = factor.whiten(gradient)[count:].T[..., None]
    return root.astype(float), score.astype(float)
