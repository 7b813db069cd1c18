"""Finding slice dropout in the images alone, before motion correction and without a model.

Motion during the diffusion encoding darkens a whole slice of one volume, and leaves the slices
next to it intact. Anatomy, lesions, anisotropy and head position change the mean signal only
gradually from slice to slice, or alike in every volume. So dropout is a run of slices that is
darker than in the other volumes, and that begins and ends with an abrupt step.

Unlike a comparison with a fit (`dropouts`), this works when a slice is dark in most volumes, and
when the gradient table is wrong.
"""

import numpy as np
from scipy import ndimage

from mcshore_bids.arrays import Array
from mcshore_bids.model.acquisition import Acquisition, distinct_rows
from mcshore_bids.model.kernel import recovery
from mcshore_bids.model.voxels import Dropouts, Rows

#: The smallest step between adjacent slices that marks dropout, in the logarithm of their mean
#: signal: a loss of 18%. Tuned on the scans of ``benchmarks.checks``.
_MIN_STEP = 0.2
#: A step must also be this many SDs of the steps without dropout. Tuned likewise.
_MIN_Z = 4.0
#: Several dark slices at an end of the brain show only one step, as the edge of a large bundle
#: does. That step must be this many times as large. Tuned likewise.
_END_FACTOR = 1.5
#: Dropout strikes at random. If the table leaves less than this fraction of the steps' variance
#: unexplained, they are the object's own. Tuned likewise.
_MIN_UNEXPLAINED = 0.2
#: A slice with fewer voxels in the mask is not tested, since its mean is too noisy.
_MIN_VOXELS = 30
#: With fewer volumes, there is no typical profile to compare a volume with.
_MIN_VOLUMES = 5
#: Near the null of white and grey matter, of these T1s in s, a volume holds mostly noise and lacks
#: the others' profile. It is not tested if tissue keeps less than this fraction of its signal.
_TISSUE_T1, _MIN_RECOVERY = (0.85, 1.4), 0.25
#: The SD of a magnitude of pure noise, over its mean.
_RAYLEIGH_CV = np.sqrt(4 / np.pi - 1)
#: A slice's mean is taken over about this many voxels, for speed.
_SAMPLE_VOXELS = 1000


def abrupt_dropouts(
    data: Array, mask: Array, acquisition: Acquisition, axis: int = 2, volumes: Rows = slice(None)
) -> Dropouts:
    """Find the slices that are abruptly darker than their neighbours in one volume.

    Parameters
    ----------
    data : (x, y, z, volumes)
        Magnitudes or signed. Samples that are zero or not finite are missing.
    mask : (x, y, z)
        The brain.
    acquisition
        Of the volumes to test.
    axis
        The one that the slices are stacked along.
    volumes
        Their indices in `data`. By default all are tested.
    """
    data, mask = np.moveaxis(data, axis, 0), np.moveaxis(mask, axis, 0)
    areas, dropped = mask.sum(axis=(1, 2)), np.zeros((len(mask), len(acquisition)), bool)
    slices = np.flatnonzero(areas >= _MIN_VOXELS)
    if len(slices) < 2 or len(acquisition) < _MIN_VOLUMES:
        return Dropouts(axis, dropped)
    levels = np.array([_log_means(data[z], mask[z])[volumes] for z in slices])
    timings = acquisition.recovery_times, acquisition.echo_times
    contrast = distinct_rows(acquisition.shell_index, *timings)[1]
    residuals = _residual_profiles(levels, contrast)
    if _explained_by_table(residuals, acquisition, contrast):
        return Dropouts(axis, dropped)
    # Where the brain tapers, a head that moves by two slices darkens the last ones by about as
    # much as their area changes.
    taper = ndimage.morphological_gradient(np.log(areas[slices]), 5, mode="nearest")

    def search(limits: Array) -> Array:
        volumes = zip(residuals.T, limits.T, strict=True)
        return np.column_stack([_dark_runs(profile, limit, taper) for profile, limit in volumes])

    # The SD of the steps must not include the dropout itself, so a first search removes that.
    candidates = search(np.full(residuals.shape, _MIN_STEP))
    sd = _step_sd(np.where(candidates, np.nan, residuals), areas[slices])
    dropped[slices] = candidates & search(np.fmax(_MIN_STEP, _MIN_Z * sd))
    dropped[:, np.abs(recovery(acquisition, _TISSUE_T1)).mean(axis=0) < _MIN_RECOVERY] = False
    return Dropouts(axis, dropped)


