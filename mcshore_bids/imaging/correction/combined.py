"""Correcting a series for distortion, eddy currents and motion with a single resampling."""

import logging
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.errors import MCShoreError
from mcshore_bids.imaging.correction.by_slice import correct_by_slice
from mcshore_bids.imaging.correction.distortion import Distortion, FieldFinder
from mcshore_bids.imaging.correction.fieldmaps import EpiFieldMap, FieldMap
from mcshore_bids.imaging.correction.guard import why_unalignable
from mcshore_bids.imaging.correction.pairing import pose_between
from mcshore_bids.imaging.correction.parts import Part, select
from mcshore_bids.imaging.correction.resampling import resample
from mcshore_bids.imaging.correction.rigid import no_motion
from mcshore_bids.imaging.correction.warps import PhaseEncoding, Warps
from mcshore_bids.imaging.series import Series
from mcshore_bids.parallel import Workers

logger = logging.getLogger(__name__)

CORRECTIONS = ("distortion", "eddy", "motion")


@dataclass(frozen=True)
class Correction:
    """The result of `correct_series`.

    Attributes
    ----------
    series
        The corrected series, or the input itself if no step could be taken.
    warps
        The transforms that were undone. For a sorted series, those of the acquired volumes.
    steps
        Those of `CORRECTIONS` that were taken.
    fieldmap
        The one that was used. None if there was none, or the series was its own reversed scan.
    """

    series: Series
    warps: Warps
    steps: tuple[str, ...]
    fieldmap: FieldMap | None = None


def correct_series(
    series: Series,
    mask: Array,
    encodings: Sequence[PhaseEncoding],
    workers: Workers,
    *,
    steps: Collection[str] = CORRECTIONS,
    fieldmaps: Iterable[FieldMap] = (),
    reverse: tuple[Series, PhaseEncoding] | None = None,
    force: bool = False,
) -> Correction:
    """Estimate the warps of a series, and undo them.

    The volumes of each phase encoding, a `Part`, are first aligned with each other. Then the field
    is found, and the parts are aligned with the one that it lies on. A step that cannot be taken
    is logged with its cause, and the others are still taken.

    Parameters
    ----------
    series
        Magnitude or signed data, in the order of acquisition.
    mask : (x, y, z) of bool
        The brain, as the uncorrected series shows it.
    encodings
        One for each volume. A series with opposite ones is its own reversed scan.
    workers
        The threads to use.
    steps
        Those of `CORRECTIONS` to take.
    fieldmaps
        Candidates in order of preference. They are read until one passes its checks.
    reverse
        A reversed scan and its encoding: short for a first `EpiFieldMap` with that one scan.
    force
        Apply the estimates that a threshold would reject. The warnings are still given.
    """
    taken = set(steps)
    candidates = chain([EpiFieldMap("the reversed scan", [reverse])] if reverse else [], fieldmaps)
    if (reason := why_unalignable(series, mask, force=force)) and taken & {"motion", "eddy"}:
        also = ", and eddy with it" if "eddy" in taken else ""
        logger.info("Motion correction was skipped%s: %s.", also, reason)
        taken -= {"motion", "eddy"}
    if series.slices is not None:
        return _correct_by_slice(series, mask, encodings, workers, taken, candidates, force)
    members = [np.flatnonzero([e == kind for e in encodings]) for kind in dict.fromkeys(encodings)]
    parts = [
        Part.register(select(series, volumes), encodings[volumes[0]], mask, taken, workers, force)
        for volumes in members
    ]
    distortion = Distortion(None, {0: np.eye(4)})
    if "distortion" in taken:
        finder = FieldFinder([p.under_one_gain() for p in parts], mask, taken, workers, force)
        distortion = finder.find(candidates)
        del finder
    order = np.argsort(np.concatenate(members))
    poses = _poses_across_parts(parts, distortion, mask, workers)[order]
    warps = Warps(
        series.grid,
        poses if "motion" in taken else no_motion(len(poses)),
        np.concatenate([part.warps.eddy for part in parts])[order],
        np.array([encoding.axis for encoding in encodings]),
        np.array([encoding.voxels_per_hz for encoding in encodings]),
        distortion.field,
    )
    # The parts may hold copies of the series, which must not be in memory beside the result.
    del parts
    done = _steps_done(taken, warps)
    corrected = resample(series, warps, mask, workers) if done else series
    return Correction(corrected, warps, done, distortion.fieldmap)


def _steps_done(taken: set[str], warps: Warps) -> tuple[str, ...]:
    found = {"distortion": warps.field is not None, "eddy": warps.eddy.any(), "motion": True}
    return tuple(step for step in CORRECTIONS if step in taken and found[step])


def _correct_by_slice(
    series: Series,
    mask: Array,
    encodings: Sequence[PhaseEncoding],
    workers: Workers,
    steps: set[str],
    fieldmaps: Iterable[FieldMap],
    force: bool,
) -> Correction:
    if len(set(encodings)) > 1:
        raise MCShoreError(
            "Joined images whose slices have their own inversion times can be corrected only if "
            "they share one phase encoding. Fit them apart."
        )
    corrected, warps, fieldmap = correct_by_slice(
        series, mask, encodings[0], workers, steps=steps, fieldmaps=fieldmaps, force=force
    )
    done = _steps_done(steps, warps)
    return Correction(corrected if done else series, warps, done, fieldmap)


def _poses_across_parts(
    parts: list[Part], distortion: Distortion, mask: Array, workers: Workers
) -> Array:
    """Return all poses, part after part, relative to the head that the field lies on."""
    reference, poses = parts[next(iter(distortion.poses))], []
    for index, part in enumerate(parts):
        if (offset := distortion.poses.get(index)) is None:
            offset = pose_between(reference, part, mask, distortion.field, workers)
        poses.append(part.warps.poses @ offset)
    return np.concatenate(poses)
