"""Relax-DTI: one T1 and one diffusion tensor a voxel, fitted over all inversion times.

s = PD·R(TI | T1)·exp(−b·uᵀDu). ZEBRA has too few directions at any one inversion time for
ordinary DTI.
"""

from dataclasses import dataclass

import numpy as np

from mcshore_bids.arrays import Array, RowArrays
from mcshore_bids.jit import compiled
from mcshore_bids.model.acquisition import Acquisition, distinct_rows
from mcshore_bids.model.basis import B_UNIT
from mcshore_bids.model.cumulants import tensor_indices
from mcshore_bids.model.kernel import recovery, recovery_and_slope
from mcshore_bids.model.least_squares import Cholesky, Jacobian, Terms, lanes
from mcshore_bids.model.voxels import Rows

_T1_LIMITS = (0.02, 10.0)
#: Bounds the logarithm of a prediction in working units, where PD is near 100.
_LARGEST_EXPONENT = 20.0


@dataclass
class Tensors(RowArrays):
    """Fitted tensors. `elements` holds Dxx, Dyy, Dzz, Dxy, Dxz and Dyz, in mm²/s."""

    pd: Array
    t1: Array
    elements: Array
    efficiency: Array

    @property
    def md(self) -> Array:
        """Mean diffusivity."""
        return np.asarray(self.elements[:, :3].mean(axis=1))

    @property
    def fa(self) -> Array:
        """Fractional anisotropy, with negative eigenvalues counted as zero, as in DIPY."""
        return tensor_indices(self.elements)["fa"]

    def predict(self, acquisition: Acquisition, rows: Rows) -> Array:
        """Return the signed signal (rows, volumes)."""
        part = self[rows]
        exponent = np.minimum(-part.elements @ _b_matrix(acquisition).T, _LARGEST_EXPONENT)
        relaxed = part.pd[:, None] * np.exp(exponent)
        return np.asarray(relaxed * recovery(acquisition, part.t1, part.efficiency))


def determines_tensor(acquisition: Acquisition) -> bool:
    """Tell whether the gradients fix all six elements."""
    design = _b_matrix(acquisition)[~acquisition.b0_mask]
    return len(design) >= 6 and bool(np.linalg.cond(design) < 100)


def fit_tensors(
    acquisition: Acquisition,
    signed: Array,
    t1_start: Array,
    efficiency: float,
    *,
    isotropic: bool = False,
    steps: int = 5,
) -> Tensors:
    """Fit signed signals (voxels, volumes) by least squares. `isotropic` gives Relax-ADC.

    A weighted fit of the logarithms starts `steps` Gauss–Newton steps.

    Parameters
    ----------
    acquisition
    signed : (voxels, volumes)
        In working units, and NaN where a sample is missing.
    t1_start : (voxels,)
        In seconds.
    efficiency
        Of the inversion.
    isotropic, steps

    Returns
    -------
    Tensors
        One row a voxel.
    """
    free = np.array([[1.0, 1, 1, 0, 0, 0]]) if isotropic else np.eye(6)
    weighting = _b_matrix(acquisition) @ free.T / B_UNIT
    terms = Terms(np.column_stack([np.ones(len(acquisition)), -weighting]))
    first, time_of = distinct_rows(
        0 * acquisition.bvals, acquisition.inversion_times, acquisition.repetition_times
    )
    times, measured, t1 = acquisition[first], lanes(signed), np.asarray(t1_start, np.float32)
    curve = recovery_and_slope(times, t1, efficiency)[0].T[time_of]
    solution = _fit_logarithms(terms, np.where(np.isnan(measured), 0, measured).T, curve.T)
    parts = np.empty((3, *measured.shape), np.float32)
    for _ in range(steps):
        relaxed = np.exp(np.minimum(terms.distinct @ solution, np.float32(_LARGEST_EXPONENT)))
        curve, slope = recovery_and_slope(times, t1, efficiency)
        _linearise(measured, relaxed, terms.row, curve.T, slope.T, time_of, *parts)
        step = _damped_step(Jacobian(terms, parts.mT[:1], parts.mT[1:2]), parts[2].T)
        # Far from the optimum the exponentials are not linear enough for a long step.
        step /= np.maximum(1, 2 * np.abs(step).max(axis=0))
        solution += step[:-1]
        t1 = np.clip(t1 * np.exp(step[-1]), *_T1_LIMITS)
    elements = (solution[1:].T @ free / B_UNIT).astype(np.float32)
    pd = np.exp(np.minimum(solution[0], _LARGEST_EXPONENT))
    return Tensors(pd, t1, elements, np.full(len(t1), efficiency, np.float32))


def _fit_logarithms(terms: Terms, signed: Array, curve: Array) -> Array:
    relaxed = np.maximum(signed * curve / (curve**2 + np.float32(1e-6)), np.float32(1e-4))
    weight = np.minimum(relaxed * np.abs(curve), np.abs(signed))
    return _damped_step(Jacobian(terms, weight[None], []), weight * np.log(relaxed))


def _damped_step(jacobian: Jacobian, residual: Array) -> Array:
    matrix = jacobian.normal()
    diagonal = np.arange(len(matrix))
    matrix[diagonal, diagonal] += 1e-6 * matrix[0, 0]
    return Cholesky(matrix).solve(jacobian.project(residual))


def _b_matrix(acquisition: Acquisition) -> Array:
    x, y, z = acquisition.bvecs.T
    products = np.column_stack([x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z])
    return np.asarray(acquisition.bvals[:, None] * products)


@compiled
def _linearise(
    measured: Array,
    relaxed: Array,
    row_of: Array,
    curve: Array,
    slope: Array,
    time_of: Array,
    predicted: Array,
    in_t1: Array,
    residual: Array,
) -> None:
    """Fill the last three arrays, with zeros where a sample is missing."""
    zero = np.float32(0)
    for i in range(len(measured)):
        row, time = row_of[i], time_of[i]
        for v in range(measured.shape[1]):
            value, level = measured[i, v], relaxed[row, v]
            value, level = (zero, zero) if np.isnan(value) else (value, level)
            predicted[i, v] = signal = level * curve[time, v]
            in_t1[i, v], residual[i, v] = level * slope[time, v], value - signal
