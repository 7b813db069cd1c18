"""Joining the poses of single volumes into one path of the head."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from mcshore_bids.arrays import Array

#: No head is taken to be steadier than this between volumes, in mm.
_LEAST_STEP = 0.02
#: Degrees of freedom of the steps' Student distribution. Few let a jerk through unsmoothed.
_TAILS = 3
#: Where nothing is measured, a parameter is 0 give or take this, in mm.
_RANGE = 20.0


def most_likely_path(parameters: Array, precisions: Array) -> Array:
    """Weigh measured parameters (volumes, 6) against a random walk with heavy tails.

    A volume with a high precision (volumes, 6, 6) keeps its own pose. One that shows little but
    noise, as at the signal null, follows its neighbours in time. The size of the walk's steps
    comes from the measurements, so a restless head is not smoothed.
    """
    count = len(parameters)
    typical = _step_variance(parameters, precisions)
    blocks = precisions + np.eye(6) / _RANGE**2
    measured = sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1)))
    target = np.einsum("vij,vj->vi", precisions, parameters).ravel()
    difference = sparse.eye_array(6 * count - 6, 6 * count, k=6) - sparse.eye_array(
        6 * count - 6, 6 * count
    )
    path = parameters
    for _ in range(5):
        weights = (_TAILS + 6) / (_TAILS * typical + (np.diff(path, axis=0) ** 2).sum(axis=1))
        walk = difference.T @ sparse.diags_array(np.repeat(weights, 6)) @ difference
        path = spsolve((measured + walk).tocsc(), target, "NATURAL").reshape(count, 6)
    return path


def _step_variance(parameters: Array, precisions: Array) -> float:
    """Return the variance of a usual step beyond its error, from the better half of the steps."""
    errors = np.trace(np.linalg.inv(precisions + np.eye(6) / _RANGE**2), axis1=1, axis2=2) / 6
    errors = errors[1:] + errors[:-1]
    excess = (np.diff(parameters, axis=0) ** 2).mean(axis=1) - errors
    return max(float(np.median(excess[errors <= np.median(errors)])), _LEAST_STEP**2)
