"""Correcting a series whose slices each have their own contrast, with a single resampling."""

import logging
from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.distortion import Distortion, FieldFinder
from mcshore_bids.imaging.correction.fieldmaps import FieldMap
from mcshore_bids.imaging.correction.parts import Part
from mcshore_bids.imaging.correction.rigid import no_motion
from mcshore_bids.imaging.correction.slice_motion import acquired_poses
from mcshore_bids.imaging.correction.slice_resampling import (
    SliceWarps,
    resample_slices,
)
from mcshore_bids.imaging.correction.warps import PhaseEncoding, Warps
from mcshore_bids.imaging.series import Series
from mcshore_bids.imaging.slice_contrast import as_uniform
from mcshore_bids.model.slices import SliceTable
from mcshore_bids.parallel import Workers

logger = logging.getLogger(__name__)


def correct_by_slice(
    series: Series,
    mask: Array,
    encoding: PhaseEncoding,
    workers: Workers,
    *,
    steps: Collection[str],
    fieldmaps: Iterable[FieldMap] = (),
    force: bool = False,
) -> tuple[Series, Warps, FieldMap | None]:
    """Estimate the warps of a sorted series, and undo them. See `correct_series`.

    Returns
    -------
    series
        Corrected, and still sorted.
    warps
        Of each acquired volume, with the eddy currents of its middle slice.
    fieldmap
        The one that was used.
    """
    assert series.slices is not None
    order = (*series.slices.other_axes, series.slices.axis)
    steps = _possible_steps(set(steps), series.slices, encoding)
    stacked, brain = _transposed(series, order), mask.transpose(order)
    along = replace(encoding, direction="ijk"[order.index(encoding.axis)] + encoding.direction[1:])
    # As one part, the sorted volumes give their mean poses, the eddy currents and the field.
    part = Part.register(as_uniform(stacked), along, brain, steps, workers, force)
    distortion = Distortion(None, {})
    if "distortion" in steps:
        finder = FieldFinder([part.under_one_gain()], brain, steps, workers, force)
        distortion = finder.find(fieldmaps)
        del finder
    # The part may hold a copy of the series, which must not be in memory beside the result.
    means, poses = part.warps, no_motion(series.slices.acquired.max() + 1)
    del part
    if "motion" in steps:
        poses = acquired_poses(stacked, brain, means, workers, force=force)
    warps, back = SliceWarps(poses, means.eddy, along, distortion.field), tuple(np.argsort(order))
    corrected = _transposed(resample_slices(stacked, warps, brain, workers), back)
    eddy = np.zeros_like(poses)
    eddy[series.slices.acquired[:, len(series.slices.groups) // 2]] = means.eddy
    terms = np.full(len(poses), encoding.axis), np.full(len(poses), encoding.voxels_per_hz)
    field = None if warps.field is None else warps.field.transpose(back)
    return corrected, Warps(series.grid, poses, eddy, *terms, field), distortion.fieldmap


def _possible_steps(steps: set[str], table: SliceTable, encoding: PhaseEncoding) -> set[str]:
    """Leave out, with a warning, the steps that cannot be taken."""
    if steps - {"motion"} and encoding.axis == table.axis:
        logger.warning(
            "Distortion and eddy currents were not corrected: PhaseEncodingDirection lies along "
            "the axis of the slices, which is not possible. Check SliceEncodingDirection too."
        )
        return steps & {"motion"}
    if "eddy" in steps and not table.shares_gradients:
        logger.warning(
            "Eddy currents were not corrected: the groups of slices have different gradients."
        )
        return steps - {"eddy"}
    return steps


def _transposed(series: Series, order: tuple[int, ...]) -> Series:
    """Return the same series with its voxel axes in another order."""
    assert series.slices is not None
    if order == (0, 1, 2):
        return series
    data = np.ascontiguousarray(series.data.transpose(*order, 3))
    grid = replace(series.grid, shape=data.shape[:3], affine=series.grid.affine[:, [*order, 3]])
    table = replace(series.slices, axis=order.index(series.slices.axis))
    return replace(series, data=data, grid=grid, slices=table, phase=None)
