"""From the images that a subject has to the scans that can be fitted, each with its files."""

import logging
import re
from dataclasses import replace
from pathlib import Path

from mcshore_bids.errors import InputError, Problems
from mcshore_bids.io.bids.joining import grouped, other_entities
from mcshore_bids.io.bids.layout import SubjectLayout
from mcshore_bids.io.bids.sidecars import Companions, has_image
from mcshore_bids.io.bids.source import ImageFiles, parse_name
from mcshore_bids.io.formats.gradients import read_bvals
from mcshore_bids.io.formats.images import peek_volumes
from mcshore_bids.io.formats.text import read_json

logger = logging.getLogger(__name__)


def dwi_scans(layout: SubjectLayout, selected: set[Path]) -> list[ImageFiles]:
    """Return the raw and the ``desc-preproc`` scans of a subject, with their phase images.

    Only a `selected` image can raise an error, so that a filter gets a user past a faulty one.

    Parameters
    ----------
    layout
        The subject's images in one dataset.
    selected
        The images that pass the user's filters.

    Returns
    -------
    list of ImageFiles
        One for each magnitude image, selected or not.
    """
    usable = []
    for image in layout.images("dwi"):
        if parse_name(image)[0].get("desc", "preproc") == "preproc":
            usable.append(image)
        elif image in selected:
            logger.info("%s is skipped: it is neither raw nor desc-preproc.", image.name)
    problems, scans = Problems(), []
    for images in grouped(usable, lambda image: other_entities(parse_name(image)[0], ["part"])):
        chosen = [image for image in images if image in selected]
        checks = problems if chosen else Problems()
        scans.append(checks.attempt(_from_parts, chosen or images, images, layout.root))
    problems.raise_any()
    return [scan for scan in scans if scan]


def find_scan(image: Path, root: Path) -> ImageFiles:
    """Return an image with the files that describe it, which it may inherit from up to `root`."""
    companions = Companions(image, root)
    scan = ImageFiles(
        image,
        sidecars=companions.sidecars(),
        bval=companions.nearest(".bval", ".bvals"),
        bvec=companions.nearest(".bvec", ".bvecs"),
        table=_unless_borrowed(companions.nearest(".tsv"), image),
    )
    if _borrows_in_vain(scan):
        scan = replace(scan, bval=None, bvec=None)
    preprocessed = "desc" in scan.entities
    table = _unless_borrowed(companions.nearest(".b"), image)
    # A .b file is the one table whose frame is beyond doubt, but BIDS makes .bvec the raw record.
    if table and (preprocessed or not scan.bvec):
        return replace(scan, bval=None, bvec=None, scanner_table=table)
    return replace(scan, voxel_frame=preprocessed and _made_by_qsiprep(root))


def _unless_borrowed(table: Path | None, image: Path) -> Path | None:
    """Leave a table that BIDS does not define to the image that has its name, if there is one."""
    borrowed = table and has_image(table) and parse_name(table)[0] != parse_name(image)[0]
    return None if borrowed else table


def _borrows_in_vain(scan: ImageFiles) -> bool:
    """Tell whether the ``.bval`` that an image inherits is a neighbour's, and of another length."""
    if scan.bval is None or _unless_borrowed(scan.bval, scan.image):
        return False
    bvals = Problems().attempt(read_bvals, scan.bval)
    return bvals is not None and len(bvals) != peek_volumes(scan.image)


def _check_name(image: Path, root: Path) -> None:
    """Output names are made from these entities, so they must be valid and match the folders."""
    entities = parse_name(image)[0]
    if len(entities) != image.name.count("_") or not all(
        re.fullmatch(r"[a-zA-Z0-9]+", key) and value for key, value in entities.items()
    ):
        cause = "its name is not a list of distinct key-label pairs"
        raise InputError(image, cause, "Name it as in sub-01_acq-zebra_dwi.nii.gz.")
    for folder in image.relative_to(root).parts[:-1]:
        key, _, label = folder.partition("-")
        if key in {"sub", "ses"} and entities.get(key) != label:
            raise InputError(
                image, f"it lies in {folder}, which its name lacks", "Rename or move it."
            )


def _from_parts(candidates: list[Path], parts: list[Path], root: Path) -> ImageFiles:
    """Choose the image to fit among those whose names differ only in ``part-`` or extension."""
    magnitudes = _with_part(candidates, "mag")
    # A real part on its own is phase-corrected data, which the fit takes as signed.
    fitted = magnitudes or (
        [] if _with_part(candidates, "imag") else _with_part(candidates, "real")
    )
    if not fitted:
        remedy = "Add the part-mag image, which is the one that is fitted."
        raise InputError(candidates[0], "it has no magnitude image beside it", remedy)
    _check_name(fitted[0], root)
    for other in fitted[1:]:
        logger.warning("%s is skipped in favour of %s.", other.name, fitted[0].name)
    scan = find_scan(fitted[0], root)
    if magnitudes and (phases := _with_part(parts, "phase")):
        return replace(scan, phase=ImageFiles(phases[0], Companions(phases[0], root).sidecars()))
    return scan


def _with_part(images: list[Path], part: str) -> list[Path]:
    """Return the images of one part, a name that states it or a compressed file first."""
    matching = [image for image in images if parse_name(image)[0].get("part", "mag") == part]
    return sorted(matching, reverse=True)


def _made_by_qsiprep(root: Path) -> bool:
    path = root / "dataset_description.json"
    if not (path.exists() or path.is_symlink()):
        return root.name.lower().startswith("qsiprep")
    description = read_json(path)
    # The first entry made the dataset. Versions before BIDS 1.4 wrote PipelineDescription.
    made_by = description.get("GeneratedBy") or description.get("PipelineDescription")
    first = made_by[0] if isinstance(made_by, list) else made_by
    return isinstance(first, dict) and "qsiprep" in str(first.get("Name")).lower()
