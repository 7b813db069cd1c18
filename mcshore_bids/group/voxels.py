"""The subjects' native maps in a standard space, one map at a time."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from nibabel.affines import voxel_sizes
from scipy.ndimage import gaussian_filter

from mcshore_bids.arrays import Array
from mcshore_bids.errors import InputError
from mcshore_bids.group.tables import abridged
from mcshore_bids.imaging.resampling import interpolate, locate
from mcshore_bids.imaging.statistics import unflagged_voxels
from mcshore_bids.imaging.volume import Volume
from mcshore_bids.io.atlases.spaces import (
    SPACES,
    choose_transform,
    is_from_jhu,
    is_in_earlier_space,
    to_scan,
)
from mcshore_bids.io.derivatives.group import MapKey
from mcshore_bids.io.derivatives.record import Record
from mcshore_bids.io.formats.images import read_image
from mcshore_bids.model.maps import map_names
from mcshore_bids.parallel import Workers

logger = logging.getLogger(__name__)

_FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))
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
        An empty folder. It holds each scan's sampling points, 3 MB, to keep them out of memory.
    workers
        Each reads one scan at a time.
    fwhm
        Of the Gaussian smoothing, in mm.

    Attributes
    ----------
    brain : (x, y, z) bool
        The voxels that are read, on the space's grid.
    points : (voxels, 3)
        Their coordinates, in RAS+ mm.
    records
        Of the usable scans, by name.
    """

    def __init__(
        self,
        records: Sequence[Record],
        space: str,
        scratch: Path,
        workers: Workers,
        fwhm: float = 0,
    ) -> None:
        self.space, self._scratch, self._workers = space, scratch, workers
        self._sigma = fwhm / _FWHM_PER_SIGMA / voxel_sizes(SPACES[space].grid.affine)
        self.brain = SPACES[space].anatomy() > 0
        self.points = SPACES[space].points()[self.brain]
        routes = _routes(records, space)
        located = workers.map(lambda route: self._locate(*route), routes, f"Mapping to {space}")
        self.records = {record.stem: record for record in filter(None, located)}

    @property
    def keys(self) -> list[MapKey]:
        """The scalar maps that any scan has."""
        records = self.records.values()
        names = {name.removeprefix(record.stem) for record in records for name in record.files}
        found = filter(None, map(_MAP_NAME.fullmatch, sorted(names)))
        scalars = map_names("measure", "context")
        return [(match[1], match[2], match[3]) for match in found if match[2] in scalars]

    def read(self, key: MapKey, rows: Sequence[Sequence[str]]) -> Array:
        """Return one map as (rows, voxels) float32, with NaN where there is no usable value.

        Each of `rows` names the scans that are averaged into it.
        """
        data = np.full((len(rows), len(self.points)), np.nan, np.float32)

        def fill(row: int) -> None:
            if records := [self.records[name] for name in rows[row] if name in self.records]:
                data[row] = mean_of_known(np.array([self._resample(r, key) for r in records]))

        self._workers.map(fill, range(len(rows)))
        return data

    def _locate(self, record: Record, transform: Path, transform_space: str) -> Record | None:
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
        with np.load(self._scratch / f"{record.stem}.npz") as saved:
            mask = saved["mask"]
            flags_path = record.find("dwimap", ".nii.gz", model=model, param="flags")
            try:
                values = _read(path, mask.shape)
                flags = _read(flags_path, mask.shape) if flags_path else 0
            except InputError as error:
                logger.warning("%s is left out of a voxelwise map: %s", record.stem, error)
                return result
            usable = mask & unflagged_voxels(values, flags, param, desc)
            result[saved["inside"]] = interpolate(values, usable, saved["voxels"])
        return smooth(result, self.brain, self._sigma) if self._sigma.any() else result


def smooth(values: Array, mask: Array, sigma: Array) -> Array:
    """Smooth the values (voxels,) of a 3D mask by a Gaussian whose `sigma` is in voxels.

    This is normalised convolution: missing voxels and those outside the mask get no weight, and
    stay missing.
    """
    known, images = np.isfinite(values), np.zeros((2, *mask.shape), np.float32)
    images[:, mask] = np.where(known, values, 0), known
    total, weight = gaussian_filter(images, sigma, mode="constant", axes=(1, 2, 3))[:, mask]
    return np.divide(total, weight, out=np.full_like(total, np.nan), where=known)


def mean_of_known(values: Array) -> Array:
    """Average over the first axis, leaving out NaN. Where all are NaN, so is the mean."""
    count = np.isfinite(values).sum(axis=0)
    return np.asarray(np.nansum(values, axis=0) / np.where(count, count, np.nan))


def _routes(records: Sequence[Record], space: str) -> list[tuple[Record, Path, str]]:
    """Return the scans that have a transform, each with it and the space that it leads to."""
    routes, unregistered = [], []
    for record in records:
        found = {
            to: record.find("xfm", ".nii.gz", from_="dwi", to=to, mode="image") for to in SPACES
        }
        if transforms := {to: path for to, path in found.items() if path}:
            target = choose_transform(transforms, space)
            routes.append((record, transforms[target], target))
        else:
            unregistered.append(record.stem)
    if unregistered:
        logger.warning(
            "Left out of the maps in %s, with no transform to a template: %s. If they hold a "
            "whole brain, run their participant level with --output-spaces.",
            *(space, abridged(unregistered)),
        )
    if through_jhu := [record.stem for record, path, _ in routes if is_from_jhu(path)]:
        logger.warning(
            "%d of %d scans reach %s through the JHU FA template, which is less exact than the "
            "T1 template: %s. Run their participant level again.",
            *(len(through_jhu), len(routes), space, abridged(through_jhu)),
        )
    if outdated := [r.stem for r in records if any(map(is_in_earlier_space, r.paths))]:
        logger.warning(
            "An earlier release wrote the MNI152NLin6Asym files of %s, in a space 4%% smaller than "
            "FSL's. The group maps are corrected for that, but the files are not: run the "
            "participant level again before using them in another program.",
            abridged(outdated),
        )
    return routes


def _read(path: Path, shape: tuple[int, ...]) -> Array:
    image = read_image(path)[0]
    if image.shape != shape:
        raise InputError(path, "it is not on the grid of the brain mask")
    return image
