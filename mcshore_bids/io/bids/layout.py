"""Listing one subject's images with PyBIDS, and the filters that narrow the list."""

import logging
import os
import re
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.resources import files
from itertools import product
from pathlib import Path
from typing import Any

from bids.layout import BIDSLayout, BIDSLayoutIndexer, Query

from mcshore_bids.errors import InputError
from mcshore_bids.io.bids.sidecars import IMAGE_EXTENSIONS
from mcshore_bids.io.bids.source import parse_name
from mcshore_bids.io.formats.text import read_json

logger = logging.getLogger(__name__)

Filters = Mapping[str, Mapping[str, Any]]

_QUERIES = ("dwi", "fmap", "mask")
# Hidden files, and folders such as anat/ and func/, which may hold thousands.
_IGNORED = [re.compile(r"/\."), re.compile(r"^(/ses-[^/]+)?/(?!dwi$|fmap$|ses-|sub-)[^/]+$")]


class SubjectLayout:
    """The images of one subject in one dataset.

    PyBIDS is rooted at the subject's folder, so the size of the study costs nothing. It does not
    validate, which would drop ``inv-``, ``echo-`` and ``desc-``.
    """

    def __init__(self, root: Path, subject: str) -> None:
        self.root, self.subject, self.folder = root, subject, root / f"sub-{subject}"
        indexer = BIDSLayoutIndexer(validate=False, ignore=_IGNORED, index_metadata=False)
        _check_listable(self.folder)
        self._layout = BIDSLayout(self.folder, validate=False, config=[_config()], indexer=indexer)

    def images(
        self, suffix: str | Sequence[str], query: Mapping[str, Any] | None = None
    ) -> list[Path]:
        """Return the images with a suffix that meet a query from a filter file, in name order.

        Parameters
        ----------
        suffix
            Such as ``dwi`` or ``epi``, or several.
        query
            PyBIDS's entities and their labels, as `read_filters` gives them for one kind of image.
        """
        terms = {name: _term(value) for name, value in (query or {}).items()}
        found = map(Path, self._layout.get(return_type="filename", **terms))
        wanted = set(product([suffix] if isinstance(suffix, str) else suffix, IMAGE_EXTENSIONS))
        return [path for path in found if parse_name(path)[1:] in wanted]


def list_subjects(bids_dir: Path) -> list[str]:
    """Return the labels of the subjects' folders, without looking inside them."""
    try:
        folders = sorted(entry.name for entry in os.scandir(bids_dir) if entry.is_dir())
    except OSError as error:
        cause = f"it cannot be listed ({error.strerror})"
        raise InputError(bids_dir, cause, "Give the top folder of a BIDS dataset.") from error
    return [name.removeprefix("sub-") for name in folders if re.fullmatch(r"sub-[^_.]+", name)]


def select_subjects(bids_dir: Path, labels: Sequence[str] = ()) -> list[str]:
    """Return the subjects asked for (by default all), without ``sub-``. An unknown one raises."""
    subjects = list_subjects(bids_dir)
    if not subjects:
        raise InputError(
            bids_dir, "it has no sub-* folder", "Give the top folder of a BIDS dataset."
        )
    wanted = list(dict.fromkeys(label.removeprefix("sub-") for label in labels))
    if unknown := [label for label in wanted if label not in subjects]:
        cause = f"it has no subject {', '.join(unknown)}"
        raise InputError(bids_dir, cause, f"Its subjects are {listing(subjects)}.")
    return wanted or subjects


def listing(labels: Sequence[str], most: int = 50) -> str:
    """Join labels for a message, counting those that would make it too long to read."""
    more = f" and {len(labels) - most} more" if len(labels) > most else ""
    return ", ".join(labels[:most]) + more


def read_filters(path: Path) -> dict[str, dict[str, Any]]:
    """Read a ``--bids-filter-file``: PyBIDS entities under ``dwi``, ``fmap`` and ``mask``.

    As in fMRIPrep, null asks for an entity to be absent and ``"*"`` for it to be present.
    """
    content = read_json(path)
    example = 'Write it as {"dwi": {"acquisition": "zebra"}}.'
    if not all(isinstance(query, dict) for query in content.values()):
        raise InputError(path, "it does not map kinds of image to their entities", example)
    if ignored := [kind for kind in content if kind not in _QUERIES]:
        logger.warning(
            "%s: only dwi, fmap and mask filters apply, not %s.", path.name, listing(ignored)
        )
    filters = {kind: query for kind, query in content.items() if kind in _QUERIES}
    for query in filters.values():
        for name, value in query.items():
            _check_term(path, name, value)
    return filters


def _check_term(path: Path, name: str, value: Any) -> None:
    entities = {entity["name"]: entity for entity in _config()["entities"]}
    if name not in entities:
        remedy = "Use PyBIDS's names, such as session, acquisition, direction, run and space."
        raise InputError(path, f"{name!r} is not an entity", remedy)
    numeric = entities[name].get("dtype") == "int"
    for item in value if isinstance(value, list) and value else [value]:
        label = type(item) in (str, int) and (not numeric or str(item).isdecimal())
        if not (label or item is None or item == "*"):
            remedy = 'Give a label, null, "*", or a list of these.'
            raise InputError(path, f"{name} cannot be {item!r}", remedy)


def _term(value: Any) -> Any:
    if isinstance(value, list):
        return [_term(item) for item in value]
    return Query.NONE if value is None else Query.ANY if value == "*" else value


@cache
def _config() -> dict[str, Any]:
    """Return PyBIDS's entities, made to match in a file's name alone.

    As shipped they match anywhere in the path, so that a study kept under ``/data/acq-2020`` has
    that acquisition in every file.
    """
    folder = Path(str(files("bids.layout") / "config"))
    entities = [
        entity | {"pattern": entity["pattern"] + r"(?=[^/]*$)"}
        for name in ("bids", "derivatives")
        for entity in read_json(folder / f"{name}.json")["entities"]
    ]
    return {"name": "bids", "entities": entities}


def _check_listable(folder: Path) -> None:
    """PyBIDS takes a folder that it may not read for an empty one."""
    for path in [folder, *folder.glob("ses-*"), *folder.glob("dwi"), *folder.glob("ses-*/dwi")]:
        if path.is_dir() and not os.access(path, os.R_OK | os.X_OK):
            raise InputError(path, "it cannot be read", "Check its permissions.")
