"""The frames that gradient directions are written in. Vectors are rows: (volumes, 3).

BIDS takes FSL's frame: along the voxel axes, with the first component negated when the affine's
determinant is positive. Everything after loading works in the scanner's frame (RAS+).
"""

import numpy as np

from mcshore_bids.arrays import Array


def voxel_to_scanner(bvecs: Array, affine: Array) -> Array:
    """Convert vectors that follow the voxel axes whatever their handedness.

    Parameters
    ----------
    bvecs : (volumes, 3)
        Along the voxel axes.
    affine : (4, 4)
        From voxels to the scanner's mm.

    Returns
    -------
    (volumes, 3)
        In RAS+.
    """
    return bvecs @ _rotation(affine).T


def fsl_to_scanner(bvecs: Array, affine: Array) -> Array:
    """Convert the vectors of a ``.bvec`` file.

    Parameters
    ----------
    bvecs : (volumes, 3)
        In FSL's frame.
    affine : (4, 4)
        From voxels to the scanner's mm.

    Returns
    -------
    (volumes, 3)
        In RAS+.

    Examples
    --------
    >>> fsl_to_scanner(np.array([[1.0, 2.0, 3.0]]), np.eye(4)).tolist()
    [[-1.0, 2.0, 3.0]]
    """
    return bvecs @ _fsl_axes(affine).T


def scanner_to_fsl(bvecs: Array, affine: Array) -> Array:
    """Convert vectors for a ``.bvec`` file.

    Parameters
    ----------
    bvecs : (volumes, 3)
        In RAS+.
    affine : (4, 4)
        From voxels to the scanner's mm.

    Returns
    -------
    (volumes, 3)
        In FSL's frame.
    """
    return bvecs @ _fsl_axes(affine)


def _rotation(affine: Array) -> Array:
    """Return the orthogonal matrix nearest to the voxel axes, which leaves out any shear."""
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    left, _, right = np.linalg.svd(axes)
    return np.asarray(left @ right)


def _fsl_axes(affine: Array) -> Array:
    rotation = _rotation(affine)
    return rotation * [-1, 1, 1] if np.linalg.det(rotation) > 0 else rotation
