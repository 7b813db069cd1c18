"""Finding a subject's own segmentations and lesion masks, and the images they were drawn on."""

import logging
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from nibabel.orientations import inv_ornt_aff, io_orientation

from mcshore_bids.errors import InputError, Problems
from mcshore_bids.imaging.series import Grid
from mcshore_bids.io.atlases.freesurfer import APARC_ASEG, find_aparc_aseg, find_t1
from mcshore_bids.io.atlases.labels import names_beside, read_names
from mcshore_bids.io.atlases.own import OwnLabels, load_own
from mcshore_bids.io.bids.joining import without
from mcshore_bids.io.bids.layout import listing
from mcshore_bids.io.bids.source import Source, parse_name
from mcshore_bids.io.derivatives.naming import sibling
from mcshore_bids.io.formats.images import read_header, same_grid
from mcshore_bids.io.formats.text import read_json

logger = logging.getLogger(__name__)

LABEL_SUFFIXES = ("dseg", "mask", "roi")
ANATOMY_SUFFIXES = ("T1w", "T2w", "FLAIR")

#: The entities that may hold the name of a segmentation. fMRIPrep uses ``desc``.
_NAMING = ("seg", "label", "atlas", "desc")
#: Entities that do not tell one acquisition from another.
_DERIVED = (*_NAMING, "space", "res", "hemi")
#: Values of ``space-`` that mean the coordinates in which an image was acquired.
_ACQUIRED = (None, "orig", "anat", "native", "scanner", "individual", "dwi", *ANATOMY_SUFFIXES)
#: Those that, in the ``dwi`` folder, mean the scan's own.
_OF_SCAN = ("dwi", "orig", "native", "scanner", "individual")
#: The subject's own spaces. Any other is taken for a template.
_NATIVE = (*_ACQUIRED, "ACPC", "fsnative")
#: Names of lesions. ``L`` is that of the BIDS specification.
_LESION = re.compile(r"^L$|(?i:lesion|tumou?r|stroke|infarct|edema|cavity|resection)")


def find_own_labels(
    source: Source,
    datasets: Sequence[Path],
    names: Sequence[str],
    *,
    subjects_dir: Path | None = None,
    lesions: bool = True,
) -> list[OwnLabels]:
    """Find the labels of a series' subject. One that the subject lacks draws a warning.

    Parameters
    ----------
    source
        The series.
    datasets
        The derivatives and, last, the raw dataset. The first that has a file wins.
    names
        The values of ``seg-`` or ``label-`` to find.
    subjects_dir
        FreeSurfer's, for the name ``aparc+aseg``.
    lesions
        Also find the lesion masks that `names` leaves out.

    Raises
    ------
    InputError
        If labels that were named cannot be read, or have no anatomical image.
    """
    finder, found = _Finder(source, datasets, subjects_dir), []
    for name in names:
        if labels := finder.find(name):
            found += labels
        else:
            level = logging.INFO if _LESION.search(name) else logging.WARNING
            logger.log(level, "The subject has no labels called %s, so it has no such rows.", name)
    for name in finder.lesion_names() if lesions else ():
        try:
            labels = [] if name in names else finder.find(name)
            # Nobody asked for these, so one that cannot be read must not fail the subject later.
            for each in labels:
                load_own(each.image, name, each.table)
        except InputError as error:
            logger.warning("A lesion mask is not used in the template registration: %s", error)
            continue
        known = [other.image for other in found]
        found += [replace(each, is_summarised=False) for each in labels if each.image not in known]
    return found


def subject_images(dataset: Path, suffixes: Sequence[str], subject: str = "*") -> Iterator[Path]:
    """Yield the images in ``anat`` and ``dwi`` that are not in a template's space."""
    for folder in sorted(dataset.glob(f"sub-{subject}")):
        for pattern in ("anat", "dwi", "ses-*/anat", "ses-*/dwi"):
            for path in sorted(folder.glob(f"{pattern}/sub-*.nii*")):
                entities, suffix, extension = parse_name(path)
                is_image = suffix in suffixes and extension in {".nii", ".nii.gz"}
                if is_image and entities.get("space") in _NATIVE:
                    yield path


