"""The standard spaces that maps are written in, and the way there through a saved transform."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine, from_matvec

from mcshore_bids.arrays import Array
from mcshore_bids.errors import InputError, Problems
from mcshore_bids.imaging.atlas import MNI6_TO_MNI2009
from mcshore_bids.imaging.series import Grid
from mcshore_bids.imaging.volume import Volume
from mcshore_bids.io.atlases.templates import JHU_FA, MNI_T1, load_mni
from mcshore_bids.io.derivatives.naming import sibling
from mcshore_bids.io.formats.images import read_image
from mcshore_bids.io.formats.text import read_json

#: NIfTI's code for MNI152 coordinates.
_MNI = 4
#: The shapes of the MNI152 grids of FSL, SPM, ICBM and TemplateFlow, at 1 and at 2 mm.
MNI_SHAPES = {
    (182, 218, 182),
    (181, 217, 181),
    (197, 233, 189),
    (193, 229, 193),
    (91, 109, 91),
    (99, 117, 95),
    (97, 115, 97),
}
#: The corners of a box, in mm, that holds the grids of FSL's, ICBM's and TemplateFlow's MNI152.
_FIELD_OF_VIEW = np.array([[-99, -135, -79], [99, 99, 117]])


@dataclass(frozen=True)
class Space:
    """A standard space.

    Attributes
    ----------
    grid
        Its usual grid of 2 mm.
    to_mni2009 : (4, 4)
        Takes its points to the same anatomy in Nilearn's template, as well as an affine can.
    definition
        The image that defines it.
    """

    grid: Grid
    to_mni2009: Array
    definition: str = ""

    def points(self) -> Array:
        """Return the world coordinates (x, y, z, 3) of the grid's voxels, in RAS+ mm."""
        return Volume(np.empty(self.grid.shape, bool), self.grid.affine).points()

    def anatomy(self) -> Array:
        """Return Nilearn's T1-weighted brain on the grid (x, y, z), with 0 around it."""
        return load_mni("t1").sample(apply_affine(self.to_mni2009, self.points()), order=0, fill=0)


SPACES = {
    MNI_T1.space: Space(
        Grid((99, 117, 95), from_matvec(np.diag([2.0, 2, 2]), [-98, -134, -72]), _MNI, _MNI),
        np.eye(4),
        "ICBM 2009a nonlinear symmetric T1",
    ),
    JHU_FA.space: Space(
        Grid((91, 109, 91), from_matvec(np.diag([-2.0, 2, 2]), [90, -126, -72]), _MNI, _MNI),
        MNI6_TO_MNI2009,
        "FSL MNI152_T1_2mm_brain",
    ),
}


def covering_grid(inner: Volume) -> Volume:
    """Extend a RAS+ grid over all of the standard spaces' grids.

    Beyond its field ITK displaces nothing, and would paint parts of the scan around the template.
    """
    corners = apply_affine(np.linalg.inv(inner.affine), _FIELD_OF_VIEW)
    low, high = np.floor(corners[0]), np.ceil(corners[1])
    empty = np.empty((high - low + 1).astype(int), bool)
    return Volume(empty, inner.affine @ from_matvec(np.eye(3), low))


def is_from_jhu(transform: Path) -> bool:
    """Tell whether a saved transform comes from a registration to the JHU FA template."""
    return _sidecar(transform).get("Template") == JHU_FA.title


def is_in_earlier_space(path: Path) -> bool:
    """Tell whether a derivative has the MNI152NLin6Asym of releases 0.1 and 0.2.

    They took the JHU template for that space, and their sidecars name no definition.
    """
    named = path.name.endswith(".nii.gz") and f"-{JHU_FA.space}_" in path.name
    return named and bool(sidecar := _sidecar(path)) and "SpaceDefinition" not in sidecar


def choose_transform(transforms: Mapping[str, Path], space: str) -> str:
    """Choose among a scan's transforms, by the space that each leads to, the best way to `space`.

    Even with a fixed affine transform behind it, a registration to the T1-weighted template agrees
    better with either space than one to the JHU FA template does.
    """
    return min(transforms, key=lambda target: (is_from_jhu(transforms[target]), target != space))


def to_scan(points: Array, space: str, transform: Path, transform_space: str) -> Array:
    """Follow points of a standard space into a scan.

    Parameters
    ----------
    points : (..., 3)
        In RAS+ mm.
    space
        That of the points: a key of `SPACES`.
    transform
        An ITK displacement field that resamples the scan's images onto a template.
    transform_space
        That of the template. If it is the other one, a fixed affine transform leads there.

    Returns
    -------
    (..., 3)
        In the scan's RAS+ mm. NaN beyond the field.
    """
    steps, grid = read_image(transform)
    if steps.shape[3:] != (3,):
        raise InputError(transform, "it is not a displacement field, with three values a voxel")
    in_jhu_space = is_from_jhu(transform) and is_in_earlier_space(transform)
    target = JHU_FA if in_jhu_space else SPACES[transform_space]
    points = apply_affine(np.linalg.solve(target.to_mni2009, SPACES[space].to_mni2009), points)
    return np.asarray(points + Volume(steps, grid.affine).sample(points, fill=np.nan) * [-1, -1, 1])


def _sidecar(transform: Path) -> dict[str, object]:
    return Problems().attempt(read_json, sibling(transform, ".json")) or {}
