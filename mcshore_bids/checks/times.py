"""The check of the inversion times: equal in every slice, on one scale, and equally well fitted."""

import logging
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mcshore_bids.arrays import Array
from mcshore_bids.checks.dropouts import slice_axis
from mcshore_bids.checks.recovery import inversion_gains
from mcshore_bids.checks.slices import slice_delays
from mcshore_bids.checks.volumes import source_images
from mcshore_bids.imaging.series import Series
from mcshore_bids.model.acquisition import Acquisition

logger = logging.getLogger(__name__)

#: An inversion time is an outlier if its RMSE is this many times that of any other. Tuned on
#: simulated scans.
_MIN_RMSE_RATIO = 2.0
#: That test needs this many inversion times, and so does the advice to exclude one. A convention.
_MIN_TIMES = 5
#: With more gains than this, a message names only the largest, and does not advise excluding them.
_MAX_NAMED = 3


@dataclass(frozen=True)
class OutlierTime:
    """An inversion time, in seconds, that disagrees with the others, and how it does.

    `gain` is its scale over theirs, or None if its scale is not at fault.
    """

    inversion_time: float
    finding: str
    gain: float | None = None


def outlier_inversion_times(
    acquisition: Acquisition, measured: Array, predicted: Array
) -> list[OutlierTime]:
    """Find the inversion times whose images are wrongly scaled, or fitted far worse than the rest.

    One corrupted inversion time biases the gains of the sound ones, so that cause is tested first.

    Parameters
    ----------
    acquisition
        Of the fitted volumes.
    measured, predicted : (voxels, volumes)
        A sample of the brain. The prediction is signed.
    """
    if acquisition.inversion_times is None or not len(measured):
        return []
    rmse = _rmse_beyond_gain(measured, predicted, acquisition.inversion_times).sort_values()
    if len(rmse) >= _MIN_TIMES and rmse.iloc[-1] > _MIN_RMSE_RATIO * rmse.iloc[-2]:
        ratio = rmse.iloc[-1] / rmse.iloc[-2]
        return [OutlierTime(rmse.index[-1], f"leave {ratio:.1f} times the residual of any other")]
    gains = inversion_gains(measured, acquisition)
    return [OutlierTime(round(time, 4), _how_bright(gain), gain) for time, gain in gains.items()]


def _rmse_beyond_gain(measured: Array, predicted: Array, times: Array) -> "pd.Series[float]":
    """Return each inversion time's RMSE of magnitudes, after it was given the best gain."""
    present = np.isfinite(measured) & np.isfinite(predicted)
    y, fit = (np.where(present, np.abs(each), 0).astype(float) for each in (measured, predicted))
    terms = {"n": present, "yy": y * y, "yf": y * fit, "ff": fit * fit}
    sums = pd.DataFrame({name: term.sum(axis=0) for name, term in terms.items()})
    sums = sums.groupby(times.round(4)).sum()
    squares = (sums.yy - sums.yf**2 / sums.ff).clip(lower=1e-12 * sums.yy.max())
    return ((squares / sums.n) ** 0.5).dropna()


def check_times(series: Series, mask: Array, outliers: list[OutlierTime]) -> None:
    """Warn of the one cause that best explains what is wrong with the inversion times.

    Gains and slice timing can each pass for the other. A gain is the same in every slice, so the
    timing is blamed only if the slices still differ when the gains have been divided out.

    Parameters
    ----------
    series
        As it was fitted.
    mask : (x, y, z)
        The brain.
    outliers
        From `outlier_inversion_times`.
    """
    if (times := series.acquisition.inversion_times) is None or series.slice_groups:
        return
    gains = np.ones(len(times))
    for each in outliers:
        gains[np.abs(times - each.inversion_time) < 1e-3] = each.gain or 1
    delays = slice_delays(series.data, mask, series.acquisition, slice_axis(series), gains)
    if delays is not None:
        logger.warning(
            "The slices seem to differ in inversion time, by %.2g s or more. The likely cause is "
            "one inversion pulse for many slices, or else a very uneven one. T1 and free water "
            "will drift across the slices, unless each slice's inversion time is given as "
            "InversionTimePerSlice, which `mcshore import` can build. If the timing is "
            "right, check that the images were not scaled separately, as to their own maxima.",
            np.ptp(np.quantile(delays, [0.1, 0.9])),
        )
    elif len(outliers) > _MAX_NAMED:
        worst = sorted(outliers, key=lambda each: -abs(np.log(each.gain or 1)))[:_MAX_NAMED]
        logger.warning(
            "%d inversion times have gains of their own. %s T1 and free water will be wrong. The "
            "likely cause is a scale for each image: from the receiver gain, from scaling it to "
            "its own maximum, from Philips' display values (convert with `dcm2niix -p y`), or from "
            "QSIPrep (run it with --no-b0-harmonization). Otherwise the inversion times are wrong.",
            len(outliers),
            _findings(series, worst),
        )
    elif outliers:
        cause = "The likely cause is motion or an artefact in those volumes."
        if outliers[0].gain:
            cause = (
                "The likely cause is a receiver gain of their own, or a wrong inversion time in "
                "the sidecar. Divide the images by their gain, or correct the time."
            )
        if len(np.unique(times.round(4))) - len(outliers) >= _MIN_TIMES - 1:
            listed = " ".join(f"{each.inversion_time:g}" for each in outliers)
            cause += f" To exclude them, use --exclude-ti {listed}"
        logger.warning("%s This biases the maps. %s", _findings(series, outliers), cause)


def _how_bright(gain: float) -> str:
    way = f"{abs(gain - 1):.0%} {'brighter' if gain > 1 else 'darker'}"
    return f"are about {way} than the other inversion times predict, a gain of {gain:.2f}"


def _findings(series: Series, outliers: list[OutlierTime]) -> str:
    (names, images), sentences = source_images(series), []
    for each in outliers:
        own = np.abs(np.asarray(series.acquisition.inversion_times) - each.inversion_time) < 1e-3
        files = ", ".join(names[image] for image in np.unique(images[own]))
        where = f" ({files})" if len(names) > 1 else ""
        sentences.append(f"The images at TI = {each.inversion_time:g} s{where} {each.finding}.")
    return " ".join(sentences)
