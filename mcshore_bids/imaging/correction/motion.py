"""Correcting a series for head motion alone, by either method."""

import logging

from mcshore_bids.arrays import Array
from mcshore_bids.errors import MCShoreError
from mcshore_bids.imaging.correction.by_slice import correct_by_slice
from mcshore_bids.imaging.correction.guard import why_unalignable
from mcshore_bids.imaging.correction.model_based import estimate_motion
from mcshore_bids.imaging.correction.resampling import realign
from mcshore_bids.imaging.correction.warps import PhaseEncoding
from mcshore_bids.imaging.series import Series
from mcshore_bids.parallel import Workers

logger = logging.getLogger(__name__)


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
        Relative to the median pose. For a sorted series, those of the acquired volumes.
    """
    if reason := why_unalignable(series, mask, method, force=force):
        logger.info("Motion correction was skipped: %s.", reason)
        return None
    if series.slices is not None:
        if method == "motion-mi":
            raise MCShoreError(
                "motion-mi registers whole volumes, and these slices have their own inversion "
                "times. Use the step motion."
            )
        # With motion alone, any phase encoding serves.
        series, warps, _ = correct_by_slice(
            series, mask, PhaseEncoding("j"), workers, steps=["motion"], force=force
        )
        return series, warps.poses
    if method == "motion-mi":
        # DIPY's registration takes a second to import.
        from mcshore_bids.imaging.correction.mutual_information import estimate_motion_mi

        poses = estimate_motion_mi(series, workers, force=force)
    else:
        poses = estimate_motion(series, mask, workers, force=force)
    return realign(series, poses, mask, workers), poses
