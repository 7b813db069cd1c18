"""The joint model's parameters, its signal and its derivatives.

s = Σ_c R(TI | T1_c)·exp(−bD)·P_c(b, u)·exp(−ΔTE·R2(b)) + p·R(TI | T1_fw)·exp(−b·D_fw − ΔTE·R2_fw)

P_c is a 3D-SHORE expansion (Bogusz and Pieciak, equation 7) in its polynomial form, so each tissue
is a sum of the atoms of their equation 8, and free water is one atom of their equation 4. ΔTE
counts from the shortest echo. The tissue's transverse rate is R2(b) = R2* + ΔR2·(1 − exp(−b·D_R2)),
since the water that is left at high b, mostly in axons, has another T2 than the rest.
"""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from mcshore_bids.arrays import Array, RowArrays
from mcshore_bids.jit import compiled
from mcshore_bids.model.acquisition import Acquisition, distinct_rows
from mcshore_bids.model.basis import B_UNIT
from mcshore_bids.model.calibration import Calibration
from mcshore_bids.model.kernel import recovery_and_slope
from mcshore_bids.model.least_squares import Jacobian, Terms
from mcshore_bids.model.methods.joint.tissue import tissue_basis

Y00 = float(1 / np.sqrt(4 * np.pi))
#: The time constant, in s, of the exchange between free and bound (macromolecular) protons.
_TRANSFER_TIME = 0.07
#: The bound pool is taken to grow linearly with 1/T1, and to vanish at this 1/T1 of CSF, in 1/s.
_WATER_RATE = 0.25
#: The D_R2 above, in µm²/ms: by how much the water that fades with b outruns the water that stays.
_R2_DIFFUSIVITY = 0.5
#: Volumes within 4° and 1% in b of each other share a row of the approximate Hessian.
_SAME_DIRECTION, _SAME_B = np.cos(np.radians(4)), 0.01


@dataclass
class Compartments(RowArrays):
    """The parameters of some voxels, as float32.

    Attributes
    ----------
    polynomial : (voxels, tissues, basis size)
        The coefficients of b^d·Y_lm in each P_c, with b in ms/µm².
    t1 : (voxels, tissues)
        In seconds.
    diffusivity : (voxels,)
        The D of the basis, in µm²/ms. It is set between iterations, and not fitted by a step.
    r2star, r2_change : (voxels,)
        The tissue's R2* at b = 0, and its change ΔR2 towards high b, in 1/s.
    free_water : (voxels,)
        The amplitude p.
    """

    polynomial: Array
    t1: Array
    diffusivity: Array
    r2star: Array
    r2_change: Array
    free_water: Array

    @property
    def amplitudes(self) -> Array:
        """Each tissue's signal at b = 0, (voxels, tissues)."""
        return self.polynomial[..., 0] * Y00

    @property
    def fw_fraction(self) -> Array:
        """Free water's fraction of the signal at b = 0, (voxels,)."""
        total = self.free_water + self.amplitudes.sum(axis=1)
        return np.asarray(self.free_water / np.maximum(total, 1e-3))

    def with_tissues(self, count: int) -> "Compartments":
        """Return a copy with the first `count` tissues, adding empty ones if need be."""
        kept = np.minimum(np.arange(count), self.t1.shape[1] - 1)
        polynomial = self.polynomial[:, kept] * (kept == np.arange(count))[:, None]
        rest = self.diffusivity, self.r2star, self.r2_change, self.free_water
        return Compartments(polynomial, self.t1[:, kept], *(array.copy() for array in rest))

    def expanded(self, order: int, new_order: int, diffusivity: Array) -> "Compartments":
        """Return nearly the same signals in the basis of `new_order`, with the scale `diffusivity`.

        The polynomial is multiplied by the Taylor series of exp(b·(D_new − D)), by Horner's rule,
        and truncated. `order` is the present radial order.
        """
        steps, tissues = _raising(order, new_order), self.t1.shape[1]
        change = np.repeat(diffusivity - self.diffusivity, tissues).astype(np.float32)
        flat = self.polynomial.reshape(len(change), -1).T
        polynomial = steps[-1] @ flat if change.any() else steps[0] @ flat
        for power in range(len(steps) - 1 if change.any() else 0, 0, -1):
            polynomial *= change / power
            polynomial += steps[power - 1] @ flat
        return Compartments(
            polynomial.T.reshape(*self.t1.shape, -1),
            self.t1.copy(),
            diffusivity.astype(np.float32),
            self.r2star.copy(),
            self.r2_change.copy(),
            self.free_water.copy(),
        )


