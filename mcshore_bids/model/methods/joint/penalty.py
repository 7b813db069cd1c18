"""All the priors of the joint model, as one penalty on each voxel's parameters."""

from dataclasses import dataclass, replace

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.jit import compiled
from mcshore_bids.model.least_squares import Cholesky, Jacobian
from mcshore_bids.model.methods.joint.prior import ShapePrior, powers, shell_at_reference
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
#: Tissue with this share of a voxel's signal has too little to judge its anisotropy by.
_LITTLE = 0.1
#: A precision that holds a parameter at its prior mean.
_FIXED = 1e12

_Entries = tuple[Array, Array, Array]


@dataclass(frozen=True)
class Penalty:
    """The quadratic (θ − θ₀)ᵀQ(θ − θ₀), whose anisotropic part may be relative to the signal.

    Attributes
    ----------
    rows, columns : (entries,)
        Where each entry lies in Q. Those that coincide add up.
    values : (entries, voxels)
    centre : (parameters, 1)
        θ₀.
    anisotropic : (parameters, 1)
        True for the harmonics with l > 0.
    level : (parameters, voxels)
        Takes θ to the tissue's spherical mean at the reference x, in units of a signal too
        small to count.
    power : (voxels,) or None
        One plus the square of that, where the penalty was made `relative`.
    """

    rows: Array
    columns: Array
    values: Array
    centre: Array
    anisotropic: Array
    level: Array
    power: Array | None = None

    def __getitem__(self, voxels: slice | Array) -> "Penalty":
        power = None if self.power is None else self.power[voxels]
        return replace(
            self, values=self.values[:, voxels], level=self.level[:, voxels], power=power
        )

    def relative(self, parameters: Array) -> "Penalty":
        """Let the anisotropic part scale with the tissue's signal, keeping its value here.

        Otherwise a fit can ease it by shrinking the tissue, to the gain of free water. The
        `parameters` (parameters, voxels) must be fitted ones: a start's large penalty would be
        eased by inflating the tissue.
        """
        return replace(self, power=1 + np.sum(self.level * parameters, axis=0) ** 2)

    def gradient(self, parameters: Array) -> Array:
        """Return half the gradient at parameters (parameters, voxels)."""
        quadratic, _, rest = self.parts(parameters)
        return np.asarray(quadratic + rest)

    def parts(self, parameters: Array) -> tuple[Array, Array, Array]:
        """Return Q(θ − θ₀), and the value and half the gradient of what is not quadratic."""
        offsets = np.subtract(parameters, self.centre, order="C")
        quadratic = np.zeros_like(offsets)
        _multiply(self.rows, self.columns, np.ascontiguousarray(self.values), offsets, quadratic)
        if self.power is None:
            return quadratic, 0 * quadratic[0], 0 * quadratic
        angular, level = quadratic * self.anisotropic, np.sum(self.level * parameters, axis=0)
        value, ratio = np.sum(angular * parameters, axis=0), self.power / (1 + level**2)
        rest = angular * (ratio - 1) - self.level * (value * ratio * level / (1 + level**2))
        return quadratic, value * (ratio - 1), rest

    def factor(self, jacobian: Jacobian, weights: Array | None) -> Cholesky:
        """Factorise JᵀWJ + Q."""
        return Cholesky(jacobian.normal(weights), plus=(self.rows, self.columns, self.values))


def build_penalty(
    voxels: Compartments,
    prior: ShapePrior,
    sigma: Array,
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
    sigma : (voxels,)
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
    variance = sample_variance(voxels, sigma)
    log_t1 = tissues * size + np.arange(tissues)
    centre = np.zeros(log_t1[-1] + 2 + has_echoes, np.float32)
    centre[log_t1] = np.log(TYPICAL_T1 * TYPICAL_T1_RATIO ** (log_t1 - log_t1.mean()))

    entries = [_entry(len(centre) - 1, np.full(len(voxels), 0 if has_fluid else _FIXED))]
    for place in range(tissues):
        anisotropy = anisotropy_of(voxels, place, prior, sigma)
        if first:
            anisotropy[:] = _FIRST_ANISOTROPY
        strength = variance / (np.maximum(amplitudes[:, place], tissue / 4) ** 2 + variance)
        shape = prior.precision(voxels.diffusivity, anisotropy) * strength
        entries.append((place * size + prior.entries[0], place * size + prior.entries[1], shape))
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
    rows, columns, values = zip(*entries, strict=True)
    matrix = np.concatenate(rows), np.concatenate(columns), np.concatenate(values, dtype="f4")
    anisotropic, level = np.zeros(len(centre), bool), np.zeros((len(centre), len(voxels)), "f4")
    anisotropic[: log_t1[0]] = np.tile(prior.basis.ell > 0, tissues)
    radial = np.flatnonzero(~anisotropic[: log_t1[0]])
    unit = np.hypot(sigma, _LITTLE * (tissue + np.abs(voxels.fluid))) * np.exp(prior.reference)
    level[radial] = powers(prior.reference / voxels.diffusivity, prior.basis.degree[radial % size])
    level[radial] *= Y00 / unit
    return Penalty(*matrix, centre[:, None], anisotropic[:, None], level)


def sample_variance(voxels: Compartments, sigma: Array) -> Array:
    """Return the variance (voxels,) against which the priors are weighed: noise and model error."""
    level = np.maximum(voxels.amplitudes, 0).sum(axis=1) + np.abs(voxels.fluid)
    return np.asarray(sigma**2 + (_MODEL_ERROR * level) ** 2)


def anisotropy_of(voxels: Compartments, tissue: int, prior: ShapePrior, sigma: Array) -> Array:
    """Return the anisotropy (voxels,) of one tissue, by which its prior is chosen."""
    polynomial = voxels.polynomial[:, tissue]
    mean, rms = shell_at_reference(prior.basis, polynomial, voxels.diffusivity, prior.reference)
    return np.asarray(rms / np.hypot(mean, sigma))


def _entry(parameter: int, precision: Array) -> _Entries:
    return np.array([parameter]), np.array([parameter]), precision[None]


def _difference(one: int, other: int, precision: Array) -> _Entries:
    signs = np.array([1, -1, -1, 1])[:, None]
    return np.repeat([one, other], 2), np.tile([one, other], 2), signs * precision


@compiled
def _multiply(rows: Array, columns: Array, values: Array, vectors: Array, result: Array) -> None:
    for entry in range(len(rows)):
        i, j = rows[entry], columns[entry]
        for v in range(vectors.shape[1]):
            result[i, v] += values[entry, v] * vectors[j, v]
