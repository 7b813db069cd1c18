"""The receiver gains of scanner series that are fitted as one.

A scanner may scale each series by its own factor, which scales its noise too. The fit divides each
series by its gain, so that one kernel and one noise map serve all. This module finds the starting
values, and the calibration refines them (see `joint.shared`).
"""

from collections.abc import Callable

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.identifiability import TYPICAL_T1, determines_gains
from mcshore_bids.model.kernel import recovery

#: The candidates for the median T1 of the tissue, in s: from adults at 1.5 T to newborns.
_MEDIAN_T1 = np.geomspace(0.55, 2.6, 12)
#: The T1 values of a brain's tissue, over their median.
_T1_RANGE = np.geomspace(0.72, 1.4, 9)
#: The mean diffusivity of tissue, in mm²/s.
_DIFFUSIVITY = 8e-4


def volume_gains(acquisition: Acquisition, series_gains: tuple[float, ...]) -> Array:
    """Return each volume's gain as float32. It is 1 for a series that `series_gains` lacks."""
    index = np.minimum(acquisition.series, len(series_gains))
    return np.array([*series_gains, 1], np.float32)[index]


def estimated_series(acquisition: Acquisition) -> Array:
    """Return the series whose gain is estimated: all but the first with uninverted volumes."""
    if not acquisition.is_mixed:
        return np.empty(0, int)
    return np.setdiff1d(acquisition.series, acquisition.series[~acquisition.inverted].min())


def starting_gains(
    acquisition: Acquisition, signals: Array, refit: Callable[[Array], Array]
) -> tuple[float, ...]:
    """Return rough gains, by series, however much they differ from 1.

    A median T1 of the tissue implies each series' mean signal, and so its gain. The T1 is chosen
    under which `refit` explains the data best, with each series' noise variance unknown. A single
    inversion time cannot tell T1 from gain, and `TYPICAL_T1` is then assumed.

    Parameters
    ----------
    acquisition
        Of the low shells, with volumes both with and without inversion.
    signals : (voxels, volumes)
        The magnitudes of a sample of the brain.
    refit
        Fits such signals with one gain for all volumes, and returns the fitted magnitudes.
    """
    series, plain = acquisition.series, ~acquisition.inverted
    members = np.equal.outer(np.unique(series), series)
    # Fluid is left out, which is the brightest at b = 0 beside the weighted volumes.
    if (weighted := plain & ~acquisition.b0_mask).any() and (plain & ~weighted).any():
        decay = _mean(signals[:, weighted], 1) / _mean(signals[:, plain & ~weighted], 1)
        signals = signals[decay >= np.median(decay)]
    measured, attenuation = _mean(signals, 0), np.exp(-_DIFFUSIVITY * acquisition.bvals)

    def implied(t1: float) -> tuple[float, ...]:
        expected = np.abs(recovery(acquisition, t1 * _T1_RANGE)).mean(axis=0) * attenuation
        gains = np.ones(series.max() + 1)
        gains[np.unique(series)] = (members @ measured) / (members @ expected)
        gains[np.unique(series)] /= gains[series[plain].min()]
        return tuple(gains.tolist())

    def deviance(gains: tuple[float, ...]) -> float:
        scale = volume_gains(acquisition, gains)
        squares = _mean((refit(signals / scale) * scale - signals) ** 2, 0)
        return float(members.sum(axis=1) @ np.log(members @ squares))

    if not determines_gains(acquisition):
        return implied(TYPICAL_T1)
    return min(map(implied, _MEDIAN_T1), key=deviance)


def _mean(values: Array, axis: int) -> Array:
    """Return the mean of the samples that are present, or a tiny number where none is."""
    counts = np.maximum(np.count_nonzero(~np.isnan(values), axis=axis), 1)
    return np.asarray(np.nansum(values, axis=axis, dtype=float) / counts + 1e-12)
