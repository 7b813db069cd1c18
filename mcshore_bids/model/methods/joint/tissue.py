"""The basis in which a tissue is fitted: 3D-SHORE with one more isotropic function.

At order 6 the spherical mean has four coefficients. They cannot follow dispersed sticks from b = 0
to 3000 s/mm² and also give their MSD, nor leave the tail beyond to the prior. A fifth can. It is
folded into the others for the coefficients that are written, and for the integrals over all q. What
folding changes is kept too, for the results that follow the signal within the measured range.
"""

from functools import cache

import numpy as np
from scipy.linalg import null_space
from scipy.special import poch

from mcshore_bids.arrays import Array
from mcshore_bids.model.basis import ShoreBasis, shore_basis

#: Below this order too few coefficients remain to keep the amplitude, MSD and RTOP.
_MIN_ORDER = 4
#: The values of x = bD at which the folded signal should follow the fitted one.
_X = np.linspace(0, 4, 33)


@cache
def tissue_basis(order: int) -> ShoreBasis:
    """Return the basis that is fitted for an even radial order."""
    return ShoreBasis(order, extra=int(order >= _MIN_ORDER))


def index_weights(basis: ShoreBasis) -> Array:
    """Return the RTOP and MSD (2, size) of each term x^d·Y_lm·exp(−x), over those of exp(−x)."""
    rtop, msd = poch(1.5, basis.degree), 1.0 * (basis.degree == 0) - (basis.degree == 1)
    return np.asarray(np.array([rtop, msd]) * (basis.ell == 0) / np.sqrt(4 * np.pi))


def within_order(polynomial: Array, diffusivity: Array, order: int) -> Array:
    """Fold the extra function into the others, keeping the amplitude, MSD and RTOP exactly.

    Its power of x is replaced by the least-squares combination of the powers from 2 up, under the
    constraint that RTOP stays. The powers 0 and 1, which give amplitude and MSD, are not touched.

    Parameters
    ----------
    polynomial : (voxels, size)
        Coefficients of b^d·Y_lm in `tissue_basis`.
    diffusivity : (voxels,)
        The D of the basis, in µm²/ms.
    order
        The radial order.

    Returns
    -------
    (voxels, size)
        In the 3D-SHORE basis of that order.
    """
    if tissue_basis(order).size == shore_basis(order).size:
        return polynomial
    top = order // 2 + 1
    degrees, folded = np.arange(2, top), np.delete(polynomial, top, axis=1)
    folded[:, degrees] += (
        polynomial[:, top, None] * _folding(top) * diffusivity[:, None] ** (degrees - top)
    )
    return folded


def left_out(polynomial: Array, diffusivity: Array, order: int) -> Array | None:
    """Return what `within_order` takes from the signal, as the `remainder` of an `Expansion`.

    Here `polynomial` is (voxels, tissues, size), and the tissues are summed.
    """
    if tissue_basis(order).size == shore_basis(order).size:
        return None
    top = order // 2 + 1
    extra = polynomial[..., top].sum(axis=1) / diffusivity**top / np.sqrt(4 * np.pi)
    return np.outer(extra, [0, 0, *-_folding(top), 1]).astype(np.float32)


@cache
def _folding(top: int) -> Array:
    """Return the weights of x², x³, ... that stand in for x^top."""
    degrees = np.arange(2, top)
    rtop, terms = poch(1.5, degrees), _X[:, None] ** degrees * np.exp(-_X)[:, None]
    weights, free = rtop * poch(1.5, top) / (rtop @ rtop), null_space(rtop[None])
    weights += free @ np.linalg.pinv(terms @ free) @ (_X**top * np.exp(-_X) - terms @ weights)
    return np.asarray(weights)
