"""Resampling a scan's maps, without letting an invalid voxel contaminate its neighbours."""

import numpy as np
from nibabel.affines import apply_affine

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.interpolation import trilinear
from mcshore_bids.imaging.volume import Volume


def locate(points: Array, mask: Volume) -> tuple[Array, Array]:
    """Find the points that lie in a scan's brain mask.

    Parameters
    ----------
    points : (..., 3)
        In the scan's world coordinates, RAS+ mm. A point with a NaN is outside.
    mask
        The scan's brain mask.

    Returns
    -------
    inside : (...) bool
        True where the nearest voxel is in the mask.
    voxels : (3, n) float32
        The voxel coordinates of those points.
    """
    voxels = apply_affine(np.linalg.inv(mask.affine), points).astype(np.float32)
    nearest = np.rint(voxels)
    inside = ((nearest >= 0) & (nearest < mask.data.shape)).all(axis=-1)
    inside[inside] = mask.data[tuple(nearest[inside].astype(int).T)]
    return inside, np.ascontiguousarray(voxels[inside].T)


def interpolate(values: Array, usable: Array, voxels: Array) -> Array:
    """Interpolate trilinearly among the usable voxels: Σ w·usable·value / Σ w·usable.

    The other voxels get no weight, so neither outliers nor the zeros around the brain leak in.

    Parameters
    ----------
    values : (x, y, z)
        A scalar map.
    usable : (x, y, z) bool
        True where `values` is finite and trusted.
    voxels : (3, n)
        Voxel coordinates, from `locate`.

    Returns
    -------
    (n,) float32
        NaN where the nearest voxel is not usable, so that a hole keeps its size.
    """
    total, weight = trilinear(np.stack([np.where(usable, values, 0), usable]), voxels)
    known = usable[tuple(np.rint(voxels).astype(int))]
    return np.divide(total, weight, out=np.full_like(total, np.nan), where=known)
