"""The standard spaces that maps are written in, and the way there through a saved transform."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine, from_matvec

from mcshore_bids.arrays import Array
from mcshore_bids.errors import InputError
from mcshore_bids.imaging.atlas import JHU_TO_MNI2009
from mcshore_bids.imaging.series import Grid
from mcshore_bids.imaging.volume import Volume
from mcshore_bids.io.atlases.templates import JHU_FA, MNI_T1, load_mni
from mcshore_bids.io.formats.images import read_image

#: NIfTI's code for MNI152 coordinates.
_MNI = 4


@dataclass(frozen=True)
class Space:
    """A standard space.

    Attributes
    ----------
    grid
        Its usual grid of 2 mm.
    to_mni2009 : (4, 4)
        Takes its points to the same anatomy in Nilearn's template, as well as an affine can.
    """

    grid: Grid
    to_mni2009: Array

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
    ),
    JHU_FA.space: Space(
        Grid((91, 109, 91), from_matvec(np.diag([-2.0, 2, 2]), [90, -126, -72]), _MNI, _MNI),
        JHU_TO_MNI2009,
    ),
}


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
        In the scan's RAS+ mm. NaN beyond the field, which holds the template's whole brain.
    """
    steps, grid = read_image(transform)
    if steps.shape[3:] != (3,):
        raise InputError(transform, "it is not a displacement field, with three values a voxel")
    bridge = np.linalg.solve(SPACES[transform_space].to_mni2009, SPACES[space].to_mni2009)
    points = apply_affine(bridge, points)
    return np.asarray(points + Volume(steps, grid.affine).sample(points, fill=np.nan) * [-1, -1, 1])
