"""The check before preprocessing: which volumes to exclude, and which images to rescale."""

import logging
from collections import defaultdict
from dataclasses import replace

import numpy as np

from mcshore_bids.arrays import Array, release
from mcshore_bids.checks.brightness import brightness_outliers
from mcshore_bids.checks.design import head_magnitudes, label_rows
from mcshore_bids.checks.directions import (
    local_means,
    misdirected_volumes,
    rows_out_of_step,
    trace_volumes,
)
from mcshore_bids.checks.dropouts import slice_axis
from mcshore_bids.checks.gains import (
    brightest_time,
    decay_gains,
    gain_step,
    have_one_maximum,
    image_gains,
    is_equalised,
)
from mcshore_bids.checks.shuffling import check_slices
from mcshore_bids.errors import ModelError
from mcshore_bids.imaging.series import Series
from mcshore_bids.imaging.slice_contrast import as_uniform
from mcshore_bids.model.acquisition import Acquisition, name_volumes
from mcshore_bids.model.slice_profile import abrupt_dropouts

logger = logging.getLogger(__name__)

#: If a larger fraction of the volumes are outliers, the rest cannot be trusted to predict them,
#: and none is excluded. A convention, not a measurement.
_MAX_EXCLUDED = 0.25
#: Fewer volumes predict nothing of one another.
_MIN_VOLUMES = 5
#: With more kinds of outlier than this, a message gives only their numbers.
_MAX_DESCRIBED = 8


def check_volumes(
    series: Series, mask: Array, *, keep_odd: bool = False, keep_gains: bool = False
) -> Series:
    """Exclude the outlier volumes, and put joined images on one intensity scale.

    Slice dropout is ignored here, so that neither a whole volume nor the table is blamed for it.
    Every finding is logged, with the volumes' numbers in the input.

    Parameters
    ----------
    series
        Before motion correction. Its ``JoinedImages`` metadata name the images that were joined.
    mask : (x, y, z)
        The brain.
    keep_odd
        Warn of outlier volumes, but exclude none.
    keep_gains
        Neither rescale joined images, nor refuse inversion times that are equally bright.

    Returns
    -------
    Series
        `series` itself if nothing had to change.

    Raises
    ------
    ModelError
        If the inversion times were scaled to one brightness, which erases the recovery, or
        for the faults that `check_slices` finds.
    """
    names, images = source_images(series)
    check_slices(series, mask, images, keep=keep_gains)
    data, acquisition = as_uniform(series).data, series.acquisition
    if len(names) == 1 and is_equalised(data, mask, acquisition):
        text = (
            "The b = 0 images are equally bright at every inversion time. Either they were "
            "rescaled and the recovery is lost, or the inversion times are wrong. QSIPrep "
            "rescales the series that it merges, unless it is given --no-b0-harmonization."
        )
        if not keep_gains:
            raise ModelError(f"{text} To fit the images as they are, give --keep-gains.")
        logger.warning(text)
    dropouts = abrupt_dropouts(data, mask, acquisition, slice_axis(series))
    means, magnitudes = local_means(data, mask, dropouts), head_magnitudes(data, mask, dropouts)
    testable = len(acquisition) >= _MIN_VOLUMES and len(means) > 0
    if testable and (lag := rows_out_of_step(means, acquisition)):
        logger.warning(
            "The table is out of step with the images: each volume is better described by the row "
            "%d %s its own. A volume or a row was probably added or lost. The maps will be wrong "
            "until the .bval and .bvec files are corrected.",
            abs(lag),
            "after" if lag > 0 else "before",
        )
        # Such a table does not say which volumes share a contrast, so gains cannot be tested.
        return series
    outliers = _outliers(acquisition, means, magnitudes, images) if testable else {}
    good = _without_outliers(acquisition, outliers, keep_odd)
    gains = _gains(series, magnitudes.mean(axis=0), good, keep_gains)
    keep = good | keep_odd
    if keep.all() and (gains == 1).all():
        return series
    phase = None if series.phase is None else series.phase.compress(keep, axis=3)
    data, slices = _rescaled(series.data, keep, gains[keep]), series.slices and series.slices[keep]
    return replace(series, data=data, phase=phase, acquisition=acquisition[keep], slices=slices)


def source_images(series: Series) -> tuple[list[str], Array]:
    """Return the names of the images that were joined, and which (volumes,) gave each volume."""
    counts = series.metadata.get("JoinedImages") or {"": np.inf}
    ends = np.cumsum(list(counts.values()))
    return list(counts), np.searchsorted(ends[:-1], series.acquisition.numbers, side="right")


