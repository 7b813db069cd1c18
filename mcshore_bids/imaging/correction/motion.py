"""Correcting a series for head motion alone, by either method."""

import logging

import numpy as np
from nibabel.affines import voxel_sizes

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.guard import OVERRIDE
from mcshore_bids.imaging.correction.model_based import estimate_motion
from mcshore_bids.imaging.correction.resampling import realign
from mcshore_bids.imaging.correction.rigid import MIN_SLICES
from mcshore_bids.imaging.series import Series
from mcshore_bids.parallel import Workers

logger = logging.getLogger(__name__)

#: ``motion`` skips a shorter brain, in mm, because its filters are sized for human heads. A
#: judgement: a newborn's brain is well above it, and a rodent's well below.
_MIN_BRAIN_LENGTH = 60.0


def correct_motion(
    series: Series, mask: Array, method: str, workers: Workers, *, force: bool = False
) -> tuple[Series, Array] | None:
    """Estimate and undo head motion. Return None, with a notice, if the series is too small.

    Parameters
    ----------
    series
        Magnitude or signed data, in the order of acquisition.
    mask : (x, y, z) of bool
        The brain.
    method : {'motion', 'motion-mi'}
        Registration to a prediction, or by mutual information.
    workers
        The threads to use.
    force
        Correct a small series too, and keep the poses that would be rejected.

    Returns
    -------
    series
        On the same grid, with rotated b-vectors.
    poses : (volumes, 4, 4)
        Relative to the median pose.
    """
    if reason := why_unalignable(series, mask, method, force=force):
        logger.info("Motion correction was skipped: %s.", reason)
        return None
    if method == "motion-mi":
        # DIPY's registration takes a second to import.
        from mcshore_bids.imaging.correction.mutual_information import estimate_motion_mi

        poses = estimate_motion_mi(series, workers, force=force)
    else:
        poses = estimate_motion(series, mask, workers, force=force)
    return realign(series, poses, mask, workers), poses


def why_unalignable(
    series: Series, mask: Array, method: str = "motion", *, force: bool = False
) -> str:
    """Return a clause that says why the volumes cannot be registered, or "" if they can."""
    extent = np.ptp(np.argwhere(mask), axis=0) + 1
    length = (extent * voxel_sizes(series.grid.affine)).max()
    too_thin = f"it needs {MIN_SLICES} slices of brain, and the scan has {extent.min()}"
    if extent.min() < 2:
        return too_thin
    if len(series.acquisition) < 2:
        return "the series has one volume"
    if extent.min() < MIN_SLICES and not force:
        return f"{too_thin}. {OVERRIDE}"
    if method == "motion" and length < _MIN_BRAIN_LENGTH and not force:
        return f"motion is made for human heads, and this brain is {length:.0f} mm long. {OVERRIDE}"
    return ""
