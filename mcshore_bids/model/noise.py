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

from mcshore_bids.arrays import Array, RowArrays
from mcshore_bids.jit import compiled
from mcshore_bids.model.least_squares import lanes
from mcshore_bids.model.voxels import Rows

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
        # Copies, since Numba would compile its loops again for a view of a read-only file.
        return replace(self, sigma=np.array(self.sigma[rows]), floor=np.array(self.floor[rows]))

    def typical(self) -> Noise:
        """Return the medians over the voxels."""
        return Noise(float(np.median(self.sigma)), float(np.median(self.floor)) or None, self.coils)


@dataclass
class Mismatch(RowArrays):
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

    def robust(self, sigma: Array, bands: Array) -> Array:
        """Return `precision`, lowered for wild samples.

        A sample is judged by the largest of `sigma` (voxels,), its voxel's scatter, and that of
        its band there. So a poor start makes nothing wild, and the few volumes at b = 0, which
        alone may show free water, cannot be outvoted by the many others.

        Parameters
        ----------
        sigma : (voxels,)
        bands : (volumes,)
            Each volume's band of b-values, from 0.
        """
        tamed = np.empty(self.error.T.shape, np.float32)
        _tame(lanes(self.error), lanes(self.precision), sigma, bands, tamed)
        return tamed.T

    def score(self, precision: Array) -> tuple[Array, Array]:
        """Weigh the errors by `precision` (voxels, volumes).

        Returns
        -------
        residual : (voxels, volumes)
            μ′·(m − μ)·precision.
        misfit : (voxels,)
            The sum of (m − μ)²·precision.
        """
        residual, misfit = np.empty(self.error.T.shape, "f4"), np.zeros(len(self.error), "f4")
        _score(lanes(self.error), lanes(self.slope), lanes(precision), residual, misfit)
        return residual.T, misfit

    def information(self, precision: Array) -> Array:
        """Return μ′²·precision, what each sample says of ŝ."""
        weights = np.empty(self.slope.T.shape, np.float32)
        _inform(lanes(self.slope), lanes(precision), weights)
        return weights.T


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

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", lanes(self.values).T)

    def __getitem__(self, rows: Rows) -> "Samples":
        return Samples(self.values[rows], self.noise[rows])

    @property
    def count(self) -> Array:
        """The number of samples that each voxel has."""
        return np.asarray(self.values.shape[1] - np.isnan(self.values).sum(axis=1, dtype=np.int32))

    def compare(self, predicted: Array) -> Mismatch:
        """Compare the samples with a signed float32 prediction (voxels, volumes)."""
        noise, parts = self.noise, np.empty((3, *predicted.T.shape), np.float32)
        weights = noise.levels.astype(np.float32) ** -2
        shape = np.float32(2 * noise.coils), _variance_deficit(noise.coils), noise.inverted
        _compare(self.values.T, lanes(predicted), noise.floor, weights, *shape, *parts)
        return Mismatch(*parts.mT)

    def as_signed(self, signed: Array) -> "Samples":
        """Take these magnitudes with their sign restored, and remove a rough share of the floor."""
        noise = self.noise
        values = np.square(signed)
        values -= _FLOOR_POWER * noise.coils * noise.floor[:, None] ** 2
        np.copysign(np.sqrt(np.maximum(values, 0, out=values), out=values), signed, out=values)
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
    magnitude, signal = (part[weak][::stride, None].astype("f4") for part in (measured, predicted))
    pull, rician = 10.0, scatter / height  # as many samples as this vote for `scatter`
    for _ in range(3):
        noise = NoiseMap.uniform(Noise(scatter, floor, coils), len(signal), np.ones(1))
        found = Samples(magnitude, noise).compare(signal)
        slope = (magnitude - found.error - signal * found.slope)[:, 0] / floor
        gradient = slope @ found.error[:, 0] + pull * (rician - floor)
        floor = max(floor + float(gradient / (slope @ slope + pull)), floor / 4)
    # In one coil's raw images the two are equal, and `scatter` is the better estimate.
    trust = np.clip(abs(np.log(floor / rician)) / _SAME_LEVEL - 1, 0, 1)
    return float(rician * min(floor / rician, 10) ** trust)


