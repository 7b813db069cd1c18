"""Labels that were drawn on one subject's anatomy."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mcshore_bids.imaging.atlas import Atlas
from mcshore_bids.imaging.volume import Volume
from mcshore_bids.io.atlases.freesurfer import aparc_aseg_names
from mcshore_bids.io.atlases.labels import names_beside, read_3d, read_names, whole_labels

logger = logging.getLogger(__name__)

#: A mask whose values stay below this holds probabilities. Interpolation lets them overshoot 1.
_MAX_PROBABILITY = 1.5


@dataclass(frozen=True)
class OwnLabels:
    """The files of one segmentation or mask of a subject.

    Attributes
    ----------
    name
        In the ``seg-`` entity, and in the region table's ``atlas`` column.
    image, table
        The labels, and their names if those do not lie beside them.
    anatomy
        The image that they were drawn on. None if they are aligned with the scan already.
    is_lesion
        Whether template registration leaves them out of its cost.
    is_summarised
        Whether they enter the region table.
    """

    name: str
    image: Path
    table: Path | None = None
    anatomy: Path | None = None
    is_lesion: bool = False
    is_summarised: bool = True

    def describe(self) -> str:
        """Say in a line which files are used, and how."""
        route = f"aligned by {self.anatomy.name}" if self.anatomy else "taken as it is"
        lesion = ", left out of the template registration" * self.is_lesion
        return f"{self.name}: {self.image.name}, {route}{lesion}"


def load_own(path: Path, name: str, table: Path | None = None) -> Atlas:
    """Load a subject's segmentation or mask.

    A file whose name ends in ``_mask`` or ``_roi`` is one region, called `name`: its voxels above
    0, or above 0.5 if they are probabilities. It may be empty, as a control's lesion mask is.

    Parameters
    ----------
    path
        NIfTI, or FreeSurfer's MGH.
    name
        Of the atlas.
    table
        Names the labels. By default a table beside the image does, and failing that FreeSurfer's
        names are used for a file with ``aseg`` in its name.
    """
    image = read_3d(path)
    is_mask = path.name.partition(".")[0].endswith(("_mask", "_roi"))
    table = table or names_beside(path)
    if is_mask or not image.data.any():
        inside = image.data > (0.5 if image.data.max() < _MAX_PROBABILITY else 0)
        names = read_names(table) if table and not is_mask else {1: name}
        names = {label: text for label, text in names.items() if label}
        return Atlas(name, Volume(inside.astype(np.int16), image.affine), names)
    labels, present = whole_labels(path, image)
    names = read_names(table) if table else aparc_aseg_names() if "aseg" in path.name else {}
    if table and not names.keys() & {*present}:
        logger.warning("%s names none of the labels in %s.", table.name, path.name)
    if not names and len(present) == 1:
        names = {present[0]: name}
    if unnamed := [label for label in present if label not in names]:
        logger.info("%d labels of %s have no name, and go by number.", len(unnamed), path.name)
    return Atlas(name, labels, {label: names.get(label, f"label_{label}") for label in present})
