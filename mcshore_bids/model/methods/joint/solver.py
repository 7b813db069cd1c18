"""Penalised Gauss–Newton steps for the joint model, on a chunk of voxels."""

from dataclasses import dataclass

import numpy as np

from mcshore_bids.arrays import Array, RowArrays
from mcshore_bids.model.acquisition import TENSOR_B_LIMIT, Acquisition
from mcshore_bids.model.calibration import Calibration
from mcshore_bids.model.identifiability import separates_free_water
from mcshore_bids.model.kernel import FW_DIFFUSIVITY
from mcshore_bids.model.least_squares import Jacobian
from mcshore_bids.model.methods.joint.penalty import TYPICAL_R2STAR, Penalty, build_penalty
from mcshore_bids.model.methods.joint.prior import (
    ShapePrior,
    reference_x,
    shape_prior,
    shell_at_reference,
)
from mcshore_bids.model.methods.joint.signal import Y00, Compartments, SignalModel
from mcshore_bids.model.methods.joint.tissue import tissue_basis
from mcshore_bids.model.noise import Mismatch, Samples

_TYPICAL_DIFFUSIVITY = 0.7
#: Tissue that diffused as fast as free water, in µm²/ms, could stand in for it.
_FASTEST_TISSUE = 1.8
_DIFFUSIVITY_LIMITS = (0.02, 4.0)
_T1_LIMITS, _RATE_LIMITS = (0.05, 8.0), (-50.0, 300.0)
_BAND_EDGES = (0, TENSOR_B_LIMIT)
#: A step that raises the objective is tried at these shares of its length, and then dropped.
_SHORTER = (0.5, 0.2, 0.05, 0.0)
#: Rounding can raise the objective by this share of the misfit.
_ROUNDING = 1e-5


@dataclass
class Linearised(RowArrays):
    """Some voxels, with their signal (voxels, volumes), its derivatives, and how it fits."""

    voxels: Compartments
    signal: Array
    jacobian: Jacobian
    found: Mismatch


@dataclass
class _Point(RowArrays):
    """The objective at some parameters: its quadratic part, and the rest, which holds the misfit.

    The slopes are half the gradients of the penalty, (voxels, parameters). That of the misfit
    comes from the `residual`.
    """

    at: Linearised
    parameters: Array
    residual: Array
    misfit: Array
    rest: Array
    rest_slope: Array
    quadratic_slope: Array

    def descent(self) -> Array:
        slope = self.rest_slope + self.quadratic_slope
        return np.asarray(self.at.jacobian.project(self.residual) - slope.T)

    def rise_from(self, other: "_Point") -> Array:
        # This is exact for a quadratic, and free of the rounding of its large terms.
        slope = self.quadratic_slope + other.quadratic_slope
        quadratic = np.sum((self.parameters - other.parameters) * slope, axis=1)
        return np.asarray(self.rest - other.rest + quadratic)


