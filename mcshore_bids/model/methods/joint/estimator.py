"""The two stages of ``joint``: find the compartments, then fit the full basis.

Without inversion times the same code is single-compartment 3D-SHORE.
"""

import logging
from dataclasses import dataclass

import numpy as np

from mcshore_bids.arrays import Array, RowArrays
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.basis import B_UNIT, shore_basis, zeta_of
from mcshore_bids.model.calibration import Calibration
from mcshore_bids.model.estimate import Estimate
from mcshore_bids.model.fit_data import FitData
from mcshore_bids.model.flags import Flag
from mcshore_bids.model.identifiability import has_t1_contrast, separates_t2star
from mcshore_bids.model.indices import Expansion
from mcshore_bids.model.kernel import FW_DIFFUSIVITY, t1_grid
from mcshore_bids.model.methods.joint.search import SEARCH_ORDER, Search
from mcshore_bids.model.methods.joint.signal import Y00, Compartments, SignalModel
from mcshore_bids.model.methods.joint.solver import GaussNewton
from mcshore_bids.model.voxels import Rows

_logger = logging.getLogger(__name__)

#: Small enough for a chunk's arrays to stay in the processor's cache.
_CHUNK_SIZE = 512
#: A voxel is done when a step gains less than this, in units of the noise variance. It is
#: flagged if the last allowed step still gains more than the second.
_CONVERGED, _STUCK = 1.0, 9.0
_MOST_ROUNDS = 3
#: Steps in a round, by the number of tissues. Those of two tissues each cost a factorisation.
_STEPS = {1: 3, 2: 2}


@dataclass
class _Fitted(RowArrays):
    fraction_error: Array
    progress: Array


@dataclass(frozen=True)
class _Predictor:
    voxels: Compartments
    calibration: Calibration
    order: int
    first_echo: float | None
    has_t1: bool

    def predict(self, acquisition: Acquisition, rows: Rows) -> Array:
        if not self.has_t1:
            acquisition = acquisition.replace(inversion_times=None)
        model = SignalModel(acquisition, self.calibration, self.order, first_echo=self.first_echo)
        return model.linearise(self.voxels[rows])[0]


def find_compartments(scan: FitData) -> Compartments:
    """Return low-order compartments with two tissues a voxel, the second often empty.

    Parameters
    ----------
    scan

    Returns
    -------
    Compartments
        One row for each voxel of `scan`, in working units.
    """
    search = Search(scan.acquisition, scan.calibration, scan.radial_order)
    workers, has_t1 = scan.workers.at_most(_CHUNK_SIZE), has_t1_contrast(scan.acquisition)
    doubtful = np.zeros(len(scan), bool)

    def first(rows: slice) -> Compartments:
        measured = scan.voxels.take(rows)
        voxels = search.one_tissue(measured, scan.tensors[rows])
        if has_t1 and search.solver.has_fluid:
            doubtful[rows] = search.needs_second_tissue(voxels, measured)
        return voxels.with_tissues(2)

    def second(rows: Array) -> None:
        pair, kept = search.two_tissues(found[rows].with_tissues(1), scan.voxels.take(rows))
        found[rows[kept]] = pair[kept]

    found = workers.gather(first, len(scan), "T1 spectrum")
    workers.map(second, workers.split(np.flatnonzero(doubtful)), "Second tissue")
    return found


def fit_shore(scan: FitData) -> Estimate:
    """Run both stages on a series without inversion times, which has one compartment."""
    return fit_joint(scan, find_compartments(scan))


def fit_joint(scan: FitData, found: Compartments) -> Estimate:
    """Fit the full basis to the compartments that `find_compartments` chose.

    Parameters
    ----------
    scan
    found
        One row for each voxel of `scan`.

    Returns
    -------
    Estimate
    """
    solver = GaussNewton(scan.acquisition, scan.calibration, scan.radial_order)
    workers, found_order = scan.workers.at_most(_CHUNK_SIZE), min(scan.radial_order, SEARCH_ORDER)
    voxels = solver.rescaled(found[:1], found_order).zeros(len(scan))
    quality = _Fitted(*np.full((2, len(scan)), np.inf, np.float32))
    tissues = 1 + (found.amplitudes[:, 1] != 0)

    def run(rows: Array) -> None:
        count, fresh = tissues[rows[0]], np.isinf(quality.progress[rows[0]])
        start = (found if fresh else voxels)[rows].with_tissues(count)
        start = solver.rescaled(start, found_order if fresh else scan.radial_order)
        result = solver.improve(start, scan.voxels.take(rows), _STEPS[count])
        freedom = max(len(scan.acquisition) - len(result.factor.lower), 1)
        variance = np.maximum(result.misfit / freedom, solver.noise.sigma**2)
        voxels[rows] = result.voxels.with_tissues(2)
        quality[rows] = _Fitted(result.fraction_error(variance), result.progress / variance)

    for _ in range(_MOST_ROUNDS):
        pending = [np.flatnonzero((quality.progress > _CONVERGED) & (tissues == n)) for n in (2, 1)]
        workers.map(run, [rows for group in pending for rows in workers.split(group)], "Fit")
    return _estimate(scan, solver, voxels, quality)


