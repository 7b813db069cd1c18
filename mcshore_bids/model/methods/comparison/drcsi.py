"""Diffusion-relaxation correlation spectrum imaging (DR-CSI): NNLS with a spatial penalty.

Minimise Σ_i ‖s_i − Df_i‖² + λ·Σ_i Σ_l ‖f_i − f_l‖² over f ≥ 0, l being the six neighbours of i.

A brain's spectra would take a gigabyte for each dense copy, and ADMM needs several. So the voxels
are coloured like a chessboard and each colour is solved exactly in turn, with the other held
still. The spectra then stay sparse, and each voxel's problem has a small dual.
"""

import numpy as np
from scipy import sparse

from mcshore_bids.arrays import Array
from mcshore_bids.errors import ModelError
from mcshore_bids.jit import compiled
from mcshore_bids.model.methods.paper.nnls import solve_subsystem
from mcshore_bids.model.methods.paper.spijn import to_sparse
from mcshore_bids.model.voxels import Layout
from mcshore_bids.parallel import Workers

_NEIGHBOURS = 6
MOST_SWEEPS = 200
#: Stop when as many sweeps again, at the last one's gain, would win this share of the misfit.
_TOLERANCE = 1e-4
#: Cleaner data are solved as closely as if this share of their energy were noise, as at SNR 30.
_LEAST_MISFIT = 1e-2
_MOST_NEWTON_STEPS = 100
#: A voxel is solved when its duality gap, ‖s − Df − u‖², is this share of its energy.
_NEWTON_TOLERANCE = 1e-9


def solve_dr_csi(
    dictionary: Array, signals: Array, layout: Layout, weight: float, workers: Workers
) -> tuple[sparse.csr_array, bool]:
    """Solve equation 3 with a penalty on the differences between neighbours.

    Parameters
    ----------
    dictionary : (atoms, samples) ndarray
    signals : (voxels, samples) ndarray
    layout : Layout
        Where the voxels lie, on a grid with three axes.
    weight : float
        λ.
    workers : Workers

    Returns
    -------
    spectra : (voxels, atoms) csr_array
    settled : bool
        False if `MOST_SWEEPS` were not enough.
    """
    colour = np.sum(layout.positions(), axis=0) % 2
    order = np.argsort(colour, kind="stable")
    average, signals = _neighbour_mean(layout)[order][:, order], signals[order]
    # In single precision the dictionary stays in cache. Sums are still double.
    atoms, columns = (np.ascontiguousarray(d, np.float32) for d in (dictionary, dictionary.T))
    stiffness = 2 * weight * _NEIGHBOURS
    spectra = sparse.csr_array((len(signals), len(dictionary)), dtype=np.float32)
    residuals = np.zeros(signals.shape)

    def relax(rows: slice) -> tuple[sparse.csr_array, float]:
        solutions, before = (average[rows] @ spectra).toarray(), residuals[rows].copy()
        _pull_towards(atoms, columns, signals[rows], stiffness, solutions, residuals[rows])
        solved = to_sparse(solutions)
        moved = np.square((solved - spectra[rows]).data, dtype=float).sum()
        return solved, np.square(residuals[rows] - before).sum() + stiffness * moved

    def sweep(start: int, stop: int) -> tuple[sparse.csr_array, float]:
        chunks = [slice(start + c.start, start + c.stop) for c in workers.chunks(stop - start)]
        results = workers.map(relax, chunks, "DR-CSI")
        parts = [spectra[:start], *(solved for solved, _ in results), spectra[stop:]]
        return sparse.vstack(parts, format="csr"), sum(gain for _, gain in results)

    first, floor = int(np.sum(colour == 0)), _LEAST_MISFIT * np.square(signals).sum()
    for done in range(1, MOST_SWEEPS + 1):
        spectra, white_gain = sweep(0, first)
        spectra, black_gain = sweep(first, len(signals))
        misfit = max(np.square(residuals).sum(), floor)
        if settled := done * (white_gain + black_gain) <= _TOLERANCE * misfit:
            break
    return spectra[np.argsort(order)], bool(settled)


