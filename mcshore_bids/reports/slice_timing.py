"""The figure of a scan whose slices each have their own timing."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mcshore_bids.reports.outputs import read_tsv
from mcshore_bids.reports.style import chart

#: The figure shows at most this many volumes, so that each of them can be told apart.
_MAX_VOLUMES = 112


def draw_slice_timing(path: Path) -> Figure:
    """Draw the inversion times of a saved `slice_timing_table`, and b where slices differ in it."""
    table = read_tsv(path)
    panels = {"inversion_time": "Inversion time (s)"}
    if (table.groupby("volume")["bval"].nunique() > 1).any():
        panels["bval"] = "b (s/mm²)"
    figure = chart(2.8 * len(panels))
    rows = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    shown = table[table["volume"] < _MAX_VOLUMES]
    for axes, (column, label) in zip(rows, panels.items(), strict=True):
        grid = shown.pivot(index="slice", columns="volume", values=column)
        grid = grid.reindex(columns=range(shown["volume"].max() + 1))
        image = axes.imshow(grid, "viridis", origin="lower", aspect="auto", interpolation="nearest")
        figure.colorbar(image, ax=axes, label=label, pad=0.015, fraction=0.04)
        axes.set(ylabel="Slice")
        axes.grid(False)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(integer=True))
    total = table["volume"].max() + 1
    part = f" (the first {_MAX_VOLUMES} of {total})" * int(total > _MAX_VOLUMES)
    rows[-1].set(xlabel=f"Volume, in the order of acquisition{part}")
    return figure
