"""Correcting a series for motion, eddy currents and distortion at once."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.batches import take
from mcshore_bids.imaging.correction.model_based import estimate_motion_and_eddy
from mcshore_bids.imaging.correction.motion import why_unalignable
from mcshore_bids.imaging.correction.pairing import (
    Part,
    UnusableReverseError,
    field_between,
    pose_between,
)
from mcshore_bids.imaging.correction.resampling import resample
from mcshore_bids.imaging.correction.warps import PhaseEncoding, Warps
from mcshore_bids.imaging.series import Series
from mcshore_bids.parallel import Workers

logger = logging.getLogger(__name__)

CORRECTIONS = ("distortion", "eddy", "motion")


@dataclass(frozen=True)
class Correction:
    """A corrected series, the warps that were undone, and the steps that could be taken."""

    series: Series
    warps: Warps
    steps: tuple[str, ...]


def correct_series(
    series: Series,
    mask: Array,
    encodings: Sequence[PhaseEncoding],
    workers: Workers,
    *,
    steps: Collection[str] = CORRECTIONS,
    reverse: tuple[Series, PhaseEncoding] | None = None,
) -> Correction:
    """Estimate the warps of a series, and undo them in one resampling.

    A step that cannot be taken is logged with its cause, and the others are still taken.

    Parameters
    ----------
    series
        Magnitude or signed, in the order of acquisition.
    mask : (x, y, z) of bool
        The brain, as the series shows it.
    encodings
        One for each volume. A series with opposite ones is its own reversed scan.
    workers
        The threads to use.
    steps
        Those of `CORRECTIONS` to take.
    reverse
        A scan on the same grid with the opposite phase encoding, and that encoding.

    Returns
    -------
    Correction
        Its series is `series` itself if no step could be taken.
    """
    taken = set(steps)
    if (reason := why_unalignable(series, mask)) and taken & {"motion", "eddy"}:
        also = ", and eddy with it" if "eddy" in taken else ""
        logger.info("Motion correction was skipped%s: %s.", also, reason)
        taken -= {"motion", "eddy"}
    members = [np.flatnonzero([e == kind for e in encodings]) for kind in dict.fromkeys(encodings)]
    parts = [_align(_select(series, m), encodings[m[0]], mask, taken, workers) for m in members]
    extra = [_align(*reverse, mask, taken, workers)] if reverse and "distortion" in taken else []
    field, places = _place(parts, extra, mask, taken, workers)
    order = np.argsort(np.concatenate(members))
    poses = np.concatenate([p.warps.poses @ at for p, at in zip(parts, places, strict=True)])[order]
    warps = Warps(
        series.grid,
        poses if "motion" in taken else np.tile(np.eye(4), (len(poses), 1, 1)),
        np.concatenate([part.warps.eddy for part in parts])[order],
        np.array([encoding.axis for encoding in encodings]),
        np.array([encoding.voxels_per_hz for encoding in encodings]),
        field,
    )
    del parts, extra
    found = {"distortion": field is not None, "eddy": warps.eddy.any(), "motion": True}
    done = tuple(step for step in CORRECTIONS if step in taken and found[step])
    return Correction(resample(series, warps, mask, workers) if done else series, warps, done)


def _select(series: Series, volumes: Array) -> Series:
    run = slice(volumes[0], volumes[-1] + 1)
    together = run.stop - run.start == len(volumes)
    data = series.data[..., run] if together else take(series.data, volumes)
    return Series(data, series.grid, series.acquisition[volumes])


def _align(
    series: Series, encoding: PhaseEncoding, mask: Array, steps: set[str], workers: Workers
) -> Part:
    """Find the motion and the eddy currents among volumes that are distorted alike."""
    count = len(series.acquisition)
    warps = Warps.rigid(series.grid, np.tile(np.eye(4), (count, 1, 1)))
    if count > 1 and steps & {"motion", "eddy"}:
        axis = encoding.axis if "eddy" in steps and not series.acquisition.b0_mask.all() else None
        poses, eddy = estimate_motion_and_eddy(series, mask, axis, workers)
        warps = replace(warps, poses=poses, eddy=eddy, axes=np.full(count, encoding.axis))
    return Part(series, encoding, warps)


def _place(
    parts: list[Part], extra: list[Part], mask: Array, steps: set[str], workers: Workers
) -> tuple[Array | None, list[Array]]:
    """Return the field, and the motion from the head that it lies on to that of each part."""
    field, home, places = None, 0, {}
    if "distortion" in steps:
        try:
            home, away = _opposed(scans := parts + extra)
            estimate = field_between(scans[home], scans[away], mask, workers)
            field, places[away] = estimate.field, estimate.pose
        except UnusableReverseError as error:
            logger.warning("Distortion was not corrected: %s.", error)
    places[home] = np.eye(4)
    for index, part in enumerate(parts):
        if index not in places:
            places[index] = pose_between(parts[home], part, mask, field, workers)
    return field, [places[index] for index in range(len(parts))]


def _opposed(scans: list[Part]) -> tuple[int, int]:
    for (home, one), (away, other) in combinations(enumerate(s.encoding for s in scans), 2):
        if one.opposes(other):
            return home, away
    raise UnusableReverseError("no scan is known to have the opposite phase encoding")
