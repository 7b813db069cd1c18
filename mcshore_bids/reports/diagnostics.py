"""What a fit leaves unexplained, reduced to tables that are small enough to keep."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.kernel import recovery

#: With fewer inversion times, a recovery curve can pass through a wrong one.
_FEWEST_TIMES = 5
#: The T1 values, in seconds, whose mixtures count as a smooth recovery curve.
_SMOOTH_T1 = np.geomspace(0.3, 5.0, 30)
#: Below this share of a voxel's largest signal, it is near its null.
_NEAR_NULL = 0.15
#: A scale error stands out above this size, this many standard errors, and this many times the
#: median of the other inversion times.
_LEAST_ERROR, _LEAST_Z, _LEAST_CONTRAST = 0.06, 5.0, 4.0
#: A residual stands out above this many times that of every other inversion time.
_LEAST_RMSE_RATIO = 2.0


@dataclass(frozen=True)
class OddTime:
    """An inversion time, in seconds, that disagrees with the others, and how it does."""

    inversion_time: float
    finding: str


def acquisition_table(acquisition: Acquisition, volumes: Array | None = None) -> pd.DataFrame:
    """Return one row for each volume. `shell` is the mean b-value of the volume's shell.

    Parameters
    ----------
    acquisition
        Of the volumes to list.
    volumes : (volumes,), optional
        Their numbers. By default they count from 0.

    Returns
    -------
    DataFrame
        With b in s/mm² and times in seconds, NaN where unknown.
    """
    shells = np.r_[0, acquisition.shells.round()]
    times = {"inversion_time": acquisition.inversion_times, "echo_time": acquisition.echo_times}
    return pd.DataFrame(
        {
            "volume": acquisition.numbers if volumes is None else volumes,
            "bval": acquisition.bvals,
            "shell": shells[acquisition.shell_index],
            **{name: np.nan if values is None else values for name, values in times.items()},
        }
    )


def reference_image(data: Array, acquisition: Acquisition) -> Array:
    """Return the mean magnitude (x, y, z) of the least weighted, most recovered volumes.

    Parameters
    ----------
    data : (x, y, z, volumes)
        The series.
    acquisition
        Of its volumes.
    """
    chosen = acquisition.echo_mask()
    chosen = chosen & (acquisition.shell_index == acquisition.shell_index[chosen].min())
    if (times := acquisition.inversion_times) is not None:
        chosen &= times >= np.quantile(times[chosen], 0.8)
    volumes = np.abs(data[..., np.flatnonzero(chosen)[:8]])
    return np.asarray(np.ma.masked_invalid(volumes).mean(axis=-1).filled(0))


def voxels_at_percentiles(image: Array, percentiles: tuple[float, ...]) -> Array:
    """Return the indices (n, 3) of the voxels that hold those percentiles of a positive map.

    Parameters
    ----------
    image : (x, y, z)
        Only its finite, positive voxels are ranked.
    percentiles
        From 0 to 100.
    """
    candidates = np.argwhere(np.isfinite(image) & (image > 0))
    if not len(candidates):
        return candidates
    ranked = candidates[np.argsort(image[tuple(candidates.T)])]
    return ranked[np.round(np.array(percentiles) / 100 * (len(ranked) - 1)).astype(int)]


def as_measured(measured: Array, predicted: Array) -> Array:
    """Return a signed prediction, or its magnitude if that is what the images hold.

    Parameters
    ----------
    measured, predicted : (voxels, volumes)
        The prediction is signed.
    """
    magnitude = np.abs(predicted)
    return magnitude if np.nansum(measured * (magnitude - predicted)) > 0 else predicted


def odd_inversion_times(
    acquisition: Acquisition, measured: Array, predicted: Array
) -> list[OddTime]:
    """Find the inversion times whose images are wrongly scaled, or fitted far worse than the rest.

    Parameters
    ----------
    measured, predicted : (voxels, volumes)
        A sample of the brain. The prediction is signed.
    """
    if acquisition.inversion_times is None or not len(measured):
        return []
    times = acquisition.inversion_times.round(4)
    expected = as_measured(measured, predicted)
    residual = (measured - expected) * np.where(expected == predicted, 1, -1)
    volumes = _best_covered_shell(acquisition, times)
    # Near its null a magnitude is lifted by noise, and says nothing of the image's scale.
    floor = np.maximum(3 * residual.std(), _NEAR_NULL * np.abs(predicted).max(axis=1))
    trusted = np.where(np.abs(predicted) > floor[:, None], predicted, 0)
    curves = [
        pd.DataFrame(values[:, volumes].T, dtype=float).groupby(times[volumes]).mean()
        for values in (residual, trusted)
    ]
    return _wrongly_scaled(*curves) or _poorly_fitted(times, residual)


def _best_covered_shell(acquisition: Acquisition, times: Array) -> Array:
    """Select the lowest of the shells that have the most inversion times, at the first echo."""
    index, echo = acquisition.shell_index, acquisition.echo_mask()
    shells = [echo & (index == shell) for shell in np.unique(index)]
    return max(shells, key=lambda volumes: len(np.unique(times[volumes])))


def _wrongly_scaled(residual: pd.DataFrame, predicted: pd.DataFrame) -> list[OddTime]:
    """Set aside the inversion time that best explains the residuals, for as long as it stands out.

    Both tables have a row for each inversion time and a column for each voxel.
    """
    odd: list[OddTime] = []
    least_z = _LEAST_Z
    while len(residual) >= _FEWEST_TIMES:
        errors, z = _scale_errors(residual, predicted)
        time = z.idxmax()
        residual, predicted = residual.drop(time), predicted.drop(time)
        usual = _scale_errors(residual, predicted)[0].abs().median()
        if z[time] < least_z or abs(errors[time]) < max(_LEAST_ERROR, _LEAST_CONTRAST * usual):
            break
        # A much weaker finding may be a side effect of this one. If not, the next run shows it.
        least_z = max(least_z, z[time] / 2)
        way = "brighter" if errors[time] > 0 else "darker"
        finding = f"are about {abs(errors[time]):.0%} {way} than the other inversion times predict"
        odd.append(OddTime(time, finding))
    return odd


def _scale_errors(residual: pd.DataFrame, predicted: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Estimate each inversion time's relative scale error, were it the only one, and its z score.

    A fit bends towards a wrong image, and a simple model misses real tissue, but both only add a
    smooth recovery curve to a voxel's residuals. What is left once those curves are projected out
    is regressed on the predicted signal.
    """
    rough = _without_recovery(residual.index.to_numpy())
    left = rough @ residual.to_numpy()
    information = (predicted**2).sum(axis=1) * np.diag(rough) + np.finfo(float).tiny
    errors = (predicted * left).sum(axis=1) / information
    noise = np.sqrt((left**2).sum(axis=0).mean() / np.trace(rough)) + np.finfo(float).eps
    return errors, errors.abs() * np.sqrt(information) / noise


def _without_recovery(times: Array) -> Array:
    """Return the projection (times, times) that removes any mixture of recovery curves."""
    unweighted = Acquisition(np.zeros(len(times)), np.zeros((len(times), 3)), inversion_times=times)
    _, strengths, curves = np.linalg.svd(recovery(unweighted, _SMOOTH_T1), full_matrices=False)
    smooth = curves[: min(np.sum(strengths > 0.005 * strengths[0]), len(times) - 2)]
    return np.asarray(np.eye(len(times)) - smooth.T @ smooth)


def _poorly_fitted(times: Array, residual: Array) -> list[OddTime]:
    rmse = np.sqrt(pd.Series((residual**2).mean(axis=0)).groupby(times).mean()).sort_values()
    if len(rmse) < _FEWEST_TIMES or not rmse.iloc[-1] > _LEAST_RMSE_RATIO * rmse.iloc[-2] > 0:
        return []
    ratio = rmse.iloc[-1] / rmse.iloc[-2]
    return [OddTime(rmse.index[-1], f"leave {ratio:.1f} times the residual of any other")]