def label_names(path: Path) -> list[str]:
    """Return the names by which ``--atlases`` may call an image, the most specific first."""
    entities, suffix, _ = parse_name(path)
    names = [entities[key] for key in _NAMING if key in entities]
    return names or ["lesion" if suffix == "roi" else suffix]


def is_called(path: Path, name: str) -> bool:
    """Tell whether an image goes by a name. Before BIDS 1.10.1, names could not hold a ``+``."""
    return not {name, name.replace("+", "")}.isdisjoint(label_names(path))


@dataclass(frozen=True)
class _Finder:
    source: Source
    datasets: Sequence[Path]
    subjects_dir: Path | None

    def find(self, name: str) -> list[OwnLabels]:
        """Return the labels that go by a name.

        A ``hemi-`` is added to the name, and so is a ``desc-`` where it tells several files apart.
        """
        subject, session = self.source.entities["sub"], self.source.entities.get("ses")
        if name == APARC_ASEG and self.subjects_dir:
            if not (image := find_aparc_aseg(self.subjects_dir, subject, session)):
                return []
            return [OwnLabels(name, image, None, find_t1(image) or self._anatomy(image))]
        candidates = [path for path in self._labels() if is_called(path, name)]
        ranks = {
            path: (_session(path) != session, self._dataset(path), not self._is_aligned(path))
            for path in candidates
        }
        best = [path for path in ranks if ranks[path] == min(ranks.values())]
        keys = ["hemi", "desc"][: 1 + (len({parse_name(p)[0].get("desc") for p in best}) > 1)]
        parts: dict[str, dict[Path, tuple[int, ...]]] = {}
        for path in best:
            ending = "".join(parse_name(path)[0].get(key, "") for key in keys)
            parts.setdefault(name + ending, {})[path] = ranks[path]
        return [self._own(key, _best(own, f"labels called {key}")) for key, own in parts.items()]

    def _own(self, name: str, image: Path) -> OwnLabels:
        session = self.source.entities.get("ses")
        if _session(image) not in {None, session}:
            logger.info("This session has no anatomical image, so %s is used.", image.name)
        if table := _find_table(image, self.datasets[self._dataset(image)]):
            read_names(table)
        read_header(image)
        anatomy = None if self._is_aligned(image) else self._anatomy(image)
        return OwnLabels(name, image, table, anatomy, _is_lesion(image))

    def lesion_names(self) -> list[str]:
        """Return the names of the subject's lesion masks."""
        return [*dict.fromkeys(label_names(p)[0] for p in self._labels() if _is_lesion(p))]

    def _images(self, suffixes: Sequence[str]) -> list[Path]:
        subject = self.source.entities["sub"]
        return [path for root in self.datasets for path in subject_images(root, suffixes, subject)]

    def _labels(self) -> list[Path]:
        """Return the label images that may belong to the series.

        Anatomy changes, so those of another session count only if this one has none of its own.
        """
        session = self.source.entities.get("ses")
        has_anatomy = session in map(_session, self._images(ANATOMY_SUFFIXES))
        series = [self.source.entities, *(scan.entities for scan in self.source.scans)]

        def belongs(path: Path) -> bool:
            if path.parent.name == "anat":
                return _session(path) in {None, session} or not has_anatomy
            own = without(parse_name(path)[0], _NAMING)
            own = without(own, ["space"]) if own.get("space") in _OF_SCAN else own
            return any(
                own.items() <= entities.items() and own.get("space") == entities.get("space")
                for entities in series
            )

        return [*filter(belongs, self._images(LABEL_SUFFIXES))]

    def _dataset(self, path: Path) -> int:
        """Return the index of the dataset that holds a file, or that of the raw one."""
        root = path.parents[3 if path.parents[1].name.startswith("ses-") else 2]
        return self.datasets.index(root) if root in self.datasets else len(self.datasets) - 1

    def _is_aligned(self, labels: Path) -> bool:
        in_scan_space = "dwi" in (labels.parent.name, parse_name(labels)[0].get("space"))
        return in_scan_space or _share_grid(labels, self.source.images[0])

    def _anatomy(self, labels: Path) -> Path:
        """Choose the image that labels were drawn on."""
        own, sidecar = parse_name(labels)[0], _sidecar(labels)
        cited = str([sidecar.get(key) for key in ("SpatialReference", "Sources", "RawSources")])
        session, ranks = _session(labels) or self.source.entities.get("ses"), {}
        suffix = own["space"] if own.get("space") in ANATOMY_SUFFIXES else "T1w"
        for path in self._images(ANATOMY_SUFFIXES):
            entities, kind, _ = parse_name(path)
            shown = path.name in cited, _share_grid(path, labels)
            if any(shown) or (kind == suffix and _same_acquisition(own, entities)):
                ranks[path] = (
                    path.name not in str(sidecar.get("SpatialReference")),
                    # A file among the sources may lie in another space than what was made of it.
                    _space(own) != _space(entities),
                    not shown[0],
                    not _same_acquisition(own, entities),
                    not shown[1],
                    kind != suffix,
                    self._dataset(path) != self._dataset(labels),
                    _session(path) != session,
                    -self._dataset(path),
                    len(entities),
                )
        if not ranks:
            cause = f"it is not on the scan's grid, and there is no {suffix} image to align it by"
            raise InputError(labels, cause, "Put the image that it was drawn on in anat/.")
        image = _best(ranks, f"images that {labels.name} may have been drawn on")
        read_header(image)
        return image


