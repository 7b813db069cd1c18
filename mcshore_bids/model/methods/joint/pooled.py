"""Estimating what holds for a whole scan, by pooling the joint fits of a sample of voxels."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from mcshore_bids.arrays import Array, RowArrays
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.calibration import Calibration
from mcshore_bids.model.dropouts import find_dropouts
from mcshore_bids.model.identifiability import (
    DEFAULT_FW_T1,
    DEFAULT_FW_T2,
    has_t1_contrast,
    supported_order,
)
from mcshore_bids.model.methods.joint.scatter import (
    LEAST_SIGMA,
    Scatter,
    Smoother,
    estimate_noise,
    measure_scatter,
    stated_levels,
)
from mcshore_bids.model.methods.joint.search import Search
from mcshore_bids.model.methods.joint.signal import Compartments
from mcshore_bids.model.methods.joint.solver import GaussNewton, Round
from mcshore_bids.model.noise import Noise, NoiseMap, Samples
from mcshore_bids.model.smoothing import smooth_field, weighted_median
from mcshore_bids.model.tensor import Tensors
from mcshore_bids.model.voxels import Dropouts, Layout, Voxels
from mcshore_bids.parallel import Workers

TYPICAL_EFFICIENCY = 0.95
#: The shared parameters are the true η, the transfer, and log T1 and the rate of free water.
#: Each has a wide prior, limits, a longest step, and a step below which it has settled.
_CENTRE = np.array([TYPICAL_EFFICIENCY, 0.0, np.log(DEFAULT_FW_T1), 1 / DEFAULT_FW_T2])
_SPREAD = np.array([0.1, 0.1, 0.7, 5.0])
_LOWEST, _HIGHEST = np.array([0.3, 0, np.log(1.5), -5.0]), np.array([1.0, 0.25, np.log(8.0), 40.0])
_LONGEST_STEP = np.array([0.15, 0.1, 0.3, 8.0])
_SETTLED = np.array([2e-3, 3e-3, 1e-2, 0.1])
#: Where echo time is the only contrast, the rate of free water, in 1/s, stays that of a fluid.
_FLUID_RATES = (0.4, 4.0)
#: Transfer is modelled if the scan shows it by this many standard errors, and more than
#: the trace that mixed tissues mimic.
_EVIDENCE, _TRACE = 4.0, 0.015
_ORDER = 6
#: The small sample makes two chunks, so that a second thread has work.
_CHUNK_SIZE = 288
#: With no T1 to part them, fluid and fast tissue trade places slowly. A voxel above this fraction
#: takes up to this many rounds of its own, until its fraction changes by less than this.
_SLOW, _MOST_ROUNDS, _STILL = 0.3, 20, 3e-3
#: Voxels count as pure free water above this fraction, if there are this many.
_PURE, _ENOUGH_PURE = 0.85, 10
#: Without them, a voxel counts if its fraction exceeds this and four standard errors.
_DAMP = 0.05
#: In those mixtures, tissue that is unlike the prior would pass for free water of another T1. The
#: voxels do with this share of the prior, unless they are then too few or too noisy to tell.
_WEAK_PRIOR = 0.01
#: With a larger standard error of log T1_fw, the default is the better value.
_LARGEST_T1_ERROR = 0.1


class _Plan(NamedTuple):
    most: int
    #: Fits made with the first guesses may have the wrong polarity, and are not continued.
    fresh: int
    #: Multiplies `_SETTLED`. Near the optimum, one step all but reaches it.
    slack: float


_SMALL, _LARGE = _Plan(most=12, fresh=3, slack=2), _Plan(most=4, fresh=1, slack=4)


@dataclass(frozen=True)
class Pooled:
    """What `calibrate` finds.

    Attributes
    ----------
    calibration
    noise
        For all voxels.
    dropouts
        For all volumes of the series.
    sample
        The compartments of the large sample.
    """

    calibration: Calibration
    noise: NoiseMap
    dropouts: Dropouts | None
    sample: Compartments


def calibrate(
    acquisition: Acquisition,
    voxels: Voxels,
    rows: Array,
    tensors: Tensors,
    few: Array,
    workers: Workers,
    *,
    signed: bool,
    efficiency: float | None,
    fw_t1: float | None,
    fw_diffusivity: float,
    sigma: float | None,
) -> Pooled:
    """Estimate whatever is ``None``, the noise, and the slices to set aside.

    A few voxels bring the shared values close. A larger sample then maps the noise and shows the
    slices, in a few rounds.

    Parameters
    ----------
    acquisition
    voxels
        All those of the mask, in working units.
    rows : (n,)
        The large sample.
    tensors
        Of those rows, to start from.
    few
        The places in `rows` of the small sample.
    workers
    signed
        Whether the data keep their sign.
    efficiency, fw_t1, fw_diffusivity, sigma
        As the user set them, in seconds, mm²/s and working units.
    """
    fluid_like = tensors.t1[tensors.md > 0.83 * fw_diffusivity]
    first_t1 = np.clip(np.median(fluid_like), 1.5, 6) if len(fluid_like) > 2 else DEFAULT_FW_T1
    efficiency = efficiency if has_t1_contrast(acquisition) else 1.0
    first = Calibration(
        Noise(sigma or 3.0, None if signed else 1.0),
        efficiency or TYPICAL_EFFICIENCY,
        fw_t1 or float(first_t1),
        "set" if fw_t1 else "default",
        _CENTRE[3],
        fw_diffusivity,
    )
    pool = _Pool(acquisition, first, workers.at_most(_CHUNK_SIZE), efficiency is None, sigma)
    small = Voxels(voxels.take(rows[few]), *_whole(len(few), len(acquisition)))
    pool.settle(small, np.arange(len(few)), tensors[few], _shrunk, _SMALL)
    smooth = partial(smooth_field, voxels.layout, rows)
    return pool.settle(voxels, rows, tensors, smooth, _LARGE)


@dataclass
class _Fits(RowArrays):
    fraction_error: Array
    variance: Array


class _Pool:
    """Alternates between fitting a sample and improving what its voxels share."""

    def __init__(
        self,
        acquisition: Acquisition,
        first: Calibration,
        workers: Workers,
        fit_efficiency: bool,
        sigma: float | None,
    ) -> None:
        self._acquisition, self._calibration, self._workers = acquisition, first, workers
        self._fit_efficiency, self._sigma = fit_efficiency, sigma
        self._order = supported_order(acquisition, _ORDER)
        self._levels = stated_levels(acquisition)

    def settle(
        self, voxels: Voxels, rows: Array, tensors: Tensors, smooth: Smoother, plan: _Plan
    ) -> Pooled:
        """Take rounds on `rows`, starting from their `tensors`."""
        inverted = self._acquisition.inversion_times is not None
        noise = NoiseMap.uniform(self._calibration.noise, len(voxels), self._levels, inverted)
        for done in range(plan.most):
            samples, old = Samples(voxels.take(rows), noise[rows]), self._calibration
            solver = GaussNewton(self._acquisition, old, self._order)
            if done < plan.fresh:
                fitted = self._search(solver, samples, tensors)
            fits, scatter = self._fit(solver, fitted, samples)
            noise = estimate_noise(samples, scatter, self._acquisition, smooth, rows)
            if self._sigma:
                noise = replace(noise, sigma=0 * noise.sigma + max(self._sigma, LEAST_SIGMA))
            shared = _pool(solver, fitted, samples, fits, self._fit_efficiency, self._workers)
            self._calibration = replace(shared, noise=noise[rows].typical())
            self._levels = noise.levels
            voxels = self._set_aside(voxels, rows, scatter.predicted, noise[rows], fits.variance)
            steady = np.allclose(samples.noise.floor, noise.floor[rows], 0.1)
            steady &= _settled(old, self._calibration, plan.slack)
            if steady and (done or voxels.dropouts is None):
                break
        return Pooled(self._calibration, noise, voxels.dropouts, fitted)

    def _search(self, solver: GaussNewton, samples: Samples, tensors: Tensors) -> Compartments:
        search = Search(self._acquisition, self._calibration, self._order)

        # A bound on free water would bias the pool wherever there is none.
        def run(rows: slice) -> Compartments:
            found = search.one_tissue(samples[rows], tensors[rows], bounded=False).voxels
            return found.expanded(search.order, solver.basis.order, found.diffusivity)

        return self._workers.gather(run, len(tensors))

    def _fit(
        self, solver: GaussNewton, voxels: Compartments, samples: Samples
    ) -> tuple[_Fits, Scatter]:
        """Improve `voxels` in place."""
        if not has_t1_contrast(self._acquisition):
            self._converge_fluid(solver, voxels, samples)
        fits = _Fits(*np.zeros((2, len(voxels))))
        probe = np.random.default_rng(0).choice([-1.0, 1.0], solver.parameters(voxels).shape)

        def run(rows: slice) -> Scatter:
            result = self._round(solver, voxels[rows], samples[rows])
            voxels[rows], variance = result.voxels, result.variance(samples.noise.sigma[rows])
            fits[rows] = _Fits(result.fraction_error(variance), variance)
            return measure_scatter(solver, result, samples[rows], probe[:, rows])

        return fits, self._workers.gather(run, len(voxels))

    def _converge_fluid(self, solver: GaussNewton, voxels: Compartments, samples: Samples) -> None:
        """Improve in place the few voxels that tell most about free water."""
        moving = np.flatnonzero(_fraction(voxels) > _SLOW)

        def run(rows: slice) -> Compartments:
            return self._round(solver, voxels[moving[rows]], samples[moving[rows]]).voxels

        for _ in range(_MOST_ROUNDS):
            if not len(moving):
                break
            before = _fraction(voxels[moving])
            voxels[moving] = found = self._workers.gather(run, len(moving))
            moving = moving[abs(_fraction(found) - before) > _STILL]

    def _round(self, solver: GaussNewton, voxels: Compartments, samples: Samples) -> Round:
        start = solver.rescaled(voxels, self._order, samples.noise.sigma)
        return solver.improve(start, samples, 2, bounded=False)

    def _set_aside(
        self, voxels: Voxels, rows: Array, predicted: Array, noise: NoiseMap, variance: Array
    ) -> Voxels:
        """Judge every slice anew, also those that were set aside before."""
        voxels = replace(voxels, dropouts=None)
        found = Samples(voxels.take(rows), noise).compare(predicted)
        layout = Layout(voxels.layout.shape, voxels.layout.index[rows])
        lost = find_dropouts(layout, predicted, found, variance, self._acquisition.b0_mask)
        if lost is None:
            return voxels
        dropped = np.zeros((len(lost.dropped), voxels.data.shape[-1]), bool)
        dropped[:, voxels.volumes] = lost.dropped
        return replace(voxels, dropouts=Dropouts(lost.axis, dropped))


def _fraction(voxels: Compartments) -> Array:
    return np.asarray(voxels.fluid / np.maximum(voxels.fluid + voxels.amplitudes.sum(axis=1), 1e-3))


def _whole(count: int, volumes: int) -> tuple[Layout, Array]:
    return Layout((count,), np.arange(count)), np.arange(volumes)


def _shrunk(values: Array, weights: Array) -> Array:
    """Stand in for a map where voxels are too few: draw values to their median, by their noise."""
    median = weighted_median(values, weights)
    chance = 2 / weights
    spread = 1.48 * weighted_median(abs(values - median), weights)
    real = max(spread**2 - 4 / weights.mean(), 0)
    return np.asarray(median + (values - median) * real / (real + chance))


def _pool(
    solver: GaussNewton,
    voxels: Compartments,
    samples: Samples,
    fits: _Fits,
    fit_efficiency: bool,
    workers: Workers,
) -> Calibration:
    """Take one Gauss–Newton step in the shared parameters, with each voxel's own profiled out."""
    old, has_t1 = solver.calibration, has_t1_contrast(solver.acquisition)
    if not (has_t1 or solver.has_fluid):
        return old
    fraction = _fraction(voxels)
    pure = np.count_nonzero(fraction > _PURE) >= _ENOUGH_PURE
    # Where free water is only noise, its T1 would drift to whatever fits that noise best.
    wet = fraction > (_PURE if pure else np.maximum(4 * fits.fraction_error, _DAMP))
    # The signal is linear in η and in the transfer, so a difference is its exact derivative.
    changes = [
        replace(old, efficiency=old.efficiency + 1),
        replace(old, efficiency=old.efficiency - 1, transfer=old.transfer + 1),
    ]
    raised = [GaussNewton(solver.acquisition, one, solver.basis.order) for one in changes]

    def run(strength: float, rows: slice) -> Array:
        sums = _profile(solver, raised, voxels[rows], samples[rows], wet[rows], strength)
        return np.asarray(sums / fits.variance[rows, None, None])

    for strength in (_WEAK_PRIOR, 1.0) if has_t1 and wet.any() and not pure else (1.0,):
        sums = workers.gather(partial(run, strength), len(voxels)).sum(axis=0)
        if known := sums[2, 2] > _LARGEST_T1_ERROR**-2:
            break
    source = old.fw_t1_source
    if source != "set":
        source = ("pure voxels" if pure else "pooled fit") if known else "default"
    # Only free water tells transfer from a poor inversion.
    fit_transfer = fit_efficiency and solver.has_fluid and known
    free = np.array([fit_efficiency, fit_transfer, known and source != "set", True])
    limits = np.array([_LOWEST, _HIGHEST])
    if not has_t1:
        limits[:, 3] = _FLUID_RATES
    eta, transfer, log_t1, rate = _step(_shared(old), sums, free, limits).tolist()
    fw_t1 = {"set": old.fw_t1, "default": DEFAULT_FW_T1}.get(source, float(np.exp(log_t1)))
    eta, transfer = eta - transfer, transfer if fit_transfer else 0.0
    return Calibration(old.noise, eta, fw_t1, source, rate, old.fw_diffusivity, transfer)


