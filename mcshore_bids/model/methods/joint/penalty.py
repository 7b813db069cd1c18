"""All the priors of the joint model, as one penalty on each voxel's parameters.

The fit minimises the weighted residual sum of squares plus this penalty. A Gaussian prior of
variance s² on a parameter θ therefore enters as (σ²/s²)·(θ − θ₀)², where σ² is the noise variance.
The parameters are ordered as in `SignalModel.linearise`.
"""

from dataclasses import dataclass, replace

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.jit import compiled
from mcshore_bids.model.identifiability import TYPICAL_T1
from mcshore_bids.model.least_squares import Cholesky, Jacobian
from mcshore_bids.model.methods.joint.prior import ShapePrior, powers, shell_at_reference
from mcshore_bids.model.methods.joint.signal import Y00, Compartments

#: The priors on the tissue's T1, in s, and on its R2*, in 1/s, are centred on the brain at 3 T.
#: The SD of log T1 rises between these fractions of tissue. It must be narrow to keep a trace of
#: tissue from mimicking free water, and wide to leave a tumour its long T1.
_LOG_T1_SD, _TISSUE_FRACTIONS = (0.5, 1.0), (0.1, 0.4)
TYPICAL_R2STAR, _R2STAR_SD = 18.0, 15.0
#: The SD of the change of R2 with b, in 1/s. In the slice of ``benchmarks.multi_echo`` that change
#: is near 0 in grey matter, and −2.5 in white.
_R2_CHANGE_SD = 1.5
#: With two tissues, the data determine the product of their differences in T1 and in shape far
#: better than either difference. So there is a prior on the ratio of their T1s, which is that of
#: grey to white matter, and one on the difference of their fractions.
TYPICAL_T1_RATIO, _LOG_RATIO_SD = 1.6, 0.2
_FRACTION_DIFFERENCE_SD = 0.3
#: In the first step those two priors are this many times as tight. The tissues start as equal
#: halves, where the data say nothing of either difference.
_FIRST_STEP_STIFFNESS = 1e3
#: Until a tissue's anisotropy has been estimated, the prior is that of fairly coherent fibres.
_FIRST_ANISOTROPY = 0.35
#: The basis cannot follow a signal more closely than this fraction of its amplitude.
_MODEL_ERROR = 0.003
#: Tissue with less than this fraction of a voxel's signal is too weak to show its anisotropy.
_WEAK_TISSUE = 0.1
#: See `Penalty.weakened`.
_WEAK_PRIOR = 0.01
#: A precision so high that it fixes a parameter at its prior mean.
_FIXED = 1e12

_Entries = tuple[Array, Array, Array]


