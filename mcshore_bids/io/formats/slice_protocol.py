"""Each slice's acquisition, from a sequence's settings, a matrix of times or a table by slice."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.errors import InputError, ModelError
from mcshore_bids.io.formats import units
from mcshore_bids.io.formats.gradients import Gradients, check_bvals, join_gradients
from mcshore_bids.io.formats.numbers import read_numbers
from mcshore_bids.io.formats.slice_columns import GRADIENT_COLUMNS, read_slice_columns
from mcshore_bids.io.formats.timings import KINDS, Timing, join_timings, option_timings
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.slice_scheme import SliceScheme
from mcshore_bids.model.slices import times_since_excitation

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class SliceTiming:
    """What a user says of a sequence that reads many slices after one inversion.

    Attributes
    ----------
    first_ti, spacing
        In seconds. Excitation k has the inversion time first_ti + k·spacing. Without `first_ti`,
        the protocol's own inversion times take its place.
    matrix
        A file of inversion times with a row for each slice and a column for each repetition, in
        place of `first_ti` and `spacing`. Of `scheme` only ``shift_every`` then counts.
    """

    scheme: SliceScheme
    first_ti: float | None = None
    spacing: float | None = None
    matrix: Path | None = None

    def by_slice(self, protocol: Acquisition, volumes: int, slices: int) -> list[Acquisition]:
        """Return each slice's acquisition.

        `protocol` has a row for each volume, or one for each excitation in the order played, as
        where the gradient changes from slice to slice.
        """
        count, excitations = self.scheme.count(slices), self.scheme.excitations(volumes, slices)
        rows = np.repeat(np.arange(volumes)[:, None], slices, axis=1)
        if by_excitation := len(protocol) != volumes:
            if self.matrix or len(protocol) != volumes * count:
                also = f", or {volumes * count} for its excitations" * (not self.matrix)
                raise ModelError(
                    f"it has {len(protocol)} rows, but the image needs {volumes}{also}"
                )
            rows = rows * count + excitations
        if self.matrix:
            times, as_played = self._from_matrix(self.matrix, volumes, slices)
        else:
            times, as_played = self._first_times(protocol, rows, by_excitation), True
            times = times + (self.spacing or 0) * np.array(excitations)
        recovery = None
        if (repetition := protocol.repetition_times) is not None:
            if (times > repetition[rows]).any():
                longest = np.nanmax(times)
                raise ModelError(
                    f"the inversion times reach {longest:g} s, beyond the repetition time"
                )
            recovery = times_since_excitation(times, repetition[rows[:, 0]]) if as_played else None
        found = []
        for index in range(slices):
            own = {} if recovery is None else {"repetition_time": recovery[:, index]}
            acquisition = protocol[rows[:, index]]
            found.append(acquisition.replace(inversion_times=times[:, index], numbers=None, **own))
        return found

    def _first_times(self, protocol: Acquisition, rows: Array, by_excitation: bool) -> Array:
        listed = protocol.inversion_times
        if (listed is None) == (self.first_ti is None):
            state = "no inversion times" if listed is None else "inversion times of its own"
            raise ModelError(f"it has {state}; give either those or --first-ti")
        if (self.spacing is None) != (by_excitation and listed is not None):
            raise ModelError(
                "--ti-spacing is needed unless the table lists the inversion time of every "
                "excitation, and then it must not be given"
            )
        return np.full(rows.shape, self.first_ti) if listed is None else listed[rows]

    def _from_matrix(self, path: Path, volumes: int, slices: int) -> tuple[Array, bool]:
        """Return the times (volumes, slices) in seconds, and whether they are in the order played.

        The columns are used in a cycle. If every row rises, a sorter has written the matrix.
        """
        matrix = read_numbers(path, missing=True).matrix()
        if len(matrix) != slices:
            cause = f"it has {len(matrix)} rows, but the image has {slices} slices"
            remedy = "Give a row for each slice, and check --slice-axis."
            raise InputError(path, cause, remedy)
        if volumes % (cycle := matrix.shape[1] * self.scheme.shift_every):
            cause = (
                f"its columns last for {cycle} volumes, which does not divide the image's {volumes}"
            )
            raise InputError(path, cause, "Check --shift-every.")
        unit = units.INVERSION.unit(matrix[~np.isnan(matrix)], name="the inversion time", path=path)
        logger.info("The inversion times of %s were read in %s.", path.name, unit.name)
        columns = np.arange(volumes) // self.scheme.shift_every % matrix.shape[1]
        return matrix.T[columns] / unit.divisor, not (np.diff(matrix) > 0).all()


def read_slice_protocol(
    path: Path, *, b0_threshold: float = 50.0, **timings: float | None
) -> list[Acquisition]:
    """Read a table with ``volume``, ``slice`` and a gradient. Return nothing for any other table.

    `timings` are as for `read_protocol`, and the directions stay as written.
    """
    if not (columns := read_slice_columns(path)):
        return []
    if GRADIENT_COLUMNS[0] not in columns or "inversion_time" not in columns:
        remedy = f"Give volume, slice, {' '.join(GRADIENT_COLUMNS)} and inversion_time."
        raise InputError(
            path, "it is a table by slice without gradients or inversion times", remedy
        )
    names = {key: kind.column for key, kind in KINDS.items() if kind.column in columns}
    given = {key: Timing(columns[name], name, path) for key, name in names.items() if name}
    times = join_timings([given | option_timings(**timings)], [path], [len(columns["bval"])])
    found = []
    for index, rows in enumerate(np.array([columns[name] for name in GRADIENT_COLUMNS]).T):
        written = Gradients(check_bvals(path, rows[:, 0]), rows[:, 1:], path, path)
        own = {key: t[:, index] if np.ndim(t) == 2 else t for key, t in times.items()}
        gradients = join_gradients([written], b0_threshold=b0_threshold)
        found.append(Acquisition(*gradients, **own, b0_threshold=b0_threshold))
    return found


def slice_values(by_slice: Sequence[Acquisition], name: str) -> Array | None:
    """Return an attribute (volumes, slices, ...) if it differs between slices, and else None."""
    if getattr(by_slice[0], name) is None:
        return None
    values = np.swapaxes([getattr(acquisition, name) for acquisition in by_slice], 0, 1)
    return None if np.allclose(values, values[:, :1], rtol=0, atol=1e-9, equal_nan=True) else values
