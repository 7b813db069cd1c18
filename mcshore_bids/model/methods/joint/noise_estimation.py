"""Estimating the noise from the residuals of a sample of fitted voxels.

The noise has four parts (see `NoiseMap`): a smooth map of its SD, each volume's level relative to
that map, a smooth map of the floor that it adds to magnitudes, and the number of coils.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from mcshore_bids.arrays import Array, RowArrays
from mcshore_bids.model.acquisition import Acquisition, distinct_rows
from mcshore_bids.model.identifiability import echo_delays
from mcshore_bids.model.methods.joint.signal import Compartments
from mcshore_bids.model.methods.joint.solver import GaussNewton, Iteration
from mcshore_bids.model.noise import Mismatch, NoiseMap, Samples, refine_floor, rician_mean

#: Takes values and weights at the sampled voxels, and returns a field over all voxels.
Smoother = Callable[[Array, Array], Array]

#: The lowest noise SD, in working units. Noise-free data would otherwise switch the priors off.
MIN_SIGMA = 0.02
#: The residuals may multiply the level that the preprocessing states for a volume by a factor in
#: this range. Part of a residual is model error, which grows if the volume is down-weighted.
_LEVEL_LIMITS = (0.6, 1.5)
#: A volume with a higher mean leverage is fitted too closely to show its noise.
_MAX_LEVERAGE = 0.7
#: The effective numbers of coils that are considered.
_COILS = np.geomspace(1, 32, 200)
#: If 1/coils has a larger standard error than this, the noise is taken to be Rician.
_MAX_COIL_ERROR = 0.2
#: The floor of a voxel stays within these multiples of the scan's typical ratio to the SD.
_FLOOR_LIMITS = (0.2, 5)


@dataclass
class ResidualStatistics(RowArrays):
    """What `estimate_noise` needs to know of some fitted voxels.

    Attributes
    ----------
    predicted : (voxels, volumes)
        The signed fit.
    squares : (voxels, volumes)
        The squared residuals times their robust weights.
    leverage : (voxels, volumes)
        The diagonal of the hat matrix, by Hutchinson's estimator with one probe a voxel. Only its
        mean over voxels is accurate.
    """

    predicted: Array
    squares: Array
    leverage: Array


def stated_levels(acquisition: Acquisition) -> Array:
    """Return each volume's noise relative to the raw scan's, as the preprocessing states it."""
    factors = acquisition.noise_factors
    return np.ones(len(acquisition)) if factors is None else factors


def residual_statistics(
    solver: GaussNewton, fitted: Iteration, samples: Samples, probe: Array
) -> ResidualStatistics:
    """Compare samples with their fit. `probe` (parameters, voxels) holds random signs."""
    model = fitted.model
    weights = model.residuals.robust(samples.noise.sigma, solver.bands)
    pull = model.jacobian.apply(fitted.factor.colour(probe))
    leverage = model.residuals.information(weights) * pull**2
    return ResidualStatistics(model.signal, weights * model.residuals.error**2, leverage)


def estimate_coils(solver: GaussNewton, voxels: Compartments, samples: Samples) -> float:
    """Estimate the number of coils from how the mean magnitude bends as the signal rises.

    Unlike the height of the floor, that shape does not change when the images are smoothed. This
    takes one Gauss–Newton step in 1/coils and in the logarithm of the floor, from fitted `voxels`.
    """
    noise, model = samples.noise, solver.evaluate(voxels, samples)
    # The derivative in 1/coils is a finite difference, at a constant mean of pure noise.
    coils = noise.coils / 2 if noise.coils > 2 else noise.coils * 2
    floor = noise.floor * np.float32(rician_mean(0, noise.coils) / rician_mean(0, coils))
    other = Samples(samples.values, replace(noise, floor=floor, coils=coils)).compare(model.signal)
    residuals = model.residuals
    in_coils = (residuals.error - other.error) / np.float32(1 / coils - 1 / noise.coils)
    derivatives = np.array([_in_log_floor(samples, model.signal, residuals).T, in_coils.T])
    weights = residuals.robust(noise.sigma, solver.bands)
    weighted, penalty = derivatives * weights.T, solver.penalty(voxels, noise.sigma).weakened()
    factor = penalty.factor(model.jacobian, residuals.information(weights))
    # The Schur complement takes off what each voxel's own parameters can absorb.
    project = model.jacobian.project
    absorbed = np.array([factor.whiten(project(x.T * residuals.slope)) for x in weighted])
    descent = project(residuals.score(weights)[0]) - penalty.gradient(solver.parameters(voxels))
    precision = noise.sigma.astype(float) ** -2
    information = np.einsum("aiv,biv,v->ab", weighted, derivatives, precision)
    information -= np.einsum("aiv,biv,v->ab", absorbed, absorbed, precision)
    score = np.einsum("aiv,vi,v->a", weighted, residuals.error, precision)
    score -= np.einsum("aiv,iv,v->a", absorbed, factor.whiten(descent), precision)
    covariance = np.linalg.inv(information + 1e-6 * np.eye(2))
    if not 0 < covariance[1, 1] < _MAX_COIL_ERROR**2:
        return 1.0
    return float(f"{1 / np.clip(1 / noise.coils + covariance[1] @ score, 1 / _COILS[-1], 1):.3g}")


def estimate_noise(
    samples: Samples,
    statistics: ResidualStatistics,
    acquisition: Acquisition,
    smooth: Smoother,
    rows: Array,
    coils: float = 1.0,
) -> NoiseMap:
    """Update the noise under which some voxels were fitted, and extend it to all voxels.

    A voxel's variance is its residual sum of squares over the median of χ², whose degrees of
    freedom are the sum of 1 − leverage over its samples.

    Parameters
    ----------
    samples, statistics
        Of the sampled voxels.
    acquisition
        Of the samples' volumes.
    smooth
        Makes the maps.
    rows : (voxels,)
        The index of each sampled voxel in the fields that `smooth` returns.
    coils
        From `estimate_coils`.
    """
    old, present, squares = samples.noise, ~np.isnan(samples.values), statistics.squares
    counts = np.maximum(present.sum(axis=0), 1)
    leverage = statistics.leverage.sum(axis=0) / counts
    dof = np.maximum(present @ (1 - leverage), 1)
    # Each voxel's squares are divided by its own variance, so that all voxels count equally.
    by_volume = dof / (squares.sum(axis=1) + 1e-12) @ squares / counts
    stated = stated_levels(acquisition)
    by_volume *= (old.levels / stated) ** 2 / np.maximum(1 - leverage, 1e-3)
    levels = stated * _level_factors(by_volume, counts, leverage, acquisition)
    variance = squares @ (old.levels / levels) ** 2 / chdtri(dof, 0.5)
    sigma = np.exp(smooth(np.log(np.maximum(variance, MIN_SIGMA**2)), dof) / 2)
    floor = 0 * sigma
    if old.floor.any():
        floor, coils = _floor(samples, statistics.predicted, sigma, coils, smooth, rows)
    return NoiseMap(sigma.astype("f4"), floor.astype("f4"), levels, coils, old.inverted)


def _level_factors(
    variance: Array, counts: Array, leverage: Array, acquisition: Acquisition
) -> Array:
    """Return each volume's noise level over the stated one, from its `variance` in those units.

    Volumes are shrunk towards their shell, and shells towards the scan. Shells may differ, since
    b = 0 is often noisier than the rest. Echoes may not: noise does not change with the echo time,
    and a fit that trusted one echo more would leave it ever smaller residuals.
    """
    shells, echoes = acquisition.shell_index, echo_delays(acquisition).round(3)
    factors, usable = np.ones(len(counts)), (leverage < _MAX_LEVERAGE) & (variance > 0)
    if not usable.any():
        return factors
    variance, leverage, counts = variance[usable], leverage[usable], counts[usable]
    # The denominator allows for the error of the leverage itself.
    dof = counts * (1 - leverage) / (1 + leverage**2 / (1 - leverage))
    shell = np.unique(shells[usable], return_inverse=True)[1]
    shell_dof = np.bincount(shell, dof)
    by_shell = np.bincount(shell, dof * variance) / shell_dof
    between = _shrunk(by_shell / np.median(by_shell[shell]), shell_dof)
    cell = distinct_rows(shell, echoes[usable])[1]
    by_cell = np.bincount(cell, dof * variance) / np.bincount(cell, dof)
    ratios = _shrunk(variance / by_cell[cell], dof) * between[shell]
    # A volume that cannot show its own noise takes that of its shell.
    for index, ratio in zip(np.unique(shells[usable]), between, strict=True):
        factors[shells == index] = np.sqrt(ratio / np.median(ratios))
    factors[usable] = np.sqrt(ratios / np.median(ratios))
    return np.clip(factors, *_LEVEL_LIMITS)


def _shrunk(ratios: Array, dof: Array) -> Array:
    """Shrink variance ratios towards 1, as far as sampling error explains their differences."""
    # The cube root of χ²/dof is nearly Gaussian, of variance 2/(9·dof) (Wilson and Hilferty, 1931).
    roots, sampling_variance = np.cbrt(ratios) - 1, 2 / (9 * dof)
    # Twice that variance is taken off, so that chance alone seldom leaves a difference.
    true_variance = max(float(np.mean(roots**2 - 2 * sampling_variance)), 0)
    return np.asarray((1 + roots * true_variance / (true_variance + sampling_variance)) ** 3)


def _floor(
    samples: Samples, predicted: Array, sigma: Array, coils: float, smooth: Smoother, rows: Array
) -> tuple[Array, float]:
    """Return the noise floor of all voxels, and the number of coils.

    In raw images the floor equals `sigma`, and the mean of pure noise then gives the number of
    coils. Denoising and interpolation lower `sigma` alone, and the floor needs a map of its own.
    `coils` is a rough estimate that holds in both cases, and so tells them apart.
    """
    old, own = samples.noise, sigma[rows, None]
    start = float(np.median(old.floor / sigma[rows]))
    ratio = refine_floor(samples.values / own, predicted / own, start, 1.0, old.coils)
    # The mean of pure noise, in units of sigma. Weak samples give it for any number of coils.
    noise_mean = ratio * float(rician_mean(0, old.coils))
    if np.isclose(noise_mean, rician_mean(0)):
        return sigma, 1.0
    if_raw = float(f"{np.interp(noise_mean, rician_mean(0, _COILS), _COILS):.3g}")
    # If the two estimates agree, the images are raw, and the first is far more precise.
    if 1 < if_raw < _COILS[-1] and abs(1 / coils - 1 / if_raw) < (1 - 1 / if_raw) / 3:
        return sigma, if_raw
    coils = min(coils, if_raw)
    # One Gauss–Newton step in each voxel's floor, from its weak samples, is then smoothed.
    residuals = samples.compare(predicted)
    slope = _in_log_floor(samples, predicted, residuals)
    slope *= np.abs(predicted) < 2 * noise_mean / rician_mean(0) * own
    weights = np.vecdot(slope, slope) + 1e-12
    local = (1 + np.vecdot(slope, residuals.error) / weights) * old.floor / sigma[rows]
    field = np.clip(smooth(local, weights / old.floor**2) / start, *_FLOOR_LIMITS)
    field /= np.average(field[rows], weights=weights / old.floor**2)
    return np.maximum(sigma * field * noise_mean / rician_mean(0, coils), MIN_SIGMA), coils


def _in_log_floor(samples: Samples, predicted: Array, residuals: Mismatch) -> Array:
    """Return the derivative of the mean magnitude μ in the logarithm of the floor.

    It is μ − ŝ·∂μ/∂ŝ by Euler's theorem, since μ is homogeneous of degree 1 in ŝ and the floor.
    """
    derivative = samples.values - residuals.error - predicted * residuals.slope
    return np.where(residuals.precision > 0, derivative, 0)