def _step(values: Array, sums: Array, free: Array, limits: Array) -> Array:
    """Move the `free` values within their limits. Transfer that the data do not show goes to 0."""
    information = (sums[:, :4] + np.diag(_SPREAD**-2))[np.ix_(free, free)]
    score = (sums[:, 4] + (_CENTRE - values) / _SPREAD**2)[free]
    lowest, highest = limits
    if free[1]:
        covariance = np.linalg.inv(information)
        if values[1] + covariance[1] @ score < max(_EVIDENCE * covariance[1, 1] ** 0.5, _TRACE):
            highest[1] = 0
    root = np.linalg.cholesky(information)
    lowest = np.maximum(lowest - values, -_LONGEST_STEP)
    highest = np.maximum(np.minimum(highest - values, _LONGEST_STEP), lowest + 1e-9)
    bounds = lowest[free], highest[free]
    values[free] += lsq_linear(root.T, np.linalg.solve(root, score), bounds, method="bvls").x
    return values.round(7)


def _profile(
    solver: GaussNewton,
    raised: list[GaussNewton],
    voxels: Compartments,
    samples: Samples,
    wet: Array,
    strength: float,
) -> Array:
    """Return each voxel's information on the shared parameters beside their score, (n, 4, 5)."""
    signal, jacobian = solver.linearise(voxels)
    found, sigma = samples.compare(signal), samples.noise.sigma
    precision = found.robust(sigma, solver.bands)
    parameters, penalty = solver.parameters(voxels), solver.penalty(voxels, sigma)
    penalty = replace(penalty, values=strength * penalty.values)
    own, fluid = len(parameters), voxels.fluid * wet
    changes = [model.linearise(voxels)[0] - signal for model in raised]
    changes += [
        (np.outer(x, fluid)).T for x in (solver.fluid_slope, solver.fluid_atom * -solver.delay)
    ]
    jacobian = jacobian.extended(*changes)
    gradient = jacobian.project(found.score(precision)[0])
    gradient[:own] -= penalty.relative(parameters).gradient(parameters)
    factor = penalty.factor(jacobian, found.information(precision))
    # The last rows of the factor are the root of the Schur complement.
    present = np.array([column.any(axis=1) for column in changes])
    root = np.tril(factor.lower[own:, own:].transpose(2, 0, 1)) * present.T[..., None]
    score = factor.whiten(gradient)[own:].T[..., None]
    return np.asarray(root.astype(float) @ np.concatenate([root.mT, score], axis=2))


def _shared(found: Calibration) -> Array:
    eta = found.efficiency + found.transfer
    return np.array([eta, found.transfer, np.log(found.fw_t1), found.fw_r2star])


def _settled(old: Calibration, new: Calibration, slack: float) -> bool:
    before, after = [(c.noise.sigma, c.noise.floor or 1) for c in (old, new)]
    steady = np.abs(_shared(new) - _shared(old)) < slack * _SETTLED
    return bool(steady.all() and np.allclose(before, after, rtol=0.015 * slack))
