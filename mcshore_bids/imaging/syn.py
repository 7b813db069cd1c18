"""Symmetric diffeomorphic registration (SyN) by local cross-correlation (Avants et al., 2008).

Two images are each warped half-way. The metric and the steps are those of DIPY's SyN, which spends
most of its time inverting both warps twice a step. Only the warps from the middle to each image are
needed on the way, so here they are inverted once, at the end.

A field is a float32 array (3, x, y, z) of displacements in voxels.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
from scipy import ndimage

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.volume import trilinear

#: In voxels of a level: the side of the correlation's window, and the length of a step.
_WINDOW, _STEP = 5, 0.25
#: Likewise, the smoothing of each step and then of the whole warp. DIPY's inversions smooth a warp
#: about as much, and without that it bends to every difference of contrast.
_STEP_SIGMA, _WARP_SIGMA = 2.0, 0.55
#: A window is flat if the product of the images' variances is less. Intensities span 0 to 1.
_FLAT = 1e-5 / _WINDOW**6
_INVERSION_STEPS = 6


def fit_syn(first: Array, second: Array, iterations: Sequence[int]) -> tuple[Array, Array]:
    """Find the warp between two images of one grid.

    Parameters
    ----------
    first, second : (x, y, z) ndarray
        Already aligned as well as an affine transform can.
    iterations : sequence of int
        At each level, finest first. Each level has twice the voxel size of the last.

    Returns
    -------
    forward, backward : (3, x, y, z) ndarray
        From each voxel of `first` to its place in `second`, and the other way, in voxels.
    """
    fields = [np.zeros((3, 1, 1, 1), np.float32)] * 2
    for level, count in reversed(list(enumerate(iterations))):
        scale = 2**level
        images = [_blurred(image, 0.2 * (scale - 1)) for image in (first, second)]
        grid = np.indices(first[::scale, ::scale, ::scale].shape, np.float32)
        fields = [2 * trilinear(field, grid / 2) for field in fields]
        for _ in range(count):
            warped = [
                trilinear(image[None], scale * (grid + field))[0]
                for image, field in zip(images, fields, strict=True)
            ]
            fields = [
                _filtered(_chain(grid, step, field), ndimage.gaussian_filter1d, _WARP_SIGMA)
                for step, field in zip(_steps(*warped), fields, strict=True)
            ]
    to_first, to_second = fields
    return (
        _chain(grid, _inverse(grid, to_first), to_second),
        _chain(grid, _inverse(grid, to_second), to_first),
    )


def _blurred(image: Array, sigma: float) -> Array:
    image = ndimage.gaussian_filter(image, sigma, output=np.float32)
    return np.asarray((image - image.min()) / (np.ptp(image) or 1))


def _steps(first: Array, second: Array) -> list[Array]:
    """Return for each image the smooth step that most raises the local correlation."""
    pair = np.stack([first, second])
    local_mean = partial(_filtered, filter1d=ndimage.uniform_filter1d, width=_WINDOW)
    means = local_mean(pair)
    variances, centred = local_mean(pair**2) - means**2, pair - means
    covariance = local_mean(first * second) - means[0] * means[1]
    variances = np.where(variances.clip(0).prod(axis=0) < _FLAT, np.inf, variances)
    forces = (
        covariance / variances.prod(axis=0) * (centred[::-1] - covariance / variances * centred)
    )
    steps = []
    for image, force in zip(pair, forces, strict=True):
        pull = force * np.stack(np.gradient(image))
        step = _filtered(pull, ndimage.gaussian_filter1d, _STEP_SIGMA)
        # The faces of the grid stay in place, so that each warp maps it onto itself.
        step[:, [0, -1]] = step[:, :, [0, -1]] = step[..., [0, -1]] = 0
        steps.append(step * (_STEP / (np.sqrt((step**2).sum(axis=0).max()) or 1)))
    return steps


def _filtered(images: Array, filter1d: Callable[..., Array], width: float) -> Array:
    """Filter along the last three axes, by matrix products, which are faster than SciPy's loops."""
    x, y, z = (_as_matrix(filter1d, width, length) for length in images.shape[-3:])
    planes = y @ (images @ z.T)
    return np.asarray(x @ planes.reshape(-1, len(x), len(y) * len(z))).reshape(images.shape)


@cache
def _as_matrix(filter1d: Callable[..., Array], width: float, length: int) -> Array:
    return filter1d(np.eye(length, dtype=np.float32), width, axis=0)


def _chain(grid: Array, first: Array, then: Array) -> Array:
    """Return the field that moves a point by one field and then by another."""
    return np.asarray(first + trilinear(then, grid + first))


def _inverse(grid: Array, field: Array) -> Array:
    """Invert by fixed-point steps. Damped ones converge where a field stretches space, too."""
    inverse = -field
    for _ in range(_INVERSION_STEPS):
        inverse -= 0.7 * _chain(grid, inverse, field)
    return inverse
