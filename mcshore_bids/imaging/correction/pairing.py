"""Matching the contrast of two echo-planar scans of one head, and checking the field they give."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage
from scipy.sparse.csgraph import connected_components

from mcshore_bids.arrays import Array
from mcshore_bids.errors import MCShoreError
from mcshore_bids.imaging.correction.guard import MAX_DISPLACEMENT, OVERRIDE, warn_rejected
from mcshore_bids.imaging.correction.parts import MAX_AVERAGED, Part, mask_on
from mcshore_bids.imaging.correction.predictor import contrast_weights
from mcshore_bids.imaging.correction.rigid import displacement
from mcshore_bids.imaging.correction.susceptibility import (
    FieldEstimate,
    View,
    estimate_field,
    unwarping,
)
from mcshore_bids.imaging.filters import blur
from mcshore_bids.imaging.series import Grid
from mcshore_bids.parallel import Workers

logger = logging.getLogger(__name__)

# These thresholds were tuned on simulated heads and on one real pair of scans.
#: A pair is rejected if its smoothed images correlate less than this before the correction.
_MIN_OUTLINE_CORRELATION = 0.5
#: A pair is rejected if its band-pass images correlate less than this after the correction.
_MIN_DETAIL_CORRELATION = 0.8
#: Two images of one contrast disagree if their band-pass images correlate less than this. The
#: real pair reaches 0.98, and 0.96 with noise added to an SNR of 5.
GOOD_CORRELATION = 0.93
#: A pair is rejected if 99% of the brain is distorted by less than this, in voxels. Every
#: echo-planar image of a brain is distorted more, so both scans must have the same direction.
_MIN_DISTORTION = 0.25
#: A contrast that is fitted to the images replaces the one from the sidecars if it leaves less
#: than this fraction of 1 − correlation.
_MAX_REFIT_RESIDUAL = 0.5
#: Weighted means are compared if each has this many volumes, the number that a tensor needs.
_MIN_DIRECTIONS = 6
#: Two b-values within this fraction of each other are the same shell.
_SHELL_TOLERANCE = 0.1
#: The contrast is fitted to at most this many voxels.
_SAMPLE_SIZE = 30_000


class UnusableReverseError(MCShoreError):
    """A field map gives no field. The message is a clause that says why."""


@dataclass(frozen=True)
class PairEstimate(FieldEstimate):
    """A field from two scans, with the evidence for it.

    Attributes
    ----------
    image : (x, y, z)
        The corrected b = 0 image of the second scan; NaN beyond the field of view of either.
    correlation
        Of the two corrected b = 0 images after a band-pass filter, within the brain.
    """

    image: Array
    correlation: float


def reject(cause: str, force: bool) -> None:
    """Give up a field map that failed a threshold, or only warn if `force` is set."""
    if not force:
        raise UnusableReverseError(f"{cause}. {OVERRIDE}")
    warn_rejected("Distortion", cause, force)


def field_between(
    own: Part, other: Part, mask: Array, workers: Workers, force: bool = False
) -> PairEstimate:
    """Estimate the field from two scans with opposite phase encoding.

    Parameters
    ----------
    own, other
        With their voxel axes in the same order and sense. The field is on the grid of `own`.
    mask : (x, y, z) of bool
        The brain in `own`.
    workers
        The threads to use.
    force
        Return an estimate that fails a check, with a warning.

    Raises
    ------
    UnusableReverseError
        If the scans do not show one head with opposite distortions.
    """
    pair = _Pair.of(own, other, mask, workers)
    nothing = FieldEstimate(np.zeros(mask.shape, np.float32), np.eye(4))
    images, valid = pair.corrected(nothing)
    if not correlation(*blur(images, 2)[:, valid]) > _MIN_OUTLINE_CORRELATION:
        reject("it does not show the brain of the series", force)
    # A sidecar often lacks the reversed scan's inversion time, or has that of another scan. A
    # gross mismatch of contrast shows despite the distortion, a slight one only without it.
    pair = pair.refitted(nothing, workers) or pair
    estimate = pair.estimate()
    if better := pair.refitted(estimate, workers):
        pair, estimate = better, better.estimate()
    return _checked(pair, estimate, force)


def pose_between(
    own: Part, other: Part, mask: Array, field: Array | None, workers: Workers
) -> Array:
    """Return the motion (4, 4) from one part to another, given the field on `own` if known."""
    known = np.zeros(mask.shape, np.float32) if field is None else field
    with suppress(UnusableReverseError):
        pose = _Pair.of(own, other, mask, workers).estimate(known).pose
        if _brain_displacement(pose, mask, own.series.grid) <= MAX_DISPLACEMENT:
            return pose
    logger.warning(
        "The volumes with phase encoding %s could not be aligned with the others.",
        other.encoding.direction,
    )
    return np.eye(4)


def agreeing_volumes(part: Part, mask: Array, workers: Workers) -> list[Array]:
    """Group the repeats of a part's brightest b = 0 contrast by whether they show the same image.

    Return each group's indices, the largest group first. Two volumes are in one group if a chain
    of pairs with a `GOOD_CORRELATION` joins them. Other inversion and echo times are left out.
    """
    acquisition = part.series.acquisition
    volumes = np.flatnonzero(acquisition.b0_mask)
    if len(volumes) < 2:
        return [volumes]
    images = np.moveaxis(part.aligned(volumes, mask, workers), 3, 0)
    brightest, repeats = np.argmax(images[:, mask].mean(axis=1)), np.ones(len(volumes), bool)
    for times in (acquisition.inversion_times, acquisition.echo_times):
        if times is not None:
            repeats &= np.isclose(times[volumes], times[volumes][brightest], equal_nan=True)
    details = _band_pass(images[repeats])[:, mask]
    agree = np.array([[correlation(a, b) > GOOD_CORRELATION for a in details] for b in details])
    count, labels = connected_components(agree, directed=False)
    return sorted((volumes[repeats][labels == n] for n in range(count)), key=len, reverse=True)


def correlation(first: Array, second: Array) -> float:
    """Return Pearson's correlation of two vectors, or 0 if either is constant."""
    varied = len(first) > 1 and np.ptp(first) > 0 and np.ptp(second) > 0
    return float(np.corrcoef(first, second)[0, 1]) if varied else 0.0


