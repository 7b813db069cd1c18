"""Correcting a series for motion, where that is possible."""

import logging

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.motion.model_based import estimate_motion
from mcshore_bids.imaging.motion.mutual_information import estimate_motion_mi
from mcshore_bids.imaging.motion.rigid import realign
from mcshore_bids.io.series import Series
from mcshore_bids.parallel import Workers

logger = logging.getLogger(__name__)

#: With fewer voxels than this along an axis, too much of the brain moves in and out of view.
_FEWEST_SLICES = 8


def correct_motion(
    series: Series, mask: Array, method: str, workers: Workers
) -> tuple[Series, Array] | None:
    """Return the aligned series and the poses, or None with a notice if there is too little."""
    slices = int(np.ptp(np.argwhere(mask), axis=0).min()) + 1
    if slices < _FEWEST_SLICES:
        logger.info(
            "Motion correction was skipped: it needs %d slices of brain, and the scan has %d.",
            _FEWEST_SLICES,
            slices,
        )
        return None
    if method == "motion-mi":
        poses = estimate_motion_mi(series, workers)
    else:
        poses = estimate_motion(series, mask, workers)
    return realign(series, poses, mask, workers), poses
