"""The two stages of ``joint``: find each voxel's compartments, then fit the full basis.

A voxel's fit depends only on its own samples, its noise and the scan's `Calibration`. Without
inversion times the same code fits single-compartment 3D-SHORE.
"""

import logging
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from mcshore_bids.arrays import Array, RowArrays
from mcshore_bids.errors import ModelError
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.basis import B_UNIT, shore_basis, zeta_of
from mcshore_bids.model.blur import with_blur
from mcshore_bids.model.calibration import Calibration
from mcshore_bids.model.estimate import LEAST_TISSUE_FRACTION, Estimate
from mcshore_bids.model.fit_data import FitData
from mcshore_bids.model.flags import Flag
from mcshore_bids.model.identifiability import (
    DEFAULT_FW_T1,
    FEWEST_INVERSION_TIMES,
    determines_gains,
    has_t1_contrast,
    recovery_points,
    separates_t2star,
)
from mcshore_bids.model.indices import Expansion
from mcshore_bids.model.kernel import t1_grid
from mcshore_bids.model.least_squares import CHUNK_SIZE
from mcshore_bids.model.methods.joint.csf import MIN_CSF_T1
from mcshore_bids.model.methods.joint.search import SEARCH_ORDER, Search
from mcshore_bids.model.methods.joint.signal import Y00, Compartments, SignalModel
from mcshore_bids.model.methods.joint.solver import GaussNewton
from mcshore_bids.model.methods.joint.tissue import left_out, tissue_basis, within_order
from mcshore_bids.model.voxels import Rows

_logger = logging.getLogger(__name__)

#: A voxel has converged when another step would lower its objective by less than this many noise
#: variances, and the logarithm of its basis' diffusivity would change by less than the second.
_TOLERANCE, _SCALE_TOLERANCE = 0.5, 0.04
_MAX_ITERATIONS = 12
#: It is flagged if a step would still gain this many noise variances after the last iteration,
#: which puts it three standard errors from its optimum.
_NOT_CONVERGED = 9.0
#: Steps in an iteration, by the number of tissues. Two tissues trade T1 against shape along a
#: curved valley, so their Hessian is outdated after one step.
_STEPS = {1: 2, 2: 1}


@dataclass
class _Status(RowArrays):
    """How each voxel's last iteration ended. `decrement` is in units of the noise variance."""

    fraction_error: Array
    decrement: Array
    scale_change: Array
    singular: Array


@dataclass(frozen=True)
class _Predictor:
    voxels: Compartments
    calibration: Calibration
    order: int
    first_echo: float | None
    has_t1: bool

    def predict(self, acquisition: Acquisition, rows: Rows) -> Array:
        model = _model(acquisition, self.calibration, self.order, self.first_echo, self.has_t1)
        return model.linearise(self.voxels[rows])[0]


@lru_cache(maxsize=1)  # Every chunk of a prediction asks for the same model.
def _model(
    acquisition: Acquisition, calibration: Calibration, order: int, echo: float | None, has_t1: bool
) -> SignalModel:
    kept = acquisition if has_t1 else acquisition.replace(inversion_times=None)
    return SignalModel(kept, calibration, order, first_echo=echo)


def find_compartments(scan: FitData) -> Compartments:
    """Fit each voxel at a low radial order. Each gets two tissues, of which one is often empty."""
    search = Search(scan.acquisition, scan.calibration, scan.radial_order)
    workers = scan.workers.at_most(2 * CHUNK_SIZE)
    has_curve = recovery_points(scan.acquisition) >= FEWEST_INVERSION_TIMES
    candidates = np.zeros(len(scan), bool)

    def first(rows: slice) -> Compartments:
        samples = scan.samples(rows)
        fitted = search.one_tissue(samples, scan.tensors[rows])
        if has_curve and search.solver.has_free_water:
            candidates[rows] = search.needs_second_tissue(fitted, samples)
        return fitted.voxels.with_tissues(2)

    def second(rows: Array) -> None:
        pair, kept = search.two_tissues(found[rows].with_tissues(1), scan.samples(rows))
        found[rows[kept]] = pair[kept]

    found = workers.gather(first, len(scan), "T1 spectrum")
    chunks = workers.at_most(CHUNK_SIZE).split(np.flatnonzero(candidates))
    workers.map(second, chunks, "Second tissue")
    return found


def fit_shore(scan: FitData) -> Estimate:
    """Run both stages on a series without inversion times, which has one tissue."""
    return fit_joint(scan, find_compartments(scan))


def fit_fw_shore(scan: FitData) -> Estimate:
    """Fit one tissue and free water to plain shells. Only the prior on the tissue parts them."""
    calibration = replace(scan.calibration, assume_free_water=True)
    return fit_shore(replace(scan, calibration=calibration))


