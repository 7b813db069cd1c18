"""The errors of a protocol, measured by scanning the population twice and fitting both scans."""

import logging
from dataclasses import dataclass

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.fit import MCShoreFit
from mcshore_bids.model.mcshore import MCShoreModel
from mcshore_bids.model.messages import messages_from
from mcshore_bids.planning.population import REPORTED, Population, draw_population
from mcshore_bids.simulate.signals import add_rician_noise

#: Each series' receiver gain lies between this factor and its inverse.
_MAX_GAIN = 1.2
#: An index can be far off in a few voxels, so its SD is taken from the median absolute deviation.
_MAD_TO_SD = 1.4826


@dataclass(frozen=True)
class Error:
    """The error of one quantity in one voxel: absolute for free water, FA and GFA, else relative.

    Attributes
    ----------
    sd
        From noise alone: the SD between scans of one voxel.
    bias
        Over the voxels of a class. None where the truth is not known.
    total
        The RMS difference from the truth, which holds both. None likewise.
    """

    sd: float
    bias: float | None = None
    total: float | None = None


#: The quantities whose errors are not relative.
ABSOLUTE = ("fwf", "fa", "gfa")


def simulated_errors(
    acquisition: Acquisition, snr: float, seed: int = 0
) -> dict[str, dict[str, Error]]:
    """Return the errors of the default method, by the name of each map and then by class.

    The indices are those of the tissue. If the acquisition gives no free water, there is no
    ``fwf``, and they are those of the whole voxel.
    """
    voxels, rng = draw_population(), np.random.default_rng(seed)
    scans = add_rician_noise(np.tile(voxels.signal(acquisition), (2, 1, 1)), 1 / snr, rng)
    if acquisition.is_mixed:
        series = acquisition.series
        gains = _MAX_GAIN ** rng.uniform(-1, 1, series.max() + 1)
        scans *= (gains / gains[series[~acquisition.inverted][0]])[series]
    # What the model says of simulated voxels would be taken for a remark on the user's scan.
    with messages_from(logging.ERROR):
        fit = MCShoreModel(acquisition).fit(scans.reshape(-1, len(acquisition)))
    found = _maps(fit)
    truth = _truth(voxels, fit) if "fwf" in found else {}
    return {
        name: {
            kind: _error(name, values.reshape(2, -1), truth.get(name), voxels.classes == kind)
            for kind in REPORTED
        }
        for name, values in found.items()
    }


def _maps(fit: MCShoreFit) -> dict[str, Array]:
    separated = fit.metadata.get("FreeWaterSeparated", False)
    maps = {"fwf": fit.fw_fraction} if separated else {}
    if "InversionEfficiency" in fit.metadata:
        maps["t1"] = fit.t1
    if len(fit.acquisition.shells):
        part = fit.iew if separated else fit.total
        maps["msd"] = part.msd()
        for name in ("rtop", "rtap", "rtpp"):
            maps[f"{name}band"] = getattr(part, name)(part.band_limit)
        maps |= {"fa": part.fa(), "gfa": part.gfa()}
    return maps


def _truth(voxels: Population, fit: MCShoreFit) -> dict[str, Array]:
    """Return the true maps. RTOP is 4π∫E(q)q²dq of the spherical mean E, up to the band limit."""
    tau = fit.acquisition.tau
    q = np.linspace(0, np.sqrt(fit.metadata["BandLimit"] / (4 * np.pi**2 * tau)), 65)
    rtop = 4 * np.pi * np.trapezoid(voxels.spherical_mean(4 * np.pi**2 * tau * q**2) * q**2, q)
    msd = 6 * tau * voxels.md
    return {"fwf": voxels.fw_fraction, "t1": voxels.t1, "msd": msd, "rtopband": rtop}


def _error(name: str, pair: Array, truth: Array | None, where: Array) -> Error:
    """Compare two scans (2, voxels) with each other and with the truth, in the voxels `where`."""
    pair = pair[:, where].astype(float)
    if name == "fwf" and truth is not None:
        # A voxel whose fit has failed counts in full, as if it held no free water.
        errors = np.nan_to_num(pair) - truth[where]
        sd = np.sqrt(np.mean(np.diff(errors, axis=0) ** 2) / 2)
        return Error(float(sd), float(errors.mean()), float(np.sqrt(np.mean(errors**2))))
    scale = 1 if name in ABSOLUTE else np.abs(pair).mean(axis=0)
    sd = _robust_rms((pair[0] - pair[1]) / np.where(scale > 0, scale, np.nan)) / np.sqrt(2)
    if truth is None:
        return Error(float(sd))
    errors = pair / truth[where] - 1
    return Error(float(sd), float(np.nanmedian(errors)), _robust_rms(errors))


def _robust_rms(values: Array) -> float:
    """Return the RMS that the median absolute value implies. NaN counts as infinitely wrong."""
    return float(_MAD_TO_SD * np.median(np.nan_to_num(np.abs(values), nan=np.inf)))
