"""Errors of a fit against the truth of a `Phantom`, voxel by voxel."""

import numpy as np
import pandas as pd
from dipy.data import default_sphere
from dipy.direction import peak_directions

from benchmarks.phantom import KINDS, Phantom, measure
from mcshore_bids import Acquisition, MCShoreFit, MCShoreModel
from mcshore_bids.arrays import Array
from mcshore_bids.model.indices import INDICES

#: A voxel "holds some free water" from this fraction on.
SOME_WATER = 0.05
_SPHERE = default_sphere.subdivide(n=1)
#: A peak further than this from every fibre, in degrees, is false.
_FALSE_PEAK = 25.0


def trial(
    phantom: Phantom,
    acquisition: Acquisition,
    method: str = "joint",
    *,
    efficiency: float = 0.92,
    snr: float = 30,
    signal: Array | None = None,
    seed: int = 1,
) -> tuple[MCShoreFit, pd.DataFrame]:
    """Fit noisy magnitudes of the phantom, or of `signal`, and return the fit and its errors.

    The estimator is given the table and the data, and nothing else.
    """
    signal = phantom.signal(acquisition, efficiency) if signal is None else signal
    fit = MCShoreModel(acquisition, method).fit(measure(signal, snr, seed))
    return fit, voxel_errors(phantom, fit, signal)


def voxel_errors(phantom: Phantom, fit: MCShoreFit, signal: Array) -> pd.DataFrame:
    """Return one row a voxel. An index that the fit leaves undefined has an infinite error."""
    tau, has_se = fit.acquisition.tau, "FreeWaterT1" in fit.metadata
    lowest = np.min([getattr(fit.iew, name)() for name in INDICES[:-1]], axis=0)
    columns = {
        "kind": np.array(KINDS)[phantom.kind],
        "true fw": phantom.fw_fraction,
        "fw": fit.fw_fraction,
        "fw se": fit.fw_fraction_se if has_se else np.full(phantom.kind.shape, np.nan),
        "msd": _relative(fit.iew.msd(), phantom.msd(tau)),
        "rtop": _relative(fit.iew.rtop(), phantom.rtop(tau)),
        "t1": _relative(fit.t1, phantom.tissue_t1),
        "mse": np.mean((fit.predict() - signal[..., fit.volumes]) ** 2, axis=-1),
        "unflagged": (lowest <= 0) & (fit.flags == 0),
        "flagged": fit.flags != 0,
    }
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def summarise(voxels: pd.DataFrame) -> dict[str, float]:
    """Reduce `voxel_errors` to the figures that the targets speak of."""
    tissue = voxels[voxels.kind != "CSF"]
    error = (tissue.fw.fillna(0) - tissue["true fw"]).abs()
    wet = (tissue.kind != "white/grey") & (tissue["true fw"] >= SOME_WATER)
    covered = (error <= 2 * tissue["fw se"])[wet & tissue["fw se"].notna()]
    return {
        "FW error": error.mean(),
        "FW in CSF": voxels.fw[voxels.kind == "CSF"].median(),
        "MSD %": tissue.msd.median(),
        "RTOP %": tissue.rtop.median(),
        "T1 %": tissue.t1.median(),
        "MSE": voxels.mse.mean(),
        "2 SE cover %": 100 * covered.mean(),
        "flagged %": 100 * tissue.flagged.mean(),
    }


def peak_errors(phantom: Phantom, fit: MCShoreFit, kind: str) -> tuple[float, float, float]:
    """Return the median angle from each fibre to its peak, and false and missed peaks in %."""
    chosen = phantom.kind == KINDS.index(kind)
    count = 2 if kind == "crossing" else 1
    angles, false = [], []
    for odf, axes in zip(fit.iew.odf(_SPHERE)[chosen], phantom.axes[chosen, :count], strict=True):
        peaks, *_ = peak_directions(
            np.nan_to_num(odf).astype(float), _SPHERE, relative_peak_threshold=0.4
        )
        apart = np.degrees(np.arccos(np.minimum(np.abs(axes @ peaks.T), 1)))
        angles.append(apart.min(axis=1, initial=90))
        false.append((apart.min(axis=0) > _FALSE_PEAK).any())
    missed = np.greater(angles, _FALSE_PEAK)
    return float(np.median(angles)), 100 * float(np.mean(false)), 100 * float(missed.mean())


def _relative(estimate: Array, truth: Array) -> Array:
    return 100 * np.abs(np.nan_to_num(estimate, nan=np.inf, posinf=np.inf) / truth - 1)
