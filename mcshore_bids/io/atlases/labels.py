"""Reading label images and the tables that name their labels."""

import logging
import re
import zlib
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from nibabel.affines import obliquity
from nibabel.freesurfer.mghformat import MGHError, MGHImage
from nibabel.spatialimages import HeaderDataError

from mcshore_bids.errors import InputError
from mcshore_bids.imaging.atlas import Atlas
from mcshore_bids.imaging.volume import Volume
from mcshore_bids.io.formats.images import check_size, read_image
from mcshore_bids.io.formats.limits import refuse
from mcshore_bids.io.formats.text import MISSING, check_file, fold_name, read_table, read_text

logger = logging.getLogger(__name__)

_TABLE_EXTENSIONS = (".tsv", ".csv", ".xml", ".nii.txt")
#: What NiBabel raises for a damaged MGH file.
_DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    KeyError,
    TypeError,
    zlib.error,
    MGHError,
    HeaderDataError,
)
#: Limits for a label image, several times those of FreeSurfer's and of the finest parcellations.
_MAX_LABEL, _MAX_LABELS = 1_000_000, 5_000
#: Integers that were stored with a scale slope are whole numbers to within this.
_ROUNDING = 0.01
#: The centre and half-width, in mm, of a box around the MNI152 brain.
_MNI_CENTRE, _MNI_HALF_WIDTH = (0, -17, 5), (85, 105, 90)
#: Labels with a smaller fraction of their voxels in that box are in another space. Not tuned.
_MIN_INSIDE = 0.75
#: A template's grid follows the world's axes to within a header's rounding, in radians.
_MAX_OBLIQUITY = 1e-3

OWN_LABELS = (
    "--atlas-labels is for MNI space. Put a subject's own labels in their anat/ folder, as "
    "sub-X_seg-NAME_dseg.nii.gz or sub-X_label-NAME_mask.nii.gz, and give --atlases NAME."
)


def read_3d(path: Path) -> Volume:
    """Read a 3D image in NIfTI or in FreeSurfer's MGH format, with 0 in place of NaN."""
    if path.suffix in {".mgz", ".mgh"}:
        check_file(path)
        try:
            image = MGHImage.from_filename(path)
            check_size(path, [*map(int, image.shape)])
            data, affine = np.ascontiguousarray(image.dataobj, np.float32), image.affine
        except _DAMAGE as error:
            raise InputError(path, f"it is damaged ({error})", "Copy it again.") from error
    else:
        data, grid = read_image(path)
        affine = grid.affine
    if data.ndim != 3:
        raise InputError(path, f"it has {data.shape[3]} volumes", "Give one 3D image.")
    return Volume(np.where(np.isfinite(data), data, 0), affine)


def read_volume(path: Path) -> Volume:
    """Read an image as `read_3d` does, and refuse one that holds only zeros."""
    image = read_3d(path)
    if not image.data.any():
        raise InputError(path, "all its voxels are zero", "Check that it is the right file.")
    return image


def read_labels(path: Path) -> tuple[Volume, list[int]]:
    """Read a label image.

    Returns
    -------
    image : Volume
        Of integers, with 0 for no label.
    labels : list of int
        Those that it holds, rising.

    Raises
    ------
    InputError
        If its values are not whole numbers, or are negative, too large or too many.
    """
    return whole_labels(path, read_volume(path))


def whole_labels(path: Path, image: Volume) -> tuple[Volume, list[int]]:
    """Check and round the values that were read from `path`, as `read_labels` describes."""
    values = np.unique(image.data[image.data != 0])
    whole = np.rint(values)
    # Stored integers with a scale slope come back a little off.
    if np.abs(values - whole).max() > _ROUNDING or not whole.any():
        remedy = "Threshold a probability map, and resample labels by nearest neighbour."
        raise InputError(path, "its values are not whole numbers", remedy)
    labels = np.unique(whole[whole != 0])
    cause = f"it has {len(labels):,} labels, from {labels[0]:g} to {labels[-1]:g}"
    remedy = f"Give at most {_MAX_LABELS:,}, numbered from 1 to {_MAX_LABEL:,}."
    if labels[0] < 0 or labels[-1] >= 2**31:
        raise InputError(path, cause, remedy)
    if labels[-1] > _MAX_LABEL or len(labels) > _MAX_LABELS:
        refuse(path, cause, remedy)
    dtype = np.int16 if labels[-1] < 2**15 else np.int32
    return Volume(np.rint(image.data).astype(dtype), image.affine), labels.astype(int).tolist()


