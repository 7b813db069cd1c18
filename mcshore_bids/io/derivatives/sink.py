"""The one way by which a series' files reach the output folder."""

import os
import shutil
from collections.abc import Collection, Iterable
from dataclasses import replace
from pathlib import Path

from mcshore_bids.io.derivatives.naming import Destination, sibling
from mcshore_bids.io.formats.atomic import atomic_path
from mcshore_bids.io.formats.nifti import copy_nifti
from mcshore_bids.io.formats.text import read_json, stamp


def write_derivatives(
    files: Iterable[Path],
    destination: Destination,
    *,
    fieldmap: Collection[str] = (),
    n_jobs: int = 1,
) -> list[Path]:
    """Copy a stage's files to the output folder, under the series' entities. Return the copies.

    Parameters
    ----------
    files
        Named like derivatives without ``sub-`` and the like, each with a sidecar beside it.
    destination
        Completes each name and each sidecar.
    fieldmap
        The names of the images from which the series' field was estimated, for ``Sources``.
    n_jobs
        Threads that compress a ``.nii`` file.
    """
    used = [uri for uri in destination.fieldmaps if uri.rpartition("/")[2] in fieldmap]
    destination = replace(destination, sources=(*destination.sources, *dict.fromkeys(used)))
    written = []
    for file in files:
        target, own = destination.rename(file.name), read_json(sibling(file, ".json"))
        if "Transform" in own:
            own["Transform"] = destination.rename(own["Transform"]).name
        destination.write_sidecar(target, description=own["Description"], metadata=own)
        written.append(_copy(file, target, n_jobs))
    return written


def _copy(file: Path, target: Path, n_jobs: int) -> Path:
    """Copy a file with its modification time, unless that shows the copy to be there already."""
    compress, modified = file.suffix == ".nii", file.stat().st_mtime_ns
    target = target.with_suffix(".nii.gz") if compress else target
    if stamp(target)[1:] != [modified]:
        with atomic_path(target) as partial:
            if compress:
                copy_nifti(file, partial, n_jobs=n_jobs)
            else:
                shutil.copyfile(file, partial)
            os.utime(partial, ns=(modified, modified))
    return target
