"""Cutting a volume into slices that look the same however it was stored."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from nibabel.affines import voxel_sizes
from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation
from scipy.ndimage import distance_transform_edt

from mcshore_bids.arrays import Array

_MARGIN_MM, _RIM_MM = 8.0, 6.5
#: A brain whose shortest side is below this fraction of its longest is a slab.
_SLAB = 0.3
#: By their number: the axis of each cut, and the fraction of the brain that lies below it.
_CUTS = {
    1: [(2, 0.54)],
    3: [(2, 0.47), (2, 0.68), (1, 0.55)],
    6: [(2, 0.2), (2, 0.43), (2, 0.6), (2, 0.78), (1, 0.55), (0, 0.46)],
}


@dataclass(frozen=True)
class Cut:
    """One slice.

    Attributes
    ----------
    axis : int
        The axis that it crosses: left-right (0), back-front (1) or foot-head (2).
    index : int
        Its place along that axis, in voxels from the left, the back or the foot.
    """

    axis: int
    index: int

    @property
    def plane(self) -> tuple[int, int]:
        """The axes that run across and up the picture."""
        return ((1, 2), (0, 2), (0, 1))[self.axis]

    @property
    def sides(self) -> str:
        """The anatomical directions at the picture's left and right."""
        return "AP" if self.axis == 0 else "RL"


class Slicer:
    """Slices of the box around a mask, in the radiological convention.

    Voxels are reordered but never resampled, so an oblique scan shows its own slices.

    Parameters
    ----------
    mask : (x, y, z) ndarray of bool
    affine : (4, 4) ndarray
        From voxels to scanner (RAS+) mm.
    """

    def __init__(self, mask: Array, affine: Array) -> None:
        self._orientation = io_orientation(affine)
        upright = affine @ inv_ornt_aff(self._orientation, mask.shape)
        self._sizes = voxel_sizes(upright)
        self._axes = upright[:3, :3] / self._sizes
        self._inside = np.argwhere(apply_orientation(mask, self._orientation))
        margin = np.ceil(_MARGIN_MM / self._sizes).astype(int)
        low, high = self._inside.min(axis=0) - margin, self._inside.max(axis=0) + margin + 1
        self._box = [slice(max(start, 0), stop) for start, stop in zip(low, high, strict=True)]
        self.voxel_sizes = voxel_sizes(affine)
        self.mask = mask

    @cached_property
    def core(self) -> Array:
        """The mask without its rim, where noise gives outliers, if that leaves enough of it."""
        core = distance_transform_edt(self.mask, sampling=self.voxel_sizes) > _RIM_MM
        return self.mask if self.mask.all() or 4 * core.sum() < self.mask.sum() else core

    def cuts(self, count: int) -> list[Cut]:
        """Choose where to cut.

        Parameters
        ----------
        count : {1, 3, 6}

        Returns
        -------
        list of Cut
            A slab is cut in its own plane alone, and may give fewer.
        """
        voxels = np.ptp(self._inside, axis=0) + 1
        extent, places = voxels * self._sizes, _CUTS[count]
        if voxels.min() <= 2 or extent.min() < _SLAB * extent.max():
            axis = 2 - int(np.argmin((voxels if voxels.min() <= 2 else extent)[::-1]))
            places = [(axis, (place + 0.5) / count) for place in range(count)]
        cuts = (
            Cut(axis, int(np.quantile(self._inside[:, axis], fraction, method="nearest")))
            for axis, fraction in places
        )
        return list(dict.fromkeys(cuts))

    def take(self, volume: Array, cut: Cut) -> Array:
        """Cut a picture out of a volume.

        Parameters
        ----------
        volume : (x, y, z, ...) ndarray
            On the mask's grid.
        cut : Cut

        Returns
        -------
        (rows, columns, ...) ndarray
            Row 0 is at the bottom.
        """
        where = tuple(cut.index if axis == cut.axis else box for axis, box in enumerate(self._box))
        return np.asarray(apply_orientation(volume, self._orientation)[where][::-1].swapaxes(0, 1))

    def pixel_size(self, cut: Cut) -> Array:
        """Return the width and height of a voxel in the picture, in mm."""
        return np.asarray(self._sizes[list(cut.plane)])

    def size(self, cut: Cut) -> Array:
        """Return the width and height of the picture, in mm."""
        return np.asarray(self.pixel_size(cut) * self.take(self.mask, cut).shape[::-1])

    def frame(self, cut: Cut) -> Array:
        """Tell how a picture lies in the scanner.

        Parameters
        ----------
        cut : Cut

        Returns
        -------
        (3, 3) ndarray
            As rows, the unit vectors (RAS+) to the picture's right, top and viewer.
        """
        right, up = -self._axes[:, cut.plane[0]], self._axes[:, cut.plane[1]]
        return np.array([right, up, np.cross(right, up)])
