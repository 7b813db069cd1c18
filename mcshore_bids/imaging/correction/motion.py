"""Correcting a series for motion, where that is possible."""

import logging

import numpy as np
from nibabel.affines import voxel_sizes

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.model_based import estimate_motion
from mcshore_bids.imaging.correction.resampling import realign
from mcshore_bids.imaging.correction.rigid import FEWEST_SLICES
from mcshore_bids.imaging.series import Series
from mcshore_bids.parallel import Workers

logger = logging.getLogger(__name__)

#: In mm. The smoothing of ``motion`` would leave nothing of a shorter brain.
_SHORTEST_BRAIN = 60.0


def correct_motion(
    series: Series, mask: Array, method: str, workers: Workers
) -> tuple[Series, Array] | None:
    """Return the aligned series and the poses, or None with a notice if there is too little.

    Parameters
    ----------
    series
        Magnitude or signed.
    mask : (x, y, z) of bool
        The brain.
    method : {'motion', 'motion-mi'}
    workers
        The threads to use.

    Returns
    -------
    series
        On the same grid, with rotated b-vectors.
    poses : (volumes, 4, 4)
    """
    if reason := why_unalignable(series, mask, method):
        logger.info("Motion correction was skipped: %s.", reason)
        return None
    if method == "motion-mi":
        # DIPY's registration takes a second to import.
        from mcshore_bids.imaging.correction.mutual_information import estimate_motion_mi

        poses = estimate_motion_mi(series, workers)
    else:
        poses = estimate_motion(series, mask, workers)
    return realign(series, poses, mask, workers), poses


def why_unalignable(series: Series, mask: Array, method: str = "motion") -> str:
    """Say why the volumes of a series cannot be registered to each other.

    Parameters
    ----------
    series, mask, method
        As for `correct_motion`.

    Returns
    -------
    str
        A clause, or nothing if they can.
    """
    extent = np.ptp(np.argwhere(mask), axis=0) + 1
    length = (extent * voxel_sizes(series.grid.affine)).max()
    if extent.min() < FEWEST_SLICES:
        return f"it needs {FEWEST_SLICES} slices of brain, and the scan has {extent.min()}"
    if len(series.acquisition) < 2:
        return "the series has one volume"
    if method == "motion" and length < _SHORTEST_BRAIN:
        return f"motion is made for human heads, and this brain is {length:.0f} mm long"
    return ""
