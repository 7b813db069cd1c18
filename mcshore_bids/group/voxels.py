"""The subjects' native maps in a standard space, one map at a time."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.errors import InputError
from mcshore_bids.group.tables import abridged, identify
from mcshore_bids.imaging.resampling import interpolate, locate
from mcshore_bids.imaging.statistics import unflagged_voxels
from mcshore_bids.imaging.volume import Volume
from mcshore_bids.io.atlases.spaces import SPACES, to_scan
from mcshore_bids.io.bids.participants import KEY
from mcshore_bids.io.derivatives.group import MapKey
from mcshore_bids.io.derivatives.record import Record
from mcshore_bids.io.formats.images import read_image
from mcshore_bids.model.maps import map_names
from mcshore_bids.parallel import Workers

logger = logging.getLogger(__name__)

_MAP_NAME = re.compile(r"_model-([^_]+)_param-([^_]+)(?:_desc-([^_]+))?_dwimap\.nii\.gz")


class StandardMaps:
    """Reads any map of all scans into the brain of a standard space.

    A scan that cannot be read is left out, with a warning.

    Parameters
    ----------
    records
        Of the finished scans.
    space
        A key of `SPACES`.
    scratch
        An empty folder. It holds each scan's sampling points, 3 MB, which memory is spared.
    workers
        Each reads one subject at a time.

    Attributes
    ----------
    brain : (x, y, z) bool
        The voxels that are read, on the space's grid.
    points : (voxels, 3)
        Their coordinates, in RAS+ mm.
    subjects
        Each ``participant_id`` with its usable scans.
    """

    def __init__(
        self, records: Sequence[Record], space: str, scratch: Path, workers: Workers
    ) -> None:
        self.space, self._scratch, self._workers = space, scratch, workers
        self.brain = SPACES[space].anatomy() > 0
        self.points = SPACES[space].points()[self.brain]
        self.subjects: dict[str, list[Record]] = {}
        routes = _routes(records, space)
        placed = workers.map(lambda route: self._place(*route), routes, f"Placing in {space}")
        for record in filter(None, placed):
            self.subjects.setdefault(identify(record.entities)[KEY], []).append(record)

    @property
    def keys(self) -> list[MapKey]:
        """The scalar maps that any scan has."""
        records = (record for scans in self.subjects.values() for record in scans)
        names = {name.removeprefix(record.stem) for record in records for name in record.files}
        found = filter(None, map(_MAP_NAME.fullmatch, sorted(names)))
        scalars = map_names("measure", "context")
        return [(match[1], match[2], match[3]) for match in found if match[2] in scalars]

    def read(self, key: MapKey) -> Array:
        """Resample one map of each scan, and average the scans of each subject.

        Parameters
        ----------
        key
            The map.

        Returns
        -------
        (subjects, voxels) float32
            In the order of `subjects`. NaN where a subject has no usable value.
        """
        subjects = [*self.subjects.values()]
        data = np.empty((len(subjects), len(self.points)), np.float32)

        def fill(row: int) -> None:
            scans = [self._resample(scan, key) for scan in subjects[row]]
            count = np.sum(np.isfinite(scans), axis=0)
            data[row] = np.nansum(scans, axis=0) / np.where(count, count, np.nan)

        self._workers.map(fill, range(len(subjects)))
        return data

    def _place(self, record: Record, transform: Path, transform_space: str) -> Record | None:
        mask_name = f"{record.stem}_desc-brain_mask.nii.gz"
        try:
            mask, grid = read_image(record.path.with_name(mask_name))
            points = to_scan(self.points, self.space, transform, transform_space)
        except InputError as error:
            logger.warning("%s is left out of the voxelwise maps: %s", record.stem, error)
            return None
        inside, voxels = locate(points, Volume(mask > 0, grid.affine))
        np.savez(self._scratch / record.stem, inside=inside, voxels=voxels, mask=mask > 0)
        return record

    def _resample(self, record: Record, key: MapKey) -> Array:
        (model, param, desc), result = key, np.full(len(self.points), np.nan, np.float32)
        path = record.find("dwimap", ".nii.gz", model=model, param=param, desc=desc)
        if path is None:
            return result
        with np.load(self._scratch / f"{record.stem}.npz") as place:
            mask = place["mask"]
            flags_path = record.find("dwimap", ".nii.gz", model=model, param="flags")
            try:
                values = _read(path, mask.shape)
                flags = _read(flags_path, mask.shape) if flags_path else 0
            except InputError as error:
                logger.warning("%s is left out of a voxelwise map: %s", record.stem, error)
                return result
            usable = mask & unflagged_voxels(values, flags, param, desc)
            result[place["inside"]] = interpolate(values, usable, place["voxels"])
        return result


def _routes(records: Sequence[Record], space: str) -> list[tuple[Record, Path, str]]:
    """Return the scans that have a transform, each with it and the space that it leads to."""
    routes, unregistered = [], []
    for record in records:
        for target in sorted(SPACES, key=lambda name: name != space):
            if path := record.find("xfm", ".nii.gz", from_="dwi", to=target, mode="image"):
                routes.append((record, path, target))
                break
        else:
            unregistered.append(record.stem)
    if unregistered:
        logger.warning(
            "Left out of the maps in %s, with no transform to a template: %s. If they hold a "
            "whole brain, run their participant level with --output-spaces.",
            *(space, abridged(unregistered)),
        )
    if bridged := [record.stem for record, _, target in routes if target != space]:
        logger.log(
            logging.INFO if len(bridged) == len(routes) else logging.WARNING,
            "%d of %d scans reach %s through the other template and a fixed affine transform, "
            "which is less exact: %s.",
            *(len(bridged), len(routes), space, abridged(bridged)),
        )
    return routes


def _read(path: Path, shape: tuple[int, ...]) -> Array:
    image = read_image(path)[0]
    if image.shape != shape:
        raise InputError(path, "it is not on the grid of the brain mask")
    return image
