"""Non-negative least squares for many signals that share a dictionary.

Lawson and Hanson's active-set method on the normal equations. SciPy's takes one signal a call and
cannot start from an earlier solution, which is what makes reweighting cheap.
"""

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.jit import compiled

#: An atom enters if it correlates with the residual by this share of the largest correlation.
_GRADIENT_TOLERANCE = 1e-11
#: An atom depends on the others if they leave less than this share of its squared norm.
_PIVOT_TOLERANCE = 1e-14
#: Smooth decays are so alike that far fewer are ever independent in double precision.
_MOST_ATOMS = 96
_MOST_STEPS = 1000


def nnls(gram: Array, correlations: Array, start: Array | None = None) -> Array:
    """Minimise ½xᵀGx − cᵀx over x ≥ 0, for each row c.

    This is equation 3, with any quadratic penalty taken into G.

    Parameters
    ----------
    gram : (atoms, atoms) ndarray
        G = DᵀD.
    correlations : (n, atoms) ndarray
        Dᵀy for each signal y. An entry of −∞ bars that atom from that signal.
    start : (n, atoms) ndarray, optional
        An earlier solution.

    Returns
    -------
    (n, atoms) ndarray
    """
    solutions = np.zeros(correlations.shape) if start is None else np.array(start, float, order="C")
    _solve(np.ascontiguousarray(gram, float), np.ascontiguousarray(correlations, float), solutions)
    return solutions


@compiled
def _solve(gram: Array, correlations: Array, solutions: Array) -> None:
    atoms = len(gram)
    active = np.empty(_MOST_ATOMS, np.int64)
    factor, trial = np.empty((_MOST_ATOMS, _MOST_ATOMS)), np.empty(_MOST_ATOMS)
    gradient = np.empty(atoms)
    for row in range(len(solutions)):
        x, c = solutions[row], correlations[row]
        count, largest = 0, 0.0
        for atom in range(atoms):
            largest = max(largest, c[atom])
            if x[atom] > 0:
                active[count] = atom
                count += 1
        entered = -1
        for _ in range(_MOST_STEPS):
            count = _descend(gram, c, x, active, count, factor, trial)
            # An atom that leaves at once was let in by rounding, so nothing is left to gain.
            if count == _MOST_ATOMS or (entered >= 0 and x[entered] == 0):
                break
            entered = _steepest(gram, c, x, active[:count], gradient, _GRADIENT_TOLERANCE * largest)
            if entered < 0:
                break
            active[count] = entered
            count += 1


@compiled
def _steepest(gram: Array, c: Array, x: Array, active: Array, gradient: Array, least: float) -> int:
    """Return the unused atom that correlates best with the residual, or −1."""
    for atom in range(len(c)):
        gradient[atom] = c[atom]
    for used in active:
        weight, products = x[used], gram[used]
        for atom in range(len(c)):
            gradient[atom] -= weight * products[atom]
    best = -1
    for atom in range(len(c)):
        if gradient[atom] > least and x[atom] == 0:
            best, least = atom, gradient[atom]
    return best


@compiled
def _descend(
    gram: Array, c: Array, x: Array, active: Array, count: int, factor: Array, trial: Array
) -> int:
    """Move x to the optimum on the active atoms, dropping those that reach 0. Return the count."""
    while count:
        step, leaving = 0.0, solve_subsystem(gram, c, active[:count], factor, trial)
        if leaving < 0:
            step = 1.0
            for i in range(count):
                now = x[active[i]]
                if trial[i] <= 0 and now <= step * (now - trial[i]):
                    step, leaving = now / (now - trial[i]) if now > 0 else 0.0, i
            for i in range(count):
                x[active[i]] = max(x[active[i]] + step * (trial[i] - x[active[i]]), 0.0)
        if leaving < 0:
            break
        x[active[leaving]] = 0
        count -= 1
        for i in range(leaving, count):
            active[i] = active[i + 1]
    return count


@compiled
def solve_subsystem(gram: Array, c: Array, active: Array, factor: Array, trial: Array) -> int:
    """Solve Gx = c on the active atoms by Cholesky, allocating nothing.

    Parameters
    ----------
    gram : (atoms, atoms) ndarray
    c : (atoms,) ndarray
    active : (k,) ndarray of int
    factor : ndarray
        Room for the factor, at least (k, k).
    trial : ndarray
        Its first k entries receive x.

    Returns
    -------
    int
        The place in `active` of an atom that depends on the others, or −1 if x was found.
    """
    for i in range(len(active)):
        for j in range(i + 1):
            rest = gram[active[i], active[j]]
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = rest / factor[j, j]
            elif rest > _PIVOT_TOLERANCE * gram[active[i], active[i]]:
                factor[i, i] = np.sqrt(rest)
            else:
                return i
        rest = c[active[i]]
        for k in range(i):
            rest -= factor[i, k] * trial[k]
        trial[i] = rest / factor[i, i]
    for i in range(len(active) - 1, -1, -1):
        trial[i] /= factor[i, i]
        for k in range(i):
            trial[k] -= factor[i, k] * trial[i]
    return -1
