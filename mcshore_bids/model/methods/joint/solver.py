"""Penalised Gauss–Newton steps for the joint model, on a chunk of voxels."""

from dataclasses import dataclass

import numpy as np

from mcshore_bids.arrays import Array, RowArrays
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.calibration import Calibration
from mcshore_bids.model.identifiability import separates_free_water
from mcshore_bids.model.kernel import FW_DIFFUSIVITY
from mcshore_bids.model.least_squares import Cholesky, Jacobian
from mcshore_bids.model.methods.joint.penalty import TYPICAL_R2STAR, Penalty, build_penalty
from mcshore_bids.model.methods.joint.prior import (
    ShapePrior,
    reference_x,
    shape_prior,
    shell_at_reference,
)
from mcshore_bids.model.methods.joint.signal import Y00, Compartments, SignalModel
from mcshore_bids.model.noise import Samples
from mcshore_bids.model.voxels import Rows

_TYPICAL_DIFFUSIVITY = 0.7
#: Tissue that diffused as fast as free water, in µm²/ms, could stand in for it.
_FASTEST_TISSUE = 1.8
_DIFFUSIVITY_LIMITS = (0.02, 4.0)
_T1_LIMITS, _RATE_LIMITS = (0.05, 8.0), (-50.0, 300.0)
_BAND_EDGES = (0, 1300)
#: A step that raises the objective is tried at these shares of its length, and then dropped.
_SHORTER = (0.5, 0.2, 0.05, 0.0)
#: Rounding can raise the objective by this share of the misfit.
_ROUNDING = 1e-5


@dataclass(frozen=True)
class Round:
    """The outcome of some steps under one penalty.

    Attributes
    ----------
    voxels
    factor
        Of the objective's curvature where the steps began.
    misfit, count : (voxels,)
        The weighted sum of squared residuals, and the number of samples in it.
    gain, progress : (voxels,)
        How far the steps lowered the objective, and how far one more should.
    """

    voxels: Compartments
    factor: Cholesky
    misfit: Array
    count: Array
    gain: Array
    progress: Array

    def variance(self, sigma: Array) -> Array:
        """Return the larger of `sigma`² (voxels,) and the variance that the residuals show."""
        freedom = np.maximum(self.count - len(self.factor.lower), 1)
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


