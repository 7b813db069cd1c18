"""A Gaussian prior on the shape of a tissue's diffusion signal.

b ≤ 3000 s/mm² leaves the tail of the signal, and with it RTOP, to extrapolation. A penalty that
only shrinks coefficients pulls that tail towards one isotropic Gaussian. This prior instead holds
the mean and covariance of a broad family of physical signals, given their anisotropy: mixtures of
up to three two-pool fibre bundles and two isotropic pools. It has no preferred direction, no
preferred diffusivity and no preferred amplitude.
"""

from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.basis import B_UNIT, ShoreBasis, shore_basis, zeta_of
from mcshore_bids.model.harmonics import spiral
from mcshore_bids.model.indices import Expansion

#: ``tissue`` has its own scale. ``shared`` is one of two tissues on a common scale. ``mixed``
#: may hold free water.
Family = Literal["tissue", "shared", "mixed"]

#: The basis decays as exp(−x), x = bD. D is set so that the signal's spherical mean is 1/e at
#: this x. Below 1, the basis reaches further into the tail than the signal's own Gaussian.
REFERENCE_X = 0.8

_MEMBERS = 3000
_SCALE_SPREAD = {"tissue": 0.1, "shared": 0.25, "mixed": 0.1}
_ANISOTROPIES = np.linspace(0, 0.7, 8)
#: Where the basis should follow a member, in units of `REFERENCE_X`, and how closely.
_RADII = np.array([0, 0.2, 0.4, 0.7, 1.0, 1.4, 1.8, 2.3, 3.0, 4.0, 5.5, 7.5])
_CLOSENESS = np.array([10, 1, 1, 1, 1, 1, 1, 1, 0.5, 0.3, 0.2, 0.2])
_INDEX_CLOSENESS = 0.1
#: Signals outside the family may differ from it by this share of their amplitude.
_SLACK = 0.003
_DIRECTIONS = spiral(64)


@dataclass(frozen=True)
class ShapePrior:
    """The non-zero entries of a precision matrix, at each of a range of anisotropies.

    It acts on the coefficients of x^d·Y_lm, for a signal of unit amplitude.
    """

    basis: ShoreBasis
    rows: Array
    columns: Array
    table: Array

    def precision(self, diffusivity: Array, anisotropy: Array) -> Array:
        """Return the entries (entries, voxels) for coefficients of b^d·Y_lm."""
        distance = np.minimum(anisotropy, _ANISOTROPIES[-1]) - _ANISOTROPIES[:, None]
        share = np.maximum(0, 1 - np.abs(distance) / _ANISOTROPIES[1])
        powers = diffusivity ** -np.arange(self.basis.order + 1.0)[:, None]
        degree = self.basis.degree[self.rows] + self.basis.degree[self.columns]
        return np.asarray(self.table @ share * powers[degree], np.float32)


