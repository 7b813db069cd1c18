"""A prior on head motion over time: a random walk whose steps follow Student's t distribution.

The heavy tails smooth slow drift but let a sudden movement through. Both fits here use
iteratively reweighted least squares, in which a step d of k parameters, each with variance s²,
gets the weight (ν + k) / (ν·s² + |d|²) for ν degrees of freedom.
"""

import numpy as np
from scipy import sparse

from mcshore_bids.arrays import Array

#: The variance, in mm², given to a parameter about which a volume has no information.
UNKNOWN_VARIANCE = 400.0
#: The lower bound on the standard deviation of the walk's steps, in mm.
_MIN_STEP_SD = 0.02
_DEGREES_OF_FREEDOM = 3
#: Added to the diagonal of the coupling. It damps changes that no residual can show, such as a
#: common shift of all volumes.
_DAMPING = 0.02
_ITERATIONS = 4


def most_likely_path(
    current: Array, measured: Array, variances: Array, coupling: Array, series: Array | None = None
) -> Array:
    """Combine each volume's measured pose parameters with the random-walk prior.

    A volume with a low variance keeps its own pose. One that shows little but noise, as at the
    inversion null, follows its neighbours in time. The variance of the steps is estimated from
    the measurements, so the motion of a restless head is not smoothed away.

    With C the coupling, V = diag(variances), D the first difference in time and W the weights of
    the steps, the result x solves C·(x − current) + V·DᵀWD·x = measured − current.

    Parameters
    ----------
    current, measured : (volumes, parameters)
        The parameters in mm, before and after each volume's own update. The model is
        ``measured − current = coupling @ (truth − current) + error``.
    variances : (volumes,)
        The variance of that error, in mm².
    coupling : (volumes, volumes)
        From `Comparison.coupling`.
    series : (volumes,), optional
        The scanner series of each volume. Between two of them the head may move freely.

    Returns
    -------
    (volumes, parameters)
        In mm.
    """
    count, size = current.shape
    prior_squares = _DEGREES_OF_FREEDOM * _step_variance(measured, variances)
    difference = sparse.eye_array(count - 1, count, k=1) - sparse.eye_array(count - 1, count)
    damped, path = coupling + _DAMPING * np.eye(count), measured
    for _ in range(_ITERATIONS):
        squares = (np.diff(path, axis=0) ** 2).sum(axis=1)
        weights = (_DEGREES_OF_FREEDOM + size) / (prior_squares + squares)
        if series is not None:
            weights[np.diff(series) != 0] = 1 / UNKNOWN_VARIANCE
        walk = sparse.diags_array(variances) @ difference.T @ sparse.diags_array(weights)
        walk = walk @ difference
        path = current + np.linalg.solve(damped + walk, measured - current - walk @ current)
    return path


def place_groups(
    current: Array, path: Array, variances: Array, groups: Array, series: Array | None
) -> Array:
    """Shift each group of volumes in a `path` so that it continues its neighbours in time.

    A group that moves as a whole takes its predictions along, so no residual can show that. The
    shift that `most_likely_path` gives it is a small bias divided by the damping, which would add
    up over the iterations. It is undone, and the random walk alone places the group.
    """
    members, path = np.equal.outer(groups, np.unique(groups)), path.copy()
    for own in members.T:
        path[own] -= np.median((path - current)[own], axis=0)
    # The last group stays where it is. A volume without information follows its neighbours anyway.
    regressors, errors = members[:, :-1].astype(float), np.minimum(variances, 1)
    runs = np.zeros(len(path), int) if series is None else series
    offsets = [
        regress_steps(each, errors, regressors, runs, UNKNOWN_VARIANCE**0.5) for each in path.T
    ]
    return np.asarray(path - regressors @ np.transpose(offsets))


def regress_steps(
    positions: Array, variances: Array, regressors: Array, groups: Array, prior_sd: float
) -> Array:
    """Fit positions = regressors @ effects + random walk, by robust regression of the steps.

    Parameters
    ----------
    positions, variances : (volumes,)
        One coordinate of the head in mm, and the variance of its error.
    regressors : (volumes, k)
        What may shift the image besides motion, such as the diffusion gradient.
    groups : (volumes,)
        Labels. Only steps between volumes with the same label are used.
    prior_sd
        The standard deviation of the effects' zero-mean Gaussian prior, in mm.

    Returns
    -------
    effects : (k,)
        In mm per unit of each regressor.
    """
    order = np.argsort(groups, kind="stable")
    order = order[variances[order] < UNKNOWN_VARIANCE]
    same = np.diff(groups[order]) == 0
    steps, design = np.diff(positions[order])[same], np.diff(regressors[order], axis=0)[same]
    errors = (variances[order[1:]] + variances[order[:-1]])[same]
    effects, prior = np.zeros(regressors.shape[1]), np.eye(regressors.shape[1]) / prior_sd**2
    for _ in range(2 * _ITERATIONS if len(steps) else 0):
        squares = (steps - design @ effects) ** 2
        prior_squares = _DEGREES_OF_FREEDOM * (_excess_variance(squares, errors) + errors)
        weighted = design.T * (_DEGREES_OF_FREEDOM + 1) / (prior_squares + squares)
        effects = np.linalg.solve(weighted @ design + prior, weighted @ steps)
    return effects


def _step_variance(parameters: Array, variances: Array) -> float:
    squares = (np.diff(parameters, axis=0) ** 2).mean(axis=1)
    return _excess_variance(squares, variances[1:] + variances[:-1])


def _excess_variance(squares: Array, errors: Array) -> float:
    """Return the median of squared step less error variance, over the more precise half."""
    precise = errors <= np.median(errors)
    return max(float(np.median((squares - errors)[precise])), _MIN_STEP_SD**2)
