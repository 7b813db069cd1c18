"""What lies at a point of MNI space: tissue from Nilearn's maps, and sketched fibre systems."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import ndimage

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.interpolation import trilinear
from mcshore_bids.io.atlases.templates import load_mni

#: The scalp lies between these distances from the brain, in mm. The skull gives no signal.
_SCALP = (7.0, 13.0)


@dataclass(frozen=True)
class TissueMaps:
    """Fractions of WM, GM, CSF and scalp (4, x, y, z) in a voxel centred on each grid point.

    The grid is finer than the voxel, so that a moved head can be sampled without further blur.
    """

    shares: Array
    origin: Array
    step: int

    def at(self, points: Array) -> Array:
        """Return the four fractions (4, n) at MNI points (3, n); zeros beyond the grid."""
        indices = np.ascontiguousarray((points - self.origin[:, None]) / self.step, np.float32)
        last = np.array(self.shares.shape[1:])[:, None] - 1
        inside = ((indices >= 0) & (indices < last)).all(axis=0)
        return np.asarray(trilinear(self.shares, indices) * inside)


@lru_cache(maxsize=2)
def tissue_maps(voxel_size: float, scalp: bool) -> TissueMaps:
    """Return the MNI152 tissues as voxels of this size, in mm, would see them.

    Parameters
    ----------
    voxel_size
        In mm.
    scalp
        Whether the head has one.

    Returns
    -------
    TissueMaps
    """
    step = max(1, round(voxel_size / 2))
    image = load_mni("t1")
    brain = image.data > 0
    wm, gm = load_mni("wm").data[brain], load_mni("gm").data[brain]
    # The maps average 152 heads. Squaring gives back some of the sharpness of one.
    tissues = np.stack([wm, gm, np.maximum(1 - wm - gm, 0)]) ** 2
    tissues /= tissues.sum(axis=0)

    shares = np.zeros((4, *(size // step for size in brain.shape)), np.float32)
    layer = np.zeros(brain.shape, np.float32)
    for channel, values in enumerate(tissues):
        layer[brain] = values
        shares[channel] = _block_mean(layer, step)
    if scalp:
        shares[3] = _block_mean(_scalp(brain), step)
    # A box of width w has variance w²/12, and the blocks have supplied a part of it.
    sigma = np.sqrt(max(voxel_size**2 - step**2, 0) / 12) / step
    ndimage.gaussian_filter(shares, sigma, output=shares, truncate=3, axes=(1, 2, 3))
    return TissueMaps(shares, (image.affine[:3, 3] + (step - 1) / 2).astype(np.float32), step)


def fibre_systems(points: Array) -> tuple[Array, Array]:
    """Return the directions (3, 3, n) and shares (3, n) of three fibre systems at points (3, n).

    They are the commissural, the projection and the association fibres, and they cross where
    they meet. The shares sum to less than 1; the rest of the white matter has no direction.

    Parameters
    ----------
    points : (3, n)
        In MNI mm.

    Returns
    -------
    directions : (systems, 3, n)
        Unit vectors.
    shares : (systems, n)
    """
    x, y, z = points
    one, side = np.ones_like(x), np.abs(x)
    arch = np.hypot(y + 15, z - 5) + 1
    directions = np.array(
        [
            [one, x / 18 * (y + 15) / arch, x / 18 * (z - 5) / arch],
            [0.4 * x, 0.8 * (y + 18), 35 + np.maximum(z, 0)],
            [-x * (y + 20) / 6000, one, -(y + 15) * z / 2500],
        ]
    )
    directions /= np.sqrt((directions**2).sum(axis=1, keepdims=True))
    above_brainstem = 1 / (1 + np.exp(-(z + 6) / 3))
    capsule = _bump(side - 21, 8) * _bump(y + 12, 22) * _bump(z - 5, 22)
    weights = np.array(
        [
            0.1 + 12 * _bump(x, 11) * above_brainstem * _bump(z - 15, 25) + 0.5 * _bump(side, 25),
            0.2 + 1.2 * _bump(side - 22, 10) + 5 * capsule + 3 * _bump(x, 16) * _bump(z + 25, 18),
            0.3 + 2.2 * _bump(side - 37, 8) * _bump(y + 22, 45) * _bump(z - 12, 32),
        ]
    )
    return directions, weights / (weights.sum(axis=0) + 0.35)


def _bump(distance: Array, width: float) -> Array:
    # The floor keeps float32 out of the denormal range, where arithmetic is slow.
    return np.exp(-np.minimum((distance / width) ** 2, 20))


def _block_mean(values: Array, step: int) -> Array:
    for axis in range(3):
        rows = np.moveaxis(values, axis, 0)
        end = len(rows) // step * step
        total = sum(rows[first:end:step] for first in range(step))
        values = np.moveaxis(np.asarray(total) / step, 0, axis)
    return values


def _scalp(brain: Array) -> Array:
    coarse = ndimage.distance_transform_edt(~brain[::3, ::3, ::3], sampling=3).astype(np.float32)
    distance = ndimage.affine_transform(
        coarse, np.full(3, 1 / 3), output_shape=brain.shape, order=1, mode="nearest"
    )
    return np.asarray((distance > _SCALP[0]) & (distance < _SCALP[1]), np.float32)
