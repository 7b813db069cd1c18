"""A small slice-shuffled scan, made with none of the project's own code."""

from dataclasses import replace

import numpy as np

from tests.tiny_scan import INVERSION_TIMES, TIMINGS, tiny_scan

#: Six slices and six inversion times, so that each excitation reads one slice.
SORTED = tiny_scan((6, 6, 6))
RANKS = np.array([0, 3, 1, 4, 2, 5])


def rows_of(shift):
    """The row of SORTED (volumes, slices) that each slice measures, in interleaved order."""
    volumes = np.arange(96)[:, None]
    return 16 * ((RANKS - shift * volumes) % len(INVERSION_TIMES)) + volumes // 6


def shuffled(shift):
    """Return the scan as the scanner gives it, with its first slice's table, and `rows_of`."""
    rows = rows_of(shift)
    data = np.take_along_axis(SORTED.data, rows.T[None, None], axis=3)
    return replace(SORTED[rows[:, 0]], data=data), rows


def as_table(rows, first=0):
    """The text of a _dwi.tsv with each slice's gradient, and its inversion time in ms."""
    lines = ["volume\tslice\tinversion_time\tbval\tx\ty\tz"]
    for (volume, index), row in np.ndenumerate(rows):
        values = (1000 * SORTED.times[row], SORTED.bvals[row], *SORTED.bvecs[row])
        lines.append("\t".join(f"{x:.12g}" for x in (volume + first, index + first, *values)))
    return "\n".join(lines) + "\n"


def write_shuffled(root, shift, **fields):
    scan, rows = shuffled(shift)
    return scan.write(root, json=TIMINGS | fields, tsv=as_table(rows))
