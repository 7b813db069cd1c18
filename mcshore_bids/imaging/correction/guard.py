"""Refusing the poses that cannot be right."""

import logging

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.rigid import displacement
from mcshore_bids.imaging.correction.warps import eddy_displacement
from mcshore_bids.model.acquisition import name_volumes

logger = logging.getLogger(__name__)

#: A brain in a head coil does not move further than this, in mm, as a root mean square.
FURTHEST = 20.0
#: Noise alone makes one pose's misfit exceed another's by less than this factor.
_WORSE = 1.1
#: A pose that moves the brain by less than this, in mm, does no harm even if it is wrong.
_HARMLESS = 0.5
_MOST_NAMED = 12


def trusted_poses(poses: Array, misfit_ratios: Array, points: Array, numbers: Array) -> Array:
    """Replace by no motion, with a warning, each pose that is implausible or does not help.

    If most are, all are replaced.

    Parameters
    ----------
    poses : (volumes, 4, 4)
        Relative to the head's median pose.
    misfit_ratios : (volumes,)
        Each volume's misfit in its pose, over its misfit without motion.
    points : (n, 3)
        Of the brain, in scanner coordinates.
    numbers : (volumes,)
        By which the warning names the volumes.

    Returns
    -------
    (volumes, 4, 4)
    """
    travel = displacement(poses, points)
    implausible = ~(travel <= FURTHEST)
    worse = (misfit_ratios > _WORSE) & (travel > _HARMLESS) & ~implausible
    if (count := np.sum(implausible | worse)) > len(poses) / 2:
        # Each pose was found against the others, so the rest are no better.
        logger.warning(
            "Motion was not corrected: %d of the %d poses found are implausible or match worse "
            "than no motion. The images may be too coarse or too noisy, or the mask wrong.",
            count,
            len(poses),
        )
        return np.tile(np.eye(4), (len(poses), 1, 1))
    for refused, cause in (
        (implausible, f"is over {FURTHEST:g} mm from the others"),
        (worse, "matches worse than no motion"),
    ):
        if refused.any():
            logger.warning(
                "Motion was not corrected in %s: the pose found %s. Look at the "
                "images, and leave out spoilt ones with --exclude-volumes.",
                name_volumes(numbers[refused], _MOST_NAMED),
                cause,
            )
    return np.where((implausible | worse)[:, None, None], np.eye(4), poses)


def trusted_eddy(eddy: Array, misfit_ratios: Array, points: Array) -> bool:
    """Tell whether eddy currents are plausible and help, with a warning if they are not.

    Parameters
    ----------
    eddy : (volumes, 4, 4)
        As in `Warps`.
    misfit_ratios : (volumes,)
        Each volume's misfit with them, over its misfit with rigid motion alone.
    points : (n, 3)
        Of the brain, in scanner coordinates.

    Returns
    -------
    bool
    """
    largest = eddy_displacement(eddy, points).max()
    if largest <= FURTHEST and np.median(misfit_ratios) <= _WORSE:
        return True
    logger.warning(
        "Eddy currents were not corrected: the shifts found (up to %.0f mm) are implausible or "
        "match worse than none. Check PhaseEncodingDirection and the b-vectors.",
        largest,
    )
    return False
