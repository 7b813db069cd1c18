"""Reading the acquisitions of a dataset, an image or a table, without reading any voxels."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mcshore_bids.errors import InputError, InputErrors, Problems
from mcshore_bids.io.bids.discovery import find_sources
from mcshore_bids.io.bids.layout import select_subjects
from mcshore_bids.io.bids.reading import Inspection, inspect_source
from mcshore_bids.io.bids.scans import find_scan
from mcshore_bids.io.bids.source import Source
from mcshore_bids.io.formats.protocol import read_protocol
from mcshore_bids.io.formats.slice_protocol import read_slice_protocol
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.slices import SliceTable
from mcshore_bids.planning.bound import calculated_errors

logger = logging.getLogger(__name__)


def read_acquisition(path: Path, columns: Sequence[str] | None = None) -> Acquisition:
    """Read that of a NIfTI image from the files beside it, or a table as `read_protocol` does."""
    if not path.is_file():
        cause = "it is a folder" if path.is_dir() else "it does not exist"
        raise InputError(path, cause, "Name a diffusion image or a table.")
    if not path.name.lower().endswith((".nii", ".nii.gz")):
        by_slice = read_slice_protocol(path)
        return (
            _worst(SliceTable.sorting(by_slice))
            if by_slice
            else read_protocol(path, columns=columns)
        )
    image = path.absolute()
    datasets = (
        folder for folder in image.parents if (folder / "dataset_description.json").exists()
    )
    scan = find_scan(image, next(datasets, image.parent))
    return _acquisition(inspect_source(Source({}, (scan,))))


def dataset_acquisitions(
    root: Path, subjects: Sequence[str] = (), join: Sequence[str] = ()
) -> dict[str, Acquisition]:
    """Return that of each series by its name, with a warning for those that cannot be read.

    `subjects` and `join` are as ``--participant-label`` and ``--join`` of the BIDS App.
    """
    found, problems = {}, Problems()
    for subject in select_subjects(root, subjects):
        for source in problems.attempt(find_sources, root, subject, join=join) or ():
            if inspection := problems.attempt(inspect_source, source):
                found[source.name] = _acquisition(inspection)
    try:
        problems.raise_any()
    except InputErrors as errors:
        if not found:
            raise
        logger.warning("Skipped: %s", errors)
    return found


def _acquisition(inspection: Inspection) -> Acquisition:
    return _worst(inspection.slices) if inspection.slices else inspection.acquisition


def _worst(table: SliceTable) -> Acquisition:
    """Return the acquisition of the group of slices in which free water is least well measured."""
    if table.is_uniform:
        return table.acquisitions[0]
    errors = [max((calculated_errors(a) or {"": np.inf}).values()) for a in table.acquisitions]
    logger.info(
        "The slices have %d sets of contrasts. The errors are those of the worst, as in slice %d.",
        len(errors),
        np.argmax(table.groups == np.argmax(errors)),
    )
    return table.acquisitions[np.argmax(errors)]