def _best(ranks: Mapping[Path, tuple[int, ...]], what: str) -> Path:
    """Return the file of the lowest rank, and warn if another ranks alike."""
    best, *ties = (path for path, rank in ranks.items() if rank == min(ranks.values()))
    if ties:
        others = listing([path.name for path in ties])
        logger.warning("There are several %s: %s is used, and not %s.", what, best.name, others)
    return best


def _session(path: Path) -> str | None:
    return parse_name(path)[0].get("ses")


def _space(entities: dict[str, str]) -> str | None:
    return None if entities.get("space") in _ACQUIRED else entities["space"]


def _same_acquisition(labels: dict[str, str], image: dict[str, str]) -> bool:
    """Tell whether two names allow that the labels were drawn on the image."""
    shared = without(labels, _DERIVED).keys() & image.keys()
    return (
        _space(labels) == _space(image)
        and image.get("part", "mag") == "mag"
        and all(labels[key] == image[key] for key in shared)
    )


def find_same_grid(grid: Grid, images: Iterable[Path]) -> Path | None:
    """Return the first image that lies on a grid. One that cannot be read does not."""
    headers = filter(None, (Problems().attempt(read_header, path) for path in images))
    return next((header.path for header in headers if same_grid(header.grid, grid)), None)


def _share_grid(first: Path, second: Path) -> bool:
    """Tell whether two images have the same voxels, in whatever order their axes are stored."""
    one, other = (Problems().attempt(read_header, path) for path in (first, second))
    return bool(one and other and same_grid(_stored_as_ras(one.grid), _stored_as_ras(other.grid)))


def _stored_as_ras(grid: Grid) -> Grid:
    orientation = io_orientation(grid.affine)
    x, y, z = np.take(grid.shape, np.argsort(orientation[:, 0])).tolist()
    return Grid((x, y, z), grid.affine @ inv_ornt_aff(orientation, grid.shape))


def _sidecar(image: Path) -> dict[str, object]:
    return Problems().attempt(read_json, sibling(image, ".json")) or {}


def _is_lesion(image: Path) -> bool:
    """As in fMRIPrep, every ``_roi`` is a lesion. Other files say so by their name or ``Type``."""
    named = any(map(_LESION.search, label_names(image)))
    return named or parse_name(image)[1] == "roi" or _sidecar(image).get("Type") == "Lesion"


def _find_table(image: Path, dataset: Path) -> Path | None:
    """Find the names of a segmentation's labels, by the inheritance principle of BIDS."""
    entities, suffix, _ = parse_name(image)
    if suffix != "dseg":
        return None
    tables = [
        path
        for folder in image.parents
        if folder.is_relative_to(dataset)
        for path in sorted(folder.glob("*dseg.tsv"))
        if parse_name(path)[0].items() <= entities.items()
    ]

    def rank(table: Path) -> tuple[int, int]:
        # A table that names the segmentation comes before a nearer one that does not.
        own = parse_name(table)[0]
        return len(own.keys() & {*_NAMING}), len(own)

    return max(tables, key=rank, default=names_beside(image))