@lru_cache(maxsize=8)
def _variance_deficit(coils: float) -> Array:
    """Fit 1 − var(m), to about 10⁻³, with the powers 1 to 7 of u = 1/(1 + snr²/(4·coils)).

    Since μ² = snr² + 2·coils − var(m), that gives μ too, in a loop that has no table to look up.
    """
    u = np.cos(np.linspace(0, 1.45, 80)) ** 2
    power = 4 * coils * (1 / u - 1)
    deficit = 1 - 2 * coils - power + rician_mean(np.sqrt(power), coils) ** 2
    return np.linalg.lstsq(u[:, None] ** np.arange(1, 8), deficit)[0].astype(np.float32)


@compiled
def _compare(
    measured: Array,
    predicted: Array,
    floors: Array,
    weights: Array,
    channels: np.float32,
    series: Array,
    inverted: bool,
    error: Array,
    slope: Array,
    precision: Array,
) -> None:
    zero, one, two = np.float32(0), np.float32(1), np.float32(2)
    c1, c2, c3, c4, c5, c6, c7 = series
    _, d2, d3, d4, d5, d6, d7 = series * np.arange(1, 8).astype(np.float32)
    count, magnitudes, powers = len(floors), floors.any(), floors * floors
    scales, pure = one / (two * channels * powers), floors * np.sqrt(channels - one + series.sum())
    for i, weight in enumerate(weights):
        if magnitudes:
            for v in range(count):
                signal = predicted[i, v]
                u = one / (one + signal * signal * scales[v])
                deficit = u * (c1 + u * (c2 + u * (c3 + u * (c4 + u * (c5 + u * (c6 + u * c7))))))
                change = c1 + u * (d2 + u * (d3 + u * (d4 + u * (d5 + u * (d6 + u * d7)))))
                mean = np.sqrt(signal * signal + powers[v] * (channels - one + deficit))
                rate = signal * (one - change * u * u / (two * channels)) / mean
                mirrored = (signal < zero) & (not inverted)
                image = two * pure[v] - mean
                error[i, v] = image if mirrored else mean
                slope[i, v] = -rate if mirrored else rate
                precision[i, v] = weight / (one - deficit)
        else:
            for v in range(count):
                error[i, v], slope[i, v], precision[i, v] = predicted[i, v], one, weight
        for v in range(count):
            missing, difference = np.isnan(measured[i, v]), measured[i, v] - error[i, v]
            error[i, v] = zero if missing else difference
            precision[i, v] *= zero if missing else one


@compiled
def _score(error: Array, slope: Array, precision: Array, residual: Array, misfit: Array) -> None:
    for i in range(len(error)):
        for v in range(len(misfit)):
            weighted = error[i, v] * precision[i, v]
            misfit[v] += weighted * error[i, v]
            residual[i, v] = weighted * slope[i, v]


@compiled
def _inform(slope: Array, precision: Array, weights: Array) -> None:
    least = np.float32(_LEAST_SLOPE)
    for i in range(len(slope)):
        for v in range(slope.shape[1]):
            weights[i, v] = max(slope[i, v] * slope[i, v], least) * precision[i, v]


@compiled
def _tame(error: Array, precision: Array, sigma: Array, bands: Array, tamed: Array) -> None:
    shape = (bands.max() + 1, len(sigma))
    sums, counts = np.zeros(shape, np.float32), np.full(shape, 1e-6, np.float32)
    for i, band in enumerate(bands):
        for v in range(len(sigma)):
            sums[band, v] += abs(error[i, v]) * np.sqrt(precision[i, v])
            counts[band, v] += np.float32(precision[i, v] > 0)
    limits = np.empty(shape, np.float32)
    for v in range(len(sigma)):
        overall = sums[:, v].sum() / counts[:, v].sum()
        for band in range(len(sums)):
            scatter = np.sqrt(np.pi / 2) * max(sums[band, v] / counts[band, v], overall)
            limits[band, v] = (_WILD * max(scatter, sigma[v])) ** 2
    for i, band in enumerate(bands):
        for v in range(len(sigma)):
            square, limit = error[i, v] * error[i, v] * precision[i, v], limits[band, v]
            tamed[i, v] = precision[i, v] * (limit / max(limit, square))
