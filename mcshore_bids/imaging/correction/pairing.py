"""Making two scans of one head comparable, and judging the field that they give."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from mcshore_bids.arrays import Array
from mcshore_bids.errors import MCShoreError
from mcshore_bids.imaging.correction.batches import take
from mcshore_bids.imaging.correction.guard import MAX_DISPLACEMENT
from mcshore_bids.imaging.correction.predictor import contrast_weights
from mcshore_bids.imaging.correction.resampling import resample
from mcshore_bids.imaging.correction.rigid import displacement
from mcshore_bids.imaging.correction.susceptibility import (
    FieldEstimate,
    View,
    estimate_field,
    unwarping,
)
from mcshore_bids.imaging.correction.warps import PhaseEncoding, Warps
from mcshore_bids.imaging.filters import blur
from mcshore_bids.imaging.series import Grid, Series
from mcshore_bids.parallel import Workers

logger = logging.getLogger(__name__)

#: The mean of fewer diffusion directions than this depends on which they are.
_FEWEST_DIRECTIONS = 6
#: So many volumes give a good mean. More would cost as much as correcting the series.
_MOST_VOLUMES = 64
#: The least correlation of two images of one head: of their outlines before the correction, and
#: of their detail after it.
_LIKE_OUTLINE, _LIKE_DETAIL = 0.5, 0.8
#: No echo-planar image of a brain is distorted by less than this, in voxels.
_LEAST_DISTORTION = 0.25
#: A contrast that leaves less than this share of the misfit replaces the one expected.
_BETTER = 0.5
#: At most this many voxels of the brain choose that contrast.
_PROBES = 30_000


class UnusableReverseError(MCShoreError):
    """A reversed scan gives no field. The message is a clause that says why."""


@dataclass(frozen=True)
class Part:
    """Volumes with one phase encoding, and the warps that align them with each other."""

    series: Series
    encoding: PhaseEncoding
    warps: Warps

    def aligned(self, volumes: Array, mask: Array, workers: Workers) -> Array:
        """Return magnitudes (x, y, z, n) without gaps, of the volumes with these indices."""
        raw = np.nan_to_num(np.abs(take(self.series.data, volumes)), posinf=0, copy=False)
        few = Series(raw, self.series.grid, self.series.acquisition[volumes])
        images = resample(few, self.warps[volumes], mask, workers).data
        np.copyto(images, raw, where=np.isnan(images))
        return images

    def view(self, images: list[Array]) -> View:
        """Return images that were made of these volumes, with what is blank in all at b = 0."""
        raw = take(self.series.data, np.flatnonzero(self.series.acquisition.b0_mask))
        blank = ~np.any(np.isfinite(raw) & (raw != 0), axis=3)
        # A single zero is noise that was rounded.
        return View(
            np.array(images), self.encoding, ndimage.binary_opening(blank, np.ones((2, 2, 1)))
        )


def field_between(own: Part, other: Part, mask: Array, workers: Workers) -> FieldEstimate:
    """Estimate the field from two scans with opposite phase encoding.

    Parameters
    ----------
    own, other
        On one grid. The field is that of the head in `own`.
    mask : (x, y, z) of bool
        The brain in `own`.
    workers
        The threads to use.

    Returns
    -------
    FieldEstimate

    Raises
    ------
    UnusableReverseError
        If the scans do not show one head with opposite distortions.
    """
    grid, (first, second, unweighted) = own.series.grid, _views(own, other, mask, workers)
    if (
        not _correlation(*(blur(view.images[0], 2).ravel() for view in (first, second)))
        > _LIKE_OUTLINE
    ):
        raise UnusableReverseError("the reversed scan does not show the brain of the series")
    # A sidecar often lacks the reversed scan's inversion time, or has that of another scan. A
    # gross mismatch shows through the distortion, a slight one only once that is gone.
    nothing = FieldEstimate(np.zeros(grid.shape, np.float32), np.eye(4))
    first = _refitted(first, second, unweighted, grid, nothing, mask, workers) or first
    estimate = estimate_field(first, second, grid, mask)
    if better := _refitted(first, second, unweighted, grid, estimate, mask, workers):
        first, estimate = better, estimate_field(better, second, grid, mask)
    _check(first, second, grid, estimate, mask)
    return estimate


def pose_between(
    own: Part, other: Part, mask: Array, field: Array | None, workers: Workers
) -> Array:
    """Return the motion (4, 4) from one scan to another with any phase encoding.

    Parameters
    ----------
    own, other, mask, workers
        As for `field_between`.
    field : (x, y, z) or None
        In Hz, on the head in `own`.

    Returns
    -------
    (4, 4)
    """
    grid, known = own.series.grid, np.zeros(mask.shape, np.float32) if field is None else field
    with suppress(UnusableReverseError):
        pose = estimate_field(*_views(own, other, mask, workers)[:2], grid, mask, known).pose
        if displacement(pose, apply_affine(grid.affine, np.argwhere(mask))) <= MAX_DISPLACEMENT:
            return pose
    logger.warning(
        "The volumes with phase encoding %s could not be aligned with the others.",
        other.encoding.direction,
    )
    return np.eye(4)


def _views(own: Part, other: Part, mask: Array, workers: Workers) -> tuple[View, View, Array]:
    """Return the means of `other`, what `own` predicts of them, and its own volumes at b = 0."""
    mine, theirs = own.series.acquisition, other.series.acquisition
    if not (mine.b0_mask.any() and theirs.b0_mask.any()):
        raise UnusableReverseError("one of the two scans has no volume at b = 0")
    unweighted = own.aligned(np.flatnonzero(mine.b0_mask), mask, workers)
    weights = contrast_weights(mine[mine.b0_mask], theirs[theirs.b0_mask])
    first = [unweighted @ weights]
    second = [other.aligned(np.flatnonzero(theirs.b0_mask), mask, workers).mean(axis=3)]
    shared = np.isclose(mine.bvals[:, None], theirs.bvals, rtol=0.1) & ~theirs.b0_mask
    ours, others = np.flatnonzero(shared.any(axis=1)), np.flatnonzero(shared.any(axis=0))
    # Eddy currents shift a weighted mean, and the field would take that up.
    steady = own.warps.eddy.any() and other.warps.eddy.any()
    if steady and min(len(ours), len(others)) >= _FEWEST_DIRECTIONS:
        others = others[:_MOST_VOLUMES]
        usefulness = np.abs(contrast_weights(mine[ours], theirs[others]))
        ours = np.sort(ours[np.argsort(-usefulness)[:_MOST_VOLUMES]])
        weights = contrast_weights(mine[ours], theirs[others])
        first.append(own.aligned(ours, mask, workers) @ weights)
        second.append(other.aligned(others, mask, workers).mean(axis=3))
    return own.view(first), other.view(second), unweighted


def _refitted(
    first: View,
    second: View,
    volumes: Array,
    grid: Grid,
    estimate: FieldEstimate,
    mask: Array,
    workers: Workers,
) -> View | None:
    """Return `first` with the mix of `volumes` that is most like `second`, if it is far better."""
    if volumes.shape[3] == 1:
        return None
    own, other = _unwarpings(first, second, grid, estimate)

    def sample(image: Array) -> Array:
        # Smoothing keeps noise from passing for a misfit.
        seen = np.isfinite(image)
        return np.where(seen, blur(np.where(seen, image, 0), 1), np.nan)[mask][
            :: 1 + mask.sum() // _PROBES
        ]

    columns = workers.map(lambda n: sample(own(volumes[..., n].copy())), range(volumes.shape[3]))
    samples = np.array([sample(own(first.images[0])), *columns, sample(other(second.images[0]))])
    expected, *columns, wanted = samples[:, np.isfinite(samples).all(axis=0)].astype(float)
    weights = np.linalg.lstsq(np.transpose(columns), wanted, rcond=3e-3)[0]
    before, after = (1.01 - _correlation(x, wanted) for x in (expected, weights @ columns))
    mix = np.array([volumes @ weights.astype(np.float32), *first.images[1:]], np.float32)
    return replace(first, images=mix) if after < _BETTER * before else None


def _check(first: View, second: View, grid: Grid, estimate: FieldEstimate, mask: Array) -> None:
    travel = displacement(estimate.pose, apply_affine(grid.affine, np.argwhere(mask)))
    own, other = _unwarpings(first, second, grid, estimate)
    images = np.array([own(first.images[0]), other(second.images[0])])
    seen = np.isfinite(images).all(axis=0)
    inner = ndimage.binary_erosion(mask, border_value=1) & seen
    likeness = _correlation(*((blur(x, 1) - blur(x, 2))[inner] for x in np.where(seen, images, 0)))
    shifts = estimate.field[mask] * first.encoding.readout_time
    if not (likeness > _LIKE_DETAIL and travel <= MAX_DISPLACEMENT):
        raise UnusableReverseError(
            f"no field makes the two scans agree (their detail correlates at {likeness:.2f}); "
            "check that they show one head, and the axis of their PhaseEncodingDirection"
        )
    if np.quantile(np.abs(shifts - np.median(shifts)), 0.99) < _LEAST_DISTORTION:
        raise UnusableReverseError(
            "the two scans are distorted alike, so they seem to have the same phase-encoding "
            "direction, whatever their sidecars say"
        )


def _unwarpings(
    first: View, second: View, grid: Grid, estimate: FieldEstimate
) -> list[Callable[[Array], Array]]:
    poses = (first, np.eye(4)), (second, estimate.pose)
    return [unwarping(view.encoding, grid, estimate.field, pose) for view, pose in poses]


def _correlation(first: Array, second: Array) -> float:
    varied = len(first) > 1 and np.ptp(first) > 0 and np.ptp(second) > 0
    return float(np.corrcoef(first, second)[0, 1]) if varied else 0.0
