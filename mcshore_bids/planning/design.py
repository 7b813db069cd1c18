"""Filling a number of minutes with the series of a stock sequence."""

import logging
import math
from bisect import bisect_left
from collections.abc import Callable
from functools import cache

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.errors import ModelError
from mcshore_bids.model.acquisition import Acquisition, distinct_rows
from mcshore_bids.planning.bound import DEFAULT_SNR, calculated_errors
from mcshore_bids.planning.directions import spread_directions
from mcshore_bids.planning.search import Choice, Search, appended, min_volumes, new_volumes

logger = logging.getLogger(__name__)

#: The highest shell of a new protocol, in s/mm², and its range. Below it the ODF cannot show
#: crossing fibres; above it a clinical scanner's signal is mostly noise.
DEFAULT_MAX_B, _MAX_B_RANGE = 3000.0, (1500.0, 6000.0)
#: What the table of a new protocol gives as the echo time, in s, unless it is told.
NOMINAL_ECHO_TIME = 0.08
#: The range of the repetition time, in s. At 2 s, where CSF hardly recovers, most trials failed.
_REPETITION_RANGE = (3.0, 30.0)
#: More volumes than this would be no single sitting.
_MAX_VOLUMES = 1000


def design_protocol(
    minutes: float,
    repetition_time: float,
    *,
    snr: float = DEFAULT_SNR,
    max_b: float = DEFAULT_MAX_B,
    echo_time: float = NOMINAL_ECHO_TIME,
    add_to: Acquisition | None = None,
) -> Acquisition:
    """Return the protocol with the least error of free water and of the tissue's MSD.

    It has a series without inversion and two or three with one inversion time each. Each series
    starts at b = 0.

    Parameters
    ----------
    minutes
        The time for the new volumes, at one repetition time each.
    repetition_time
        Of the new series, in seconds.
    snr
        Of relaxed grey matter at b = 0.
    max_b, echo_time
        The highest shell, in s/mm², and the echo time, in s. With `add_to`, those of that scan
        hold instead.
    add_to
        A scan that takes the place of the series without inversion.

    Returns
    -------
    Acquisition
        With a `series_index`. The volumes of `add_to` come first.

    Raises
    ------
    ModelError
        If the request cannot be met. The message says what would do.
    """
    _check_range("A repetition time", repetition_time, _REPETITION_RANGE, "s")
    longest = math.floor(_MAX_VOLUMES * repetition_time / 60)
    if not minutes <= longest:
        raise ModelError(
            f"{minutes:g} minutes cannot be planned for. Give at most {longest} minutes, "
            f"since a protocol has at most {_MAX_VOLUMES} volumes."
        )
    if add_to is None:
        _check_range("A highest b-value", max_b, _MAX_B_RANGE, "s/mm²")
    else:
        add_to = _as_base(add_to, repetition_time)
        max_b = round(add_to.shells[-1], -1)
    search, fewest = Search(repetition_time, snr, max_b, add_to), min_volumes(adding=bool(add_to))

    def complete(new: Acquisition) -> Acquisition:
        return new.replace(echo_times=echo_time) if add_to is None else appended(add_to, new)

    @cache
    def new_series(time: float) -> Acquisition | None:
        """Return the best series for some minutes, if the fit can find free water with them."""
        if (volumes := int(round(60 * max(time, 0) / repetition_time, 6))) < fewest:
            return None
        new = _table(search, search.best(volumes), repetition_time)
        return new if calculated_errors(complete(new), snr) else None

    if (new := new_series(minutes)) is None:
        start = fewest * repetition_time / 60
        least = _least_minutes(lambda time: new_series(time) is not None, start, longest)
        # Near the limit, the best protocol of a shorter time may pass where this one fails.
        if least > minutes or (new := new_series(least)) is None:
            raise ModelError(
                f"{minutes:g} minutes are too few to measure free water. At a repetition time of "
                f"{repetition_time:g} s that takes at least {least:g} minutes."
            )
    return complete(_with_directions(new))


def _least_minutes(suffices: Callable[[float], bool], start: float, longest: float) -> float:
    """Find the least time from `start` on that suffices, to a tenth of a minute, by bisection."""
    low = high = math.ceil(round(10 * start, 6))
    while not suffices(high / 10):
        if high >= 10 * longest:
            raise ModelError("No protocol measures free water. Give a longer repetition time.")
        low, high = high + 1, min(2 * high, round(10 * longest))
    return (low + bisect_left(range(low, high), True, key=lambda n: suffices(n / 10))) / 10


def _check_range(what: str, value: float, limits: tuple[float, float], unit: str) -> None:
    if not limits[0] <= value <= limits[1]:
        raise ModelError(
            f"{what} of {value:g} {unit} cannot be planned for. "
            f"Give one from {limits[0]:g} to {limits[1]:g} {unit}."
        )


def _as_base(scan: Acquisition, repetition_time: float) -> Acquisition:
    """Check that series can be added to a scan, and give it a repetition time if it has none."""
    if not (len(scan.shells) and scan.b0_mask.any()):
        raise ModelError("The scan to add to needs volumes at b = 0 and diffusion-weighted ones.")
    if scan.repetition_times is not None:
        return scan
    logger.warning(
        "The scan to add to has no repetition time, so %g s is assumed. The fit will need the true "
        "one as RepetitionTime in its sidecar.",
        repetition_time,
    )
    return scan.replace(repetition_time=repetition_time)


def _table(search: Search, choice: Choice, repetition_time: float) -> Acquisition:
    """Lay the volumes out in series, the one without inversion first."""
    times, bvals = np.repeat(search.contrasts(choice), choice.counts, axis=0).T
    series = np.unique(np.where(np.isinf(times), -1, times), return_inverse=True)[1]
    # A series' shells are interleaved evenly, so that drift and motion strike them alike.
    places = np.concatenate([_places(count) for count in choice.counts])
    places[bvals == 0] -= 0.5 / np.repeat(choice.counts, choice.counts)[bvals == 0]
    order = np.lexsort([bvals, places, series])
    return new_volumes(bvals[order], times[order], series[order], repetition_time)


def _with_directions(table: Acquisition) -> Acquisition:
    """Spread the directions within each shell of each series, within each shell, and over all."""
    weighted, bvecs = ~table.b0_mask, np.zeros((len(table), 3))
    shell = table.shell_index[weighted]
    _, contrast = distinct_rows(shell, table.series[weighted])
    bvecs[weighted] = spread_directions([contrast, shell, 0 * shell])
    return table.replace(bvecs=bvecs.round(6))


def _places(count: int) -> Array:
    return (np.arange(count) + 0.5) / max(count, 1)
