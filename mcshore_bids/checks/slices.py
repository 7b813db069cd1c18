"""Whether every slice was read at the inversion time that its volume is given."""

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.checks.design import indicators, label_rows, sample_voxels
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

#: The delays, in seconds, that are tried for each slice.
_DELAYS = np.r_[np.arange(-0.3, 0.5, 0.025), np.arange(0.5, 4, 0.1)]
#: A weaker inversion looks like a delay. Across a head it accounts for less than this, in seconds.
_LEAST_SPREAD = 0.14
#: A delay for each slice must leave at most this share of the squared error of one for all.
_BETTER_FIT = 0.92
_FEWEST_VOXELS, _FEWEST_TURNS, _MOST_TURNS = 10, 6, 64


def slice_delays(data: Array, mask: Array, acquisition: Acquisition, axis: int = 2) -> Array | None:
    """Find out whether the slices were read at different times after the inversion.

    Parameters
    ----------
    data : (x, y, z, volumes)
    mask : (x, y, z)
    acquisition
        Of those volumes.
    axis
        The one that the slices are stacked along.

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
        usable_voxels(data[z][tuple(sample_voxels(mask[z], 60).T)][:, volumes])
        for z in np.flatnonzero(sizes > 0.3 * sizes.max())
    ]
    samples = [sample for sample in samples if len(sample) >= _FEWEST_VOXELS]
    if len(samples) < 2:
        return None
    costs, tried = _costs(samples, low)
    delays = tried[costs.argmin(axis=0)]
    spread = np.ptp(np.quantile(delays, [0.1, 0.9]))
    better = costs.min(axis=0).sum() < _BETTER_FIT * costs.sum(axis=1).min()
    return delays if spread > _LEAST_SPREAD and better else None


def _costs(samples: list[Array], acquisition: Acquisition) -> tuple[Array, Array]:
    """Return the squared error (delays, slices) of each voxel's best curve, and the delays.

    The weighted volumes of an inversion time are averaged, and have an amplitude of their own.
    """
    cells = indicators(label_rows(acquisition.inversion_times, acquisition.b0_mask))
    cells *= np.exp(-TISSUE_DIFFUSIVITY * acquisition.bvals)[:, None]
    weights, brief = np.linalg.norm(cells, axis=0), acquisition[cells.argmax(axis=0)]
    means = (np.vstack(samples) @ (cells / weights)).astype(np.float32)
    means /= np.linalg.norm(means, axis=1, keepdims=True)
    slices = indicators(np.repeat(np.arange(len(samples)), list(map(len, samples))))
    signed = is_signed(acquisition, np.vstack(samples))
    scales = weights * np.exp(TISSUE_DIFFUSIVITY * brief.bvals)
    parts = [(part, means[:, part].T) for part in indicators(brief.b0_mask).T > 0]
    times, places = np.unique(np.asarray(brief.inversion_times).round(3), return_inverse=True)
    # Slice shuffling that was left unsorted takes each slice round the times from its own start.
    turns = (
        range(1, len(times), -(-len(times) // _MOST_TURNS)) if len(times) >= _FEWEST_TURNS else ()
    )
    trials = [(brief, delay, delay) for delay in _DELAYS] + [
        (
            brief.replace(inversion_times=np.roll(times, -turn)[places], repetition_time=None),
            0,
            times[turn] - times[0],
        )
        for turn in turns
    ]
    errors = []
    for timed, delay, _ in trials:
        curves = mixtures(timed, EFFICIENCY, delay)[0]
        curves, explained = (curves if signed else np.abs(curves)) * scales, np.float32(0)
        for part, values in parts:
            shapes = curves[:, part] / (np.linalg.norm(curves[:, part], axis=1)[:, None] + 1e-12)
            matches = shapes.astype(np.float32) @ values
            explained = np.add(np.square(matches, out=matches), explained, out=matches)
        errors.append(np.sqrt(np.maximum(1 - explained.max(axis=0), 1e-5)))
    costs = np.square(np.array(errors) @ (slices / slices.sum(axis=0)))
    return costs, np.array([reported for *_, reported in trials])
