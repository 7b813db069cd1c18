"""Head poses.

A pose is a 4×4 matrix in scanner coordinates. It takes a point of the head at rest to where that
point lies in one volume.
"""

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine
from scipy.spatial.transform import Rotation

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.series import Grid
from mcshore_bids.model.acquisition import Acquisition

#: Turns a rotation into a distance, in mm, as in Power's framewise displacement.
HEAD_RADIUS = 50.0
#: With fewer voxels than this along an axis, too much of the brain moves in and out of view.
FEWEST_SLICES = 8


def grid_centre(grid: Grid) -> Array:
    """Return the middle of the field of view in scanner coordinates.

    Parameters
    ----------
    grid
        A voxel grid.

    Returns
    -------
    (3,)
        In mm.
    """
    return np.asarray(apply_affine(grid.affine, (np.array(grid.shape) - 1) / 2))


def to_poses(parameters: Array, centre: Array) -> Array:
    """Return poses (..., 4, 4) for parameters (..., 6), all in mm.

    They are a shift, then angles about x, y and z through `centre`, times `HEAD_RADIUS`.

    Parameters
    ----------
    parameters : (..., 6)
    centre : (3,)
        The point that rotations turn about, in mm.

    Returns
    -------
    (..., 4, 4)
    """
    poses = np.tile(np.eye(4), (*parameters.shape[:-1], 1, 1))
    poses[..., :3, :3] = Rotation.from_euler("xyz", parameters[..., 3:] / HEAD_RADIUS).as_matrix()
    poses[..., :3, 3] = parameters[..., :3] + centre - poses[..., :3, :3] @ centre
    return poses


def to_parameters(poses: Array, centre: Array) -> Array:
    """Invert `to_poses`.

    Parameters
    ----------
    poses : (..., 4, 4)
    centre : (3,)
        The point that rotations turn about, in mm.

    Returns
    -------
    (..., 6)
        In mm.
    """
    angles = Rotation.from_matrix(poses[..., :3, :3]).as_euler("xyz")
    shifts = poses[..., :3, 3] + poses[..., :3, :3] @ centre - centre
    return np.concatenate([shifts, angles * HEAD_RADIUS], axis=-1)


def about_median(poses: Array, centre: Array) -> Array:
    """Take the head's median pose to be its rest, so that most volumes move least.

    Parameters
    ----------
    poses : (volumes, 4, 4)
    centre : (3,)
        The point that rotations turn about, in mm.

    Returns
    -------
    (volumes, 4, 4)
    """
    median = to_poses(np.median(to_parameters(poses, centre), axis=0), centre)
    return np.asarray(poses @ np.linalg.inv(median))


def displacement(poses: Array, points: Array) -> Array:
    """Return the root-mean-square distance by which each pose moves the points (n, 3), in mm.

    Parameters
    ----------
    poses : (..., 4, 4)
    points : (n, 3)
        In scanner coordinates.

    Returns
    -------
    (...)
        In mm.
    """
    homogeneous = np.column_stack([points, np.ones(len(points))])
    moments = homogeneous.T @ homogeneous / len(points)
    change = poses - np.eye(4)
    return np.asarray(np.sqrt(np.abs((change @ moments * change).sum(axis=(-2, -1)))))


def motion_table(poses: Array, grid: Grid) -> pd.DataFrame:
    """Tabulate shifts (mm), rotations about the grid's centre (rad) and framewise displacement.

    Parameters
    ----------
    poses : (volumes, 4, 4)
    grid
        That of the series.

    Returns
    -------
    DataFrame
        One row a volume. The first has no framewise displacement.
    """
    parameters = to_parameters(poses, grid_centre(grid))
    names = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
    table = pd.DataFrame(parameters / np.repeat([1, HEAD_RADIUS], 3), columns=names)
    steps = np.diff(parameters, axis=0, prepend=np.nan)
    return table.assign(framewise_displacement=np.abs(steps).sum(axis=1))


def in_head_frame(acquisition: Acquisition, poses: Array) -> Acquisition:
    """Turn each gradient into the direction that it had relative to the head.

    Parameters
    ----------
    acquisition
        With b-vectors in scanner coordinates.
    poses : (volumes, 4, 4)

    Returns
    -------
    Acquisition
    """
    return acquisition.replace(bvecs=np.einsum("vji,vj->vi", poses[:, :3, :3], acquisition.bvecs))
