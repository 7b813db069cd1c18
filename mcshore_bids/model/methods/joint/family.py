"""The family of simulated tissues from which the prior takes its mean and covariance.

A member mixes up to three fibre bundles with two isotropic pools. Each bundle follows the standard
model of white matter (Novikov et al., NMR in Biomedicine 2019): sticks for the axons, an axially
symmetric tensor for the water between them, and orientation dispersion. Some members have no
sticks, or fast water between them, as in tumours and oedema.

The ranges below were chosen to be physically plausible, and then tuned on the simulated heads of
``benchmarks.bias`` and ``benchmarks.accuracy``. Diffusivities are in µm²/ms, but only their ratios
matter, since each member is rescaled to the basis.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Literal

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.basis import B_UNIT, ShoreBasis
from mcshore_bids.model.harmonics import spiral
from mcshore_bids.model.methods.joint.tissue import index_weights

#: ``tissue`` is a voxel's only tissue, and the basis is scaled to it. ``shared`` is one of two
#: tissues that share a scale. ``mixed`` is a whole voxel, and may hold free water.
Family = Literal["tissue", "shared", "mixed"]

_MEMBERS = 3000
#: The SD of the logarithm of a member's diffusivity about that of the basis.
_LOG_SCALE_SD = {"tissue": 0.1, "shared": 0.25, "mixed": 0.1}
#: The fraction of a bundle's signal that comes from sticks, and of the members that have none.
_STICK_FRACTIONS, _WITHOUT_STICKS = (0.3, 0.85), 0.15
_STICK_AXIAL, _EXTRA_AXIAL, _EXTRA_RADIAL = (1.6, 2.6), (1.2, 2.4), (0.2, 1.6)
#: Dispersion multiplies the harmonics of degree l by exp(−l(l + 1)·t). This is the largest t, which
#: resembles a Watson distribution with κ = 5.
_MAX_DISPERSION = 0.05
#: The RTOP of a stick is infinite. So beyond the b-values that scans reach, sticks are given this
#: radial diffusivity. It sets how the fit extrapolates, and hardly touches the measured range.
_TAIL_RADIAL = 0.17
#: That radial decay sets in at the first of these b-values, and has caught up at the second.
#: All b-values here are relative to the one at which the member's signal has fallen to 1/e.
_TAIL_START, _TAIL_FULL = 2.3, 4.6

#: A member is projected onto the basis by weighted least squares at these relative b-values, with
#: these weights. Its RTOP and MSD are two more rows of that problem.
_RELATIVE_B = np.array([0, 0.2, 0.4, 0.7, 1.0, 1.4, 1.8, 2.3, 3.0, 4.0, 5.5, 7.5])
_SIGNAL_WEIGHTS = np.array([10, 1, 1, 1, 1, 1, 1, 1, 0.5, 0.3, 0.2, 0.2])
_RTOP_WEIGHT, _MSD_WEIGHT = 0.1, 0.25
#: Real tissue may depart from the family by this fraction of its amplitude on each shell.
_MODEL_ERROR = 0.003
_DIRECTIONS = spiral(64)


@dataclass(frozen=True)
class Members:
    """Tissues of unit amplitude, each a sum of axially symmetric Gaussian pools.

    Diffusivities are in units of the basis' own, so that b is the basis' variable x.

    Attributes
    ----------
    fraction, axial, radial : (members, pools)
        Each pool's fraction of the signal, and its diffusivities along and across its axis.
    tail_radial : (members, pools)
        The radial diffusivity that holds at very high b.
    axis : (members, pools, 3)
        Unit vectors.
    dispersion : (members,)
        The t of exp(−l(l + 1)·t).
    reference
        The x at which a typical member's spherical mean is 1/e.
    """

    fraction: Array
    axial: Array
    radial: Array
    tail_radial: Array
    axis: Array
    dispersion: Array
    reference: float

    def scaled(self, factor: Array | float) -> "Members":
        """Multiply all diffusivities by one factor, or by one for each member (members, 1)."""
        names = ("axial", "radial", "tail_radial")
        return replace(self, **{name: getattr(self, name) * factor for name in names})

    def diffusivities(self) -> Array:
        """Return the apparent diffusivities, (members, pools, directions)."""
        excess = (self.axial - self.radial)[..., None] * (self.axis @ _DIRECTIONS.T) ** 2
        return np.asarray(self.radial[..., None] + excess, np.float32)

    @cached_property
    def signals(self) -> Array:
        """The signals before dispersion, (members, b-values × directions)."""
        diffusivities, shells = self.diffusivities(), []
        for b in _RELATIVE_B:
            tail_b = max(b - _TAIL_START, 0) * _TAIL_FULL / (_TAIL_FULL - _TAIL_START)
            weights = self.fraction * np.exp(
                -tail_b * self.reference * (self.tail_radial - self.radial)
            )
            decay = np.exp(-np.float32(b * self.reference) * diffusivities)
            shells.append((weights.astype(np.float32)[:, None] @ decay)[:, 0])
        return np.hstack(shells)


@cache
def draw_members(family: Family, reference: float) -> Members:
    """Draw the seeded members, each scaled so that it falls to 1/e near x = `reference`.

    The eight pools are the sticks of the three bundles, the water between their axons, and the two
    isotropic pools.
    """
    rng, per_bundle, per_member = np.random.default_rng(0), (_MEMBERS, 3), (_MEMBERS, 1)
    present = np.arange(3) < rng.integers(1, 4, per_member)
    bundles = rng.dirichlet([2, 2, 2], _MEMBERS) * present
    # A U-shaped distribution of the fibres' total: most voxels are white or grey matter.
    bundles *= rng.beta(0.8, 0.6, per_member) / bundles.sum(axis=1, keepdims=True)
    sticks = rng.uniform(*_STICK_FRACTIONS, per_bundle) * (rng.random(per_member) > _WITHOUT_STICKS)
    slow, rest = rng.uniform(0.2, 0.8, per_member), 1 - bundles.sum(axis=1, keepdims=True)
    fraction = np.hstack([bundles * sticks, bundles * (1 - sticks), rest * slow, rest * (1 - slow)])
    # A slow and a fast pool, which together span a kurtosis from 0 to about 1.7.
    isotropic = 0.8 * np.exp(rng.uniform(0, 1, per_member) * [-1, 1])
    stick_axial, extra_axial, extra_radial = (
        rng.uniform(*limits, per_bundle) for limits in (_STICK_AXIAL, _EXTRA_AXIAL, _EXTRA_RADIAL)
    )
    axial = np.hstack([stick_axial, extra_axial, isotropic])
    radial = np.hstack([np.zeros(per_bundle), extra_radial, isotropic])
    axis = rng.normal(size=(_MEMBERS, 3, 3))[:, [0, 1, 2, 0, 1, 2, 0, 0]]
    axis /= np.linalg.norm(axis, axis=-1, keepdims=True)
    if family == "mixed":
        # Free water takes the place of the fast isotropic pool.
        free_water = rng.beta(0.5, 2, _MEMBERS)
        fraction[:, -2] += fraction[:, -1]
        fraction *= 1 - free_water[:, None]
        fraction[:, -1], axial[:, -1], radial[:, -1] = free_water, 3.0, 3.0
    tail_radial, dispersion = np.maximum(radial, _TAIL_RADIAL), rng.uniform(0, 1, _MEMBERS)
    members = Members(
        fraction, axial, radial, tail_radial, axis, _MAX_DISPERSION * dispersion, reference
    )
    jitter = np.exp(rng.normal(0, _LOG_SCALE_SD[family], _MEMBERS))
    return members.scaled((_decay_constant(members) / reference * jitter)[:, None])


def project(basis: ShoreBasis, members: Members) -> tuple[Array, Array]:
    """Find the coefficients that best reproduce each member's signal, RTOP and MSD.

    Returns
    -------
    coefficients : (members, basis size)
        Of the terms x^d·Y_lm·exp(−x).
    covariance : (basis size, basis size)
        Of those coefficients, if each shell were off by `_MODEL_ERROR`.
    """
    x, count = _RELATIVE_B * members.reference, len(_DIRECTIONS)
    grid = Acquisition(np.repeat(x * B_UNIT, count), np.tile(_DIRECTIONS, (len(x), 1)))
    weights = np.repeat(_SIGNAL_WEIGHTS, count) / np.sqrt(count)
    # RTOP ∝ 1/√det(D) and MSD ∝ trace(D). The weights make both 1 for exp(−x/reference).
    rtop = np.vecdot(members.fraction, 1 / (members.tail_radial * np.sqrt(members.axial)))
    msd = np.vecdot(members.fraction, members.axial + 2 * members.radial) / 3
    index_scale = np.array([_RTOP_WEIGHT, _MSD_WEIGHT]) * members.reference ** np.array([-1.5, 1])
    signal_rows = (weights * np.exp(-grid.bvals / B_UNIT))[:, None] * basis.terms(grid)
    design = np.vstack([signal_rows, index_scale[:, None] * index_weights(basis)])
    targets = np.hstack([members.signals * weights, np.column_stack([rtop, msd]) * index_scale])
    dispersion = np.exp(-np.outer(members.dispersion, basis.ell * (basis.ell + 1)))
    covariance = _MODEL_ERROR**2 * np.linalg.inv(design.T @ design)
    return targets @ np.linalg.pinv(design).T * dispersion, covariance


def _decay_constant(members: Members) -> Array:
    """Return the b (members,) at which each spherical mean is 1/e, by fixed-point iteration."""
    diffusivities, b = members.diffusivities(), np.ones(_MEMBERS, np.float32)
    for _ in range(3):
        pools = np.exp(-b[:, None, None] * diffusivities).mean(axis=-1)
        b /= -np.log(np.vecdot(members.fraction, pools))
    return b
