"""Finding the volumes whose brightness or contrast is not what the others predict.

Each volume is reduced to two numbers that motion leaves alone: the logarithm of the head's mean
magnitude, and of the ratio of its root mean square to that mean. Each is taken as a Gaussian
process over the volumes, with the covariance of many plausible heads under the series' own table.
So the prediction knows of the inversion null and the noise floor, and knows where it is unsure.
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

_HEADS = 600
#: A longer series is checked in parts, since the cost grows with the cube of the volumes.
_MOST_VOLUMES = 700
#: A volume is odd beyond this many standard deviations, and this error of the logarithm.
_LEAST_Z, _LEAST_ERROR = 6.0, 0.12
#: The scan chooses among these: how much of a single fibre's anisotropy its mean shows, and the
#: scatter of the logarithm that nothing explains.
_ANISOTROPIES, _SCATTERS = (0.05, 0.3, 1.5), (0.01, 0.03, 0.1)
#: A further error, as a share of the brightest volumes, which matters near the null.
_ABSOLUTE_ERROR = 0.02
#: The logarithm at a null lies this many times as low as at the times beside it.
_NULL_DEPTH = 1.5


@dataclass(frozen=True)
class _Process:
    """One number's deviations (volumes,) from the plausible mean, and their covariances."""

    values: Array
    isotropic: Array
    anisotropic: Array

    def covariance(self, kept: Array) -> Array:
        """Return the covariance under which the kept volumes best predict one another."""
        among = np.ix_(kept, kept)
        values, isotropic, anisotropic = (
            self.values[kept],
            self.isotropic[among],
            self.anisotropic[among],
        )

        def loss(choice: tuple[float, float]) -> float:
            errors, spreads = _errors(values, _mixed(isotropic, anisotropic, *choice))
            return float(np.sum(np.log(spreads) + 2 * np.log1p((errors / spreads) ** 2 / 3)))

        best = min(product(_ANISOTROPIES, _SCATTERS), key=loss)
        return _mixed(self.isotropic, self.anisotropic, *best)


