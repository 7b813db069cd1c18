"""Whether the images of an inversion-recovery series are on one scale.

A fit bends towards a wrongly scaled image, so its residuals hide most of the fault. Here a small
model of tissue and fluid is fitted to a sample of voxels together with a gain for each inversion
time. A gain scales every voxel alike, and a change of T1 does not.
"""

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.checks.design import anisotropy_terms, indicators, label_rows
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.identifiability import (
    DEFAULT_FW_T1,
    FEWEST_INVERSION_TIMES,
    has_t1_contrast,
)
from mcshore_bids.model.kernel import FW_DIFFUSIVITY, recovery
from mcshore_bids.model.polarity import is_signed

#: Where the search starts. The diffusivity is in mm²/s.
EFFICIENCY, TISSUE_DIFFUSIVITY = 0.93, 0.7e-3
_T1_VALUES, _FLUID_SHARES = np.geomspace(0.15, 5.0, 60), (0.0, 0.15, 0.3, 0.5, 0.75, 0.98)
#: Up to this b-value, in s/mm², a tensor describes the signal.
_TENSOR_B = 1300.0
#: Limits of the logarithm of a gain: for one alone, and for the root mean square of all.
_LEAST_GAIN, _LEAST_SCATTER = 0.095, 0.045
#: What the model may miss of real tissue at one inversion time, as a share of the full signal.
_MISFIT = 0.006
#: With three inversion times, a larger residual than this biases the gains themselves.
_MOST_NOISE = 0.035
#: Beyond this many inversion times, each has so few volumes that their own check does better.
_MOST_TIMES = 100
_VOXELS, _FEWEST_VOXELS, _STEPS, _DAMPING = 300, 20, 18, 1e-4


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
        For each such time, in seconds, its gain over that of the median time.
    """
    volumes = low_volumes(acquisition)
    values, low = usable_voxels(signals[:, volumes]), acquisition[volumes]
    if low.inversion_times is None or not has_t1_contrast(low) or len(values) < _FEWEST_VOXELS:
        return {}
    model = _Model(low, signed=is_signed(low, values))
    times = low.inversion_times[model.groups.argmax(axis=0)]
    if len(times) > _MOST_TIMES:
        return {}
    values = _varied_sample(values)
    gains, misfit = model.fit(values, np.zeros(len(times)))
    if len(times) == FEWEST_INVERSION_TIMES and misfit > _MOST_NOISE**2:
        return {}
    if _stand_out(gains).any():
        # Where every image is off, the first search starts too far from the answer.
        others, other_misfit = model.fit(values, model.gains_against_a_typical_head(values))
        gains = others if other_misfit < 0.95 * misfit else gains
    return {float(times[k]): float(np.exp(gains[k])) for k in np.flatnonzero(_stand_out(gains))}


def low_volumes(acquisition: Acquisition) -> Array:
    """Return the indices of the first echo's low shells, with at least one that is weighted."""
    low = (acquisition.shell_index <= 1) | (acquisition.bvals <= _TENSOR_B)
    first = acquisition.echo_mask()
    return np.flatnonzero(first & low if (first & low).any() else first)


def usable_voxels(values: Array) -> Array:
    """Keep the rows of (voxels, volumes) that are finite and neither air nor hot, scaled near 1."""
    values = values[np.isfinite(values).all(axis=1) & values.any(axis=1)].astype(float)
    if not len(values):
        return values
    peaks = np.abs(values).max(axis=1)
    typical = np.quantile(peaks, 0.7)
    return np.asarray(values[(peaks > 0.4 * typical) & (peaks < 5 * typical)] / typical)


def mixtures(
    acquisition: Acquisition, efficiency: float, delay: float = 0
) -> tuple[Array, Array, Array]:
    """Return the signed signals of mixtures of tissue and fluid.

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
    t1, share : (mixtures,)
        The tissue's T1 in seconds, and the share of fluid.
    """
    t1, share = (grid.ravel() for grid in np.meshgrid(_T1_VALUES, _FLUID_SHARES))
    times = np.asarray(acquisition.inversion_times)

    def signal(t1: Array, diffusivity: float) -> Array:
        later = (1 + efficiency) * np.exp(-times / t1[:, None]) * -np.expm1(-delay / t1[:, None])
        curves = recovery(acquisition, t1, efficiency) + later
        return np.asarray(curves * np.exp(-diffusivity * acquisition.bvals))

    fluid = signal(np.array([DEFAULT_FW_T1]), FW_DIFFUSIVITY)
    tissue = np.tile(signal(_T1_VALUES, TISSUE_DIFFUSIVITY), (len(_FLUID_SHARES), 1))
    return (1 - share[:, None]) * tissue + share[:, None] * fluid, t1, share


def _stand_out(gains: Array) -> Array:
    if len(gains) == FEWEST_INVERSION_TIMES:
        # Only the fluid, and the priors, then tell a gain from another T1.
        return np.asarray(np.abs(gains) > 2 * _LEAST_GAIN)
    scattered = np.sqrt(np.mean(np.minimum(gains**2, _LEAST_GAIN**2))) > _LEAST_SCATTER
    several = scattered and np.sum(np.abs(gains) > _LEAST_SCATTER) >= 3
    return np.asarray(np.abs(gains) > (_LEAST_SCATTER if several else _LEAST_GAIN))


def _varied_sample(values: Array) -> Array:
    """Thin a sample out, favouring the voxels least like the rest: they tell a gain from a T1."""
    shapes = values / np.linalg.norm(values, axis=1, keepdims=True)
    order = np.argsort(shapes @ shapes.mean(axis=0))
    places = np.linspace(0, 1, _VOXELS) ** 1.5 * (len(order) - 1)
    return np.asarray(values[order[np.unique(places.astype(int))]])


