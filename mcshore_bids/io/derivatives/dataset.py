"""The output folder as a BIDS derivatives dataset: who may write to it, and what is stale in it."""

import logging
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mcshore_bids import __version__
from mcshore_bids.errors import InputError
from mcshore_bids.io.bids.raw import BIDS_VERSION
from mcshore_bids.io.derivatives.naming import sibling
from mcshore_bids.io.derivatives.record import Record
from mcshore_bids.io.derivatives.version import FORMAT_VERSION, check_format
from mcshore_bids.io.formats.atomic import write_json, write_text
from mcshore_bids.io.formats.text import read_json, read_text

logger = logging.getLogger(__name__)

_DESCRIPTION = "dataset_description.json"
_GENERATOR = {"Name": "mcshore-bids", "Description": "MC-SHORE maps, tables and reports"}
#: Names from drafts of BIDS, and our own, which the validator does not know.
_IGNORED = (
    "*.html",
    "*_desc-iew_dwi.*",
    "*_desc-preproc_dwi.bval",
    "*_desc-preproc_dwi.bvec",
    "*_dseg.*",
    "*_dwimap.*",
    "*_dwiref.*",
    "*_fieldmap.*",
    "*_record.json",
    "*_stats.*",
    "*_timeseries.*",
    "*_xfm.*",
    "group",
    "log",
    "logs",
    "work",
)


def dataset_links(bids_dir: Path, derivatives: Sequence[Path]) -> dict[str, Path]:
    """Name each input dataset, for BIDS URIs.

    Returns
    -------
    dict of Path
        The first is ``raw``. The others go by their folders' names, numbered if those clash.
    """
    links = {"raw": bids_dir}
    for number, path in enumerate(derivatives, 1):
        name = re.sub(r"[^A-Za-z0-9_-]", "", path.name)
        links[name if name and name not in links else f"{name}{number}"] = path
    return links


def bids_uri(path: Path, links: Mapping[str, Path]) -> str:
    """Return the URI of a file within the innermost dataset that holds it.

    Parameters
    ----------
    links
        From `dataset_links`.

    Returns
    -------
    str
        Such as ``bids:raw:sub-01/dwi/sub-01_dwi.nii.gz``, or a ``file:`` URI if none holds it.
    """
    holders = [name for name, root in links.items() if path.is_relative_to(root)]
    if not holders:
        return path.absolute().as_uri()
    name = max(holders, key=lambda name: len(links[name].parts))
    return f"bids:{name}:{path.relative_to(links[name]).as_posix()}"


def check_exists(dataset: Path) -> None:
    """Refuse an input dataset that is not there."""
    if not dataset.is_dir():
        raise InputError(dataset, "there is no such folder", "Check the path.")


def check_output(output_dir: Path, inputs: Sequence[Path]) -> None:
    """Refuse an output folder that is in an input, read-only, or of another program or format."""
    _check_folder(output_dir, inputs, "output")
    # Subjects first: a job that starts beside this one writes the description before them.
    has_subjects = any(output_dir.glob("sub-*"))
    remedy = "Choose an empty folder, or one that mcshore-bids wrote."
    if (output_dir / _DESCRIPTION).exists():
        description = read_json(output_dir / _DESCRIPTION)
        if not _is_ours(description):
            name = description.get("Name", "unnamed")
            raise InputError(output_dir, f"it holds another dataset ({name})", remedy)
        check_format(output_dir / _DESCRIPTION, description.get("FormatVersion", FORMAT_VERSION))
    elif has_subjects:
        raise InputError(output_dir, f"it holds subjects but no {_DESCRIPTION}", remedy)


def check_work(work_dir: Path, output_dir: Path, inputs: Sequence[Path]) -> None:
    """Refuse a work folder within an input, read-only, or the output folder itself."""
    _check_folder(work_dir, inputs, "work")
    if work_dir == output_dir:
        raise InputError(work_dir, "it is both the work and the output folder", "Choose two.")


