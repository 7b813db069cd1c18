"""The in silico study of Bogusz and Pieciak, repeated: ``python -m benchmarks.paper_study``.

Their phantom is scanned with the real MUDI table as magnitudes, and fitted with their kernel.
What they show in vivo is tried on a piece of the simulated brain.
"""

import argparse
import logging
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.common import mudi_acquisition, print_table
from mcshore_bids import Acquisition, MCShoreModel
from mcshore_bids.arrays import Array
from mcshore_bids.model.fit import MCShoreFit
from mcshore_bids.model.methods import METHODS
from mcshore_bids.simulate.brain import make_brain
from mcshore_bids.simulate.paper import (
    KAPPA_AS_PRINTED,
    KAPPA_FROM_DISPERSION,
    paper_phantom,
    paper_sigma,
)
from mcshore_bids.simulate.signals import add_complex_noise

SNRS, FEW_SNRS = (10, 20, 30, 50, 100), (10, 30, 100)
LAMBDAS = np.geomspace(1e-4, 1, 9).tolist()
ORDERS, T1_POINTS = (2, 4, 6, 8), (25, 50, 100)
#: The place of the paper's usual 20% among the phantom's free-water fractions.
_USUAL = 2
_STYLES = {
    "relax-adc": ("#999999", "v:"),
    "relax-dti": ("#555555", "^:"),
    "relax-shore": ("#009e73", "D:"),
    "dr-csi": ("#cc79a7", "x--"),
    "spijn": ("#e69f00", "+--"),
    "s": ("#0072b2", "o-"),
    "l": ("#56b4e9", ".-"),
    "wl": ("#332288", "s-"),
    "joint": ("#d55e00", "*-"),
}
_SNR_COLOURS = dict(zip(FEW_SNRS, ("#440154", "#21918c", "#b5a300"), strict=True))

Row = dict[str, Any]


class Experiment:
    """Some free-water fractions of the phantom as one scan, a slab of whole blocks for each.

    A `signed` scan has Gaussian noise, which shows what is owed to the noise floor of magnitudes.
    """

    def __init__(
        self,
        acquisition: Acquisition,
        kappa: float,
        snr: int,
        instances: int,
        fractions: slice,
        *,
        signed: bool = False,
    ) -> None:
        phantom = paper_phantom(acquisition, snr=snr, kappa=kappa, instances=instances)
        self._fractions = phantom.fw_fraction[fractions, 0, 0].round(2)
        grid = (9 * len(self._fractions), 3, -1, len(acquisition))
        self._data = phantom.data[fractions].reshape(grid)
        self._truth = phantom.signal[fractions].reshape(grid)
        if signed:
            sigma = paper_sigma(acquisition, self._truth, snr)
            self._data = add_complex_noise(self._truth, sigma, 0).real
        self._acquisition, self._labels = acquisition, {"kappa": round(kappa, 2), "snr": snr}
        self._tensor = MCShoreModel(acquisition, kernel="paper").fit_tensor(self._data)

    def run(self, panel: str, method: str, **options: Any) -> Iterator[Row]:
        """Yield each fraction's error against the noise-free signal."""
        model = MCShoreModel(self._acquisition, method, kernel="paper", **options)
        fit = model.fit(self._data, tensor=self._tensor)
        found = dict.fromkeys(self._fractions, np.nan)
        if "T1Grid" in fit.metadata:
            found = dict(zip(self._fractions, self._means(fit.fw_fraction), strict=True))
        errors = self._means(np.square(fit.predict() - self._truth))
        for fraction, mse in zip(self._fractions, errors, strict=True):
            yield self._labels | {
                "panel": panel,
                "method": method,
                "order": model.options.radial_order,
                "t1_points": model.options.t1_points,
                "lambda": fit.metadata.get("Lambda1"),
                "fraction": fraction,
                "found": found[fraction],
                "mse": mse,
            }

    def _means(self, values: Array) -> Array:
        return values.reshape(len(self._fractions), -1).mean(axis=1)


