"""Finding the volumes whose brightness or contrast is not what the other volumes predict.

Each volume is reduced to two numbers that head motion hardly changes: the log of the mean
magnitude (brightness), and the log of the RMS over that mean (contrast). Each number is modelled
as a Gaussian process over the volumes, whose covariance is that of many simulated heads under the
series' own table. So the prediction allows for the inversion null and the noise floor.

With the precision matrix P, the leave-one-out residual of volume i is (Py)ᵢ / Pᵢᵢ, and its variance
is 1 / Pᵢᵢ. An outlier is a volume whose residual is large both in itself and in SDs.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from scipy.linalg import cholesky, lapack

from mcshore_bids.arrays import Array
from mcshore_bids.checks.design import contrasts, indicators, logarithm
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.kernel import recovery

# The thresholds and the prior were tuned on the scans of ``benchmarks.checks``.
#: An outlier's residual exceeds this many SDs,
_MIN_Z = 6.0
#: and this difference of logarithms, which is about 12%.
_MIN_RESIDUAL = 0.12

_HEADS = 600
#: A longer series is checked in parts, since the cost grows with the cube of the volumes.
_MAX_VOLUMES = 700
#: Hyperparameters, chosen for each scan: the anisotropy of the whole head relative to that of a
#: single fibre, and the SD of the independent error in the logarithm.
_ANISOTROPIES, _ERROR_SDS = (0.05, 0.3, 1.5), (0.01, 0.03, 0.1)
#: A further error, as a fraction of the brightest volumes, which matters near the null.
_ABSOLUTE_ERROR = 0.02
#: The log signal at a null may be this many times as low as at the inversion times beside it.
_NULL_DEPTH = 1.5


@dataclass(frozen=True)
class _Process:
    """One number for each volume, less its prior mean, and the two parts of its covariance."""

    values: Array
    isotropic: Array
    anisotropic: Array

    def covariance(self, kept: Array) -> Array:
        """Return the covariance under which the kept volumes best predict one another.

        The loss is the negative log likelihood of the residuals under Student's t, with 3 degrees
        of freedom so that outliers do not choose the hyperparameters.
        """
        among = np.ix_(kept, kept)
        parts = self.isotropic[among], self.anisotropic[among]

        def loss(choice: tuple[float, float]) -> float:
            errors, sd = _leave_one_out(self.values[kept], _combined(*parts, *choice))
            return float(np.sum(np.log(sd) + 2 * np.log1p((errors / sd) ** 2 / 3)))

        best = min(product(_ANISOTROPIES, _ERROR_SDS), key=loss)
        return _combined(self.isotropic, self.anisotropic, *best)


def brightness_outliers(
    magnitudes: Array, acquisition: Acquisition, groups: Array
) -> dict[int, str]:
    """Return, for the index of each outlier volume, a phrase that says how it differs.

    Parameters
    ----------
    magnitudes : (voxels, volumes)
        From `head_magnitudes`.
    acquisition
        Of those volumes.
    groups : (volumes,)
        Volumes with the same label, from 0 up, may share a gain without being outliers.
    """
    count, echoes = len(acquisition), acquisition.echo_times
    order = np.arange(count) if echoes is None else np.argsort(echoes, kind="stable")
    pieces = -(-count // _MAX_VOLUMES)
    pieces = max(pieces, len(acquisition.echoes)) if pieces > 1 else 1
    found: dict[int, str] = {}
    for part in np.array_split(order, pieces):
        processes = _processes(magnitudes[:, part], acquisition[part], groups[part])
        found |= {int(part[index]): text for index, text in _outliers(processes).items()}
    return found


def _combined(isotropic: Array, anisotropic: Array, anisotropy: float, sd: float) -> Array:
    covariance = isotropic + anisotropy**2 * anisotropic
    covariance[np.diag_indices_from(covariance)] += sd**2
    return covariance


def _outliers(processes: list[_Process]) -> dict[int, str]:
    """Remove the outliers one at a time, the worst first, since each biases the predictions."""
    kept, settled = np.ones(len(processes[0].values), bool), False
    while not settled:
        covariances = [process.covariance(kept) for process in processes]
        # Among few volumes, an outlier would inflate the SD that it is tested against.
        others = kept.copy()
        others[np.flatnonzero(kept)[_test(processes, covariances, kept)[1][0].argmax()]] = False
        covariances, settled = [process.covariance(others) for process in processes], True
        while kept.mean() > 0.5:
            scores = _outlier_scores(*_test(processes, covariances, kept)).max(axis=0)
            if not scores.any():
                break
            kept[np.flatnonzero(kept)[scores.argmax()]], settled = False, False
    found = {}
    for volume in np.flatnonzero(~kept):
        # Test each again among the good volumes, in case it was removed for another's fault.
        among = kept | (np.arange(len(kept)) == volume)
        errors, z = (each[:, kept[:volume].sum()] for each in _test(processes, covariances, among))
        brightness, contrast = _outlier_scores(errors, z)
        if brightness:
            found[int(volume)] = f"{np.exp(errors[0]):.2g} times as bright as predicted"
        elif contrast:
            found[int(volume)] = "another contrast than predicted"
    return found


def _test(processes: list[_Process], covariances: list[Array], kept: Array) -> tuple[Array, Array]:
    """Return the residuals (2, kept) in brightness and in contrast, and their absolute z scores."""
    results = [
        _leave_one_out(process.values[kept], covariance[np.ix_(kept, kept)])
        for process, covariance in zip(processes, covariances, strict=True)
    ]
    errors, sd = np.swapaxes(results, 0, 1)
    return errors, np.abs(errors) / sd


def _outlier_scores(errors: Array, z: Array) -> Array:
    return np.asarray(z * ((z > _MIN_Z) & (np.abs(errors) > _MIN_RESIDUAL)))


def _leave_one_out(values: Array, covariance: Array) -> tuple[Array, Array]:
    """Return the leave-one-out residuals of a Gaussian process, and their SDs."""
    # The precision is WᵀW. Its diagonal and one product take a quarter of the work of an inverse.
    whitening = lapack.dtrtri(cholesky(covariance.T, lower=True, check_finite=False), lower=True)[0]
    diagonal = np.einsum("ij,ij->j", whitening, whitening)
    return whitening @ values @ whitening / diagonal, diagonal**-0.5


def _processes(magnitudes: Array, acquisition: Acquisition, groups: Array) -> list[_Process]:
    """Return the processes of brightness and of contrast."""
    measured = _summaries(magnitudes.mean(axis=0), (magnitudes**2).mean(axis=0))
    isotropic, anisotropic = (_simulated_heads(acquisition, fibres) for fibres in (0, 1))
    # Beyond the simulated heads, the prior allows any overall level, a gain for each group, 5% for
    # each shell, and a larger error in the volumes that are hard to predict.
    shells = indicators(acquisition.shell_index)
    gains = (groups[:, None] == groups) & (groups >= 0)
    variances = _null_sd(measured[0], acquisition) ** 2 + _bundle_sd(measured[0], acquisition) ** 2
    both = 0.05**2 * shells @ shells.T + np.diag(variances)
    extras = (100 + 3**2 * gains + both, 1 + 0.05**2 * gains + both)
    return [
        _Process(
            own - np.median(own - plain.mean(axis=0)) - plain.mean(axis=0),
            np.atleast_2d(np.cov(plain.T)) + extra,
            (fibrous - plain).T @ (fibrous - plain) / _HEADS,
        )
        for own, plain, fibrous, extra in zip(measured, isotropic, anisotropic, extras, strict=True)
    ]


def _null_sd(levels: Array, acquisition: Acquisition) -> Array:
    """Return the extra SD (volumes,) of the log signal near an inversion null, where it is dark."""
    if (times := acquisition.recovery_times) is None:
        return np.zeros(len(levels))
    table = pd.DataFrame(
        {"level": levels, "shell": acquisition.shell_index, "time": times.round(3)}
    )
    table["level"] -= table.groupby("shell")["level"].transform("quantile", 0.75)
    # CSF nulls later than tissue, and shows only in the low shells, at the times to either side.
    cells = table.groupby(["shell", "time"])["level"].median().groupby("shell")
    beside = pd.concat([cells.shift(1), cells.shift(-1)], axis=1).max(axis=1).rename("beside")
    darkest = np.fmin(
        table.groupby("time")["level"].transform("median"),
        table.join(beside, on=["shell", "time"])["beside"] * _NULL_DEPTH,
    )
    return np.asarray(_ABSOLUTE_ERROR * np.clip(np.exp(-darkest) - 1, 0, 10))


def _bundle_sd(levels: Array, acquisition: Acquisition) -> Array:
    """Return the extra SD (volumes,) where one bundle fills the image, as in a phantom.

    At high b its signal peaks more sharply over the directions than the process allows. That
    shows in how much the volumes of the same contrast differ.
    """
    table = pd.DataFrame({"level": levels, "shell": acquisition.shell_index})
    alike = table.groupby(contrasts(acquisition))["level"]
    deviation = (
        (table["level"] - alike.transform("median")).abs().where(alike.transform("size") > 2)
    )
    typical = deviation.groupby(table["shell"]).transform("quantile", 0.7).fillna(0)
    return np.asarray(0.6 * typical * np.minimum(acquisition.bvals / 2500, 1) ** 2)


def _summaries(mean: Array, power: Array) -> Array:
    level = logarithm(mean)
    return np.array([level, logarithm(np.sqrt(power)) - level])


def _simulated_heads(acquisition: Acquisition, fibres: float) -> Array:
    """Return brightness and contrast (2, heads, volumes) of random mixtures of tissue, CSF and air.

    With `fibres` at 1 each head's tissue is one bundle, and at 0 the same heads are isotropic.
    Times are in seconds and diffusivities in mm²/s; the ranges span fixed tissue to 7 T.
    """
    rng = np.random.default_rng(0)

    def draw(low: float, high: float) -> Array:
        return np.exp(rng.uniform(np.log(low), np.log(high), (_HEADS, 1)))

    axes = rng.standard_normal((_HEADS, 3))
    alignment = (axes @ acquisition.bvecs.T) ** 2 / (axes**2).sum(axis=1, keepdims=True)
    weighting = acquisition.bvals * draw(0.2e-3, 1.6e-3) * (1 + fibres * (1.8 * alignment - 0.6))
    kurtosis, efficiency, t1 = draw(0.01, 0.6), draw(0.7, 1)[:, 0], draw(0.3, 2.2)
    tissue = (1 + kurtosis * weighting) ** (-1 / kurtosis)
    csf = draw(1, 3) * np.exp(-acquisition.bvals * draw(2e-3, 3.3e-3))
    csf *= recovery(acquisition, draw(2.5, 4.5)[:, 0], efficiency)
    if acquisition.echo_times is not None:
        delay = acquisition.echo_times - acquisition.echoes[0]
        tissue *= np.exp(-delay / draw(0.03, 0.12))
        csf *= np.exp(-delay / draw(0.1, 2))
    white, grey = (
        tissue * recovery(acquisition, t[:, 0], efficiency) for t in (t1, t1 * draw(1, 2))
    )
    floor, mixed = draw(0.005, 0.2), draw(0.05, 0.5)
    powers = np.square((white, grey, (1 - mixed) * grey + mixed * csf, csf, 0 * csf)) + floor**2
    # Some heads hold one kind of voxel alone, as a phantom or a small region does.
    weights = rng.gamma(draw(0.1, 2) * [1.5, 1.5, 1, 0.8, 0.5]).T[..., None] + 1e-9
    weights /= weights.sum(axis=0)
    return _summaries((weights * np.sqrt(powers)).sum(axis=0), (weights * powers).sum(axis=0))
