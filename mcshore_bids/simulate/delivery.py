"""A simulated scan as the images that a scanner delivers: one for each series."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.series import Series
from mcshore_bids.model.acquisition import Acquisition

#: A later series' receiver gain lies between this factor and its inverse, times the first one's.
_MAX_GAIN = 1.25


@dataclass(frozen=True)
class Delivered:
    """One image of a scan.

    Attributes
    ----------
    suffix
        The end of its name, such as ``acq-1ti100_dwi``.
    series
        What to write. An inversion time that all its volumes share is in `metadata` instead.
    acquired
        Its volumes' weighting in full.
    volumes
        Their indices in the whole scan.
    gain
        The factor on its signal and its noise.
    metadata
        Further fields of its sidecar.
    """

    suffix: str
    series: Series
    acquired: Acquisition
    volumes: Array
    gain: float = 1.0
    metadata: dict[str, Any] = field(default_factory=dict)


def deliver(scan: Series, seed: int) -> list[Delivered]:
    """Split a scan by its `series_index`, and give each series after the first a random gain.

    The ``acq-`` labels start with the series' number, so that they sort in the order of
    acquisition, and ``MultipartID`` says that the images belong together.
    """
    whole, index = scan.acquisition, scan.acquisition.series_index
    if index is None or np.ptp(index) == 0:
        return [Delivered("dwi", scan, whole, np.arange(len(whole)))]
    numbers, rng = np.unique(index), np.random.default_rng([seed, 1])
    gains = [1.0, *(_MAX_GAIN ** rng.uniform(-1, 1, len(numbers) - 1)).round(4).tolist()]
    parts = []
    for place, (number, gain) in enumerate(zip(numbers, gains, strict=True), 1):
        volumes = np.flatnonzero(index == number)
        acquired = written = whole[volumes].replace(series_index=None, numbers=None)
        label = f"{place:0{len(str(len(numbers)))}d}"
        metadata: dict[str, Any] = {"MultipartID": "freewater"}
        if (times := acquired.inversion_times) is None:
            label += "plain"
        elif np.ptp(times) == 0:
            label += f"ti{1000 * times[0]:.0f}"
            metadata["InversionTime"] = float(times[0])
            written = acquired.replace(inversion_times=None)
        series = Series(scan.data[..., volumes] * np.float32(gain), scan.grid, written)
        parts.append(Delivered(f"acq-{label}_dwi", series, acquired, volumes, gain, metadata))
    return parts
