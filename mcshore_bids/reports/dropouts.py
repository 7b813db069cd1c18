"""The table and the figure of the slices that were excluded, or that lack samples."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mcshore_bids.arrays import Array
from mcshore_bids.model.voxels import Dropouts
from mcshore_bids.reports.outputs import read_sidecar, read_tsv
from mcshore_bids.reports.style import ALERT, PALETTE, WIDTH, chart

#: A slice is listed if it lacks this fraction of its samples. Integer images hold a few zeros.
_MIN_MISSING = 0.1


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


def draw_slices(path: Path) -> Figure:
    """Mark each row of a saved `slices_table` on a grid of all slices and volumes."""
    table, sidecar = read_tsv(path), read_sidecar(path)
    slices, volumes = sidecar["Slices"], sidecar["Volumes"]
    figure = chart(2.8, top=0.3)
    axes, dropped = figure.subplots(), table["dropped"] > 0
    area = np.clip(72 * min(WIDTH / volumes, 2 / slices), 2.5, 7) ** 2
    for rows, colour, label in (
        (table[~dropped], PALETTE[0], "Slices with samples missing"),
        (table[dropped], ALERT, "Slices with dropout"),
    ):
        if len(rows):
            title = f"{label} ({len(rows)})"
            axes.scatter(rows["volume"], rows["slice"], area, colour, marker="s", lw=0, label=title)
    axes.update_datalim([(-0.5, -0.5), (volumes - 0.5, slices - 0.5)])
    axes.set(xlabel="Volume", ylabel="Slice", xmargin=0.005, ymargin=0.02)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="upper right", ncols=2)
    return figure
