"""A Gaussian prior on the shape of a tissue's diffusion signal.

The data leave some coefficients of the basis undetermined: those of the signal beyond the highest
shell, and those of the directions that were not measured. A penalty that only shrinks them would
pull every tissue towards one isotropic Gaussian. This prior instead has the mean and covariance of
the simulated tissues in `family`, given the voxel's anisotropy. It favours no direction, no
diffusivity and no amplitude.

Nothing in it is learned from the scan. A learned prior would let a lesion in one hemisphere change
the extrapolation, and so RTOP, in the other.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.basis import ShoreBasis
from mcshore_bids.model.methods.joint.family import Family, draw_members, project
from mcshore_bids.model.methods.joint.tissue import tissue_basis

#: The basis decays as exp(−x), where x = bD. Each voxel's D is set so that its tissue's spherical
#: mean is 1/e at this x. Near 1 the polynomial has the least to correct, and RTOP is most stable.
REFERENCE_X = 1.1
#: A scan with very high b-values needs a basis that decays more slowly. As its highest b rises
#: between these values, in s/mm², the reference x falls from `REFERENCE_X` to the last number.
_HIGH_B, _REFERENCE_X_AT_HIGH_B = (4000, 6000), 0.8
#: The prior is tabulated at these anisotropies, and interpolated linearly. Anisotropy here is the
#: RMS of the signal's l = 2 part over its spherical mean, both at the reference x.
ANISOTROPIES = np.linspace(0, 0.7, 8)
#: The SD of the Gaussian kernel that weights the members around each of those anisotropies.
_ANISOTROPY_BANDWIDTH = 0.06
#: D is itself an estimate. The prior lets the logarithm of the tissue's diffusivity depart from it
#: with this SD. Otherwise it would hold a voxel at its starting D, and understate its errors.
_LOG_DIFFUSIVITY_SD = 0.3
#: The data hardly say which of two tissues a feature of the decay belongs to, so an error of the
#: prior would turn into free water. Their profiles get this many times the family's covariance.
_SHARED_INFLATION = 10.0
#: The step in that logarithm over which the derivative is taken.
_STEP = 0.02


@dataclass(frozen=True)
class ShapePrior:
    """A Gaussian on the coefficients of x^d·Y_lm·exp(−x), for a signal of unit amplitude.

    The first coefficient is the amplitude. The other coefficients with l = 0 are the *radial
    profile*: they say how the spherical mean decays with b. Those with l > 0 have a mean of zero,
    and are independent of the profile.

    Attributes
    ----------
    basis
        The functions that the coefficients multiply.
    reference
        The x at which the signals have fallen to 1/e.
    mean : (anisotropies, profile)
        Of the radial profile, at each of `ANISOTROPIES`.
    covariance : (anisotropies, profile, profile)
        Of the radial profile.
    angular : (anisotropies, basis size, basis size)
        The precision (inverse covariance) of the coefficients with l > 0; zero for the others.
    """

    basis: ShoreBasis
    reference: float
    mean: Array
    covariance: Array
    angular: Array

    @cached_property
    def entries(self) -> tuple[Array, Array]:
        """The rows and columns of the precision's non-zero entries. Those with l = 0 come first."""
        rows, columns = np.nonzero(np.equal.outer(self.basis.harmonic, self.basis.harmonic))
        return rows, columns

    @cached_property
    def _tables(self) -> tuple[Array, Array]:
        """The profile's precision, and the angular one at `entries`, with the anisotropies last."""
        profile = np.ascontiguousarray(np.linalg.inv(self.covariance).transpose(1, 2, 0))
        return profile, self.angular[:, *self.entries].T.astype(np.float32)

    def precision(self, diffusivity: Array, anisotropy: Array) -> Array:
        """Return each voxel's precision matrix for its coefficients of b^d·Y_lm, at `entries`.

        With amplitude A, profile u, and the prior's mean m and precision P, the penalty on the
        profile is (u − A·m)ᵀP(u − A·m). It is quadratic in A and u together, and leaves A free.

        Parameters
        ----------
        diffusivity : (voxels,)
            The D of the basis, in µm²/ms.
        anisotropy : (voxels,)
            As defined at `ANISOTROPIES`.

        Returns
        -------
        (entries, voxels)
        """
        (rows, columns), weights = self.entries, interpolation(anisotropy).T
        values, precision = self._tables[1] @ weights, self._tables[0] @ weights
        # A is the first coefficient times Y_00.
        mean = self.mean.T @ weights / np.sqrt(4 * np.pi)
        size, weighted_mean = len(mean) + 1, np.sum(precision * mean, axis=1)
        block = values[: size**2].reshape(size, size, -1)
        block[0, 0], block[1:, 1:] = np.sum(weighted_mean * mean, axis=0), precision
        block[0, 1:] = block[1:, 0] = -weighted_mean
        # The coefficient of x^d is that of b^d divided by D^d.
        values *= powers(1 / diffusivity, self.basis.degree[rows] + self.basis.degree[columns])
        return np.asarray(values)


