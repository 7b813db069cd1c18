"""Plots of one series: its acquisition, its motion, and how well it was fitted.

In every table ``shell`` is in s/mm², times are in seconds and signals are in the scan's units.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator
from numpy.typing import ArrayLike

from mcshore_bids.arrays import Array
from mcshore_bids.reports.style import ALERT, INK, MUTED, PALETTE, chart, shell_colours

_B_LABEL, _TI_LABEL = "b (s/mm²)", "Inversion time (s)"
_AXES = {"x": "left–right", "y": "back–front", "z": "foot–head"}
_MAX_LEGEND_ENTRIES = 9
#: The margin, in inches, that holds a legend.
_LEGEND = 0.95


def has_recovery(volumes: pd.DataFrame) -> bool:
    """Whether the inversion time varies in a table of volumes. No inversion counts as a value."""
    return bool(volumes["inversion_time"].nunique(dropna=False) > 1)


def draw_acquisition(volumes: pd.DataFrame) -> Figure:
    """Plot b against the inversion time, or against the volume where that does not vary.

    Parameters
    ----------
    volumes : DataFrame
        One row a volume, with ``volume``, ``shell`` and ``inversion_time``.

    Returns
    -------
    Figure
    """
    figure = chart(2.3, top=0.1)
    axes = figure.subplots()
    across = "inversion_time" if has_recovery(volumes) else "volume"
    if has_recovery(volumes):
        volumes = _on_time_axis(axes, volumes)
    points = volumes.groupby([across, "shell"]).size().reset_index(name="count")
    colours = points["shell"].map(shell_colours(points["shell"])).tolist()
    area = points["count"] * min(18, 90 / points["count"].max())
    axes.scatter(points[across], points["shell"], s=area, c=colours, linewidths=0)
    axes.set_ylabel(_B_LABEL)
    axes.margins(0.02, 0.12)
    if points["shell"].nunique() <= _MAX_LEGEND_ENTRIES:
        axes.set_yticks(points["shell"].unique())
    if not has_recovery(volumes):
        axes.set_xlabel("Volume")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def draw_motion(confounds: pd.DataFrame) -> Figure:
    """Plot translation, rotation and framewise displacement against the volume.

    Parameters
    ----------
    confounds : DataFrame
        One row a volume: ``trans_x`` to ``trans_z`` and ``framewise_displacement`` in mm, and
        ``rot_x`` to ``rot_z`` in radians. ``eddy_displacement`` in mm gets a panel too.
        Without ``volume``, the rows are counted.

    Returns
    -------
    Figure
    """
    confounds = confounds.set_index(confounds.get("volume", confounds.index))
    distances = {"framewise_displacement": "FD (mm)", "eddy_displacement": "Eddy (mm)"}
    columns = [column for column in distances if column in confounds]
    figure = chart(2.4 + 1.2 * len(columns), top=0.3)
    translation, rotation, *others = figure.subplots(2 + len(columns), sharex=True)
    for name, colour in zip(_AXES, (PALETTE[5], PALETTE[2], PALETTE[0]), strict=True):
        translation.plot(
            confounds[f"trans_{name}"], color=colour, lw=0.9, label=f"{name}, {_AXES[name]}"
        )
        rotation.plot(np.degrees(confounds[f"rot_{name}"]), color=colour, lw=0.9)
    for axes, column in zip(others, columns, strict=True):
        axes.plot(confounds[column], color=INK, lw=0.9)
        axes.set_ylabel(distances[column])
    translation.set_ylabel("Translation (mm)")
    rotation.set_ylabel("Rotation (°)")
    others[-1].set(xlabel="Volume", xlim=(-0.5, confounds.index.max() + 0.5))
    others[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    # Without a floor to the scale, the plot of a still head would look like that of a moving one.
    for axes, floor in ((translation, -1), (rotation, -1), *((axes, 0) for axes in others)):
        low, high = axes.get_ylim()
        axes.set_ylim(floor and min(low, floor), max(high, 1))
        axes.yaxis.set_label_coords(-0.055, 0.5)
    figure.legend(loc="upper right", ncols=3)
    return figure


def draw_spectrum(t1_grid: Array, spectra: dict[str, Array]) -> Figure:
    """Plot mean T1 spectra on a logarithmic axis.

    Parameters
    ----------
    t1_grid : (T1 values,) ndarray
        In seconds.
    spectra : dict of (T1 values,) ndarray
        Fractions of the signal, by name.

    Returns
    -------
    Figure
    """
    figure = chart(2.3, top=0.1)
    axes = figure.subplots()
    for (name, spectrum), colour in zip(spectra.items(), (INK, *PALETTE), strict=False):
        axes.plot(t1_grid, spectrum, "o-", color=colour, ms=2.5, label=name)
        axes.fill_between(t1_grid, spectrum, color=colour, alpha=0.08, lw=0)
    ticks = [0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5]
    axes.set(xscale="log", xlabel="T1 (s)", ylabel="Fraction of the signal", ylim=(0, None))
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
    used = t1_grid[np.max([*spectra.values()], axis=0) > 1e-3]
    axes.set_xlim(used.min(initial=0.25) / 1.3, t1_grid.max() * 1.05)
    axes.legend(loc="upper left")
    return figure


def draw_curves(curves: pd.DataFrame, titles: Sequence[str]) -> Figure:
    """Plot measured (dots) and fitted (lines) signal in each example voxel, at the first echo.

    Parameters
    ----------
    curves : DataFrame
        One row a voxel and volume, with ``percentile`` (which tells the voxels apart), ``shell``,
        ``inversion_time``, ``echo_time``, ``measured`` and ``fitted``.
    titles : sequence of str
        One a voxel, by rising percentile.

    Returns
    -------
    Figure
    """
    curves = curves[~(curves["echo_time"] > curves["echo_time"].min() + 1e-3)]
    colours = shell_colours(curves["shell"])
    # Beside the signal at b = 0, all the other dots would fall on one spot.
    if not has_recovery(curves) and curves["shell"].any():
        curves = curves[curves["shell"] > 0]
    figure = chart(2.9, right=_LEGEND, top=0.5)
    panels = figure.subplots(1, len(titles), squeeze=False, gridspec_kw={"wspace": 0.3})[0]
    for axes, title, (_, voxel) in zip(panels, titles, curves.groupby("percentile"), strict=True):
        (_plot_recovery if has_recovery(curves) else _plot_agreement)(axes, voxel, colours)
        axes.set_title(title, size=8.5, pad=12)
    panels[0].set_ylabel("Signal (a.u.)" if has_recovery(curves) else "Fitted (a.u.)")
    _shell_legend(figure, panels[0])
    return figure


def draw_residuals(residuals: pd.DataFrame, odd_times: Sequence[float], sigma: float) -> Figure:
    """Plot the residuals by volume and, where it varies, by inversion time, with the noise.

    Parameters
    ----------
    residuals : DataFrame
        One row a volume, with ``volume``, ``shell``, ``inversion_time``, ``rmse`` and ``bias``.
    odd_times : sequence of float
        The inversion times to mark, in seconds.
    sigma : float
        The noise level in the scan's units, or NaN.

    Returns
    -------
    Figure
    """
    by_time = has_recovery(residuals)
    figure = chart(4.3 if by_time else 2.4, right=_LEGEND)
    figure.subplots_adjust(hspace=0.32)
    panels = figure.subplot_mosaic([["volume"] * 2, ["rmse", "bias"]] if by_time else [["volume"]])
    colours = shell_colours(residuals["shell"])
    for shell, rows in residuals.groupby("shell"):
        _dots(panels["volume"], rows["volume"], rows["rmse"], shell, colours)
    panels["volume"].set(xlabel="Volume", ylabel="RMSE (a.u.)", xmargin=0.01)
    panels["volume"].set_ylim(0, 1.12 * max(residuals["rmse"].max(), sigma))
    panels["volume"].xaxis.set_major_locator(MaxNLocator(integer=True))
    _shell_legend(figure, panels["volume"])
    if by_time:
        _plot_by_time(panels["rmse"], panels["bias"], residuals, odd_times)
    for name in panels.keys() - {"bias"}:
        panels[name].axhline(sigma, color=MUTED, ls="--", lw=0.9, zorder=1)
    return figure


def _plot_recovery(axes: Axes, voxel: pd.DataFrame, colours: dict[float, Array]) -> None:
    longest, voxel = voxel["inversion_time"].max(), _on_time_axis(axes, voxel)
    means = voxel.groupby(["shell", "inversion_time"])[["measured", "fitted"]].mean()
    for shell, colour in colours.items():
        curve = means.loc[shell]
        axes.plot(curve["fitted"][curve.index <= longest], color=colour, lw=1)
        axes.plot(curve["fitted"][curve.index > longest], "_", color=colour, ms=12)
        _dots(axes, curve.index, curve["measured"], shell, colours)


def _plot_agreement(axes: Axes, voxel: pd.DataFrame, colours: dict[float, Array]) -> None:
    axes.axline((0, 0), slope=1, color=MUTED, lw=0.8)
    for shell, rows in voxel.groupby("shell"):
        _dots(axes, rows["measured"], rows["fitted"], shell, colours)
    # Both axes get one range, so that the diagonal joins the corners.
    axes.update_datalim(voxel[["fitted", "measured"]].dropna())
    axes.set_xlabel("Measured (a.u.)")
    axes.locator_params(nbins=4)


def _plot_by_time(rmse: Axes, bias: Axes, residuals: pd.DataFrame, odd: Sequence[float]) -> None:
    _on_time_axis(bias, residuals)
    squared = _on_time_axis(rmse, residuals).assign(mse=residuals["rmse"] ** 2)
    means = squared.groupby("inversion_time")[["mse", "bias"]].mean()
    rmse.plot(np.sqrt(means["mse"]), "o-", color=PALETTE[0])
    bias.axhline(0, color=MUTED, lw=0.8)
    bias.plot(means["bias"], "o-", color=PALETTE[0])
    usual = np.sqrt(means["mse"].max())
    rmse.set(ylabel="RMSE (a.u.)", ylim=(0, 1.15 * usual or None))
    reach = 1.15 * max(means["bias"].abs().max(), usual / 2) or 1
    bias.set(ylabel="Measured − fitted (a.u.)", ylim=(-reach, reach))
    for time in odd:
        for axes in (rmse, bias):
            axes.axvline(time, color=ALERT, lw=5, alpha=0.25)
        rmse.text(time, 0, f"  {time:g} s\n", color=ALERT, va="bottom")


def _on_time_axis(axes: Axes, volumes: pd.DataFrame) -> pd.DataFrame:
    """Label an axis of inversion times, and put the volumes without inversion at its end."""
    times = volumes["inversion_time"]
    axes.set_xlabel(_TI_LABEL)
    if times.notna().all():
        return volumes
    longest = times.max() or 1
    ticks = [tick for tick in MaxNLocator(3).tick_values(0, longest) if tick <= 1.05 * longest]
    axes.set_xticks([*ticks, 1.4 * longest], [*(f"{tick:g}" for tick in ticks), "none"])
    return volumes.assign(inversion_time=times.fillna(1.4 * longest))


def _dots(
    axes: Axes, x: ArrayLike, y: ArrayLike, shell: float, colours: dict[float, Array]
) -> None:
    axes.plot(x, y, "o", color=colours[shell], ms=2.5, label=f"{shell:g}")


def _shell_legend(figure: Figure, axes: Axes) -> None:
    handles, labels = axes.get_legend_handles_labels()
    step = -(-len(handles) // _MAX_LEGEND_ENTRIES)
    figure.legend(handles[::step], labels[::step], title=_B_LABEL, loc="upper right")
