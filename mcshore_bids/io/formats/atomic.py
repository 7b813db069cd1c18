"""Writing files so that a final name never holds half of one."""

import json
import math
import os
import re
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.series import Grid
from mcshore_bids.io.formats.nifti import write_nifti
from mcshore_bids.io.formats.text import MISSING

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


@contextmanager
def atomic_path(final: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a hidden path beside `final`, with its extension, and rename it if all goes well."""
    final = Path(final)
    final.parent.mkdir(parents=True, exist_ok=True)
    partial = final.with_name(f".partial-{uuid.uuid4().hex[:8]}-{final.name}")
    try:
        yield partial
        partial.replace(final)
    finally:
        partial.unlink(missing_ok=True)


def link_or_copy(original: Path, path: Path) -> Path:
    """Make `path` a link to a file, or a copy of it on a file system without links."""
    with atomic_path(path) as partial:
        try:
            partial.symlink_to(original.absolute())
        except OSError:
            shutil.copyfile(original, partial)
    return path


def write_text(path: Path, text: str) -> Path:
    """Write UTF-8 text."""
    with atomic_path(path) as partial:
        # A file name that is not UTF-8 reaches Python as lone surrogates.
        partial.write_text(text, encoding="utf-8", errors="backslashreplace")
    return path


def write_json(path: Path, content: Mapping[str, Any]) -> Path:
    """Write strict JSON. NumPy values and paths are converted, and NaN becomes null."""
    return write_text(path, json.dumps(_plain(content), indent=2, ensure_ascii=False) + "\n")


def write_tsv(path: Path, table: pd.DataFrame) -> Path:
    """Write a BIDS table whose text a spreadsheet will not run as a formula."""
    safe = table.rename(columns=_inert)
    for name in safe.select_dtypes(exclude=["number", "bool"]):
        safe[name] = safe[name].map(_inert)
    text = safe.to_csv(
        sep="\t", index=False, na_rep=MISSING, float_format="%.8g", lineterminator="\n"
    )
    return write_text(path, text)


def write_image(path: Path, array: Array, grid: Grid, *, n_jobs: int = 1) -> Path:
    """Write a 3D or 4D array as ``.nii`` or ``.nii.gz``: floats as float32, masks as uint8.

    Parameters
    ----------
    path
        Its extension decides on compression.
    array : (x, y, z) or (x, y, z, volumes)
        On `grid`.
    grid
        Gives the affine and its codes.
    n_jobs
        Threads that compress it.
    """
    with atomic_path(path) as partial:
        write_nifti(partial, array, grid, n_jobs=n_jobs)
    return path


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _inert(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    text = re.sub(r"[\t\r\n]+", " ", cell).strip()
    if text.startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text):
        return f"'{text}"
    return text or MISSING
