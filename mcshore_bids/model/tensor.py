"""Relax-DTI: one T1 and one diffusion tensor a voxel, fitted over all inversion times.

s = PD·R(TI | T1)·exp(−b·uᵀDu). ZEBRA has too few directions at any one inversion time for
ordinary DTI.
"""

from dataclasses import dataclass

import numpy as np

from mcshore_bids.arrays import Array, RowArrays
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.basis import B_UNIT
from mcshore_bids.model.kernel import recovery, recovery_and_slope
from mcshore_bids.model.least_squares import Cholesky, Jacobian, Terms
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
        matrices = self.elements[:, [[0, 3, 4], [3, 1, 5], [4, 5, 2]]]
        values = np.maximum(np.linalg.eigvalsh(matrices), 0)
        power = np.maximum(np.mean(values**2, axis=1), 1e-30)
        return np.asarray(np.sqrt(1.5 * values.var(axis=1) / power))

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
    signed, t1 = np.asarray(signed, np.float32), np.asarray(t1_start, np.float32)
    present = ~np.isnan(signed)
    signed = np.where(present, signed, 0)
    curve, slope = recovery_and_slope(acquisition, t1, efficiency)
    solution = _fit_logarithms(terms, signed, curve)
    for _ in range(steps):
        relaxed = np.exp(np.minimum(solution.T @ terms.rows, np.float32(_LARGEST_EXPONENT)))
        relaxed *= present
        predicted = relaxed * curve
        step = _damped_step(Jacobian(terms, [predicted], [relaxed * slope]), signed - predicted)
        # Far from the optimum the exponentials are not linear enough for a long step.
        step /= np.maximum(1, 2 * np.abs(step).max(axis=0))
        solution += step[:-1]
        t1 = np.clip(t1 * np.exp(step[-1]), *_T1_LIMITS)
        curve, slope = recovery_and_slope(acquisition, t1, efficiency)
    elements = (solution[1:].T @ free / B_UNIT).astype(np.float32)
    pd = np.exp(np.minimum(solution[0], _LARGEST_EXPONENT))
    return Tensors(pd, t1, elements, np.full(len(t1), efficiency, np.float32))


def _fit_logarithms(terms: Terms, signed: Array, curve: Array) -> Array:
    relaxed = np.maximum(signed * curve / (curve**2 + np.float32(1e-6)), np.float32(1e-4))
    weight = np.minimum(relaxed * np.abs(curve), np.abs(signed))
    return _damped_step(Jacobian(terms, [weight], []), weight * np.log(relaxed))


def _damped_step(jacobian: Jacobian, residual: Array) -> Array:
    matrix = jacobian.normal()
    diagonal = np.arange(len(matrix))
    matrix[diagonal, diagonal] += 1e-6 * matrix[0, 0]
    return Cholesky(matrix).solve(jacobian.project(residual))


def _b_matrix(acquisition: Acquisition) -> Array:
    x, y, z = acquisition.bvecs.T
    products = np.column_stack([x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z])
    return np.asarray(acquisition.bvals[:, None] * products)
