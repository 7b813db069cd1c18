"""Head motion to simulate."""

import numpy as np
from scipy.spatial.transform import Rotation

from mcshore_bids.arrays import Array


def random_motion(
    volumes: int,
    *,
    translation: float = 4.0,
    rotation: float = 3.0,
    seed: int = 0,
    series_index: Array | None = None,
) -> Array:
    """Return a head's poses (volumes, 4, 4): a slow drift, a few jerks and some tremor.

    Each matrix takes a point of the head at rest to where it lies in that volume, in scanner
    coordinates. The largest shift is `translation` mm and the largest turn `rotation` degrees.

    Parameters
    ----------
    volumes
        Their number.
    translation
        In mm.
    rotation
        In degrees.
    seed
        Of the path.
    series_index : (volumes,), optional
        The scanner series of each volume. The head also jerks between one series and the next.

    Returns
    -------
    (volumes, 4, 4)
    """
    rng = np.random.default_rng(seed)
    steps = rng.standard_normal((volumes, 6))
    jerks = rng.choice(volumes, min(volumes, 4), replace=False)
    if series_index is not None:
        jerks = np.union1d(jerks, np.flatnonzero(np.diff(series_index)) + 1)
    steps[jerks] *= np.sqrt(volumes) / 2
    path = np.cumsum(steps, axis=0) + rng.standard_normal((volumes, 6))
    path -= np.median(path, axis=0)
    shifts, turns = (
        part * limit / (np.linalg.norm(part, axis=1).max() or 1)
        for part, limit in ((path[:, :3], translation), (path[:, 3:], rotation))
    )
    poses = np.tile(np.eye(4), (volumes, 1, 1))
    poses[:, :3, :3] = Rotation.from_rotvec(turns, degrees=True).as_matrix()
    poses[:, :3, 3] = shifts
    return poses
