"""The joint model's parameters, its signal and its derivatives.

s = Σ_c R(TI | T1_c)·exp(−bD)·P_c(b, u)·exp(−ΔTE·R2*) + p·R(TI | T1_fw)·exp(−b·D_fw − ΔTE·R2*_fw)

P_c is a 3D-SHORE expansion (Bogusz and Pieciak, equation 7) in its polynomial form, so each tissue
is a sum of the atoms of their equation 8, and free water is one atom of their equation 4. ΔTE
counts from the shortest echo.
"""

from dataclasses import dataclass

import numpy as np

from mcshore_bids.arrays import Array, RowArrays
from mcshore_bids.jit import compiled
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.basis import B_UNIT
from mcshore_bids.model.calibration import Calibration
from mcshore_bids.model.kernel import recovery_and_slope
from mcshore_bids.model.least_squares import Jacobian, Terms
from mcshore_bids.model.methods.joint.tissue import tissue_basis

Y00 = float(1 / np.sqrt(4 * np.pi))
#: Free and bound magnetisation even out in about this time, in seconds.
_TRANSFER_TIME = 0.07
#: The bound pool grows with 1/T1, from none at this rate, in 1/s.
_WATER_RATE = 0.25
#: Volumes whose directions and b-values are this close share a row of the normal equations.
_SAME_DIRECTION, _SAME_B = np.cos(np.radians(4)), 0.01


@dataclass
class Compartments(RowArrays):
    """The parameters of some voxels, as float32.

    Attributes
    ----------
    polynomial : (voxels, tissues, basis size)
    t1 : (voxels, tissues)
    diffusivity : (voxels,)
        The D of the basis, in 1/`B_UNIT`.
    r2star, fluid : (voxels,)
        The tissue's R2* and the amplitude p of free water.
    """

    polynomial: Array
    t1: Array
    diffusivity: Array
    r2star: Array
    fluid: Array

    @property
    def amplitudes(self) -> Array:
        """Each tissue's signal at b = 0, (voxels, tissues)."""
        return self.polynomial[..., 0] * Y00

    def with_tissues(self, count: int) -> "Compartments":
        """Return a copy with the first `count` tissues, adding empty ones if need be."""
        kept = np.minimum(np.arange(count), self.t1.shape[1] - 1)
        polynomial = self.polynomial[:, kept] * (kept == np.arange(count))[:, None]
        rest = (array.copy() for array in (self.diffusivity, self.r2star, self.fluid))
        return Compartments(polynomial, self.t1[:, kept], *rest)

    def expanded(self, order: int, new_order: int, diffusivity: Array) -> "Compartments":
        """Return nearly the same signals in another basis, by a Taylor series in b."""
        old, new = tissue_basis(order), tissue_basis(new_order)
        same_harmonic = np.equal.outer(old.harmonic, new.harmonic)
        change = (diffusivity - self.diffusivity).astype(np.float32)[:, None]
        flat = self.polynomial.reshape(-1, old.size)
        change = np.repeat(change, self.t1.shape[1], axis=0)
        polynomial, term = np.zeros((len(flat), new.size), np.float32), np.ones_like(change)
        for power in range(new.degree.max() + 1 if change.any() else 1):
            raised = same_harmonic & np.equal.outer(old.degree + power, new.degree)
            polynomial += flat @ raised.astype(np.float32) * term
            term = term * change / (power + 1)
        return Compartments(
            polynomial.reshape(*self.t1.shape, new.size),
            self.t1.copy(),
            diffusivity.astype(np.float32),
            self.r2star.copy(),
            self.fluid.copy(),
        )


