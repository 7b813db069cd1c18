"""Writing a series, and the dataset around it, as BIDS that the validator accepts."""

import fcntl
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mcshore_bids import __version__
from mcshore_bids.arrays import Array
from mcshore_bids.imaging.series import Series
from mcshore_bids.io.formats.atomic import write_image, write_json, write_text, write_tsv
from mcshore_bids.io.formats.frames import scanner_to_fsl
from mcshore_bids.io.formats.slice_columns import GRADIENT_COLUMNS
from mcshore_bids.io.formats.slice_protocol import slice_values
from mcshore_bids.io.formats.text import read_table, read_text
from mcshore_bids.model.acquisition import Acquisition

BIDS_VERSION = "1.10.0"

_README = """{name}

Diffusion MRI, written by mcshore-bids {version}. Where a series has inversion times, its sidecar
lists one for each volume as InversionTimePerVolume, with null for a volume without inversion. All
times are in seconds.
"""


def write_series(
    stem: Path, series: Series, metadata: Mapping[str, Any] | None = None, *, n_jobs: int = 1
) -> list[Path]:
    """Write ``stem.nii.gz``, ``.bval``, ``.bvec`` and ``.json``, and return them in that order.

    The sidecar holds the timings of the acquisition, then `metadata`. A phase is not written.
    """
    acquisition, grid = series.acquisition, series.grid
    return [
        write_image(Path(f"{stem}.nii.gz"), series.data, grid, n_jobs=n_jobs),
        *write_gradients(stem, acquisition, grid.affine),
        write_json(Path(f"{stem}.json"), {**timing_metadata(acquisition), **(metadata or {})}),
    ]


def write_gradients(stem: Path, acquisition: Acquisition, affine: Array) -> list[Path]:
    """Write ``stem.bval`` and ``stem.bvec``, turning scanner-frame vectors into FSL's frame."""
    bvecs = scanner_to_fsl(acquisition.bvecs, affine)
    return [
        write_text(Path(f"{stem}.bval"), _line(acquisition.bvals)),
        write_text(Path(f"{stem}.bvec"), "".join(map(_line, bvecs.T))),
    ]


def write_by_slice(
    root: Path, stem: Path, by_slice: Sequence[Acquisition], affine: Array, axis: int = 2
) -> dict[str, Any]:
    """Write the tables of a scan whose slices have their own timing, and return its sidecar.

    The ``.bval`` and ``.bvec`` are the first slice's. Where the gradient or the echo time differs
    between slices, a ``_dwi.tsv`` lists it, which the dataset at `root` hides from the validator.
    """
    first = by_slice[0]
    write_gradients(stem, first, affine)
    sidecar = timing_metadata(first.replace(inversion_times=None))
    sidecar["SliceEncodingDirection"] = "ijk"[axis]
    sidecar["InversionTimePerSlice"] = np.transpose([a.inversion_times for a in by_slice]).round(9)
    if (recovery := slice_values(by_slice, "repetition_times")) is not None:
        sidecar.pop("RepetitionTimePreparation", None)
        sidecar["RepetitionTime"] = round(float(recovery.mean()), 6)
        sidecar["RepetitionTimePerSlice"] = recovery.round(9)
    columns = {}
    if any(slice_values(by_slice, name) is not None for name in ("bvals", "bvecs")):
        rows = [np.column_stack([a.bvals, scanner_to_fsl(a.bvecs, affine)]) for a in by_slice]
        columns = dict(zip(GRADIENT_COLUMNS, np.transpose(rows), strict=True))
    if (echoes := slice_values(by_slice, "echo_times")) is not None:
        columns["echo_time"] = echoes
    if columns:
        numbers = dict(
            zip(("volume", "slice"), np.indices((len(first), len(by_slice))), strict=True)
        )
        table = pd.DataFrame({name: each.ravel() for name, each in (numbers | columns).items()})
        write_tsv(Path(f"{stem}.tsv"), table)
        _ignore(root, "*_dwi.tsv")
    return sidecar


def _ignore(root: Path, pattern: str) -> None:
    """Add a line to ``.bidsignore``, unless it is there."""
    with _locked(root):
        path = root / ".bidsignore"
        lines = read_text(path).splitlines() if path.exists() and path.stat().st_size else []
        if pattern not in lines:
            write_text(path, "\n".join([*lines, pattern, ""]))


def timing_metadata(acquisition: Acquisition) -> dict[str, Any]:
    """Return the sidecar fields for the timings that are known."""
    repetition = acquisition.repetition_time
    # BIDS allows a list for EchoTime, but not for RepetitionTime.
    listed = isinstance(repetition, np.ndarray)
    fields = {
        "InversionTimePerVolume": acquisition.inversion_times,
        "EchoTime": _number_or_list(acquisition.echo_times),
        "RepetitionTimePreparation" if listed else "RepetitionTime": repetition,
        "BigDelta": _number_or_list(acquisition.big_deltas),
        "SmallDelta": _number_or_list(acquisition.small_deltas),
    }
    return {
        name: np.round(times, 9).tolist() for name, times in fields.items() if times is not None
    }


def _number_or_list(times: Array | None) -> Array | None:
    return times[0] if times is not None and np.ptp(times) == 0 else times


def write_dataset(root: Path, name: str, *, derivative: bool = False) -> None:
    """Write ``dataset_description.json`` and a README, unless `root` is a dataset already."""
    description = root / "dataset_description.json"
    if description.exists():
        return
    if not any(root.glob("README*")):
        write_text(root / "README", _README.format(name=name, version=__version__))
    content = {
        "Name": name,
        "BIDSVersion": BIDS_VERSION,
        "DatasetType": "derivative" if derivative else "raw",
        "GeneratedBy": [{"Name": "mcshore-bids", "Version": __version__}],
    }
    write_json(description, content)


def add_participant(root: Path, subject: str, **columns: object) -> None:
    """List a subject in ``participants.tsv`` with some columns, keeping all else that it holds."""
    path, key, label = root / "participants.tsv", "participant_id", f"sub-{subject}"
    with _locked(root):
        rows = read_table(path, key=key).to_dict("records") if path.exists() else []
        row = next((row for row in rows if row[key] == label), None)
        if row is None:
            rows.append({key: label, **columns})
        elif columns:
            row.update(columns)
        else:
            return
        write_tsv(path, pd.DataFrame(rows))


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Lock the folder itself, since a lock file would stay behind in the user's dataset."""
    folder.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        # Some network file systems cannot lock a folder, which matters only to parallel imports.
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def _line(values: Array) -> str:
    # Adding zero turns -0 into 0.
    return " ".join(f"{value:.10g}" for value in np.round(values, 10) + 0.0) + "\n"