@dataclass(frozen=True)
class _Pair:
    """Two views with matched contrast.

    `second` holds means of the other scan, and `first` the linear combinations of the own scan's
    volumes that predict them. `unweighted` (x, y, z, n) holds the own scan's b = 0 volumes.
    """

    first: View
    second: View
    unweighted: Array
    grid: Grid
    mask: Array

    @classmethod
    def of(cls, own: Part, other: Part, mask: Array, workers: Workers) -> "_Pair":
        """Match the b = 0 images, and the means of the shared shells where that is safe."""
        ours, theirs = own.series.acquisition, other.series.acquisition
        if not (ours.b0_mask.any() and theirs.b0_mask.any()):
            raise UnusableReverseError("one of the two scans has no volume at b = 0")
        other_mask = mask_on(mask, own.series.grid, other.series.grid)
        unweighted = own.aligned(np.flatnonzero(ours.b0_mask), mask, workers)
        first = [unweighted @ contrast_weights(ours[ours.b0_mask], theirs[theirs.b0_mask])]
        second = [other.aligned(np.flatnonzero(theirs.b0_mask), other_mask, workers).mean(axis=3)]

        shared = np.isclose(ours.bvals[:, None], theirs.bvals, rtol=_SHELL_TOLERANCE)
        shared &= ~theirs.b0_mask
        known, wanted = np.flatnonzero(shared.any(axis=1)), np.flatnonzero(shared.any(axis=0))
        # Uncorrected eddy currents would shift a weighted mean, and so bias the field.
        eddy_corrected = own.warps.eddy.any() and other.warps.eddy.any()
        if eddy_corrected and min(len(known), len(wanted)) >= _MIN_DIRECTIONS:
            wanted = wanted[:MAX_AVERAGED]
            importance = np.abs(contrast_weights(ours[known], theirs[wanted]))
            known = np.sort(known[np.argsort(-importance)[:MAX_AVERAGED]])
            weights = contrast_weights(ours[known], theirs[wanted])
            first.append(own.aligned(known, mask, workers) @ weights)
            second.append(other.aligned(wanted, other_mask, workers).mean(axis=3))
        return cls(own.view(first), other.view(second), unweighted, own.series.grid, mask)

    def estimate(self, known: Array | None = None) -> FieldEstimate:
        return estimate_field(self.first, self.second, self.grid, self.mask, known)

    def corrected(self, estimate: FieldEstimate) -> tuple[Array, Array]:
        """Return the corrected b = 0 images (2, x, y, z), zeroed unless `valid`: both in view."""
        own, other = self._unwarpings(estimate)
        images = np.array([own(self.first.images[0]), other(self.second.images[0])])
        valid = np.asarray(np.isfinite(images).all(axis=0))
        return np.where(valid, images, 0), valid

    def refitted(self, estimate: FieldEstimate, workers: Workers) -> "_Pair | None":
        """Fit the other's b = 0 image with the own b = 0 volumes, if that matches far better."""
        if (count := self.unweighted.shape[3]) == 1:
            return None
        own, other = self._unwarpings(estimate)
        stride = 1 + self.mask.sum() // _SAMPLE_SIZE

        def sample(image: Array) -> Array:
            # Smoothing keeps noise from being taken for a mismatch of contrast.
            valid = np.isfinite(image)
            return np.where(valid, blur(np.where(valid, image, 0), 1), np.nan)[self.mask][::stride]

        columns = workers.map(lambda n: sample(own(self.unweighted[..., n].copy())), range(count))
        ends = sample(own(self.first.images[0])), sample(other(self.second.images[0]))
        samples = np.array([*ends, *columns])
        expected, wanted, *columns = samples[:, np.isfinite(samples).all(axis=0)].astype(float)
        weights = np.linalg.lstsq(np.transpose(columns), wanted, rcond=3e-3)[0]
        # The extra 0.01 keeps two nearly perfect matches from differing by a large factor.
        before, after = (1.01 - correlation(x, wanted) for x in (expected, weights @ columns))
        if not after < _MAX_REFIT_RESIDUAL * before:
            return None
        images = [self.unweighted @ weights.astype(np.float32), *self.first.images[1:]]
        return replace(self, first=replace(self.first, images=np.array(images, np.float32)))

    def _unwarpings(self, estimate: FieldEstimate) -> list[Callable[[Array], Array]]:
        poses = (self.first, np.eye(4)), (self.second, estimate.pose)
        return [unwarping(v.encoding, self.grid, estimate.field, p, v.affine) for v, p in poses]


