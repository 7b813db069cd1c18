"""The volumes that the user leaves out of a series."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.errors import InputError
from mcshore_bids.io.bids.source import Source
from mcshore_bids.model.acquisition import name_volumes

logger = logging.getLogger(__name__)


def without_inversion_times(
    source: Source, timings: dict[str, Any], excluded: tuple[float, ...], count: int
) -> Array:
    """Return False for each volume, or each slice of one, at an `excluded` inversion time."""
    times = timings.get("inversion_times")
    keep = np.ones(count if times is None else times.shape, bool)
    if times is None:
        if excluded:
            logger.warning(
                "--exclude-ti does not apply to %s: it has no inversion times.", source.name
            )
        return keep
    for wanted in excluded:
        time = _match_inversion_time(source.images[0], times[~np.isnan(times)], wanted)
        keep &= (left := ~(np.abs(times - time) <= 5e-4))
        logger.info(
            "The %d %s at TI = %g s were left out.",
            np.sum(~left),
            "slices" if keep.ndim == 2 else "volumes",
            time,
        )
    if not keep.any():
        raise InputError(source.images[0], "--exclude-ti leaves no volume", "Exclude fewer times.")
    return keep


def without_volumes(source: Source, keep: Array, excluded: tuple[int, ...], traces: Array) -> Array:
    """Leave out the volumes that the user names, and the trace images."""
    if absent := [number for number in excluded if not 0 <= number < len(keep)]:
        cause = f"its series has no {name_volumes(absent)} to exclude"
        remedy = f"--exclude-volumes takes numbers from 0 to {len(keep) - 1}."
        raise InputError(source.images[0], cause, remedy)
    if excluded:
        keep = keep & ~np.isin(np.arange(len(keep)), excluded)
        logger.info("Left out as --exclude-volumes asks: %s.", name_volumes(excluded))
    if (keep & traces).any():
        logger.warning(
            "Left out as a trace image, which has a b-value but no direction: %s.",
            name_volumes(np.flatnonzero(keep & traces)),
        )
    if not (keep := keep & ~traces).any():
        raise InputError(source.images[0], "--exclude-volumes leaves no volume", "Exclude fewer.")
    return keep


def _match_inversion_time(image: Path, times: Array, wanted: float) -> float:
    """Return the time that the user means, who may have rounded it or typed milliseconds."""
    for seconds in (wanted, wanted / 1e3):
        nearest = float(times[np.argmin(np.abs(times - seconds))])
        if abs(nearest - seconds) <= max(1e-3, 0.01 * nearest):
            return nearest
    known = ", ".join(f"{time:g}" for time in np.unique(times)[:100])
    cause = f"it has no inversion time of {wanted:g} s to exclude"
    raise InputError(image, cause, f"Choose from {known}.")
