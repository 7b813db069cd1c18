"""Finding a flipped or swapped gradient axis, from the continuity of fibres.

With the right table, stepping from a voxel along its principal direction leads to voxels with a
similar tensor. A flip or swap of the table transforms every tensor in the same way. That leaves
the similarity of any two unchanged, and changes only the direction of the step. So one tensor fit
scores all 24 tables.
"""

from dataclasses import dataclass
from itertools import permutations, product

import numpy as np
from nibabel.affines import voxel_sizes
from scipy import ndimage

from mcshore_bids.arrays import Array
from mcshore_bids.checks.design import TRACELESS, label_rows, logarithm, sample_voxels
from mcshore_bids.checks.directions import informative_volumes, tensor_design
from mcshore_bids.checks.dropouts import slice_axis
from mcshore_bids.imaging.series import Series

# The three thresholds were tuned on the scans of ``benchmarks.checks``.
#: Another table must beat the given one by this many standard errors,
_MIN_Z = 4.0
#: and by this fraction of its own score,
_MIN_MARGIN = 0.08
#: which must be at least this.
_MIN_SCORE = 0.1

#: How far a fibre is followed each way, in voxels.
_STEPS = (2, 3)
#: With fewer slices than this, fibres are followed within their slice.
_MIN_SLICES = 12
#: Standard errors treat cubes with this edge, in voxels, as independent, and need this many.
_CUBE, _MIN_CUBES = 5, 12
#: A voxel with less than this fraction of the typical weighted signal is CSF or air.
_MIN_TISSUE = 0.4
#: The 24 flips and swaps of the axes, the simplest first. A direction equals its opposite.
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
    """The continuity of fibres under each of `CHANGES`, of which the first changes nothing.

    Attributes
    ----------
    scores : (24,)
        Σ⟨D, D'⟩ / Σ⟨D, D⟩ over voxels, where D is a voxel's traceless tensor and D' the mean of
        those along its fibre. It is 1 if they are equal, and 0 if they are unrelated.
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
        needed = max(_MIN_Z * self.errors[best], _MIN_MARGIN * self.scores[best])
        if lead <= needed or self.scores[best] < _MIN_SCORE:
            return []
        return [CHANGES[tied] for tied in np.flatnonzero(self.scores > self.scores[best] - 1e-6)]


def score_axes(series: Series, mask: Array, means: Array, frame: Array) -> AxisScores | None:
    """Score the flips and swaps of the gradient axes.

    Parameters
    ----------
    series
        Best after motion correction. NaN marks a missing sample.
    mask : (x, y, z)
        The brain.
    means : (cubes, volumes)
        From `local_means`.
    frame : (3, 3)
        Its rows are the axes of the table as it was written, in the scanner's frame.

    Returns
    -------
    AxisScores or None
        None if the scan has too few directions or voxels to tell.
    """
    thick, affine = np.array(mask.shape) >= _MIN_SLICES, series.grid.affine
    inner = ndimage.binary_erosion(mask, np.ones(1 + 2 * thick))
    if thick.sum() < 2 or (field := _tensor_field(series, inner, means)) is None:
        return None
    seeds = _seeds(field, thick)
    cubes = label_rows(*(seeds // _CUBE).T)
    if len(np.unique(cubes)) < _MIN_CUBES:
        return None
    tensors = field[tuple(seeds.T)].astype(float)
    fibres = np.linalg.eigh(np.tensordot(tensors, TRACELESS, 1))[1][..., -1]
    sizes, parts = voxel_sizes(affine), np.empty((len(CHANGES), cubes.max() + 1))
    for index, change in enumerate(CHANGES):
        along = fibres @ (frame.T @ change @ frame).T @ (affine[:3, :3] / sizes) * thick
        along /= np.linalg.norm(along, axis=1, keepdims=True) + 1e-9
        products = _continuity(field, seeds, along * sizes[thick].min() / sizes)
        parts[index] = np.bincount(cubes, products) / np.sum(tensors**2)
    return AxisScores(parts.sum(axis=1), (parts - parts[0]).std(axis=1) * parts.shape[1] ** 0.5)


def _tensor_field(series: Series, mask: Array, means: Array) -> Array | None:
    """Return traceless tensors (x, y, z, 5) relative to their slice's median; 0 outside tissue.

    A dark slice adds one false tensor to all its voxels. Those would pass for fibres that run
    within the slice, and favour a wrong table. Subtracting the slice's median removes them.
    """
    volumes = informative_volumes(means, series.acquisition) if len(means) else np.arange(0)
    if len(volumes) < 6:
        return None
    terms = tensor_design(series.acquisition[volumes])[1]
    if np.linalg.cond(terms) > 20:
        return None
    inverse = np.linalg.pinv(terms).T.astype(np.float32)
    level = np.exp(logarithm(means[:, volumes].mean(axis=0))).astype(np.float32)
    field = np.zeros((*mask.shape, 5), np.float32)
    planes = (np.moveaxis(each, slice_axis(series), 0) for each in (series.data, mask, field))
    for plane, inside, result in zip(*planes, strict=True):
        values = np.abs(plane[inside].take(volumes, axis=1)) / level
        present = np.isfinite(values)
        mean = np.mean(np.ma.array(values, mask=~present), axis=1).filled(0)[:, None]
        values = np.where(present, values, mean)
        tensors = np.log(np.maximum(values, 0.1 * np.maximum(mean, _MIN_TISSUE))) @ inverse
        if (tissue := mean[:, 0] > _MIN_TISSUE).any():
            result[inside] = (tensors - np.median(tensors[tissue], axis=0)) * tissue[:, None]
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
