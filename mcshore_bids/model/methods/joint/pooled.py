"""Calibrating a scan: estimating what all its voxels share, from fits of a sample of them.

Each iteration fits the sampled voxels, and then updates the noise (`noise_estimation`), the
inversion efficiency, free water's relaxation and the series' gains (`shared`), and the excluded
slices (`dropouts`).
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.calibration import Calibration
from mcshore_bids.model.dropouts import find_dropouts
from mcshore_bids.model.gains import volume_gains
from mcshore_bids.model.identifiability import (
    DEFAULT_FW_T1,
    DEFAULT_FW_T2,
    has_t1_contrast,
    order_with_prior,
)
from mcshore_bids.model.methods.joint.csf import MIN_CSF_T1, FluidClusters
from mcshore_bids.model.methods.joint.noise_estimation import (
    MIN_SIGMA,
    ResidualStatistics,
    Smoother,
    estimate_coils,
    estimate_noise,
    residual_statistics,
    stated_levels,
)
from mcshore_bids.model.methods.joint.search import Search
from mcshore_bids.model.methods.joint.shared import (
    TYPICAL_EFFICIENCY,
    VoxelErrors,
    has_converged,
    update_shared,
)
from mcshore_bids.model.methods.joint.signal import Compartments
from mcshore_bids.model.methods.joint.solver import GaussNewton, Iteration
from mcshore_bids.model.noise import Noise, NoiseMap, Samples
from mcshore_bids.model.options import FitOptions
from mcshore_bids.model.smoothing import smooth_field, weighted_median
from mcshore_bids.model.tensor import Tensors
from mcshore_bids.model.voxels import Dropouts, Layout, Voxels
from mcshore_bids.parallel import Workers

_logger = logging.getLogger(__name__)

#: The calibration uses this radial order whatever the user's, so that all methods can share it.
_ORDER = 6
#: The starting SD of the noise, in working units: an SNR of about 30.
_START_SIGMA = 3.0
#: The noise has converged when its median SD and floor change by less than the first fraction times
#: the schedule's `tolerance_factor`, and no voxel's floor changes by more than the second.
_NOISE_TOLERANCE, _LOCAL_FLOOR_TOLERANCE = 0.015, 0.1
#: Without T1 contrast, voxels above this free-water fraction converge slowly. They get up to this
#: many extra iterations, until their fraction changes by less than this.
_SLOW_FRACTION, _MAX_EXTRA_ITERATIONS, _FRACTION_TOLERANCE = 0.3, 20, 3e-3


class _Schedule(NamedTuple):
    max_iterations: int
    #: In this many first iterations the voxels are fitted from scratch, since a fit under the
    #: starting calibration may have the wrong polarity.
    restarts: int
    #: Multiplies the tolerances. It can exceed 1, since the error that is left after a Gauss–Newton
    #: step is much smaller than that step.
    tolerance_factor: float
    #: The number of coils needs a converged floor in every voxel, which only the small sample has.
    fit_coils: bool
    #: The small sample makes two chunks, so that a second thread has work.
    chunk_size: int


_SMALL_SAMPLE, _LARGE_SAMPLE = _Schedule(12, 3, 2, True, 288), _Schedule(4, 1, 4, False, 672)


@dataclass(frozen=True)
class Pooled:
    """What `calibrate` estimates by pooling the information of many voxels.

    Attributes
    ----------
    calibration
        The constants of the scan.
    noise
        For all voxels.
    dropouts
        The excluded slices, for all volumes of the series.
    sample
        The fitted compartments of the large sample.
    """

    calibration: Calibration
    noise: NoiseMap
    dropouts: Dropouts | None
    sample: Compartments


@dataclass(frozen=True)
class Start:
    """Where the calibration starts, and what it must leave as it is.

    Attributes
    ----------
    calibration
        The starting values.
    fit_constants, fit_efficiency
        Whether to estimate anything but the noise, and whether that includes the efficiency.
    sigma
        The SD of the noise in working units, if the user set it.
    """

    calibration: Calibration
    fit_constants: bool
    fit_efficiency: bool
    sigma: float | None


def typical_calibration(
    acquisition: Acquisition, options: FitOptions, sigma: float | None, *, signed: bool
) -> Calibration:
    """Return the constants that the user set, with typical values for the others.

    `sigma` is the user's noise level, in working units.
    """
    ideal = options.kernel == "paper" or not has_t1_contrast(acquisition)
    return Calibration(
        Noise(sigma or _START_SIGMA, None if signed else 1.0),
        1.0 if ideal else options.inversion_efficiency or TYPICAL_EFFICIENCY,
        options.fw_t1 or DEFAULT_FW_T1,
        "set" if options.fw_t1 else "default",
        1 / DEFAULT_FW_T2,
        options.fw_diffusivity,
    )


def calibrate(
    acquisition: Acquisition,
    voxels: Voxels,
    rows: Array,
    tensors: Tensors,
    few: Array,
    workers: Workers,
    start: Start,
) -> Pooled:
    """Estimate the calibration, the noise map and the slices to exclude.

    A small sample brings the constants close. A few iterations on a large one then map the noise.

    Parameters
    ----------
    acquisition
        Of the volumes of `voxels`.
    voxels
        All those of the mask, in working units, but not divided by the series' gains.
    rows : (n,)
        The large sample, as indices into `voxels`.
    tensors
        Of those rows, as starting values.
    few
        The small sample, as indices into `rows`.
    workers
        The threads to use.
    start
        The starting values, and what to estimate.
    """
    md, small_rows = tensors.md, np.arange(len(few))

    def fluids(calibration: Calibration) -> FluidClusters:
        values = voxels.take(rows) / volume_gains(acquisition, calibration.series_gains)
        return FluidClusters(acquisition, values, md, calibration)

    clusters = fluids(start.calibration)
    # The starting gains can be 15% off, and the fluid's T1 with them. The default is then safer.
    if start.fit_constants and not (
        start.calibration.fw_t1_source == "set" or start.calibration.series_gains
    ):
        # If the repetition time is unknown, incomplete recovery makes the T1 of CSF read too short.
        t1 = clusters.starting_t1(MIN_CSF_T1 / (2 if acquisition.repetition_times is None else 1))
        start = replace(start, calibration=replace(start.calibration, fw_t1=t1))
    calibrator = _Calibrator(acquisition, start, workers)
    small = Voxels(
        voxels.take(rows[few]), Layout((len(few),), small_rows), np.arange(len(acquisition))
    )
    rough = calibrator.iterate(
        small,
        small_rows,
        tensors[few],
        lambda t1: clusters.other_fluid(t1)[few],
        _shrunk,
        _SMALL_SAMPLE,
    )
    clusters = fluids(rough.calibration)
    smooth = partial(smooth_field, voxels.layout, rows)
    pooled = calibrator.iterate(voxels, rows, tensors, clusters.other_fluid, smooth, _LARGE_SAMPLE)
    if len(other_t1 := clusters.rivals(pooled.calibration.fw_t1)):
        _logger.warning(
            "The mask holds fluid with a T1 of %.1f s, such as a cyst or a cavity. It is not taken "
            "for free water, whose T1 is %.1f s, and its voxels are flagged unless they read as "
            "nearly pure free water. If it is the fluid that you mean, give its T1 as --fw-t1.",
            other_t1[0],
            pooled.calibration.fw_t1,
        )
    return pooled


class _Calibrator:
    """Alternates between fitting a sample of voxels and updating what they share."""

    def __init__(self, acquisition: Acquisition, start: Start, workers: Workers) -> None:
        self._acquisition, self._start, self._workers = acquisition, start, workers
        self._calibration = start.calibration
        self._order = order_with_prior(acquisition, _ORDER)
        # Each volume's relative noise level starts at what the preprocessing recorded.
        self._levels = stated_levels(acquisition)

    def iterate(
        self,
        voxels: Voxels,
        rows: Array,
        tensors: Tensors,
        other_fluid: Callable[[float], Array],
        smooth: Smoother,
        schedule: _Schedule,
    ) -> Pooled:
        """Iterate on `rows` until convergence.

        Given free water's T1, `other_fluid` marks the rows that hold a fluid other than CSF. They
        count towards the noise, but not towards the constants.
        """
        self._workers = replace(self._workers, chunk_size=schedule.chunk_size)
        inverted = self._acquisition.inversion_times is not None
        noise = NoiseMap.uniform(self._calibration.noise, len(voxels), self._levels, inverted)
        for iteration in range(schedule.max_iterations):
            samples, old = self._samples(voxels, rows, noise[rows]), self._calibration
            solver = GaussNewton(self._acquisition, old, self._order)
            if iteration < schedule.restarts:
                fitted = self._fit_from_scratch(solver, samples, tensors)
            errors, statistics = self._improve(solver, fitted, samples)
            coils = noise.coils
            if schedule.fit_coils and not old.signed:
                coils = estimate_coils(solver, fitted, samples)
            noise = estimate_noise(samples, statistics, self._acquisition, smooth, rows, coils)
            if sigma := self._start.sigma:
                noise = replace(noise, sigma=0 * noise.sigma + max(sigma, MIN_SIGMA))
            voxels = self._exclude(voxels, rows, statistics.predicted, noise[rows], errors.variance)
            new = self._update(solver, fitted, samples, errors, other_fluid(old.fw_t1))
            self._calibration = replace(new, noise=noise[rows].typical())
            self._levels = noise.levels
            converged = np.allclose(samples.noise.floor, noise.floor[rows], _LOCAL_FLOOR_TOLERANCE)
            converged &= _converged(old, self._calibration, schedule.tolerance_factor)
            # Slices that the first iteration excluded call for one more fit, without them.
            if converged and (iteration or voxels.dropouts is None):
                break
        return Pooled(self._calibration, noise, voxels.dropouts, fitted)

    def _samples(self, voxels: Voxels, rows: Array, noise: NoiseMap) -> Samples:
        values = voxels.take(rows)
        if gains := self._calibration.series_gains:
            values /= volume_gains(self._acquisition, gains)
        return Samples(values, noise)

    def _update(
        self,
        solver: GaussNewton,
        fitted: Compartments,
        samples: Samples,
        errors: VoxelErrors,
        other_fluid: Array,
    ) -> Calibration:
        """Take one step in the constants, without the voxels that hold another fluid than CSF."""
        if not self._start.fit_constants:
            return self._calibration
        some = 0 < other_fluid.sum() < len(other_fluid)
        kept = np.flatnonzero(~other_fluid) if some else slice(None)
        sample = fitted[kept], samples[kept], errors[kept]
        fit_efficiency = self._start.fit_efficiency
        return update_shared(solver, *sample, self._workers, fit_efficiency=fit_efficiency)

    def _fit_from_scratch(
        self, solver: GaussNewton, samples: Samples, tensors: Tensors
    ) -> Compartments:
        search = Search(self._acquisition, self._calibration, self._order)

        def run(rows: slice) -> Compartments:
            # A bound at zero would bias the shared parameters wherever there is no free water.
            found = search.one_tissue(samples[rows], tensors[rows], bounded=False).voxels
            return found.expanded(search.order, solver.basis.order, found.diffusivity)

        return self._workers.gather(run, len(tensors))

    def _improve(
        self, solver: GaussNewton, voxels: Compartments, samples: Samples
    ) -> tuple[VoxelErrors, ResidualStatistics]:
        """Run one iteration of the solver on `voxels`, in place."""
        if not has_t1_contrast(self._acquisition):
            self._converge_free_water(solver, voxels, samples)
        errors = VoxelErrors(*np.zeros((2, len(voxels))))
        # Random signs, for Hutchinson's estimate of each sample's leverage.
        probe = np.random.default_rng(0).choice([-1.0, 1.0], solver.parameters(voxels).shape)

        def run(rows: slice) -> ResidualStatistics:
            result = self._iteration(solver, voxels[rows], samples[rows])
            voxels[rows], variance = result.voxels, result.variance(samples.noise.sigma[rows])
            errors[rows] = VoxelErrors(result.fraction_error(variance), variance)
            return residual_statistics(solver, result, samples[rows], probe[:, rows])

        return errors, self._workers.gather(run, len(voxels))

    def _converge_free_water(
        self, solver: GaussNewton, voxels: Compartments, samples: Samples
    ) -> None:
        """Improve in place the few voxels that tell the most about free water."""
        moving = np.flatnonzero(voxels.fw_fraction > _SLOW_FRACTION)

        def run(rows: slice) -> Compartments:
            return self._iteration(solver, voxels[moving[rows]], samples[moving[rows]]).voxels

        for _ in range(_MAX_EXTRA_ITERATIONS):
            if not len(moving):
                break
            before = voxels[moving].fw_fraction
            voxels[moving] = after = self._workers.gather(run, len(moving))
            moving = moving[abs(after.fw_fraction - before) > _FRACTION_TOLERANCE]

    def _iteration(self, solver: GaussNewton, voxels: Compartments, samples: Samples) -> Iteration:
        start = solver.rescaled(voxels, self._order, samples.noise.sigma)
        return solver.improve(start, samples, 2, bounded=False)

    def _exclude(
        self, voxels: Voxels, rows: Array, predicted: Array, noise: NoiseMap, variance: Array
    ) -> Voxels:
        """Test every slice for dropout, including those that were excluded before."""
        voxels = replace(voxels, dropouts=None)
        residuals = self._samples(voxels, rows, noise).compare(predicted)
        layout = Layout(voxels.layout.shape, voxels.layout.index[rows])
        found = find_dropouts(layout, predicted, residuals, variance, self._acquisition.b0_mask)
        if found is None:
            return voxels
        dropped = np.zeros((len(found.dropped), voxels.data.shape[-1]), bool)
        dropped[:, voxels.volumes] = found.dropped
        return replace(voxels, dropouts=Dropouts(found.axis, dropped))


def _shrunk(log_variances: Array, dof: Array) -> Array:
    """Shrink values towards their median. This replaces the map where voxels are too few."""
    median, sampling_variance = weighted_median(log_variances, dof), 2 / dof
    # 1.48 times the median absolute deviation estimates an SD.
    sd = 1.48 * weighted_median(abs(log_variances - median), dof)
    # Twice the sampling variance is taken off, so that chance alone seldom leaves a difference.
    true_variance = max(sd**2 - 4 / dof.mean(), 0)
    weights = true_variance / (true_variance + sampling_variance)
    return np.asarray(median + (log_variances - median) * weights)


def _converged(old: Calibration, new: Calibration, factor: float) -> bool:
    before, after = [(c.noise.sigma, c.noise.floor or 1) for c in (old, new)]
    steady = np.allclose(before, after, rtol=factor * _NOISE_TOLERANCE)
    return steady and has_converged(old, new, factor)
