"""Whether the images of an inversion-recovery series are on one intensity scale.

A voxelwise fit absorbs much of a wrong gain into T1, so its residuals hide the fault. Here a gain
for each inversion time is fitted together with a simple model of a sample of voxels:

    S = g(TI) · |A·R(TI, T1)·exp(−b·uᵀDu) + F·R(TI, T1_fw)·exp(−b·D_fw)|

R is `recovery`. Each voxel has its own A, T1, D and F. A gain can be told from a change of T1
because it scales every voxel alike.
"""

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.checks.design import anisotropy_terms, fill_missing, indicators, label_rows
from mcshore_bids.model.acquisition import TENSOR_B_LIMIT, Acquisition
from mcshore_bids.model.identifiability import (
    DEFAULT_FW_T1,
    FEWEST_INVERSION_TIMES,
    has_t1_contrast,
)
from mcshore_bids.model.kernel import FW_DIFFUSIVITY, recovery
from mcshore_bids.model.polarity import is_signed

# The thresholds were tuned on the scans of ``benchmarks.checks``. Signals are in the units of
# `usable_voxels`, in which a typical voxel's brightest volume is 1.
#: A gain is reported if its logarithm exceeds this, which is 10%. The limit doubles with only three
#: inversion times, where little but the prior tells a gain from another T1.
_MIN_GAIN = 0.095
#: With three inversion times, a larger RMS residual biases the gains, and none is reported.
_MAX_NOISE = 0.035
#: A second fit replaces the first if it leaves less than this fraction of its MSE.
_MAX_REFIT_MSE = 0.95
#: A voxel whose brightest volume lies outside this range is air, or a hot voxel.
_MIN_PEAK, _MAX_PEAK = 0.4, 5.0

#: Starting values: the inversion efficiency, and the diffusivity of tissue in mm²/s.
EFFICIENCY, TISSUE_DIFFUSIVITY = 0.93, 0.7e-3
_T1_VALUES, _FW_FRACTIONS = np.geomspace(0.15, 5.0, 60), (0.0, 0.15, 0.3, 0.5, 0.75, 0.98)
#: The SD of the model's own error at one inversion time.
_MODEL_ERROR = 0.006
#: Beyond this many inversion times, each has so few volumes that `brightness_outliers` does better.
_MAX_TIMES = 100
_VOXELS, _MIN_VOXELS, _ITERATIONS, _DAMPING = 300, 20, 18, 1e-4


def inversion_gains(signals: Array, acquisition: Acquisition) -> dict[float, float]:
    """Find the inversion times whose images are on another scale than the rest.

    Parameters
    ----------
    signals : (voxels, volumes)
        A sample of the brain, best after motion correction. Magnitudes or signed.
    acquisition
        Of those volumes. Only the first echo is tested.

    Returns
    -------
    dict
        For each such time, in seconds, its gain as a factor, relative to the median gain.
    """
    volumes = low_volumes(acquisition)
    values, low = usable_voxels(signals[:, volumes]), acquisition[volumes]
    if low.inversion_times is None or not has_t1_contrast(low) or len(values) < _MIN_VOXELS:
        return {}
    model = _Model(low, signed=is_signed(low, values))
    times = low.inversion_times[model.groups.argmax(axis=0)]
    if len(times) > _MAX_TIMES:
        return {}
    values = _varied_sample(values)
    gains, mse = model.fit(values, np.zeros(len(times)))
    if len(times) == FEWEST_INVERSION_TIMES and mse > _MAX_NOISE**2:
        return {}
    limit = _MIN_GAIN * (2 if len(times) == FEWEST_INVERSION_TIMES else 1)
    if np.abs(gains).max() > limit:
        # If most times have a gain, a start from none is too far off, so another start is tried.
        others, other_mse = model.fit(values, model.gains_against_a_typical_head(values))
        gains = others if other_mse < _MAX_REFIT_MSE * mse else gains
    return {float(times[k]): float(np.exp(gains[k])) for k in np.flatnonzero(abs(gains) > limit)}


def low_volumes(acquisition: Acquisition) -> Array:
    """Return the indices of the first echo's low shells, with at least one that is weighted.

    Where the fit estimates a gain for each series, only the inversion series with the most
    volumes is taken.
    """
    low = (acquisition.shell_index <= 1) | (acquisition.bvals <= TENSOR_B_LIMIT)
    first = acquisition.echo_mask()
    if acquisition.is_mixed:
        largest = np.bincount(acquisition.series[acquisition.inverted]).argmax()
        first = (acquisition.series == largest) & acquisition.inverted
        first[first] = acquisition[first].echo_mask()
    return np.flatnonzero(first & low if (first & low).any() else first)