def fit_joint(scan: FitData, found: Compartments) -> Estimate:
    """Fit the full basis, starting from what `find_compartments` found for the same voxels."""
    solver = GaussNewton(scan.acquisition, scan.calibration, scan.radial_order)
    workers, found_order = scan.workers.at_most(CHUNK_SIZE), min(scan.radial_order, SEARCH_ORDER)
    if found.polynomial.shape[-1] != tissue_basis(found_order).size:
        raise ModelError("the spectrum was found with another radial_order")
    voxels = found[:1].expanded(found_order, scan.radial_order, found.diffusivity[:1])
    voxels = voxels.zeros(len(scan))
    error, decrement, change = np.full((3, len(scan)), np.inf, np.float32)
    status = _Status(error, decrement, change, np.zeros(len(scan), bool))
    tissues = 1 + (found.amplitudes[:, 1] != 0)

    def run(source: Compartments, order: int, rows: Array) -> None:
        count, samples = tissues[rows[0]], scan.samples(rows)
        sigma = samples.noise.sigma
        start = solver.rescaled(source[rows].with_tissues(count), order, sigma)
        result = solver.improve(start, samples, _STEPS[count])
        variance, voxels[rows] = result.variance(sigma), result.voxels.with_tissues(2)
        scale = solver.tissue_scale(result.voxels, scan.radial_order, sigma)
        status[rows] = _Status(
            result.fraction_error(variance),
            result.decrement / variance,
            np.abs(np.log(scale / start.diffusivity)),
            result.factor.lost,
        )

    for start in [(found, found_order)] + [(voxels, scan.radial_order)] * (_MAX_ITERATIONS - 1):
        pending = (status.decrement > _TOLERANCE) | (status.scale_change > _SCALE_TOLERANCE)
        groups = [np.flatnonzero(pending & (tissues == count)) for count in (2, 1)]
        chunks = [rows for group in groups for rows in workers.split(group)]
        workers.map(partial(run, *start), chunks, "Fit")
    return _estimate(scan, solver, voxels, status)


def _estimate(
    scan: FitData, solver: GaussNewton, voxels: Compartments, status: _Status
) -> Estimate:
    acquisition, calibration = scan.acquisition, scan.calibration
    amplitudes = np.maximum(voxels.amplitudes, 0)
    pd = np.maximum(amplitudes.sum(axis=1) + voxels.free_water, 1e-6)
    tissue = _tissue_expansion(scan, voxels)
    parameters = {"pd": pd, "zeta": tissue.zeta, "sigma": scan.noise.sigma}
    if not calibration.signed:
        parameters["floor"] = scan.noise.floor
    total: tuple[Expansion, ...] = (tissue,)
    if has_t1 := has_t1_contrast(acquisition):
        weights = (amplitudes + 1e-9) / (amplitudes + 1e-9).sum(axis=1, keepdims=True)
        parameters["t1"] = np.exp(np.vecdot(weights, np.log(voxels.t1)))
    if len(acquisition.without_echo_offsets().echoes) > 1:
        # ZEBRA reads further echoes without refocusing them; other sequences vary the spin echo.
        name = "t2star" if has_t1 else "t2"
        parameters[name] = 1 / np.where(voxels.r2star > 0, voxels.r2star, np.nan)
    if solver.has_free_water:
        parameters["fwf"] = fraction = voxels.free_water / pd
        parameters["fwfse"] = with_blur(
            scan.voxels.layout, fraction, status.fraction_error, acquisition.noise_factors
        )
        total += (_gaussian(voxels.free_water, calibration.fw_diffusivity, acquisition.tau),)
    grid = None
    if solver.has_free_water and has_t1:
        grid = points = t1_grid(scan.options.t1_points)
        parameters["t1spectrum"] = scan.workers.gather(
            lambda rows: _spectrum(points, voxels[rows], calibration.fw_t1), len(scan)
        )
    first_echo = float(acquisition.echoes[0]) if solver.has_echoes else None
    return Estimate(
        predictor=_Predictor(voxels, calibration, scan.radial_order, first_echo, has_t1),
        parameters=parameters,
        total=total,
        iew=(tissue,) if solver.has_free_water else (),
        flags=_flags(solver, voxels, status, pd),
        t1_grid=grid,
        # The number of voxels from which the prior was learned, which earlier releases did.
        metadata={"PriorVoxels": 0, **_describe(solver, voxels)},
    )


def _flags(solver: GaussNewton, voxels: Compartments, status: _Status, pd: Array) -> Array:
    # Where there is no tissue its properties mean nothing, and the fraction is sound.
    has_tissue = voxels.free_water <= (1 - LEAST_TISSUE_FRACTION) * pd
    raised = {
        Flag.NOT_CONVERGED: ~(status.decrement <= _NOT_CONVERGED),
        Flag.SINGULAR: status.singular,
        Flag.AT_LIMIT: solver.at_limit(voxels) & has_tissue,
        Flag.FLUID_LIKE: solver.fluid_like(voxels) & has_tissue,
    }
    return np.asarray(sum(where * int(flag) for flag, where in raised.items()), np.uint16)


def _tissue_expansion(scan: FitData, voxels: Compartments) -> Expansion:
    basis, tau = shore_basis(scan.radial_order), scan.acquisition.tau
    zeta = zeta_of(voxels.diffusivity / B_UNIT, tau).astype(np.float32)

    def coefficients(rows: slice) -> Array:
        polynomial = voxels.polynomial[rows].sum(axis=1)
        polynomial = within_order(polynomial, voxels.diffusivity[rows], basis.order)
        return basis.from_polynomial(polynomial, zeta[rows], tau).astype(np.float32)

    remainder = left_out(voxels.polynomial, voxels.diffusivity, basis.order)
    return Expansion(basis.order, scan.workers.gather(coefficients, len(scan)), zeta, remainder)


