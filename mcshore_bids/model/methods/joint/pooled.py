"""Estimating a scan's `Calibration` by pooling the joint fits of a sample of voxels."""

from dataclasses import replace

import numpy as np
from scipy.optimize import lsq_linear
from scipy.special import chdtri

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.calibration import Calibration
from mcshore_bids.model.identifiability import DEFAULT_FW_T1, has_t1_contrast, supported_order
from mcshore_bids.model.methods.joint.search import Search
from mcshore_bids.model.methods.joint.signal import Compartments
from mcshore_bids.model.methods.joint.solver import GaussNewton, Round
from mcshore_bids.model.noise import Noise, refine_floor
from mcshore_bids.model.tensor import Tensors

#: A first guess, and the mean of a wide prior, for η, log T1_fw and R2*_fw.
TYPICAL_EFFICIENCY = 0.95
_CENTRE = np.array([TYPICAL_EFFICIENCY, np.log(DEFAULT_FW_T1), 2.0])
_SPREAD = np.array([0.1, 0.7, 5.0])
_LOWEST, _HIGHEST = np.array([0.3, np.log(1.5), -5.0]), np.array([1.0, np.log(8.0), 40.0])
_LONGEST_STEP = np.array([0.15, 0.3, 8.0])
_SETTLED = np.array([1e-3, 5e-3, 0.1])
_MOST_ROUNDS = 12
#: Fits made with the first guesses may have settled on the wrong polarity, and are not continued.
_FRESH_STARTS = 3
_ORDER = 6
#: In working units. Keeps noise-free data from switching the priors off.
_LEAST_SIGMA = 0.02
#: Voxels count as pure free water above this fraction, if there are this many.
_PURE, _ENOUGH_PURE = 0.85, 10
#: Without them, a voxel counts if its fraction exceeds this and four standard errors.
_DAMP = 0.05
#: With a larger standard error of log T1_fw, the default is the better value.
_LARGEST_T1_ERROR = 0.1


def calibrate(
    acquisition: Acquisition,
    measured: Array,
    tensors: Tensors,
    *,
    signed: bool,
    efficiency: float | None,
    fw_t1: float | None,
    sigma: float | None,
) -> Calibration:
    """Estimate from signals (voxels, volumes), in working units, whatever is ``None``.

    Parameters
    ----------
    acquisition
    measured : (voxels, volumes)
    tensors
        Of the same voxels, to start from.
    signed
        Whether the data keep their sign.
    efficiency, fw_t1, sigma
        As the user set them. `fw_t1` is in seconds.

    Returns
    -------
    Calibration
    """
    if not has_t1_contrast(acquisition):
        efficiency = 1.0
    fluid_like = tensors.t1[tensors.md > 2.5e-3]
    first_t1 = np.clip(np.median(fluid_like), 1.5, 6) if len(fluid_like) > 2 else DEFAULT_FW_T1
    calibration = Calibration(
        Noise(sigma or 3.0, None if signed else 1.0),
        efficiency or TYPICAL_EFFICIENCY,
        fw_t1 or float(first_t1),
        "set" if fw_t1 else "default",
    )
    order = supported_order(acquisition, _ORDER)
    for done in range(_MOST_ROUNDS):
        solver = GaussNewton(acquisition, calibration, order)
        # A bound on free water would bias the pool wherever there is none.
        if done < _FRESH_STARTS:
            search = Search(acquisition, calibration, order)
            voxels, found_order = search.one_tissue(measured, tensors, bounded=False), search.order
        fitted = solver.improve(solver.rescaled(voxels, found_order), measured, 3, bounded=False)
        voxels, found_order = fitted.voxels, order
        previous, calibration = calibration, _pool(solver, fitted, measured, efficiency is None)
        calibration = replace(calibration, noise=_noise(solver, fitted, measured, sigma))
        if _settled(previous, calibration):
            break
    return calibration


def _noise(solver: GaussNewton, fitted: Round, measured: Array, sigma: float | None) -> Noise:
    signal, _ = solver.linearise(fitted.voxels)
    *_, misfit = solver.noise.score(measured, signal)
    freedom = max(measured.shape[1] - _spent_freedom(solver, fitted), 1)
    scatter = max(float(np.sqrt(np.median(misfit) / chdtri(freedom, 0.5))), _LEAST_SIGMA)
    floor = solver.noise.floor
    if floor is not None:
        floor = max(refine_floor(measured, signal, floor, scatter), _LEAST_SIGMA)
    return Noise(max(sigma or scatter, _LEAST_SIGMA), floor)


