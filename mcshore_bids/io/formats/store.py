"""The files that stages hand to each other in the work folder.

They are pickles: private to one release, and never read from anywhere else.
"""

from os import PathLike
from pathlib import Path
from typing import Any

import joblib


def save(value: object, path: str | PathLike[str]) -> Path:
    """Write any picklable value, with its arrays uncompressed."""
    joblib.dump(value, path)
    return Path(path)


def load(path: str | PathLike[str]) -> Any:
    """Read a value back. Its arrays are read-only memory maps, so nothing is copied."""
    return joblib.load(path, mmap_mode="r")
