"""Penalised Gauss–Newton minimisation of the joint model, for a chunk of voxels at once.

Each voxel's objective is Σ w·(m − μ(ŝ))² plus the `Penalty`. Here m is a sample, ŝ the model's
signed signal, μ the mean magnitude that noise gives it (see `noise`), and w a robust weight. A step
solves (JᵀWJ + Q)·Δθ = −½∇, as in Nocedal and Wright, Numerical Optimization, section 10.3.

A tissue's signal is exp(−x) times a polynomial, where x = b·D. D is the *basis diffusivity*, in
µm²/ms (`Compartments.diffusivity`). It is chosen for each voxel so that the tissue's spherical mean
has fallen to 1/e at one value of x, the *reference x*, which is near 1 (see `prior.reference_x`).
D is therefore the reference x times the tissue's apparent diffusivity at that point.

Signals and noise are in *working units*: the data, scaled so that a typical voxel has about 100.
"""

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

# These are apparent diffusivities where the signal has fallen to 1/e, in µm²/ms at 37 °C.
#: That of healthy brain tissue, and the highest at which the fit of a tissue starts.
_TYPICAL_DIFFUSIVITY, _MAX_START_DIFFUSIVITY = 0.7, 0.9
#: The range of a tissue's diffusivity. If the model also has free water the range ends lower, since
#: tissue that was as fast as free water could take its place.
_MIN_DIFFUSIVITY, _MAX_DIFFUSIVITY, _MAX_DIFFUSIVITY_BESIDE_WATER = 0.02, 4.0, 2.2
#: Without T1 to tell the two apart it ends lower still. Tuned on ``benchmarks.multi_echo``, where a
#: higher limit lets the ventricles pass for tissue.
_MAX_DIFFUSIVITY_WITHOUT_T1 = 1.5
#: Faster tissue is flagged as `Flag.FLUID_LIKE`. Tuned on ``benchmarks.lesions``: simulated healthy
#: tissue stays under 1, and the tumours whose free water comes out wrong lie above this.
_FLUID_LIKE_DIFFUSIVITY = 1.25
#: One update multiplies the basis diffusivity by a factor within these limits.
_RESCALING_LIMITS = (0.6, 1.5)
#: If the model has free water, the fit of a tissue starts within this range of T1, in s.
_START_T1_LIMITS = (0.4, 2.0)
#: A voxel whose T1 (s) or R2* (1/s) ends at one of these is flagged. No brain tissue comes near.
_T1_LIMITS, _R2STAR_LIMITS = (0.05, 8.0), (-50.0, 300.0)
#: The range of the change of R2 from b = 0 to high b, in 1/s. It only keeps the signal finite.
_R2_CHANGE_LIMITS = (-50.0, 50.0)
#: The signal is far from linear in log T1, so a step that changes it by more is scaled down.
_MAX_LOG_T1_STEP = 0.4
#: Backtracking line search: a step that raises the objective is tried at these lengths in turn.
_STEP_LENGTHS = (0.5, 0.2, 0.05, 0.0)
#: Rounding alone can raise the objective by this fraction of the residual sum of squares.
_ROUNDING = 1e-5


@dataclass
class Linearised(RowArrays):
    """Some voxels' parameters, with the signal (voxels, volumes), its Jacobian and residuals."""

    voxels: Compartments
    signal: Array
    jacobian: Jacobian
    residuals: Mismatch


@dataclass
class _Objective(RowArrays):
    """The objective at one set of parameters, split into its quadratic form and the remainder.

    Attributes
    ----------
    model
        The model, linearised there.
    parameters : (voxels, parameters)
        Its parameters θ.
    weighted_residual : (voxels, volumes)
        The r for which Jᵀr is minus half the gradient of `rss`.
    rss : (voxels,)
        The weighted residual sum of squares.
    remainder : (voxels,)
        `rss` plus the correction that `Penalty.relative` adds to the penalty's quadratic form.
    correction_gradient, quadratic_gradient : (voxels, parameters)
        Half the gradients of that correction, and of the quadratic form.
    """

    model: Linearised
    parameters: Array
    weighted_residual: Array
    rss: Array
    remainder: Array
    correction_gradient: Array
    quadratic_gradient: Array

    def descent(self) -> Array:
        """Return minus half the gradient, (parameters, voxels)."""
        penalty = self.correction_gradient + self.quadratic_gradient
        return np.asarray(self.model.jacobian.project(self.weighted_residual) - penalty.T)

    def increase_from(self, other: "_Objective") -> Array:
        # aᵀQa − bᵀQb = (a − b)ᵀQ(a + b), which avoids subtracting two large float32 numbers.
        gradients = self.quadratic_gradient + other.quadratic_gradient
        quadratic = np.sum((self.parameters - other.parameters) * gradients, axis=1)
        return np.asarray(self.remainder - other.remainder + quadratic)