def _outliers(
    acquisition: Acquisition, means: Array, magnitudes: Array, images: Array
) -> dict[int, str]:
    """Return, for the index of each outlier volume, how it differs from its row of the table."""
    # A whole image or inversion time on another scale is a gain, which has its own check.
    groups = label_rows(images, acquisition.recovery_times)
    alone = (np.bincount(groups)[groups] == 1) & (np.bincount(images)[images] > 1)
    found = brightness_outliers(magnitudes, acquisition, np.where(alone, -1, groups))
    rest = np.setdiff1d(np.arange(len(acquisition)), list(found))
    traces = rest[trace_volumes(means[:, rest], acquisition[rest])]
    found |= dict.fromkeys(traces.tolist(), "a trace image, the mean of its shell")
    rest = np.setdiff1d(rest, traces)
    for index, angle in misdirected_volumes(means[:, rest], acquisition[rest]).items():
        found[int(rest[index])] = f"weighted about {angle:.0f}° off its direction"
    return found


def _without_outliers(acquisition: Acquisition, outliers: dict[int, str], keep_odd: bool) -> Array:
    """Log the outliers. Return False (volumes,) for each, unless they cannot be spared."""
    good, alike = ~np.isin(np.arange(len(acquisition)), list(outliers)), defaultdict(list)
    for volume in sorted(outliers):
        alike[outliers[volume]].append(acquisition.numbers[volume])
    found = "; ".join(f"{name_volumes(numbers)} ({how})" for how, numbers in alike.items())
    if len(alike) > _MAX_DESCRIBED:
        found = name_volumes(acquisition.numbers[~good])
    essential = acquisition.b0_mask.any() and not acquisition.b0_mask[good].any()
    if essential or len(outliers) > max(1, _MAX_EXCLUDED * len(good)):
        logger.warning(
            "The images and the table disagree in %s. None is excluded, since %s. Look at these "
            "volumes. If they have lost signal, as with head motion, use --exclude-volumes. If "
            "they look normal, check that the .bval, .bvec and .json files belong to this scan "
            "and are in its order.",
            found,
            "no b = 0 volume would remain" if essential else "they are too many",
        )
        return np.ones_like(good)
    if outliers:
        logger.warning(
            "%s: %s. The likely cause is lost signal, or a wrong row in the .bval, .bvec or .json "
            "file.",
            "Outliers, kept as asked" if keep_odd else "Left out as outliers",
            found,
        )
    return good


def _gains(series: Series, levels: Array, good: Array, keep_gains: bool) -> Array:
    """Log every difference in scale, and return what to divide each volume (volumes,) by."""
    names, images = source_images(series)
    levels, acquisition = levels[good], series.acquisition[good]
    gains, references = np.ones(len(names)), np.arange(len(names))
    count = images[good].max() + 1
    gains[:count], references[:count] = image_gains(levels, acquisition, images[good])
    for image in np.flatnonzero(gains != 1).tolist():
        logger.warning(
            "%s is %.3g times as bright as %s in their volumes of the same contrast, and %s. The "
            "likely cause is another receiver gain. If instead their echo, inversion or repetition "
            "times differ, correct the sidecars.",
            names[image],
            gains[image],
            names[references[image]],
            "is kept so, as asked" if keep_gains else "was rescaled (--keep-gains prevents that)",
        )
    _check_scales(series, levels / gains[images[good]], good, references[images])
    return np.ones(len(images)) if keep_gains else np.asarray(gains[images])


def _check_scales(series: Series, levels: Array, good: Array, scales: Array) -> None:
    """Warn of the differences in scale that cannot be measured well enough to be undone.

    `scales` (volumes,) labels each volume by its reference image. `levels` is of the `good` ones.
    """
    whole, acquisition = series.acquisition, series.acquisition[good]
    timings = label_rows(0 * scales, whole.recovery_times, whole.echo_times)
    if have_one_maximum(series.data, scales if np.ptp(scales) else timings):
        logger.warning(
            "The maximum is the same in every joined image, or at every inversion or echo time. "
            "Either each was scaled to its own maximum, which biases T1, T2 and free water, or "
            "the brightest voxels are clipped. If they were scaled, convert them again without."
        )
    if step := gain_step(levels, acquisition):
        logger.warning(
            "From volume %d on, the images are %.2f times as bright as earlier volumes of the same "
            "contrast, which biases every map. If two runs were merged into one image, keep them "
            "as two and give --join run. Otherwise look for head motion at that volume.",
            acquisition.numbers[step[0]],
            step[1],
        )
    # Gains between inversion times have their own check, after the fit.
    chosen = brightest_time(levels, acquisition)
    if np.ptp(scales := scales[good][chosen]):
        logger.info("Some joined images share no contrast, so only a gross gain can be noticed.")
        for image, gain in decay_gains(levels[chosen], acquisition[chosen], scales).items():
            logger.warning(
                "%s is at least %.0f%% %s than the other images allow, which biases every map. "
                "Check its b-values and echo time. If they are right, it has a receiver gain of "
                "its own: rescale it.",
                source_images(series)[0][image],
                100 * abs(gain - 1),
                "brighter" if gain > 1 else "darker",
            )


def _rescaled(data: Array, keep: Array, gains: Array) -> Array:
    """Return the kept volumes divided by their gains, without holding a mapped input in memory."""
    result = np.empty((*data.shape[:3], len(gains)), np.float32)
    for slab, target in zip(data, result, strict=True):
        np.divide(slab.compress(keep, axis=2), gains.astype(np.float32), out=target)
        release(slab)
    return result
