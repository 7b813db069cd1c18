"""Giving magnitude images their sign back."""

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.kernel import recovery

_T1_VALUES = np.geomspace(0.2, 5.0, 64)
_FLUID_T1 = 4.0
_FLUID_FRACTIONS = (0.0, 0.25, 0.5)
#: Above this b-value, in s/mm², free water has lost nine tenths of its signal.
_FLUID_GONE = 750.0
#: How much the other volumes count in a group's choice: enough to decide where it holds only noise.
_COUPLING = 0.02


def is_signed(acquisition: Acquisition, signals: Array) -> bool:
    """Tell signed data from magnitudes, in which interpolation leaves small negative values.

    Parameters
    ----------
    acquisition
    signals : (voxels, volumes)
    """
    times = acquisition.inversion_times
    if times is None:
        return False
    return holds_negative_signal(signals[:, times <= np.quantile(times, 0.1)])


def holds_negative_signal(signals: Array) -> bool:
    """Tell whether negative values have more than a quarter of the power."""
    return bool(np.nansum(np.minimum(signals, 0) ** 2) > 0.25 * np.nansum(signals**2))


class Polarity:
    """Finds each voxel's signal null by matching its shells to a set of recovery curves.

    Free water nulls later than tissue and fades with b, so the unweighted, the lightly weighted
    and the strongly weighted volumes each choose their own curve.

    Parameters
    ----------
    acquisition
    efficiency
        Of the inversion.
    signed
        Whether the data have their sign already.
    """

    def __init__(self, acquisition: Acquisition, efficiency: float, *, signed: bool) -> None:
        tissue = recovery(acquisition, _T1_VALUES, efficiency)
        fluid = recovery(acquisition, _FLUID_T1, efficiency)
        curves = np.vstack([(1 - share) * tissue + share * fluid for share in _FLUID_FRACTIONS])
        self._signed = signed
        self._signs = np.where(curves < 0, -1, 1).astype(np.float32)
        group = np.searchsorted([0, _FLUID_GONE], acquisition.bvals)
        self._group = np.unique(group, return_inverse=True)[1]
        self._members = np.equal.outer(np.unique(self._group), self._group).astype(np.float32)
        self._cells = [
            (volumes, _unit_rows((curves if signed else np.abs(curves))[:, volumes]).T)
            for volumes in _cells(acquisition, self._group)
        ]

    def restore(self, signals: Array) -> tuple[Array, Array]:
        """Return the signed signals (voxels, volumes) and a rough T1 of the tissue (voxels,).

        Parameters
        ----------
        signals : (voxels, volumes)

        Returns
        -------
        signed : (voxels, volumes)
        t1 : (voxels,)
            In seconds.
        """
        scores = np.zeros((len(self._members), len(signals), len(self._signs)), np.float32)
        for volumes, curves in self._cells:
            scores[self._group[volumes[0]]] += _match(signals.take(volumes, axis=1), curves)
        scores += _COUPLING * scores.sum(axis=0)
        t1 = _T1_VALUES[scores[-1, :, : len(_T1_VALUES)].argmax(axis=1)]
        if self._signed:
            return signals, t1
        best = scores.argmax(axis=2)
        signs = sum(
            self._signs[curve] * member for curve, member in zip(best, self._members, strict=True)
        )
        return signals * signs, t1


def _match(signals: Array, curves: Array) -> Array:
    """Return the power of each signal along each unit curve, over the samples that it has."""
    if not (missing := np.isnan(signals)).any():
        return np.asarray(np.square(signals @ curves))
    power = np.maximum(~missing @ np.square(curves), np.float32(1e-9))
    return np.asarray(np.square(np.where(missing, 0, signals) @ curves) / power)


def _cells(acquisition: Acquisition, group: Array) -> list[Array]:
    """Split the volumes into sets that share an amplitude: one shell at one echo time."""
    echo = sum(place * acquisition.echo_mask(time) for place, time in enumerate(acquisition.echoes))
    keys = np.column_stack(np.broadcast_arrays(group, acquisition.shell_index, echo))
    cell = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    return [np.flatnonzero(cell == place) for place in range(cell.max() + 1)]


def _unit_rows(curves: Array) -> Array:
    lengths = np.linalg.norm(curves, axis=1, keepdims=True)
    return np.asarray(curves / np.maximum(lengths, 1e-12), np.float32)