class GaussNewton(SignalModel):
    """Fits `Compartments` of one radial order (Bogusz and Pieciak, equation 7) to one acquisition.

    Noise levels `sigma` are (voxels,), in working units.

    Attributes
    ----------
    has_free_water
        Whether the acquisition can separate free water, or it is assumed to. If not, its amplitude
        stays 0.
    priors
        On the shape of a tissue, by the number of tissues in its voxel. `family.Family` names
        the kinds: one tissue, one of two, or a whole voxel that may hold free water.
    bands : (volumes,)
        The range of b within which outliers are judged: 0 at b = 0, 1 up to `TENSOR_B_LIMIT`, and
        2 beyond.
    """

    def __init__(self, acquisition: Acquisition, calibration: Calibration, order: int) -> None:
        echoes = acquisition.echoes
        first_echo = float(echoes[0]) if len(echoes) > 1 else None
        super().__init__(acquisition, calibration, order, first_echo=first_echo)
        self.has_free_water = calibration.assume_free_water or separates_free_water(
            acquisition, calibration.fw_diffusivity
        )
        self.bands = np.searchsorted((0, TENSOR_B_LIMIT), acquisition.bvals)
        # In a cold sample all water diffuses more slowly, by about this factor.
        self._temperature_factor = calibration.fw_diffusivity / FW_DIFFUSIVITY
        self._reference_x, fastest = reference_x(acquisition), _MAX_DIFFUSIVITY
        if self.has_free_water:
            has_t1 = acquisition.inversion_times is not None
            fastest = _MAX_DIFFUSIVITY_BESIDE_WATER if has_t1 else _MAX_DIFFUSIVITY_WITHOUT_T1
            fastest *= self._temperature_factor
        self._diffusivity_limits = self._reference_x * np.array([_MIN_DIFFUSIVITY, fastest])
        self.priors: dict[int, ShapePrior] = {
            1: shape_prior(order, "tissue" if self.has_free_water else "mixed", self._reference_x)
        }
        if self.has_free_water and acquisition.inversion_times is not None:
            self.priors[2] = shape_prior(order, "shared", self._reference_x)

    def start(self, pd: Array, md: Array, t1: Array) -> Compartments:
        """Return one isotropic tissue from each voxel's rough PD, MD (µm²/ms) and T1 (s)."""
        if self.has_free_water:
            # Free water raises both, and the first steps need the values of the tissue.
            md = np.minimum(md, _MAX_START_DIFFUSIVITY * self._temperature_factor)
            t1 = np.clip(t1, *_START_T1_LIMITS)
        polynomial = np.zeros((len(pd), 1, self.basis.size), np.float32)
        polynomial[:, 0, 0] = pd / Y00
        scale, zeros = np.clip(self._reference_x * md, *self._diffusivity_limits), 0 * pd
        rest = [scale, TYPICAL_R2STAR + zeros, zeros, zeros]
        return Compartments(polynomial, t1[:, None].astype(np.float32), *np.array(rest, np.float32))

    def tissue_scale(self, voxels: Compartments, order: int, sigma: Array) -> Array:
        """Return the basis diffusivity that would put each tissue's fall to 1/e at the reference x.

        This is one step of the fixed-point iteration D ← −D·ln E, where E is the tissue's
        normalised spherical mean at that x. `order` is the radial order of `voxels`. Where
        only the decay tells free water from tissue, D goes halfway to that of typical tissue.
        """
        if order == 0:
            return voxels.diffusivity
        diffusivity, tissue = voxels.diffusivity, voxels.polynomial.sum(axis=1)
        mean, _ = shell_at_reference(tissue_basis(order), tissue, diffusivity, self._reference_x)
        # Typical tissue of amplitude σ is added, which keeps D stable in nearly pure free water.
        added = sigma * self.has_free_water
        decay = np.exp(
            -_TYPICAL_DIFFUSIVITY * self._temperature_factor * self._reference_x / diffusivity
        )
        amplitude = np.maximum(voxels.amplitudes.sum(axis=1), 0) + added + 1e-6
        attenuation = (np.maximum(mean, 0) + added * decay) / amplitude
        factor = np.clip(-np.log(np.maximum(attenuation, 1e-6)), *_RESCALING_LIMITS)
        scale = diffusivity * factor
        if self.calibration.assume_free_water:
            # The prior is centred on the basis' D, so this assumes tissue near the typical one.
            scale = np.sqrt(
                scale * (_TYPICAL_DIFFUSIVITY * self._temperature_factor * self._reference_x)
            )
        return np.asarray(np.clip(scale, *self._diffusivity_limits))

    def rescaled(self, voxels: Compartments, order: int, sigma: Array) -> Compartments:
        """Express voxels of radial order `order` in this basis, at their `tissue_scale`."""
        return voxels.expanded(order, self.basis.order, self.tissue_scale(voxels, order, sigma))

    def penalty(self, voxels: Compartments, sigma: Array, *, first: bool = False) -> Penalty:
        """Return the penalty for these voxels. With `first`, they are only a starting guess."""
        return build_penalty(
            voxels,
            self.priors[voxels.t1.shape[1]],
            sigma,
            has_echoes=self.has_echoes,
            has_fluid=self.has_free_water,
            first=first,
        )

    def evaluate(self, voxels: Compartments, samples: Samples) -> Linearised:
        """Linearise the model at `voxels`, and compare it with their samples."""
        signal, jacobian = self.linearise(voxels)
        return Linearised(voxels, signal, jacobian, samples.compare(signal))

    def first_guess(self, start: Compartments, signed: Samples, *, bounded: bool) -> Compartments:
        """Take one full step from an isotropic `start`, on samples whose sign was restored."""
        penalty = self.penalty(start, signed.noise.sigma, first=True)
        return Iteration(self, self.evaluate(start, signed), signed, penalty, bounded).full_step()

    def improve(
        self,
        start: Compartments | Linearised,
        samples: Samples,
        steps: int,
        *,
        first: bool = False,
        bounded: bool = True,
    ) -> "Iteration":
        """Run one `Iteration` of `steps` steps, none of which raises the objective.

        With `first`, the start is only a guess. With `bounded`, free water cannot go negative.
        """
        model = start if isinstance(start, Linearised) else self.evaluate(start, samples)
        penalty = self.penalty(model.voxels, samples.noise.sigma, first=first)
        result = Iteration(self, model, samples, penalty, bounded)
        for _ in range(steps):
            result.step()
        return result

    def at_limit(self, voxels: Compartments) -> Array:
        """Mark the voxels whose T1 or R2* ended at a limit, or whose R2* is not positive."""
        lowest, highest = _T1_LIMITS
        stopped = ((voxels.t1 < 1.001 * lowest) | (voxels.t1 > 0.999 * highest)).any(axis=1)
        return np.asarray(stopped | (voxels.r2star <= 0) | (voxels.r2star >= _R2STAR_LIMITS[1]))

    def fluid_like(self, voxels: Compartments) -> Array:
        """Mark the voxels whose tissue diffuses so fast that it is hard to tell from free water."""
        limit = _FLUID_LIKE_DIFFUSIVITY * self._temperature_factor * self._reference_x
        return np.asarray((voxels.diffusivity > limit) & self.has_free_water)

    def parameters(self, voxels: Compartments) -> Array:
        """Stack the parameters in the order of `linearise`, as (parameters, voxels)."""
        rates = [voxels.r2star, voxels.r2_change] if self.has_echoes else []
        polynomial = voxels.polynomial.reshape(len(voxels), -1)
        parts = np.vstack([polynomial.T, np.log(voxels.t1.T), *rates, voxels.free_water])
        return np.ascontiguousarray(parts)

    def moved(self, voxels: Compartments, change: Array) -> Compartments:
        """Add a `change` (parameters, voxels), and keep each parameter within its limits."""
        moved, log_t1 = self.parameters(voxels) + change, _log_t1_rows(voxels)
        return Compartments(
            moved[: log_t1.start].T.reshape(voxels.polynomial.shape),
            np.exp(np.clip(moved[log_t1].T, *np.log(_T1_LIMITS, dtype=np.float32))),
            voxels.diffusivity,
            np.clip(moved[-3], *_R2STAR_LIMITS) if self.has_echoes else voxels.r2star,
            np.clip(moved[-2], *_R2_CHANGE_LIMITS) if self.has_echoes else voxels.r2_change,
            moved[-1] * self.has_free_water,
        )


