"""3D-SHORE against DIPY's MAP-MRI on the five in vivo voxels of the MEMENTO challenge.

Run as ``python -m benchmarks.memento``.
"""

import warnings
from itertools import product
from pathlib import Path

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.mapmri import MapmriModel

from benchmarks.common import data_folder, print_table, verdict
from mcshore_bids import Acquisition, MCShoreModel
from mcshore_bids.arrays import Array

SCHEMES = ("shells", "grids")
#: DIPY is tried at each radial order, weight of the Laplacian and kind of scaling.
_SETTINGS = list(product((4, 6, 8), ("GCV", 0.05, 0.2), (True, False)))


def load(folder: Path, scheme: str, part: str) -> tuple[Acquisition, Array]:
    """Return the table and the signals (5, volumes) of the ``provided`` or ``unprovided`` part."""
    stem = folder / "memento" / f"PGSE_{scheme}_{part}"
    table = np.loadtxt(f"{stem}_acq_params.txt")
    timings = {"small_delta": table[0, 4], "big_delta": table[0, 5]}
    acquisition = Acquisition(table[:, 9], table[:, 1:4], **timings)
    return acquisition, np.loadtxt(f"{stem}_signals.txt").T


def our_error(folder: Path, scheme: str) -> float:
    """Return the held-out MSE with the default settings."""
    (given, signals), (held, answers) = _parts(folder, scheme)
    return float(np.mean((MCShoreModel(given).fit(signals).predict(held) - answers) ** 2))


def dipy_errors(folder: Path, scheme: str) -> dict[tuple, float]:
    """Return the held-out MSE of each setting."""
    (given, signals), (held, answers) = _parts(folder, scheme)
    timings = {"big_delta": given.big_delta, "small_delta": given.small_delta}
    fitted, wanted = (gradient_table(a.bvals, bvecs=a.bvecs, **timings) for a in (given, held))
    errors = {}
    for order, weight, anisotropic in _SETTINGS:
        with warnings.catch_warnings(action="ignore"):
            fit = MapmriModel(
                fitted,
                radial_order=order,
                laplacian_weighting=weight,
                anisotropic_scaling=anisotropic,
            ).fit(signals)
            # The challenge's signals are divided by their value at b = 0.
            errors[order, weight, anisotropic] = np.mean(
                (fit.predict(wanted, S0=1.0) - answers) ** 2
            )
    return errors


def _parts(folder: Path, scheme: str) -> list[tuple[Acquisition, Array]]:
    return [load(folder, scheme, part) for part in ("provided", "unprovided")]


def main() -> None:
    """Print both scores for each scheme. DIPY's setting is chosen on the answers, and ours not."""
    rows = []
    for scheme in SCHEMES:
        ours, theirs = our_error(data_folder(), scheme), dipy_errors(data_folder(), scheme)
        best = min(theirs, key=theirs.get)
        scores = [f"{score:.5f}" for score in (ours, theirs[best])]
        rows.append([scheme, *scores, best, verdict(ours < theirs[best])])
    print_table(["scheme", "ours", "DIPY", "its setting", ""], rows)


if __name__ == "__main__":
    main()