def _neighbour_mean(layout: Layout) -> sparse.csr_array:
    """Return the matrix that averages each voxel's neighbours.

    A voxel stands in for those that it lacks. That changes no optimum, and it keeps the problem of
    a lone voxel strictly convex.
    """
    if len(layout.shape) != 3:
        raise ModelError(f"the method dr-csi needs a 3D grid of voxels, not {layout.shape}")
    rows = np.arange(len(layout))
    grid, places = np.full(np.add(layout.shape, 2), -1), np.array(layout.positions()) + 1
    grid[tuple(places)] = rows
    steps = np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
    found = np.array([grid[tuple(places + step[:, None])] for step in steps])
    pairs = (np.tile(rows, _NEIGHBOURS), np.where(found < 0, rows, found).ravel())
    shares = np.full(found.size, 1 / _NEIGHBOURS, np.float32)
    return sparse.csr_array((shares, pairs), (len(rows), len(rows)))


@compiled
def _pull_towards(
    atoms: Array, columns: Array, signals: Array, mu: float, spectra: Array, residuals: Array
) -> None:
    """Replace each spectrum m by the f ≥ 0 that minimises ‖s − Df‖² + μ‖f − m‖².

    With u the residual, f = max(0, z) for z = m + Dᵀu/μ. Newton's method finds u, from
    `residuals`. `columns` is `atoms` transposed. NumPy's own routines would do for the loops here,
    but Numba takes several times as long to compile them.
    """
    count, size = atoms.shape
    z, change, active = np.empty(count), np.empty(count), np.empty(count, np.bool_)
    hessian, factor = np.empty((size, size)), np.empty((size, size))
    descent, step, everything = np.empty(size), np.empty(size), np.arange(size)
    for row in range(len(signals)):
        signal, u = signals[row], residuals[row]
        _combine(columns, u, 1 / mu, z)
        for atom in range(count):
            z[atom] += spectra[row, atom]
            active[atom] = False
        for i in range(size):
            for j in range(size):
                hessian[i, j] = i == j
        for _ in range(_MOST_NEWTON_STEPS):
            for i in range(size):
                descent[i] = signal[i] - u[i]
            _follow_active_set(atoms, z, mu, active, hessian, descent)
            if _dot(descent, descent) <= _NEWTON_TOLERANCE * _dot(signal, signal):
                break
            solve_subsystem(hessian, descent, everything, factor, step)
            _combine(columns, step, 1 / mu, change)
            linear = _dot(step, u) - _dot(step, signal)
            length = _line_search(z, change, mu, linear, _dot(step, step))
            for i in range(size):
                u[i] += length * step[i]
            for atom in range(count):
                z[atom] += length * change[atom]
        for atom in range(count):
            spectra[row, atom] = max(z[atom], 0.0)


@compiled
def _follow_active_set(
    atoms: Array, z: Array, mu: float, active: Array, hessian: Array, descent: Array
) -> None:
    """Take Df from `descent`, and update I + DDᵀ/μ for the atoms that have entered or left f."""
    size = len(descent)
    for atom in range(len(z)):
        inside = z[atom] > 0
        if inside:
            for i in range(size):
                descent[i] -= z[atom] * atoms[atom, i]
        if inside != active[atom]:
            active[atom] = inside
            for i in range(size):
                weight = (1 if inside else -1) / mu * atoms[atom, i]
                for j in range(size):
                    hessian[i, j] += weight * atoms[atom, j]


@compiled
def _combine(rows: Array, weights: Array, scale: float, total: Array) -> None:
    for j in range(len(total)):
        total[j] = 0
    for i in range(len(weights)):
        weight = scale * weights[i]
        for j in range(len(total)):
            total[j] += weight * rows[i, j]


@compiled
def _dot(one: Array, other: Array) -> float:
    total = 0.0
    for i in range(len(one)):
        total += one[i] * other[i]
    return total


@compiled
def _line_search(z: Array, dz: Array, mu: float, linear: float, quadratic: float) -> float:
    """Minimise linear·t + ½quadratic·t² + ½μ‖max(0, z + t·dz)‖², by Newton kept in a bracket."""
    low, high, t = 0.0, np.inf, 1.0
    for _ in range(30):
        slope, curvature = linear + quadratic * t, quadratic
        for atom in range(len(z)):
            value = z[atom] + t * dz[atom]
            weight = mu * dz[atom] if value > 0 else 0.0
            slope += weight * value
            curvature += weight * dz[atom]
        low, high = (t, high) if slope < 0 else (low, t)
        correction = slope / curvature
        t -= correction
        if abs(correction) <= 1e-2 * t:
            break
        if not low < t < high:
            t = (low + high) / 2
    return t
