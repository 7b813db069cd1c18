"""Figures of the regional statistics, for one series and for a group."""

import textwrap
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.textpath import text_to_path

from mcshore_bids.model.maps import MAPS, map_names
from mcshore_bids.reports.style import (
    COMPARTMENT_NAMES,
    INK,
    PALETTE,
    WIDTH,
    chart,
    map_title,
    scaled_units,
)

#: The numeric columns of a table of regions that the reports use.
STATISTICS = ("n_voxels", "coverage", "mean", "median", "q1", "q3")
_PAPER_REGIONS = ("GCC", "PLIC", "ACR", "SCR", "SLF")
REGION_NAMES = (
    "GCC, genu of the corpus callosum; PLIC, posterior limb of the internal capsule; ACR and SCR, "
    "anterior and superior corona radiata; SLF, superior longitudinal fasciculus."
)
#: Every other atlas is the user's own.
BUILT_IN_ATLASES = ("JHU", "tissue")
_MAX_CUSTOM_REGIONS, _MAX_NAME_LENGTH = 8, 28
#: Inches between rows of panels, for the tick labels of one and two lines of the next one's titles.
_BETWEEN = 0.66
#: Of a panel's title, with room for wide capitals.
_CHARACTERS_PER_INCH = 14.5
_NO_BREAK = "\N{NO-BREAK SPACE}"
_METRICS = map_names("measure")
_COLOURS = {"total": PALETTE[4], "iew": PALETTE[1], "n/a": "#aab4be"}


def headline_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Keep the paper's regions, the tissues and the user's largest labels, for the main maps.

    `table` is the region table of a series or of the group. The result is that of `in_regions`.
    """
    table = table[table["metric"].isin(_METRICS)]
    own = table[~table["atlas"].isin(BUILT_IN_ATLASES)]
    sizes = own.groupby(["atlas", "roi"])["n_voxels"].mean().fillna(0)
    return in_regions(table, sizes.nlargest(_MAX_CUSTOM_REGIONS).index)


def in_regions(table: pd.DataFrame, further: Iterable[tuple[str, str]]) -> pd.DataFrame:
    """Keep the rows of the paper's regions, of the tissues, and of `further` (atlas, roi) pairs.

    Their names are added as an ordered categorical column ``region``. If the table has none of
    those regions, its first few are kept.
    """
    usual = [*(("JHU", name) for name in _PAPER_REGIONS), ("tissue", "WM"), ("tissue", "GM")]
    names: dict[tuple[str, str], str] = {}
    keys, wanted = [*zip(table["atlas"], table["roi"], strict=True)], [*usual, *sorted(further)]
    if set(wanted).isdisjoint(keys):
        wanted = [*dict.fromkeys(keys)][:_MAX_CUSTOM_REGIONS]
    for atlas, roi in dict.fromkeys(wanted):
        names[atlas, roi] = f"{roi} ({atlas})" if roi in names.values() else roi
    region = pd.Categorical([names.get(key) for key in keys], list(names.values()), ordered=True)
    return table.assign(region=region.remove_unused_categories()).dropna(subset="region")


def by_map(rows: pd.DataFrame) -> Iterator[tuple[str, str | None, pd.DataFrame]]:
    """Yield each map's metric, compartment and `headline_rows`, with free water first."""
    maps = dict(list(rows.groupby(["metric", "compartment"])))
    for metric in sorted(_METRICS, key=lambda name: name != "fwf"):
        for compartment in _COLOURS:
            if (found := maps.get((metric, compartment))) is not None:
                yield metric, compartment if compartment in COMPARTMENT_NAMES else None, found


def draw_boxes(rows: pd.DataFrame) -> Figure:
    """Draw the quartiles of each map in each region, from the `headline_rows` of one model."""
    metrics = [metric for metric in _METRICS if metric in set(rows["metric"])]
    figure, panels = region_panels(len(metrics), rows["region"], columns=4, row_height=0.26)
    for axes, metric in zip(panels, metrics, strict=True):
        mine = rows[rows["metric"] == metric]
        scale, units = scaled_units(metric, mine["q3"].max())
        names = [name for name in _COLOURS if name in set(mine["compartment"])]
        for name, offset in zip(names, _offsets(len(names)), strict=True):
            part = mine[mine["compartment"] == name]
            y, height = part["region"].cat.codes + offset, 0.68 / max(len(names), 1.5)
            q1, median, q3, mean = (part[key] / scale for key in ("q1", "median", "q3", "mean"))
            whisker, largest = 1.5 * (q3 - q1), 1 / scale if MAPS[metric].fraction else None
            ends = (q1 - whisker).clip(0, q1), (q3 + whisker).clip(q3, largest)
            axes.hlines(y, *ends, color=_COLOURS[name], lw=1, zorder=1)
            axes.barh(y, q3 - q1, height, q1, color=_COLOURS[name])
            axes.vlines(median, y - height / 2, y + height / 2, color=INK, lw=1.2)
            # A few outliers can drag a mean far away, and must not set the scale.
            axes.add_artist(_dots(mean, y))
        set_title(axes, MAPS[metric].title, units)
    shown = [name for name in COMPARTMENT_NAMES if name in set(rows["compartment"])]
    if len(shown) > 1:
        patches = [Patch(color=_COLOURS[name], label=COMPARTMENT_NAMES[name]) for name in shown]
        figure.legend(handles=patches, loc="upper right", ncols=2)
    return figure


