"""The files that stages hand to each other in the work folder.

They are pickles: private to one release, and never read from anywhere else.
"""

from os import PathLike
from pathlib import Path
from pickle import PROTO
from typing import Any

import joblib

from mcshore_bids.errors import InputError


def save(value: object, path: str | PathLike[str]) -> Path:
    """Write any picklable value, with its arrays uncompressed."""
    joblib.dump(value, path)
    return Path(path)


def load(path: str | PathLike[str], kind: type = object) -> Any:
    """Read a value of class `kind` back. Its arrays are read-only memory maps."""
    remedy = "Connect the output that has the name of this input."
    with Path(path).open("rb") as file:
        if file.read(1) != PROTO:
            raise InputError(Path(path), "it is not the inner state of a fit", remedy)
    if not isinstance(value := joblib.load(path, mmap_mode="r"), kind):
        cause = f"it holds a {type(value).__name__}, not a {kind.__name__}"
        raise InputError(Path(path), cause, remedy)
    return value