def odd_brightness(magnitudes: Array, acquisition: Acquisition, groups: Array) -> dict[int, str]:
    """Compare each volume with what the others predict of it.

    Parameters
    ----------
    magnitudes : (voxels, volumes)
        From `head_magnitudes`.
    acquisition
        Of those volumes.
    groups : (volumes,)
        Volumes with one label from 0 up may share a gain, which is not held against them.

    Returns
    -------
    dict
        For the index of each odd volume, how it differs.
    """
    count, echoes = len(acquisition), acquisition.echo_times
    order = np.arange(count) if echoes is None else np.argsort(echoes, kind="stable")
    pieces = -(-count // _MOST_VOLUMES)
    pieces = max(pieces, len(acquisition.echoes)) if pieces > 1 else 1
    odd: dict[int, str] = {}
    for part in np.array_split(order, pieces):
        processes = _processes(magnitudes[:, part], acquisition[part], groups[part])
        odd |= {int(part[place]): text for place, text in _set_aside(processes).items()}
    return odd


def _mixed(isotropic: Array, anisotropic: Array, anisotropy: float, scatter: float) -> Array:
    covariance = isotropic + anisotropy**2 * anisotropic
    covariance[np.diag_indices_from(covariance)] += scatter**2
    return covariance


def _set_aside(processes: list[_Process]) -> dict[int, str]:
    """Remove the worst volume for as long as it is odd, since it spoils the others' predictions."""
    kept, settled = np.ones(len(processes[0].values), bool), False
    while not settled:
        covariances = [process.covariance(kept) for process in processes]
        # Among few volumes, a wrong one would widen the limits that it is judged by.
        others = kept.copy()
        others[np.flatnonzero(kept)[_judge(processes, covariances, kept)[1][0].argmax()]] = False
        covariances, settled = [process.covariance(others) for process in processes], True
        while kept.mean() > 0.5:
            oddness = _oddness(*_judge(processes, covariances, kept)).max(axis=0)
            if not oddness.any():
                break
            kept[np.flatnonzero(kept)[oddness.argmax()]], settled = False, False
    odd = {}
    for volume in np.flatnonzero(~kept):
        # One that was only blamed for its neighbours is cleared here.
        among = kept | (np.arange(len(kept)) == volume)
        errors, z = (each[:, kept[:volume].sum()] for each in _judge(processes, covariances, among))
        oddness = _oddness(errors, z)
        if oddness[0]:
            odd[int(volume)] = f"{np.exp(errors[0]):.2g} times as bright as predicted"
        elif oddness[1]:
            odd[int(volume)] = "another contrast than predicted"
    return odd


def _judge(processes: list[_Process], covariances: list[Array], kept: Array) -> tuple[Array, Array]:
    """Return the errors (2, kept) of the two numbers, and their z scores."""
    errors, spreads = np.swapaxes(
        [
            _errors(process.values[kept], covariance[np.ix_(kept, kept)])
            for process, covariance in zip(processes, covariances, strict=True)
        ],
        0,
        1,
    )
    return errors, np.abs(errors) / spreads


def _oddness(errors: Array, z: Array) -> Array:
    return np.asarray(z * ((z > _LEAST_Z) & (np.abs(errors) > _LEAST_ERROR)))


def _errors(values: Array, covariance: Array) -> tuple[Array, Array]:
    """Return the leave-one-out errors of a Gaussian process, and their standard deviations."""
    # The precision is WᵀW. Its diagonal and one product take a quarter of the work of an inverse.
    whitening = lapack.dtrtri(cholesky(covariance.T, lower=True, check_finite=False), lower=True)[0]
    diagonal = np.einsum("ij,ij->j", whitening, whitening)
    return whitening @ values @ whitening / diagonal, diagonal**-0.5


def _processes(magnitudes: Array, acquisition: Acquisition, groups: Array) -> list[_Process]:
    measured = _summaries(magnitudes.mean(axis=0), (magnitudes**2).mean(axis=0))
    isotropic, anisotropic = (_plausible_heads(acquisition, fibres) for fibres in (0, 1))
    shells = indicators(acquisition.shell_index)
    shared = 0.05**2 * shells @ shells.T
    gains = (groups[:, None] == groups) & (groups >= 0)
    doubt = np.diag(sum(each(measured[0], acquisition) ** 2 for each in (_darkness, _fibrousness)))
    freedom = (100 + 3**2 * gains + shared + doubt, 1 + 0.05**2 * gains + shared + doubt)
    return [
        _Process(
            own - np.median(own - plain.mean(axis=0)) - plain.mean(axis=0),
            np.atleast_2d(np.cov(plain.T)) + free,
            (fibrous - plain).T @ (fibrous - plain) / _HEADS,
        )
        for own, plain, fibrous, free in zip(measured, isotropic, anisotropic, freedom, strict=True)
    ]


def _darkness(levels: Array, acquisition: Acquisition) -> Array:
    """Return the error (volumes,) to expect of the logarithm at an inversion time that is dark."""
    if (times := acquisition.inversion_times) is None:
        return np.zeros(len(levels))
    table = pd.DataFrame(
        {"level": levels, "shell": acquisition.shell_index, "time": times.round(3)}
    )
    table["level"] -= table.groupby("shell")["level"].transform("quantile", 0.75)
    # Fluid nulls later than tissue, and shows only in the low shells, at the times to either side.
    cells = table.groupby(["shell", "time"])["level"].median().groupby("shell")
    beside = pd.concat([cells.shift(1), cells.shift(-1)], axis=1).max(axis=1).rename("beside")
    darkest = np.fmin(
        table.groupby("time")["level"].transform("median"),
        table.join(beside, on=["shell", "time"])["beside"] * _NULL_DEPTH,
    )
    return np.asarray(_ABSOLUTE_ERROR * np.clip(np.exp(-darkest) - 1, 0, 10))


def _fibrousness(levels: Array, acquisition: Acquisition) -> Array:
    """Return the error (volumes,) to expect where one bundle fills the image, as in a phantom.

    At high b its signal peaks more sharply than any Gaussian process allows.
    """
    table = pd.DataFrame({"level": levels, "shell": acquisition.shell_index})
    alike = table.groupby(contrasts(acquisition))["level"]
    spread = (table["level"] - alike.transform("median")).abs().where(alike.transform("size") > 2)
    typical = spread.groupby(table["shell"]).transform("quantile", 0.7).fillna(0)
    return np.asarray(0.6 * typical * np.minimum(acquisition.bvals / 2500, 1) ** 2)


def _summaries(mean: Array, power: Array) -> Array:
    level = logarithm(mean)
    return np.array([level, logarithm(np.sqrt(power)) - level])


def _plausible_heads(acquisition: Acquisition, fibres: float) -> Array:
    """Return the two numbers (2, heads, volumes) of heads of white matter, cortex, fluid and air.

    The same heads come with and without `fibres`, which all run one way.
    """
    rng = np.random.default_rng(0)

    def draw(low: float, high: float) -> Array:
        return np.exp(rng.uniform(np.log(low), np.log(high), (_HEADS, 1)))

    axes = rng.standard_normal((_HEADS, 3))
    alignment = (axes @ acquisition.bvecs.T) ** 2 / (axes**2).sum(axis=1, keepdims=True)
    weighting = acquisition.bvals * draw(0.2e-3, 1.6e-3) * (1 + fibres * (1.8 * alignment - 0.6))
    kurtosis, efficiency, t1 = draw(0.01, 0.6), draw(0.7, 1)[:, 0], draw(0.3, 2.2)
    tissue = (1 + kurtosis * weighting) ** (-1 / kurtosis)
    fluid = draw(1, 3) * np.exp(-acquisition.bvals * draw(2e-3, 3.3e-3))
    fluid *= recovery(acquisition, draw(2.5, 4.5)[:, 0], efficiency)
    if acquisition.echo_times is not None:
        delay = acquisition.echo_times - acquisition.echoes[0]
        tissue *= np.exp(-delay / draw(0.03, 0.12))
        fluid *= np.exp(-delay / draw(0.1, 2))
    white, grey = (
        tissue * recovery(acquisition, t[:, 0], efficiency) for t in (t1, t1 * draw(1, 2))
    )
    floor, mixed = draw(0.005, 0.2), draw(0.05, 0.5)
    voxels = (white, grey, (1 - mixed) * grey + mixed * fluid, fluid, 0 * fluid)
    powers = np.square(voxels) + floor**2
    # Some hold one kind of voxel alone, as a phantom or a small region does.
    shares = rng.gamma(draw(0.1, 2) * [1.5, 1.5, 1, 0.8, 0.5]).T[..., None] + 1e-9
    shares /= shares.sum(axis=0)
    return _summaries((shares * np.sqrt(powers)).sum(axis=0), (shares * powers).sum(axis=0))
