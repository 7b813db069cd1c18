"""Free water from echo time, in vivo: one slice at five echo times and six b-values.

Run as ``python -m benchmarks.multi_echo [FIGURE]``.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.io import loadmat
from scipy.ndimage import binary_erosion, binary_fill_holes, binary_opening
from scipy.optimize import nnls

from benchmarks.common import data_folder, print_table
from mcshore_bids import Acquisition, MCShoreFit, MCShoreModel
from mcshore_bids.arrays import Array
from mcshore_bids.model.flags import FAILED
from mcshore_bids.model.harmonics import spiral

BVALS, ECHOES = np.arange(6) * 700, 0.071 + 0.03 * np.arange(5)
#: The file holds spherical means, so each is repeated over this many directions.
_DIRECTIONS = 30


def load(folder: Path) -> tuple[Acquisition, Array, Array]:
    """Return the table, the series (x, y, volumes) and a mask of the brain."""
    means = loadmat(folder / "multi-echo" / "InvivoData.mat")["S"]
    shell = np.repeat(np.arange(6), [1, *[_DIRECTIONS] * 5])
    vectors = np.vstack([np.zeros(3), *[spiral(_DIRECTIONS)] * 5])
    acquisition = Acquisition(
        np.tile(BVALS[shell], 5), np.tile(vectors, (5, 1)), echo_times=ECHOES.repeat(len(shell))
    )
    bright = means[..., 0, 0] > 0.3 * np.quantile(means[..., 0, 0], 0.75)
    mask = binary_erosion(binary_fill_holes(binary_opening(bright, iterations=2)))
    return acquisition, means[:, :, shell].swapaxes(2, 3).reshape(*mask.shape, -1), mask


def regions(acquisition: Acquisition, signals: Array) -> dict[str, Array]:
    """Choose voxels without a fit: white matter keeps most at the highest b, and fluid least."""
    highest = acquisition.echo_mask() & (acquisition.bvals == BVALS[-1])
    kept = signals[:, highest][:, 0] / signals[:, 0]
    return {"white matter": kept > np.quantile(kept, 0.75), "fluid": kept < np.quantile(kept, 0.02)}


def two_exponentials(signals: Array, echoes: Array, fw_rate: float) -> tuple[Array, Array, Array]:
    """Fit b = 0 signals (voxels, echoes) alone. Returns the fraction, T2, and all five echoes."""
    t2 = np.geomspace(0.03, 0.2, 80)
    atoms = np.exp(-(ECHOES - ECHOES[0])[:, None] * np.c_[1 / t2, 0 * t2 + fw_rate][:, None])
    rows = []
    for signal in signals:
        fits = [nnls(pair[np.isin(ECHOES, echoes)], signal) for pair in atoms]
        best = np.argmin([misfit for _, misfit in fits])
        amounts = fits[best][0]
        rows.append([amounts[1] / amounts.sum(), t2[best], *(atoms[best] @ amounts)])
    table = np.array(rows)
    return table[:, 0], table[:, 1], table[:, 2:]


def held_out(acquisition: Acquisition, data: Array, mask: Array, echo: float) -> list[float]:
    """Fit the other echoes, and return median RMS errors at this one, in % of b = 0.

    They are ours over all b, ours at b = 0, and at b = 0 those of two exponentials and of one.
    """
    held, zero, signals = acquisition.echo_mask(echo), acquisition.b0_mask, data[mask]
    fit = MCShoreModel(acquisition[~held]).fit(data[..., ~held], mask)
    ours = fit.predict(acquisition[held])[mask] - signals[:, held]
    others, given, wanted = (
        ECHOES[echo != ECHOES],
        signals[:, zero & ~held],
        signals[:, zero & held],
    )
    two = two_exponentials(given, others, fit.metadata["FreeWaterR2"])[2][:, echo == ECHOES]
    one = np.exp(np.polyval(np.polyfit(others, np.log(given).T, 1), echo))[:, None]
    errors = ours, ours[:, zero[held]], two - wanted, one - wanted
    level = signals[:, zero][:, 0]
    return [100 * np.nanmedian(np.sqrt(np.mean(e**2, axis=1)) / level) for e in errors]


def main() -> None:
    """Print the fit beside two exponentials, then the errors at each echo that is held out."""
    acquisition, data, mask = load(data_folder())
    fit = MCShoreModel(acquisition).fit(data, mask)
    signals, rate = data[mask], fit.metadata["FreeWaterR2"]
    fraction, t2, _ = two_exponentials(signals[:, acquisition.b0_mask], ECHOES, rate)
    maps = fit.fw_fraction[mask], fraction, 1e3 * fit.t2[mask], 1e3 * t2
    rows = [
        [name, *(np.nanmedian(m[where]) for m in maps)]
        for name, where in regions(acquisition, signals).items()
    ]
    print_table(["median", "free water", "from b = 0", "T2, ms", "from b = 0"], rows)
    findings = {
        "correlation of the two fractions": np.corrcoef(maps[:2])[0, 1],
        "T2 of free water, s": 1 / rate,
        "median RMSE, % of b = 0": 100 * np.nanmedian(fit.rmse[mask] / signals[:, 0]),
        "flagged, other than as fluid, %": 100 * np.mean(fit.flags[mask] & int(FAILED) > 0),
    }
    print_table(["", "measured"], findings.items())
    rows = [[round(1e3 * echo), *held_out(acquisition, data, mask, echo)] for echo in ECHOES[1:]]
    rows.append(["mean", *np.mean(rows, axis=0)[1:]])
    print_table(["held out, ms", "all b", "b = 0", "two exponentials", "one"], rows)
    if len(sys.argv) > 1:
        _draw(fit, mask, fraction, t2).savefig(sys.argv[1])


def _draw(fit: MCShoreFit, mask: Array, fraction: Array, t2: Array) -> Figure:
    panels = {
        "Free water": (fit.fw_fraction[mask], 0, 1),
        "Tissue T2 (s)": (fit.t2[mask], 0.04, 0.12),
        "IEW MSD (mm²)": (fit.iew.msd()[mask], 0, 3e-4),
        "Free water from b = 0": (fraction, 0, 1),
        "T2 from b = 0 (s)": (t2, 0.04, 0.12),
        "Total MSD (mm²)": (fit.total.msd()[mask], 0, 3e-4),
    }
    figure = Figure((14, 6), layout="constrained")
    for axes, (title, (values, low, high)) in zip(
        figure.subplots(2, 3).flat, panels.items(), strict=True
    ):
        image = np.full(mask.shape, np.nan)
        image[mask] = values
        figure.colorbar(axes.imshow(image.T, vmin=low, vmax=high, origin="lower"))
        axes.set(title=title, xticks=[], yticks=[])
    return figure


if __name__ == "__main__":
    main()
