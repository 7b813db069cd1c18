"""Finding the voxels that can be fitted, and the typical level of the signal."""

from dataclasses import dataclass

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.errors import ModelError
from mcshore_bids.model.fit_data import sample_rows
from mcshore_bids.model.voxels import Voxels
from mcshore_bids.parallel import Workers

#: A voxel this many times brighter than is typical holds a fill value, not a signal.
_ABSURD = 1e4
#: A voxel is fitted if it has a sample at b = 0, and this fraction of all its samples.
_MIN_SAMPLED = 1 / 3
#: A voxel is clearly brain if its peak is above this fraction of the typical one.
_BRIGHT = 0.3


@dataclass(frozen=True)
class Screened:
    """What the volumes at b = 0 say of each voxel, in the units in which they were read.

    Attributes
    ----------
    typical
        The typical peak of the brain.
    rms, valid : (voxels,)
        The root mean square, and whether the voxel can be fitted.
    bright
        The rows that are clearly brain.
    """

    typical: float
    rms: Array
    valid: Array
    bright: Array

    def sample(self, count: int, seed: int) -> Array:
        """Return up to `count` of the bright rows."""
        return np.asarray(self.bright[sample_rows(self.rms[self.bright], count, seed)])


def screen(voxels: Voxels, unweighted: Array, workers: Workers) -> Screened:
    """Measure every voxel. `unweighted` (volumes,) marks the volumes at b = 0 to use."""
    peak, rms = workers.gather(lambda rows: _levels(voxels.take(rows), unweighted), len(voxels)).T
    typical = _typical_level(peak)
    valid = (peak > 0) & (peak < _ABSURD * typical)
    return Screened(typical, rms, valid, np.flatnonzero(valid & (peak > _BRIGHT * typical)))


def _levels(signals: Array, unweighted: Array) -> Array:
    """Return the peak and the RMS at b = 0, (voxels, 2); zeros where a voxel cannot be fitted."""
    sizes = np.abs(signals)
    at_zero = sizes[:, unweighted].astype(float)
    peak, counted = np.fmax.reduce(at_zero, axis=1), np.count_nonzero(at_zero > 0, axis=1)
    levels = np.column_stack(
        [peak, np.sqrt(np.nansum(at_zero**2, axis=1) / np.maximum(counted, 1))]
    )
    sane = ~(sizes / np.float32(_ABSURD) >= peak.astype("f4")[:, None]).any(axis=1) & (counted > 0)
    enough = np.sum(sizes > 0, axis=1, dtype=np.int32) >= _MIN_SAMPLED * len(unweighted)
    return np.where((sane & enough)[:, None], levels, 0)


def _typical_level(peak: Array) -> float:
    """Return the median peak, weighted by itself so that background counts for little."""
    levels = np.sort(peak[peak > 0])
    if not len(levels):
        raise ModelError("every voxel is zero or holds values that are not finite")
    weight = np.cumsum(np.minimum(levels, np.quantile(levels, 0.98, method="lower")))
    return float(levels[np.searchsorted(weight, weight[-1] / 2)])
