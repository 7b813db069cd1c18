"""Propagator indices and the ODF, in closed form.

Each is a radial moment of the basis. The Fourier transform of φ_nlm at scale ζ is
(−1)^(n − l/2)·φ_nlm at scale 1/(4π²ζ), so the same moments serve in displacement space.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.special import eval_legendre

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.basis import B_UNIT, incomplete_gammas, shore_basis, zeta_of
from mcshore_bids.model.cumulants import initial_decay, tensor_of
from mcshore_bids.model.harmonics import harmonic_count, harmonics, principal_direction

#: The keys of `Propagator.indices`.
INDICES = ("rtop", "rtap", "rtpp", "msd", "gfa")
_SPHERE_INTEGRAL = np.sqrt(4 * np.pi)  # of Y_00
#: A tensor's anisotropy is read at this x = bD and at twice it. In white matter those are near
#: b = 700 and 1400 s/mm². Chosen on the tissues of ``benchmarks.tissue_tensor``.
_TENSOR_X = 0.5


@dataclass(frozen=True)
class Expansion:
    """A diffusion signal in the 3D-SHORE basis (equation 7), for each of n voxels.

    Attributes
    ----------
    order : int
        The radial order.
    coefficients : (n, basis size) ndarray
        Not normalised: their signal at q = 0 is the compartment's amplitude.
    zeta : (n,) ndarray
        The scale, in 1/mm².
    remainder : (n, degrees) ndarray, optional
        The isotropic part of the fitted signal that this order cannot hold, as coefficients of
        x^d·exp(−x) with x = q²/2ζ. It has no amplitude, MSD or RTOP, and integrals over all q
        leave it out. Without it, real grey matter's kurtosis would be a third too high.
    """

    order: int
    coefficients: Array
    zeta: Array
    remainder: Array | None = None

    def __getitem__(self, rows: slice | Array) -> "Expansion":
        remainder = None if self.remainder is None else self.remainder[rows]
        return Expansion(self.order, self.coefficients[rows], self.zeta[rows], remainder)

    def amplitude(self) -> Array:
        """Return the signal at q = 0, (n,), which is the integral of the propagator."""
        return _SPHERE_INTEGRAL * self.moment(2, 0, displacement=True)[:, 0]

    def moment(
        self, power: int, order: int, *, displacement: bool = False, limit: float = np.inf
    ) -> Array:
        """Integrate signal·q^power, or propagator·r^power, along rays from the origin.

        Parameters
        ----------
        power : int
            Of q in 1/mm, or of r in mm.
        order : int
            The highest degree of the harmonics to return.
        displacement : bool
            Integrate the propagator in place of the signal.
        limit : float
            The q or r at which the rays end.

        Returns
        -------
        (n, harmonics) ndarray
            The integral as a function on the sphere.
        """
        basis, scale = shore_basis(self.order), self.zeta.astype(float)
        if displacement:
            scale = 1 / (4 * np.pi**2 * scale)
        radial = basis.moments(power, limit if np.isinf(limit) else limit / np.sqrt(scale))
        integrals = self._by_harmonic(radial * (-1.0) ** (basis.degree * displacement), order)
        integrals *= scale[:, None] ** ((2 * power - 1) / 4)
        if self.remainder is not None and np.isfinite(limit) and not displacement:
            # With a = d + (power + 1)/2, each term gives (2ζ)^(a − d)·γ(a, limit²/2ζ)/2.
            a = np.arange(self.remainder.shape[1]) + (power + 1) / 2
            terms = incomplete_gammas(a, limit**2 / (2 * scale)) * self.remainder
            integrals[:, 0] += _SPHERE_INTEGRAL * (2 * scale) ** a[0] * terms.sum(axis=1) / 2
        return integrals

    def shell(self, x: Array | float, order: int) -> Array:
        """Return the signal at x = q²/2ζ, a number or (n,), as harmonics up to `order`."""
        radial = shore_basis(self.order).radial(np.sqrt(2 * x))
        shell = self._by_harmonic(radial, order) * self.zeta.astype(float)[:, None] ** -0.75
        shell[:, :1] += _SPHERE_INTEGRAL * self._remainder_at(np.reshape(x, (-1, 1)))
        return np.asarray(shell)

    def signal(self, tau: float, at: Acquisition) -> Array:
        """Return the signal (n, volumes) at some gradients. `tau` is the fit's diffusion time."""
        series = shore_basis(self.order).signal(self.coefficients, self.zeta, tau, at)
        return series + self._remainder_at(np.outer(zeta_of(self.zeta, tau), at.bvals))

    def anisotropy(self, tau: float) -> Array:
        """Return the amplitude times the l = 2 part (n, 5) of the diffusivity at b = 0, in mm²/s.

        It comes from the kurtosis model, solved at two shells. The expansion's own slope at b = 0
        follows the prior more than the data: it put the FA of real white matter 0.03 lower.
        """
        amplitude = self.amplitude()[:, None]
        weight = np.divide(1, amplitude, out=np.zeros_like(amplitude), where=amplitude > 0)
        inner, outer = (self.shell(x, self.order) * weight for x in (_TENSOR_X, 2 * _TENSOR_X))
        b = _TENSOR_X / zeta_of(self.zeta, tau)[:, None]
        return np.asarray(amplitude * initial_decay(inner, outer)[:, 1:] / b)

    def _remainder_at(self, x: Array) -> Array | float:
        """Evaluate `remainder` at x, (n, k) or (1, k)."""
        if self.remainder is None:
            return 0.0
        return np.asarray(polyval(x, self.remainder.T[..., None], tensor=False) * np.exp(-x))

    def _by_harmonic(self, radial: Array, order: int) -> Array:
        """Sum coefficient × `radial`, (size,) or (n, size), over the functions of each harmonic."""
        columns = np.equal.outer(shore_basis(self.order).harmonic, np.arange(harmonic_count(order)))
        if radial.ndim == 1:
            return np.asarray(self.coefficients @ (radial[:, None] * columns))
        return np.asarray((self.coefficients * radial) @ columns.astype(float))


