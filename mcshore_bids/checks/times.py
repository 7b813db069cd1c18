"""The check of the inversion times: the same in every slice, on one scale, and fitted alike."""

import logging
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mcshore_bids.arrays import Array
from mcshore_bids.checks.recovery import inversion_gains
from mcshore_bids.checks.slices import slice_delays
from mcshore_bids.checks.volumes import source_images
from mcshore_bids.imaging.series import Series
from mcshore_bids.model.acquisition import Acquisition

logger = logging.getLogger(__name__)

#: A residual stands out above this many times that of all the other, at least four, times.
_LEAST_RMSE_RATIO, _FEWEST_TIMES = 2.0, 5
#: More gains than this are summed up, and are not cured by leaving their images out.
_MOST_NAMED = 3


@dataclass(frozen=True)
class OddTime:
    """An inversion time, in seconds, that disagrees with the others, and how it does.

    `gain` is its scale over theirs, or None if its scale is not at fault.
    """

    inversion_time: float
    finding: str
    gain: float | None = None


def odd_inversion_times(
    acquisition: Acquisition, measured: Array, predicted: Array
) -> list[OddTime]:
    """Find the inversion times whose images are wrongly scaled, or fitted far worse than the rest.

    Parameters
    ----------
    acquisition
        Of the fitted volumes.
    measured, predicted : (voxels, volumes)
        A sample of the brain. The prediction is signed.
    """
    if acquisition.inversion_times is None or not len(measured):
        return []
    if gains := inversion_gains(measured, acquisition):
        return [OddTime(round(time, 4), _how_bright(gain), gain) for time, gain in gains.items()]
    errors = np.fmin(np.abs(measured - predicted), np.abs(measured - np.abs(predicted)))
    power = pd.DataFrame(errors**2).mean().groupby(acquisition.inversion_times.round(4)).mean()
    rmse = np.sqrt(power).sort_values()
    if len(rmse) < _FEWEST_TIMES or not rmse.iloc[-1] > _LEAST_RMSE_RATIO * rmse.iloc[-2] > 0:
        return []
    ratio = rmse.iloc[-1] / rmse.iloc[-2]
    return [OddTime(rmse.index[-1], f"leave {ratio:.1f} times the residual of any other")]


def check_times(series: Series, mask: Array, odd: list[OddTime]) -> None:
    """Warn of the one cause that best explains what is wrong with the inversion times.

    Parameters
    ----------
    series
        As it was fitted.
    mask : (x, y, z)
    odd
        From `odd_inversion_times`.
    """
    axis = "ijk".find(str(series.metadata.get("SliceEncodingDirection", "k"))[:1])
    if (delays := slice_delays(series.data, mask, series.acquisition, axis % 3)) is not None:
        logger.warning(
            "The slices seem to differ in inversion time, by up to %.2g s. The likely cause is "
            "one inversion pulse for many slices, or else a very uneven one. T1 and free water "
            "will drift across the slices, since every slice of a volume must have that volume's "
            "inversion time. Sort slice-shuffled data by inversion time first.",
            np.ptp(delays),
        )
    elif len(odd) > _MOST_NAMED:
        worst = sorted(odd, key=lambda each: -abs(np.log(each.gain or 1)))[:_MOST_NAMED]
        logger.warning(
            "%d inversion times have gains of their own. %s T1 and free water will be wrong. The "
            "likely cause is a scale for each image: from the receiver gain, from Philips' display "
            "values (convert with `dcm2niix -p y`), or from QSIPrep (run it with "
            "--no-b0-harmonization).",
            len(odd),
            _findings(series, worst),
        )
    elif odd:
        cause = "The likely cause is motion or an artefact in those volumes."
        if odd[0].gain:
            cause = (
                "The likely cause is a receiver gain of their own, or a wrong inversion time in "
                "the sidecar. Divide the images by their gain, or correct the time."
            )
        left = len(np.unique(np.round(series.acquisition.inversion_times, 4))) - len(odd)  # type: ignore[arg-type]
        times = " ".join(f"{each.inversion_time:g}" for each in odd)
        way_out = (
            f" To leave them out, use --exclude-ti {times}" if left >= _FEWEST_TIMES - 1 else ""
        )
        logger.warning("%s This biases the maps. %s%s", _findings(series, odd), cause, way_out)


def _how_bright(gain: float) -> str:
    way = f"{abs(gain - 1):.0%} {'brighter' if gain > 1 else 'darker'}"
    return f"are about {way} than the other inversion times predict, a gain of {gain:.2f}"


def _findings(series: Series, odd: list[OddTime]) -> str:
    (names, images), sentences = source_images(series), []
    for each in odd:
        own = np.abs(np.asarray(series.acquisition.inversion_times) - each.inversion_time) < 1e-3
        files = ", ".join(names[image] for image in np.unique(images[own]))
        where = f" ({files})" if len(names) > 1 else ""
        sentences.append(f"The images at TI = {each.inversion_time:g} s{where} {each.finding}.")
    return " ".join(sentences)
