"""All the priors of the joint model, as one quadratic penalty on each voxel's parameters."""

from dataclasses import dataclass

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.model.least_squares import Cholesky, Jacobian
from mcshore_bids.model.methods.joint.prior import ShapePrior, shell_at_reference
from mcshore_bids.model.methods.joint.signal import Y00, Compartments

# These two are wide, and matter only where there is almost no tissue.
TYPICAL_T1, _LOG_T1_SPREAD = 1.1, 0.5
TYPICAL_R2STAR, _R2STAR_SPREAD = 18.0, 15.0
# The data fix the product of two tissues' difference in T1 and in shape far better than either
# factor. These hold the T1 ratio, and the difference of their shares, within reason.
TYPICAL_T1_RATIO, _LOG_RATIO_SPREAD = 1.6, 0.2
_SHARE_SPREAD = 0.3
#: Before a tissue's anisotropy is known, its prior is that of fairly coherent fibres.
_FIRST_ANISOTROPY = 0.35
#: The basis cannot follow a signal more closely than this share of its amplitude.
_MODEL_ERROR = 0.003
#: A precision that holds a parameter at its prior mean.
_FIXED = 1e12

_Entries = tuple[Array, Array, Array]


@dataclass(frozen=True)
class Penalty:
    """The quadratic (θ − θ₀)ᵀQ(θ − θ₀), with Q as a sum of entries (entries, voxels).

    Attributes
    ----------
    rows, columns : (entries,)
        Where each entry lies in Q. Those that coincide add up.
    values : (entries, voxels)
    centre : (parameters, 1)
        θ₀.
    """

    rows: Array
    columns: Array
    values: Array
    centre: Array

    def gradient(self, parameters: Array) -> Array:
        """Return Q(θ − θ₀) for parameters (parameters, voxels)."""
        gather = np.equal.outer(np.arange(len(parameters)), self.rows).astype(np.float32)
        return np.asarray(gather @ (self.values * (parameters - self.centre)[self.columns]))

    def factor(self, jacobian: Jacobian, weights: Array | None) -> Cholesky:
        """Factorise JᵀWJ + Q."""
        return Cholesky(jacobian.normal(weights), plus=(self.rows, self.columns, self.values))


def build_penalty(
    voxels: Compartments,
    prior: ShapePrior,
    sigma: float,
    *,
    has_echoes: bool,
    has_fluid: bool,
    first: bool,
) -> Penalty:
    """Weigh the priors against noise `sigma`, for these voxels' amplitudes and anisotropy.

    Parameters
    ----------
    voxels
    prior
        On the shape of each tissue.
    sigma
        In working units.
    has_echoes, has_fluid
        Whether the model has a transverse rate, and free water.
    first
        Whether `voxels` are only a guess.

    Returns
    -------
    Penalty
    """
    tissues, size = voxels.polynomial.shape[1:]
    amplitudes = np.maximum(voxels.amplitudes, 0)
    tissue = amplitudes.sum(axis=1)
    variance = sigma**2 + (_MODEL_ERROR * (tissue + np.abs(voxels.fluid))) ** 2
    log_t1 = tissues * size + np.arange(tissues)
    centre = np.zeros(log_t1[-1] + 2 + has_echoes, np.float32)
    centre[log_t1] = np.log(TYPICAL_T1 * TYPICAL_T1_RATIO ** (log_t1 - log_t1.mean()))

    entries = [_entry(len(centre) - 1, np.full(len(voxels), 0 if has_fluid else _FIXED))]
    for place in range(tissues):
        mean, rms = shell_at_reference(prior.basis, voxels.polynomial[:, place], voxels.diffusivity)
        anisotropy = np.full(len(rms), _FIRST_ANISOTROPY) if first else rms / np.hypot(mean, sigma)
        strength = variance / (np.maximum(amplitudes[:, place], tissue / 4) ** 2 + variance)
        shape = prior.precision(voxels.diffusivity, anisotropy) * strength
        entries.append((place * size + prior.rows, place * size + prior.columns, shape))
        entries.append(_entry(log_t1[place], variance / _LOG_T1_SPREAD**2))
    if has_echoes:
        centre[-2] = TYPICAL_R2STAR
        entries.append(_entry(len(centre) - 2, variance / _R2STAR_SPREAD**2))
    if tissues == 2:
        # Two equal halves say nothing about either difference, so a first step keeps both.
        stiffness = variance * (1e3 if first else 1)
        spread = _SHARE_SPREAD * np.hypot(tissue, sigma) / Y00
        entries.append(_difference(0, size, stiffness / spread**2))
        entries.append(_difference(log_t1[0], log_t1[1], stiffness / _LOG_RATIO_SPREAD**2))
    rows, columns, values = (np.concatenate(parts) for parts in zip(*entries, strict=True))
    return Penalty(rows, columns, values.astype(np.float32), centre[:, None])


def _entry(parameter: int, precision: Array) -> _Entries:
    return np.array([parameter]), np.array([parameter]), precision[None]


def _difference(one: int, other: int, precision: Array) -> _Entries:
    signs = np.array([1, -1, -1, 1])[:, None]
    return np.repeat([one, other], 2), np.tile([one, other], 2), signs * precision
