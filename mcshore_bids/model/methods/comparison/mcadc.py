"""MC-ADC: a non-negative spectrum over T1 and an isotropic diffusivity, by DR-CSI or SPIJN."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.estimate import Estimate
from mcshore_bids.model.fit_data import FitData
from mcshore_bids.model.flags import Flag
from mcshore_bids.model.kernel import recovery, t1_grid
from mcshore_bids.model.methods.comparison.drcsi import solve_dr_csi
from mcshore_bids.model.methods.paper.spectrum import spectrum_maps
from mcshore_bids.model.methods.paper.spijn import JointProblem
from mcshore_bids.model.voxels import Rows

#: The paper's diffusivities, in mm²/s, and its weight for both penalties.
_DIFFUSIVITIES = np.geomspace(1e-4, 1e-2, 50)
_LAMBDA = 1e-2
#: Directions in which the dictionary is weaker than this share of its strongest are dropped.
_RANK_TOLERANCE = 1e-4


@dataclass(frozen=True)
class CorrelationSpectra:
    """Each voxel's spectrum over T1 and diffusivity.

    Attributes
    ----------
    t1 : (T1 values,) ndarray
        In seconds.
    efficiency : float
        Of the inversion.
    amplitudes : (rows, T1 values · diffusivities) csr_array
        In the scan's working units. The diffusivity changes fastest.
    """

    t1: Array
    efficiency: float
    amplitudes: sparse.csr_array

    def predict(self, acquisition: Acquisition, rows: Rows) -> Array:
        """Sum the spectrum over its kernels: equation 2, the discrete form of equation 1.

        Parameters
        ----------
        acquisition : Acquisition
        rows : slice or ndarray

        Returns
        -------
        (rows, volumes) ndarray
            Signed, in the scan's working units.
        """
        return self.amplitudes[rows] @ _dictionary(acquisition, self.t1, self.efficiency)


def fit_dr_csi(scan: FitData) -> Estimate:
    """Fit with a penalty on the differences between neighbouring voxels.

    Parameters
    ----------
    scan : FitData
        On a grid with three axes.

    Returns
    -------
    Estimate
        With the `spectrum_maps`. If the solver did not settle, every voxel is flagged.
    """
    amplitudes, settled = solve_dr_csi(*_compress(scan), scan.voxels.layout, _LAMBDA, scan.workers)
    flags = np.full(len(scan), 0 if settled else Flag.NOT_CONVERGED, np.uint8)
    return _estimate(scan, amplitudes, flags)


def fit_spijn(scan: FitData) -> Estimate:
    """Fit with a penalty on the number of atoms that the whole scan uses.

    Parameters
    ----------
    scan : FitData

    Returns
    -------
    Estimate
        With the `spectrum_maps`.
    """
    problem = JointProblem(*_compress(scan), scan.workers)
    return _estimate(scan, problem.amplitudes(problem.solve(_LAMBDA)))


def _dictionary(acquisition: Acquisition, t1: Array, efficiency: float) -> Array:
    """Return the kernels of equation 4, (T1 values · diffusivities, volumes)."""
    decay = np.exp(-np.outer(_DIFFUSIVITIES, acquisition.bvals))
    atoms = recovery(acquisition, t1, efficiency)[:, None] * decay
    return np.asarray(atoms).reshape(-1, len(acquisition))


def _compress(scan: FitData) -> tuple[Array, Array]:
    """Return atoms and signals in the few dimensions that the atoms span: 35 for MUDI's 448.

    One more holds the length of the rest of each signal, so that norms and misfits are kept.
    """
    t1 = t1_grid(scan.options.t1_points)
    atoms = _dictionary(scan.acquisition, t1, scan.calibration.efficiency)
    strengths, directions = np.linalg.eigh(atoms.T @ atoms)
    span = directions[:, strengths > _RANK_TOLERANCE**2 * strengths[-1]]

    def project(rows: slice) -> Array:
        signals = scan.signed(rows).astype(float)
        inside = signals @ span
        return np.column_stack([inside, np.linalg.norm(signals - inside @ span.T, axis=1)])

    return np.pad(atoms @ span, [(0, 0), (0, 1)]), scan.workers.gather(project, len(scan))


def _estimate(scan: FitData, amplitudes: sparse.csr_array, flags: Array | None = None) -> Estimate:
    t1 = t1_grid(scan.options.t1_points)
    over_t1 = amplitudes @ np.repeat(np.eye(len(t1), dtype=np.float32), len(_DIFFUSIVITIES), axis=0)
    return Estimate(
        predictor=CorrelationSpectra(t1, scan.calibration.efficiency, amplitudes),
        parameters=spectrum_maps(over_t1, t1, scan.options.fw_threshold),
        flags=flags,
        t1_grid=t1,
        metadata={"Lambda": _LAMBDA, "DiffusivityGrid": _DIFFUSIVITIES.tolist()},
    )