@dataclass(frozen=True)
class Penalty:
    """The quadratic form (θ − θ₀)ᵀQ(θ − θ₀) of each voxel, with Q held as a sparse matrix.

    Attributes
    ----------
    rows, columns : (entries,)
        The indices of each entry in Q. Entries with the same indices add up.
    values : (entries, voxels)
        The entries themselves.
    centre : (parameters, 1)
        θ₀.
    anisotropic : (parameters, 1)
        True for the coefficients with l > 0.
    level : (parameters, voxels)
        The vector c for which cᵀθ is the tissue's spherical mean at the reference x, in units of
        the weakest signal that counts.
    power : (voxels,) or None
        1 + (cᵀθ)² at the parameters that were given to `relative`; None before that.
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
        """Multiply the part with l > 0 by `power` / (1 + (cᵀθ)²), which is 1 at `parameters`.

        That part then penalises anisotropy relative to the tissue's signal. Otherwise a fit could
        lower it by shrinking the tissue, and would find too much free water. The `parameters`
        (parameters, voxels) must be fitted ones: at a poor start the penalty is large, and the
        fit would lower it by inflating the tissue.
        """
        return replace(self, power=1 + np.sum(self.level * parameters, axis=0) ** 2)

    def weakened(self) -> "Penalty":
        """Return a penalty so weak that it only keeps the Hessian invertible.

        An estimate that pools thousands of voxels needs it. Its random error is small, and the
        bias from tissue that is unlike the prior would dominate.
        """
        return replace(self, values=_WEAK_PRIOR * self.values)

    def gradient(self, parameters: Array) -> Array:
        """Return half the gradient of the penalty. Both arrays are (parameters, voxels)."""
        quadratic, _, correction = self.parts(parameters)
        return np.asarray(quadratic + correction)

    def parts(self, parameters: Array) -> tuple[Array, Array, Array]:
        """Return Q(θ − θ₀), and the value and half the gradient of what `relative` adds."""
        offsets = np.subtract(parameters, self.centre, order="C")
        quadratic = np.zeros_like(offsets)
        _multiply(self.rows, self.columns, np.ascontiguousarray(self.values), offsets, quadratic)
        if self.power is None:
            return quadratic, 0 * quadratic[0], 0 * quadratic
        angular, level = quadratic * self.anisotropic, np.sum(self.level * parameters, axis=0)
        value, ratio = np.sum(angular * parameters, axis=0), self.power / (1 + level**2)
        gradient = angular * (ratio - 1) - self.level * (value * ratio * level / (1 + level**2))
        return quadratic, value * (ratio - 1), gradient

    def factor(self, jacobian: Jacobian, weights: Array | None) -> Cholesky:
        """Factorise JᵀWJ + Q, the Gauss–Newton approximation to half the objective's Hessian."""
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
    """Assemble the penalty for the present amplitudes and anisotropy of some voxels.

    Parameters
    ----------
    voxels
        The present estimates.
    prior
        On the shape of each tissue.
    sigma : (voxels,)
        The SD of the noise, in working units.
    has_echoes, has_fluid
        Whether the model has an R2*, and whether it has free water.
    first
        Whether `voxels` are only a starting guess.
    """
    tissues, size = voxels.polynomial.shape[1:]
    amplitudes = np.maximum(voxels.amplitudes, 0)
    tissue = amplitudes.sum(axis=1)
    variance = sigma**2 + (_MODEL_ERROR * (tissue + np.abs(voxels.free_water))) ** 2
    log_t1 = tissues * size + np.arange(tissues)
    centre = np.zeros(log_t1[-1] + 2 + 2 * has_echoes, np.float32)
    centre[log_t1] = np.log(TYPICAL_T1 * TYPICAL_T1_RATIO ** (log_t1 - log_t1.mean()))

    entries = [_entry(len(centre) - 1, np.full(len(voxels), 0 if has_fluid else _FIXED))]
    log_t1_sd = np.interp(1 - voxels.fw_fraction, _TISSUE_FRACTIONS, _LOG_T1_SD)
    for k in range(tissues):
        polynomial = voxels.polynomial[:, k]
        mean, rms = shell_at_reference(prior.basis, polynomial, voxels.diffusivity, prior.reference)
        anisotropy = np.full_like(rms, _FIRST_ANISOTROPY) if first else rms / np.hypot(mean, sigma)
        # The prior is for a unit amplitude. A lower bound keeps it finite for an empty tissue.
        strength = variance / (np.maximum(amplitudes[:, k], tissue / 4) ** 2 + variance)
        shape = prior.precision(voxels.diffusivity, anisotropy) * strength
        entries.append((k * size + prior.entries[0], k * size + prior.entries[1], shape))
        entries.append(_entry(log_t1[k], variance / log_t1_sd**2))
    if has_echoes:
        centre[-3] = TYPICAL_R2STAR
        entries.append(_entry(len(centre) - 3, variance / _R2STAR_SD**2))
        entries.append(_entry(len(centre) - 2, variance / _R2_CHANGE_SD**2))
    if tissues == 2:
        stiffness = variance * (_FIRST_STEP_STIFFNESS if first else 1)
        difference_sd = _FRACTION_DIFFERENCE_SD * np.hypot(tissue, sigma) / Y00
        entries.append(_difference(0, size, stiffness / difference_sd**2))
        entries.append(_difference(log_t1[0], log_t1[1], stiffness / _LOG_RATIO_SD**2))
    rows, columns, values = zip(*entries, strict=True)
    matrix = np.concatenate(rows), np.concatenate(columns), np.concatenate(values, dtype="f4")

    anisotropic, level = np.zeros(len(centre), bool), np.zeros((len(centre), len(voxels)), "f4")
    anisotropic[: log_t1[0]] = np.tile(prior.basis.ell > 0, tissues)
    radial = np.flatnonzero(~anisotropic[: log_t1[0]])
    weakest = np.hypot(sigma, _WEAK_TISSUE * (tissue + np.abs(voxels.free_water)))
    level[radial] = powers(prior.reference / voxels.diffusivity, prior.basis.degree[radial % size])
    level[radial] *= Y00 * np.exp(-prior.reference) / weakest
    return Penalty(*matrix, centre[:, None], anisotropic[:, None], level)


def _entry(parameter: int, precision: Array) -> _Entries:
    """Return the entries of Q for the term precision·θ²."""
    return np.array([parameter]), np.array([parameter]), precision[None]


def _difference(one: int, other: int, precision: Array) -> _Entries:
    """Return the entries of Q for the term precision·(θ_one − θ_other)²."""
    signs = np.array([1, -1, -1, 1])[:, None]
    return np.repeat([one, other], 2), np.tile([one, other], 2), signs * precision


@compiled
def _multiply(rows: Array, columns: Array, values: Array, vectors: Array, result: Array) -> None:
    """Add the product of each voxel's sparse matrix and its vector to `result`."""
    for entry in range(len(rows)):
        i, j = rows[entry], columns[entry]
        for v in range(vectors.shape[1]):
            result[i, v] += values[entry, v] * vectors[j, v]
