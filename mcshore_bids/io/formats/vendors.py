"""The gradient files that scanners read, each for one series.

None of them can hold an inversion time. They follow public examples: GE's own tensor files
(github.com/mr-jaemin/ge-mri), dcm2niix's notes on Philips, and published Siemens vector sets.
No scanner has read them.
"""

from pathlib import Path

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.io.formats.atomic import write_text
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.harmonics import spiral

#: The fewest and the most rows of a GE table.
GE_ROWS = (6, 300)
#: A series' GE file has its number plus this, which the scanner's own files are not known to use.
_GE_FIRST_NUMBER = 7100


def write_gradient_files(folder: Path, number: int, series: Acquisition) -> dict[str, Path]:
    """Write the files of a series that starts at b = 0, and return them by vendor.

    There is no GE file for a series whose length is outside `GE_ROWS`.
    """
    title, tensor = f"Free-water protocol, series {number}", _GE_FIRST_NUMBER + number
    texts = {
        "Siemens": (f"siemens/series-{number}.dvs", _siemens(series, title)),
        "GE": (f"ge/tensor{tensor}.dat", _ge(series, title)),
        "Philips": (f"philips/series-{number}/dti_vectors_input.txt", _philips(series, title)),
    }
    if not GE_ROWS[0] <= len(series) <= GE_ROWS[1]:
        del texts["GE"]
    return {vendor: write_text(folder / name, text) for vendor, (name, text) in texts.items()}


def _siemens(series: Acquisition, title: str) -> str:
    lines = [*_comments(series, title), f"[directions={len(series)}]"]
    lines += ["CoordinateSystem = xyz", "Normalisation = none"]
    lines += [f"Vector[{n}] = ( {_row(vector, ', ')} )" for n, vector in enumerate(_scaled(series))]
    return "\n".join(lines) + "\n"


def _ge(series: Acquisition, title: str) -> str:
    rows = [_row(vector, " ") for vector in _scaled(series)]
    return "\n".join([*_comments(series, title), str(len(series)), *rows]) + "\n"


def _philips(series: Acquisition, title: str) -> str:
    """Return a title, then x y z b. Each row at b = 0 needs a direction of its own."""
    vectors = series.bvecs.copy()
    vectors[series.b0_mask] = spiral(int(series.b0_mask.sum()))
    rows = [
        _row(vector, "\t") + f"\t{b:g}" for vector, b in zip(vectors, series.bvals, strict=True)
    ]
    return "\n".join([title.replace(",", "").replace(" ", "_"), *rows]) + "\n"


def _comments(series: Acquisition, title: str) -> list[str]:
    return [f"# {title}", f"# Set b = {series.bvals.max():g} s/mm2 and {len(series)} directions."]


def _scaled(series: Acquisition) -> Array:
    """Return vectors of length √(b/b_max), since b grows with the square of the gradient."""
    return np.asarray(series.bvecs * np.sqrt(series.bvals / series.bvals.max())[:, None])


def _row(vector: Array, separator: str) -> str:
    # Cutting the digits off keeps every length within 1. Adding zero turns -0 into 0.
    return separator.join(f"{value:.6f}" for value in np.trunc(1e6 * vector) / 1e6 + 0.0)
