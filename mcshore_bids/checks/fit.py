"""The limits beyond which a series' motion and its fit are not to be trusted."""

import logging
from collections.abc import Mapping

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.checks.design import fill_missing
from mcshore_bids.model.flags import Flag

logger = logging.getLogger(__name__)

#: By the column of the QC table: mean framewise displacement in mm, the median RMSE as a fraction
#: of the b = 0 signal, and the fraction of the mask that is flagged. Beyond these a scan is an
#: outlier in any group. They are conventions, well above the clean scans of ``benchmarks.checks``.
LIMITS = {"mean_fd": 2.0, "relative_residual": 0.15, "flagged_fraction": 0.25}
#: A relative RMSE above this is poor too, if it is also this many times the noise. Both were tuned
#: on the same scans.
_MIN_RESIDUAL, _MIN_NOISE_RATIO = 0.06, 2.5
_CAUSES = (
    "The likely causes are a table or timings that are not this scan's, head motion, slice "
    "dropout, joined images on different scales, and a large lesion that the model does not suit."
)


def check_motion(displacements: Array) -> None:
    """Warn if the mean framewise displacement (volumes,), in mm, is too large. NaN is skipped."""
    known = displacements[np.isfinite(displacements)]
    if len(known) and known.mean() > LIMITS["mean_fd"]:
        logger.warning(
            "The head moved by %.1f mm from one volume to the next on average, and the limit is "
            "%g mm. Motion within a volume is not corrected, and biases every map. Look at the "
            "motion in the report, and remove the worst volumes with --exclude-volumes. If it "
            "follows the gradient direction instead, the cause is uncorrected eddy currents.",
            known.mean(),
            LIMITS["mean_fd"],
        )


def check_fit(model: str, quality: Mapping[str, float], flags: Array, noise: float) -> None:
    """Warn if too many voxels are flagged, or the model leaves too much unexplained.

    Parameters
    ----------
    model
        Its label.
    quality
        Its ``flagged_fraction`` and ``relative_residual``, as in the QC table.
    flags : (voxels,)
        Its `Flag` bits.
    noise
        From `unstructured_noise`, as a fraction of the b = 0 signal.
    """
    flagged, residual = quality["flagged_fraction"], quality["relative_residual"]
    if flagged > LIMITS["flagged_fraction"]:
        empty = np.mean(flags & int(Flag.BAD_DATA | Flag.NO_SIGNAL) != 0) > flagged / 2
        logger.warning(
            "The fit of model-%s failed in %.0f%% of the brain's voxels, which are flagged; the "
            "limit is %.0f%%. %s",
            model,
            100 * flagged,
            100 * LIMITS["flagged_fraction"],
            "Most have no signal at b = 0. The likely causes are a mask that is too large or "
            "misplaced, and a table that calls the wrong volumes b = 0."
            if empty
            else _CAUSES,
        )
    beyond_noise = residual > _MIN_NOISE_RATIO * noise
    if residual > (_MIN_RESIDUAL if beyond_noise else LIMITS["relative_residual"]):
        logger.warning(
            "The fit of model-%s is poor: its residual is %.0f%% of the b = 0 signal, where noise "
            "accounts for %.0f%%. %s",
            model,
            100 * residual,
            100 * min(noise, residual),
            _CAUSES if residual > 1.5 * noise else "The scan is too noisy for reliable maps.",
        )


def unstructured_noise(signals: Array) -> float:
    """Return the noise SD of signals (voxels, volumes), from their minor principal components."""
    signals = fill_missing(signals).astype(float)
    signals = signals[signals.any(axis=1)]
    # The PCA needs at least four voxels for each volume.
    signals = signals[:, :: -(-4 * signals.shape[1] // max(len(signals), 4))]
    if signals.shape[1] < 6:
        return np.inf
    leading = min(signals.shape[1] // 2, 40)
    rest = np.linalg.eigh(signals.T @ signals)[1][:, :-leading]
    return float(np.median(np.sqrt(np.mean((signals @ rest) ** 2, axis=1))))