class GaussNewton(SignalModel):
    """Fits `Compartments` of one radial order to one acquisition.

    Parameters
    ----------
    acquisition, calibration
    order
        Of the 3D-SHORE basis (Bogusz and Pieciak, equation 7).

    Attributes
    ----------
    priors
        On the shape of a tissue, by the number of tissues in its voxel.
    bands : (volumes,)
        0 where a volume is unweighted, 1 where lightly weighted, and 2 where strongly weighted.
    """

    def __init__(self, acquisition: Acquisition, calibration: Calibration, order: int) -> None:
        echoes = acquisition.echoes
        first_echo = float(echoes[0]) if len(echoes) > 1 else None
        super().__init__(acquisition, calibration, order, first_echo=first_echo)
        self.has_fluid = separates_free_water(acquisition, calibration.fw_diffusivity)
        self.bands = np.searchsorted(_BAND_EDGES, acquisition.bvals)
        self._mobility = calibration.fw_diffusivity / FW_DIFFUSIVITY
        fastest = _FASTEST_TISSUE * self._mobility if self.has_fluid else _DIFFUSIVITY_LIMITS[1]
        self._reference = reference_x(acquisition)
        self._scale_limits = self._reference * np.array([_DIFFUSIVITY_LIMITS[0], fastest])
        self.priors: dict[int, ShapePrior] = {
            1: shape_prior(order, "tissue" if self.has_fluid else "mixed", self._reference)
        }
        if self.has_fluid and acquisition.inversion_times is not None:
            self.priors[2] = shape_prior(order, "shared", self._reference)

    def start(self, pd: Array, md: Array, t1: Array) -> Compartments:
        """Return one isotropic tissue from rough values, with `md` in µm²/ms.

        Parameters
        ----------
        pd : (voxels,)
            In working units.
        md : (voxels,)
        t1 : (voxels,)
            In seconds.

        Returns
        -------
        Compartments
        """
        if self.has_fluid:
            # Free water inflates both, and the first steps need the tissue's.
            md, t1 = np.minimum(md, 0.9 * self._mobility), np.clip(t1, 0.4, 2.0)
        polynomial = np.zeros((len(pd), 1, self.basis.size), np.float32)
        polynomial[:, 0, 0] = pd / Y00
        rest = [np.clip(self._reference * md, *self._scale_limits), TYPICAL_R2STAR + 0 * pd, 0 * pd]
        return Compartments(polynomial, t1[:, None].astype(np.float32), *np.array(rest, np.float32))

    def rescaled(self, voxels: Compartments, order: int, sigma: Array) -> Compartments:
        """Bring voxels of radial order `order` to this basis, on their tissue's own scale."""
        diffusivity = voxels.diffusivity
        if order > 0:
            whole = voxels.polynomial.sum(axis=1)
            mean, _ = shell_at_reference(tissue_basis(order), whole, diffusivity, self._reference)
            # A trace of typical tissue steadies the scale where there is hardly any.
            trace = sigma * self.has_fluid
            mean = np.maximum(mean, 0) + trace * np.exp(
                -_TYPICAL_DIFFUSIVITY * self._mobility * self._reference / diffusivity
            )
            amplitude = np.maximum(voxels.amplitudes.sum(axis=1), 0) + trace + 1e-6
            ratio = -np.log(np.clip(mean / amplitude, np.exp(-1.5), np.exp(-0.6)))
            diffusivity = np.clip(diffusivity * ratio, *self._scale_limits)
        return voxels.expanded(order, self.basis.order, diffusivity)

    def penalty(self, voxels: Compartments, sigma: Array, *, first: bool = False) -> Penalty:
        """Return the priors for noise `sigma` (voxels,). `first` is for a start that is a guess."""
        return build_penalty(
            voxels,
            self.priors[voxels.t1.shape[1]],
            sigma,
            has_echoes=self.has_echoes,
            has_fluid=self.has_fluid,
            first=first,
        )

    def evaluate(self, voxels: Compartments, samples: Samples) -> Linearised:
        """Linearise the model at `voxels`, and compare it with their samples."""
        signal, jacobian = self.linearise(voxels)
        return Linearised(voxels, signal, jacobian, samples.compare(signal))

    def first_guess(self, start: Compartments, signed: Samples, *, bounded: bool) -> Compartments:
        """Return the linearised fit of signals with their sign, around an isotropic `start`."""
        at, sigma = self.evaluate(start, signed), signed.noise.sigma
        return Round(self, at, signed, self.penalty(start, sigma, first=True), bounded).unchecked()

    def improve(
        self,
        start: Compartments | Linearised,
        samples: Samples,
        steps: int,
        *,
        first: bool = False,
        bounded: bool = True,
    ) -> "Round":
        """Lower the objective by a `Round` of steps, none of which raises it.

        Parameters
        ----------
        start, samples
            The voxels, and what was measured there.
        steps
        first
            Whether the start is only a guess.
        bounded
            Keep free water from going negative.
        """
        at = start if isinstance(start, Linearised) else self.evaluate(start, samples)
        penalty = self.penalty(at.voxels, samples.noise.sigma, first=first)
        result = Round(self, at, samples, penalty, bounded)
        for _ in range(steps):
            result.step()
        return result

    def at_limit(self, voxels: Compartments) -> Array:
        """Mark the voxels where a T1 or the transverse rate ended at a limit, or is no decay."""
        lowest, highest = _T1_LIMITS
        stopped = ((voxels.t1 < 1.001 * lowest) | (voxels.t1 > 0.999 * highest)).any(axis=1)
        return np.asarray(stopped | (voxels.r2star <= 0) | (voxels.r2star >= _RATE_LIMITS[1]))

    def parameters(self, voxels: Compartments) -> Array:
        """Stack the parameters as `linearise` orders them, (parameters, voxels)."""
        echoes = [voxels.r2star] if self.has_echoes else []
        polynomial = voxels.polynomial.reshape(len(voxels), -1)
        parts = np.vstack([polynomial.T, np.log(voxels.t1.T), *echoes, voxels.fluid])
        return np.ascontiguousarray(parts)

    def moved(self, voxels: Compartments, change: Array) -> Compartments:
        """Add a `change` (parameters, voxels), and keep each parameter within its limits."""
        moved, log_t1 = self.parameters(voxels) + change, _log_t1(voxels)
        return Compartments(
            moved[: log_t1.start].T.reshape(voxels.polynomial.shape),
            np.exp(np.clip(moved[log_t1].T, *np.log(_T1_LIMITS, dtype=np.float32))),
            voxels.diffusivity,
            np.clip(moved[-2], *_RATE_LIMITS) if self.has_echoes else voxels.r2star,
            moved[-1] * self.has_fluid,
        )