def shell_at_reference(
    basis: ShoreBasis, polynomial: Array, diffusivity: Array
) -> tuple[Array, Array]:
    """Return the signal's spherical mean and the RMS of its l = 2 part at `REFERENCE_X`.

    Parameters
    ----------
    basis
    polynomial : (voxels, basis size)
    diffusivity : (voxels,)
        The D of the basis, in µm²/ms.

    Returns
    -------
    mean, rms : (voxels,)
        In the units of `polynomial`.
    """
    powers = (REFERENCE_X / diffusivity[:, None]) ** np.arange(basis.order // 2 + 1)
    gather = np.equal.outer(basis.harmonic, np.arange(6))
    shell = (polynomial * powers[:, basis.degree]) @ gather * np.exp(-REFERENCE_X)
    return shell[:, 0] / np.sqrt(4 * np.pi), np.sqrt(np.sum(shell[:, 1:] ** 2, 1) / (4 * np.pi))


@cache
def shape_prior(order: int, family: Family) -> ShapePrior:
    """Return the prior for one radial order.

    Parameters
    ----------
    order
        An even radial order.
    family

    Returns
    -------
    ShapePrior
    """
    basis = shore_basis(order)
    polynomials, slack = _project(basis, _draw_members(family))
    mean, rms = shell_at_reference(basis, polynomials, np.ones(_MEMBERS))
    rows, columns = np.nonzero(np.equal.outer(basis.harmonic, basis.harmonic))
    table = []
    for anisotropy in _ANISOTROPIES:
        weights = np.exp(-0.5 * ((rms / mean - anisotropy) / 0.06) ** 2)
        table.append(_precision(basis, polynomials, weights / weights.sum(), slack)[rows, columns])
    return ShapePrior(basis, rows, columns, np.transpose(table))


@dataclass(frozen=True)
class _Members:
    """Sums of axially symmetric Gaussians. Arrays are (members, pools), `axis` also by 3."""

    share: Array
    axial: Array
    radial: Array
    axis: Array

    def along(self) -> Array:
        """Each pool's diffusivity in each of `_DIRECTIONS`."""
        spread = (self.axial - self.radial)[..., None] * (self.axis @ _DIRECTIONS.T) ** 2
        return np.asarray(self.radial[..., None] + spread, np.float32)


@cache
def _draw_members(family: Family) -> _Members:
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
    along, b = _Members(share, axial, radial, axis).along(), np.ones(_MEMBERS, np.float32)
    for _ in range(3):
        b /= -np.log(np.vecdot(share, np.exp(-b[:, None, None] * along).mean(axis=-1)))
    scale = (b / REFERENCE_X * rng.lognormal(0, _SCALE_SPREAD[family], _MEMBERS))[:, None]
    return _Members(share, axial * scale, radial * scale, axis)


def _project(basis: ShoreBasis, members: _Members) -> tuple[Array, Array]:
    """Find the polynomials that best keep each member's signal, RTOP and MSD.

    Also returns the covariance of those polynomials under an error of `_SLACK` on each shell.
    """
    x, count = _RADII * REFERENCE_X, len(_DIRECTIONS)
    grid = Acquisition(np.repeat(x * B_UNIT, count), np.tile(_DIRECTIONS, (len(x), 1)))
    weight = np.repeat(_CLOSENESS, count) / np.sqrt(count)
    along, share = members.along(), members.share.astype(np.float32)[:, None]
    signals = np.hstack([(share @ np.exp(np.float32(-radius) * along))[:, 0] for radius in x])
    # Both indices are relative to those of exp(−x/REFERENCE_X).
    rtop = np.vecdot(members.share, 1 / (members.radial * np.sqrt(members.axial)))
    msd = np.vecdot(members.share, members.axial + 2 * members.radial) / 3
    units = _INDEX_CLOSENESS * np.array([REFERENCE_X**-1.5, REFERENCE_X])
    design = np.vstack(
        [
            (weight * np.exp(-grid.bvals / B_UNIT))[:, None] * basis.terms(grid),
            units[:, None] * _indices_of_terms(basis, grid.tau),
        ]
    )
    targets = np.hstack([signals * weight, np.column_stack([rtop, msd]) * units])
    return targets @ np.linalg.pinv(design).T, _SLACK**2 * np.linalg.inv(design.T @ design)


def _indices_of_terms(basis: ShoreBasis, tau: float) -> Array:
    """Return the RTOP and MSD of each term times exp(−x), over those of exp(−x) itself."""
    zeta = np.full(basis.size, zeta_of(1 / B_UNIT, tau))
    terms = Expansion(basis.order, basis.from_polynomial(np.eye(basis.size), zeta, tau), zeta)
    indices = np.hstack([terms.moment(2, 0), terms.moment(4, 0, displacement=True)]).T
    return np.asarray(indices / indices[:, :1] / np.sqrt(4 * np.pi))


def _precision(basis: ShoreBasis, polynomials: Array, weights: Array, slack: Array) -> Array:
    """Invert the members' covariance, averaged over rotations, leaving the amplitude free."""
    mean = weights @ polynomials * (basis.ell == 0)
    covariance = (polynomials - mean).T * weights @ (polynomials - mean) + slack
    same_harmonic = np.equal.outer(basis.harmonic, basis.harmonic)
    radial = np.equal.outer(basis.ell, basis.ell) & np.equal.outer(basis.n, basis.n)
    covariance = (
        radial @ (covariance * same_harmonic) @ radial * same_harmonic / (2 * basis.ell + 1)
    )
    # The first coefficient is the amplitude; the others are judged in proportion to it.
    departure = np.eye(basis.size)[1:] - np.outer(mean[1:] / mean[0], np.eye(basis.size)[0])
    return np.asarray(departure.T @ np.linalg.solve(covariance[1:, 1:], departure))