def _checked(pair: _Pair, estimate: FieldEstimate, force: bool) -> PairEstimate:
    images, valid = pair.corrected(estimate)
    inner = ndimage.binary_erosion(pair.mask, border_value=1) & valid
    agreement = correlation(*_band_pass(images)[:, inner])
    distance = _brain_displacement(estimate.pose, pair.mask, pair.grid)
    shifts = estimate.field[pair.mask] * pair.first.encoding.readout_time
    if not (agreement > _MIN_DETAIL_CORRELATION and distance <= MAX_DISPLACEMENT):
        cause = (
            f"no field makes the two scans agree (the best has a correlation of {agreement:.2f} "
            f"and {distance:.0f} mm of motion); "
            "check that they show one head, and the axis of their PhaseEncodingDirection"
        )
        reject(cause, force)
    elif np.quantile(np.abs(shifts - np.median(shifts)), 0.99) < _MIN_DISTORTION:
        cause = (
            "the two scans are distorted alike, so they seem to have the same phase-encoding "
            "direction, whatever their sidecars say"
        )
        reject(cause, force)
    return PairEstimate(
        estimate.field, estimate.pose, np.where(valid, images[1], np.nan), agreement
    )


def _band_pass(images: Array) -> Array:
    """Return the difference of Gaussians of 1 and 2 voxels, which drops noise and coil shading."""
    return np.asarray(blur(images, 1) - blur(images, 2))


def _brain_displacement(pose: Array, mask: Array, grid: Grid) -> float:
    return float(displacement(pose, apply_affine(grid.affine, np.argwhere(mask))))