def read_names(path: Path) -> dict[int, str]:
    """Read the names of labels.

    Parameters
    ----------
    path
        FSL's ``.xml``, MRIcron's ``.txt``, or a table with the columns ``index`` and ``name``.

    Returns
    -------
    dict
        The name of each label that has one.

    Raises
    ------
    InputError
        If an index is not a whole number, or has two names.
    """
    read = {".xml": _fsl_entries, ".txt": _mricron_entries}.get(path.suffix, _table_entries)
    names: dict[int, str] = {}
    for index, name in read(path):
        if not (number := re.fullmatch(r"(\d{1,9})([.,]0{1,2})?", index)):
            raise InputError(path, f"the index {index!r} is not a whole number", "Correct it.")
        if name not in {"", MISSING} and names.setdefault(int(number[1]), name) != name:
            raise InputError(path, f"it gives label {index} two names", "Keep the right one.")
    return names


def names_beside(image: Path) -> Path | None:
    """Return the table that has the same name as a label image, if there is one."""
    stem = re.sub(r"\.nii(\.gz)?$", "", image.name, flags=re.IGNORECASE)
    tables = (image.with_name(stem + extension) for extension in _TABLE_EXTENSIONS)
    return next(filter(Path.is_file, tables), None)


def load_custom(path: Path, table: Path | None = None) -> Atlas:
    """Load the user's own label image in MNI space.

    Parameters
    ----------
    table
        Names the labels. By default, a table of the same name beside the image does.

    Returns
    -------
    Atlas
        Called ``custom``.

    Raises
    ------
    InputError
        If over a quarter of its labelled voxels lie outside the MNI152 brain.
    """
    labels, present = read_labels(path)
    table = table or names_beside(path)
    given = read_names(table) if table else {}
    if unnamed := [label for label in present if label not in given]:
        message = "%d labels of %s have no name in a table beside it, and go by their numbers."
        logger.info(message, len(unnamed), path.name)
    atlas = Atlas("custom", labels, {n: given.get(n, f"label_{n}") for n in present})
    inside = (np.abs(atlas.labelled_points()[1] - _MNI_CENTRE) < _MNI_HALF_WIDTH).all(axis=1)
    if inside.mean() < _MIN_INSIDE:
        cause = f"{1 - inside.mean():.0%} of its labelled voxels lie outside the MNI152 brain"
        refuse(path, cause, f"Give labels in MNI space, with a header that says so. {OWN_LABELS}")
    if obliquity(labels.affine).max() > _MAX_OBLIQUITY:
        logger.warning(
            "The grid of %s is oblique, as that of a subject's own image is, but it is placed "
            "through MNI space. %s",
            *(path.name, OWN_LABELS),
        )
    if atlas.is_mirrored():
        logger.warning(
            "The labels of %s that are named left lie on the right. They are used as they are; "
            "check the image's header.",
            path.name,
        )
    return atlas


def _table_entries(path: Path) -> list[tuple[str, str]]:
    table = read_table(path, key="index").rename(columns=fold_name)
    if list(table.columns).count("name") != 1:
        raise InputError(path, "it needs one column called name", "Head it with index and name.")
    return list(zip(table["index"], table["name"], strict=True))


def _mricron_entries(path: Path) -> list[tuple[str, str]]:
    """Read lines of an index and a name, which a code may follow."""
    lines = re.findall(r"(?m)^[ \t]*([1-9]\d*)[ \t]+(\S.*)", read_text(path))
    names = [" ".join(name.split()) for _, name in lines]
    bare = [re.sub(r"( \d+)+$", "", name) for name in names]
    # In "Area 4" and "Area 6" the number is part of the name.
    chosen = bare if len(set(bare)) == len(set(names)) else names
    return [(index, name) for (index, _), name in zip(lines, chosen, strict=True)]


def _fsl_entries(path: Path) -> list[tuple[str, str]]:
    try:
        root = ElementTree.fromstring(read_text(path).strip())
    except ElementTree.ParseError as error:
        raise InputError(path, f"it is not valid XML ({error})", "Copy it again.") from error
    entries = [(e.get("index", ""), " ".join((e.text or "").split())) for e in root.iter("label")]
    # These list the volumes of a 4D image from 0; its label image counts from 1.
    if root.findtext("header/type", "").strip().lower().startswith("probab"):
        return [(str(int(n) + 1) if n.isdecimal() else n, name) for n, name in entries]
    return entries