def usable_voxels(values: Array) -> Array:
    """Drop the rows of (voxels, volumes) that are air or hot voxels, and scale the rest near 1."""
    values = fill_missing(values).astype(float)
    values = values[values.any(axis=1)]
    if not len(values):
        return values
    peaks = np.abs(values).max(axis=1)
    typical = np.quantile(peaks, 0.7)
    usable = (peaks > _MIN_PEAK * typical) & (peaks < _MAX_PEAK * typical)
    return np.asarray(values[usable] / typical)


def mixtures(
    acquisition: Acquisition, efficiency: float, delay: float = 0
) -> tuple[Array, Array, Array]:
    """Return the signed signals of mixtures of tissue and free water.

    Parameters
    ----------
    acquisition
        With inversion times.
    efficiency
        Of the inversion.
    delay
        Seconds to add to every inversion time.

    Returns
    -------
    curves : (mixtures, volumes)
    t1, fraction : (mixtures,)
        The tissue's T1 in seconds, and the fraction of free water.
    """
    t1, fraction = (grid.ravel() for grid in np.meshgrid(_T1_VALUES, _FW_FRACTIONS))
    times = np.asarray(acquisition.inversion_times)

    def signal(t1: Array, diffusivity: float) -> Array:
        later = (1 + efficiency) * np.exp(-times / t1[:, None]) * -np.expm1(-delay / t1[:, None])
        curves = recovery(acquisition, t1, efficiency) + later
        return np.asarray(curves * np.exp(-diffusivity * acquisition.bvals))

    water = signal(np.array([DEFAULT_FW_T1]), FW_DIFFUSIVITY)
    tissue = np.tile(signal(_T1_VALUES, TISSUE_DIFFUSIVITY), (len(_FW_FRACTIONS), 1))
    return (1 - fraction[:, None]) * tissue + fraction[:, None] * water, t1, fraction


def _varied_sample(values: Array) -> Array:
    """Subsample, favouring the voxels with unusual curves: they best tell a gain from a T1."""
    shapes = values / np.linalg.norm(values, axis=1, keepdims=True)
    order = np.argsort(shapes @ shapes.mean(axis=0))
    ranks = np.linspace(0, 1, _VOXELS) ** 1.5 * (len(order) - 1)
    return np.asarray(values[order[np.unique(ranks.astype(int))]])


