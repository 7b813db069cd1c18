"""Figures of brain slices: tiles on a dark ground, each with its colour bar or its legend."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from mcshore_bids.arrays import Array
from mcshore_bids.model.maps import MAPS
from mcshore_bids.reports.slices import Cut, Slicer
from mcshore_bids.reports.style import WIDTH, scaled_units

Extent = tuple[float, float, float, float]

LIGHT = "#e6eaee"
#: A voxel without a value: a colour that its map does not hold.
_UNDEFINED, _UNDEFINED_AMONG_GREYS = "#59636e", "#3b6fc4"
#: In inches: above a tile, around it, for its colour bar, and the most for its slices.
_HEADER, _PAD, _BAR, _TALLEST = 0.3, 0.1, 0.55, 2.4
_PERCENTILES = (1, 99)


@dataclass(frozen=True)
class Outline:
    """The borders between the values of an image.

    Attributes
    ----------
    name : str
        For the legend.
    labels : (x, y, z) ndarray
        A mask or a label image.
    colour : str
    width : float
        Of the line, in points.
    """

    name: str
    labels: Array
    colour: str
    width: float = 0.9


@dataclass(frozen=True)
class Tile:
    """One volume to show.

    Attributes
    ----------
    title : str
    volume : (x, y, z) ndarray
        Or (x, y, z, 3) for red, green and blue, which have no colour bar.
    limits : (float, float)
        The values at the ends of the colour map.
    colour_map : str
        Matplotlib's name for it.
    outlines : sequence of Outline
        With any, the volume is unmasked and has a legend in place of a colour bar.
    masked : bool
        Whether all is black outside the brain.
    """

    title: str
    volume: Array
    limits: tuple[float, float]
    colour_map: str = "gray"
    outlines: Sequence[Outline] = ()
    masked: bool = True


def robust_limits(values: Array, *, from_zero: bool = False) -> tuple[float, float]:
    """Return round colour limits that hold the 1st to the 99th percentile of the finite values.

    Parameters
    ----------
    values : ndarray
    from_zero : bool
        Start at 0, unless the values are negative.

    Returns
    -------
    low, high : float
    """
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, _PERCENTILES) if finite.size else (0, 1)
    low = 0 if from_zero and high > 0 else low
    ticks = MaxNLocator(12, steps=[1, 2, 5, 10]).tick_values(low, high if high > low else low + 1)
    return float(ticks[0]), float(ticks[-1])


def map_tiles(param: str, volumes: dict[str, Array], mask: Array) -> list[Tile]:
    """Return a tile for each version of one map, all on one scale.

    Parameters
    ----------
    param : str
        The map's ``param-`` entity.
    volumes : dict of (x, y, z) ndarray
        By title, in the map's units.
    mask : (x, y, z) ndarray of bool
        The voxels that set the limits.

    Returns
    -------
    list of Tile
    """
    values = np.concatenate([volume[mask] for volume in volumes.values()])
    low, high = _map_limits(param, values)
    # A limit that was rounded up to a power of ten keeps the units of the values under it.
    scale, units = scaled_units(param, 0.999 * high)
    limits, colours = (low / scale, high / scale), MAPS[param].colours
    return [Tile(name + units, volume / scale, limits, colours) for name, volume in volumes.items()]


def draw_mosaic(
    slicer: Slicer, tiles: Sequence[Tile], *, columns: int = 2, width: float = WIDTH
) -> Figure:
    """Draw tiles in rows.

    Parameters
    ----------
    slicer : Slicer
    tiles : sequence of Tile
    columns : {1, 2, 4}
        A tile then has six slices, three or one.
    width : float
        In inches. At half of `WIDTH`, a tile has half as many slices.

    Returns
    -------
    Figure
    """
    cuts = slicer.cuts(int(6 * width / WIDTH) // columns)
    sizes = np.array([slicer.size(cut) for cut in cuts])
    room = width / columns - 2 * _PAD - (0 if all(tile.outlines for tile in tiles) else _BAR)
    sizes *= min(room / sizes[:, 0].sum(), _TALLEST / sizes[:, 1].max())
    pitch, rows = _HEADER + sizes[:, 1].max() + _PAD, -(-len(tiles) // columns)
    indent = _PAD + (room - sizes[:, 0].sum()) / 2
    figure, canvas = dark_canvas(rows * pitch + _PAD, width)
    for place, tile in enumerate(tiles):
        row, column = divmod(place, columns)
        corner = (column * width / columns + indent, (rows - 1 - row) * pitch + _PAD)
        _draw_tile(canvas, slicer, tile, dict(zip(cuts, sizes, strict=True)), corner)
    return figure


def dark_canvas(height: float, width: float = WIDTH) -> tuple[Figure, Axes]:
    """Start a black figure.

    Parameters
    ----------
    height, width : float
        In inches.

    Returns
    -------
    figure : Figure
    canvas : Axes
        Bare axes over all of it, which count in inches from the lower left.
    """
    figure = Figure((width, height), facecolor="black")
    canvas = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(0, height), autoscale_on=False)
    canvas.set_axis_off()
    return figure, canvas


def draw_title(canvas: Axes, x: float, y: float, text: str) -> None:
    """Write a title above the point (x, y) of a `dark_canvas`."""
    canvas.text(x + 0.04, y + 0.06, text, color=LIGHT, size=9.5)


def mark_sides(canvas: Axes, cut: Cut, extent: Extent) -> None:
    """Write the anatomical sides in the lower corners of a slice.

    Parameters
    ----------
    canvas : Axes
        From `dark_canvas`.
    cut : Cut
    extent : tuple of float
        The slice's left, right, bottom and top, in inches.
    """
    left, right, bottom, _ = extent
    for letter, x in zip(cut.sides, (left + 0.13, right - 0.13), strict=True):
        canvas.text(x, bottom + 0.05, letter, color=LIGHT, size=7.5, ha="center")


def _map_limits(param: str, values: Array) -> tuple[float, float]:
    low, high = MAPS[param].colour_limits
    if low is not None and high is not None:
        return low, high
    low, high = robust_limits(values, from_zero=low == 0)
    if param == "rmse" and np.isfinite(values).any():
        # A good fit leaves a flat map, which should not glow at the top of its scale.
        return robust_limits(np.array([max(high, 2 * np.nanmedian(values))]), from_zero=True)
    return low, high


def _draw_tile(
    canvas: Axes, slicer: Slicer, tile: Tile, sizes: dict[Cut, Array], corner: tuple[float, float]
) -> None:
    left, bottom = corner
    tallest = max(height for _, height in sizes.values())
    draw_title(canvas, left, bottom + tallest, tile.title)
    for cut, (width, height) in sizes.items():
        low = bottom + (tallest - height) / 2
        extent = (left, left + width, low, low + height)
        canvas.imshow(_coloured(slicer, tile, cut), extent=extent, aspect="auto")
        for outline in tile.outlines:
            x, y = _borders(slicer.take(outline.labels, cut), extent).T
            line = Line2D(x, y, lw=outline.width, color=outline.colour, solid_capstyle="round")
            canvas.add_artist(line)
        mark_sides(canvas, cut, (left, left + width, bottom, bottom + tallest))
        left += width
    if tile.outlines:
        _draw_legend(canvas, tile.outlines, bottom + tallest)
    elif tile.volume.ndim == 3:
        _draw_colour_bar(canvas, tile, left + 0.06, bottom + 0.15 * tallest, 0.7 * tallest)


def _coloured(slicer: Slicer, tile: Tile, cut: Cut) -> Array:
    low, high = tile.limits
    undefined = _UNDEFINED_AMONG_GREYS if tile.colour_map == "gray" else _UNDEFINED
    colours = colormaps[tile.colour_map].with_extremes(bad=undefined)
    values = (slicer.take(tile.volume, cut) - low) / float(high - low)
    if values.ndim == 3:
        picture = (255 * np.nan_to_num(values).clip(0, 1)).astype(np.uint8)
    else:
        picture = colours(values, bytes=True)
    if tile.masked and not tile.outlines:
        picture[~slicer.take(slicer.mask, cut)] = 0
    return np.asarray(picture)


def _borders(labels: Array, extent: Extent) -> Array:
    """Return a line (points, xy) along the pixel edges that part two labels, broken by NaN."""
    padded = np.pad(labels, 1)
    edges = []
    for differs, step in (
        (padded[1:-1, 1:] != padded[1:-1, :-1], (0, 1)),
        (padded[1:, 1:-1] != padded[:-1, 1:-1], (1, 0)),
    ):
        starts = np.argwhere(differs)[:, ::-1]
        edges.append(np.stack([starts, np.add(starts, step), starts * np.nan], 1).reshape(-1, 2))
    low, high = np.reshape(extent, (2, 2)).T
    return np.asarray(low + np.concatenate(edges) * (high - low) / labels.shape[::-1])


def _draw_colour_bar(canvas: Axes, tile: Tile, left: float, bottom: float, height: float) -> None:
    # Matplotlib's own colour bars would take longer to draw than all the slices.
    low, high = tile.limits
    extent = (left, left + 0.08, bottom, bottom + height)
    canvas.imshow(np.arange(128)[:, None], cmap=tile.colour_map, extent=extent, aspect="auto")
    inner = np.array(MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(low, high))
    clear = np.abs((inner - low) / (high - low) - 0.5) < 0.36
    for value in (low, *inner[clear], high):
        y, label = bottom + (value - low) / (high - low) * height, f"{value:.4g}"
        # On the side of the numbers, a tick would read as a minus sign.
        canvas.add_artist(Line2D([left - 0.035, left], [y, y], color=LIGHT, lw=0.6))
        canvas.text(left + 0.12, y, label.replace("-", "−"), color=LIGHT, size=8, va="center")


def _draw_legend(canvas: Axes, outlines: Sequence[Outline], top: float) -> None:
    legend = canvas.legend(
        handles=[Line2D([], [], color=each.colour, label=each.name) for each in outlines],
        loc="lower right",
        bbox_to_anchor=(WIDTH - _PAD, top),
        bbox_transform=canvas.transData,
        ncols=len(outlines),
        borderaxespad=0,
        labelcolor=LIGHT,
    )
    # Axes hold one legend, and each tile needs its own.
    canvas.legend_ = None
    canvas.add_artist(legend)
