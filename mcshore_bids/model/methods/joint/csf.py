"""Telling cerebrospinal fluid from other fluid, so that CSF alone calibrates free water.

Cysts, cavities and haematomas diffuse like CSF, but their protein shortens T1. A large one can
outnumber the voxels of pure CSF, so neither the median nor the mode of the fluid's T1 is safe.
"""

import numpy as np
from scipy import ndimage
from scipy.signal import find_peaks

from mcshore_bids.arrays import Array
from mcshore_bids.model.identifiability import DEFAULT_FW_T1
from mcshore_bids.model.tensor import Tensors

#: A voxel is nearly pure fluid if its MD exceeds this fraction of the diffusivity of free water.
#: A tenth of tissue lowers it that far.
_PURE_FLUID = 0.83
#: Once other fluid has been found, voxels of its T1 are excluded from this lower fraction on.
_MOSTLY_FLUID = 0.6
#: The histogram of log T1 has these bins, and is smoothed by a Gaussian of this SD. Peaks that are
#: 15% apart in T1 stay separate.
_LOG_T1_EDGES, _BANDWIDTH = np.arange(np.log(0.2), np.log(12), 0.01), 0.04
#: A peak counts if it rises above the valley beside it by this many Poisson SDs, and by this many
#: voxels. Tuned on ``benchmarks.lesions``, so that noise alone gives one peak.
_MIN_PEAK_Z, _MIN_PEAK_VOXELS = 3.0, 3.0
#: The starting value of free water's T1 stays in this range, in s.
_START_LIMITS = (1.5, 6.0)


def find_csf(tensors: Tensors, fw_diffusivity: float) -> tuple[float, Array]:
    """Cluster the nearly pure fluid by T1, and take the cluster nearest to `DEFAULT_FW_T1` as CSF.

    Parameters
    ----------
    tensors
        Of a sample of voxels.
    fw_diffusivity
        In mm²/s.

    Returns
    -------
    t1 : float
        The median T1 of that cluster in seconds, or `DEFAULT_FW_T1` without one.
    other_fluid : (voxels,)
        True for the voxels that are mostly fluid of another cluster.
    """
    log_t1, pure = np.log(tensors.t1), tensors.md > _PURE_FLUID * fw_diffusivity
    if np.count_nonzero(pure) < _MIN_PEAK_VOXELS:
        return DEFAULT_FW_T1, np.zeros(len(pure), bool)
    peaks = _peaks(log_t1[pure])
    cluster = np.abs(log_t1[:, None] - peaks).argmin(axis=1)
    is_csf = cluster == np.abs(peaks - np.log(DEFAULT_FW_T1)).argmin()
    t1 = np.clip(np.median(tensors.t1[pure & is_csf]), *_START_LIMITS)
    return float(t1), ~is_csf & (tensors.md > _MOSTLY_FLUID * fw_diffusivity)


def _peaks(log_t1: Array) -> Array:
    """Return the significant modes of a sample of log T1. There is always at least one."""
    width = _BANDWIDTH / (_LOG_T1_EDGES[1] - _LOG_T1_EDGES[0])
    counts = np.histogram(log_t1, _LOG_T1_EDGES)[0].astype(float)
    # Scaled so that a voxel adds 1 at its own T1.
    density = ndimage.gaussian_filter1d(counts, width, mode="constant") * np.sqrt(2 * np.pi) * width
    peaks, found = find_peaks(density, prominence=_MIN_PEAK_VOXELS)
    valleys = np.maximum(density[peaks] - found["prominences"], 0)
    peaks = peaks[found["prominences"] > _MIN_PEAK_Z * np.sqrt(valleys)]
    return np.asarray(_LOG_T1_EDGES[peaks] if len(peaks) else [np.median(log_t1)])
