"""The simulator's protocols: ZEBRA, as in the MUDI data, and those of stock sequences."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.errors import ModelError
from mcshore_bids.model.acquisition import Acquisition, distinct_rows

#: Each b-value, in s/mm², with its number of volumes at one inversion time.
MUDI_SHELLS = ((0, 1), (500, 1), (1000, 3), (2000, 5), (3000, 6))
MUDI_ECHOES = (0.080, 0.105, 0.130)
#: The inversion times, in seconds, of the series that `stock_protocol` adds.
STOCK_INVERSION_TIMES = (0.1, 1.2, 2.2)
_PULSES: dict[str, Any] = {"big_delta": 0.0391, "small_delta": 0.0241}


def zebra_protocol(
    *,
    inversions: int = 28,
    repeats: int = 4,
    shells: Sequence[tuple[float, int]] = MUDI_SHELLS,
    echo_times: Sequence[float] = MUDI_ECHOES[:1],
) -> Acquisition:
    """Return a protocol that interleaves diffusion encodings with inversion times.

    The defaults have the counts and timings of MUDI's first echo, with directions of our own.

    Parameters
    ----------
    inversions
        Number of inversion times, from 20 ms to 7.3 s.
    repeats
        Number of inversion times at which each direction occurs. It must divide `inversions`;
        where the two are equal, every inversion time has the same directions.
    shells
        Pairs of a b-value and its number of volumes at each inversion time.
    echo_times
        All volumes are repeated at each.

    Returns
    -------
    Acquisition

    Examples
    --------
    >>> zebra_protocol(inversions=8)
    <Acquisition: 128 volumes, 8 inversion times, shells [500, 1000, 2000, 3000]>
    """
    if inversions < 2 or repeats < 1 or inversions % repeats:
        raise ModelError(f"{inversions} inversion times cannot be split into sets of {repeats}")
    sets = inversions // repeats
    bvals = np.concatenate([np.full(count * sets, b) for b, count in shells])
    bvecs = np.concatenate([_spiral(count * sets, turn=b) for b, count in shells])
    # Neighbours on a spiral go to different sets, so that each set covers the sphere.
    times = _inversion_times(inversions).reshape(repeats, sets).T[np.arange(len(bvals)) % sets]
    # A scanner mixes the shells to spare its gradient coils.
    order = np.random.default_rng(0).permutation(len(bvals))
    encodings = np.tile(np.repeat(order, repeats), len(echo_times))
    return Acquisition(
        bvals[encodings],
        bvecs[encodings],
        inversion_times=np.tile(times[order].ravel(), len(echo_times)),
        echo_times=np.repeat(echo_times, times.size),
        repetition_time=7.5,
        **_PULSES,
    )


def ordinary_protocol() -> Acquisition:
    """Return a multi-shell scan without inversion, at a TR of 4 s.

    It has 32 directions on each of three shells, and every 17th volume is at b = 0.

    Examples
    --------
    >>> ordinary_protocol()
    <Acquisition: 102 volumes, 0 inversion times, shells [1000, 2000, 3000]>
    """
    shells = (1000, 2000, 3000)
    order = np.random.default_rng(0).permutation(96)
    before = np.arange(0, 96, 16)
    return Acquisition(
        np.insert(np.repeat(shells, 32)[order], before, 0),
        np.insert(np.concatenate([_spiral(32, turn=b) for b in shells])[order], before, 0, axis=0),
        echo_times=MUDI_ECHOES[0],
        repetition_time=4.0,
        **_PULSES,
    )


def stock_protocol() -> Acquisition:
    """Return `ordinary_protocol` as series 0, followed by three inversion series at a TR of 7.5 s.

    Each of those has one inversion time, two volumes at b = 0 and four at b = 1000 s/mm².

    Examples
    --------
    >>> np.bincount(stock_protocol().series_index).tolist()
    [102, 6, 6, 6]
    """
    scan, count = ordinary_protocol(), len(STOCK_INVERSION_TIMES)
    # Neighbours on a spiral go to different series, so that each series covers the sphere.
    directions = _spiral(4 * count, turn=0).reshape(4, count, 3).transpose(1, 0, 2)
    bvecs = np.pad(directions, ((0, 0), (2, 0), (0, 0))).reshape(-1, 3)
    series = np.repeat(np.arange(count + 1), [len(scan), *[6] * count])
    return Acquisition(
        np.concatenate([scan.bvals, 1000 * bvecs.any(axis=1)]),
        np.concatenate([scan.bvecs, bvecs]),
        inversion_times=np.array([np.nan, *STOCK_INVERSION_TIMES])[series],
        echo_times=MUDI_ECHOES[0],
        repetition_time=np.r_[np.asarray(scan.repetition_times), np.full(6 * count, 7.5)],
        series_index=series,
        **_PULSES,
    )


def as_stock_series(acquisition: Acquisition) -> Acquisition:
    """Set `series_index` if a stock sequence can acquire the table, one series for each timing.

    Such a table has volumes with and without inversion, and all volumes with the same timings
    follow each other.

    Examples
    --------
    >>> table = stock_protocol().replace(series_index=None)
    >>> np.bincount(as_stock_series(table).series_index).tolist()
    [102, 6, 6, 6]
    """
    if acquisition.series_index is not None or not acquisition.is_mixed:
        return acquisition
    timings = acquisition.recovery_times, acquisition.echo_times, acquisition.repetition_times
    first, setting = distinct_rows(acquisition.inverted, *timings)
    runs = np.cumsum(np.diff(setting, prepend=setting[0]) != 0)
    return acquisition.replace(series_index=runs) if runs[-1] < len(first) else acquisition


def _inversion_times(count: int) -> Array:
    """Space the times evenly as MUDI does; fewer crowd towards the nulls of tissue."""
    steps = np.linspace(0, 1, count - 1) ** max(1, 2 - count / 28)
    return np.append(0.02 + 4.6 * steps, 7.3).round(4)


def _spiral(count: int, turn: float) -> Array:
    """Spread directions over a hemisphere by the golden angle, starting at azimuth `turn`."""
    height = (np.arange(count) + 0.5) / count
    azimuth = turn + np.pi * (3 - np.sqrt(5)) * np.arange(count)
    radius = np.sqrt(1 - height**2)
    return np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth), height])
