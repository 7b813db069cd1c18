"""Figures of what differs between subjects: in regions, in voxels, and in the scans' quality."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from nibabel.affines import apply_affine
from scipy.ndimage import gaussian_filter

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.volume import Volume
from mcshore_bids.io.derivatives.columns import ALPHA
from mcshore_bids.reports.boxes import add_legend, region_panels, set_title, shortened
from mcshore_bids.reports.slices import Cut, Slicer
from mcshore_bids.reports.style import ALERT, INK, MUTED, PALETTE, chart, coordinates, scaled_units

_CONFOUND_AXES = {
    "mean_fd": ("Motion: mean FD (mm)", 1),
    "relative_residual": ("Noise: residual (% of the signal)", 100),
}
#: A voxel is opaque from the |t| of the strongest ones, held between these.
_OPAQUE_T, _STRONGEST = (4, 7), 500
#: The most panels in a row.
_COLUMNS = 4
_DIVERGING = colormaps["RdBu_r"]


@dataclass(frozen=True)
class EffectMap:
    """One voxelwise test, on the template's grid.

    Attributes
    ----------
    title, metric
        The map's name, and its ``param-`` entity.
    effect, t, logp : (x, y, z)
        The group's images.
    """

    title: str
    metric: str
    effect: Array
    t: Array
    logp: Array


def draw_forest(rows: pd.DataFrame) -> Figure:
    """Draw each estimate with its interval.

    Parameters
    ----------
    rows
        Of the comparison table, for one contrast. ``map`` is the title of a row's panel,
        ``region`` is categorical, and ``primary`` is boolean.
    """
    maps = rows.groupby("map", sort=False)
    figure, panels = region_panels(len(maps), rows["region"], columns=4, row_height=0.22)
    for axes, (title, mine) in zip(panels, maps, strict=True):
        largest = mine[["ci_low", "ci_high"]].abs().max(axis=None)
        scale, units = scaled_units(mine["metric"].iloc[0], largest)
        y, colours = mine["region"].cat.codes, [ALERT if q < ALPHA else MUTED for q in mine["q"]]
        axes.axvline(0, color=INK, lw=0.7)
        axes.hlines(y, mine["ci_low"] / scale, mine["ci_high"] / scale, colours, lw=1.5)
        for (primary, found), part in mine.groupby(["primary", mine["q"] < ALPHA]):
            face, edge = (ALERT, ALERT) if found else ("white", MUTED)
            marker, size, edge = ("D", 6, INK) if primary else ("o", 4.7, edge)
            x, y = part["estimate"] / scale, part["region"].cat.codes
            axes.plot(x, y, marker, ms=size, mfc=face, mec=edge)
        set_title(axes, title, units)
    return figure


def draw_visits(
    rows: pd.DataFrame, within: str, sessions: Sequence[str], colours: dict[str, str]
) -> Figure:
    """Draw each subject's medians against its visits, joined by a line.

    Parameters
    ----------
    rows
        With ``participant_id``, ``visit``, ``metric``, ``median``, the title of the panel in
        ``panel``, and a key of `colours` in ``level``.
    within
        The name of the column of visits.
    sessions
        Their order. It is empty if the visits are numbers.
    colours
        Of the groups.
    """
    panels = rows.groupby("panel", sort=False)
    columns = min(max(len(panels), 2), _COLUMNS)
    count = -(-len(panels) // columns)
    figure = chart(2.3 * count + 0.3, left=0.55, top=0.7, bottom=0.45)
    grid = figure.add_gridspec(count, columns, hspace=0.55, wspace=0.28)
    for index, (title, own) in enumerate(panels):
        axes = figure.add_subplot(grid[divmod(index, columns)])
        scale, units = scaled_units(own["metric"].iloc[0], own["median"].max())
        x = own["visit"].map(sessions.index) if sessions else own["visit"]
        for level, group in own.assign(x=x, y=own["median"] / scale).groupby("level"):
            _draw_courses(axes, group, colours.get(level, MUTED), by_session=bool(sessions))
        if sessions:
            axes.set_xticks(range(len(sessions)), [*map(shortened, sessions)])
            axes.set_xlim(-0.3, len(sessions) - 0.7)
        axes.set(title=f"{title}{units}", xlabel=within)
    add_legend(figure, {level: c for level, c in colours.items() if level in set(rows["level"])})
    return figure


def _draw_courses(axes: Axes, rows: pd.DataFrame, colour: str, by_session: bool) -> None:
    visits = rows.groupby(["participant_id", "x"])["y"].mean().dropna()
    opacity = np.clip(2 / np.sqrt(rows["participant_id"].nunique()), 0.15, 0.6)
    for _, course in visits.groupby("participant_id"):
        x = course.index.get_level_values("x")
        axes.plot(x, course, "o-", color=colour, lw=0.8, ms=3, mew=0, alpha=opacity)
    if by_session:
        axes.plot(visits.groupby("x").mean(), color=colour, lw=2.4, zorder=3)


def draw_effects(anatomy: Array, affine: Array, maps: Sequence[EffectMap]) -> Figure:
    """Draw effects over the template, fading with |t|, and outline what is significant.

    Parameters
    ----------
    anatomy : (x, y, z)
        The template, from 0 to 1.
    affine : (4, 4)
        Of its grid.
    maps
        Each gets three slices through its strongest patch.
    """
    slicer, columns = Slicer(anatomy > 0, affine), min(len(maps), 2)
    rows = -(-len(maps) // columns)
    figure = chart(rows * (3.5 if columns == 1 else 1.9))
    for part, shown in zip(
        figure.subfigures(rows, columns, squeeze=False).flat, maps, strict=False
    ):
        # The scale is set by the voxels that show, and not by outliers at the brain's edge.
        strength = np.nan_to_num(np.abs(shown.t))
        strongest = np.sort(strength, axis=None)[-_STRONGEST]
        limit = np.nanpercentile(np.abs(shown.effect[strength >= max(strongest, 1e-9)]), 90)
        scale, units = scaled_units(shown.metric, limit)
        colours = ScalarMappable(CenteredNorm(0, limit / scale), _DIVERGING)
        opacity = np.minimum(strength / np.clip(strongest, *_OPAQUE_T), 1) ** 3
        significant = shown.logp > -np.log10(ALPHA)
        cuts, centre = _cuts(np.nan_to_num(shown.effect) * opacity, significant, affine)
        panels = part.subplots(1, 3, width_ratios=[slicer.size(cut)[0] for cut in cuts])
        for axes, cut in zip(panels, cuts, strict=True):
            picture = colours.to_rgba(slicer.take(shown.effect, cut) / scale)
            picture[..., 3] = slicer.take(opacity, cut)
            _draw_slice(
                axes, cut, slicer.take(anatomy, cut), picture, slicer.take(significant, cut)
            )
        verdict = "" if significant.any() else ": no voxel is significant"
        title = f"{shown.title}{units}, through {coordinates(centre)}{verdict}"
        part.suptitle(title, x=0.01, ha="left", size=9)
        part.colorbar(colours, ax=panels, shrink=0.7, aspect=14, pad=0.02)
    return figure


def draw_confounds(subjects: pd.DataFrame, column: str, colours: dict[str, str]) -> Figure:
    """Draw each subject's motion and noise against its group or number.

    Parameters
    ----------
    subjects
        With ``value``, ``mean_fd`` and ``relative_residual``.
    column
        The name of ``value``.
    colours
        Of the groups.
    """
    names = [name for name in _CONFOUND_AXES if subjects[name].notna().any()]
    figure = chart(1.9)
    for index, name in enumerate(names, 1):
        axes, (title, factor) = figure.add_subplot(1, 2, index), _CONFOUND_AXES[name]
        axes.set_title(title)
        measure = subjects[name].astype(float) * factor
        if pd.api.types.is_numeric_dtype(subjects["value"]):
            axes.plot(subjects["value"], measure, "o", color=PALETTE[0], alpha=0.8, mew=0)
            axes.set_xlabel(column)
            continue
        groups = measure.groupby(subjects["value"])
        for y, (group, values) in enumerate(groups):
            colour, jitter = colours.get(group, MUTED), np.linspace(-0.2, 0.2, len(values))
            axes.plot(values, y + jitter, "o", color=colour, ms=4.5, alpha=0.8, mew=0)
            axes.vlines(values.mean(), y - 0.33, y + 0.33, color=colour)
        axes.set_yticks(range(len(groups)), [*map(shortened, groups.groups)])
        axes.set(xlim=(0, 1.1 * measure.max() or 1), ylim=(len(groups) - 0.5, -0.5))
        axes.grid(False, axis="y")
    return figure


def _cuts(shown: Array, significant: Array, affine: Array) -> tuple[list[Cut], Array]:
    """Cut through the strongest patch. In a small study the largest t is often a lone voxel."""
    strength = np.abs(gaussian_filter(shown, 2)) * (significant | ~significant.any())
    patches = Volume(strength, affine).canonical()
    centre = np.unravel_index(patches.data.argmax(), patches.data.shape)
    return [Cut(axis, int(centre[axis])) for axis in (2, 1, 0)], apply_affine(
        patches.affine, centre
    )


def _draw_slice(axes: Axes, cut: Cut, anatomy: Array, picture: Array, significant: Array) -> None:
    axes.imshow(np.ma.masked_equal(anatomy, 0), cmap="gray", vmin=-0.3, vmax=1.1)
    axes.imshow(picture)
    if significant.any():
        axes.contour(significant, [0.5], colors="#ffe600", linewidths=0.8)
    for letter, x in zip(cut.sides, (0.02, 0.94), strict=True):
        axes.text(x, 0.02, letter, transform=axes.transAxes, size=7.5)
    axes.set_axis_off()
