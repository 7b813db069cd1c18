"""The peaks of ODFs: a search on a grid of directions, and then Newton's method on the sphere."""

from functools import cache

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.jit import compiled
from mcshore_bids.model.harmonics import exponents, harmonic_order, harmonics, spiral, to_monomials

_PEAKS = 3
#: A peak must rise above the ODF's minimum by this fraction of what the largest does, and lie 25°
#: from any larger one. Both are DIPY's defaults. The first keeps out the ringing of the basis.
_MIN_RELATIVE_HEIGHT, _MAX_COSINE = 0.5, float(np.cos(np.radians(25)))
#: An ODF that varies by less than this fraction of its maximum is a sphere, to rounding.
_MIN_CONTRAST = 1e-4
#: These are 11° apart, a third of the width of the sharpest lobe of order 8.
_DIRECTIONS, _NEIGHBOURS = spiral(160), 6
#: The longest step of Newton's method, and the step below which it has converged, in radians.
_MAX_STEP, _TOLERANCE, _MAX_ITERATIONS = 0.15, 0.01, 12


def find_peaks(odfs: Array) -> Array:
    """Find the three largest peaks of each ODF.

    Parameters
    ----------
    odfs : (n, harmonics) ndarray
        In MRtrix3's basis.

    Returns
    -------
    (n, 9) ndarray
        The x, y and z of each peak, largest first, as from MRtrix3's ``sh2peaks``. The length of
        a peak is the ODF's value there. Missing peaks are 0.
    """
    peaks = np.zeros((len(odfs), _PEAKS, 3), np.float32)
    if order := harmonic_order(odfs.shape[1]):
        on_grid, hessians, neighbours = _tables(order)
        odfs = np.nan_to_num(odfs.astype(np.float32))
        values, polynomials = odfs @ on_grid, (odfs @ hessians).reshape(len(odfs), -1, 6)
        limits = np.maximum(values.min(axis=1), 0), values.max(axis=1)
        _search(values, *limits, _DIRECTIONS, neighbours, polynomials, exponents(order - 2), peaks)
    return peaks.reshape(len(odfs), -1)


@cache
def _tables(order: int) -> tuple[Array, Array, Array]:
    """Return each harmonic's values on the grid, its Hessian, and the grid's neighbours.

    On the sphere a harmonic equals a homogeneous polynomial of degree `order`. Its Hessian is
    given by the xx, yy, zz, xy, xz and yz coefficients of each monomial of degree `order` − 2.
    """
    powers, unit = exponents(order), np.eye(3, dtype=int)
    derivatives = [
        (exponents(order - 2)[:, None] == powers - unit[i] - unit[j]).all(axis=-1)
        * (powers[:, i] * (powers[:, j] - (i == j)))
        for i, j in ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))
    ]
    hessians = np.stack(derivatives, axis=1).reshape(-1, len(powers)) @ to_monomials(order)
    nearest = np.argsort(-np.abs(_DIRECTIONS @ _DIRECTIONS.T), axis=1)[:, 1 : _NEIGHBOURS + 1]
    on_grid = harmonics(order, _DIRECTIONS)
    return on_grid.T.astype(np.float32), hessians.T.astype(np.float32), nearest.astype(np.uint32)


@compiled
def _search(
    values: Array,
    lowest: Array,
    highest: Array,
    directions: Array,
    neighbours: Array,
    hessians: Array,
    powers: Array,
    peaks: Array,
) -> None:
    """Refine each local maximum of `values` (n, directions), and fill `peaks` with the largest."""
    found, table = np.empty((len(directions), 4)), np.ones((powers.max() + 1, 3))
    for v in range(len(values)):
        own, count, rise = values[v], 0, highest[v] - lowest[v]
        if rise <= _MIN_CONTRAST * abs(highest[v]):
            continue
        threshold = lowest[v] + _MIN_RELATIVE_HEIGHT * rise
        for i in range(len(own)):
            if own[i] < threshold:
                continue
            around = own[i]
            for k in range(_NEIGHBOURS):
                around = max(around, own[neighbours[i, k]])
            if own[i] == around:
                x, y, z = directions[i, 0], directions[i, 1], directions[i, 2]
                found[count, :] = _climb(x, y, z, hessians[v], powers, table)
                count += 1
        _keep_largest(found[:count], peaks[v])


