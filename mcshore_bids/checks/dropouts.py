"""Excluding slice dropout before the images are resampled.

Resampling would blend a dark slice into its neighbours, where the fit could no longer remove it,
and motion correction would try to align the dark stripes.
"""

import logging
from dataclasses import replace

import numpy as np

from mcshore_bids.arrays import Array, release
from mcshore_bids.imaging.series import Series
from mcshore_bids.imaging.slice_contrast import as_uniform
from mcshore_bids.model.acquisition import name_volumes
from mcshore_bids.model.dropouts import log_dropouts
from mcshore_bids.model.slice_profile import abrupt_dropouts
from mcshore_bids.model.tensor import determines_tensor
from mcshore_bids.model.voxels import Dropouts

logger = logging.getLogger(__name__)

#: A smaller group of slices has no profile of its own, so all are predicted at one contrast. A
#: judgement: multiband factors stay below it.
_MIN_GROUP_SLICES = 8


def exclude_dropouts(series: Series, mask: Array) -> Series:
    """Set the slices that have lost their signal to NaN, which later stages treat as missing.

    Parameters
    ----------
    series
        Before any step that resamples it.
    mask : (x, y, z)
        The brain.

    Returns
    -------
    Series
        `series` itself if there is no dropout. Otherwise its ``DropoutSlices`` metadata list each
        excluded slice as ``[volume number, slice index]``.
    """
    acquisition, axis = series.acquisition, slice_axis(series)
    dropped = _abrupt(series, mask, axis)
    b0 = acquisition.b0_mask
    if b0.any() and len(essential := np.flatnonzero(dropped[:, b0].all(axis=1))):
        logger.warning(
            "Slice dropout affects every b = 0 volume in %s. A voxel cannot be fitted without "
            "b = 0, so these images are kept, and the maps are wrong there.",
            _name_slices(essential),
        )
        dropped[np.ix_(essential, b0)] = False
    if not dropped.any():
        return series
    named, numbers = dropped, acquisition.numbers
    if series.slices is not None:
        named = series.slices.as_acquired(dropped.T).T == 1
        numbers = np.arange(named.shape[1])
    log_dropouts(named[mask.any(axis=tuple({0, 1, 2} - {axis}))], numbers)
    affected = np.flatnonzero(dropped.any(axis=1)).tolist()
    too_few = [z for z in affected if not determines_tensor(acquisition[~dropped[z]])]
    if too_few and determines_tensor(acquisition):
        logger.warning(
            "After slice dropout, too few directions are left in %s to determine a tensor. Do not "
            "use FA or the ODFs there.",
            _name_slices(too_few),
        )
    data = np.empty(series.data.shape, np.float32)
    for slab, target in zip(series.data, data, strict=True):
        target[...] = slab
        release(slab)
    volumes, slices = np.nonzero(dropped.T)
    np.moveaxis(data, axis, 2)[:, :, slices, volumes] = np.nan
    listed = np.column_stack([acquisition.numbers[volumes], slices]).tolist()
    listed = [*series.metadata.get("DropoutSlices", ()), *listed]
    return replace(series, data=data, metadata={**series.metadata, "DropoutSlices": listed})


def _abrupt(series: Series, mask: Array, axis: int) -> Array:
    """Return the dropout (slices, volumes), comparing only slices of one contrast."""
    table = series.slice_groups
    if table is None or np.bincount(table.groups).min() < _MIN_GROUP_SLICES:
        return abrupt_dropouts(as_uniform(series).data, mask, series.acquisition, axis).dropped
    groups = [(table.within(mask, n), own) for n, own in enumerate(table.acquisitions)]
    return np.asarray(np.any([abrupt_dropouts(series.data, *g, axis).dropped for g in groups], 0))


def all_dropouts(series: Series, of_fit: Dropouts | None) -> Dropouts:
    """Return the slices that `exclude_dropouts` excluded, together with those that the fit did."""
    if of_fit is not None and not series.metadata.get("DropoutSlices"):
        return of_fit
    axis, numbers = slice_axis(series), series.acquisition.numbers
    dropped = np.zeros((series.data.shape[axis], len(numbers)), bool)
    for number, index in series.metadata.get("DropoutSlices", ()):
        dropped[index, numbers == number] = True
    if of_fit is not None and of_fit.axis == axis:
        dropped |= of_fit.dropped
    return Dropouts(axis, dropped)


def slice_axis(series: Series) -> int:
    """Return the voxel axis of ``SliceEncodingDirection``, by default the third."""
    if series.slices is not None:
        return series.slices.axis
    return {"i": 0, "j": 1}.get(str(series.metadata.get("SliceEncodingDirection"))[:1], 2)


def _name_slices(indices: Array | list[int]) -> str:
    return name_volumes(indices).replace("volume", "slice")
