"""A Gaussian prior on the shape of a tissue's diffusion signal.

b ≤ 3000 s/mm² leaves the tail of the signal, and with it RTOP, to extrapolation. A penalty that
only shrinks coefficients pulls that tail towards one isotropic Gaussian. This prior instead holds
the mean and covariance of a broad family of physical signals, given their anisotropy: mixtures of
up to three two-pool fibre bundles and two isotropic pools. It has no preferred direction, no
preferred diffusivity and no preferred amplitude.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Literal

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.basis import B_UNIT, ShoreBasis
from mcshore_bids.model.harmonics import spiral
from mcshore_bids.model.methods.joint.tissue import index_weights, tissue_basis

#: ``tissue`` has its own scale. ``shared`` is one of two tissues on a common scale. ``mixed``
#: may hold free water.
Family = Literal["tissue", "shared", "mixed"]

#: The basis decays as exp(−x), x = bD. D is set so that the signal's spherical mean is 1/e at a
#: reference x. Near 1 the polynomial has the least to correct, and RTOP is steadiest.
REFERENCE_X = 1.1
#: A scan that measures the tail needs a basis that reaches it: b in s/mm², and the x for that b.
_REACH = (4000, 6000), (REFERENCE_X, 0.8)

_MEMBERS = 3000
_SCALE_SPREAD = {"tissue": 0.1, "shared": 0.25, "mixed": 0.1}
ANISOTROPIES = np.linspace(0, 0.7, 8)
#: Where the basis should follow a member, in units of the reference x, and how closely.
_RADII = np.array([0, 0.2, 0.4, 0.7, 1.0, 1.4, 1.8, 2.3, 3.0, 4.0, 5.5, 7.5])
_CLOSENESS = np.array([10, 1, 1, 1, 1, 1, 1, 1, 0.5, 0.3, 0.2, 0.2])
_INDEX_CLOSENESS = 0.1
#: Signals outside the family may differ from it by this share of their amplitude.
_SLACK = 0.003
_DIRECTIONS = spiral(64)


@dataclass(frozen=True)
class ShapePrior:
    """A Gaussian on the coefficients of x^d·Y_lm, for a signal of unit amplitude.

    It is tabulated at each of `ANISOTROPIES`. The profile is the spherical mean's coefficients
    after the first, which is the amplitude. The other harmonics have a mean of zero.

    Attributes
    ----------
    basis
    reference
        The x at which the signals have fallen to 1/e.
    mean : (anisotropies, profile)
    covariance : (anisotropies, profile, profile)
    stretch : (anisotropies, profile)
        How the profile changes with the logarithm of the signal's diffusivity.
    angular : (anisotropies, basis size, basis size)
        The precision of the other harmonics.
    """

    basis: ShoreBasis
    reference: float
    mean: Array
    covariance: Array
    stretch: Array
    angular: Array

    @cached_property
    def entries(self) -> tuple[Array, Array]:
        """The rows and the columns at which the precision is not zero, the profile's first."""
        rows, columns = np.nonzero(np.equal.outer(self.basis.harmonic, self.basis.harmonic))
        return rows, columns

    @cached_property
    def _tables(self) -> tuple[Array, Array]:
        """The profile's precision, and the angular one at `entries`, with the anisotropies last."""
        angular = self.angular[:, *self.entries].T.astype(np.float32)
        return np.linalg.inv(self.covariance).transpose(1, 2, 0), angular

    def profile(self, anisotropy: Array) -> tuple[Array, Array]:
        """Return the profile's mean (profile, voxels) and precision (profile, profile, voxels)."""
        share = interpolation(anisotropy).T.astype(float)
        return self.mean.T @ share, np.ascontiguousarray(self._tables[0]) @ share

    def precision(self, diffusivity: Array, anisotropy: Array) -> Array:
        """Return the precision of coefficients of b^d·Y_lm, which leaves their amplitude free.

        Parameters
        ----------
        diffusivity : (voxels,)
            The D of the basis, in µm²/ms.
        anisotropy : (voxels,)

        Returns
        -------
        (entries, voxels)
        """
        rows, columns = self.entries
        values = self._tables[1] @ interpolation(anisotropy).T
        mean, precision = self.profile(anisotropy)
        # The profile departs from its mean times the amplitude, which is the first coefficient.
        size, mean = len(mean) + 1, mean / np.sqrt(4 * np.pi)
        block, pull = values[: size**2].reshape(size, size, -1), np.sum(precision * mean, axis=1)
        block[0, 0], block[1:, 1:] = np.sum(pull * mean, axis=0), precision
        block[0, 1:] = block[1:, 0] = -pull
        values *= powers(1 / diffusivity, self.basis.degree[rows] + self.basis.degree[columns])
        return np.asarray(values)


