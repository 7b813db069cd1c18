"""What a fit leaves unexplained, reduced to tables that are small enough to keep."""

import numpy as np
import pandas as pd

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.slices import SliceTable
from mcshore_bids.model.voxels import Dropouts

#: A slice is listed if it lacks this fraction of its samples. Integer images hold a few zeros.
_MIN_MISSING = 0.1

#: The inversion times from this quantile up count as the most recovered.
RECOVERED_QUANTILE = 0.8
_SAMPLE_VOXELS = 2000


def acquisition_table(acquisition: Acquisition, volumes: Array | None = None) -> pd.DataFrame:
    """Return one row for each volume. `shell` is the mean b-value of the volume's shell.

    Parameters
    ----------
    acquisition
        Of the volumes to list.
    volumes : (volumes,), optional
        Their numbers. By default, those in the input.

    Returns
    -------
    DataFrame
        With b in s/mm² and times in seconds, NaN where unknown.
    """
    shells = np.r_[0, acquisition.shells.round()]
    times = {"inversion_time": acquisition.inversion_times, "echo_time": acquisition.echo_times}
    return pd.DataFrame(
        {
            "volume": acquisition.numbers if volumes is None else volumes,
            "bval": acquisition.bvals,
            "shell": shells[acquisition.shell_index],
            **{name: np.nan if values is None else values for name, values in times.items()},
        }
    )


def reference_image(data: Array, acquisition: Acquisition) -> Array:
    """Return the mean magnitude (x, y, z) of the least weighted, most recovered volumes.

    Parameters
    ----------
    data : (x, y, z, volumes)
        The series.
    acquisition
        Of its volumes.
    """
    volumes = np.abs(data[..., _brightest(acquisition, acquisition.shell_index.min())[:8]])
    return np.asarray(np.ma.masked_invalid(volumes).mean(axis=-1).filled(0))


def weighted_volume(data: Array, mask: Array, acquisition: Acquisition) -> int:
    """Return the index of a typical volume among the most recovered of the highest shell.

    Parameters
    ----------
    data : (x, y, z, volumes)
        The series.
    mask : (x, y, z)
        The brain, by whose mean signal the volumes are ranked.
    acquisition
        Of its volumes.
    """
    volumes = _brightest(acquisition, acquisition.shell_index.max())
    voxels = (axis[:: 1 + len(axis) // _SAMPLE_VOXELS, None] for axis in np.nonzero(mask))
    brightness = np.nansum(np.abs(data[(*voxels, volumes)]), axis=0)
    return int(volumes[np.argsort(brightness)[len(volumes) // 2]])


def _brightest(acquisition: Acquisition, shell: int) -> Array:
    """Return the indices of a shell's most recovered volumes, at its shortest echo time."""
    volumes = np.flatnonzero(acquisition.shell_index == shell)
    volumes = volumes[acquisition[volumes].echo_mask()]
    if (times := acquisition.recovery_times) is None:
        return volumes
    return np.asarray(volumes[times[volumes] >= np.quantile(times[volumes], RECOVERED_QUANTILE)])


def voxels_at_percentiles(image: Array, percentiles: tuple[float, ...]) -> Array:
    """Return the indices (n, 3) of the voxels that hold those percentiles of a positive map.

    Parameters
    ----------
    image : (x, y, z)
        Only its finite, positive voxels are ranked.
    percentiles
        From 0 to 100.
    """
    candidates = np.argwhere(np.isfinite(image) & (image > 0))
    if not len(candidates):
        return candidates
    ranked = candidates[np.argsort(image[tuple(candidates.T)])]
    return ranked[np.round(np.array(percentiles) / 100 * (len(ranked) - 1)).astype(int)]


def as_measured(measured: Array, predicted: Array) -> Array:
    """Return a signed prediction, or its magnitude if that is what the images hold.

    Parameters
    ----------
    measured, predicted : (voxels, volumes)
        The prediction is signed.
    """
    magnitude = np.abs(predicted)
    return magnitude if np.nansum(measured * (magnitude - predicted)) > 0 else predicted


def slices_table(
    data: Array, mask: Array, numbers: Array, axis: int, dropouts: Dropouts | None
) -> pd.DataFrame:
    """List the slices that were excluded for dropout, and those that lack samples.

    Parameters
    ----------
    data : (x, y, z, volumes)
        As it was fitted. A sample that is zero or not finite is missing.
    mask : (x, y, z)
        The fitted voxels.
    numbers : (volumes,)
        Each volume's number in the input.
    axis
        Along which slices are counted.
    dropouts
        The excluded slices, along that axis.

    Returns
    -------
    DataFrame
        ``volume``, ``slice``, ``dropped`` (1 or 0), and the fraction of the mask ``missing``.
    """
    missing = np.zeros((mask.shape[axis], len(numbers)))
    planes = zip(np.moveaxis(data, axis, 0), np.moveaxis(mask, axis, 0), strict=True)
    for index, (plane, inside) in enumerate(planes):
        if len(values := plane[inside]):
            missing[index] = np.mean((values == 0) | ~np.isfinite(values), axis=0)
    dropped = dropouts.dropped if dropouts else np.zeros(missing.shape, bool)
    volumes, slices = np.nonzero((dropped | (missing >= _MIN_MISSING)).T)
    columns = {"dropped": dropped[slices, volumes].astype(int), "missing": missing[slices, volumes]}
    return pd.DataFrame({"volume": numbers[volumes], "slice": slices, **columns})


def slice_timing_table(table: SliceTable) -> pd.DataFrame:
    """List each slice of each acquired volume, with the sorted volume that it became part of."""
    rows, slices = np.indices(table.acquired.shape)
    columns = {
        "volume": table.acquired,
        "slice": slices,
        "inversion_time": table.by_slice("inversion_times"),
        "bval": table.by_slice("bvals"),
        "group": table.groups[slices],
        "sorted_volume": table.acquisitions[0].numbers[rows],
    }
    rows = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return rows.sort_values(["volume", "slice"])