class Round:
    """Steps under one penalty, with the weights and the curvature that hold at their start.

    Attributes
    ----------
    factor
        Of that curvature.
    """

    def __init__(
        self, solver: GaussNewton, at: Linearised, samples: Samples, penalty: Penalty, bounded: bool
    ) -> None:
        self._solver, self._samples, self._penalty = solver, samples, penalty
        self._bounded, self._steps = bounded, 0
        self._planned: tuple[Array, Array] | None = None
        self._precision = at.found.robust(samples.noise.sigma, solver.bands)
        self.factor = penalty.factor(at.jacobian, at.found.information(self._precision))
        self._point = self._score(at, self._precision, penalty)

    @property
    def reached(self) -> Linearised:
        """Where the steps have led."""
        return self._point.at

    @property
    def voxels(self) -> Compartments:
        """The parameters there."""
        return self.reached.voxels

    @property
    def misfit(self) -> Array:
        """The weighted sum of squared residuals there, (voxels,)."""
        return self._point.misfit

    @property
    def progress(self) -> Array:
        """How far one more step should lower the objective, (voxels,)."""
        return self._next()[1]

    def step(self) -> None:
        """Take a step. One that would raise the objective is shortened, or not taken."""
        solver, samples, voxels, change = self._solver, self._samples, self.voxels, self._next()[0]
        at = solver.evaluate(solver.moved(voxels, change), samples)
        reached = self._score(at, self._precision, self._penalty)
        for length in _SHORTER:
            worse = np.flatnonzero(~(reached.rise_from(self._point) <= _ROUNDING * self.misfit))
            if not len(worse):
                break
            part = voxels[worse]
            part = solver.moved(part, length * change[:, worse]) if length else part
            at = solver.evaluate(part, samples[worse])
            reached[worse] = self._score(at, self._precision[worse], self._penalty[worse])
        self._point, self._steps, self._planned = reached, self._steps + 1, None

    def unchecked(self) -> Compartments:
        """Return the voxels one step further, without the cost of looking where that leads."""
        return self._solver.moved(self.voxels, self._next()[0])

    def variance(self, sigma: Array) -> Array:
        """Return the larger of `sigma`² (voxels,) and the variance that the residuals show."""
        freedom = np.maximum(self._samples.count - len(self.factor.lower), 1)
        return np.asarray(np.maximum(self.misfit / freedom, sigma**2))

    def fraction_error(self, variance: Array) -> Array:
        """Return the standard error of the free-water fraction, by the delta method."""
        voxels = self.voxels
        tissues, size = voxels.polynomial.shape[1:]
        tissue = voxels.amplitudes.sum(axis=1)
        gradient = np.zeros((len(self.factor.lower), len(voxels)))
        gradient[: tissues * size : size] = -Y00 * voxels.fluid
        gradient[-1] = tissue
        whitened = self.factor.whiten(gradient / np.maximum(tissue + voxels.fluid, 1e-3) ** 2)
        return np.asarray(np.sqrt(variance * np.sum(whitened**2, axis=0)))

    def _next(self) -> tuple[Array, Array]:
        """Return the next step (parameters, voxels), and how far it should lower the objective."""
        if self._planned:
            return self._planned
        point, voxels = self._point, self.voxels
        if self._steps == 1 and voxels.t1.shape[1] == 1:
            self._penalty = self._penalty.relative(point.parameters.T)
            point.rest_slope += self._penalty.parts(point.parameters.T)[2].T
        descent = point.descent()
        change = self.factor.solve(descent, lowest=-voxels.fluid if self._bounded else None)
        self._planned = _limited(voxels, change), np.sum(change * descent, axis=0)
        return self._planned

    def _score(self, at: Linearised, precision: Array, penalty: Penalty) -> _Point:
        parameters = self._solver.parameters(at.voxels)
        residual, misfit = at.found.score(precision)
        quadratic, value, slope = penalty.parts(parameters)
        return _Point(at, parameters.T, residual, misfit, misfit + value, slope.T, quadratic.T)


def _limited(voxels: Compartments, change: Array) -> Array:
    """Cut short a long step in T1, in which the signal is far from linear."""
    return np.asarray(change / np.maximum(1, np.abs(change[_log_t1(voxels)]).max(axis=0) / 0.4))


def _log_t1(voxels: Compartments) -> slice:
    tissues, size = voxels.polynomial.shape[1:]
    return slice(tissues * size, tissues * (size + 1))
