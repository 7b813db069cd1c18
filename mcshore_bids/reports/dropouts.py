"""The figure of the slices that were excluded, or that lack samples."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mcshore_bids.reports.outputs import read_sidecar, read_tsv
from mcshore_bids.reports.style import ALERT, PALETTE, WIDTH, chart


def draw_slices(path: Path) -> Figure:
    """Mark each row of a saved `diagnostics.slices_table` on a grid of all slices and volumes."""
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
