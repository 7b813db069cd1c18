"""The relaxation kernel that every method shares."""

import numpy as np
from numpy.typing import ArrayLike

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition

#: Diffusivity of free water at body temperature, in mm²/s.
FW_DIFFUSIVITY = 3.0e-3


def recovery(acquisition: Acquisition, t1: ArrayLike, efficiency: ArrayLike = 1.0) -> Array:
    """Return the signed longitudinal magnetisation, as a share of its relaxed value.

    R = 1 − (1 + η)·exp(−TI/T1) + η·exp(−TR/T1). With η = 1 and no repetition time this is the
    first factor in equations 4 and 8 of Bogusz and Pieciak. A volume without inversion has TI = TR.

    Parameters
    ----------
    acquisition : Acquisition
    t1 : array_like
        In seconds.
    efficiency : array_like
        The inversion efficiency η: one number, or one for each T1.

    Returns
    -------
    (..., volumes) ndarray
        The leading axes are those of `t1`. Without inversion times it is 1.
    """
    rate = 1 / np.asarray(t1, float)[..., None]
    eta = np.asarray(efficiency, float)[..., None]
    if acquisition.recovery_times is None:
        return np.ones((*rate.shape[:-1], len(acquisition)))
    signal = 1 - (1 + eta) * np.exp(-acquisition.recovery_times * rate)
    if acquisition.repetition_times is not None:
        signal += eta * np.exp(-acquisition.repetition_times * rate)
    return signal


def recovery_and_slope(
    acquisition: Acquisition, t1: Array, efficiency: float
) -> tuple[Array, Array]:
    """Return `recovery` and its derivative in log T1, in single precision.

    Parameters
    ----------
    acquisition : Acquisition
    t1 : (n,) ndarray
        In seconds.
    efficiency : float
        The inversion efficiency η.

    Returns
    -------
    signal, slope : (n, volumes) ndarray of float32
        In Fortran order.
    """
    if acquisition.recovery_times is None:
        shape = (len(acquisition), len(t1))
        return np.ones(shape, np.float32).T, np.zeros(shape, np.float32).T
    rate = (1 / t1).astype(np.float32)
    slope = np.outer(acquisition.recovery_times.astype(np.float32), rate)
    signal = np.exp(np.float32(np.log1p(efficiency)) - slope)
    np.negative(signal, out=signal)
    slope *= signal
    if (repetition := acquisition.repetition_time) is None:
        signal += 1
    else:
        cycles = np.outer(np.asarray(repetition, np.float32), rate)
        left_over = np.float32(efficiency) * np.exp(-cycles)
        signal += 1 + left_over
        slope += left_over * cycles
    return signal.T, slope.T


def t1_grid(points: int = 50) -> Array:
    """Return the paper's geometric grid of T1 values, which equation 10 runs over.

    Parameters
    ----------
    points : int

    Returns
    -------
    (points,) ndarray
        In seconds, from 0.01 to 5.
    """
    return np.geomspace(0.01, 5.0, points)