@compiled
def _climb(
    x: float, y: float, z: float, hessian: Array, powers: Array, table: Array
) -> tuple[float, float, float, float]:
    """Return the direction and the value of the maximum nearest to (x, y, z).

    By Euler's theorem a homogeneous polynomial of degree L has the gradient g = Hu/(L − 1) and the
    value f = uᵀg/L. On the sphere its Hessian is H − L·f·I, within the tangent plane.
    """
    degree, value = len(table) + 1, 0.0
    for _ in range(_MAX_ITERATIONS):
        h = _evaluate(x, y, z, hessian, powers, table)
        # An orthonormal basis of the tangent plane (Duff et al., J. Comput. Graph. Tech. 2017).
        sign = 1.0 if z >= 0 else -1.0
        k = -1 / (sign + z)
        u = (x, y, z)
        s = (1 + sign * x * x * k, sign * x * y * k, -sign * x)
        t = (x * y * k, sign + y * y * k, -y)
        value = _form(h, u, u) / (degree * (degree - 1))
        gs, gt = _form(h, s, u) / (degree - 1), _form(h, t, u) / (degree - 1)
        ss, tt = degree * value - _form(h, s, s), degree * value - _form(h, t, t)
        st, determinant = -_form(h, s, t), ss * tt - _form(h, s, t) ** 2
        if ss > 0 and determinant > 0:
            ds, dt = (tt * gs - st * gt) / determinant, (ss * gt - st * gs) / determinant
        else:
            # On a ridge there is no maximum for Newton's step to aim at, so follow the gradient.
            damping = abs(ss) + abs(tt) + 1e-30
            ds, dt = gs / damping, gt / damping
        length = np.sqrt(ds * ds + dt * dt)
        if length > _MAX_STEP:
            ds, dt = ds * _MAX_STEP / length, dt * _MAX_STEP / length
        norm = np.sqrt(1 + ds * ds + dt * dt)
        x, y = (x + ds * s[0] + dt * t[0]) / norm, (y + ds * s[1] + dt * t[1]) / norm
        z, value = (z + ds * s[2] + dt * t[2]) / norm, value + (gs * ds + gt * dt) / 2
        if length < _TOLERANCE:
            break
    return x, y, z, value


@compiled
def _evaluate(
    x: float, y: float, z: float, hessian: Array, powers: Array, table: Array
) -> tuple[float, ...]:
    """Return the Hessian's six elements at a point. `table` is room for the point's powers."""
    for p in range(1, len(table)):
        table[p, 0], table[p, 1] = table[p - 1, 0] * x, table[p - 1, 1] * y
        table[p, 2] = table[p - 1, 2] * z
    xx = yy = zz = xy = xz = yz = 0.0
    for m in range(len(powers)):
        term = table[powers[m, 0], 0] * table[powers[m, 1], 1] * table[powers[m, 2], 2]
        xx, yy, zz = xx + term * hessian[m, 0], yy + term * hessian[m, 1], zz + term * hessian[m, 2]
        xy, xz, yz = xy + term * hessian[m, 3], xz + term * hessian[m, 4], yz + term * hessian[m, 5]
    return xx, yy, zz, xy, xz, yz


@compiled
def _form(h: tuple[float, ...], a: tuple[float, ...], b: tuple[float, ...]) -> float:
    """Return aᵀHb."""
    return (
        a[0] * (h[0] * b[0] + h[3] * b[1] + h[4] * b[2])
        + a[1] * (h[3] * b[0] + h[1] * b[1] + h[5] * b[2])
        + a[2] * (h[4] * b[0] + h[5] * b[1] + h[2] * b[2])
    )


@compiled
def _keep_largest(found: Array, peaks: Array) -> None:
    """Copy the highest of `found` (maxima, x y z value), passing over any near a higher one."""
    for peak in range(len(peaks)):
        best = np.argmax(found[:, 3])
        x, y, z, value = found[best, 0], found[best, 1], found[best, 2], found[best, 3]
        if value <= 0:
            return
        peaks[peak, 0], peaks[peak, 1], peaks[peak, 2] = value * x, value * y, value * z
        for i in range(len(found)):
            if abs(found[i, 0] * x + found[i, 1] * y + found[i, 2] * z) > _MAX_COSINE:
                found[i, 3] = 0
