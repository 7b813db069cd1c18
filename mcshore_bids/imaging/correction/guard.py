"""Rejecting scans too small to register, and estimates that cannot be right.

With `force`, an estimate is kept, and the warning is still given.
"""

import logging
from dataclasses import replace

import numpy as np
from nibabel.affines import voxel_sizes

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.comparison import Comparison
from mcshore_bids.imaging.correction.eddy import EddyCurrents
from mcshore_bids.imaging.correction.rigid import MIN_SLICES, displacement, no_motion
from mcshore_bids.imaging.correction.warps import eddy_displacement
from mcshore_bids.imaging.series import Series
from mcshore_bids.model.acquisition import name_volumes

logger = logging.getLogger(__name__)

#: The largest plausible RMS displacement of the brain, in mm. A judgement of the room that a head
#: has in a coil, not a measurement.
MAX_DISPLACEMENT = 20.0
#: An estimate is rejected if it raises the residual by more than this factor, which noise alone
#: does not. Tuned on the simulated and real heads of benchmarks/motion.py.
_MAX_RESIDUAL_RATIO = 1.1
#: That test is skipped for a pose with a smaller RMS displacement, in mm. Tuned likewise.
_HARMLESS_DISPLACEMENT = 0.5
#: If more than this fraction of the poses is rejected, all are. Each was estimated against the
#: others, so the rest are no more reliable.
_MAX_REJECTED_FRACTION = 0.5
#: Another axis than the stated one gets a warning if the χ² of its eddy currents is this many times
#: as large, and their RMS deformation is above this, in mm. Tuned on four real scans, whose true
#: axis had 1.6 to 14 times the χ² of the next and 0.23 mm or more, and on simulated heads, which
#: stayed below 0.1 mm without eddy currents.
_AXIS_CHI2_RATIO, _MIN_DEFORMATION = 1.5, 0.15
#: ``motion`` skips a shorter brain, in mm, because its filters are sized for human heads. A
#: judgement: a newborn's brain is well above it, and a rodent's well below.
_MIN_BRAIN_LENGTH = 60.0
_MAX_VOLUMES_NAMED = 12

#: The last sentence of every message about a correction that a threshold prevented.
OVERRIDE = "--force-correction overrides this"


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


def warn_rejected(subject: str, cause: str, force: bool) -> None:
    """Warn that a correction failed its check. `subject` is such as "Motion in volume 3"."""
    if force:
        logger.warning("%s was corrected only because of --force-correction: %s.", subject, cause)
    else:
        logger.warning("%s was not corrected: %s. %s.", subject, cause, OVERRIDE)


def trusted_poses(
    poses: Array, residual_ratios: Array, points: Array, numbers: Array, force: bool = False
) -> Array:
    """Replace each pose that is implausible or fits worse than no motion by the identity.

    Parameters
    ----------
    poses : (volumes, 4, 4)
        Relative to the head's median pose.
    residual_ratios : (volumes,)
        Each volume's residual in its pose, divided by that without motion.
    points : (n, 3)
        Points of the brain, in scanner coordinates.
    numbers : (volumes,)
        The numbers by which the warning names the volumes.
    force
        Warn, but replace nothing.
    """
    distances = displacement(poses, points)
    implausible = ~(distances <= MAX_DISPLACEMENT)
    worse = (residual_ratios > _MAX_RESIDUAL_RATIO) & (distances > _HARMLESS_DISPLACEMENT)
    rejected = implausible | worse
    if rejected.mean() > _MAX_REJECTED_FRACTION:
        cause = (
            f"{rejected.sum()} of the {len(poses)} poses are implausible or fit worse than no "
            "motion. The images may be too coarse or too noisy, or the mask wrong"
        )
        warn_rejected("Motion", cause, force)
        return poses if force else no_motion(len(poses))
    for volumes, fault in (
        (implausible, f"is over {MAX_DISPLACEMENT:g} mm from the median pose"),
        (worse & ~implausible, "fits worse than no motion"),
    ):
        if volumes.any():
            cause = (
                f"the estimated pose {fault}. Look at the images, and exclude corrupted ones "
                "with --exclude-volumes"
            )
            subject = f"Motion in {name_volumes(numbers[volumes], _MAX_VOLUMES_NAMED)}"
            warn_rejected(subject, cause, force)
    return poses if force else np.where(rejected[:, None, None], np.eye(4), poses)


def trusted_eddy(eddy: Array, residual_ratios: Array, points: Array, force: bool = False) -> bool:
    """Tell whether eddy-current shifts are plausible and improve the fit, and warn if not.

    Parameters
    ----------
    eddy : (volumes, 4, 4)
        The shifts, as in `Warps`.
    residual_ratios : (volumes,)
        Each volume's residual with them, divided by that with rigid motion alone.
    points : (n, 3)
        Points of the brain, in scanner coordinates.
    force
        Warn, but return True.
    """
    largest = eddy_displacement(eddy, points).max()
    if largest <= MAX_DISPLACEMENT and np.median(residual_ratios) <= _MAX_RESIDUAL_RATIO:
        return True
    cause = (
        f"the estimated shifts (up to {largest:.0f} mm) are implausible or fit worse than none. "
        "Check PhaseEncodingDirection and the b-vectors"
    )
    warn_rejected("Eddy-current distortion", cause, force)
    return force


def check_eddy_axis(comparison: Comparison, currents: EddyCurrents, axis: int) -> None:
    """Warn if eddy currents deform the images along another voxel axis than the stated `axis`.

    From rigidly aligned volumes and `currents` of zero, one Gauss–Newton step is taken along each
    axis. Its evidence is the Wald statistic χ² = Σ εᵀ·Σ⁻¹·ε of the fitted updates ε of all volumes.
    Translations are left out, because in a short series head motion can imitate them.
    """
    terms, coupling = currents.terms(comparison.sampler), comparison.coupling()
    chi2, deformation = np.zeros(3), np.zeros(3)
    for trial in range(3):
        updates = replace(comparison, sampler=comparison.sampler.along(trial)).steps(terms)
        fitted = currents.fit_deformation(updates.eddy, updates.information, coupling)
        polynomials = fitted.gradients @ fitted.coefficients[:, :-1]
        explained = coupling @ polynomials
        chi2[trial] = np.einsum("vi,vij,vj->", explained, updates.information, explained)
        deformation[trial] = np.sqrt(np.vecdot(polynomials @ np.cov(terms), polynomials).mean())
    best = int(np.argmax(chi2))
    if chi2[best] > _AXIS_CHI2_RATIO * chi2[axis] and deformation[best] > _MIN_DEFORMATION:
        logger.warning(
            "Eddy currents distort the images along the axis %s, but PhaseEncodingDirection names "
            "%s. They act along the phase encoding, so the sidecar is probably wrong, and with it "
            "the correction of eddy currents and distortion. Check it against the protocol.",
            "ijk"[best],
            "ijk"[axis],
        )
