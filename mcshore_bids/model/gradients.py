"""The distinct diffusion encodings of an acquisition, whatever its inversion and echo times."""

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition

#: Directions within this angle count as one, since motion correction rotates repeats a little
#: apart. Even a shell of 256 directions has them about 9° apart.
_SAME_AXIS_DEGREES = 5.0


def distinct_gradients(acquisition: Acquisition) -> Array:
    """Return the indices of one volume at b = 0 and one for each axis of each shell, by shell."""
    kept = [np.flatnonzero(acquisition.b0_mask)[:1]]
    for shell in range(1, len(acquisition.shells) + 1):
        volumes = np.flatnonzero(acquisition.shell_index == shell)
        bvecs = acquisition.bvecs[volumes]
        repeats = np.tril(np.abs(bvecs @ bvecs.T) > np.cos(np.radians(_SAME_AXIS_DEGREES)), -1)
        kept.append(volumes[~repeats.any(axis=1)])
    return np.concatenate(kept)
