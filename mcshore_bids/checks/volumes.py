"""The check before preprocessing: which volumes to leave out, and which images to rescale."""

import logging
from collections import defaultdict
from dataclasses import replace

import numpy as np

from mcshore_bids.arrays import Array, release
from mcshore_bids.checks.brightness import odd_brightness
from mcshore_bids.checks.design import head_magnitudes, label_rows
from mcshore_bids.checks.directions import (
    local_means,
    misdirected_volumes,
    rows_out_of_step,
    trace_volumes,
)
from mcshore_bids.checks.gains import (
    brightest_time,
    decay_gains,
    gain_step,
    is_levelled,
    like_gains,
)
from mcshore_bids.errors import ModelError
from mcshore_bids.imaging.series import Series
from mcshore_bids.model.acquisition import Acquisition, name_volumes

logger = logging.getLogger(__name__)

#: Where a larger share of the volumes is odd, the table is wrong and not they.
_MOST_LEFT_OUT = 0.25
#: Fewer volumes predict nothing of one another.
_FEWEST_VOLUMES = 5
_MOST_DESCRIBED = 8


def check_volumes(
    series: Series, mask: Array, *, keep_odd: bool = False, keep_gains: bool = False
) -> Series:
    """Leave out the volumes that are not what their rows say, and put joined images on one scale.

    Every finding is logged, with the volumes' numbers in the input.

    Parameters
    ----------
    series
        Before motion correction. Its ``JoinedImages`` metadata name the images that were joined.
    mask : (x, y, z)
    keep_odd
        Name the odd volumes, but leave none out.
    keep_gains
        Neither rescale joined images nor refuse equally bright inversion times.

    Returns
    -------
    Series
        `series` itself if nothing had to change.

    Raises
    ------
    ModelError
        If the inversion times were scaled to one brightness, which erases the recovery.
    """
    acquisition, (names, images) = series.acquisition, source_images(series)
    if len(names) == 1 and not keep_gains and is_levelled(series.data, mask, acquisition):
        raise ModelError(
            "The b = 0 images are equally bright at every inversion time, so they were rescaled "
            "and the recovery is lost. QSIPrep does that to the series that it merges: run it "
            "again with --no-b0-harmonization. Otherwise check the inversion times."
        )
    means, magnitudes = local_means(series.data, mask), head_magnitudes(series.data, mask)
    telling = len(acquisition) >= _FEWEST_VOLUMES and len(means) > 0
    if telling and (lag := rows_out_of_step(means, acquisition)):
        logger.warning(
            "The table is out of step with the images: each volume is better described by the row "
            "%d %s its own. A volume or a row was probably added or lost. The maps will be wrong "
            "until the .bval and .bvec files are corrected.",
            abs(lag),
            "after" if lag > 0 else "before",
        )
        # Such a table does not say which volumes are alike, so no gain can be judged either.
        return series
    odd = _odd_volumes(acquisition, means, magnitudes, images) if telling else {}
    keep = _kept(acquisition, odd, keep_odd)
    gains = _gains(magnitudes.mean(axis=0)[keep], acquisition[keep], names, images[keep])
    gains = np.ones_like(gains) if keep_gains else gains
    if keep.all() and (gains == 1).all():
        return series
    data = _rescaled(series.data, keep, gains)
    phase = None if series.phase is None else series.phase.compress(keep, axis=3)
    return replace(series, data=data, phase=phase, acquisition=acquisition[keep])


def source_images(series: Series) -> tuple[list[str], Array]:
    """Return the names of the images that were joined, and which (volumes,) gave each volume."""
    counts = series.metadata.get("JoinedImages") or {"": np.inf}
    ends = np.cumsum(list(counts.values()))
    return list(counts), np.searchsorted(ends[:-1], series.acquisition.numbers, side="right")