def powers(values: Array, exponents: Array) -> Array:
    """Return each of `values` (voxels,) to each whole exponent, (exponents, voxels)."""
    table = np.ones((exponents.max() + 1, len(values)), np.float32)
    for power in range(1, len(table)):
        table[power] = table[power - 1] * values
    return np.asarray(table[exponents])


def interpolation(anisotropy: Array) -> Array:
    """Return each voxel's weights on `ANISOTROPIES`, (voxels, anisotropies)."""
    place = np.minimum(anisotropy, ANISOTROPIES[-1], dtype="f4") / np.float32(ANISOTROPIES[1])
    distance = place - np.arange(len(ANISOTROPIES), dtype=np.float32)[:, None]
    return np.asarray(np.maximum(0, 1 - np.abs(distance)).T)


def reference_x(acquisition: Acquisition) -> float:
    """Return the x at which the signal should have fallen to 1/e, for this scan's highest b."""
    return round(float(np.interp(acquisition.bvals.max(), *_REACH)), 1)


def shell_at_reference(
    basis: ShoreBasis, polynomial: Array, diffusivity: Array, reference: float = REFERENCE_X
) -> tuple[Array, Array]:
    """Return the signal's spherical mean and the RMS of its l = 2 part at x = `reference`.

    Parameters
    ----------
    basis
    polynomial : (voxels, basis size)
    diffusivity : (voxels,)
        The D of the basis, in µm²/ms.
    reference

    Returns
    -------
    mean, rms : (voxels,)
        In the units of `polynomial`.
    """
    low = np.count_nonzero(basis.ell <= 2)
    terms = polynomial.T[:low] * powers(reference / diffusivity, basis.degree[:low])
    gather = np.equal.outer(np.arange(6), basis.harmonic[:low])
    shell = (gather * np.exp(-reference) / np.sqrt(4 * np.pi)).astype(np.float32) @ terms
    return shell[0], np.sqrt(np.sum(shell[1:] ** 2, axis=0))


@cache
def shape_prior(order: int, family: Family, reference: float = REFERENCE_X) -> ShapePrior:
    """Return the prior for one radial order.

    Parameters
    ----------
    order
        An even radial order.
    family
    reference
        From `reference_x`.

    Returns
    -------
    ShapePrior
    """
    basis = tissue_basis(order)
    members = _draw_members(family, reference)
    polynomials, slack = _project(basis, members)
    mean, rms = shell_at_reference(basis, polynomials, np.ones(_MEMBERS), reference)
    profile, parts = np.flatnonzero(basis.ell == 0)[1:], []
    for anisotropy in ANISOTROPIES:
        weights = np.exp(-0.5 * ((rms / mean - anisotropy) / 0.06) ** 2)
        weights /= weights.sum()
        centre, covariance = _moments(basis, polynomials, weights, slack)
        scales = members.log_scale - weights @ members.log_scale
        stretch = weights * scales @ polynomials[:, profile] / (weights @ scales**2)
        angular = np.linalg.inv(covariance) * (basis.ell > 0)
        parts.append((centre[profile], covariance[np.ix_(profile, profile)], stretch, angular))
    return ShapePrior(basis, reference, *map(np.array, zip(*parts, strict=True)))


@dataclass(frozen=True)
class _Members:
    """Sums of axially symmetric Gaussians. Arrays are (members, pools), `axis` also by 3."""

    share: Array
    axial: Array
    radial: Array
    axis: Array
    log_scale: Array
    reference: float

    @cached_property
    def signals(self) -> Array:
        """Each member's signal in each of `_DIRECTIONS` at each of `_RADII`."""
        along, share = self.along(), self.share.astype(np.float32)[:, None]
        radii = (_RADII * self.reference).astype(np.float32)
        return np.hstack([(share @ np.exp(-radius * along))[:, 0] for radius in radii])

    def along(self) -> Array:
        """Each pool's diffusivity in each of `_DIRECTIONS`."""
        spread = (self.axial - self.radial)[..., None] * (self.axis @ _DIRECTIONS.T) ** 2
        return np.asarray(self.radial[..., None] + spread, np.float32)