def powers(values: Array, exponents: Array) -> Array:
    """Raise each of `values` (voxels,) to each integer exponent, giving (exponents, voxels)."""
    table = np.ones((exponents.max() + 1, len(values)), np.float32)
    for power in range(1, len(table)):
        table[power] = table[power - 1] * values
    return np.asarray(table[exponents])


def interpolation(anisotropy: Array) -> Array:
    """Return the weights (voxels, anisotropies) of linear interpolation on `ANISOTROPIES`."""
    index = np.minimum(anisotropy, ANISOTROPIES[-1], dtype="f4") / np.float32(ANISOTROPIES[1])
    distance = index - np.arange(len(ANISOTROPIES), dtype=np.float32)[:, None]
    return np.asarray(np.maximum(0, 1 - np.abs(distance)).T)


def reference_x(acquisition: Acquisition) -> float:
    """Return the x at which the signal should have fallen to 1/e, for this scan's highest b."""
    x = np.interp(acquisition.bvals.max(), _HIGH_B, (REFERENCE_X, _REFERENCE_X_AT_HIGH_B))
    return round(float(x), 1)


def shell_at_reference(
    basis: ShoreBasis, polynomial: Array, diffusivity: Array, reference: float = REFERENCE_X
) -> tuple[Array, Array]:
    """Return the signal's spherical mean, and the RMS of its l = 2 part, at x = `reference`.

    `polynomial` (voxels, basis size) holds the coefficients of b^d·Y_lm, and `diffusivity`
    (voxels,) is the D of the basis in µm²/ms. Both results are (voxels,), in the signal's units.
    """
    low = np.count_nonzero(basis.ell <= 2)
    terms = polynomial.T[:low] * powers(reference / diffusivity, basis.degree[:low])
    by_harmonic = np.equal.outer(np.arange(6), basis.harmonic[:low])
    shell = (by_harmonic * np.exp(-reference) / np.sqrt(4 * np.pi)).astype(np.float32) @ terms
    return shell[0], np.sqrt(np.sum(shell[1:] ** 2, axis=0))


@cache
def shape_prior(order: int, family: Family, reference: float = REFERENCE_X) -> ShapePrior:
    """Tabulate the prior for an even radial order, and a `reference` from `reference_x`."""
    basis, members = tissue_basis(order), draw_members(family, reference)
    polynomials, model_error = project(basis, members)
    profile = np.flatnonzero(basis.ell == 0)[1:]
    faster = project(basis, members.scaled(np.exp(_STEP)))[0]
    in_log_diffusivity = (faster - polynomials)[:, profile] / _STEP
    mean, rms = shell_at_reference(basis, polynomials, np.ones(len(polynomials)), reference)
    rows = []
    for anisotropy in ANISOTROPIES:
        weights = np.exp(-0.5 * ((rms / mean - anisotropy) / _ANISOTROPY_BANDWIDTH) ** 2)
        weights /= weights.sum()
        centre, covariance = _moments(basis, polynomials, weights, model_error)
        rescaling = _LOG_DIFFUSIVITY_SD * weights @ in_log_diffusivity
        radial = covariance[np.ix_(profile, profile)] * (
            _SHARED_INFLATION if family == "shared" else 1
        )
        radial += np.outer(rescaling, rescaling)
        rows.append((centre[profile], radial, np.linalg.inv(covariance) * (basis.ell > 0)))
    return ShapePrior(basis, reference, *map(np.array, zip(*rows, strict=True)))


def _moments(
    basis: ShoreBasis, polynomials: Array, weights: Array, model_error: Array
) -> tuple[Array, Array]:
    """Return the members' weighted mean and covariance, averaged over all rotations.

    By Schur's lemma that average couples only coefficients of the same l and m, and is the same
    for each of the 2l + 1 values of m.
    """
    mean = weights @ polynomials * (basis.ell == 0)
    covariance = (polynomials - mean).T * weights @ (polynomials - mean) + model_error
    same_harmonic = np.equal.outer(basis.harmonic, basis.harmonic)
    over_m = np.equal.outer(basis.ell, basis.ell) & np.equal.outer(basis.n, basis.n)
    covariance = over_m @ (covariance * same_harmonic) @ over_m * same_harmonic
    covariance /= 2 * basis.ell + 1
    # The amplitude is no part of the shape. A unit variance only keeps the matrix invertible.
    covariance[0], covariance[:, 0], covariance[0, 0] = 0, 0, 1
    return mean, covariance