def _odd_volumes(
    acquisition: Acquisition, means: Array, magnitudes: Array, images: Array
) -> dict[int, str]:
    """Return how each odd volume, by its index, differs from its row."""
    # A whole image or inversion time on another scale is a gain, which has its own check.
    groups = label_rows(images, acquisition.inversion_times)
    alone = (np.bincount(groups)[groups] == 1) & (np.bincount(images)[images] > 1)
    odd = odd_brightness(magnitudes, acquisition, np.where(alone, -1, groups))
    rest = np.setdiff1d(np.arange(len(acquisition)), list(odd))
    traces = rest[trace_volumes(means[:, rest], acquisition[rest])]
    odd |= dict.fromkeys(traces.tolist(), "a trace image, the mean of its shell")
    rest = np.setdiff1d(rest, traces)
    turned = misdirected_volumes(means[:, rest], acquisition[rest])
    return odd | {
        int(rest[k]): f"weighted about {a:.0f}° off its direction" for k, a in turned.items()
    }


def _kept(acquisition: Acquisition, odd: dict[int, str], keep_odd: bool) -> Array:
    """Log the odd volumes, and return True for each volume that stays."""
    keep = ~np.isin(np.arange(len(acquisition)), list(odd))
    alike = defaultdict(list)
    for volume in sorted(odd):
        alike[odd[volume]].append(acquisition.numbers[volume])
    found = "; ".join(f"{name_volumes(numbers)} ({how})" for how, numbers in alike.items())
    if len(alike) > _MOST_DESCRIBED:
        found = name_volumes(acquisition.numbers[~keep])
    essential = acquisition.b0_mask.any() and not acquisition.b0_mask[keep].any()
    if essential or len(odd) > max(1, _MOST_LEFT_OUT * len(keep)):
        logger.warning(
            "The table does not describe the images: %s. None is left out, since %s. Check that "
            "the .bval, .bvec and .json files belong to this scan, and are in its order.",
            found,
            "no b = 0 volume would remain" if essential else "they are too many",
        )
        return np.ones_like(keep)
    if odd:
        logger.warning(
            "%s what the table says: %s. The likely cause is lost signal, or a wrong row in the "
            ".bval, .bvec or .json file.",
            "Kept as asked, though not" if keep_odd else "Left out for not being",
            found,
        )
    return keep | keep_odd


def _gains(levels: Array, acquisition: Acquisition, names: list[str], images: Array) -> Array:
    """Log the gains of joined images, and return what to divide each volume by."""
    gains, anchors = like_gains(levels, acquisition, images)
    for image in np.flatnonzero(gains != 1).tolist():
        logger.info(
            "%s is %.3g times as bright as %s in their like volumes, and was rescaled to match.",
            names[image],
            gains[image],
            names[anchors[image]],
        )
    levels = levels / gains[images]
    if step := gain_step(levels, acquisition):
        logger.warning(
            "From volume %d on, the images are %.2f times as bright as like volumes before it. The "
            "likely cause is two runs with their own receiver gains that were merged into one "
            "image, which biases every map. Keep them as two images, and give --join run.",
            acquisition.numbers[step[0]],
            step[1],
        )
    # Gains between inversion times have their own check, after the fit.
    chosen = brightest_time(levels, acquisition)
    if np.ptp(scales := anchors[images][chosen]):
        logger.info(
            "Some of the joined images have no like volumes, so only a gross gain can be noticed."
        )
        for image, gain in decay_gains(levels[chosen], acquisition[chosen], scales).items():
            logger.warning(
                "%s is at least %.0f%% %s than the other images allow. The likely cause is a "
                "receiver gain of its own, which biases every map. Rescale it by that gain.",
                names[image],
                100 * abs(gain - 1),
                "brighter" if gain > 1 else "darker",
            )
    return np.asarray(gains[images])


def _rescaled(data: Array, keep: Array, gains: Array) -> Array:
    """Return the kept volumes over their gains. A mapped series leaves memory as it is read."""
    result = np.empty((*data.shape[:3], len(gains)), np.float32)
    for slab, target in zip(data, result, strict=True):
        np.divide(slab.compress(keep, axis=2), gains.astype(np.float32), out=target)
        release(slab)
    return result
