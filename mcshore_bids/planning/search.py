"""Choosing a protocol's inversion times, its shells and the number of volumes at each."""

from collections.abc import Iterator
from functools import cache
from itertools import combinations, pairwise, permutations
from typing import NamedTuple

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.kernel import recovery
from mcshore_bids.planning.bound import Bound, group_contrasts

#: The inversion times on offer, in s. None may exceed this fraction of the repetition time, since
#: a stock sequence inverts the next slices while it waits.
_INVERSION_TIMES = np.array([0.1, 0.2, 0.3, 0.8, 1.0, 1.2, 1.5, 1.8, 2.2, 2.6, 3.0])
_MAX_TI_FRACTION = 0.6
#: Near the null of tissue the fit can give a magnitude the wrong sign, which the bound cannot see.
#: So tissue with T1 in this range, in s, must have one sign and this fraction of its full signal.
_TISSUE_T1, _MIN_SIGNAL = np.array([0.7, 1.5]), 0.1
#: The last inversion time is at least this, or the longest on offer. White matter has then nearly
#: recovered, which tells a series' gain from the inversion's efficiency. Without such a time the
#: calibration was seen to miss gains by up to 15%.
_LONG_TI = 2.2
#: Each inversion time is at least this many times the one before. With two near the null of CSF,
#: such as 1.5 and 2.6 s, the calibration was seen to find a wrong T1 for it.
_MIN_TI_RATIO = 1.8
#: The b-values on offer for the low shell, in s/mm². Series with and without inversion share it,
#: so a scan that is added to offers its own shells within this range instead, if it has any.
_LOW_SHELLS = np.array([500, 600, 700, 800, 1000, 1200])
#: A series has at least this many volumes, which is the shortest gradient table that GE reads.
#: A shell without inversion has as many, which determine a tensor, or none.
MIN_VOLUMES = 6
#: The fewest and the most inversion series. There are as many as the time allows, since with two
#: the calibration was seen to leave a bias that the bound does not show.
_MIN_SERIES, _MAX_SERIES = 2, 3
#: Each has at least this fraction of its volumes at either b-value. With less, the calibration was
#: seen to mistake the series' gain for free water.
_MIN_FRACTION = 0.25
#: A new protocol spends this fraction of its volumes on the highest shell, for the ODF, and no
#: fewer than the 15 that determine harmonics of degree 4.
_HIGH_FRACTION, _MIN_HIGH = 0.35, 15
#: It has a volume at b = 0 without inversion for every so many in all, and at least two.
_VOLUMES_PER_B0 = 25
#: The errors of the free-water fraction and of the MSD that count as equally bad.
_EQUALLY_BAD = np.array([0.03, 0.12])
#: The weight of each class of voxel. Lesions have the largest errors, and would otherwise decide.
_WEIGHTS = {"WM": 1.0, "GM": 1.0, "lesion": 0.25, "border": 0.5, "CSF": 0.0}
#: The numbers of volumes that one move of the search takes from one contrast to another.
_MOVES = (1, MIN_VOLUMES, 4 * MIN_VOLUMES)


class Choice(NamedTuple):
    """One protocol.

    Attributes
    ----------
    inversion_times
        One for each inversion series, rising, in seconds.
    low_shell
        In s/mm².
    counts
        The volumes of each inversion series at b = 0 and at `low_shell`, in turn. In a new
        protocol those without inversion follow: at b = 0, and at the low, middle and high shell.
    """

    inversion_times: tuple[float, ...]
    low_shell: float
    counts: tuple[int, ...]


def min_volumes(*, adding: bool) -> int:
    """Return the fewest volumes of a new protocol, or of what is added to a scan."""
    return _MIN_SERIES * MIN_VOLUMES + (0 if adding else 2 + MIN_VOLUMES + _MIN_HIGH)