@dataclass
class _Point(RowArrays):
    """The objective at some parameters: its quadratic part, and the rest, which holds the misfit.

    The slopes are half the gradients, (voxels, parameters).
    """

    parameters: Array
    misfit: Array
    rest: Array
    rest_slope: Array
    quadratic_slope: Array

    def descent(self) -> Array:
        return np.asarray(-(self.rest_slope + self.quadratic_slope).T)

    def rise_from(self, other: "_Point") -> Array:
        # This is exact for a quadratic, and free of the rounding of its large terms.
        slope = self.quadratic_slope + other.quadratic_slope
        return np.asarray(
            self.rest - other.rest + np.vecdot(self.parameters - other.parameters, slope)
        )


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
    bands : (bands, volumes)
        The volumes that are unweighted, lightly weighted and strongly weighted.
    """

    def __init__(self, acquisition: Acquisition, calibration: Calibration, order: int) -> None:
        echoes = acquisition.echoes
        first_echo = float(echoes[0]) if len(echoes) > 1 else None
        super().__init__(acquisition, calibration, order, first_echo=first_echo)
        self.has_fluid = separates_free_water(acquisition, calibration.fw_diffusivity)
        band = np.searchsorted(_BAND_EDGES, acquisition.bvals)
        self.bands = np.equal.outer(np.unique(band), band).astype(np.float32)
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
            same = voxels.expanded(order, self.basis.order, diffusivity)
            whole = same.polynomial.sum(axis=1)
            mean, _ = shell_at_reference(self.basis, whole, diffusivity, self._reference)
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

    def first_guess(self, start: Compartments, signed: Samples, *, bounded: bool) -> Compartments:
        """Return the linearised fit of signals with their sign, around an isotropic `start`."""
        penalty = self.penalty(start, signed.noise.sigma, first=True)
        signal, jacobian = self.linearise(start)
        found = signed.compare(signal)
        precision = found.robust(signed.noise.sigma, self.bands)
        descent = self._point(start, jacobian, found.score(precision), penalty).descent()
        lowest = -start.fluid if bounded else None
        change = penalty.factor(jacobian, precision).solve(descent, lowest=lowest)
        return self._moved(start, _limited(start, change))

    def improve(
        self,
        voxels: Compartments,
        samples: Samples,
        steps: int,
        *,
        first: bool = False,
        bounded: bool = True,
    ) -> Round:
        """Lower the objective, with the weights and the curvature that hold at `voxels`.

        No step raises it: one that would is shortened, or not taken.

        Parameters
        ----------
        voxels, samples
            The start, and what was measured there.
        steps
        first
            Whether the start is only a guess.
        bounded
            Keep free water from going negative.
        """
        penalty = self.penalty(voxels, samples.noise.sigma, first=first)
        signal, jacobian = self.linearise(voxels)
        found = samples.compare(signal)
        precision = found.robust(samples.noise.sigma, self.bands)
        factor = penalty.factor(jacobian, found.information(precision))
        point, gain = self._point(voxels, jacobian, found.score(precision), penalty), np.zeros(())
        for step in range(steps + 1):
            if step == 1 < steps:
                penalty = penalty.relative(point.parameters.T)
                point.rest_slope += penalty.parts(point.parameters.T)[2].T
            change = factor.solve(point.descent(), lowest=-voxels.fluid if bounded else None)
            if step < steps:
                voxels, reached = self._step(voxels, point, change, samples, precision, penalty)
                point, gain = reached, gain - reached.rise_from(point)
        count, progress = np.count_nonzero(precision, axis=1), np.sum(change * point.descent(), 0)
        return Round(voxels, factor, point.misfit, count, gain, progress)

    def at_limit(self, voxels: Compartments) -> Array:
        """Mark the voxels where a T1 or the transverse rate ended at a limit, or is no decay."""
        lowest, highest = _T1_LIMITS
        stopped = ((voxels.t1 < 1.001 * lowest) | (voxels.t1 > 0.999 * highest)).any(axis=1)
        return np.asarray(stopped | (voxels.r2star <= 0) | (voxels.r2star >= _RATE_LIMITS[1]))

    def parameters(self, voxels: Compartments) -> Array:
        """Stack the parameters as `linearise` orders them, (parameters, voxels)."""
        echoes = [voxels.r2star] if self.has_echoes else []
        polynomial = voxels.polynomial.reshape(len(voxels), -1)
        return np.vstack([polynomial.T, np.log(voxels.t1.T), *echoes, voxels.fluid])

    def _point(
        self, voxels: Compartments, jacobian: Jacobian, score: tuple[Array, Array], penalty: Penalty
    ) -> _Point:
        parameters, (residual, misfit) = self.parameters(voxels), score
        quadratic, value, slope = penalty.parts(parameters)
        slope -= jacobian.project(residual)
        return _Point(parameters.T, misfit, misfit + value, slope.T, quadratic.T)

    def _step(
        self,
        voxels: Compartments,
        point: _Point,
        change: Array,
        samples: Samples,
        precision: Array,
        penalty: Penalty,
    ) -> tuple[Compartments, _Point]:
        def attempt(rows: Rows, length: float) -> tuple[Compartments, _Point]:
            moved = self._moved(voxels[rows], length * change[:, rows])
            signal, jacobian = self.linearise(moved)
            score = samples[rows].compare(signal).score(precision[rows])
            return moved, self._point(moved, jacobian, score, penalty[rows])

        change = _limited(voxels, change)
        moved, reached = attempt(slice(None), 1.0)
        for length in _SHORTER:
            worse = np.flatnonzero(~(reached.rise_from(point) <= _ROUNDING * point.misfit))
            if not len(worse):
                break
            moved[worse], reached[worse] = (
                attempt(worse, length) if length else (voxels[worse], point[worse])
            )
        return moved, reached

    def _moved(self, voxels: Compartments, change: Array) -> Compartments:
        moved, log_t1 = self.parameters(voxels) + change, _log_t1(voxels)
        return Compartments(
            np.ascontiguousarray(moved[: log_t1.start].T).reshape(voxels.polynomial.shape),
            np.exp(np.clip(moved[log_t1].T, *np.log(_T1_LIMITS, dtype=np.float32))),
            voxels.diffusivity,
            np.clip(moved[-2], *_RATE_LIMITS) if self.has_echoes else voxels.r2star,
            moved[-1] * self.has_fluid,
        )


def _limited(voxels: Compartments, change: Array) -> Array:
    """Cut short a long step in T1, in which the signal is far from linear."""
    return np.asarray(change / np.maximum(1, np.abs(change[_log_t1(voxels)]).max(axis=0) / 0.4))


def _log_t1(voxels: Compartments) -> slice:
    tissues, size = voxels.polynomial.shape[1:]
    return slice(tissues * size, tissues * (size + 1))
