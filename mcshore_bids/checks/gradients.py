"""The check after preprocessing: whether the directions are those of the images."""

import logging

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.checks.axes import score_axes
from mcshore_bids.checks.directions import explains_nothing, local_means
from mcshore_bids.checks.dropouts import slice_axis
from mcshore_bids.imaging.series import Series
from mcshore_bids.model.slice_profile import abrupt_dropouts

logger = logging.getLogger(__name__)

_ANATOMY = ("left–right", "front–back", "head–foot")


def check_gradients(series: Series, mask: Array, frame: Array) -> list[Array]:
    """Warn if the directions are not the images' own, or have an axis flipped or swapped.

    Parameters
    ----------
    series
        Best after motion correction.
    mask : (x, y, z)
        The brain.
    frame : (3, 3)
        Its rows are the axes of the ``.bvec`` file, in the scanner's frame.

    Returns
    -------
    list of (3, 3)
        What to multiply the file's three rows by. Empty if no change is clearly better, and
        several where a thin slab cannot tell them apart.
    """
    # Dropout that has not been excluded would look like anisotropy that the table cannot explain.
    dropouts = abrupt_dropouts(series.data, mask, series.acquisition, slice_axis(series))
    means = local_means(series.data, mask, dropouts)
    if len(means) and explains_nothing(means, series.acquisition):
        logger.warning(
            "The gradient directions do not explain how the volumes differ, so FA and the ODFs "
            "will be wrong. The likely cause is a .bvec file of another scan, or in another order. "
            "If that file is right, look for uncorrected motion or slice dropout."
        )
        return []
    found = score_axes(series, mask, means, frame)
    if found is None or not found.better:
        return []
    logger.warning(
        "The gradient table seems to have %s. With that undone, fibres continue into their "
        "neighbours with a score of %.2f, against %.2f. The ODFs are mirrored or rotated, and the "
        "scalar maps are hardly affected. A wrong orientation in the image's header has the same "
        "effect, so check that first. If it is right, replace x, y, z in the table by %s.",
        ", or ".join(dict.fromkeys(_fault(change, frame) for change in found.better)),
        found.scores.max(),
        found.scores[0],
        ", or by ".join(map(_rows, found.better)),
    )
    return found.better


def _fault(change: Array, frame: Array) -> str:
    moved = ["xyz"[axis] for axis in np.flatnonzero(change.diagonal() == 0)]
    if moved:
        what = f"its {' and '.join(moved)} axes swapped" if len(moved) == 2 else "its axes permuted"
        return f"{what} and one flipped" if change.min() < 0 else what
    axis = int(change.diagonal().argmin())
    return f"its {'xyz'[axis]} axis ({_ANATOMY[np.abs(frame[axis]).argmax()]}) flipped"


def _rows(change: Array) -> str:
    return ", ".join(f"{'-' * int(row.min() < 0)}{'xyz'[np.abs(row).argmax()]}" for row in change)