def _gaussian(amplitude: Array, diffusivity: float, tau: float) -> Expansion:
    """Return the isotropic signal amplitude·exp(−b·diffusivity), as an expansion of order 0."""
    zeta = np.full(len(amplitude), zeta_of(diffusivity, tau))
    return Expansion(0, shore_basis(0).from_polynomial(amplitude[:, None] / Y00, zeta, tau), zeta)


def _spectrum(grid: Array, voxels: Compartments, fw_t1: float) -> Array:
    """Divide each compartment between the two nearest T1 values of the grid."""
    amplitudes = np.column_stack([np.maximum(voxels.amplitudes, 0), voxels.free_water])
    t1 = np.column_stack([voxels.t1, np.full(len(voxels), fw_t1)])
    position = np.interp(np.log(t1), np.log(grid), np.arange(len(grid)))
    below = np.minimum(position.astype(int), len(grid) - 2)
    spectrum, row = np.zeros((len(voxels), len(grid)), np.float32), np.arange(len(voxels))
    for amplitude, low, part in zip(amplitudes.T, below.T, (position - below).T, strict=True):
        spectrum[row, low] += amplitude * (1 - part)
        spectrum[row, low + 1] += amplitude * part
    return np.asarray(spectrum / np.maximum(amplitudes.sum(axis=1, keepdims=True), 1e-6))


def _describe(solver: GaussNewton, voxels: Compartments) -> dict[str, object]:
    """Return the sidecar's findings, and log what the acquisition could not give."""
    calibration, has_t1 = solver.calibration, has_t1_contrast(solver.acquisition)
    if solver.acquisition.is_mixed:
        _warn_of_protocol(solver)
    several = len(solver.acquisition.without_echo_offsets().echoes) > 1
    if several and not separates_t2star(solver.acquisition):
        _logger.warning(
            "No b-value was measured at two echo times, so T2* cannot be told from diffusion. "
            "T2* and the indices rest on the priors; consider fitting one echo alone."
        )
    if calibration.assume_free_water:
        return {"FreeWaterSeparated": False, "FreeWaterDiffusivity": calibration.fw_diffusivity}
    if not (has_t1 or solver.has_echoes):
        return {}
    if not solver.has_free_water:
        _logger.log(
            logging.WARNING if has_t1 else logging.INFO,
            "These %s times and b-values cannot separate free water from tissue. "
            "One compartment is fitted, and no free-water or IEW map is written.",
            "inversion" if has_t1 else "echo",
        )
        return {"FreeWaterSeparated": False}
    metadata: dict[str, object] = {
        "FreeWaterSeparated": True,
        "FreeWaterDiffusivity": calibration.fw_diffusivity,
    }
    if not has_t1:
        return metadata | {"FreeWaterR2": calibration.fw_r2star}
    # A kernel without the repetition time is expected to give too short a T1.
    knows_tr = solver.acquisition.repetition_times is not None
    if calibration.fw_t1_source == "default":
        _logger.info(
            "The scan holds too little free water to measure its T1, so %g s is assumed.",
            calibration.fw_t1,
        )
    elif calibration.fw_t1_source != "set" and calibration.fw_t1 < MIN_CSF_T1 and knows_tr:
        _logger.warning(
            "The T1 of free water was measured as %.2f s, but that of CSF is about %g s. If the "
            "only pure fluid in the mask is a cyst or a cavity, give --fw-t1 %g. A wrong "
            "RepetitionTime has the same effect.",
            calibration.fw_t1,
            DEFAULT_FW_T1,
            DEFAULT_FW_T1,
        )
    if solver.has_echoes:
        metadata["FreeWaterR2Star"] = calibration.fw_r2star
    return metadata | {
        "FreeWaterT1": calibration.fw_t1,
        "FreeWaterT1Source": calibration.fw_t1_source,
        "MagnetizationTransfer": calibration.transfer,
        "TwoTissueVoxels": int(np.count_nonzero(voxels.amplitudes[:, 1])),
    }


def _warn_of_protocol(solver: GaussNewton) -> None:
    """Say what the inversion volumes that were added to an ordinary scan leave open."""
    acquisition = solver.acquisition
    if solver.has_free_water and acquisition.b0_mask[acquisition.inverted].all():
        _logger.warning(
            "All volumes with inversion are at b = 0. They cannot tell free water from tissue of a "
            "longer T1, which biases the free-water fraction by about 0.02. Add inversion volumes "
            "at b = 700 to 1000 s/mm²."
        )
    if solver.calibration.series_gains and not determines_gains(acquisition):
        _logger.warning(
            "With one inversion time, the gain of its series cannot be told from the tissue's T1. "
            "The T1 map is only relative to an assumed 1.1 s, and must not be compared between "
            "scans. The free-water fraction hardly depends on it."
        )
