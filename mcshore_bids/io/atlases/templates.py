"""The templates that scans are registered to, and the transforms that are saved."""

from dataclasses import dataclass, field
from importlib.metadata import distribution
from pathlib import Path
from typing import Literal

import nibabel as nb
import numpy as np
from isal import igzip

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.atlas import JHU_TO_MNI2009, Atlas
from mcshore_bids.imaging.volume import Volume
from mcshore_bids.io.formats.atomic import atomic_path
from mcshore_bids.io.formats.images import read_image


@dataclass(frozen=True)
class Template:
    """A target of registration.

    Attributes
    ----------
    title
        Its name in messages.
    space
        The standard space on whose grid it lies, as in the ``from-`` and ``to-`` entities.
    to_mni2009 : (4, 4)
        Takes its points to the same anatomy in Nilearn's template, as well as an affine can.
    """

    title: str
    space: str
    to_mni2009: Array = field(default_factory=lambda: np.eye(4), compare=False)


JHU_FA = Template("JHU FA", "MNI152NLin6Asym", JHU_TO_MNI2009)
MNI_T1 = Template("MNI152 T1", "MNI152NLin2009aSym")


def load_mni(kind: Literal["t1", "gm", "wm"]) -> Volume:
    """Load one of the ICBM 2009a symmetric templates that Nilearn ships.

    Parameters
    ----------
    kind : {"t1", "gm", "wm"}
        The T1-weighted brain, or the probability of grey or of white matter.

    Returns
    -------
    Volume
        (197, 233, 189) voxels of 1 mm, as float32 from 0 to 1.
    """
    # Importing Nilearn would take as long as a registration, so its files are read directly.
    folder = Path(str(distribution("nilearn").locate_file("nilearn/datasets/data")))
    data, grid = read_image(folder / f"mni_icbm152_{kind}_tal_nlin_sym_09a_converted.nii.gz")
    data /= data.max()
    return Volume(data, grid.affine)


def load_tissue() -> Atlas:
    """Label the voxels of that template that are more than half grey or white matter.

    Returns
    -------
    Atlas
        Called ``tissue``, with 1 for GM and 2 for WM.
    """
    grey, white = load_mni("gm"), load_mni("wm")
    labels = np.where(white.data > 0.5, np.int16(2), grey.data > 0.5)
    return Atlas("tissue", Volume(labels, grey.affine), {1: "GM", 2: "WM"})


def write_displacements(path: Path, grid: Volume, targets: Array) -> Path:
    """Write where each voxel of a grid goes, as ITK and ANTs read it.

    Parameters
    ----------
    grid
        Only its shape and affine count.
    targets : (x, y, z, 3) ndarray
        In RAS+ mm.

    Returns
    -------
    Path
        A NIfTI vector image of shape (x, y, z, 1, 3), holding displacements in LPS+ mm.
    """
    displacements = (targets - grid.points()) * [-1, -1, 1]
    # Digits below 1/256 mm are noise that does not compress.
    rounded = (np.rint(displacements * 256) / 256).astype(np.float32)
    image = nb.Nifti1Image(rounded[:, :, :, None], grid.affine)
    image.set_qform(grid.affine, "aligned")
    image.header.set_intent("vector")
    image.header.set_xyzt_units("mm")
    with atomic_path(path) as partial:
        content = image.to_bytes()
        partial.write_bytes(
            igzip.compress(content, 1, mtime=0) if path.suffix == ".gz" else content
        )
    return path
