"""What was measured in each volume of a series."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcshore_bids.arrays import Array
from mcshore_bids.errors import ModelError

#: The diffusion time, in seconds, that makes q = √b. DIPY assumes it too.
DEFAULT_TAU = 1 / (4 * np.pi**2)
#: Echo times closer than this, in seconds, are one echo.
ECHO_TOLERANCE = 5e-4
#: Up to this b-value, in s/mm², the signal of brain tissue is nearly that of a diffusion tensor.
#: It takes in the usual DTI shells, from 700 to 1200, with their jitter.
TENSOR_B_LIMIT = 1300.0
#: No inversion or repetition time is longer than this, in seconds.
_LONGEST_RECOVERY = 60.0
#: No echo time or gradient timing is longer than this, in seconds.
_LONGEST_ENCODING = 2.0


class Acquisition:
    """The diffusion and relaxation weighting of each volume. Times are in seconds.

    Parameters
    ----------
    bvals : (volumes,)
        In s/mm². Values up to `b0_threshold` are stored as 0, with a zero vector.
    bvecs : (volumes, 3)
        Stored with unit length. ODFs come out in the frame of these vectors.
    inversion_times : number or (volumes,), optional
        NaN for a volume without an inversion pulse.
    echo_times : number or (volumes,), optional
    repetition_time : number or (volumes,), optional
        Without it, recovery between inversions is taken to be complete.
    big_delta, small_delta : number or (volumes,), optional
        Separation and length of the gradient pulses. Without them, `tau` is `DEFAULT_TAU`. The
        model has one diffusion time: where they change with the echo time, it is that of the
        shortest echo with diffusion weighting.
    numbers : (volumes,), optional
        Each volume's number in the input, from 0. A selection of volumes keeps theirs.
    noise_factors : (volumes,), optional
        Each volume's noise level over that of the raw scan, where resampling has lowered it.
    series_index : (volumes,), optional
        The scanner series that each volume comes from, numbered from 0. Where volumes with and
        without inversion are mixed, the fit estimates a receiver gain for each series. By default
        the volumes without inversion are then one series, and those with it another.

    Raises
    ------
    ModelError
        Listing every inconsistency.

    Examples
    --------
    >>> acq = Acquisition([5, 1000], [[0, 0, 0], [2, 0, 0]], inversion_times=[0.02, 1.0])
    >>> acq.b0_mask.tolist(), acq.bvecs[1].tolist()
    ([True, False], [1.0, 0.0, 0.0])
    """

    def __init__(
        self,
        bvals: ArrayLike,
        bvecs: ArrayLike,
        *,
        inversion_times: ArrayLike | None = None,
        echo_times: ArrayLike | None = None,
        repetition_time: ArrayLike | None = None,
        big_delta: ArrayLike | None = None,
        small_delta: ArrayLike | None = None,
        b0_threshold: float = 50.0,
        numbers: ArrayLike | None = None,
        noise_factors: ArrayLike | None = None,
        series_index: ArrayLike | None = None,
    ) -> None:
        self.b0_threshold = b0_threshold
        self.bvals, self.bvecs = _gradients(bvals, bvecs, b0_threshold)
        self.inversion_times = _per_volume("inversion_times", inversion_times, len(self))
        if self.inversion_times is not None and np.isnan(self.inversion_times).all():
            self.inversion_times = None
        self.echo_times = _per_volume("echo_times", echo_times, len(self))
        self.repetition_times = _per_volume("repetition_time", repetition_time, len(self))
        self.big_deltas = _per_volume("big_delta", big_delta, len(self))
        self.small_deltas = _per_volume("small_delta", small_delta, len(self))
        given = _per_volume("numbers", numbers, len(self))
        self.numbers = _read_only(np.arange(len(self)) if given is None else given.astype(int))
        self.noise_factors = _per_volume("noise_factors", noise_factors, len(self))
        given = _per_volume("series_index", series_index, len(self))
        self.series_index = None if given is None else _read_only(given.astype(int))
        if problems := self._timing_problems():
            raise ModelError("; ".join(problems))

    def __len__(self) -> int:
        return len(self.bvals)

    def __getitem__(self, volumes: Any) -> "Acquisition":
        """Select volumes by a slice, indices or a Boolean mask."""
        arrays = {k: v for k, v in self._arguments().items() if isinstance(v, np.ndarray)}
        return self.replace(**{name: values[volumes] for name, values in arrays.items()})

    def __repr__(self) -> str:
        known = self.inversion_times
        times = 0 if known is None else len(np.unique(known[self.inverted]))
        shells = ", ".join(f"{b:.0f}" for b in self.shells)
        return f"<Acquisition: {len(self)} volumes, {times} inversion times, shells [{shells}]>"

    def replace(self, **changes: Any) -> "Acquisition":
        """Return a copy with some of the constructor's arguments changed."""
        if np.shape(changes.get("bvals", self.bvals)) != self.bvals.shape:
            pulses = {"big_delta": self.big_delta, "small_delta": self.small_delta}
            changes = dict.fromkeys(("numbers", "noise_factors", "series_index")) | pulses | changes
        return Acquisition(**self._arguments() | changes)

    @cached_property
    def repetition_time(self) -> float | Array | None:
        """One number where all volumes share it, otherwise one for each volume."""
        times = self.repetition_times
        return float(times[0]) if times is not None and np.ptp(times) == 0 else times

    @cached_property
    def big_delta(self) -> float | None:
        """The separation of the gradient pulses that the model uses."""
        return self._at_first_echo(self.big_deltas)

    @cached_property
    def small_delta(self) -> float | None:
        """The length of the gradient pulses that the model uses."""
        return self._at_first_echo(self.small_deltas)

    @property
    def inverted(self) -> Array:
        """True for the volumes with an inversion pulse."""
        times = self.inversion_times
        return np.zeros(len(self), bool) if times is None else ~np.isnan(times)

    @property
    def is_mixed(self) -> bool:
        """Whether there are volumes both with and without an inversion pulse."""
        return self.inversion_times is not None and not self.inverted.all()

    @property
    def series(self) -> Array:
        """Each volume's `series_index`, or by default 0 without inversion and 1 with it."""
        return self.inverted.astype(int) if self.series_index is None else self.series_index

    @cached_property
    def echo_offsets(self) -> Array:
        """For each volume, how much later its series' first echo is than the scan's, in seconds.

        It is 0 unless volumes with and without inversion are mixed. Each series then has its own
        gain, from which such an offset cannot be told.
        """
        offsets = np.zeros(len(self))
        if self.is_mixed and self.echo_times is not None:
            for series in np.unique(self.series):
                own = self.series == series
                offsets[own] = self.echo_times[own].min() - self.echo_times.min()
        return _read_only(np.where(offsets > ECHO_TOLERANCE, offsets, 0))

    def without_echo_offsets(self) -> "Acquisition":
        """Return this acquisition as if every series began at the same echo time."""
        if self.echo_times is None or not self.echo_offsets.any():
            return self
        return self.replace(echo_times=self.echo_times - self.echo_offsets)

    @cached_property
    def recovery_times(self) -> Array | None:
        """The inversion times, with the repetition time for the volumes without inversion.

        Such a volume has recovered to 1 − exp(−TR/T1), which is the inversion-recovery signal at
        TI = TR. Without a repetition time it counts as fully relaxed.
        """
        if self.inversion_times is None:
            return None
        relaxed = _LONGEST_RECOVERY if self.repetition_times is None else self.repetition_times
        return _read_only(np.where(self.inverted, self.inversion_times, relaxed))

    @property
    def b0_mask(self) -> Array:
        """True for the volumes without diffusion weighting."""
        return np.asarray(self.bvals == 0)

    @property
    def has_pulse_timings(self) -> bool:
        """Whether `tau` is known and not assumed."""
        return self.big_delta is not None

    @property
    def tau(self) -> float:
        """The effective diffusion time Δ − δ/3."""
        if self.big_delta is None or self.small_delta is None:
            return DEFAULT_TAU
        return self.big_delta - self.small_delta / 3

    @property
    def qvals(self) -> Array:
        """Wave numbers in 1/mm, from b = 4π²q²τ."""
        return np.sqrt(self.bvals / (4 * np.pi**2 * self.tau))

    @property
    def shell_index(self) -> Array:
        """For each volume, 0 at b = 0 and otherwise the place of its shell, from 1."""
        values, inverse = np.unique(self.bvals, return_inverse=True)
        index, shell, start = np.zeros(len(values), int), 0, 0.0
        for place, b in enumerate(values):
            if b > 0 and (shell == 0 or b - start > max(40.0, 0.1 * start)):
                shell, start = shell + 1, b
            index[place] = shell
        return index[inverse]

    @property
    def shells(self) -> Array:
        """The mean b-value of each diffusion-weighted shell, rising. Jitter is one shell."""
        index = self.shell_index
        return np.array([self.bvals[index == k].mean() for k in range(1, index.max() + 1)])

    @property
    def echoes(self) -> Array:
        """The distinct echo times, rising. Empty if none is known."""
        if self.echo_times is None:
            return np.empty(0)
        times = np.unique(self.echo_times)
        return times[np.diff(times, prepend=-np.inf) > ECHO_TOLERANCE]

    def echo_mask(self, echo_time: float | None = None) -> Array:
        """Return True for the volumes at one echo time, by default the shortest."""
        if self.echo_times is None:
            if echo_time is not None:
                raise ModelError(f"echo time {echo_time:g} s was asked for, but none is recorded")
            return np.ones(len(self), bool)
        wanted = self.echoes[0] if echo_time is None else echo_time
        mask = np.abs(self.echo_times - wanted) <= ECHO_TOLERANCE
        if not mask.any():
            known = ", ".join(f"{time:g}" for time in self.echoes)
            raise ModelError(f"no volume has echo time {wanted:g} s; the series has {known} s")
        return np.asarray(mask)

    def _at_first_echo(self, times: Array | None) -> float | None:
        echoes = np.zeros(len(self)) if self.echo_times is None else self.echo_times
        return None if times is None else float(times[np.lexsort((echoes, self.b0_mask))[0]])

    def _arguments(self) -> dict[str, Any]:
        return {
            "bvals": self.bvals,
            "bvecs": self.bvecs,
            "inversion_times": self.inversion_times,
            "echo_times": self.echo_times,
            "repetition_time": self.repetition_times,
            "big_delta": self.big_deltas,
            "small_delta": self.small_deltas,
            "b0_threshold": self.b0_threshold,
            "numbers": self.numbers,
            "noise_factors": self.noise_factors,
            "series_index": self.series_index,
        }

    def _timing_problems(self) -> list[str]:
        inversion, repetition = self.recovery_times, self.repetition_times
        big, small = self.big_delta, self.small_delta
        limits = [
            ("inversion_times", inversion, _LONGEST_RECOVERY),
            ("repetition_time", repetition, _LONGEST_RECOVERY),
            ("echo_times", self.echo_times, _LONGEST_ENCODING),
            ("big_delta", big, _LONGEST_ENCODING),
            ("small_delta", small, _LONGEST_ENCODING),
        ]
        problems = [
            f"{name} must be in seconds, from 0 to {limit:g}, "
            f"not from {np.min(times):g} to {np.max(times):g}"
            for name, times, limit in limits
            if times is not None and not 0 <= np.min(times) <= np.max(times) <= limit
        ]
        if (big is None) != (small is None):
            problems.append("big_delta and small_delta must be given together")
        elif big is not None and small is not None and (small > big or big == 0):
            problems.append(f"small_delta ({small:g} s) must be below big_delta ({big:g} s)")
        if self.series_index is not None and self.series_index.min() < 0:
            problems.append("series_index must not be negative")
        if inversion is not None and repetition is not None and (inversion > repetition).any():
            worst = np.argmax(inversion - repetition)
            problems.append(
                f"an inversion time ({inversion[worst]:g} s) exceeds "
                f"the repetition time ({repetition[worst]:g} s)"
            )
        return problems


