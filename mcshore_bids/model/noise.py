"""The noise of a scan, and how it enters a fit.

Magnitudes are fitted by quasi-likelihood: a magnitude m is compared with the mean μ(ŝ) that noise
gives the signed prediction ŝ: Rician for one coil, noncentral χ for several. That restores polarity
and removes the noise floor in one step. Unlike the likelihood it stays right after denoising or
interpolation, which lower the variance of m and leave its mean alone.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import hyp1f1, poch

from mcshore_bids.arrays import Array
from mcshore_bids.jit import compiled
from mcshore_bids.model.voxels import Rows

_TABLE_END = 64  # in units of the floor; beyond it μ(ŝ) − |ŝ| is below 0.016 for each coil
_TABLE_STEPS = 16
#: Least μ′² of a sample. Near ŝ = 0 the true one vanishes, and a step would overshoot.
_LEAST_SLOPE = 0.09
#: Noise adds 2σ² to m² for each coil. A start takes off more, as negative results are cut off.
_FLOOR_POWER = 2.5
#: A floor within this share of the residuals' scatter is taken to equal it.
_SAME_LEVEL = 0.06
#: Beyond this many standard deviations, a sample's weight falls as its squared residual.
_WILD = 3.5


@dataclass(frozen=True)
class Noise:
    """The typical noise of one scan.

    Attributes
    ----------
    sigma
        Standard deviation, which weighs the data against the priors.
    floor
        The σ of each channel that sets the mean of the magnitudes. ``None`` for signed data.
    coils
        The effective number of coils whose squares were summed. 1 is Rician noise.
    """

    sigma: float
    floor: float | None
    coils: float = 1.0


@dataclass(frozen=True)
class NoiseMap:
    """The noise of each voxel and volume.

    Attributes
    ----------
    sigma, floor : (voxels,)
        As in `Noise`, as float32. The floor of signed data is 0.
    levels : (volumes,)
        Each volume's standard deviation, in units of `sigma`.
    coils
    inverted
        Whether the signal can be negative. If not, a negative prediction must not pass for its
        magnitude, and μ goes on falling below ŝ = 0.
    """

    sigma: Array
    floor: Array
    levels: Array
    coils: float = 1.0
    inverted: bool = True

    @classmethod
    def uniform(cls, noise: Noise, voxels: int, levels: Array, inverted: bool = True) -> "NoiseMap":
        """Give every voxel the same noise."""
        sigma, floor = (np.full(voxels, v or 0, np.float32) for v in (noise.sigma, noise.floor))
        return cls(sigma, floor, levels, noise.coils, inverted)

    def __getitem__(self, rows: Rows) -> "NoiseMap":
        return replace(self, sigma=self.sigma[rows], floor=self.floor[rows])

    def typical(self) -> Noise:
        """Return the medians over the voxels."""
        return Noise(float(np.median(self.sigma)), float(np.median(self.floor)) or None, self.coils)


@dataclass(frozen=True)
class Comparison:
    """Samples against a prediction, each field (voxels, volumes).

    Attributes
    ----------
    error, slope
        m − μ(ŝ), which is 0 where a sample is missing, and μ′(ŝ).
    precision
        One over each sample's variance in units of σ², or 0 where it is missing.
    """

    error: Array
    slope: Array
    precision: Array

    def robust(self, sigma: Array) -> Array:
        """Return `precision`, lowered for wild samples.

        A sample is judged by the larger of `sigma` (voxels,) and its voxel's own scatter, so a
        poor start does not make every sample wild.
        """
        precision = np.empty_like(self.precision)
        _tame(self.error, self.precision, sigma, precision)
        return precision

    def score(self, precision: Array) -> tuple[Array, Array]:
        """Weigh the errors by `precision` (voxels, volumes).

        Returns
        -------
        residual : (voxels, volumes)
            μ′·(m − μ)·precision.
        misfit : (voxels,)
            The sum of (m − μ)²·precision.
        """
        residual = self.error * precision
        misfit = np.vecdot(residual, self.error)
        residual *= self.slope
        return residual, misfit

    def information(self, precision: Array) -> Array:
        """Return μ′²·precision, what each sample says of ŝ."""
        return np.asarray(np.maximum(np.square(self.slope), np.float32(_LEAST_SLOPE)) * precision)


@dataclass(frozen=True)
class Samples:
    """Measured signals with their noise.

    Attributes
    ----------
    values : (voxels, volumes)
        As float32, and NaN where a sample is missing.
    noise
        Of the same voxels and volumes.
    """

    values: Array
    noise: NoiseMap

    def __getitem__(self, rows: Rows) -> "Samples":
        return Samples(self.values[rows], self.noise[rows])

    def compare(self, predicted: Array) -> Comparison:
        """Compare the samples with a signed float32 prediction (voxels, volumes)."""
        noise, parts = self.noise, np.empty((3, *predicted.shape), np.float32)
        weights = noise.levels.astype(np.float32) ** -2
        table = _table(noise.coils)
        _compare(self.values, predicted, noise.floor, weights, table, noise.inverted, *parts)
        return Comparison(*parts)

    def as_signed(self, signed: Array) -> "Samples":
        """Take these magnitudes with their sign restored, and remove a rough share of the floor."""
        noise = self.noise
        power = np.square(signed) - _FLOOR_POWER * noise.coils * noise.floor[:, None] ** 2
        values = np.copysign(np.sqrt(np.maximum(power, 0)), signed)
        return Samples(values, replace(noise, floor=0 * noise.floor))


def rician_mean(snr: ArrayLike, coils: ArrayLike = 1.0) -> Array:
    """Return the mean magnitude of a signal in noise of σ = 1 in each channel.

    Parameters
    ----------
    snr
        The signal, over σ.
    coils
        The number of coils whose squares are summed. It need not be whole.
    """
    return np.asarray(np.sqrt(2) * poch(coils, 0.5) * hyp1f1(-0.5, coils, -np.square(snr) / 2))


def refine_floor(
    measured: Array, predicted: Array, floor: float, scatter: float, coils: float = 1.0
) -> float:
    """Return the floor at which the weak samples have their expected mean.

    Parameters
    ----------
    measured, predicted : (voxels, volumes)
        Magnitudes, NaN where they are missing, and their signed fit.
    floor
        The value to start from.
    scatter
        The residuals' standard deviation. With few weak samples the result stays near it.
    coils

    Returns
    -------
    float
        In the units of `measured`.
    """
    height = float(rician_mean(0, coils) / rician_mean(0))
    weak = (np.abs(predicted) < 2 * max(floor * height, scatter)) & ~np.isnan(measured)
    stride = max(1, int(weak.sum()) // 50_000)
    magnitude, signal = (part[weak][None, ::stride].astype("f4") for part in (measured, predicted))
    pull, rician = 10.0, scatter / height  # as many samples as this vote for `scatter`
    for _ in range(3):
        noise = NoiseMap.uniform(Noise(scatter, floor, coils), 1, np.ones(signal.size))
        found = Samples(magnitude, noise).compare(signal)
        slope = (magnitude - found.error - signal * found.slope)[0] / floor
        gradient = slope @ found.error[0] + pull * (rician - floor)
        floor = max(floor + float(gradient / (slope @ slope + pull)), floor / 4)
    # In one coil's raw images the two are equal, and `scatter` is the better estimate.
    trust = np.clip(abs(np.log(floor / rician)) / _SAME_LEVEL - 1, 0, 1)
    return float(rician * min(floor / rician, 10) ** trust)


@lru_cache(maxsize=8)
def _table(coils: float) -> Array:
    """Tabulate μ − snr, μ′ and one over the variance, each followed by its step to the next row."""
    snr = np.arange(_TABLE_END * _TABLE_STEPS + 2) / _TABLE_STEPS
    mean = rician_mean(snr, coils)
    slope = rician_mean(0, coils) * snr / (2 * coils) * hyp1f1(0.5, coils + 1, -(snr**2) / 2)
    values = np.column_stack([mean - snr, slope, 1 / (snr**2 + 2 * coils - mean**2)])
    return np.hstack([values[:-1], np.diff(values, axis=0)]).astype(np.float32)


@compiled
def _compare(
    measured: Array,
    predicted: Array,
    floors: Array,
    weights: Array,
    table: Array,
    inverted: bool,
    error: Array,
    slope: Array,
    precision: Array,
) -> None:
    end, zero = np.float32(_TABLE_END * _TABLE_STEPS), np.float32(0)
    for v in range(len(measured)):
        floor = floors[v]
        if floor > 0:
            per_step = np.float32(_TABLE_STEPS) / floor
            for i in range(measured.shape[1]):
                size = abs(predicted[v, i])
                place = size * per_step
                place = place if place < end else end  # also catches NaN
                row = np.uint32(place)
                part = place - np.float32(row)
                error[v, i] = size + floor * (table[row, 0] + part * table[row, 3])
                slope[v, i] = np.copysign(table[row, 1] + part * table[row, 4], predicted[v, i])
                precision[v, i] = table[row, 2] + part * table[row, 5]
            if not inverted:
                for i in range(measured.shape[1]):
                    if predicted[v, i] < 0:
                        error[v, i] = 2 * floor * table[0, 0] - error[v, i]
                        slope[v, i] = -slope[v, i]
        else:
            error[v], slope[v], precision[v] = predicted[v], 1, 1
        for i in range(measured.shape[1]):
            missing = np.isnan(measured[v, i])
            error[v, i] = zero if missing else measured[v, i] - error[v, i]
            precision[v, i] *= zero if missing else weights[i]


@compiled
def _tame(error: Array, precision: Array, sigma: Array, tamed: Array) -> None:
    for v in range(len(error)):
        total, count = np.float32(0), np.float32(1e-6)
        for i in range(error.shape[1]):
            total += abs(error[v, i]) * np.sqrt(precision[v, i])
            count += np.float32(precision[v, i] > 0)
        limit = np.float32(_WILD * max(sigma[v], np.sqrt(np.pi / 2) * total / count)) ** 2
        for i in range(error.shape[1]):
            tamed[v, i] = precision[v, i] * limit / max(limit, error[v, i] ** 2 * precision[v, i])