class SignalModel:
    """Evaluates `Compartments` of one radial order on one acquisition.

    Amplitudes are defined at the echo time `first_echo`. With ``None``, echo times are ignored.

    Attributes
    ----------
    b, delay : (volumes,)
        The b-values in ms/µm², and ΔTE in seconds.
    free_water_atom, free_water_slope : (volumes,)
        The signal of free water of unit amplitude, and its derivative in log T1_fw.
    """

    def __init__(
        self,
        acquisition: Acquisition,
        calibration: Calibration,
        order: int,
        *,
        first_echo: float | None,
    ) -> None:
        self.acquisition, self.calibration = acquisition, calibration
        self.basis = tissue_basis(order)
        self.terms = _terms(acquisition, order)
        self.b = (acquisition.bvals / B_UNIT).astype(np.float32)
        self.delay = np.zeros(len(acquisition), np.float32)
        if first_echo is not None and acquisition.echo_times is not None:
            self.delay[:] = acquisition.echo_times - first_echo
        self.has_echoes = bool(self.delay.any())
        decay = np.exp(
            -acquisition.bvals * calibration.fw_diffusivity - self.delay * calibration.fw_r2star
        )
        curve, slope = recovery_and_slope(
            acquisition,
            np.array([calibration.fw_t1]),
            calibration.efficiency + calibration.transfer,
        )
        self.free_water_atom = (curve[0] * decay).astype(np.float32)
        self.free_water_slope = (slope[0] * decay).astype(np.float32)
        # Volumes share a few inversion times and shells, so each exponential is taken only once.
        timings = [acquisition.inversion_times, acquisition.repetition_times]
        first, time_of = distinct_rows(0 * self.b, *timings)
        self._times = acquisition[first]
        first, weighting_of = distinct_rows(self.b, self.delay)
        self._delay_at_high_b = self.delay * -np.expm1(-_R2_DIFFUSIVITY * self.b)
        self._weightings = np.array([self.b, self.delay, self._delay_at_high_b])[:, first]
        self._indices = np.column_stack([self.terms.row, time_of, weighting_of])

    def linearise(self, voxels: Compartments) -> tuple[Array, Jacobian]:
        """Return the signal (voxels, volumes) and its derivatives.

        The parameters are each tissue's polynomial, each log T1, then R2* and ΔR2 where echoes
        differ, then p.
        """
        decay = np.exp(
            -self._weightings.T @ np.array([voxels.diffusivity, voxels.r2star, voxels.r2_change])
        )
        tissues, size = voxels.t1.shape[1], (len(self.b), len(voxels))
        shapes = self.terms.distinct @ voxels.polynomial.transpose(1, 2, 0)
        curves = np.array([self._recovery(t1) for t1 in voxels.t1.T])
        signal, blocks = np.empty(size, np.float32), np.empty((tissues, *size), np.float32)
        columns = np.empty((tissues + 2 * self.has_echoes + 1, *size), np.float32)
        water = self.free_water_atom, voxels.free_water.astype(np.float32)
        _assemble(shapes, curves, decay, self._indices, *water, signal, blocks, columns)
        if self.has_echoes:
            minus_tissue = columns[-1] * voxels.free_water - signal
            np.multiply(minus_tissue, self.delay[:, None], out=columns[-3])
            np.multiply(minus_tissue, self._delay_at_high_b[:, None], out=columns[-2])
        return signal.T, Jacobian(self.terms, blocks.mT, columns.mT)

    def _recovery(self, t1: Array) -> tuple[Array, Array]:
        """Return the tissue's R and its derivative in log T1, (distinct timings, voxels).

        Magnetisation transfer makes recovery biexponential: the bound pool restores a fraction m
        within `_TRANSFER_TIME`, which adds (m − m₁)·exp(−TI/T1) − m·exp(−TI/T_transfer) to R. Here
        m₁ is m at a T1 of 1 s, which the calibration's efficiency already allows for. A volume
        without inversion has no such term.
        """
        curve, slope = (
            x.T for x in recovery_and_slope(self._times, t1, self.calibration.efficiency)
        )
        if (transfer := self.calibration.transfer) and self._times.recovery_times is not None:
            times, rate = self._times.recovery_times.astype(np.float32)[:, None], 1 / t1
            inverted = self._times.inverted[:, None]
            slow, fast = (
                inverted * np.exp(-times * rate),
                inverted * np.exp(-times / _TRANSFER_TIME),
            )
            growth = transfer / (1 - _WATER_RATE)
            restored = growth * (rate - _WATER_RATE)
            curve += (restored - transfer) * slow - restored * fast
            slope += rate * ((restored - transfer) * times * slow - growth * (slow - fast))
        return curve, slope


@cache
def _raising(order: int, new_order: int) -> Array:
    """Return the matrices (powers, new size, size) that multiply a polynomial by b^power."""
    old, new = tissue_basis(order), tissue_basis(new_order)
    rise, powers = np.subtract.outer(new.degree, old.degree), np.arange(new.degree.max() + 1)
    raised = np.equal.outer(powers, rise) & np.equal.outer(new.harmonic, old.harmonic)
    return raised.astype(np.float32)


@lru_cache(maxsize=4)  # The calibration builds a model for each of its trial values.
def _terms(acquisition: Acquisition, order: int) -> Terms:
    """Return the polynomial's terms, with volumes of nearly the same gradient grouped."""
    b, vectors = acquisition.bvals.astype(np.float32), acquisition.bvecs.astype(np.float32)
    aligned = (np.abs(vectors @ vectors.T) > _SAME_DIRECTION) | acquisition.b0_mask
    groups = np.argmax(aligned & (np.abs(b - b[:, None]) <= _SAME_B * b), axis=1)
    return Terms(tissue_basis(order).terms(acquisition), groups)


@compiled
def _assemble(
    shapes: Array,
    curves: Array,
    decay: Array,
    indices: Array,
    atom: Array,
    free_water: Array,
    signal: Array,
    blocks: Array,
    columns: Array,
) -> None:
    """Fill `signal`, and the Jacobian's `blocks` and `columns`, with products of the factors.

    For each volume, `indices` gives its row in `shapes` (P), `curves` (R) and `decay`.
    """
    last = len(columns) - 1
    for i in range(len(signal)):
        row, time, weighting, water = indices[i, 0], indices[i, 1], indices[i, 2], atom[i]
        for v in range(len(free_water)):
            signal[i, v], columns[last, i, v] = water * free_water[v], water
        for k in range(len(shapes)):
            for v in range(len(free_water)):
                attenuation, shape = decay[weighting, v], shapes[k, row, v]
                blocks[k, i, v] = weight = curves[k, 0, time, v] * attenuation
                signal[i, v] += weight * shape
                columns[k, i, v] = shape * curves[k, 1, time, v] * attenuation
