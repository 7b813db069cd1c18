"""Penalised Gauss–Newton steps for the joint model, on a chunk of voxels."""

from dataclasses import dataclass

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.calibration import Calibration
from mcshore_bids.model.identifiability import separates_free_water
from mcshore_bids.model.least_squares import Cholesky
from mcshore_bids.model.methods.joint.penalty import TYPICAL_R2STAR, Penalty, build_penalty
from mcshore_bids.model.methods.joint.prior import (
    REFERENCE_X,
    Family,
    shape_prior,
    shell_at_reference,
)
from mcshore_bids.model.methods.joint.signal import Y00, Compartments, SignalModel
from mcshore_bids.model.noise import Noise

_TYPICAL_DIFFUSIVITY = 0.7
#: Tissue that diffused as fast as free water, in µm²/ms, could stand in for it.
_FASTEST_TISSUE = 1.8
_DIFFUSIVITY_LIMITS = (0.02, 4.0)
_T1_LIMITS = (0.05, 8.0)


@dataclass(frozen=True)
class Round:
    """The outcome of some steps under one penalty.

    Attributes
    ----------
    misfit : (voxels,)
        The weighted sum of squared residuals before the last step.
    progress : (voxels,)
        How far that step should lower the objective.
    """

    voxels: Compartments
    factor: Cholesky
    misfit: Array
    progress: Array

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


class GaussNewton(SignalModel):
    """Fits `Compartments` of one radial order to one acquisition.

    Parameters
    ----------
    acquisition, calibration
    order
        Of the 3D-SHORE basis (Bogusz and Pieciak, equation 7).
    """

    def __init__(self, acquisition: Acquisition, calibration: Calibration, order: int) -> None:
        echoes = acquisition.echoes
        first_echo = float(echoes[0]) if len(echoes) > 1 else None
        super().__init__(acquisition, calibration, order, first_echo=first_echo)
        self.noise = calibration.noise
        self.has_fluid = separates_free_water(acquisition)
        self._family: Family = "tissue" if self.has_fluid else "mixed"
        fastest = _FASTEST_TISSUE if self.has_fluid else _DIFFUSIVITY_LIMITS[1]
        self._scale_limits = REFERENCE_X * np.array([_DIFFUSIVITY_LIMITS[0], fastest])
        shape_prior(order, self._family)  # once, before threads ask for it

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
            md, t1 = np.minimum(md, 0.9), np.clip(t1, 0.4, 2.0)
        polynomial = np.zeros((len(pd), 1, self.basis.size), np.float32)
        polynomial[:, 0, 0] = pd / Y00
        rest = [np.clip(REFERENCE_X * md, *self._scale_limits), TYPICAL_R2STAR + 0 * pd, 0 * pd]
        return Compartments(polynomial, t1[:, None].astype(np.float32), *np.array(rest, np.float32))

    def rescaled(self, voxels: Compartments, order: int) -> Compartments:
        """Bring voxels of radial order `order` to this basis, on their tissue's own scale."""
        diffusivity = voxels.diffusivity
        if order > 0:
            same = voxels.expanded(order, self.basis.order, diffusivity)
            mean, _ = shell_at_reference(self.basis, same.polynomial.sum(axis=1), diffusivity)
            # A trace of typical tissue steadies the scale where there is hardly any.
            trace = self.noise.sigma * self.has_fluid
            mean = np.maximum(mean, 0) + trace * np.exp(
                -_TYPICAL_DIFFUSIVITY * REFERENCE_X / diffusivity
            )
            amplitude = np.maximum(voxels.amplitudes.sum(axis=1), 0) + trace + 1e-6
            ratio = -np.log(np.clip(mean / amplitude, np.exp(-1.5), np.exp(-0.6)))
            diffusivity = np.clip(diffusivity * ratio, *self._scale_limits)
        return voxels.expanded(order, self.basis.order, diffusivity)

    def penalty(self, voxels: Compartments, *, first: bool = False) -> Penalty:
        """Return the priors for these voxels. `first` is for a start that is only a guess."""
        tissues = voxels.t1.shape[1]
        prior = shape_prior(self.basis.order, self._family if tissues == 1 else "shared")
        return build_penalty(
            voxels,
            prior,
            self.noise.sigma,
            has_echoes=self.has_echoes,
            has_fluid=self.has_fluid,
            first=first,
        )

    def improve(
        self,
        voxels: Compartments,
        measured: Array,
        steps: int,
        *,
        noise: Noise | None = None,
        first: bool = False,
        bounded: bool = True,
    ) -> Round:
        """Take `steps` steps from `voxels`. `bounded` keeps free water from going negative."""
        penalty = self.penalty(voxels, first=first)
        for step in range(steps):
            signal, jacobian = self.linearise(voxels)
            residual, weights, misfit = (noise or self.noise).score(measured, signal)
            parameters = self.parameters(voxels)
            gradient = jacobian.project(residual) - penalty.gradient(parameters)
            # Two tissues trade T1 against shape along a curved valley, which an old factor misses.
            if step == 0 or voxels.t1.shape[1] > 1:
                factor = penalty.factor(jacobian, weights)
            change = factor.solve(gradient, lowest=-voxels.fluid if bounded else None)
            voxels = self._moved(voxels, parameters, change)
        return Round(voxels, factor, misfit, np.sum(change * gradient, axis=0))

    def parameters(self, voxels: Compartments) -> Array:
        """Stack the parameters as `linearise` orders them, (parameters, voxels)."""
        echoes = [voxels.r2star] if self.has_echoes else []
        polynomial = voxels.polynomial.reshape(len(voxels), -1)
        return np.vstack([polynomial.T, np.log(voxels.t1.T), *echoes, voxels.fluid])

    def _moved(self, voxels: Compartments, parameters: Array, change: Array) -> Compartments:
        tissues, size = voxels.polynomial.shape[1:]
        log_t1 = slice(tissues * size, tissues * (size + 1))
        # The signal is linear in everything else; a long step in T1 is cut short.
        moved = parameters + change / np.maximum(1, np.abs(change[log_t1]).max(axis=0) / 0.4)
        return Compartments(
            np.ascontiguousarray(moved[: log_t1.start].T).reshape(voxels.polynomial.shape),
            np.exp(np.clip(moved[log_t1].T, *np.log(_T1_LIMITS, dtype=np.float32))),
            voxels.diffusivity,
            np.clip(moved[-2], -50, 300) if self.has_echoes else voxels.r2star,
            moved[-1] * self.has_fluid,
        )