class Iteration:
    """One outer iteration: a few steps that share their robust weights and a factorised Hessian.

    Both are computed at the start, since the factorisation is the costly part of a step. So is the
    penalty, except that from the second step on it judges anisotropy relative to the tissue's
    signal (`Penalty.relative`), so that the fit gains nothing by shrinking the tissue.

    Attributes
    ----------
    factor
        The Cholesky factor of JᵀWJ + Q.
    """

    def __init__(
        self,
        solver: GaussNewton,
        start: Linearised,
        samples: Samples,
        penalty: Penalty,
        bounded: bool,
    ) -> None:
        self._solver, self._samples, self._penalty = solver, samples, penalty
        self._bounded, self._steps = bounded, 0
        self._planned: tuple[Array, Array] | None = None
        self._weights = start.residuals.robust(samples.noise.sigma, solver.bands)
        self.factor = penalty.factor(start.jacobian, start.residuals.information(self._weights))
        self._objective = self._evaluate(start, self._weights, penalty)

    @property
    def model(self) -> Linearised:
        """The model at the present parameters."""
        return self._objective.model

    @property
    def voxels(self) -> Compartments:
        """The present parameters."""
        return self.model.voxels

    @property
    def rss(self) -> Array:
        """The weighted residual sum of squares, (voxels,)."""
        return self._objective.rss

    @property
    def decrement(self) -> Array:
        """How far one more step should lower the objective (the squared Newton decrement)."""
        return self._next_step()[1]

    def step(self) -> None:
        """Take a step. Where it would raise the objective, it is shortened or not taken."""
        solver, samples, voxels = self._solver, self._samples, self.voxels
        change, before = self._next_step()[0], self._objective
        model = solver.evaluate(solver.moved(voxels, change), samples)
        after = self._evaluate(model, self._weights, self._penalty)
        for length in _STEP_LENGTHS:
            worse = np.flatnonzero(~(after.increase_from(before) <= _ROUNDING * before.rss))
            if not len(worse):
                break
            part = voxels[worse]
            part = solver.moved(part, length * change[:, worse]) if length else part
            model = solver.evaluate(part, samples[worse])
            after[worse] = self._evaluate(model, self._weights[worse], self._penalty[worse])
        self._objective, self._steps, self._planned = after, self._steps + 1, None

    def full_step(self) -> Compartments:
        """Return the parameters one step further, without evaluating the objective there."""
        return self._solver.moved(self.voxels, self._next_step()[0])

    def variance(self, sigma: Array) -> Array:
        """Return the larger of `sigma`² (voxels,) and the variance of the residuals."""
        # In a short scan the prior, and not the data, determines many parameters. So the parameters
        # are taken to use up at most half of the degrees of freedom.
        count = self._samples.count
        dof = np.maximum(count - len(self.factor.lower), count / 2)
        return np.asarray(np.maximum(self.rss / dof, sigma**2))

    def fraction_error(self, variance: Array) -> Array:
        """Return the standard error of the free-water fraction f, by the delta method.

        It is √(variance·∇fᵀ(JᵀWJ + Q)⁻¹∇f), with f = free water / (free water + tissue).
        """
        voxels = self.voxels
        tissues, size = voxels.polynomial.shape[1:]
        tissue = voxels.amplitudes.sum(axis=1)
        gradient = np.zeros((len(self.factor.lower), len(voxels)))
        gradient[: tissues * size : size] = -Y00 * voxels.free_water
        gradient[-1] = tissue
        whitened = self.factor.whiten(gradient / np.maximum(tissue + voxels.free_water, 1e-3) ** 2)
        return np.asarray(np.sqrt(variance * np.sum(whitened**2, axis=0)))

    def _next_step(self) -> tuple[Array, Array]:
        """Return the next step (parameters, voxels) and its `decrement`."""
        if self._planned:
            return self._planned
        objective, voxels = self._objective, self.voxels
        # After the first step the parameters are fitted ones, as `Penalty.relative` requires.
        if self._steps == 1 and voxels.t1.shape[1] == 1:
            self._penalty = self._penalty.relative(objective.parameters.T)
            objective.correction_gradient += self._penalty.parts(objective.parameters.T)[2].T
        descent = objective.descent()
        change = self.factor.solve(descent, lowest=-voxels.free_water if self._bounded else None)
        too_long = np.abs(change[_log_t1_rows(voxels)]).max(axis=0) / _MAX_LOG_T1_STEP
        self._planned = change / np.maximum(1, too_long), np.sum(change * descent, axis=0)
        return self._planned

    def _evaluate(self, model: Linearised, weights: Array, penalty: Penalty) -> _Objective:
        parameters = self._solver.parameters(model.voxels)
        residual, rss = model.residuals.score(weights)
        quadratic, correction, gradient = penalty.parts(parameters)
        return _Objective(
            model, parameters.T, residual, rss, rss + correction, gradient.T, quadratic.T
        )


def _log_t1_rows(voxels: Compartments) -> slice:
    tissues, size = voxels.polynomial.shape[1:]
    return slice(tissues * size, tissues * (size + 1))
