"""A brain mask from the diffusion series itself."""

import numpy as np
from dipy.segment.threshold import otsu
from nibabel.affines import voxel_sizes
from scipy import ndimage

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.filters import blur
from mcshore_bids.model.acquisition import Acquisition

#: An axis with fewer voxels than this cannot span a head.
_FEWEST_VOXELS = 12
#: Bridges to the scalp and the eyes are thinner than this share of the head's radius.
_BRIDGE = 0.08
#: Where the brain is this share of the non-zero voxels, someone has masked the scan already.
_STRIPPED = 0.85
#: The coil's sensitivity is the tissue's mean over this share of the head's radius. Each round
#: follows it further into the dark.
_SHADING, _SHADING_ROUNDS = 0.15, 5
_FAR = 1e-3


def brain_mask(data: Array, acquisition: Acquisition, affine: Array) -> Array:
    """Find the brain, with its ventricles and sulci.

    Every tissue has an inversion time that nulls it, so the mask is drawn on means over all of
    them. Tissue is found on the diffusion-weighted mean, where the scalp and the eyes are dark,
    after dividing out the coil's shading. The fluid in and around it is added from the b = 0 mean.

    Parameters
    ----------
    data : (x, y, z, volumes)
        Magnitude or signed. It is read once, a slab at a time. NaN is a missing sample.

    Returns
    -------
    (x, y, z) of bool
        Every voxel with signal if the image has no background, as in a phantom, or if its
        background is zero already. Empty only if no voxel has signal.
    """
    unweighted, weighted = _mean_images(data, acquisition)
    measured = unweighted + weighted > 0
    spacing = voxel_sizes(affine)
    slice_axis = int(np.argmin(spacing * measured.shape))
    if sorted(measured.shape)[1] < _FEWEST_VOXELS or not measured.any():
        return np.asarray(ndimage.binary_fill_holes(measured))
    if not _has_background(unweighted, weighted, slice_axis):
        return _fill_holes(measured, slice_axis)
    if measured.shape[slice_axis] <= 2:
        # The slices need not be neighbours, so none may shape another.
        spacing[slice_axis] = 1e6
    brain = _extract(unweighted, weighted, spacing, slice_axis)
    stripped = (brain & measured).sum() >= _STRIPPED * measured.sum()
    return _fill_holes(measured, slice_axis) if stripped else brain


def _mean_images(data: Array, acquisition: Acquisition) -> tuple[Array, Array]:
    """Return the mean magnitude at the lowest b-value, and at the clinical ones."""
    bvals = acquisition.bvals
    lowest = acquisition.shell_index == acquisition.shell_index.min()
    # Higher shells add more noise floor than signal.
    weighted = ~lowest & (bvals <= max(1600, 1.1 * bvals[~lowest].min(initial=np.inf)))
    groups = np.stack([lowest, weighted if weighted.any() else lowest], axis=1)
    weights = (groups / groups.sum(axis=0)).astype(np.float32)
    means = np.empty((*data.shape[:3], 2), np.float32)
    for index, slab in enumerate(data):
        with np.errstate(invalid="ignore"):
            means[index] = np.abs(slab, dtype=np.float32) @ weights
        gaps = ~np.isfinite(means[index]).all(axis=-1)
        magnitude = np.abs(slab[gaps], dtype=np.float32)
        present = np.isfinite(magnitude)
        totals = np.where(present, magnitude, 0) @ weights
        means[index, gaps] = totals / np.maximum(present @ weights, 1e-6)
    return means[..., 0], means[..., 1]


def _has_background(unweighted: Array, weighted: Array, slice_axis: int) -> bool:
    """Whether the edge of the slices is air: dark, and no darker for diffusion weighting."""
    edge = np.ones(unweighted.shape, bool)
    np.moveaxis(edge, slice_axis, 0)[:, 1:-1, 1:-1] = False
    floor, peak = np.quantile(unweighted[edge], 0.25), np.quantile(unweighted, 0.99)
    attenuated = floor > 1.5 * np.quantile(weighted[edge], 0.25)
    return bool(floor < (0.1 if attenuated else 0.4) * peak)


def _extract(unweighted: Array, weighted: Array, spacing: Array, slice_axis: int) -> Array:
    tissue = _bright(weighted)
    in_plane = tuple(axis for axis in range(3) if axis != slice_axis)
    radius = np.sqrt(tissue.sum(axis=in_plane).max() * spacing[list(in_plane)].prod() / np.pi)
    reach = max(_BRIDGE * radius, 1.01 * spacing.min())

    core = _largest_part(~_within(reach, ~tissue, spacing))
    if not core.any():
        return tissue
    for _ in range(_SHADING_ROUNDS):
        shading = _local_mean(weighted, core, _SHADING * radius / spacing)
        tissue = _bright(weighted / shading)
        grown = _largest_part(~_within(reach, ~tissue, spacing))
        core = grown if grown.any() else core
    # Fluid outshines tissue at b = 0 unless the repetition time is short. The skull is dark.
    fluid = unweighted / shading > 0.6 * np.median((unweighted / shading)[core])
    allowed = tissue & _within(2 * reach, core, spacing)
    allowed |= fluid & _within(2.25 * reach, core, spacing)
    brain = ndimage.binary_propagation(core, mask=allowed)
    return _fill_holes(brain, slice_axis)


def _local_mean(image: Array, region: Array, sigmas: Array) -> Array:
    """Return the mean of the nearby part of `region`. Far from it, that is the mean of it all."""
    total, weight = (
        blur(np.pad(values, 1), sigmas)[1:-1, 1:-1, 1:-1]
        for values in (image * region, region.astype(np.float32))
    )
    return np.asarray((total + _FAR * image[region].mean()) / (weight + _FAR))


def _bright(image: Array) -> Array:
    """Threshold between air and tissue, undisturbed by hot spots."""
    typical = np.median(image[image >= otsu(np.minimum(image, np.quantile(image, 0.99)))])
    return np.asarray(image > otsu(np.minimum(image, typical)))


def _within(distance: float, region: Array, spacing: Array) -> Array:
    """Mark what lies within `distance` mm of `region`, faster than a whole distance transform."""
    squares = np.where(region, np.float32(0), np.float32(np.inf))
    for axis, size in enumerate(spacing):
        before, after = (np.moveaxis(image, axis, 0) for image in (squares.copy(), squares))
        for step in range(1, int(distance / size) + 1):
            further = before + np.float32(step * size) ** 2
            np.minimum(after[step:], further[:-step], out=after[step:])
            np.minimum(after[:-step], further[step:], out=after[:-step])
    return np.asarray(squares <= distance**2)


def _largest_part(mask: Array) -> Array:
    parts, count = ndimage.label(mask)
    return parts == 1 + np.argmax(np.bincount(parts[mask])[1:]) if count else mask


def _fill_holes(mask: Array, slice_axis: int) -> Array:
    """Fill slice by slice, since a thin slab cuts the ventricles open."""
    in_plane = ndimage.generate_binary_structure(3, 1)
    np.moveaxis(in_plane, slice_axis, 0)[[0, 2]] = False
    return np.asarray(ndimage.binary_fill_holes(mask, in_plane))
