"""The error that resampling leaves in a map, at the edges of what it shows."""

import numpy as np
from scipy import ndimage

from mcshore_bids.arrays import Array
from mcshore_bids.model.voxels import Layout


def with_blur(layout: Layout, values: Array, errors: Array, noise_factors: Array | None) -> Array:
    """Widen standard errors by what interpolation may have moved between neighbours.

    A blur of variance v moves a value by v/2 times the Laplacian. Linear interpolation that lowers
    the noise by the factor c has v = (1 − c^⅔)/2 along each axis; sharper kernels are taken to do
    as much harm for the same c. The values themselves are left alone.

    Parameters
    ----------
    layout
        Only a three-dimensional grid has neighbours.
    values, errors : (rows,)
        A map, and its standard error from noise.
    noise_factors : (volumes,) or None
        Each volume's noise relative to the raw scan's.

    Returns
    -------
    (rows,)
    """
    if noise_factors is None or len(layout.shape) != 3:
        return errors
    blur = np.mean(1 - np.minimum(noise_factors, 1) ** (2 / 3)) / 2
    grids, positions = np.zeros((2, *layout.shape), np.float32), layout.positions()
    grids[0][positions], grids[1][positions] = np.nan_to_num(values), 1
    beside = ndimage.generate_binary_structure(3, 1).astype(np.float32)
    sums, counts = (ndimage.convolve(grid, beside, mode="constant")[positions] for grid in grids)
    # Noise adds to the square of the Laplacian.
    square = (sums - counts * values) ** 2 - counts * (counts - 1) * errors**2
    return np.asarray(np.sqrt(errors**2 + (blur / 2) ** 2 * np.maximum(square, 0)), np.float32)
