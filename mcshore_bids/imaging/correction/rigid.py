"""Rigid head poses and their six parameters.

A pose is a 4 × 4 matrix in scanner coordinates (RAS+, mm). It maps a point of the head in its
reference position to where that point lies in one volume.

Its parameters are three translations, then the angles about x, y and z times `HEAD_RADIUS`. All
six are thus in mm, and can share one tolerance or variance.
"""

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine
from scipy.spatial.transform import Rotation

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.trajectory import regress_steps
from mcshore_bids.imaging.series import Grid
from mcshore_bids.model.acquisition import Acquisition

#: Converts an angle to an arc length, in mm, as in framewise displacement (Power et al., 2012).
HEAD_RADIUS = 50.0
#: Motion is not estimated if the brain spans fewer voxels than this along an axis, because too
#: much of it moves in and out of view. Tuned on slabs cut from four real scans.
MIN_SLICES = 8
#: The prior SD, in mm, of a constant offset between the b = 0 and the weighted volumes. It is the
#: offset reported for one Philips scan. A single step of over four times this counts as motion.
_OFFSET_SD = 0.5


def grid_centre(grid: Grid) -> Array:
    """Return the middle (3,) of the field of view in scanner coordinates."""
    return np.asarray(apply_affine(grid.affine, (np.array(grid.shape) - 1) / 2))


def to_poses(parameters: Array, centre: Array) -> Array:
    """Return the poses (..., 4, 4) for parameters (..., 6) that rotate about `centre` (3,)."""
    poses = np.tile(np.eye(4), (*parameters.shape[:-1], 1, 1))
    poses[..., :3, :3] = Rotation.from_euler("xyz", parameters[..., 3:] / HEAD_RADIUS).as_matrix()
    poses[..., :3, 3] = parameters[..., :3] + centre - poses[..., :3, :3] @ centre
    return poses


def to_parameters(poses: Array, centre: Array) -> Array:
    """Return the parameters (..., 6) of poses (..., 4, 4). This inverts `to_poses`."""
    angles = Rotation.from_matrix(poses[..., :3, :3]).as_euler("xyz")
    shifts = poses[..., :3, 3] + poses[..., :3, :3] @ centre - centre
    return np.concatenate([shifts, angles * HEAD_RADIUS], axis=-1)


def no_motion(count: int) -> Array:
    """Return identity poses (count, 4, 4)."""
    return np.tile(np.eye(4), (count, 1, 1))


def about_median(poses: Array, centre: Array) -> Array:
    """Make the median of poses (volumes, 4, 4) the reference, so that most volumes move least."""
    median = to_poses(np.median(to_parameters(poses, centre), axis=0), centre)
    return np.asarray(poses @ np.linalg.inv(median))


def displacement(poses: Array, points: Array) -> Array:
    """Return the RMS distance (...) in mm by which poses (..., 4, 4) move points (n, 3).

    With D = pose − I and M the mean of p·pᵀ over the homogeneous points, it is √trace(D·M·Dᵀ).
    """
    homogeneous = np.column_stack([points, np.ones(len(points))])
    moments = homogeneous.T @ homogeneous / len(points)
    change = poses - np.eye(4)
    return np.asarray(np.sqrt(np.abs((change @ moments * change).sum(axis=(-2, -1)))))


def motion_table(poses: Array, grid: Grid, b0_mask: Array | None = None) -> pd.DataFrame:
    """Tabulate translations (mm), rotations about the grid's centre (rad) and their changes.

    Framewise displacement is the sum of the absolute changes of the six parameters since the
    previous volume (Power et al., 2012). It is NaN for the first.

    Some scanners shift all weighted images against those at b = 0, and so can the registration of
    such different contrasts. The head does not move with the b-value, so if `b0_mask` (volumes,)
    is given, that offset is kept out of the framewise displacement. It stays in the parameters.
    """
    parameters = to_parameters(poses, grid_centre(grid))
    names = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
    table = pd.DataFrame(parameters / np.repeat([1, HEAD_RADIUS], 3), columns=names)
    if b0_mask is not None:
        zeros, regressor = np.zeros(len(poses)), b0_mask[:, None].astype(float)
        offsets = [regress_steps(p, zeros, regressor, zeros, _OFFSET_SD) for p in parameters.T]
        parameters = parameters - regressor * np.ravel(offsets)
    changes = np.diff(parameters, axis=0, prepend=np.nan)
    return table.assign(framewise_displacement=np.abs(changes).sum(axis=1))


def in_head_frame(acquisition: Acquisition, poses: Array) -> Acquisition:
    """Rotate each b-vector g from the scanner's frame into the head's: g′ = Rᵀ·g."""
    return acquisition.replace(bvecs=np.einsum("vji,vj->vi", poses[:, :3, :3], acquisition.bvecs))