class Search:
    """Minimises the `Bound` over protocols, by local search from several starts.

    Parameters
    ----------
    repetition_time
        Of the new series, in seconds.
    snr
        Of relaxed grey matter at b = 0.
    max_b
        The highest shell, in s/mm².
    existing
        The scan to add to. Without it the protocol is a new one.
    """

    def __init__(
        self, repetition_time: float, snr: float, max_b: float, existing: Acquisition | None
    ) -> None:
        self._adding = existing is not None
        self._times = _usable_times(repetition_time)
        self._lows = _low_shells(max_b, existing)
        self._upper = [round(2 * max_b / 3, -2), max_b]
        shells = [0, *self._lows]
        offered = [(time, b) for time in self._times for b in shells]
        offered += [] if self._adding else [(np.inf, b) for b in {*shells, *self._upper}]
        self._row = {contrast: row for row, contrast in enumerate(offered)}
        times, bvals = np.transpose(offered)
        series = np.unique(times, return_inverse=True)[1]
        contrasts = new_volumes(bvals, times, series, repetition_time)
        self._fixed = np.zeros(len(contrasts))
        if existing is not None:
            before, counts = group_contrasts(existing)
            contrasts, self._fixed = appended(before, contrasts), np.r_[counts, self._fixed]
            self._row = {contrast: row + len(before) for contrast, row in self._row.items()}
        self._bound = Bound(contrasts, snr)
        self._weights = np.array([_WEIGHTS[name] for name in self._bound.voxels.classes])
        self.cost = cache(self._cost)

    def best(self, volumes: int) -> Choice:
        """Return the best local optimum for a number of volumes."""
        return min(map(self._descend, self._starts(volumes)), key=self.cost)

    def contrasts(self, choice: Choice) -> list[tuple[float, float]]:
        """Return the inversion time and b of each of `counts`. No inversion is an infinite time."""
        shells = [0, choice.low_shell]
        inverted = [(time, b) for time in choice.inversion_times for b in shells]
        return inverted + ([] if self._adding else [(np.inf, b) for b in [*shells, *self._upper]])

    def _cost(self, choice: Choice) -> float:
        counts = self._fixed.copy()
        np.add.at(counts, [self._row[own] for own in self.contrasts(choice)], choice.counts)
        squares = np.sum((self._bound.errors(counts) / _EQUALLY_BAD) ** 2, axis=1)
        return float(np.average(squares, weights=self._weights))

    def _starts(self, volumes: int) -> Iterator[Choice]:
        """Yield the fewest volumes without inversion, and the rest divided evenly."""
        plain = [] if self._adding else self._plain_minimum(volumes)
        inverted = volumes - sum(plain)
        series = min(inverted // MIN_VOLUMES, _MAX_SERIES)
        counts = (*np.bincount(np.arange(inverted) % (2 * series)).tolist(), *plain)
        offers = self._sets_of_times(series)
        for times in (offers[0], offers[-1]):
            yield Choice(times, self._lows[len(self._lows) // 2], counts)

    def _descend(self, choice: Choice) -> Choice:
        while self.cost(better := min(self._neighbours(choice), key=self.cost)) < self.cost(choice):
            choice = better
        return choice

    def _neighbours(self, choice: Choice) -> Iterator[Choice]:
        series = len(choice.inversion_times)
        for times in self._sets_of_times(series):
            yield choice._replace(inversion_times=times)
        for low in self._lows:
            yield choice._replace(low_shell=low)
        for source, target in permutations(range(len(choice.counts)), 2):
            for moved in _MOVES:
                counts = list(choice.counts)
                counts[source] -= moved
                counts[target] += moved
                if self._allowed(counts, series):
                    yield choice._replace(counts=tuple(counts))

    def _sets_of_times(self, series: int) -> list[tuple[float, ...]]:
        # Three include the shortest. Without it magnetisation transfer is taken for a gain, which
        # biases T1, and free water by an amount that averaging over a region does not lower.
        offered = self._times.tolist()
        return [
            times
            for times in combinations(offered, series)
            if (series < _MAX_SERIES or times[0] == offered[0])
            and times[-1] >= min(_LONG_TI, offered[-1])
            and all(late >= _MIN_TI_RATIO * early for early, late in pairwise(times))
        ]

    def _allowed(self, counts: list[int], series: int) -> bool:
        inverted, plain = counts[: 2 * series], counts[2 * series :]
        pairs = zip(inverted[::2], inverted[1::2], strict=True)
        if any(sum(pair) < MIN_VOLUMES or min(pair) < _MIN_FRACTION * sum(pair) for pair in pairs):
            return False
        if self._adding:
            return True
        least = self._plain_minimum(sum(counts))
        enough = all(count >= limit for count, limit in zip(plain, least, strict=True))
        return enough and not 0 < plain[2] < MIN_VOLUMES

    @staticmethod
    def _plain_minimum(volumes: int) -> list[int]:
        high = max(_MIN_HIGH, round(_HIGH_FRACTION * volumes))
        return [max(2, volumes // _VOLUMES_PER_B0), MIN_VOLUMES, 0, high]


def _usable_times(repetition_time: float) -> Array:
    times = _INVERSION_TIMES[_MAX_TI_FRACTION * repetition_time >= _INVERSION_TIMES]
    signals = recovery(new_volumes(0 * times, times, 0 * times, repetition_time), _TISSUE_T1)
    return np.asarray(times[(signals.max(0) < -_MIN_SIGNAL) | (signals.min(0) > _MIN_SIGNAL)])


def _low_shells(max_b: float, existing: Acquisition | None) -> Array:
    if existing is None:
        return np.unique(np.minimum(_LOW_SHELLS, max_b / 2))
    own = existing.shells.round(-1)
    own = own[(own >= _LOW_SHELLS[0]) & (own <= _LOW_SHELLS[-1])]
    return own if len(own) else np.unique(np.minimum(_LOW_SHELLS, max_b))


def new_volumes(bvals: Array, times: Array, series: Array, repetition_time: float) -> Acquisition:
    """Return volumes that have no directions yet. An infinite time stands for no inversion."""
    return Acquisition(
        bvals,
        np.ones((len(bvals), 3)),
        inversion_times=np.where(np.isinf(times), np.nan, times),
        repetition_time=repetition_time,
        series_index=series,
    )


def appended(scan: Acquisition, added: Acquisition) -> Acquisition:
    """Return a scan followed by further series, which take its shortest echo time.

    Both need repetition times.
    """

    def joined(name: str, absent: float = np.nan) -> Array:
        parts = [(getattr(part, name), len(part)) for part in (scan, added)]
        return np.concatenate([np.full(n, absent) if own is None else own for own, n in parts])

    return scan.replace(
        bvals=joined("bvals"),
        bvecs=joined("bvecs"),
        inversion_times=joined("inversion_times"),
        echo_times=joined("echo_times", scan.echoes[0]) if len(scan.echoes) else None,
        repetition_time=joined("repetition_times"),
        series_index=np.r_[scan.series, scan.series.max() + 1 + added.series],
    )
