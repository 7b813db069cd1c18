"""Finding slices that lost their signal in one volume, as they do when the head jerks."""

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.model.noise import Mismatch
from mcshore_bids.model.voxels import Dropouts, Layout

#: A slice is set aside if it lost this share of its signal, by this many standard errors.
_LEAST_LOSS, _EVIDENCE = 0.15, 4.5
#: In working units. The model itself may be off by this much.
_SMALLEST_DEFICIT = 0.7
#: An axis this short is that of the slices.
_THIN = 4
#: Each slice lends at least this many voxels to the search, if it has them.
_VOXELS_A_SLICE = 64


def fill_slices(layout: Layout, sample: Array, candidates: Array) -> Array:
    """Add to a sample of rows until every slice along the third axis can be judged.

    Parameters
    ----------
    layout
    sample, candidates : (n,)
        The rows so far, and those that may be added.
    """
    if len(layout.shape) != 3:
        return sample
    heights, counts = layout.positions(candidates)[2], np.zeros(layout.shape[2], int)
    np.add.at(counts, layout.positions(sample)[2], 1)
    spare = (candidates[heights == z] for z in np.flatnonzero(counts < _VOXELS_A_SLICE))
    added = [rows[:: max(1, len(rows) // _VOXELS_A_SLICE)] for rows in spare]
    return np.unique(np.concatenate([sample, *added]))


def find_dropouts(
    layout: Layout, predicted: Array, found: Mismatch, variance: Array, unweighted: Array
) -> Dropouts | None:
    """Test each slice of each volume for a loss of signal that the other slices do not share.

    Parameters
    ----------
    layout
        Of a sample of voxels. Slices lie along the third axis, unless another shows twice the loss.
    predicted : (voxels, volumes)
        Their signed fit, in working units.
    found
        All their samples against that fit.
    variance : (voxels,)
        Of their noise.
    unweighted : (volumes,)
        True at b = 0. A slice keeps these volumes rather than lose them all.

    Returns
    -------
    Dropouts or None
        ``None`` if nothing is lost, or the grid is not three-dimensional.
    """
    if len(layout.shape) != 3:
        return None
    signal, weights = predicted * found.slope, found.precision / np.float32(variance[:, None])
    terms = [weights * signal * found.error, weights * signal**2, weights]
    best, strongest = None, 0.0
    thin = [axis for axis in (2, 1, 0) if layout.shape[axis] <= _THIN]
    for axis in thin[:1] or (2, 1, 0):
        slices, place = np.unique(layout.positions()[axis], return_inverse=True)
        member = np.equal.outer(np.arange(len(slices)), place).astype(np.float32)
        evidence = _evidence(*(member @ term for term in terms))
        evidence[np.ix_(evidence[:, unweighted].all(axis=1), unweighted)] = 0
        if (strength := np.sum(evidence**2)) > 2 * strongest:
            best = Dropouts(axis, np.zeros((layout.shape[axis], len(unweighted)), bool))
            best.dropped[slices], strongest = evidence > 0, strength
    return best


def _evidence(score: Array, information: Array, weight: Array) -> Array:
    """Return each loss (slices, volumes) in standard errors, or 0 where it does not count."""
    root = np.sqrt(np.maximum(information, 1e-12))
    loss = -score / root**2
    # A volume that is dark throughout is a fault of another kind, and must stay in the residuals.
    loss -= np.maximum(np.quantile(loss, 0.25, axis=0, method="lower"), 0)
    evidence = loss * root
    evidence /= np.maximum(1.48 * np.median(np.abs(score / root), axis=1, keepdims=True), 1)
    visible = loss * root > _SMALLEST_DEFICIT * np.sqrt(weight)
    return np.asarray(evidence * ((loss > _LEAST_LOSS) & (evidence > _EVIDENCE) & visible))