def draw_group(rows: pd.DataFrame, colours: dict[str, str]) -> Figure:
    """Draw one dot for each series and region, from the `headline_rows` of one model.

    The column ``level`` holds keys of `colours`, and ``rank`` a series' rank in it, from 0 to 1.
    """
    maps = list(by_map(rows))
    height = 0.14 + 0.08 * len(colours)
    figure, panels = region_panels(len(maps), rows["region"], columns=4, row_height=height)
    width, first = 0.5 / len(colours), dict[str, Axes]()
    for axes, (metric, compartment, mine) in zip(panels, maps, strict=True):
        scale, units = scaled_units(metric, rows.loc[rows["metric"] == metric, "median"].max())
        for (level, colour), offset in zip(colours.items(), _offsets(len(colours)), strict=True):
            part = mine[mine["level"] == level]
            y = part["region"].cat.codes + offset + width * (part["rank"] - 0.5)
            size = np.clip(24 / np.sqrt(len(part) + 1), 1.5, 4.5)
            axes.plot(part["median"] / scale, y, "o", color=colour, ms=size, alpha=0.8, mew=0)
            middle = part.groupby("region", observed=False)["median"].median() / scale
            y = np.arange(len(middle)) + offset
            axes.vlines(middle, y - 0.7 * width, y + 0.7 * width, color=colour, lw=1.2)
        if first.setdefault(metric, axes) is not axes:
            axes.sharex(first[metric])
        set_title(axes, map_title(metric, compartment), units)
    add_legend(figure, colours)
    return figure


def set_title(axes: Axes, title: str, units: str) -> None:
    """Title a panel, on two lines if it is too narrow for one. The units stay together."""
    inches = axes.get_position().width * WIDTH
    text = f"{title} {units.strip().replace(' ', _NO_BREAK)}"
    lines = textwrap.fill(text, int(inches * _CHARACTERS_PER_INCH), break_on_hyphens=False)
    axes.set_title(lines.replace(_NO_BREAK, " "))


def add_legend(figure: Figure, colours: dict[str, str]) -> None:
    """Name the groups above the panels, if there are several."""
    if len(colours) > 1:
        patches = [Patch(color=colour) for colour in colours.values()]
        names = [*map(shortened, colours)]
        figure.legend(patches, names, loc="upper right", ncols=len(colours), borderaxespad=0.1)


def shortened(name: str) -> str:
    """Cut the middle out of a long name. Its end often gives the side."""
    return name if len(name) <= _MAX_NAME_LENGTH else f"{name[: _MAX_NAME_LENGTH - 10]}…{name[-9:]}"


def _dots(x: pd.Series, y: pd.Series) -> Line2D:
    return Line2D(x, y, ls="", marker="o", ms=2.6, mfc="white", mec=INK, mew=0.6)


def _offsets(count: int) -> list[float]:
    return [0.76 * ((index + 0.5) / count - 0.5) for index in range(count)]


def region_panels(
    count: int, regions: pd.Series, *, columns: int, row_height: float
) -> tuple[Figure, list[Axes]]:
    """Lay out panels with the regions down their side.

    Parameters
    ----------
    count, columns
        Of panels, in all and in a row.
    regions
        Categorical. Its categories stand at y = 0, 1, ..., from the top.
    row_height
        Of a region, in inches.
    """
    names = [*map(shortened, regions.cat.categories)]
    columns = min(columns, max(count, 2))
    rows = -(-count // columns)
    font = FontProperties()
    widest = max(text_to_path.get_text_width_height_descent(n, font, False)[0] for n in names) / 72
    height = row_height * len(names)
    figure = chart(rows * (height + _BETWEEN) + 0.3, left=widest + 0.2, top=0.63, bottom=0.33)
    grid = figure.add_gridspec(rows, columns, hspace=_BETWEEN / height, wspace=0.14)
    panels = [figure.add_subplot(grid[divmod(index, columns)]) for index in range(count)]
    for index, axes in enumerate(panels):
        axes.use_sticky_edges = False
        labels = names if index % columns == 0 else []
        axes.set_yticks(range(len(labels)), labels)
        axes.set_ylim(len(names) - 0.5, -0.5)
        axes.tick_params(axis="y", length=0)
        axes.grid(False, axis="y")
        axes.locator_params(axis="x", nbins=4)
        for row in range(0, len(names), 2):
            axes.axhspan(row - 0.5, row + 0.5, color="#f4f6f8", lw=0, zorder=0)
    return figure, panels