def _estimate(
    scan: FitData, solver: GaussNewton, voxels: Compartments, quality: _Fitted
) -> Estimate:
    acquisition, calibration = scan.acquisition, scan.calibration
    amplitudes = np.maximum(voxels.amplitudes, 0)
    pd = np.maximum(amplitudes.sum(axis=1) + voxels.fluid, 1e-6)
    tissue = _tissue_expansion(scan, voxels)
    parameters = {"pd": pd, "zeta": tissue.zeta}
    metadata: dict[str, object] = {}
    total: tuple[Expansion, ...] = (tissue,)
    grid = None
    if has_t1 := has_t1_contrast(acquisition):
        shares = (amplitudes + 1e-9) / (amplitudes + 1e-9).sum(axis=1, keepdims=True)
        parameters["t1"] = np.exp(np.vecdot(shares, np.log(voxels.t1)))
    if solver.has_echoes:
        parameters["t2star"] = 1 / np.where(voxels.r2star > 0, voxels.r2star, np.nan)
        if not separates_t2star(acquisition):
            _logger.warning(
                "No b-value was measured at two echo times, so T2* cannot be told from diffusion. "
                "T2* and the indices rest on the priors; consider fitting one echo alone."
            )
    if solver.has_fluid:
        grid = t1_grid(scan.options.t1_points)
        parameters["fwf"], parameters["fwfse"] = voxels.fluid / pd, quality.fraction_error
        parameters["t1spectrum"] = scan.workers.gather(
            lambda rows: _spectrum(grid, voxels[rows], calibration.fw_t1), len(scan)
        )
        total += (_fluid_expansion(voxels.fluid, acquisition.tau),)
        metadata = _describe(solver, voxels)
    elif has_t1:
        _logger.warning(
            "These inversion times and b-values cannot separate free water from tissue. "
            "One compartment is fitted, and no free-water or IEW map is written."
        )
        metadata = {"FreeWaterSeparated": False}
    first_echo = float(acquisition.echoes[0]) if solver.has_echoes else None
    return Estimate(
        predictor=_Predictor(voxels, calibration, scan.radial_order, first_echo, has_t1),
        parameters=parameters,
        total=total,
        iew=(tissue,) if solver.has_fluid else (),
        flags=np.where(quality.progress <= _STUCK, 0, Flag.NOT_CONVERGED).astype(np.uint8),
        t1_grid=grid,
        metadata=metadata,
    )


def _tissue_expansion(scan: FitData, voxels: Compartments) -> Expansion:
    basis, tau = shore_basis(scan.radial_order), scan.acquisition.tau
    zeta = zeta_of(voxels.diffusivity / B_UNIT, tau).astype(np.float32)

    def coefficients(rows: slice) -> Array:
        polynomial = voxels.polynomial[rows].sum(axis=1)
        return basis.from_polynomial(polynomial, zeta[rows], tau).astype(np.float32)

    return Expansion(basis.order, scan.workers.gather(coefficients, len(scan)), zeta)


def _fluid_expansion(amplitude: Array, tau: float) -> Expansion:
    zeta = np.full(len(amplitude), zeta_of(FW_DIFFUSIVITY, tau))
    return Expansion(0, shore_basis(0).from_polynomial(amplitude[:, None] / Y00, zeta, tau), zeta)


def _spectrum(grid: Array, voxels: Compartments, fw_t1: float) -> Array:
    """Share each compartment between the two nearest T1 values of the grid."""
    amplitudes = np.column_stack([np.maximum(voxels.amplitudes, 0), voxels.fluid])
    t1 = np.column_stack([voxels.t1, np.full(len(voxels), fw_t1)])
    place = np.interp(np.log(t1), np.log(grid), np.arange(len(grid)))
    below = np.minimum(place.astype(int), len(grid) - 2)
    spectrum, row = np.zeros((len(voxels), len(grid)), np.float32), np.arange(len(voxels))
    for amplitude, low, part in zip(amplitudes.T, below.T, (place - below).T, strict=True):
        spectrum[row, low] += amplitude * (1 - part)
        spectrum[row, low + 1] += amplitude * part
    return np.asarray(spectrum / np.maximum(amplitudes.sum(axis=1, keepdims=True), 1e-6))


def _describe(solver: GaussNewton, voxels: Compartments) -> dict[str, object]:
    calibration = solver.calibration
    if calibration.fw_t1_source == "default":
        _logger.info(
            "The scan holds too little free water to measure its T1, so %g s is assumed.",
            calibration.fw_t1,
        )
    metadata: dict[str, object] = {
        "FreeWaterSeparated": True,
        "FreeWaterDiffusivity": FW_DIFFUSIVITY,
        "FreeWaterT1": calibration.fw_t1,
        "FreeWaterT1Source": calibration.fw_t1_source,
        "TwoTissueVoxels": int(np.count_nonzero(voxels.amplitudes[:, 1])),
    }
    if solver.has_echoes:
        metadata["FreeWaterR2Star"] = calibration.fw_r2star
    return metadata
