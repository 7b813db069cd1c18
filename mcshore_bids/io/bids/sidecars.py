"""Which metadata files apply to an image under BIDS's inheritance principle, and what they say.

PyBIDS is not asked: it stops at a byte-order mark in any sidecar, and its ``get_bval`` can return
a neighbour's file.
"""

import os
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from mcshore_bids.errors import InputError, Problems
from mcshore_bids.io.bids.source import ImageFiles, parse_name
from mcshore_bids.io.formats.text import fold_name, read_json, stamp

IMAGE_EXTENSIONS = (".nii.gz", ".nii")


class Field(NamedTuple):
    """A value, its name as written, and the file that gave it."""

    value: Any
    name: str
    path: Path


class Metadata:
    """The fields of several sidecars, a later one winning. Names match in any case.

    Parameters
    ----------
    sidecars
        JSON files, from the most general to the most specific.
    """

    def __init__(self, sidecars: Iterable[Path]) -> None:
        problems = Problems()
        self.fields = {
            fold_name(name): Field(value, name, path)
            for path in sidecars
            for name, value in (problems.attempt(read_json, path) or {}).items()
            if value not in (None, "", "n/a")
        }
        problems.raise_any()

    def find(self, name: str) -> Field | None:
        """Return a field with its origin."""
        return self.fields.get(fold_name(name))

    def number(self, name: str) -> float | None:
        """Return a field if it is a number, or true or false."""
        field = self.find(name)
        return float(field.value) if field and isinstance(field.value, int | float) else None

    def strings(self, name: str) -> list[str]:
        """Return the text of a field that BIDS allows to be one string or a list of them."""
        value = field.value if (field := self.find(name)) else []
        items = value if isinstance(value, list) else [value]
        return [item.strip() for item in items if isinstance(item, str)]


def peek(scan: ImageFiles) -> Metadata | None:
    """Return a scan's metadata, or None if it is faulty, which inspecting the scan will report."""
    return Problems().attempt(Metadata, scan.sidecars)


def strings_of(scan: ImageFiles, name: str) -> list[str]:
    """Return the text of a field of a scan's sidecars, if they are valid and have it."""
    return metadata_of(scan).strings(name)


def metadata_of(scan: ImageFiles) -> Metadata:
    """Return what `peek` does, but no field if a sidecar is faulty."""
    return _remembered(scan, str([stamp(path) for path in scan.sidecars]))


@lru_cache(4096)
def _remembered(scan: ImageFiles, _stamps: str) -> Metadata:
    """Each series is compared with every image of its subject, so read a sidecar only once."""
    return peek(scan) or Metadata(())


class Companions:
    """The metadata files that apply to one image of the dataset at `root`."""

    def __init__(self, image: Path, root: Path) -> None:
        self._image = image
        folders = [root / folder for folder in reversed(image.relative_to(root).parents)]
        self._levels = [self._applicable(folder) for folder in folders]

    def sidecars(self) -> tuple[Path, ...]:
        """Return the JSON files, from the most general to the most specific."""
        found = []
        for level in self._levels:
            files = [file for file in level if file.suffix == ".json"]
            # Beside sub-01_acq-b_dwi.json, sub-01_dwi.json describes its own image alone.
            found += [file for file in files[:-1] if not has_image(file)] + files[-1:]
        return tuple(found)

    def nearest(self, *extensions: str) -> Path | None:
        """Return the lowest file of a kind, and of those the one with the most entities."""
        for level in reversed(self._levels):
            files = [file for file in level if parse_name(file)[2] in extensions]
            if len(files) > 1 and _specificity(files[-1]) == _specificity(files[-2]):
                cause = f"{files[-2].name} and {files[-1].name} both apply to it"
                raise InputError(self._image, cause, "Give it one file with its own name.")
            if files:
                return files[-1]
        return None

    def _applicable(self, folder: Path) -> list[Path]:
        entities, suffix, _ = parse_name(self._image)
        names = {file: parse_name(file) for file in sorted(folder.iterdir())}
        applicable = [
            file
            for file, (own, own_suffix, extension) in names.items()
            if own_suffix == suffix
            and own.items() <= entities.items()
            and extension.count(".") == 1
        ]
        return sorted(applicable, key=_specificity)


def _specificity(file: Path) -> int:
    return len(parse_name(file)[0])


def has_image(sidecar: Path) -> bool:
    """Tell whether an image of the same name lies beside a file."""
    return any(os.path.lexists(sidecar.with_suffix(extension)) for extension in IMAGE_EXTENSIONS)