class Propagator:
    """The sum of some expansions, scaled so that its own E(0) is 1.

    Every result is NaN where the amplitude is not positive.

    Parameters
    ----------
    parts : sequence of Expansion
        Of the same n voxels. Their orders and scales may differ.

    Attributes
    ----------
    order : int
        The highest radial order of a part.
    amplitude : (n,) ndarray
        The summed signal at q = 0, before scaling.
    """

    def __init__(self, parts: Sequence[Expansion]) -> None:
        self._parts = [replace(one, coefficients=one.coefficients.astype(float)) for one in parts]
        self.order = max(part.order for part in parts)
        amplitude = np.sum([part.amplitude() for part in self._parts], axis=0)
        self.amplitude = np.where(amplitude > 0, amplitude, np.nan)

    def coefficients(self) -> Array:
        """Return the a_nlm of the normalised signal, in the basis of the first part.

        Further parts must be isotropic Gaussians. They are approximated, keeping their amplitude.

        Returns
        -------
        (n, basis size) ndarray
            In mm^(−3/2).
        """
        first, *others = self._parts
        total = first.coefficients + sum(_gaussian_in_basis(part, first) for part in others)
        return np.asarray(total / self.amplitude[:, None])

    def odf_sh(self) -> Array:
        """Return the solid-angle ODF, ∫ P(r·u)·r² dr.

        Returns
        -------
        (n, harmonics) ndarray
            In MRtrix3's basis, up to `order`. Each ODF integrates to 1.
        """
        return self._moment(2, self.order, displacement=True)

    def indices(self, qmax: float = np.inf) -> dict[str, Array]:
        """Return the scalar indices (Özarslan et al., NeuroImage 2013).

        RTOP is the integral of the signal over q-space. RTAP is its integral over the plane across
        the principal axis of the ODF's l = 2 part, and RTPP that along the axis.

        Parameters
        ----------
        qmax : float
            Those three integrals stop at |q| = `qmax`, in 1/mm.

        Returns
        -------
        dict of (n,) ndarray
            ``rtop`` in 1/mm³, ``rtap`` in 1/mm², ``rtpp`` in 1/mm, ``msd`` in mm² and ``gfa``.
        """
        odf = self.odf_sh()
        along = harmonics(self.order, principal_direction(odf))
        ell = np.concatenate([[ell] * (2 * ell + 1) for ell in range(0, self.order + 1, 2)])
        # Funk–Hecke: around a great circle, Y_lm integrates to 2π·P_l(0)·Y_lm at its pole.
        across = along * 2 * np.pi * eval_legendre(ell, 0)
        return {
            "rtop": _SPHERE_INTEGRAL * self._moment(2, 0, limit=qmax)[:, 0],
            "rtap": np.vecdot(self._moment(1, self.order, limit=qmax), across),
            "rtpp": 2 * np.vecdot(self._moment(0, self.order, limit=qmax), along),
            "msd": _SPHERE_INTEGRAL * self._moment(4, 0, displacement=True)[:, 0],
            "gfa": np.sqrt(np.vecdot(odf[:, 1:], odf[:, 1:]) / np.vecdot(odf, odf)),
        }

    def tensor(self, tau: float) -> Array:
        """Return the signal's second cumulant at b = 0, as diffusion tensors (n, 6) in mm²/s.

        Its trace is exact, MSD/2τ, where τ is the diffusion time `tau` in seconds.
        """
        mean = self._moment(4, 0, displacement=True) * 4 * np.pi / (6 * tau)
        tissues = [part for part in self._parts if part.order]
        rest = sum((part.anisotropy(tau) for part in tissues), np.zeros((len(mean), 5)))
        return tensor_of(np.hstack([mean, rest / self.amplitude[:, None]]))

    def shell(self, q: float) -> Array:
        """Return the signal at |q| = `q`, in 1/mm, as harmonics (n, harmonics) up to `order`."""
        return self._sum(lambda part: part.shell(q**2 / 2 / part.zeta.astype(float), self.order))

    def signal(self, tau: float, at: Acquisition) -> Array:
        """Return E (n, volumes) at some gradients. `tau` is the diffusion time of the fit."""
        return self._sum(lambda part: part.signal(tau, at))

    def _moment(self, power: int, order: int, **keywords: Any) -> Array:
        return self._sum(lambda part: part.moment(power, order, **keywords))

    def _sum(self, quantity: Callable[[Expansion], Array]) -> Array:
        return np.asarray(sum(map(quantity, self._parts)) / self.amplitude[:, None])


def _gaussian_in_basis(gaussian: Expansion, target: Expansion) -> Array:
    """Fit exp(−q²/2ζ) by least squares over q²/2ζ_target ≤ 6, matching it exactly at q = 0."""
    basis, x = shore_basis(target.order), np.linspace(0, 6, 49)
    radial = np.flatnonzero(basis.ell == 0)[1:]
    powers = x[:, None] ** basis.degree[radial] * np.exp(-x)[:, None]
    departure = np.exp(-np.outer(target.zeta / gaussian.zeta, x)) - np.exp(-x)
    polynomial = np.zeros((len(departure), basis.size))
    polynomial[:, 0], polynomial[:, radial] = 1, departure @ np.linalg.pinv(powers).T
    # At this scale and a diffusion time of 1, the polynomial's variable is x itself.
    unit = zeta_of(1 / B_UNIT, 1)
    coefficients = basis.from_polynomial(polynomial, unit[None], 1)
    size = _SPHERE_INTEGRAL * gaussian.amplitude() * (target.zeta / unit) ** 0.75
    return np.asarray(coefficients * size[:, None])
