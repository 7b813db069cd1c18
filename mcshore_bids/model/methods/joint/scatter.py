"""What the residuals of a sample of voxels say about the noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from mcshore_bids.arrays import Array, RowArrays
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.methods.joint.solver import GaussNewton, Round
from mcshore_bids.model.noise import Mismatch, NoiseMap, Samples, refine_floor, rician_mean

#: Takes values and weights at the sample's voxels to a field over all voxels.
Smoother = Callable[[Array, Array], Array]

#: In working units. Keeps noise-free data from switching the priors off.
LEAST_SIGMA = 0.02
#: The residuals may move a volume's level this far from what the preprocessing states. Part of
#: them is misfit, and a volume that counted for less would be fitted worse still.
_LEVEL_LIMITS = (0.6, 1.5)
#: A volume with a greater leverage is fitted too closely to show its noise.
_GREATEST_LEVERAGE = 0.7
_COILS = np.geomspace(1, 32, 200)
#: With a larger standard error of one over the number of coils, the noise counts as Rician.
_LARGEST_COIL_ERROR = 0.2


@dataclass
class Scatter(RowArrays):
    """The residuals of some fitted voxels.

    Attributes
    ----------
    predicted : (voxels, volumes)
    squares : (voxels, volumes)
        Weighted squared residuals, with the wild ones cut down.
    leverage : (voxels, volumes)
        How far each sample pulls its own prediction. Right only on average.
    information : (voxels, 2, 2)
    score : (voxels, 2)
        Of the logarithm of the floor, and of one over the number of coils.
    """

    predicted: Array
    squares: Array
    leverage: Array
    information: Array
    score: Array


def stated_levels(acquisition: Acquisition) -> Array:
    """Return each volume's noise relative to the raw scan's, as the preprocessing states it."""
    factors = acquisition.noise_factors
    return np.ones(len(acquisition)) if factors is None else factors


def measure_scatter(solver: GaussNewton, fitted: Round, samples: Samples, probe: Array) -> Scatter:
    """Compare samples with their fit.

    Parameters
    ----------
    solver, fitted, samples
    probe : (parameters, voxels)
        Random signs, which stand in for the inverse of the fit's curvature.
    """
    at, factor, noise = fitted.reached, fitted.factor, samples.noise
    predicted, jacobian, found = at.signal, at.jacobian, at.found
    precision = found.robust(noise.sigma, solver.bands)
    leverage = found.information(precision) * jacobian.apply(factor.colour(probe)) ** 2
    # Half the coils, at the same mean of pure noise, give a difference for the derivative.
    other = noise.coils / 2 if noise.coils > 2 else noise.coils * 2
    floor = noise.floor * np.float32(rician_mean(0, noise.coils) / rician_mean(0, other))
    moved = Samples(samples.values, replace(noise, floor=floor, coils=other)).compare(predicted)
    in_coils = (found.error - moved.error) / np.float32(1 / other - 1 / noise.coils)
    slopes = np.array([_in_floor(samples, predicted, found).T, in_coils.T])
    weighted = slopes * precision.T
    absorbed = np.array([factor.whiten(jacobian.project(x.T * found.slope)) for x in weighted])
    information = np.einsum("aiv,biv->vab", weighted, slopes)
    information -= np.einsum("aiv,biv->vab", absorbed, absorbed)
    score = np.einsum("aiv,vi->va", weighted, found.error)
    return Scatter(predicted, precision * found.error**2, leverage, information, score)


def estimate_noise(
    samples: Samples, scatter: Scatter, acquisition: Acquisition, smooth: Smoother, rows: Array
) -> NoiseMap:
    """Improve the noise under which a sample was fitted.

    Parameters
    ----------
    samples, scatter
        Of the same voxels.
    acquisition
    smooth
    rows : (voxels,)
        Where the sample lies in the fields that `smooth` returns.

    Returns
    -------
    NoiseMap
        For all voxels of those fields.
    """
    old, present = samples.noise, ~np.isnan(samples.values)
    counts = np.maximum(present.sum(axis=0), 1)
    leverage = scatter.leverage.sum(axis=0) / counts
    freedom = np.maximum(present @ (1 - leverage), 1)
    # Each voxel counts alike, whatever its own noise.
    shares = freedom / (scatter.squares.sum(axis=1) + 1e-12) @ scatter.squares / counts
    stated = stated_levels(acquisition)
    shares *= (old.levels / stated) ** 2 / np.maximum(1 - leverage, 1e-3)
    levels = stated * _excess(shares, counts, leverage, acquisition.shell_index)
    variance = scatter.squares @ (old.levels / levels) ** 2 / chdtri(freedom, 0.5)
    sigma = np.exp(smooth(np.log(np.maximum(variance, LEAST_SIGMA**2)), freedom) / 2)
    floor, coils = 0 * sigma, 1.0
    if old.floor.any():
        floor, coils = _floor(samples, scatter, sigma, smooth, rows)
    return NoiseMap(sigma.astype("f4"), floor.astype("f4"), levels, coils, old.inverted)


def _excess(variance: Array, counts: Array, leverage: Array, shells: Array) -> Array:
    """Return each volume's level over the stated one, from its `variance` in those units.

    A shell shares a level, since b = 0 often scatters more than the rest. A volume departs from
    that only as far as chance does not explain.
    """
    excess, shown = np.ones(len(counts)), (leverage < _GREATEST_LEVERAGE) & (variance > 0)
    if not shown.any():
        return excess
    variance, leverage, counts = variance[shown], leverage[shown], counts[shown]
    # The leverage is itself a noisy estimate.
    freedom = counts * (1 - leverage) / (1 + leverage**2 / (1 - leverage))
    shell = np.unique(shells[shown], return_inverse=True)[1]
    total = np.bincount(shell, freedom)
    shared = np.bincount(shell, freedom * variance) / total
    typical = np.median(shared[shell])
    own = _shrunk(variance / shared[shell], freedom) * _shrunk(shared / typical, total)[shell]
    excess[shown] = np.sqrt(own / np.median(own))
    return np.clip(excess, *_LEVEL_LIMITS)


def _shrunk(ratios: Array, freedom: Array) -> Array:
    """Draw ratios of variances to 1, by the share of their spread that chance explains."""
    # The cube root of a χ² variable is nearly Gaussian (Wilson and Hilferty).
    roots, chance = np.cbrt(ratios) - 1, 2 / (9 * freedom)
    real = max(float(np.mean(roots**2 - 2 * chance)), 0)
    return np.asarray((1 + roots * real / (real + chance)) ** 3)


def _floor(
    samples: Samples, scatter: Scatter, sigma: Array, smooth: Smoother, rows: Array
) -> tuple[Array, float]:
    """Return the floor of all voxels, and the number of coils."""
    old, own, predicted = samples.noise, sigma[rows, None], scatter.predicted
    start = float(np.median(old.floor / sigma[rows]))
    ratio = refine_floor(samples.values / own, predicted / own, start, 1.0, old.coils)
    # The weak samples fix the mean of pure noise, whatever the number of coils.
    height = ratio * float(rician_mean(0, old.coils))
    if np.isclose(height, rician_mean(0)):
        return sigma, 1.0
    # In raw images the floor equals the scatter, which gives the coils far more exactly.
    raw = float(f"{np.interp(height, rician_mean(0, _COILS), _COILS):.3g}")
    coils = float(f"{_coils(scatter, old):.3g}")
    if 1 < raw < _COILS[-1] and abs(1 / coils - 1 / raw) < (1 - 1 / raw) / 3:
        return sigma, raw
    coils = min(coils, raw)
    found = samples.compare(predicted)
    slope = _in_floor(samples, predicted, found)
    slope *= np.abs(predicted) < 2 * height / rician_mean(0) * own
    weights = np.vecdot(slope, slope) + 1e-12
    local = (1 + np.vecdot(slope, found.error) / weights) * old.floor / sigma[rows]
    field = np.clip(smooth(local, weights / old.floor**2) / start, 0.2, 5)
    field /= np.average(field[rows], weights=weights / old.floor**2)
    return np.maximum(sigma * field * height / rician_mean(0, coils), LEAST_SIGMA), coils


def _coils(scatter: Scatter, old: NoiseMap) -> float:
    """Tell coils from smoothing, which also lifts the floor above the scatter, by its shape."""
    weights = old.sigma.astype(float) ** -2
    covariance = np.linalg.inv(np.tensordot(weights, scatter.information, 1) + 1e-6 * np.eye(2))
    if not 0 < covariance[1, 1] < _LARGEST_COIL_ERROR**2:
        return 1.0
    inverse = 1 / old.coils + covariance[1] @ (weights @ scatter.score)
    return float(1 / np.clip(inverse, 1 / _COILS[-1], 1))


def _in_floor(samples: Samples, predicted: Array, found: Mismatch) -> Array:
    """Return the derivative of the mean magnitude in the logarithm of the floor."""
    slope = samples.values - found.error - predicted * found.slope
    return np.where(found.precision > 0, slope, 0)