def write_dataset_files(output_dir: Path, links: Mapping[str, Path]) -> None:
    """Write the dataset's description and ``.bidsignore``, keeping what a user added to them."""
    path = output_dir / _DESCRIPTION
    known = read_json(path) if path.exists() else {}
    uris = {name: root.as_uri() for name, root in links.items()}
    description = {"Name": "MC-SHORE derivatives", **known} | {
        "BIDSVersion": BIDS_VERSION,
        "DatasetType": "derivative",
        "GeneratedBy": [_GENERATOR | {"Version": __version__}, *known.get("GeneratedBy", [])[1:]],
        "DatasetLinks": known.get("DatasetLinks", {}) | uris,
        "FormatVersion": FORMAT_VERSION,
    }
    if description != known:
        write_json(path, description)
    path = output_dir / ".bidsignore"
    lines = read_text(path).splitlines() if path.exists() and path.stat().st_size else []
    if missing := [pattern for pattern in _IGNORED if pattern not in lines]:
        write_text(path, "\n".join([*lines, *missing, ""]))


def remove_stale_files(record: Record) -> None:
    """Delete what earlier runs wrote for this source, and the record does not list.

    A file is the source's only if its sidecar names the record, so a user's own files stay.
    """
    folder, removed = record.path.parent, 0
    for sidecar in folder.glob(f"{record.stem}_*.json"):
        if sidecar.name not in record.files and _names_record(sidecar, record):
            # The sidecar goes last, so that a deletion that is interrupted can be finished.
            for extension in (".nii.gz", ".tsv", ".txt", ".bval", ".bvec", ".json"):
                sibling(sidecar, extension).unlink(missing_ok=True)
            removed += 1
    for start in ("model-", "desc-", "seg-", "from-", "space-", "dwiref.", "record."):
        for partial in folder.glob(f".partial-*-{record.stem}_{start}*"):
            partial.unlink(missing_ok=True)
    if removed:
        logger.info("Removed %d outputs of an earlier run with other settings.", removed)


def retire_if_outdated(record: Record, current_inputs: set[str]) -> None:
    """Mark a record that this run does not renew, if its input was renamed or regrouped.

    A session that is absent as a whole was merely not staged, and stays current.

    Parameters
    ----------
    current_inputs
        The absolute paths of the images that this run reads.
    """
    inputs = [Path(name) for name in record.inputs]
    gone = all(path.parent.is_dir() and not os.path.lexists(path) for path in inputs)
    if record.status != "outdated" and inputs and (gone or current_inputs >= set(record.inputs)):
        replace(record, status="outdated").write()
        logger.warning(
            "The input of %s has gone or now has other outputs. Its maps are kept, "
            "but the group level will leave them out.",
            record.stem,
        )


def _check_folder(folder: Path, inputs: Sequence[Path], role: str) -> None:
    for dataset in inputs:
        # By convention, a dataset's derivatives folder is not part of it.
        if folder.is_relative_to(dataset) and not folder.is_relative_to(dataset / "derivatives"):
            cause = f"the {role} folder lies within the input {dataset}, which is never written to"
            remedy = f"Choose a folder outside it, or under {dataset / 'derivatives'}."
            raise InputError(folder, cause, remedy)
    existing = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise InputError(existing, "it is not a folder", f"Choose another {role} folder.")
    if not os.access(existing, os.W_OK | os.X_OK):
        cause = f"the {role} folder cannot be written to"
        raise InputError(folder, cause, f"Check the permissions of {existing}.")


def _is_ours(description: Mapping[str, Any]) -> bool:
    generators = description.get("GeneratedBy")
    first = generators[0] if isinstance(generators, list) and generators else None
    return isinstance(first, dict) and _GENERATOR.items() <= first.items()


def _names_record(sidecar: Path, record: Record) -> bool:
    try:
        return read_json(sidecar).get("Record") == record.path.name
    except InputError:
        return False
