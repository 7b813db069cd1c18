"""Finding a flipped or swapped gradient axis, from how fibres run on into their neighbours.

A flip or a swap of the table turns every tensor alike, which leaves the likeness of any two as it
is and changes only where each points. So one fit scores all 24 tables.
"""

from dataclasses import dataclass
from itertools import permutations, product

import numpy as np
from nibabel.affines import voxel_sizes
from scipy import ndimage

from mcshore_bids.arrays import Array
from mcshore_bids.checks.design import TRACELESS, label_rows, logarithm, sample_voxels
from mcshore_bids.checks.directions import telling_volumes, tensor_design
from mcshore_bids.imaging.series import Series

#: How far a fibre is followed each way, in voxels.
_STEPS = (2, 3)
#: With fewer slices than this, fibres are followed within their slice.
_FEWEST_SLICES = 12
#: The edge, in voxels, of the cubes that count as independent, and how many are needed.
_CUBE, _FEWEST_CUBES = 5, 12
#: Another table wins by this many standard errors, this share of its score, and with this score.
_LEAST_Z, _LEAST_MARGIN, _LEAST_SCORE = 4.0, 0.08, 0.1
#: A voxel with less than this share of the usual weighted signal is fluid or air.
_LEAST_TISSUE = 0.4
#: The 24 ways to mix the axes, the simplest first. A direction and its opposite are one.
CHANGES = sorted(
    (
        np.eye(3)[list(order)] * np.array(signs)[:, None]
        for order in permutations(range(3))
        for signs in product((1, -1), repeat=3)
        if sum(signs) > 0
    ),
    key=lambda change: (-np.abs(change).trace(), -change.sum()),
)


@dataclass(frozen=True)
class AxisScores:
    """How well fibres continue under each of `CHANGES`, of which the first changes nothing.

    Attributes
    ----------
    scores : (24,)
        How much of a voxel's anisotropy is found again along its fibre: 1 for all, 0 for none.
    errors : (24,)
        The standard error of each score's difference from the first.
    """

    scores: Array
    errors: Array

    @property
    def better(self) -> list[Array]:
        """The changes (3, 3) that clearly beat the table as given. Several if they tie."""
        best = self.scores.argmax()
        lead = self.scores[best] - self.scores[0]
        needed = max(_LEAST_Z * self.errors[best], _LEAST_MARGIN * self.scores[best])
        if lead <= needed or self.scores[best] < _LEAST_SCORE:
            return []
        return [CHANGES[tied] for tied in np.flatnonzero(self.scores > self.scores[best] - 1e-6)]


def score_axes(series: Series, mask: Array, means: Array, frame: Array) -> AxisScores | None:
    """Score the flips and swaps of the gradients' axes.

    Parameters
    ----------
    series
        Best after motion correction. NaN marks a missing sample.
    mask : (x, y, z)
    means : (cubes, volumes)
        From `local_means`.
    frame : (3, 3)
        Its rows are the axes of the table as it was written, in the scanner's frame.

    Returns
    -------
    AxisScores or None
        None if the scan has too few directions or voxels to tell.
    """
    thick, affine = np.array(mask.shape) >= _FEWEST_SLICES, series.grid.affine
    inner = ndimage.binary_erosion(mask, np.ones(1 + 2 * thick))
    if thick.sum() < 2 or (field := _tensor_field(series, inner, means)) is None:
        return None
    seeds = _seeds(field, thick)
    cubes = label_rows(*(seeds // _CUBE).T)
    if len(np.unique(cubes)) < _FEWEST_CUBES:
        return None
    tensors = field[tuple(seeds.T)].astype(float)
    fibres = np.linalg.eigh(np.tensordot(tensors, TRACELESS, 1))[1][..., -1]
    sizes, shares = voxel_sizes(affine), np.empty((len(CHANGES), cubes.max() + 1))
    for place, change in enumerate(CHANGES):
        along = fibres @ (frame.T @ change @ frame).T @ (affine[:3, :3] / sizes) * thick
        along /= np.linalg.norm(along, axis=1, keepdims=True) + 1e-9
        products = _continuity(field, seeds, along * sizes[thick].min() / sizes)
        shares[place] = np.bincount(cubes, products) / np.sum(tensors**2)
    return AxisScores(shares.sum(axis=1), (shares - shares[0]).std(axis=1) * shares.shape[1] ** 0.5)


def _tensor_field(series: Series, mask: Array, means: Array) -> Array | None:
    """Return traceless tensors (x, y, z, 5), 0 outside the tissue."""
    volumes = telling_volumes(means, series.acquisition) if len(means) else np.arange(0)
    if len(volumes) < 6:
        return None
    terms = tensor_design(series.acquisition[volumes])[1]
    if np.linalg.cond(terms) > 20:
        return None
    inverse, level = np.linalg.pinv(terms).T, means[:, volumes].mean(axis=0)
    usual, inverse = logarithm(level) @ inverse, inverse.astype(np.float32)
    field = np.zeros((*mask.shape, 5), np.float32)
    for x in np.flatnonzero(mask.any(axis=(1, 2))):
        values = np.abs(series.data[x][mask[x]].take(volumes, axis=1)) / level.astype(np.float32)
        mean = values.mean(axis=1, keepdims=True)
        if (gaps := ~np.isfinite(mean[:, 0])).any():
            known = np.ma.masked_invalid(values[gaps])
            mean[gaps, 0] = known.mean(axis=1).filled(0)
            values[gaps] = np.where(known.mask, mean[gaps], known.data)
        logs = np.log(np.maximum(values, 0.1 * np.maximum(mean, _LEAST_TISSUE), out=values))
        field[x][mask[x]] = np.where(mean > _LEAST_TISSUE, logs @ inverse + usual, 0)
    return field


def _seeds(field: Array, thick: Array) -> Array:
    """Return some of the most anisotropic voxels (n, 3), from which no step leaves the image."""
    size = np.linalg.norm(field, axis=-1)
    margins = max(_STEPS) * thick
    inner = np.zeros(size.shape, bool)
    inner[tuple(slice(edge, end - edge) for edge, end in zip(margins, size.shape, strict=True))] = 1
    inner &= size > 0
    return sample_voxels(inner & (size > np.quantile(size[inner], 0.7) if inner.any() else 0), 6000)


def _continuity(field: Array, seeds: Array, strides: Array) -> Array:
    """Return the mean product (n,) of each seed's tensor with those some `strides` (n, 3) away."""
    last = np.array(field.shape[:3]) - 1
    ends = [
        np.clip(np.rint(seeds + way * step * strides).astype(int), 0, last)
        for way, step in product((1, -1), _STEPS)
    ]
    ahead = np.mean([field[tuple(end.T)] for end in ends], axis=0)
    return np.asarray(np.vecdot(ahead, field[tuple(seeds.T)]), float)
