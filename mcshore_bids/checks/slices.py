"""Whether every slice was read at the inversion time that the table gives for its volume.

Each voxel is matched to a dictionary of recovery curves, for each of a range of delays that are
added to the inversion times. A longer T1 and a delay change the curve in different ways, so
anatomy and lesions do not pass for a delay. Cyclic shifts of the inversion times are tried too:
slice shuffling gives those, if the slices have not been sorted.
"""

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.checks.design import fill_missing, indicators, label_rows, sample_voxels
from mcshore_bids.checks.recovery import (
    EFFICIENCY,
    TISSUE_DIFFUSIVITY,
    low_volumes,
    mixtures,
    usable_voxels,
)
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.identifiability import has_t1_contrast
from mcshore_bids.model.polarity import is_signed

# Both thresholds were tuned on the scans of ``benchmarks.checks``.
#: The slices' delays must differ by this many seconds, from their 10th to their 90th percentile.
#: An uneven inversion mimics a smaller difference.
_MIN_RANGE = 0.14
#: A delay for each slice must remove this fraction of the squared residual of one delay for all.
_MIN_IMPROVEMENT = 0.08

#: The delays that are tried, in seconds.
_DELAYS = np.r_[np.arange(-0.3, 0.5, 0.025), np.arange(0.5, 4, 0.1)]
#: At most this many cyclic shifts are tried, for speed.
_MAX_SHIFTS = 64
#: Each slice gives a sample of this many voxels, and is skipped if fewer than this are usable.
_VOXELS, _MIN_VOXELS = 60, 10


def slice_delays(
    data: Array, mask: Array, acquisition: Acquisition, axis: int = 2, gains: Array | None = None
) -> Array | None:
    """Find out whether the slices were read at different times after the inversion.

    Parameters
    ----------
    data : (x, y, z, volumes)
        Magnitudes or signed.
    mask : (x, y, z)
        The brain.
    acquisition
        Of those volumes.
    axis
        The one that the slices are stacked along.
    gains : (volumes,)
        Divided out first. A gain distorts the recovery curve, and can then pass for a delay.

    Returns
    -------
    (slices,) or None
        What each of the larger slices adds to the inversion times, in seconds. None if they agree.
    """
    volumes = low_volumes(acquisition)
    if not has_t1_contrast(low := acquisition[volumes]):
        return None
    data, mask = np.moveaxis(data, axis, 0), np.moveaxis(mask, axis, 0)
    sizes = mask.sum(axis=(1, 2))
    samples = [
        data[z][tuple(sample_voxels(mask[z], _VOXELS).T)][:, volumes]
        for z in np.flatnonzero(sizes > 0.3 * sizes.max())
    ]
    if len(samples) < 2:
        return None
    values = fill_missing(np.vstack(samples)) / (1 if gains is None else gains[volumes])
    samples = np.split(values, np.cumsum([len(sample) for sample in samples[:-1]]))
    samples = [sample for sample in map(usable_voxels, samples) if len(sample) >= _MIN_VOXELS]
    if len(samples) < 2:
        return None
    costs, tried = _costs(samples, low)
    delays = tried[costs.argmin(axis=0)]
    improvement = 1 - costs.min(axis=0).sum() / costs.sum(axis=1).min()
    differ = np.ptp(np.quantile(delays, [0.1, 0.9])) > _MIN_RANGE
    return delays if differ and improvement > _MIN_IMPROVEMENT else None


def _costs(samples: list[Array], acquisition: Acquisition) -> tuple[Array, Array]:
    """Return the cost (delays, slices) of each delay in each slice, and the delays.

    A voxel's relative residual is that of the curve that fits it best. The cost is the square of
    their mean over the slice.

    At each inversion time the b = 0 volumes are averaged, and so are the weighted ones. The two
    sets share a curve, but each has its own amplitude, since the diffusivity is unknown.
    """
    cells = indicators(label_rows(acquisition.inversion_times, acquisition.b0_mask))
    cells *= np.exp(-TISSUE_DIFFUSIVITY * acquisition.bvals)[:, None]
    weights, averaged = np.linalg.norm(cells, axis=0), acquisition[cells.argmax(axis=0)]
    means = (np.vstack(samples) @ (cells / weights)).astype(np.float32)
    means /= np.linalg.norm(means, axis=1, keepdims=True)
    slices = indicators(np.repeat(np.arange(len(samples)), list(map(len, samples))))
    signed = is_signed(acquisition, np.vstack(samples))
    scales, errors = weights * np.exp(TISSUE_DIFFUSIVITY * averaged.bvals), []
    dictionaries = _dictionaries(averaged)
    for _, curves in dictionaries:
        curves, explained = (curves if signed else np.abs(curves)) * scales, np.float32(0)
        for part in indicators(averaged.b0_mask).T > 0:
            shapes = curves[:, part] / (np.linalg.norm(curves[:, part], axis=1)[:, None] + 1e-12)
            matches = shapes.astype(np.float32) @ means[:, part].T
            explained = np.add(np.square(matches, out=matches), explained, out=matches)
        errors.append(np.sqrt(np.maximum(1 - explained.max(axis=0), 1e-5)))
    costs = np.square(np.array(errors) @ (slices / slices.sum(axis=0)))
    return costs, np.array([delay for delay, _ in dictionaries])


def _dictionaries(acquisition: Acquisition) -> list[tuple[float, Array]]:
    """Return each timing's delay of the first inversion time, and its curves (curves, volumes)."""
    found = [(delay, mixtures(acquisition, EFFICIENCY, delay)[0]) for delay in _DELAYS]
    times, index = np.unique(np.asarray(acquisition.inversion_times).round(3), return_inverse=True)
    for shift in range(1, len(times), -(-len(times) // _MAX_SHIFTS)):
        shifted = np.roll(times, -shift)[index]
        table = acquisition.replace(inversion_times=shifted, repetition_time=None)
        found.append((times[shift] - times[0], mixtures(table, EFFICIENCY)[0]))
    return found
