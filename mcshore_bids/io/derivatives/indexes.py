"""Maps, transforms and labels as stages hand them on: NIfTI files that one JSON index lists."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.errors import InputError
from mcshore_bids.imaging.atlas import Segmentation
from mcshore_bids.imaging.mapping import Registration
from mcshore_bids.imaging.series import Grid
from mcshore_bids.imaging.volume import Volume
from mcshore_bids.io.atlases.labels import names_beside, read_labels, read_names
from mcshore_bids.io.bids.source import parse_name
from mcshore_bids.io.derivatives.naming import sibling
from mcshore_bids.io.formats.atomic import write_image, write_json
from mcshore_bids.io.formats.images import load_mask, read_header, read_image, same_grid
from mcshore_bids.io.formats.text import read_json, stamp
from mcshore_bids.model.maps import ModelMaps

logger = logging.getLogger(__name__)

_FIELDS = ("forward", "backward")
#: A fact that every entry of each kind of index has.
_MARKS = {"maps": "Mask", "registrations": "Space", "segmentations": "Atlas"}


def write_index(path: Path, entries: Mapping[Path, Mapping[str, Any]]) -> Path:
    """List images, each with what is known of it. Their stamps make a change show in the index."""
    files = {str(image): {**facts, "Stamp": stamp(image)} for image, facts in entries.items()}
    return write_json(path, {"Files": files})


def read_index(path: str | Path, kind: str = "maps") -> dict[Path, dict[str, Any]]:
    """Read an index. An image is taken as an index of itself alone.

    Parameters
    ----------
    kind
        What it must list: ``maps``, ``registrations`` or ``segmentations``.

    Returns
    -------
    dict
        The facts of each image. An image that stands for itself has none.
    """
    if Path(path).suffix != ".json":
        return {Path(path): {}}
    files = read_json(Path(path)).get("Files")
    if not isinstance(files, dict) or any(_MARKS[kind] not in facts for facts in files.values()):
        raise InputError(path, f"it is no index of {kind}", f"Give a stage's {kind}_file.")
    return {Path(image): facts for image, facts in files.items()}


def scalar_maps(paths: Iterable[str]) -> Iterator[tuple[Path, dict[str, Any]]]:
    """Find the 3D images among some indexes and images. Warn of a 4D one that was named itself.

    Yields
    ------
    image, facts
        As from `read_index`.
    """
    for image, facts in (item for path in paths for item in read_index(path).items()):
        if (volumes := read_header(image).volumes) == 1:
            yield image, facts
        elif not facts:
            logger.warning("%s was left out: it has %d volumes, not one.", image, volumes)


def read_on_grid(path: Path, grid: Grid) -> Array:
    """Read a map that must lie on `grid`."""
    values, own = read_image(path)
    if values.ndim > 3 or not same_grid(own, grid):
        raise InputError(
            path, "it is not one volume on the grid of the other images", "Resample it."
        )
    return values


def read_maps(paths: Iterable[str], grid: Grid, mask: Array | None = None) -> list[ModelMaps]:
    """Read the scalar maps among some indexes and images, and group them by model.

    An image is known by its ``model-``, ``param-`` and ``desc-`` entities, or else by its name.

    Parameters
    ----------
    grid
        On which every map must lie.
    mask : (x, y, z), optional
        The voxels to keep. By default those of the fit, where an index says which they were.
    """
    models: dict[str, ModelMaps] = {}
    for image, facts in scalar_maps(paths):
        entities, whole = parse_name(image)[0], read_on_grid(image, grid)
        if (label := entities.get("model", "n/a")) not in models:
            fitted = load_mask(Path(facts["Mask"]), grid) if facts else np.ones(grid.shape, bool)
            models[label] = ModelMaps(label, fitted if mask is None else fitted & mask, {})
        key = entities.get("param", sibling(image, "").name), entities.get("desc")
        if key in models[label].values:
            raise InputError(image, "another map has the same name", "Give each its own.")
        values = whole[models[label].mask]
        models[label].values[key] = values.astype(int) if key[0] == "flags" else values
    return list(models.values())


def write_registrations(path: Path, registrations: Mapping[str, Registration]) -> Path:
    """Write registrations, by their template's space, as displacements in RAS+ mm and an index."""
    entries = {}
    for space, found in registrations.items():
        grid = Grid(found.forward.data.shape[:3], found.forward.affine)
        facts = {name: value for name, value in vars(found).items() if name not in _FIELDS}
        fields = np.concatenate([found.forward.data, found.backward.data], axis=-1)
        image = write_image(path.with_name(f"space-{space}_fields.nii"), fields, grid)
        entries[image] = {"Space": space, "Affine": grid.affine, "Registration": facts}
    return write_index(path, entries)


def read_registrations(path: str) -> dict[str, Registration]:
    """Read what `write_registrations` wrote."""
    found = {}
    for image, entry in read_index(path, "registrations").items():
        if not entry:
            raise InputError(path, "it is no index", "Give the registrations_file of Register.")
        halves = np.split(read_image(image)[0], 2, axis=-1)
        fields = {
            k: Volume(v, np.array(entry["Affine"])) for k, v in zip(_FIELDS, halves, strict=True)
        }
        facts = entry["Registration"]
        found[entry["Space"]] = Registration(
            **facts | fields | {"linear": np.array(facts["linear"])}
        )
    return found


def write_segmentations(path: Path, images: Mapping[Path, Segmentation]) -> Path:
    """List label images, each with its regions and their whole sizes."""
    entries = {
        image: {"Atlas": found.atlas, "Regions": found.regions, "Sizes": found.sizes}
        for image, found in images.items()
    }
    return write_index(path, entries)


def read_segmentations(path: str, grid: Grid) -> list[Segmentation]:
    """Read label images.

    Parameters
    ----------
    path
        An index of them, or one image with or without a table of names beside it.
    grid
        On which each must lie.
    """
    found = []
    for image, facts in read_index(path, "segmentations").items():
        values = read_on_grid(image, grid)
        if facts:
            labels = values.astype(int)
            found.append(Segmentation(facts["Atlas"], labels, facts["Regions"], facts["Sizes"]))
            continue
        (volume, present), table = read_labels(image), names_beside(image)
        names, regions = read_names(table) if table else {}, dict[str, list[int]]()
        for label in present:
            regions.setdefault(names.get(label, f"label_{label}"), []).append(label)
        sizes = {name: float(np.isin(volume.data, own).sum()) for name, own in regions.items()}
        atlas = parse_name(image)[0].get("seg", "custom")
        found.append(Segmentation(atlas, volume.data, regions, sizes))
    return found
