"""Label images in a template's space, and the same labels on a scan's grid."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
from nibabel.affines import apply_affine, from_matvec

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.mapping import Registration
from mcshore_bids.imaging.volume import Volume

#: From FSL's ``MNI152_T1_2mm_brain``, which defines MNI152NLin6Asym, to Nilearn's templates, in mm.
#: Fitted by antsRegistration 2.6 with mutual information.
MNI6_TO_MNI2009 = from_matvec(
    np.array([[1.014, 0.005, -0.003], [-0.023, 1.012, 0.002], [-0.001, -0.01, 1.02]]),
    [-0.52, -0.05, -0.48],
)
#: From the space of the JHU files to that of Nilearn's templates. The JHU brain is on FSL's grid,
#: but is 4% smaller than FSL's. ``python -m benchmarks.regions`` measures it again.
JHU_TO_MNI2009 = from_matvec(
    np.array([[1.06, 0.0, 0.0], [-0.03, 1.05, 0.01], [-0.01, -0.01, 1.05]]), [-0.6, 1.8, -0.7]
)

_SIDE = re.compile(r"^(l|r|lh|rh|left|right)[\W_]|[\W_](l|r|lh|rh|left|right)$", re.IGNORECASE)


@dataclass(frozen=True)
class Atlas:
    """Named labels.

    Attributes
    ----------
    name : str
        The ``seg-`` entity.
    labels : Volume
        Whole numbers, with 0 for no label.
    names : dict
        The name of every label. Labels that share a name are one region.
    abbreviations : dict
        Short names of some labels. Labels that share one form a further region, such as both
        sides of a tract.
    """

    name: str
    labels: Volume
    names: dict[int, str]
    abbreviations: dict[int, str] = field(default_factory=dict)

    @property
    def regions(self) -> dict[str, list[int]]:
        """The labels that make up each region."""
        regions: dict[str, list[int]] = {}
        for label, name in [*self.abbreviations.items(), *self.names.items()]:
            regions.setdefault(name, []).append(label)
        return regions

    def moved(self, matrix: Array) -> "Atlas":
        """Apply a transform (4, 4) of world coordinates to the affine, without resampling."""
        return replace(self, labels=Volume(self.labels.data, matrix @ self.labels.affine))

    def is_mirrored(self) -> bool:
        """Whether most labels that are named left or right lie on the other side."""
        values, points = self.labelled_points()
        votes = [
            (points[values == label, 0].sum() > 0) != (side[side.lastindex or 0][0] in "rR")
            for label, name in self.names.items()
            if (side := _SIDE.search(name))
        ]
        return sum(votes) > len(votes) / 2

    def mirrored(self) -> "Atlas":
        """Swap left and right."""
        # A header with a flipped x axis keeps its field of view, so the mirror plane is the middle
        # of that. On MNI grids of an even size it lies half a voxel, up to 1 mm, from x = 0.
        middle = apply_affine(self.labels.affine, (np.array(self.labels.data.shape) - 1) / 2)[0]
        shift = 2 * middle if abs(middle) <= 1 else 0
        return self.moved(from_matvec(np.diag([-1.0, 1.0, 1.0]), [shift, 0, 0]))

    def labelled_points(self) -> tuple[Array, Array]:
        """Return the label (n,) and the RAS+ position in mm (n, 3) of each labelled voxel."""
        voxels = np.unravel_index(np.flatnonzero(self.labels.data != 0), self.labels.data.shape)
        return self.labels.data[voxels], apply_affine(self.labels.affine, np.transpose(voxels))


@dataclass(frozen=True)
class Segmentation:
    """An atlas on a scan's grid.

    Attributes
    ----------
    atlas : str
        Its name.
    labels : (x, y, z) ndarray
        0 outside the brain mask.
    regions : dict
        The labels that make up each region.
    sizes : dict
        Each region's size in the scan's voxels, including what the mask or field of view cut off.
    """

    atlas: str
    labels: Array
    regions: dict[str, list[int]]
    sizes: dict[str, float]


def segment(atlas: Atlas, registration: Registration, mask: Volume) -> Segmentation:
    """Give each voxel of a brain mask the label that is nearest in the template.

    Parameters
    ----------
    atlas : Atlas
        In the template's space.
    registration : Registration
        Of the scan to that template.
    mask : Volume
        Boolean, on the scan's grid.

    Returns
    -------
    Segmentation
    """
    labels = atlas.labels.sample(registration.to_template(mask.points()), order=0, fill=0)
    values, points = atlas.labelled_points()
    outside = values[~mask.contains(registration.to_scan(points))]
    scale = abs(np.linalg.det(registration.linear)) * mask.voxel_volume / atlas.labels.voxel_volume
    length = max(atlas.names) + 1
    sizes = np.bincount(labels.ravel(), minlength=length)
    sizes = sizes + np.bincount(outside, minlength=length) / scale
    by_region = {name: float(sizes[members].sum()) for name, members in atlas.regions.items()}
    return Segmentation(atlas.name, labels * mask.data, atlas.regions, by_region)
