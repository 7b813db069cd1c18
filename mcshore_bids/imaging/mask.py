"""A brain mask from the diffusion series itself.

Unless a comment says otherwise, the constants were tuned on the heads of ``benchmarks.mask``.
Lengths are fractions of the brain's radius, so that they suit a head of any size.
"""

import numpy as np
from dipy.segment.threshold import otsu
from nibabel.affines import voxel_sizes
from scipy import ndimage

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.dents import find_dents
from mcshore_bids.imaging.filters import blur
from mcshore_bids.imaging.morphology import (
    connected_to,
    dilate,
    erode,
    fill_holes,
    largest_component,
)
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.parallel import Workers

#: An image with fewer voxels across its slices than this cannot span a head. Chosen, not tuned.
_MIN_WIDTH = 12
#: In s/mm². Higher shells add more noise floor than signal to the diffusion-weighted mean.
_MAX_BVAL = 1600
#: The border of the slices is air if its b = 0 signal is under this fraction of the image's peak.
#: The second limit holds if diffusion weighting darkens the border by the factor below, as it
#: would darken tissue.
_MAX_AIR_SIGNAL, _MAX_ATTENUATED_AIR_SIGNAL, _MIN_ATTENUATION = 0.4, 0.1, 1.5
#: A scan is taken as skull-stripped if the brain is this fraction of its non-zero voxels.
_MIN_STRIPPED_FRACTION = 0.85
#: Erosion by this length cuts the bridges to the scalp and the eyes.
_BRIDGE = 0.08
#: In units of that erosion: how far tissue, and CSF, may lie from the eroded brain.
_TISSUE_DISTANCE, _CSF_DISTANCE = 2.0, 2.25
#: In the same units: the erosion that parts a cavity from an eye, and the dilation that follows.
_CAVITY_EROSION, _CAVITY_DISTANCE = 1.5, 2.1
#: The least b = 0 signal of CSF, over the brain's median. It is under 1 because a short repetition
#: time saturates CSF. The skull is darker still.
_MIN_CSF_SIGNAL = 0.6
#: A voxel is clearly no dark lesion above either of these signals, over the brain's typical one:
#: diffusion-weighted, and at b = 0.
_CLEAR_WEIGHTED_SIGNAL, _CLEAR_UNWEIGHTED_SIGNAL = 0.7, 0.85
#: The coil's sensitivity is the brain's local mean under a Gaussian of this SD. Each iteration
#: follows it further into the regions where it is low.
_SHADING_SD, _SHADING_ITERATIONS = 0.15, 5
#: The weight of the global mean in a local mean.
_GLOBAL_WEIGHT = 1e-3


def brain_mask(data: Array, acquisition: Acquisition, affine: Array, *, n_jobs: int = 1) -> Array:
    """Find the brain, with its ventricles, sulci and lesions.

    Every tissue has an inversion time that nulls it, so the mask is drawn on means over all of
    them. Tissue is found on the diffusion-weighted mean, where the scalp and the eyes are dark,
    after dividing out the coil's shading. CSF, cavities and oedema are added from the b = 0 mean.
    Lesions that are dark in both are found from the dents that they leave in the surface.

    Parameters
    ----------
    data : (x, y, z, volumes)
        Magnitude or signed. It is read once, a slab at a time. NaN is a missing sample.
    acquisition
        Only its b-values are used.
    affine : (4, 4)
        From voxels to RAS+ mm. Its orientation tells the skull base from the vault.
    n_jobs
        Threads that read the series.

    Returns
    -------
    (x, y, z) of bool
        Every voxel with signal if the image has no background, as in a phantom, or if its
        background is zero already. Empty only if no voxel has signal.
    """
    unweighted, weighted = _mean_images(data, acquisition, n_jobs)
    measured = unweighted + weighted > 0
    slice_axis = int(np.argmin(voxel_sizes(affine) * measured.shape))
    if sorted(measured.shape)[1] < _MIN_WIDTH or not measured.any():
        return np.asarray(ndimage.binary_fill_holes(measured))
    if not _has_background(unweighted, weighted, slice_axis):
        return fill_holes(measured, slice_axis)
    brain = _extract(unweighted, weighted, affine, slice_axis)
    stripped = (brain & measured).sum() >= _MIN_STRIPPED_FRACTION * measured.sum()
    return fill_holes(measured, slice_axis) if stripped else brain