def name_volumes(numbers: ArrayLike, most: int | None = None) -> str:
    """Name volumes for a message, with runs of three or more as ranges.

    Parameters
    ----------
    numbers : (volumes,)
    most
        Runs to name. The rest become an ellipsis.

    Examples
    --------
    >>> name_volumes([11]), name_volumes([9, 0, 1, 2, 8])
    ('volume 11', 'volumes 0 to 2, 8, 9')
    """
    ordered = np.unique(numbers)
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    texts = [f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs]
    more = ", …" if len(texts[:most]) < len(texts) else ""
    return f"volume{'s' * (len(ordered) > 1)} {', '.join(texts[:most])}{more}"


def distinct_rows(*keys: ArrayLike | None) -> tuple[Array, Array]:
    """Return a volume with each combination of some keys, sorted, and each volume's combination."""
    table = np.column_stack(np.broadcast_arrays(*(0 if key is None else key for key in keys)))
    # NaN, as for a volume without inversion, is one value like any other.
    table = np.where(np.isnan(table), np.inf, table)
    _, first, inverse = np.unique(table, axis=0, return_index=True, return_inverse=True)
    return first, inverse.ravel()


def _gradients(bvals: ArrayLike, bvecs: ArrayLike, b0_threshold: float) -> tuple[Array, Array]:
    values, vectors = np.array(bvals, float), np.array(bvecs, float)
    if values.ndim != 1 or not len(values) or vectors.shape != (len(values), 3):
        raise ModelError(
            f"bvals must be (volumes,) and bvecs (volumes, 3), not {values.shape} "
            f"and {vectors.shape}"
        )
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ModelError("b-values must be finite and not negative")
    unweighted = values <= b0_threshold
    values[unweighted], vectors[unweighted] = 0, 0
    lengths = np.where(unweighted, 1, np.hypot.reduce(vectors, axis=1))
    if (bad := np.flatnonzero(~(np.isfinite(lengths) & (lengths > 1e-3)))).size:
        raise ModelError(f"volume {bad[0]} has b = {values[bad[0]]:g} but no gradient direction")
    # Vectors of unit length stay bit for bit as they are, however often they are read and written.
    lengths[np.abs(lengths - 1) < 1e-14] = 1
    return _read_only(values), _read_only(vectors / lengths[:, None])


def _per_volume(name: str, times: ArrayLike | None, count: int) -> Array | None:
    if times is None:
        return None
    values = np.array(times, float)
    if values.shape not in {(), (count,)}:
        raise ModelError(f"{name} has {values.size} values for {count} volumes")
    return _read_only(np.full(count, values))


def _read_only(values: Array) -> Array:
    values.flags.writeable = False
    return values
