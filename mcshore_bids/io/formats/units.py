"""Telling from their size which unit times and b-values were written in.

The unit of BIDS holds wherever it gives ordinary values. Another is taken only if it is the one
plausible reading.
"""

from dataclasses import dataclass
from os import PathLike

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.errors import InputError


@dataclass(frozen=True)
class Unit:
    """A unit, and how many of it make one second or one s/mm²."""

    name: str
    divisor: float


SECONDS, MILLISECONDS = Unit("s", 1), Unit("ms", 1e3)
S_PER_MM2, MS_PER_UM2, S_PER_M2 = Unit("s/mm²", 1), Unit("ms/µm²", 1e-3), Unit("s/m²", 1e6)


@dataclass(frozen=True)
class TimeRange:
    """The plausible values of a timing, in seconds. Those above `usual` are rare."""

    shortest: float
    usual: float
    longest: float

    def units(self, times: Array) -> list[Unit]:
        """Return each unit that `times` may be in.

        Examples
        --------
        >>> [unit.name for unit in ECHO.units(np.array([80.0, 105.0]))]
        ['ms']
        """
        if not (np.isfinite(times) & (times >= 0)).all() or not times.any():
            return []
        low, high = times[times > 0].min(), times.max()
        if self.shortest <= high <= self.usual:
            return [SECONDS]
        plausible = {
            SECONDS: self.usual < high <= self.longest,
            MILLISECONDS: self.shortest <= low / 1e3 and high / 1e3 <= self.longest,
        }
        return [unit for unit, fits in plausible.items() if fits]

    def unit(self, times: Array, *, name: str, path: str | PathLike[str], hint: str = "") -> Unit:
        """Return the one unit that `times` can be in, or raise an error that names the field."""
        if (gaps := np.flatnonzero(np.isnan(times))).size:
            raise InputError(path, f"{name} is NaN for volume {gaps[0]}", "Fill it in.")
        units = self.units(times)
        if len(units) == 1:
            return units[0]
        verdict = (
            "could be seconds or milliseconds"
            if units
            else "is plausible neither in seconds nor in milliseconds"
        )
        remedy = f"Give it in seconds, from {self.shortest:g} to {self.usual:g}. {hint}".strip()
        raise InputError(path, f"{name} is {span(times)}, which {verdict}", remedy)


# Each range is several times wider than that of human and preclinical protocols. None is tuned.
INVERSION = TimeRange(0.005, 15, 60)
REPETITION = TimeRange(0.005, 60, 60)
ECHO = TimeRange(0.002, 1, 1)
BIG_DELTA = TimeRange(0.001, 1, 2)
SMALL_DELTA = TimeRange(0.0005, 0.2, 0.2)
READOUT = TimeRange(0.002, 1, 1)
GRADIENT_ECHO = TimeRange(0.0005, 0.2, 0.2)


#: A table whose b-values end below this is in ms/µm², since no protocol stops at 30 s/mm².
_MAX_MS_PER_UM2 = 30.0
#: The highest b-value of a table in s/mm², and its range in s/m². Human scans stay below 10⁵ s/mm².
_MAX_S_PER_MM2, _RANGE_S_PER_M2 = 2e5, (5e7, 2e11)


def b_unit(bvals: Array, bvecs: Array, *, path: str | PathLike[str]) -> Unit:
    """Return the unit of b-values (volumes,), given their directions (volumes, 3).

    If none is plausible, the error names `path`.
    """
    highest = bvals.max()
    # A scan of unweighted volumes may say b = 5, but does not vary its direction.
    if highest <= _MAX_MS_PER_UM2 and len(np.unique(np.nan_to_num(bvecs[bvals > 0]), axis=0)) >= 3:
        return MS_PER_UM2
    if highest <= _MAX_S_PER_MM2:
        return S_PER_MM2
    if _RANGE_S_PER_M2[0] <= highest <= _RANGE_S_PER_M2[1]:
        return S_PER_M2
    cause = f"the b-values reach {highest:g}, which is plausible in neither s/mm² nor s/m²"
    raise InputError(path, cause, "Give them in s/mm². If they are, give --trust-units.")


def span(values: Array) -> str:
    """Return ``"2 to 7.5"``, or one number where all are equal."""
    low, high = np.min(values), np.max(values)
    return f"{low:g} to {high:g}" if low < high else f"{low:g}"
