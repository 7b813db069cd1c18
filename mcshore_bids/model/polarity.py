"""Giving magnitude images their sign back."""

from itertools import pairwise

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.jit import compiled
from mcshore_bids.model.acquisition import Acquisition, distinct_rows
from mcshore_bids.model.kernel import recovery
from mcshore_bids.model.least_squares import lanes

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
    return holds_negative_signal(signals[:, times <= np.nanquantile(times, 0.1)])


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
        self._signs = np.where(curves < 0, -1, 1).astype(np.float32).T.copy()
        group = np.searchsorted([0, _FLUID_GONE], acquisition.bvals)
        self._group = np.unique(group, return_inverse=True)[1]
        # Volumes of one cell at one inversion time meet every curve alike, so they are added first.
        cells = _cells(acquisition, self._group)
        first, self._bin = distinct_rows(cells, curves[0], curves[-1])
        matched = (curves if signed else np.abs(curves)).T.astype(np.float32)[first]
        edges = np.flatnonzero(np.diff(cells[first], prepend=-1, append=-1))
        self._cells = [
            (self._group[first[start]], slice(start, stop), matched[start:stop])
            for start, stop in pairwise(edges)
        ]
        self._sizes = np.bincount(self._bin).astype(np.float32)

    def restore(self, signals: Array, *, of_tissue: bool = True) -> tuple[Array, Array]:
        """Return the signed signals (voxels, volumes) and a rough T1 (voxels,).

        Parameters
        ----------
        signals : (voxels, volumes)
        of_tissue
            Whether that is the T1 of the strongly weighted volumes, or one T1 for all.

        Returns
        -------
        signed : (voxels, volumes)
        t1 : (voxels,)
            In seconds.
        """
        values = lanes(signals)
        totals, counts = np.zeros((2, len(self._sizes), len(signals)), np.float32)
        _add_to_bins(values, self._bin, totals, counts)
        scores = np.zeros((self._group.max() + 1, len(signals), self._signs.shape[1]), np.float32)
        for group, bins, curves in self._cells:
            scores[group] += _match(totals[bins], counts[bins], self._sizes[bins], curves)
        scores += _COUPLING * scores.sum(axis=0)
        single = scores[..., : len(_T1_VALUES)]
        t1 = _T1_VALUES[(single[-1] if of_tissue else single.sum(axis=0)).argmax(axis=1)]
        if self._signed:
            return signals, t1
        signed = np.empty_like(values)
        _give_signs(values, self._signs, self._group, scores.argmax(axis=2), signed)
        return signed.T, t1


def _match(totals: Array, counts: Array, sizes: Array, curves: Array) -> Array:
    """Return each voxel's power along each curve (bins, curves), over the samples that it has."""
    lengths = np.maximum(sizes @ np.square(curves), np.float32(1e-24))
    unit = curves / np.sqrt(lengths)
    power = np.square(totals.T @ unit)
    gaps = np.flatnonzero((counts < sizes[:, None]).any(axis=0))
    power[gaps] /= np.maximum(counts.T[gaps] @ np.square(unit), np.float32(1e-9))
    return np.asarray(power)


def _cells(acquisition: Acquisition, group: Array) -> Array:
    """Label the volumes that share an amplitude: one shell at one echo time."""
    acquisition = acquisition.without_echo_offsets()
    echo = sum(place * acquisition.echo_mask(time) for place, time in enumerate(acquisition.echoes))
    return distinct_rows(group, acquisition.shell_index, echo)[1]


@compiled
def _add_to_bins(values: Array, bins: Array, totals: Array, counts: Array) -> None:
    for i, place in enumerate(bins):
        for v in range(values.shape[1]):
            value = values[i, v]
            totals[place, v] += np.float32(0) if np.isnan(value) else value
            counts[place, v] += np.float32(not np.isnan(value))


@compiled
def _give_signs(values: Array, signs: Array, groups: Array, best: Array, signed: Array) -> None:
    for i, group in enumerate(groups):
        for v in range(values.shape[1]):
            signed[i, v] = values[i, v] * signs[i, np.uint32(best[group, v])]
