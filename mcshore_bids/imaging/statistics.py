"""Statistics of maps over regions, and of quality measures over scans."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.atlas import Segmentation
from mcshore_bids.model.maps import MAPS, disqualifying

#: A value is an outlier beyond this modified z-score (Iglewicz and Hoaglin, 1993).
_OUTLIER_SCORE = 3.5
#: The standard deviation of a normal distribution over its median absolute deviation.
_MAD_TO_SD = 1.4826


def is_summarised(param: str) -> bool:
    """Return whether the scalar maps with this ``param-`` entity enter regions and templates."""
    return param not in MAPS or MAPS[param].role != "detail"


def unflagged_voxels(
    values: Array, flags: Array | int, param: str, compartment: str | None
) -> Array:
    """Find the voxels of a map that statistics may use.

    Parameters
    ----------
    values, flags : (...)
        A scalar map, and the ``flags`` map of its model or 0.
    param, compartment
        The map's ``param-`` and ``desc-`` entities.

    Returns
    -------
    (...) bool
        True where the value is finite and no flag disqualifies it.
    """
    bits = np.asarray(flags, int) & int(disqualifying(param, compartment))
    return np.asarray(np.isfinite(values) & (bits == 0))


def region_statistics(
    maps: Mapping[tuple[str, str | None], Array], mask: Array, segmentation: Segmentation
) -> Iterator[dict[str, Any]]:
    """Yield a row for each scalar map of one model and each region, empty regions included.

    A voxel is excluded, and counted, where its value is not finite or a flag disqualifies it.

    Parameters
    ----------
    maps
        ``(param, compartment)`` to the values (voxels,) in the voxels of `mask`.
    mask : (x, y, z)
        True in the brain.
    segmentation
        An atlas on the same grid.

    Yields
    ------
    dict
        `ROI_COLUMNS` except ``model`` and ``units``. Statistics are in the map's units.
    """
    labels = segmentation.labels[mask]
    flags = maps.get(("flags", None), np.zeros(len(labels), np.uint8))
    members = {
        roi: np.flatnonzero(np.isin(labels, own)) for roi, own in segmentation.regions.items()
    }
    for (param, compartment), values in maps.items():
        if values.ndim > 1 or not is_summarised(param):
            continue
        usable = unflagged_voxels(values, flags, param, compartment)
        for roi, voxels in members.items():
            used, size = values[voxels[usable[voxels]]], segmentation.sizes[roi]
            yield {
                "compartment": compartment,
                "metric": param,
                "atlas": segmentation.atlas,
                "roi": roi,
                "n_voxels": len(used),
                "coverage": len(used) / size if size else 0.0,
                **_summary(used.astype(float)),
                "n_flagged": len(voxels) - len(used),
            }


def unusually_high(values: Array, *, least_spread: float) -> Array:
    """Mark the high outliers. NaN is never one, and fewer than three values have none.

    Parameters
    ----------
    values : (scans,)
        One measure of each scan.
    least_spread
        A lower limit for the robust SD, in the unit of `values`. In a small group that SD may be
        nearly zero.

    Returns
    -------
    (scans,) bool
        True where (value − median) / (1.4826 × median absolute deviation) exceeds 3.5.
    """
    known = values[np.isfinite(values)]
    if len(known) < 3:
        return np.zeros(len(values), bool)
    centre = np.median(known)
    sd = max(_MAD_TO_SD * np.median(np.abs(known - centre)), least_spread)
    return np.asarray(values - centre > _OUTLIER_SCORE * sd)


def _summary(values: Array) -> dict[str, float]:
    if not len(values):
        return dict.fromkeys(("mean", "std", "median", "q1", "q3"), np.nan)
    # This equals numpy.quantile, whose overhead would dominate on a thousand small regions.
    ranks = np.arange(len(values))
    q1, median, q3 = np.interp(ranks[-1] * np.array([0.25, 0.5, 0.75]), ranks, np.sort(values))
    std = values.std(ddof=1) if len(values) > 1 else np.nan
    return {"mean": values.mean(), "std": std, "median": median, "q1": q1, "q3": q3}
