"""What a preprocessed image takes from the raw scans that it stands for."""

import logging

import numpy as np

from mcshore_bids.errors import InputError, Problems
from mcshore_bids.io.bids.series_metadata import OWN_FIELD
from mcshore_bids.io.bids.sidecars import metadata_of
from mcshore_bids.io.bids.source import Source
from mcshore_bids.io.formats.timings import Timing, read_timings, shared_timings

logger = logging.getLogger(__name__)


def restore_timings(
    source: Source, parts: list[dict[str, Timing]], problems: Problems
) -> list[dict[str, Timing]]:
    """Take from the raw scans the timings that a preprocessing tool did not pass on."""
    originals = [read_timings(scan, problems) for scan in source.originals]
    if len(originals) != len(parts):
        inversions = [
            raw["inversion_times"].values.ravel() if "inversion_times" in raw else np.nan
            for raw in originals
        ]
        varied = len(np.unique(np.hstack(inversions))) > 1
        own = parts[0].get("inversion_times")
        if varied and len(parts) == 1 and not (own and own.per_volume):
            cause = f"it merges {len(originals)} raw images, whose inversion times it does not list"
            remedy = "Add InversionTimePerVolume to its sidecar."
            raise InputError(source.images[0], cause, remedy)
        originals = [_agreed(originals)] * len(parts)
    restored = []
    for part, original, scan in zip(parts, originals, source.scans, strict=True):
        lost = {
            key: timing
            for key, timing in original.items()
            if key not in part or (timing.per_volume and not part[key].per_volume)
        }
        if metadata_of(scan).find(OWN_FIELD):
            # We may have left volumes out, and have written every list that still applies.
            lost = {key: timing for key, timing in lost.items() if not timing.per_volume}
        if any(timing.values.ndim == 2 for timing in lost.values()):
            cause = "its raw scan has timings by slice, and it does not say whether it was sorted"
            remedy = (
                "Add InversionTimePerSlice to its sidecar, or InversionTimePerVolume if it was."
            )
            if not (own := part.get("inversion_times")) or not own.per_volume:
                raise InputError(scan.image, cause, remedy)
            lost = {key: timing for key, timing in lost.items() if timing.values.ndim < 2}
        if lost:
            names = ", ".join(timing.name for timing in lost.values())
            logger.info("%s takes %s from the raw scan.", scan.image.name, names)
        restored.append(part | lost)
    return restored


def _agreed(originals: list[dict[str, Timing]]) -> dict[str, Timing]:
    """Return the timings that all the raw scans give as one and the same number."""
    first, *others = shared_timings(originals)
    return {
        key: timing
        for key, timing in first.items()
        if not timing.per_volume
        and all(np.array_equal(other[key].values, timing.values) for other in others)
    }