class SignalModel:
    """Evaluates `Compartments` of one radial order on one acquisition.

    Parameters
    ----------
    first_echo
        The echo time at which amplitudes are defined, or ``None`` to ignore echo times.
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
        self.terms = Terms(self.basis.terms(acquisition), _encodings(acquisition))
        self.b = (acquisition.bvals / B_UNIT).astype(np.float32)
        self.delay = np.zeros(len(acquisition), np.float32)
        if first_echo is not None and acquisition.echo_times is not None:
            self.delay[:] = acquisition.echo_times - first_echo
        self.has_echoes = bool(self.delay.any())
        fading = np.exp(
            -acquisition.bvals * calibration.fw_diffusivity - self.delay * calibration.fw_r2star
        )
        fluid = recovery_and_slope(
            acquisition,
            np.array([calibration.fw_t1]),
            calibration.efficiency + calibration.transfer,
        )
        self.fluid_atom, self.fluid_slope = (np.float32(part[0] * fading) for part in fluid)
        # Volumes share a few inversion times and shells, so each exponential is taken only once.
        timings = [acquisition.inversion_times, acquisition.repetition_times]
        first, self._time_of = _distinct(len(acquisition), timings)
        self._times = acquisition[first]
        first, self._weighting_of = _distinct(len(acquisition), [self.b, self.delay])
        self._weightings = np.array([self.b[first], self.delay[first]])

    def linearise(self, voxels: Compartments) -> tuple[Array, Jacobian]:
        """Return the signal (voxels, volumes) and its derivatives.

        The parameters are each tissue's polynomial, each log T1, then R2* where echoes differ,
        then p.
        """
        decay = np.exp(np.column_stack([voxels.diffusivity, voxels.r2star]) @ -self._weightings)
        fluid = voxels.fluid[:, None] * self.fluid_atom
        signal = fluid.copy() if self.has_echoes else fluid
        blocks, columns = [], []
        for polynomial, t1 in zip(voxels.polynomial.swapaxes(0, 1), voxels.t1.T, strict=True):
            curve, slope = self._recovery(t1)
            blocks.append(np.empty_like(signal))
            columns.append(polynomial @ self.terms.rows)
            factors = curve, slope, self._time_of, decay, self._weighting_of
            _add_tissue(*factors, signal, blocks[-1], columns[-1])
        if self.has_echoes:
            columns.append((fluid - signal) * self.delay)
        columns.append(np.broadcast_to(self.fluid_atom, signal.shape))
        return signal, Jacobian(self.terms, blocks, columns)

    def _recovery(self, t1: Array) -> tuple[Array, Array]:
        """Return the tissue's R and its derivative in log T1, at each distinct timing."""
        curve, slope = recovery_and_slope(self._times, t1, self.calibration.efficiency)
        if (transfer := self.calibration.transfer) and self._times.inversion_times is not None:
            times, rate = self._times.inversion_times.astype(np.float32), 1 / t1[:, None]
            slow, fast = np.exp(-times * rate), np.exp(-times / _TRANSFER_TIME)
            growth = transfer / (1 - _WATER_RATE)
            share = growth * (rate - _WATER_RATE)
            curve += (share - transfer) * slow - share * fast
            slope += rate * ((share - transfer) * times * slow - growth * (slow - fast))
        return curve, slope


def _encodings(acquisition: Acquisition) -> Array:
    """Label each volume with the first that has nearly its gradient."""
    b, vectors = acquisition.bvals.astype(np.float32), acquisition.bvecs.astype(np.float32)
    aligned = (np.abs(vectors @ vectors.T) > _SAME_DIRECTION) | acquisition.b0_mask
    return np.asarray(np.argmax(aligned & (np.abs(b - b[:, None]) <= _SAME_B * b), axis=1))


def _distinct(count: int, keys: list[Array | None]) -> tuple[Array, Array]:
    """Return a volume with each combination of `keys`, and each volume's combination."""
    table = np.column_stack([np.zeros(count) if key is None else key for key in keys])
    _, first, inverse = np.unique(table, axis=0, return_index=True, return_inverse=True)
    return first, inverse.ravel().astype(np.uint32)


@compiled
def _add_tissue(
    curve: Array,
    slope: Array,
    time_of: Array,
    decay: Array,
    weighting_of: Array,
    signal: Array,
    block: Array,
    shape: Array,
) -> None:
    """Add to `signal`, fill `block`, and turn the polynomial's `shape` into the T1 derivative."""
    for v in range(len(signal)):
        for i in range(signal.shape[1]):
            faded = decay[v, weighting_of[i]]
            weight = curve[v, time_of[i]] * faded
            block[v, i] = weight
            signal[v, i] += weight * shape[v, i]
            shape[v, i] *= slope[v, time_of[i]] * faded
