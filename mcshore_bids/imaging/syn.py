"""Symmetric diffeomorphic registration (SyN) by local cross-correlation (Avants et al., 2008).

Two images are each warped half-way. The metric and the steps are those of DIPY's SyN, which spends
most of its time inverting both warps twice in each iteration. The iterations need only the warps
from the midpoint to each image, so here those are inverted once, at the end.

A field is a float32 array (3, x, y, z) of displacements in voxels.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.filters import blur, box_mean
from mcshore_bids.imaging.interpolation import trilinear

#: The width of the correlation's window, and the largest displacement of one iteration, in voxels
#: of the current level.
_WINDOW, _STEP = 5, 0.25
#: The Gaussian SDs, in the same voxels, that smooth each update and then the whole warp. DIPY's
#: repeated inversions smooth a warp about as much. Without it, differences of contrast are fitted.
_STEP_SIGMA, _WARP_SIGMA = 2.0, 0.55
#: A window is ignored if the product of the two images' variances in it is below this, as in DIPY.
#: Intensities span 0 to 1.
_MIN_VARIANCE_PRODUCT = 1e-5 / _WINDOW**6
_INVERSION_STEPS = 6


def fit_syn(
    first: Array, second: Array, iterations: Sequence[int], ignored: Array | None = None
) -> tuple[Array, Array]:
    """Find the warp between two images of one grid.

    Parameters
    ----------
    first, second : (x, y, z) ndarray
        Already aligned as well as an affine transform can.
    iterations : sequence of int
        At each level, finest first. Each level has twice the voxel size of the last.
    ignored : (x, y, z) ndarray of bool, optional
        Voxels of `first` that are left out of the cost (Brett et al., 2001). The warp there
        follows from its surroundings.

    Returns
    -------
    forward, backward : (3, x, y, z) ndarray
        From each voxel of `first` to its position in `second`, and the other way, in voxels.
    """
    fields = [np.zeros((3, 1, 1, 1), np.float32)] * 2
    for level, count in reversed(list(enumerate(iterations))):
        scale = 2**level
        images = [_normalised(image, 0.2 * (scale - 1)) for image in (first, second)]
        grid = np.indices(first[::scale, ::scale, ::scale].shape, np.float32)
        fields = [2 * trilinear(field, grid / 2) for field in fields]
        for _ in range(count):
            warped = [
                trilinear(image[None], scale * (grid + field))[0]
                for image, field in zip(images, fields, strict=True)
            ]
            weights = None if ignored is None else _weights(ignored, scale * (grid + fields[0]))
            fields = [
                blur(_compose(grid, step, field), _WARP_SIGMA, mode="reflect")
                for step, field in zip(_steps(warped[0], warped[1], weights), fields, strict=True)
            ]
    to_first, to_second = fields
    return (
        _compose(grid, _inverse(grid, to_first), to_second),
        _compose(grid, _inverse(grid, to_second), to_first),
    )


def _normalised(image: Array, sigma: float) -> Array:
    """Smooth an image, and scale it to span 0 to 1."""
    image = ndimage.gaussian_filter(image, sigma, output=np.float32)
    return np.asarray((image - image.min()) / (np.ptp(image) or 1))


def _weights(ignored: Array, voxels: Array) -> Array:
    """Return 0 where an image's value or gradient at some voxel coordinates is ignored, else 1."""
    inside = trilinear(ignored[None], voxels)[0] > 0.1
    return np.asarray(~ndimage.binary_dilation(inside), np.float32)


def _steps(first: Array, second: Array, weights: Array | None) -> list[Array]:
    """Return for each image the smoothed gradient of the local correlation, scaled to one step.

    With I and J the images less their local means, the metric is ⟨IJ⟩² / (⟨II⟩⟨JJ⟩). Its gradient
    for I is proportional to ⟨IJ⟩ / (⟨II⟩⟨JJ⟩) · (J − I ⟨IJ⟩ / ⟨II⟩) · ∇I, and likewise for J.
    Voxels whose `weights` are 0 enter no mean and get no force.
    """
    pair = np.stack([first, second])
    total = 1 if weights is None else np.maximum(box_mean(weights, _WINDOW), _WINDOW**-3)

    def local_mean(image: Array) -> Array:
        if weights is None:
            return box_mean(image, _WINDOW)
        return np.asarray(box_mean(weights * image, _WINDOW) / total)

    means = local_mean(pair)
    variances, centred = local_mean(pair**2) - means**2, pair - means
    covariance = local_mean(first * second) - means[0] * means[1]
    variances = np.where(variances.clip(0).prod(axis=0) < _MIN_VARIANCE_PRODUCT, np.inf, variances)
    factor = (covariance if weights is None else weights * covariance) / variances.prod(axis=0)
    forces = factor * (centred[::-1] - covariance / variances * centred)
    steps = []
    for image, force in zip(pair, forces, strict=True):
        step = blur(force * np.stack(np.gradient(image)), _STEP_SIGMA, mode="reflect")
        # The faces of the grid stay fixed, so that each warp maps it onto itself.
        step[:, [0, -1]] = step[:, :, [0, -1]] = step[..., [0, -1]] = 0
        steps.append(step * (_STEP / (np.sqrt((step**2).sum(axis=0).max()) or 1)))
    return steps


def _compose(grid: Array, first: Array, then: Array) -> Array:
    """Return the field that moves a point by one field and then by another."""
    return np.asarray(first + trilinear(then, grid + first))


def _inverse(grid: Array, field: Array) -> Array:
    """Solve v(x) + u(x + v(x)) = 0 for the inverse v of the field u, by fixed-point iteration.

    The iteration is damped, so that it also converges where the field expands space strongly.
    """
    inverse = -field
    for _ in range(_INVERSION_STEPS):
        inverse -= 0.7 * _compose(grid, inverse, field)
    return inverse