@cache
def _draw_members(family: Family, reference: float) -> _Members:
    rng, shape = np.random.default_rng(0), (_MEMBERS, 3)
    bundles = rng.dirichlet([2, 2, 2], _MEMBERS) * (
        np.arange(3) < rng.integers(1, 4, (_MEMBERS, 1))
    )
    bundles *= rng.beta(0.8, 0.6, (_MEMBERS, 1)) / bundles.sum(axis=1, keepdims=True)
    narrow, slow = rng.uniform(0, 0.7, shape), rng.uniform(0.2, 0.8, (_MEMBERS, 1))
    rest = 1 - bundles.sum(axis=1, keepdims=True)
    share = np.hstack([bundles * narrow, bundles * (1 - narrow), rest * slow, rest * (1 - slow)])
    # Diffusivities in µm²/ms. Only their ratios matter, since each member is rescaled below.
    # The isotropic pair spans a kurtosis from 0 to about 1.7, which covers dispersed neurites.
    isotropic = 0.8 * np.exp(rng.uniform(0, 1, (_MEMBERS, 1)) * [-1, 1])
    axial = np.hstack([rng.uniform(1.2, 2.4, shape), rng.uniform(1.0, 2.0, shape), isotropic])
    radial = np.hstack([rng.uniform(0.08, 0.3, shape), rng.uniform(0.2, 0.8, shape), isotropic])
    axis = rng.normal(size=(_MEMBERS, 3, 3))[:, [0, 1, 2, 0, 1, 2, 0, 0]]
    axis /= np.linalg.norm(axis, axis=-1, keepdims=True)
    if family == "mixed":
        fluid = rng.beta(0.5, 2, _MEMBERS)
        share[:, -2] += share[:, -1]
        share *= 1 - fluid[:, None]
        share[:, -1], axial[:, -1], radial[:, -1] = fluid, 3.0, 3.0
    drawn = rng.normal(0, _SCALE_SPREAD[family], _MEMBERS)
    unscaled = _Members(share, axial, radial, axis, drawn, reference)
    along, b = unscaled.along(), np.ones(_MEMBERS, np.float32)
    for _ in range(3):
        b /= -np.log(np.vecdot(share, np.exp(-b[:, None, None] * along).mean(axis=-1)))
    scale = (b / reference * np.exp(drawn))[:, None]
    return replace(unscaled, axial=axial * scale, radial=radial * scale)


def _project(basis: ShoreBasis, members: _Members) -> tuple[Array, Array]:
    """Find the polynomials that best keep each member's signal, RTOP and MSD.

    Also returns the covariance of those polynomials under an error of `_SLACK` on each shell.
    """
    reference = members.reference
    x, count = _RADII * reference, len(_DIRECTIONS)
    grid = Acquisition(np.repeat(x * B_UNIT, count), np.tile(_DIRECTIONS, (len(x), 1)))
    weight = np.repeat(_CLOSENESS, count) / np.sqrt(count)
    # Both indices are relative to those of exp(−x/reference).
    rtop = np.vecdot(members.share, 1 / (members.radial * np.sqrt(members.axial)))
    msd = np.vecdot(members.share, members.axial + 2 * members.radial) / 3
    units = _INDEX_CLOSENESS * np.array([reference**-1.5, reference])
    design = np.vstack(
        [
            (weight * np.exp(-grid.bvals / B_UNIT))[:, None] * basis.terms(grid),
            units[:, None] * index_weights(basis),
        ]
    )
    targets = np.hstack([members.signals * weight, np.column_stack([rtop, msd]) * units])
    return targets @ np.linalg.pinv(design).T, _SLACK**2 * np.linalg.inv(design.T @ design)


def _moments(
    basis: ShoreBasis, polynomials: Array, weights: Array, slack: Array
) -> tuple[Array, Array]:
    """Return the members' mean and covariance, averaged over rotations."""
    mean = weights @ polynomials * (basis.ell == 0)
    covariance = (polynomials - mean).T * weights @ (polynomials - mean) + slack
    same_harmonic = np.equal.outer(basis.harmonic, basis.harmonic)
    radial = np.equal.outer(basis.ell, basis.ell) & np.equal.outer(basis.n, basis.n)
    covariance = (
        radial @ (covariance * same_harmonic) @ radial * same_harmonic / (2 * basis.ell + 1)
    )
    # The amplitude is no part of the shape.
    covariance[0], covariance[:, 0], covariance[0, 0] = 0, 0, 1
    return mean, covariance