def _log_means(plane: Array, inside: Array) -> Array:
    """Return the log of a slice's mean magnitude (volumes,), or NaN if a tenth of it is missing."""
    voxels = np.argwhere(inside)
    values = np.abs(plane[tuple(voxels[:: -(-len(voxels) // _SAMPLE_VOXELS)].T)], dtype=float)
    present = np.isfinite(values) & (values > 0)
    means = values.sum(axis=0, where=present) / np.maximum(present.sum(axis=0), 1)
    return np.asarray(np.log(np.where(present.mean(axis=0) > 0.9, means, np.nan)))


def _residual_profiles(levels: Array, contrast: Array) -> Array:
    """Remove the slices' common profile, and each volume's brightness, from (slices, volumes).

    This is Tukey's median polish with the upper quartile in place of the median. Dropout only
    lowers the signal, so up to three quarters of a row or column may be affected.
    """
    residuals, typical = levels.copy(), _quantile(levels, 0.5, 0)
    for label in np.unique(contrast):
        residuals[:, contrast == label] -= _quantile(typical[:, contrast == label], 0.75, 1)
    for axis in (1, 0, 1, 0, 1, 0):
        residuals -= _quantile(residuals, 0.75, axis)
    return residuals


def _explained_by_table(residuals: Array, acquisition: Acquisition, contrast: Array) -> bool:
    """Tell whether the steps follow the contrast and direction, as between a phantom's layers."""
    steps = np.nan_to_num(np.diff(residuals, axis=0)).T
    bvecs = acquisition.bvecs * np.sqrt(acquisition.bvals / 1000)[:, None]
    tensor = np.einsum("vi,vj->vij", bvecs, bvecs).reshape(-1, 9)
    design = np.hstack([np.eye(contrast.max() + 1)[contrast], tensor])
    solution, _, rank, _ = np.linalg.lstsq(design, steps, rcond=1e-6)
    if (dof := len(design) - rank) < _MIN_VOLUMES:
        return False
    unexplained = np.sum((steps - design @ solution) ** 2) / dof
    return bool(unexplained < _MIN_UNEXPLAINED * steps.var(axis=0).sum())


def _step_sd(residuals: Array, areas: Array) -> Array:
    """Return the SD (slices, volumes) of the steps into or out of each slice.

    It is the largest of three: from the MAD over the volumes, from the MAD over the slices, and
    what noise alone would give in a slice of that area.
    """
    steps = np.diff(residuals, axis=0)
    by_volume, between = (
        1.48 * _quantile(np.abs(steps - _quantile(steps, 0.5, axis)), 0.5, axis) for axis in (0, 1)
    )
    by_slice = np.fmin(np.r_[between[:1], between], np.r_[between, between[-1:]])
    return np.asarray(
        np.fmax(np.fmax(by_slice, by_volume), _RAYLEIGH_CV * np.sqrt(2 / areas)[:, None])
    )


def _dark_runs(profile: Array, limits: Array, taper: Array) -> Array:
    """Return True for the slices of one volume that lie between a step down and a step up.

    The single step of a run at an end of the brain must exceed `taper` as well.
    Dark runs are removed and the search is repeated, since adjacent slices can lose different
    fractions of their signal.
    """
    dark = np.zeros(len(profile), bool)
    while True:
        rest = np.flatnonzero(np.isfinite(profile) & ~dark)
        # Across a gap the anatomy changes more: as in a random walk, by the root of its width.
        steps = np.diff(profile[rest]) / np.sqrt(np.diff(rest))
        edges = np.flatnonzero(np.abs(steps) > np.minimum(limits[rest][1:], limits[rest][:-1]))
        if not len(edges):
            return dark
        for index, run in enumerate(np.split(rest, edges + 1)):
            rises = [-steps[edges[index - 1]]] if index else []
            rises += [steps[edges[index]]] if index < len(edges) else []
            inner = run[0] if index else run[-1]
            at_end = limits[inner] * (_END_FACTOR if len(run) > 1 else 1)
            needed = 0 if len(rises) == 2 else max(at_end, taper[inner])
            dark[run] = min(rises) > needed and np.median(profile[run]) < -_MIN_STEP
        if not dark[rest].any():
            return dark


def _quantile(values: Array, fraction: float, axis: int) -> Array:
    """Return a quantile that ignores NaN, and keep its axis. It is NaN where all values are."""
    last = np.maximum(np.isfinite(values).sum(axis, keepdims=True) - 1, 0)
    return np.take_along_axis(np.sort(values, axis), np.rint(fraction * last).astype(int), axis)
