"""Correcting a series whose slices each have their own contrast, with a single resampling."""

import logging
from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.batches import take
from mcshore_bids.imaging.correction.distortion import Distortion, FieldFinder
from mcshore_bids.imaging.correction.eddy import EddyCurrents
from mcshore_bids.imaging.correction.fieldmaps import FieldMap
from mcshore_bids.imaging.correction.parts import Part
from mcshore_bids.imaging.correction.rigid import grid_centre, no_motion
from mcshore_bids.imaging.correction.slice_motion import estimate_slice_motion
from mcshore_bids.imaging.correction.slice_resampling import (
    SliceWarps,
    resample_slices,
    slice_gradients,
)
from mcshore_bids.imaging.correction.warps import PhaseEncoding, Warps
from mcshore_bids.imaging.series import Series
from mcshore_bids.imaging.slice_contrast import as_uniform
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
    if set(steps) - {"motion"} and encoding.axis == order[2]:
        logger.warning(
            "Distortion and eddy currents were not corrected: PhaseEncodingDirection lies along "
            "the axis of the slices, which is not possible. Check SliceEncodingDirection too."
        )
        steps = set(steps) & {"motion"}
    stacked, brain = _transposed(series, order), mask.transpose(order)
    along = "ijk"[order.index(encoding.axis)] + encoding.direction[1:]
    warps = _estimate(stacked, brain, replace(encoding, direction=along), steps, workers, force)
    distortion = Distortion(None, {})
    if "distortion" in steps:
        finder = FieldFinder(
            [_unweighted(stacked, warps, brain, workers)], brain, steps, workers, force
        )
        distortion = finder.find(fieldmaps)
    poses = warps.poses if "motion" in steps else no_motion(len(warps.poses))
    warps, back = replace(warps, poses=poses, field=distortion.field), tuple(np.argsort(order))
    corrected = _transposed(resample_slices(stacked, warps, brain, workers), back)
    gradients = series.slices.as_acquired(slice_gradients(series.slices))
    as_acquired = Warps(
        series.grid,
        poses,
        warps.eddy(np.nan_to_num(gradients[:, gradients.shape[1] // 2])),
        np.full(len(poses), encoding.axis),
        np.full(len(poses), encoding.voxels_per_hz),
        None if warps.field is None else warps.field.transpose(back),
    )
    return corrected, as_acquired, distortion.fieldmap


def _estimate(
    series: Series,
    mask: Array,
    encoding: PhaseEncoding,
    steps: Collection[str],
    workers: Workers,
    force: bool,
) -> SliceWarps:
    assert series.slices is not None
    if {"motion", "eddy"} & set(steps):
        axis = encoding.axis if "eddy" in steps else None
        return SliceWarps(
            *estimate_slice_motion(series, mask, axis, workers, force=force), encoding
        )
    currents = EddyCurrents.none(series.acquisition, grid_centre(series.grid))
    return SliceWarps(no_motion(series.slices.acquired.max() + 1), currents, encoding)


def _unweighted(series: Series, warps: SliceWarps, mask: Array, workers: Workers) -> Part:
    """Return the aligned b = 0 volumes, each of one contrast, from which the field is found."""
    uniform, volumes = as_uniform(series), np.flatnonzero(series.acquisition.b0_mask)
    assert uniform.slices is not None
    table = uniform.slices[volumes]
    chosen = Series(take(uniform.data, volumes), series.grid, table.acquisitions[0], slices=table)
    aligned = resample_slices(chosen, warps, mask, workers)
    data = np.where(np.isnan(aligned.data), chosen.data, aligned.data)
    still = Warps.rigid(series.grid, no_motion(len(volumes)))
    return Part(
        Series(data, series.grid, table.acquisitions[0]), warps.encoding, still
    ).under_one_gain()


def _transposed(series: Series, order: tuple[int, ...]) -> Series:
    """Return the same series with its voxel axes in another order."""
    assert series.slices is not None
    if order == (0, 1, 2):
        return series
    data = np.ascontiguousarray(series.data.transpose(*order, 3))
    grid = replace(series.grid, shape=data.shape[:3], affine=series.grid.affine[:, [*order, 3]])
    table = replace(series.slices, axis=order.index(series.slices.axis))
    return replace(series, data=data, grid=grid, slices=table, phase=None)
