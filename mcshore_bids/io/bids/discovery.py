"""Finding a subject's series, and the masks and field maps that go with them."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mcshore_bids.errors import InputError
from mcshore_bids.io.bids.fieldmap_choice import choose_fieldmaps
from mcshore_bids.io.bids.fieldmaps import MAGNITUDES, MEASUREMENTS
from mcshore_bids.io.bids.joining import join_scans, join_sources, suggest_joins, without
from mcshore_bids.io.bids.layout import (
    Filters,
    SubjectLayout,
    list_subjects,
    listing,
    read_filters,
    select_subjects,
)
from mcshore_bids.io.bids.passed_over import (
    is_reversed_reference,
    without_derived,
    without_references,
)
from mcshore_bids.io.bids.scans import dwi_scans, find_scan
from mcshore_bids.io.bids.sidecars import metadata_of
from mcshore_bids.io.bids.source import MASKS, ImageFiles, Source, parse_name

__all__ = ["NoScans", "find_sources", "list_subjects", "read_filters", "select_subjects"]

logger = logging.getLogger(__name__)

#: Entities that preprocessing adds to a name.
_DERIVED = ("desc", "space", "res")


class NoScans(InputError):
    """A subject has nothing that was asked for, which need not be a fault in a whole study."""


def find_sources(
    bids_dir: Path,
    subject: str,
    *,
    sessions: Sequence[str] = (),
    derivatives: Sequence[Path] = (),
    filters: Filters | None = None,
    join: Sequence[str] = (),
    reversed_only: bool = False,
    b0_threshold: float = 50.0,
) -> list[Source]:
    """Return the diffusion series of one subject, in the order of their names.

    Parameters
    ----------
    bids_dir
        The top folder of the dataset.
    subject
        Its label, without ``sub-``.
    sessions
        Labels, with or without ``ses-``. By default all.
    derivatives
        Datasets with brain masks, or with ``desc-preproc`` images that replace the raw ones. The
        first that has a file wins.
    filters
        From `read_filters`.
    join
        Entities, such as ``run``. Images that differ only in these become one series.
    reversed_only, b0_threshold
        As for `choose_fieldmaps`.

    Returns
    -------
    list of Source
        Each with its mask and its field maps.

    Raises
    ------
    NoScans
        If there is no series. The content of the files is left to `inspect_source`.
    """
    filters = filters or {}
    (subject,) = select_subjects(bids_dir, [f"sub-{subject}"])
    main = SubjectLayout(_absolute(bids_dir), subject)
    layouts = [*_derivative_layouts(derivatives, subject), main]
    present = {image for layout in layouts for image in layout.images("dwi")}
    wanted = _select_sessions(main.folder, present, sessions)
    selected = {
        image
        for layout in layouts
        for image in layout.images("dwi", filters.get("dwi"))
        if image in wanted and (layout is main or parse_name(image)[0].get("desc") == "preproc")
    }
    scans = [without_derived(dwi_scans(layout, selected)) for layout in layouts]
    raw = [scan for scan in scans[-1] if "desc" not in scan.entities]
    chosen = [[scan for scan in own if scan.image in selected] for own in scans]
    sources = _prefer_preprocessed(chosen, raw)
    if not sources:
        cause = "no diffusion image passes the filters" if wanted else "it has no diffusion image"
        raise NoScans(main.folder, cause, "Series are named dwi/sub-<label>_..._dwi.nii[.gz].")
    if join:
        sources = join_sources(without_references(sources, reversed_only=True), join)
    suggest_joins([source for source in sources if not is_reversed_reference(source, sources)])
    sources = without_references(sources)
    masks = [mask for layout in layouts for mask in layout.images("mask", filters.get("mask"))]
    if not (masks or derivatives) and (main.root / MASKS / main.folder.name).is_dir():
        logger.info("To use the masks in %s, give that folder as --derivatives.", main.root / MASKS)
    images, excluded = _fieldmap_images(main, filters.get("fmap"))
    sources = [
        choose_fieldmaps(
            replace(source, mask=_find_mask(source, masks)),
            [*images, *raw],
            excluded=excluded,
            reversed_only=reversed_only,
            b0_threshold=b0_threshold,
        )
        for source in sources
    ]
    return sorted(sources, key=lambda source: source.name)


def _fieldmap_images(
    layout: SubjectLayout, query: Mapping[str, Any] | None
) -> tuple[list[ImageFiles], set[Path]]:
    """Return the images besides ``dwi`` that may show the field, and those that a filter omits."""
    filtered = ("epi", *MEASUREMENTS)
    images = layout.images((*filtered, *MAGNITUDES, "sbref"))
    excluded = set(layout.images(filtered)) - set(layout.images(filtered, query))
    return [find_scan(image, layout.root) for image in images], excluded


def _absolute(path: Path) -> Path:
    # Links are not followed, since a file's meaning lies in the name that it has in its dataset.
    return Path(os.path.abspath(path))  # noqa: PTH100


def _derivative_layouts(derivatives: Sequence[Path], subject: str) -> list[SubjectLayout]:
    layouts = []
    for root in derivatives:
        if subject in select_subjects(root):
            layouts.append(SubjectLayout(_absolute(root), subject))
        else:
            logger.warning("The derivatives in %s have nothing for sub-%s.", root, subject)
    return layouts


def _select_sessions(folder: Path, images: set[Path], sessions: Sequence[str]) -> set[Path]:
    labels = [label.removeprefix("ses-") for label in sessions]
    session_of = {image: parse_name(image)[0].get("ses") for image in images}
    known = sorted(set(filter(None, session_of.values())))
    missing = [label for label in labels if label not in known]
    if missing and missing == labels:
        remedy = f"Its sessions are {listing(known)}." if known else "It has no sessions."
        raise NoScans(folder, f"it has no diffusion image in session {listing(missing)}", remedy)
    if missing:
        logger.warning(
            "%s has no session %s. Its sessions are %s.",
            folder.name,
            listing(missing),
            listing(known),
        )
    return {image for image in images if not labels or session_of[image] in labels}


def _prefer_preprocessed(datasets: list[list[ImageFiles]], raw: list[ImageFiles]) -> list[Source]:
    """Return the preprocessed series, and the raw ones for which there is none."""
    sources: dict[str, Source] = {}
    for scans in datasets:
        for source in join_scans([scan for scan in scans if "desc" in scan.entities]):
            originals = [found for scan in source.scans for found in _originals(scan, raw)]
            sources.setdefault(source.name, replace(source, originals=tuple(originals)))
    replaced = {scan for source in sources.values() for scan in source.originals}
    left = [scan for scan in datasets[-1] if scan in raw and scan not in replaced]
    for source in join_scans(left):
        sources.setdefault(source.name, source)
    return list(sources.values())


def _originals(preprocessed: ImageFiles, raw: list[ImageFiles]) -> list[ImageFiles]:
    """Return the raw scan of the same name, or else those that a tool merged into this one."""
    joined = metadata_of(preprocessed).find("JoinedImages")
    if joined and isinstance(joined.value, dict):
        return [scan for scan in raw if scan.image.name in joined.value]
    own = without(preprocessed.entities, (*_DERIVED, "part"))
    session = [scan for scan in raw if scan.entities.get("ses") == own.get("ses")]
    matching = [scan for scan in session if own.items() <= scan.entities.items()]
    return [scan for scan in matching if without(scan.entities, ["part"]) == own] or matching


def _find_mask(source: Source, masks: list[Path]) -> Path | None:
    """Return the brain mask in the source's space that shares the most entities with it."""
    names = [source.entities, *(scan.entities for scan in source.scans)]
    fitting = {}
    for mask in masks:
        entities = parse_name(mask)[0]
        own = without(entities, ["desc"])
        if (
            entities.get("desc", "brain") == "brain"
            and mask.parent.name != "fmap"
            and own.get("space") == source.entities.get("space")
            and any(own.items() <= name.items() for name in names)
        ):
            fitting[mask] = len(entities)
    if masks and not fitting:
        logger.warning(
            "No mask matches %s by name, among %s.", source.name, listing([m.name for m in masks])
        )
    return max(fitting, key=fitting.__getitem__, default=None)