class _Model:
    """The module's model, fitted by Gauss–Newton iterations.

    A voxel's `own` parameters are log T1, F, log A and the six of D. The `shared` ones are the
    inversion efficiency, then the logarithms of T1_fw, of the noise SD and of each gain.
    """

    def __init__(self, acquisition: Acquisition, *, signed: bool) -> None:
        self.acquisition, self.signed, bvals = acquisition, signed, acquisition.bvals
        self.groups = indicators(label_rows(acquisition.inversion_times))
        anisotropy = anisotropy_terms(bvals, acquisition.bvecs)
        self.terms = np.column_stack([np.ones(len(bvals)), -bvals / 1e3, anisotropy])
        self.decay = np.exp(-TISSUE_DIFFUSIVITY * bvals)

    def gains_against_a_typical_head(self, values: Array) -> Array:
        curves = recovery(self.acquisition, [0.8, 1.0, 1.3], EFFICIENCY)
        typical = np.hypot(curves, 0.05).mean(axis=0) * self.decay
        gains = np.log(np.abs(values).mean(axis=0) @ self.groups / (typical @ self.groups) + 1e-6)
        return np.asarray(gains - np.median(gains))

    def fit(self, values: Array, gains: Array) -> tuple[Array, float]:
        """Return the logarithms of the gains about their median, and the voxels' median MSE."""
        prior_mean = np.r_[EFFICIENCY, np.log(DEFAULT_FW_T1), np.log(0.04), 0 * gains]
        shared = np.r_[prior_mean[:3], gains]
        for step in range(_ITERATIONS):
            # The first gains may have put a voxel's null at the wrong time.
            if step in (0, _ITERATIONS // 3):
                own = self._start(values / np.exp(self.groups @ shared[3:]))
            # Most gains are 1. So each has a prior whose SD shrinks towards its own size, as in
            # iteratively reweighted least squares for a sparse solution.
            prior_sd = np.r_[0.1, 0.2, 2.0, np.hypot(shared[3:], 0.5 * 0.7**step + 0.01)]
            penalty = (_MODEL_ERROR / prior_sd) ** 2 / len(gains)
            own, change, mse = self._step(values, own, shared, penalty, shared - prior_mean)
            shared += change
            shared[3:] -= np.sort(shared[3:])[len(gains) // 2]
            if step > _ITERATIONS // 3 and np.abs(shared[3:]).max() < _MIN_GAIN / 4:
                break
        return shared[3:], mse

    def _start(self, values: Array) -> Array:
        curves, t1, fraction = mixtures(self.acquisition, EFFICIENCY)
        lengths = np.linalg.norm(curves, axis=1)
        matches = values @ (curves if self.signed else np.abs(curves)).T / lengths
        best, own = matches.argmax(axis=1), np.zeros((len(values), 2 + self.terms.shape[1]))
        size = np.maximum(matches.max(axis=1) / lengths[best], 1e-3)
        own[:, 0], own[:, 1] = np.log(t1[best]), size * fraction[best]
        own[:, 2] = np.log(size - own[:, 1])
        return own

    def _predict(self, own: Array, shared: Array) -> tuple[Array, Array, Array]:
        """Return the signal (voxels, volumes) and its derivatives (voxels, terms, volumes).

        They are with respect to `own`, and to the three `shared` parameters that are not gains.
        """
        tissue_decay, tiny = np.exp(own[:, 2:] @ self.terms.T) * self.decay, 1e-5
        fw_decay = np.exp(-FW_DIFFUSIVITY * self.acquisition.bvals)

        def parts(d_t1: float, d_efficiency: float, d_fw_t1: float) -> tuple[Array, Array]:
            """Return the signals of tissue and of water, with three parameters incremented."""
            tissue, water = (
                recovery(self.acquisition, np.exp(log_t1), shared[0] + d_efficiency)
                for log_t1 in (own[:, 0] + d_t1, shared[1] + d_fw_t1)
            )
            return tissue_decay * tissue, fw_decay * water

        tissue, water = parts(0, 0, 0)
        signal = tissue + own[:, 1:2] * water
        moved = (parts(*step) for step in tiny * np.eye(3))
        by_t1, *by_scan = ((one + own[:, 1:2] * two - signal) / tiny for one, two in moved)
        size, slope = signal, np.ones_like(signal)
        if not self.signed:
            # Within 1% of the Rician mean, and far cheaper.
            variance = np.exp(2 * shared[2])
            size = np.sqrt(np.sqrt((signal**2 + variance) ** 2 + 1.47 * variance**2))
            slope = signal * (signal**2 + variance) / size**3
        gain = np.exp(self.groups @ shared[3:])
        by_own = np.stack([by_t1, water + 0 * signal, *(tissue * term for term in self.terms.T)], 1)
        by_shared = np.stack([*(slope * by_scan), size - slope * signal], axis=1)
        return gain * size, (gain * slope)[:, None] * by_own, gain * by_shared

    def _step(
        self, values: Array, own: Array, shared: Array, penalty: Array, offset: Array
    ) -> tuple[Array, Array, float]:
        """Take one step. The Schur complement eliminates each voxel's own parameters."""
        predicted, by_own, by_shared = self._predict(own, shared)
        residual = values - predicted
        mses = np.mean(residual**2, axis=1)
        # A voxel that moved, or that the model does not suit, counts for little.
        weights = 1 / np.hypot(1, mses / (3 * np.median(mses) + _MODEL_ERROR**2))
        # F cannot be negative: hold it at 0 where the gradient points below that.
        by_own[(own[:, 1] <= 0) & (np.vecdot(by_own[:, 1], residual) < 0), 1] = 0
        by_gains = predicted[:, None] * self.groups.T
        # Regress the derivatives by the shared parameters, and the residual, on `by_own`. The Gram
        # matrix of what remains holds the normal equations of the shared parameters.
        rows = np.hstack([by_shared, by_gains, residual[:, None]])
        cross = by_own @ rows.mT
        slopes = np.linalg.solve(by_own @ by_own.mT + _DAMPING * np.eye(own.shape[1]), cross)
        schur = rows @ rows.mT - slopes.mT @ (cross + _DAMPING * slopes)
        system = np.tensordot(weights**2, schur, 1) / values.size
        change = np.linalg.solve(
            system[:-1, :-1] + np.diag(penalty), system[:-1, -1] - penalty * offset
        )
        change /= max(1, np.abs(change).max() / 0.3)
        steps = slopes[..., -1] - slopes[..., :-1] @ change
        own = own + steps / np.maximum(1, np.abs(steps).max(axis=1, keepdims=True) / 0.5)
        own[:, :2] = np.clip(own[:, :2], [np.log(0.1), 0], [np.log(6), np.inf])
        return own, change, float(np.median(mses))
