"""Telling cerebrospinal fluid from other fluid, so that CSF alone calibrates free water.

Cysts, cavities and haematomas diffuse like CSF, but their protein shortens T1. A large one can
outnumber the voxels of pure CSF, so neither the median nor the mode of the fluid's T1 is safe.
"""

import numpy as np
from scipy import ndimage

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.calibration import Calibration
from mcshore_bids.model.identifiability import (
    DEFAULT_FW_T1,
    FEWEST_INVERSION_TIMES,
    echo_delays,
    recovery_points,
)
from mcshore_bids.model.kernel import recovery

#: A voxel is nearly pure fluid if its MD exceeds this fraction of the diffusivity of free water.
#: A tenth of tissue lowers it that far, as does the noise floor at an SNR of 15.
_PURE_FLUID = 0.78
#: Once other fluid has been found, voxels of its T1 are excluded from this lower fraction on.
_MOSTLY_FLUID = 0.6
#: A fluid's T1 comes from the volumes up to this b-value, in s/mm², where a tenth of it is left.
_MAX_B = 750.0
#: The histogram of log T1 has these bins, and is smoothed by a Gaussian of this SD. Peaks that are
#: 15% apart in T1 stay separate.
_LOG_T1_EDGES, _BANDWIDTH = np.arange(np.log(0.2), np.log(12), 0.01), 0.04
#: A peak counts if it rises above the valley beside it by this many Poisson SDs, and by this many
#: voxels. Tuned on ``benchmarks.lesions``, so that noise alone gives one peak.
_MIN_PEAK_Z, _MIN_PEAK_VOXELS = 3.0, 3.0
#: A cluster within this distance in log T1 of free water is free water. A single T1 of CSF is
#: up to a tenth too short, from partial volumes.
_SAME_FLUID = 0.16
#: The longest T1 from which the calibration starts, in s.
_MAX_START_T1 = 6.0
#: No CSF has a shorter T1 than this, in s. It is about 4 s at any field strength.
MIN_CSF_T1 = 3.0


class FluidClusters:
    """The nearly pure fluid in a sample of voxels, clustered by its T1. All times are in seconds.

    Parameters
    ----------
    acquisition
        Of the samples' volumes.
    values : (voxels, volumes)
        The samples, at one gain.
    md : (voxels,)
        The mean diffusivity of their tensors, in mm²/s.
    calibration
        Gives the efficiency of the inversion, and the diffusivity and R2* of free water.
    """

    def __init__(
        self, acquisition: Acquisition, values: Array, md: Array, calibration: Calibration
    ) -> None:
        speed, bright = md / calibration.fw_diffusivity, acquisition.bvals <= _MAX_B
        has_curve = recovery_points(acquisition[bright]) >= FEWEST_INVERSION_TIMES
        self._mostly_fluid = (speed > _MOSTLY_FLUID) & has_curve
        fluid = values[self._mostly_fluid][:, bright]
        self._log_t1 = _log_t1(acquisition[bright], fluid, calibration)
        pure = self._log_t1[speed[self._mostly_fluid] > _PURE_FLUID]
        self._peaks = _peaks(pure) if len(pure) >= _MIN_PEAK_VOXELS else np.empty(0)

    def starting_t1(self, shortest: float) -> float:
        """Return the T1 of the cluster nearest to `DEFAULT_FW_T1`, if it is at least `shortest`.

        Otherwise the calibration starts from the default. It reaches a cluster with a short T1
        only if the free water in mixed voxels leads there.
        """
        t1 = np.exp(self._peaks[self._peaks >= np.log(shortest)])
        distance = np.abs(np.log(t1 / DEFAULT_FW_T1))
        return float(min(t1[distance.argmin()], _MAX_START_T1)) if len(t1) else DEFAULT_FW_T1

    def rivals(self, fw_t1: float) -> Array:
        """Return the T1 of each cluster that is another fluid than free water of T1 `fw_t1`.

        No fluid in the head has a longer T1 than CSF, so only shorter ones count. A lone cluster
        may be CSF with some tissue, and counts only below `MIN_CSF_T1`.
        """
        limit = np.log(min(fw_t1, DEFAULT_FW_T1)) - _SAME_FLUID
        if not (self._peaks >= limit).any():
            limit = min(limit, np.log(MIN_CSF_T1))
        return np.asarray(np.exp(self._peaks[self._peaks < limit]))

    def other_fluid(self, fw_t1: float) -> Array:
        """Mark the voxels that are mostly fluid, and nearer in T1 to a rival than to `fw_t1`."""
        centres, other = np.log([fw_t1, *self.rivals(fw_t1)]), self._mostly_fluid.copy()
        other[other] = np.abs(self._log_t1[:, None] - centres).argmin(axis=1) > 0
        return other


def _log_t1(acquisition: Acquisition, values: Array, calibration: Calibration) -> Array:
    """Return the log T1 (voxels,) at which pure fluid best matches each voxel's magnitudes."""
    grid = (_LOG_T1_EDGES[1:] + _LOG_T1_EDGES[:-1]) / 2
    decay = acquisition.bvals * calibration.fw_diffusivity
    decay = decay + echo_delays(acquisition) * calibration.fw_r2star
    efficiency = calibration.efficiency + calibration.transfer
    curves = np.abs(recovery(acquisition, np.exp(grid), efficiency)) * np.exp(-decay)
    lengths = np.sqrt(~np.isnan(values) @ curves.T**2 + 1e-12)
    return np.asarray(grid[(np.nan_to_num(np.abs(values)) @ curves.T / lengths).argmax(axis=1)])


def _peaks(log_t1: Array) -> Array:
    """Return the significant modes of a sample of log T1. There is always at least one."""
    width = _BANDWIDTH / (_LOG_T1_EDGES[1] - _LOG_T1_EDGES[0])
    counts = np.histogram(log_t1, _LOG_T1_EDGES)[0].astype(float)
    # Scaled so that a voxel adds 1 at its own T1.
    density = ndimage.gaussian_filter1d(counts, width, mode="constant") * np.sqrt(2 * np.pi) * width
    peaks = 1 + np.flatnonzero((density[1:-1] > density[:-2]) & (density[1:-1] >= density[2:]))
    valleys = np.array([_key_saddle(density, int(peak)) for peak in peaks])
    prominences = density[peaks] - valleys
    peaks = peaks[(prominences >= _MIN_PEAK_VOXELS) & (prominences > _MIN_PEAK_Z * valleys**0.5)]
    return np.asarray(_LOG_T1_EDGES[peaks] if len(peaks) else [np.median(log_t1)])


def _key_saddle(density: Array, peak: int) -> float:
    """Return the level from which `scipy.signal`, which is slow to import, measures prominence.

    On each side, find the lowest point before the density exceeds the peak. This is the higher.
    """
    sides = density[peak::-1], density[peak:]
    return float(max(side[np.maximum.accumulate(side) <= side[0]].min() for side in sides))