def _spent_freedom(solver: GaussNewton, fitted: Round) -> float:
    """Count the parameters that the data fix, tr(I − H⁻¹Q), with one random probe a voxel."""
    penalty = solver.penalty(fitted.voxels)
    size, count = len(fitted.factor.lower), len(fitted.voxels)
    lower = np.tril(fitted.factor.lower.transpose(2, 0, 1))
    probe = np.random.default_rng(0).choice([-1.0, 1.0], (size, count))
    direction = fitted.factor.solve(np.einsum("vij,jv->iv", lower, probe))
    held = np.sum(direction * penalty.gradient(direction + penalty.centre), axis=0)
    return float(size - np.clip(held, 0, size).mean())


def _pool(solver: GaussNewton, fitted: Round, measured: Array, fit_efficiency: bool) -> Calibration:
    """Take one Gauss–Newton step in the shared parameters, with each voxel's own profiled out."""
    calibration, voxels = solver.calibration, fitted.voxels
    variance = np.maximum(fitted.misfit / measured.shape[1], calibration.noise.sigma**2)
    fraction = voxels.fluid / np.maximum(voxels.fluid + voxels.amplitudes.sum(axis=1), 1e-3)
    pure = np.count_nonzero(fraction > _PURE) >= _ENOUGH_PURE
    # Where free water is only noise, its T1 would drift to whatever fits that noise best.
    wet = fraction > (_PURE if pure else np.maximum(4 * fitted.fraction_error(variance), _DAMP))
    information, gradient = _profile(solver, voxels, measured, wet, variance)
    known = information[1, 1] > _LARGEST_T1_ERROR**-2
    source = calibration.fw_t1_source
    if source != "set":
        source = ("pure voxels" if pure else "pooled fit") if known else "default"
    values = _shared(calibration)
    free = np.array([fit_efficiency, known and source != "set", True])
    root = np.linalg.cholesky((information + np.diag(_SPREAD**-2))[np.ix_(free, free)])
    target = np.linalg.solve(root, (gradient + (_CENTRE - values) / _SPREAD**2)[free])
    lowest = np.maximum(_LOWEST - values, -_LONGEST_STEP)[free]
    highest = np.minimum(_HIGHEST - values, _LONGEST_STEP)[free]
    values[free] += lsq_linear(root.T, target, (lowest, highest), method="bvls").x
    fw_t1 = {"set": calibration.fw_t1, "default": DEFAULT_FW_T1}.get(source, np.exp(values[1]))
    return Calibration(calibration.noise, float(values[0]), float(fw_t1), source, float(values[2]))


def _profile(
    solver: GaussNewton, voxels: Compartments, measured: Array, wet: Array, variance: Array
) -> tuple[Array, Array]:
    """Return the information (3, 3) and the score (3,) of the shared parameters."""
    signal, jacobian = solver.linearise(voxels)
    residual, weights, _ = solver.noise.score(measured, signal)
    parameters, penalty = solver.parameters(voxels), solver.penalty(voxels)
    own, fluid = len(parameters), (voxels.fluid * wet)[:, None]
    # The signal is linear in η, so a difference is its exact derivative.
    raised = replace(solver.calibration, efficiency=solver.calibration.efficiency + 1)
    jacobian.columns += [
        GaussNewton(solver.acquisition, raised, solver.basis.order).linearise(voxels)[0] - signal,
        fluid * solver.fluid_slope,
        fluid * solver.fluid_atom * -solver.delay,
    ]
    gradient = jacobian.project(residual)
    gradient[:own] -= penalty.gradient(parameters)
    factor = penalty.factor(jacobian, weights)
    # The last rows of the factor are the root of the Schur complement.
    present = np.array([column.any(axis=1) for column in jacobian.columns[-3:]])
    root = np.tril(factor.lower[own:, own:].transpose(2, 0, 1)) * present.T[..., None]
    root = root / np.sqrt(variance)[:, None, None]
    score = factor.whiten(gradient)[own:] / np.sqrt(variance)
    return np.einsum("vik,vjk->ij", root, root), np.einsum("vik,kv->i", root, score)


def _shared(calibration: Calibration) -> Array:
    return np.array([calibration.efficiency, np.log(calibration.fw_t1), calibration.fw_r2star])


def _settled(old: Calibration, new: Calibration) -> bool:
    before, after = [(c.noise.sigma, c.noise.floor or 1) for c in (old, new)]
    steady = np.abs(_shared(new) - _shared(old)) < _SETTLED
    return bool(steady.all() and np.allclose(before, after, rtol=0.01))
