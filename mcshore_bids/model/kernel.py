"""The relaxation kernel that every method shares."""

import numpy as np
from numpy.typing import ArrayLike

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition

#: Diffusivity of free water at body temperature, in mm²/s.
FW_DIFFUSIVITY = 3.0e-3


def recovery(acquisition: Acquisition, t1: ArrayLike, efficiency: ArrayLike = 1.0) -> Array:
    """Return the signed longitudinal magnetisation, of shape ``t1.shape + (volumes,)``.

    R = 1 − (1 + η)·exp(−TI/T1) + η·exp(−TR/T1). With η = 1 and no repetition time this is the
    kernel of Bogusz and Pieciak. Without inversion times it is 1.
    """
    rate = 1 / np.asarray(t1, float)[..., None]
    eta = np.asarray(efficiency, float)[..., None]
    if acquisition.inversion_times is None:
        return np.ones((*rate.shape[:-1], len(acquisition)))
    signal = 1 - (1 + eta) * np.exp(-acquisition.inversion_times * rate)
    if acquisition.repetition_times is not None:
        signal += eta * np.exp(-acquisition.repetition_times * rate)
    return signal


def t1_grid(points: int = 50) -> Array:
    """Return the paper's geometric grid of T1 values, from 10 ms to 5 s."""
    return np.geomspace(0.01, 5.0, points)
