"""Joining the poses of single volumes into one path of the head."""

import numpy as np
from scipy import sparse

from mcshore_bids.arrays import Array

#: The variance, in mm², of a parameter of which a volume shows nothing.
UNKNOWN = 400.0
#: No head is taken to be steadier than this between volumes, in mm.
_LEAST_STEP = 0.02
#: Degrees of freedom of the steps' Student distribution. Few let a jerk through unsmoothed.
_TAILS = 3
#: Holds back changes that no volume can see, such as a shift of them all.
_DAMPING = 0.02
_REWEIGHTINGS = 4


def most_likely_path(current: Array, measured: Array, variances: Array, coupling: Array) -> Array:
    """Weigh measured parameters against a random walk with heavy tails.

    A volume with a low variance keeps its own pose. One that shows little but noise, as at the
    signal null, follows its neighbours in time. The size of the walk's steps comes from the
    measurements, so a restless head is not smoothed.

    Parameters
    ----------
    current, measured : (volumes, parameters)
        Taken to obey ``measured − current = coupling @ (truth − current) + error``.
    variances : (volumes,)
        Of that error, in mm².

    Returns
    -------
    (volumes, parameters)
        In mm.
    """
    count, size = current.shape
    typical = _step_variance(measured, variances)
    difference = sparse.eye_array(count - 1, count, k=1) - sparse.eye_array(count - 1, count)
    damped, path = coupling + _DAMPING * np.eye(count), measured
    for _ in range(_REWEIGHTINGS):
        weights = (_TAILS + size) / (_TAILS * typical + (np.diff(path, axis=0) ** 2).sum(axis=1))
        walk = sparse.diags_array(variances) @ difference.T @ sparse.diags_array(weights)
        walk = walk @ difference
        path = current + np.linalg.solve(damped + walk, measured - current - walk @ current)
    return path


def regress_steps(
    places: Array, variances: Array, causes: Array, groups: Array, usual: float
) -> Array:
    """Explain one coordinate as a random walk with heavy tails plus a linear effect of causes.

    Parameters
    ----------
    places, variances : (volumes,)
        The measured coordinate in mm, and the variance of its error.
    causes : (volumes, causes)
    groups : (volumes,)
        Labels. Only steps between volumes with one label count.
    usual
        The standard deviation of the effects' prior, in mm.

    Returns
    -------
    (causes,)
        The effect of each, in mm.
    """
    order = np.argsort(groups, kind="stable")
    order = order[variances[order] < UNKNOWN]
    alike = np.diff(groups[order]) == 0
    steps, design = np.diff(places[order])[alike], np.diff(causes[order], axis=0)[alike]
    errors = (variances[order[1:]] + variances[order[:-1]])[alike]
    effects, prior = np.zeros(causes.shape[1]), np.eye(causes.shape[1]) / usual**2
    for _ in range(2 * _REWEIGHTINGS if len(steps) else 0):
        squares = (steps - design @ effects) ** 2
        typical = max(np.median((squares - errors)[errors <= np.median(errors)]), _LEAST_STEP**2)
        weighted = design.T * (_TAILS + 1) / (_TAILS * (typical + errors) + squares)
        effects = np.linalg.solve(weighted @ design + prior, weighted @ steps)
    return effects


def _step_variance(parameters: Array, variances: Array) -> float:
    """Return the variance of a usual step beyond its error, from the better half of the steps."""
    errors = variances[1:] + variances[:-1]
    excess = (np.diff(parameters, axis=0) ** 2).mean(axis=1) - errors
    return max(float(np.median(excess[errors <= np.median(errors)])), _LEAST_STEP**2)
