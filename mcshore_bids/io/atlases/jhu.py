"""Finding and reading the JHU ICBM-DTI-81 atlas, which its licence keeps out of this package."""

import logging
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import pooch

from mcshore_bids.errors import InputError
from mcshore_bids.imaging.atlas import Atlas
from mcshore_bids.io.atlases.labels import names_beside, read_labels, read_names

logger = logging.getLogger(__name__)

LABEL_FILES = (
    "JHU-ICBM-labels-1mm",
    "JHU-WhiteMatter-labels-1mm",
    "JHU-ICBM-labels-2mm",
    "JHU-WhiteMatter-labels-2mm",
)
FA_FILES = ("JHU-ICBM-FA-2mm", "JHU-ICBM-FA-1mm")
HOW_TO_GET = "Run `mcshore atlas install`, or give FSL's data/atlases folder as --atlas-dir."

_MRICRON = Path("/usr/share/mricron/templates")
_TABLES = ("JHU-labels.tsv", "JHU-labels.xml")
#: The regions of the MC-SHORE paper.
_ABBREVIATIONS = {
    "genu_of_corpus_callosum": "GCC",
    "posterior_limb_of_internal_capsule": "PLIC",
    "anterior_corona_radiata": "ACR",
    "superior_corona_radiata": "SCR",
    "superior_longitudinal_fasciculus": "SLF",
}
# The atlas's own spelling, slips included, so that tables join whichever copy made them.
_MIDLINE = (
    "Middle cerebellar peduncle",
    "Pontine crossing tract (a part of MCP)",
    "Genu of corpus callosum",
    "Body of corpus callosum",
    "Splenium of corpus callosum",
    "Fornix (column and body of fornix)",
)
_ONLY_IN_50 = "Inferior fronto-occipital fasciculus"
_PAIRED = (
    "Corticospinal tract",
    "Medial lemniscus",
    "Inferior cerebellar peduncle",
    "Superior cerebellar peduncle",
    "Cerebral peduncle",
    "Anterior limb of internal capsule",
    "Posterior limb of internal capsule",
    "Retrolenticular part of internal capsule",
    "Anterior corona radiata",
    "Superior corona radiata",
    "Posterior corona radiata",
    "Posterior thalamic radiation (include optic radiation)",
    "Sagittal stratum (include inferior longitidinal fasciculus"
    " and inferior fronto-occipital fasciculus)",
    "External capsule",
    "Cingulum (cingulate gyrus)",
    "Cingulum (hippocampus)",
    "Fornix (cres) / Stria terminalis (can not be resolved with current resolution)",
    "Superior longitudinal fasciculus",
    "Superior fronto-occipital fasciculus (could be a part of anterior internal capsule)",
    _ONLY_IN_50,
    "Uncinate fasciculus",
    "Tapetum",
)


@dataclass(frozen=True)
class JHUFiles:
    """The files of the atlas that were found.

    Attributes
    ----------
    labels
        The label image.
    names, fa
        The table of the labels' names, and the FA template.
    """

    labels: Path
    names: Path | None
    fa: Path | None


def cache_folder() -> Path:
    """Return the user's own atlas folder. It may not exist."""
    return Path(pooch.os_cache("mcshore-bids"), "atlases")


def search_path(atlas_dir: Path | None) -> dict[str, Path]:
    """List the folders to look in, first to last, by the names that a user knows them by."""
    folders = {
        "--atlas-dir": atlas_dir,
        "MCSHORE_ATLAS_DIR": os.environ.get("MCSHORE_ATLAS_DIR"),
        "FSLDIR": os.environ.get("FSLDIR"),
        "cache": cache_folder(),
        "mricron-data": _MRICRON,
    }
    return {name: Path(folder).absolute() for name, folder in folders.items() if folder}


def find_image(places: Iterable[Path], stems: Iterable[str]) -> Path | None:
    """Find the first of some images in the first folder, flat or in FSL's layout, that has one."""
    return _first(
        root / folder / f"{stem}{extension}"
        for root in places
        for stem in stems
        for folder in ("JHU", ".", "atlases/JHU", "data/atlases/JHU")
        for extension in (".nii.gz", ".nii")
    )


def find_jhu(atlas_dir: Path | None) -> JHUFiles | None:
    """Look for the atlas on this computer.

    Parameters
    ----------
    atlas_dir
        A folder to try before the rest of `search_path`.

    Returns
    -------
    JHUFiles or None
        None if no folder has the labels.

    Raises
    ------
    InputError
        If `atlas_dir` is not a folder.
    """
    if atlas_dir is not None and not atlas_dir.is_dir():
        raise InputError(atlas_dir, "--atlas-dir is not a folder", "Check the path.")
    roots = search_path(atlas_dir).values()
    labels = find_image(roots, LABEL_FILES)
    if labels is None:
        return None
    folders = labels.parents[: 2 if labels.parent.name == "JHU" else 1]
    names = names_beside(labels) or _first(f / table for f in folders for table in _TABLES)
    return JHUFiles(labels, names, find_image(roots, FA_FILES))


def load_jhu(labels: Path, names: Path | None) -> Atlas:
    """Load the atlas for use, with left on the left whatever its header says.

    Parameters
    ----------
    names
        As for `read_jhu`.
    """
    atlas = read_jhu(labels, names)
    if not atlas.is_mirrored():
        return atlas
    logger.info("The header of %s has left and right swapped. That was undone.", labels.name)
    return atlas.mirrored()


def read_jhu(labels: Path, names: Path | None) -> Atlas:
    """Read and check the 48- or 50-label version, as it is stored.

    Parameters
    ----------
    labels
        The label image.
    names
        A table for `read_names`. Without one the standard names are used.

    Returns
    -------
    Atlas
        With the abbreviations of the paper's regions.

    Raises
    ------
    InputError
        If the image is not this atlas, or the table belongs to another release.
    """
    volume, present = read_labels(labels)
    if present[-1] not in {48, 50}:
        cause = f"its labels go up to {present[-1]}, and the JHU atlas has 48 or 50"
        raise InputError(labels, cause, "Give any other label image as --atlas-labels.")
    table = read_names(names) if names else _standard_names(present[-1])
    if names and set(table) - {0} != set(range(1, present[-1] + 1)):
        cause = f"it names {len(set(table) - {0})} labels, and {labels.name} has {present[-1]}"
        raise InputError(names, cause, "Take both from the same release, or remove the table.")
    spelled = {label: "_".join(table[label].split()) for label in present}
    tracts = {label: re.sub(r"_[lr]$", "", name.lower()) for label, name in spelled.items()}
    short = {label: _ABBREVIATIONS[t] for label, t in tracts.items() if t in _ABBREVIATIONS}
    if names and (absent := set(_ABBREVIATIONS.values()) - set(short.values())):
        cause = f"it does not give the JHU atlas's name for {', '.join(sorted(absent))}"
        raise InputError(names, cause, "Remove the table, and the standard names are used.")
    return Atlas("JHU", volume, spelled, short)


def _standard_names(count: int) -> dict[int, str]:
    paired = [name for name in _PAIRED if count == 50 or name != _ONLY_IN_50]
    return dict(enumerate([*_MIDLINE, *(f"{name} {side}" for name in paired for side in "RL")], 1))


def _first(paths: Iterable[Path]) -> Path | None:
    # Unlike Path.is_file, this does not raise under a home folder that is someone else's.
    return next((path for path in paths if os.access(path, os.R_OK)), None)
