"""Finding slice dropout by comparing each slice of each volume with the fit.

The gain of a slice relative to its prediction is estimated by weighted least squares, and tested
against its standard error. This finds the weak and gradual losses that `slice_profile` cannot,
but it needs a fit that the dropout has not already biased.
"""

import logging

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import name_volumes
from mcshore_bids.model.noise import Mismatch
from mcshore_bids.model.selection import Selection
from mcshore_bids.model.slice_profile import abrupt_dropouts
from mcshore_bids.model.voxels import Dropouts, Layout

logger = logging.getLogger(__name__)

#: A slice is excluded if it has lost this fraction of its signal, and the loss is this many
#: standard errors. Both were tuned on simulated heads.
_MIN_LOSS, _MIN_Z = 0.15, 4.5
#: The lost signal must also exceed the error of the model itself, in working units, in which the
#: proton density is about 100. Tuned likewise.
_MIN_DEFICIT = 0.7
#: Excluding more than this fraction of the slices draws a warning. A convention, not a measurement.
_MAX_QUIET_FRACTION = 0.01
#: An axis with no more voxels than this is taken to be the slice axis.
_MAX_SLAB_SLICES = 4
#: The sample holds at least this many voxels of each slice that has them.
_VOXELS_PER_SLICE = 64


def fill_slices(layout: Layout, sample: Array, candidates: Array) -> Array:
    """Add to a sample of voxels until every slice along the third axis can be tested.

    `sample` and `candidates` are rows of `layout`: those chosen so far, and those that may be.
    """
    if len(layout.shape) != 3:
        return sample
    heights, counts = layout.positions(candidates)[2], np.zeros(layout.shape[2], int)
    np.add.at(counts, layout.positions(sample)[2], 1)
    spare = (candidates[heights == z] for z in np.flatnonzero(counts < _VOXELS_PER_SLICE))
    added = [rows[:: max(1, len(rows) // _VOXELS_PER_SLICE)] for rows in spare]
    return np.unique(np.concatenate([sample, *added]))


def screen_dropouts(data: Array, mask: Array, selection: Selection) -> Dropouts | None:
    """Return the abrupt dropout in the weighted volumes, to be left out of the first fit.

    `data` is (x, y, z, all volumes), of which `selection` is fitted within `mask`.
    """
    found = abrupt_dropouts(data, mask, selection.acquisition, volumes=selection.volumes)
    dropped = np.zeros((len(found.dropped), data.shape[3]), bool)
    dropped[:, selection.volumes] = found.dropped & ~selection.acquisition.b0_mask
    return Dropouts(found.axis, dropped) if dropped.any() else None


def find_dropouts(
    layout: Layout, predicted: Array, found: Mismatch, variance: Array, unweighted: Array
) -> Dropouts | None:
    """Test each slice of each volume for a loss of signal that the other slices do not have.

    Parameters
    ----------
    layout
        Of a sample of voxels. Slices lie along the third axis, unless another axis gives twice
        the sum of squared z scores.
    predicted : (voxels, volumes)
        Their signed fit, in working units.
    found
        The residuals of all their samples, including those that were excluded before.
    variance : (voxels,)
        Of their noise.
    unweighted : (volumes,)
        True at b = 0. A slice keeps these volumes rather than lose them all.

    Returns
    -------
    Dropouts or None
        ``None`` if there is no dropout, or the grid is not three-dimensional.
    """
    if len(layout.shape) != 3:
        return None
    signal, weights = predicted * found.slope, found.precision / np.float32(variance[:, None])
    terms = [weights * signal * found.error, weights * signal**2, weights]
    best, strongest = None, 0.0
    thin = [axis for axis in (2, 1, 0) if layout.shape[axis] <= _MAX_SLAB_SLICES]
    for axis in thin[:1] or (2, 1, 0):
        slices, index = np.unique(layout.positions()[axis], return_inverse=True)
        member = np.equal.outer(np.arange(len(slices)), index).astype(np.float32)
        z = _z_scores(*(member @ term for term in terms))
        z[np.ix_(z[:, unweighted].all(axis=1), unweighted)] = 0
        if (strength := np.sum(z**2)) > 2 * strongest:
            best = Dropouts(axis, np.zeros((layout.shape[axis], len(unweighted)), bool))
            best.dropped[slices], strongest = z > 0, strength
    return best


def log_dropouts(dropped: Array, numbers: Array) -> None:
    """Say how many slices are excluded, in a warning if they are many.

    Parameters
    ----------
    dropped : (slices, volumes)
        Of the slices that hold brain.
    numbers : (volumes,)
        By which the message names the volumes.
    """
    many = dropped.mean() > _MAX_QUIET_FRACTION
    advice = " The maps are noisier there. If whole volumes look corrupted, use --exclude-volumes."
    logger.log(
        logging.WARNING if many else logging.INFO,
        "Slice dropout: %d of %d slices (%.2g%%) have lost signal and are excluded, in %s. The "
        "likely cause is sudden head motion.%s",
        dropped.sum(),
        dropped.size,
        100 * dropped.mean(),
        name_volumes(numbers[dropped.any(axis=0)], 12),
        advice if many else "",
    )


def _z_scores(score: Array, information: Array, weight: Array) -> Array:
    """Return each slice's loss (slices, volumes) in standard errors, or 0 if it is no dropout.

    With prediction s, residual e and weights w, the arguments are Σwse, Σws² and Σw over a slice.
    The fractional loss is −Σwse / Σws², and its standard error 1 / √Σws².
    """
    root = np.sqrt(np.maximum(information, 1e-12))
    loss = -score / root**2
    # A volume that is dark throughout is a fault of another kind, and must stay in the residuals.
    loss -= np.maximum(np.quantile(loss, 0.25, axis=0, method="lower"), 0)
    # Where the model fits a slice badly, as in a lesion, its z scores have an SD above 1.
    z = loss * root / np.maximum(1.48 * np.median(np.abs(score / root), axis=1, keepdims=True), 1)
    visible = loss * root > _MIN_DEFICIT * np.sqrt(weight)
    return np.asarray(z * ((loss > _MIN_LOSS) & (z > _MIN_Z) & visible))