def phantom_study(kappa: float, instances: int) -> Iterator[Row]:
    """Yield the points of the four panels."""
    acquisition = mudi_acquisition()
    for snr in SNRS:
        usual = Experiment(acquisition, kappa, snr, instances, slice(_USUAL, _USUAL + 1))
        for method in _STYLES:
            yield from usual.run("a", method)
        if snr not in FEW_SNRS:
            continue
        for weight in LAMBDAS:
            yield from usual.run("c", "s", lambda1=weight)
        yield from usual.run("chosen", "s", cv_scope="each")
        for order, points in product(ORDERS, T1_POINTS):
            yield from usual.run("d", "s", radial_order=order, t1_points=points)
    every = Experiment(acquisition, kappa, 30, instances, slice(None))
    for method in _STYLES:
        yield from every.run("b", method)
    yield from every.run("b", "s", radial_order=4)
    control = Experiment(acquisition, kappa, 30, instances, slice(None), signed=True)
    for method in ("relax-shore", "spijn", "s"):
        yield from control.run("signed", method)


def brain_study() -> Iterator[Row]:
    """Yield each method's errors by tissue, and its indices where tissue meets free water."""
    acquisition, brain = mudi_acquisition(), make_brain(5.0, shape=(27, 33, 3))
    data, signal = brain.scan(acquisition).data, brain.signal(acquisition)
    truth = brain.truth(acquisition)
    white, grey = truth["wm"] > 0.7, truth["gm"] > 0.7
    mixed = (truth["fwf"] > 0.2) & (truth["fwf"] < 0.6)
    tensor = MCShoreModel(acquisition).fit_tensor(data, brain.mask)
    for method in _STYLES:
        fit = MCShoreModel(acquisition, method).fit(data, brain.mask, tensor=tensor)
        error, residual = np.square(fit.predict() - signal), fit.rmse**2
        row = {"method": method}
        for name, region in (("WM", white), ("GM", grey)):
            row |= {
                f"{name} residual": residual[region].mean(),
                f"{name} MSE": error[region].mean(),
            }
        if METHODS[method].spectrum:
            row |= _indices(fit, white, mixed, truth)
        yield row


def _indices(fit: MCShoreFit, white: Array, mixed: Array, truth: dict[str, Array]) -> Row:
    sizes = np.abs(fit.total.coefficients()[white])
    row = {"WM coefficients over 1%": np.mean(np.sum(sizes > 0.01 * sizes[:, :1], axis=1))}
    for name in ("gfa", "rtop", "msd"):
        total, iew = getattr(fit.total, name)(), getattr(fit.iew, name)()
        row[f"WM {name}"] = np.nanmedian(total[white])
        row[f"mixed {name}, IEW / total"] = np.nanmedian(iew[mixed] / total[mixed])
        if name in truth:
            row[f"mixed {name}, IEW / truth"] = np.nanmedian(iew[mixed] / truth[name][mixed])
    row["mixed fwf error"] = np.nanmean(np.abs(fit.fw_fraction - truth["fwf"])[mixed])
    return row