def _mean_images(data: Array, acquisition: Acquisition, n_jobs: int = 1) -> tuple[Array, Array]:
    """Return the mean magnitude of the lowest shell, and that of the next shells."""
    bvals = acquisition.bvals
    lowest = acquisition.shell_index == acquisition.shell_index.min()
    weighted = ~lowest & (bvals <= max(_MAX_BVAL, 1.1 * bvals[~lowest].min(initial=np.inf)))
    groups = np.stack([lowest, weighted if weighted.any() else lowest], axis=1)
    weights = (groups / groups.sum(axis=0)).astype(np.float32)
    means = np.empty((*data.shape[:3], 2), np.float32)

    def average(index: int) -> None:
        slab = data[index]
        with np.errstate(invalid="ignore"):
            means[index] = np.abs(slab, dtype=np.float32) @ weights
        gaps = ~np.isfinite(means[index]).all(axis=-1)
        magnitude = np.abs(slab[gaps], dtype=np.float32)
        present = np.isfinite(magnitude)
        totals = np.where(present, magnitude, 0) @ weights
        means[index, gaps] = totals / np.maximum(present @ weights, 1e-6)

    Workers(n_jobs).map(average, range(len(data)))
    return means[..., 0], means[..., 1]


def _has_background(unweighted: Array, weighted: Array, slice_axis: int) -> bool:
    """Whether the border of the slices is air: dark, and not darkened by diffusion weighting."""
    border = np.ones(unweighted.shape, bool)
    np.moveaxis(border, slice_axis, 0)[:, 1:-1, 1:-1] = False
    floor, peak = np.quantile(unweighted[border], 0.25), np.quantile(unweighted, 0.99)
    attenuated = floor > _MIN_ATTENUATION * np.quantile(weighted[border], 0.25)
    return bool(floor < (_MAX_ATTENUATED_AIR_SIGNAL if attenuated else _MAX_AIR_SIGNAL) * peak)


def _extract(unweighted: Array, weighted: Array, affine: Array, slice_axis: int) -> Array:
    """Erode the tissue until it parts from the scalp, and grow the brain back from that core."""
    spacing = voxel_sizes(affine)
    if weighted.shape[slice_axis] <= 2:
        # The slices need not be neighbours, so neither may shape the other.
        spacing[slice_axis] = 1e6
    tissue = _above_background(weighted)
    in_plane = tuple(axis for axis in range(3) if axis != slice_axis)
    radius = np.sqrt(tissue.sum(axis=in_plane).max() * spacing[list(in_plane)].prod() / np.pi)
    bridge = max(_BRIDGE * radius, 1.01 * spacing.min())

    core = largest_component(erode(tissue, bridge, spacing))
    if not core.any():
        return tissue
    for _ in range(_SHADING_ITERATIONS):
        shading = _local_mean(weighted, core, _SHADING_SD * radius / spacing)
        tissue = _above_background(weighted / shading)
        grown = largest_component(erode(tissue, bridge, spacing))
        core = grown if grown.any() else core
    weighted, unweighted = weighted / shading, unweighted / shading
    typical = np.median(unweighted[core])
    csf = unweighted > _MIN_CSF_SIGNAL * typical

    allowed = tissue & dilate(core, _TISSUE_DISTANCE * bridge, spacing)
    allowed |= csf & dilate(core, _CSF_DISTANCE * bridge, spacing)
    brain = connected_to(core, core | allowed)
    # A cavity or oedema may lie far from the core, but joins the brain over a wide face.
    thick = erode(fill_holes(brain, slice_axis) | csf, _CAVITY_EROSION * bridge, spacing)
    allowed = csf & dilate(connected_to(core, thick), _CAVITY_DISTANCE * bridge, spacing)
    brain = connected_to(core, brain | allowed)

    clear = (weighted > _CLEAR_WEIGHTED_SIGNAL) | (unweighted > _CLEAR_UNWEIGHTED_SIGNAL * typical)
    return fill_holes(brain | find_dents(brain, brain & clear, affine, radius), slice_axis)


def _local_mean(image: Array, region: Array, sigmas: Array) -> Array:
    """Return the Gaussian-weighted mean over `region`. Far from it, that is its global mean."""
    total, weight = (
        blur(np.pad(values, 1), sigmas)[1:-1, 1:-1, 1:-1]
        for values in (image * region, region.astype(np.float32))
    )
    return np.asarray((total + _GLOBAL_WEIGHT * image[region].mean()) / (weight + _GLOBAL_WEIGHT))


def _above_background(image: Array) -> Array:
    """Apply Otsu's threshold, with the image clipped at the tissue's median against hot spots."""
    # Evenly spaced quantiles have the image's histogram, and are far fewer than its voxels.
    values = np.sort(image, axis=None)[:: -(-image.size // 10_000)]
    typical = np.median(values[values >= otsu(np.minimum(values, np.quantile(values, 0.99)))])
    return np.asarray(image > otsu(np.minimum(values, typical)))
