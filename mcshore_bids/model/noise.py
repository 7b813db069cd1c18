"""The noise of a scan, and how it enters a fit.

Magnitudes are fitted by quasi-likelihood: a magnitude m is compared with the Rician mean μ(ŝ) of
the signed prediction ŝ. That restores polarity and removes the noise floor in one step. Unlike
the Rician likelihood it stays right after denoising or interpolation, which lower the variance
of m and leave its mean alone.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import i0e, i1e

from mcshore_bids.arrays import Array
from mcshore_bids.jit import compiled

_TABLE_END = 64  # in units of the floor; beyond it μ(ŝ) − |ŝ| is below 0.008
_TABLE_STEPS = 16
#: Least weight of a sample. Near ŝ = 0 the true one vanishes, and a step would overshoot.
_LEAST_INFORMATION = 0.2
#: Noise adds 2σ² to m². A start takes off more, since differences below zero are cut off.
_FLOOR_POWER = 2.5
#: A floor within this share of the residuals' scatter is taken to equal it.
_SAME_LEVEL = 0.06


@dataclass(frozen=True)
class Noise:
    """The noise of one scan.

    Attributes
    ----------
    sigma
        Standard deviation, which weighs the data against the priors.
    floor
        The Rician σ that sets the mean of the magnitudes. ``None`` for signed data.
    """

    sigma: float
    floor: float | None

    def score(self, measured: Array, predicted: Array) -> tuple[Array, Array | None, Array]:
        """Compare float32 (voxels, volumes) signals.

        Returns
        -------
        residual : (voxels, volumes)
            μ′·(m − μ)/v, with v the variance of m in units of σ². For signed data, m − ŝ.
        weights : (voxels, volumes) or None
            μ′²/v, the information in each sample.
        misfit : (voxels,)
            The sum of (m − μ)²/v.
        """
        if self.floor is None:
            residual = measured - predicted
            return residual, None, np.vecdot(residual, residual)
        residual, weights = np.empty_like(predicted), np.empty_like(predicted)
        misfit = np.empty(len(predicted), np.float32)
        _score(measured, predicted, np.float32(self.floor), _table(), residual, weights, misfit)
        return residual, weights, misfit

    def without_floor(self, signed: Array) -> Array:
        """Take a rough share of the noise floor out of magnitudes whose sign was restored.

        Parameters
        ----------
        signed : (voxels, volumes)

        Returns
        -------
        (voxels, volumes)
        """
        if self.floor is None:
            return signed
        power = np.square(signed) - np.float32(_FLOOR_POWER * self.floor**2)
        return np.asarray(np.copysign(np.sqrt(np.maximum(power, 0)), signed))


def rician_mean(snr: Array) -> Array:
    """Return the mean magnitude of a signal `snr` in complex noise of σ = 1."""
    z = snr**2 / 4
    return np.asarray(np.sqrt(np.pi / 2) * ((1 + 2 * z) * i0e(z) + 2 * z * i1e(z)))


def refine_floor(measured: Array, predicted: Array, floor: float, scatter: float) -> float:
    """Return the floor at which the weak samples have their expected mean.

    With few weak samples the result stays near `scatter`, the residuals' standard deviation.

    Parameters
    ----------
    measured, predicted : (voxels, volumes)
        Magnitudes, and their signed fit.
    floor
        The value to start from.
    scatter

    Returns
    -------
    float
        In the units of `measured`.
    """
    weak = np.abs(predicted) < 2 * max(floor, scatter)
    stride = max(1, int(weak.sum()) // 20_000)
    magnitude, signal = measured[weak][::stride], np.abs(predicted[weak][::stride], dtype=float)
    pull = 10.0  # as many samples as this vote for `scatter`
    for _ in range(3):
        snr = signal / floor
        slope = np.sqrt(np.pi / 2) * i0e(snr**2 / 4)
        gradient = slope @ (magnitude - floor * rician_mean(snr)) + pull * (scatter - floor)
        floor = max(floor + gradient / (slope @ slope + pull), floor / 4)
    # Unless the images were smoothed the two are equal, and `scatter` is the better estimate.
    excess = abs(np.log(floor / scatter))
    trust = np.clip(excess / _SAME_LEVEL - 1, 0, 1)
    return float(scatter * min(floor / scatter, 10) ** trust)


@cache
def _table() -> Array:
    """Tabulate μ − snr, μ′/v, μ′²/v and 1/v, each followed by its step to the next row."""
    snr = np.arange(_TABLE_END * _TABLE_STEPS + 2) / _TABLE_STEPS
    mean, z = rician_mean(snr), snr**2 / 4
    slope = np.sqrt(np.pi / 8) * snr * (i0e(z) + i1e(z))
    variance = snr**2 + 2 - mean**2
    information = np.maximum(slope**2 / variance, _LEAST_INFORMATION)
    values = np.column_stack([mean - snr, slope / variance, information, 1 / variance])
    return np.hstack([values[:-1], np.diff(values, axis=0)]).astype(np.float32)


@compiled
def _score(
    measured: Array,
    predicted: Array,
    floor: np.float32,
    table: Array,
    residual: Array,
    weights: Array,
    misfit: Array,
) -> None:
    per_step, end = np.float32(_TABLE_STEPS) / floor, np.float32(_TABLE_END * _TABLE_STEPS)
    for v in range(len(measured)):
        total = np.float32(0)
        for i in range(measured.shape[1]):
            size = abs(predicted[v, i])
            place = size * per_step
            place = place if place < end else end  # also catches NaN
            row = np.uint32(place)
            part = place - np.float32(row)
            error = measured[v, i] - size - floor * (table[row, 0] + part * table[row, 4])
            gain = table[row, 1] + part * table[row, 5]
            residual[v, i] = error * np.copysign(gain, predicted[v, i])
            weights[v, i] = table[row, 2] + part * table[row, 6]
            total += error * error * (table[row, 3] + part * table[row, 7])
        misfit[v] = total