def draw(results: pd.DataFrame, path: Path) -> None:
    """Draw the four panels, in one row for each Watson concentration."""
    figure = Figure(figsize=(14, 7.6), layout="constrained")
    rows = figure.subplots(2, 4)
    for (a, b, c, d), (kappa, part) in zip(rows, results.groupby("kappa"), strict=True):
        panels = dict(iter(part.groupby("panel")))
        _draw_methods(a, panels["a"], "snr")
        _draw_methods(b, panels["b"], "fraction")
        _draw_lambdas(c, panels["c"], panels["chosen"])
        _draw_sizes(d, panels["d"])
        a.set(title="(a) 20% free water", xlabel="SNR", ylabel=f"Watson κ = {kappa}\nMSE")
        b.set(title="(b) SNR 30", xlabel="Free-water fraction")
        c.set(title="(c) MC-SHORE(s): weight", xlabel="λ", xscale="log")
        d.set(title="(d) MC-SHORE(s): dictionary", xlabel="Radial order L", xticks=ORDERS)
        for axes in (a, b, c, d):
            axes.set_yscale("log")
            axes.grid(alpha=0.3)
    figure.legend(handles=b.get_lines(), loc="outside lower left", ncols=4, frameon=False)
    keys = [line for axes in (c, d) for line in axes.get_legend_handles_labels()[0]]
    figure.legend(handles=keys, loc="outside lower right", ncols=3, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def _draw_methods(axes: Axes, points: pd.DataFrame, across: str) -> None:
    for (method, order), line in points.groupby(["method", "order"], sort=False):
        colour, style = _STYLES[method]
        label, fill = METHODS[method].title, colour
        if order != 6:
            label, fill, style = f"{label}, L = {order}", "white", "o--"
        axes.plot(line[across], line.mse, style, color=colour, mfc=fill, ms=5, lw=1.2, label=label)


def _draw_lambdas(axes: Axes, points: pd.DataFrame, chosen: pd.DataFrame) -> None:
    for snr, line in points.groupby("snr"):
        axes.plot(line["lambda"], line.mse, color=_SNR_COLOURS[snr], label=f"SNR {snr}")
    axes.plot(chosen["lambda"], chosen.mse, "ko", label="Cross-validated")


def _draw_sizes(axes: Axes, points: pd.DataFrame) -> None:
    for count, style in zip(T1_POINTS, ("v:", "o-", "^--"), strict=True):
        axes.plot([], [], style, color="black", ms=4, lw=1, label=f"{count} T1 values")
        for snr, line in points[points.t1_points == count].groupby("snr"):
            axes.plot(line.order, line.mse, style, color=_SNR_COLOURS[snr], ms=4, lw=1)


def report(results: pd.DataFrame, brain: pd.DataFrame) -> None:
    """Print the numbers behind each panel, and those of the brain."""
    for title, panel, rows, across, value in (
        ("(a) MSE by SNR", "a", ["method"], "snr", "mse"),
        ("(b) MSE by free-water fraction", "b", ["method", "order"], "fraction", "mse"),
        (
            "(b) The same for signed data with Gaussian noise",
            "signed",
            ["method"],
            "fraction",
            "mse",
        ),
        ("(c) MSE by λ", "c", ["snr"], "lambda", "mse"),
        ("(c) MSE with each voxel's λ cross-validated", "chosen", ["lambda"], "snr", "mse"),
        ("(d) MSE by radial order", "d", ["snr", "t1_points"], "order", "mse"),
        ("Free water found by SNR, where there is 0.2", "a", ["method"], "snr", "found"),
        ("Free water found by true fraction", "b", ["method", "order"], "fraction", "found"),
    ):
        points = results[results.panel == panel]
        _print(title, points.pivot_table(value, ["kappa", *rows], across).reset_index())
    _print("The simulated brain at SNR 30", brain.set_index("method").T.reset_index(names=""))


def _print(title: str, table: pd.DataFrame) -> None:
    print(title, end="\n\n")
    header = [name if isinstance(name, str) else f"{name:.3g}" for name in table.columns]
    print_table(header, table.astype(object).where(table.notna(), "").itertuples(index=False))


def main() -> None:
    """Run the study, print its tables and draw its figure."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--instances",
        type=int,
        choices=range(9, 109, 9),
        default=18,
        help="noise instances for each angle and fraction (the paper has 100)",
    )
    parser.add_argument("--figure", type=Path, default=Path("docs/images/paper-study.png"))
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    results = pd.DataFrame(
        row
        for kappa in (KAPPA_AS_PRINTED, KAPPA_FROM_DISPERSION)
        for row in phantom_study(kappa, arguments.instances)
    )
    draw(results, arguments.figure)
    report(results, pd.DataFrame(brain_study()))


if __name__ == "__main__":
    main()