class _Model:
    """A tensor with one T1 beside fluid, times a gain for each inversion time.

    A voxel's `own` parameters are its log T1, its fluid, and the terms of its tissue's log signal.
    The `shared` ones are the efficiency, then the logarithms of fluid's T1, of the noise floor and
    of the gains.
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
        """Return the logarithms of the gains about their median, and the median misfit."""
        usual = np.r_[EFFICIENCY, np.log(DEFAULT_FW_T1), np.log(0.04), 0 * gains]
        shared = np.r_[usual[:3], gains]
        for step in range(_STEPS):
            # The first gains may have put a voxel's null in the wrong place.
            if step in (0, _STEPS // 3):
                own = self._start(values / np.exp(self.groups @ shared[3:]))
            # Most gains are 1: one that has come close is held there ever more firmly.
            widths = np.r_[0.1, 0.2, 2.0, np.hypot(shared[3:], 0.5 * 0.7**step + 0.01)]
            pull = (_MISFIT / widths) ** 2 / len(gains)
            own, change, misfit = self._step(values, own, shared, pull, shared - usual)
            shared += change
            shared[3:] -= np.sort(shared[3:])[len(gains) // 2]
            if step > _STEPS // 3 and np.abs(shared[3:]).max() < _LEAST_SCATTER / 2:
                break
        return shared[3:], misfit

    def _start(self, values: Array) -> Array:
        curves, t1, share = mixtures(self.acquisition, EFFICIENCY)
        lengths = np.linalg.norm(curves, axis=1)
        matches = values @ (curves if self.signed else np.abs(curves)).T / lengths
        best, own = matches.argmax(axis=1), np.zeros((len(values), 2 + self.terms.shape[1]))
        size = np.maximum(matches.max(axis=1) / lengths[best], 1e-3)
        own[:, 0], own[:, 1] = np.log(t1[best]), size * share[best]
        own[:, 2] = np.log(size - own[:, 1])
        return own

    def _predict(self, own: Array, shared: Array) -> tuple[Array, Array, Array]:
        """Return the signal (voxels, volumes) and its derivatives (voxels, terms, volumes).

        They are in `own`, and in the three `shared` parameters that are not gains.
        """
        relaxed, tiny = np.exp(own[:, 2:] @ self.terms.T) * self.decay, 1e-5
        water = np.exp(-FW_DIFFUSIVITY * self.acquisition.bvals)

        def parts(t1: float, efficiency: float, fluid_t1: float) -> tuple[Array, Array]:
            tissue, fluid = (
                recovery(self.acquisition, np.exp(log_t1), shared[0] + efficiency)
                for log_t1 in (own[:, 0] + t1, shared[1] + fluid_t1)
            )
            return relaxed * tissue, water * fluid

        tissue, fluid = parts(0, 0, 0)
        signal = tissue + own[:, 1:2] * fluid
        moved = (parts(*step) for step in tiny * np.eye(3))
        by_t1, *by_scan = ((one + own[:, 1:2] * two - signal) / tiny for one, two in moved)
        size, slope = signal, np.ones_like(signal)
        if not self.signed:
            # Within 1% of the Rician mean, and far cheaper.
            floor = np.exp(2 * shared[2])
            size = np.sqrt(np.sqrt((signal**2 + floor) ** 2 + 1.47 * floor**2))
            slope = signal * (signal**2 + floor) / size**3
        gain = np.exp(self.groups @ shared[3:])
        by_own = np.stack([by_t1, fluid + 0 * signal, *(tissue * term for term in self.terms.T)], 1)
        by_shared = np.stack([*(slope * by_scan), size - slope * signal], axis=1)
        return gain * size, (gain * slope)[:, None] * by_own, gain * by_shared

    def _step(
        self, values: Array, own: Array, shared: Array, pull: Array, offset: Array
    ) -> tuple[Array, Array, float]:
        """Take a Gauss–Newton step, with each voxel's own parameters eliminated."""
        predicted, by_own, by_shared = self._predict(own, shared)
        residual = values - predicted
        misfits = np.mean(residual**2, axis=1)
        # A voxel that moved, or that the model does not suit, counts for little.
        weights = 1 / np.hypot(1, misfits / (3 * np.median(misfits) + _MISFIT**2))
        by_own[(own[:, 1] <= 0) & (np.vecdot(by_own[:, 1], residual) < 0), 1] = 0
        by_gains = predicted[:, None] * self.groups.T
        targets = np.hstack([by_shared, by_gains, residual[:, None]])
        links = by_own @ targets.mT
        absorbed = np.linalg.solve(by_own @ by_own.mT + _DAMPING * np.eye(own.shape[1]), links)
        # The products of what `own` leaves of the targets, without forming that.
        left = targets @ targets.mT - absorbed.mT @ (links + _DAMPING * absorbed)
        system = np.tensordot(weights**2, left, 1) / values.size
        change = np.linalg.solve(system[:-1, :-1] + np.diag(pull), system[:-1, -1] - pull * offset)
        change /= max(1, np.abs(change).max() / 0.3)
        steps = absorbed[..., -1] - absorbed[..., :-1] @ change
        own = own + steps / np.maximum(1, np.abs(steps).max(axis=1, keepdims=True) / 0.5)
        own[:, :2] = np.clip(own[:, :2], [np.log(0.1), 0], [np.log(6), np.inf])
        return own, change, float(np.median(misfits))
