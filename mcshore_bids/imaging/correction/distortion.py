"""Finding the off-resonance field of a series, from the first field map that passes its checks."""

import logging
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations, product

import numpy as np
from nibabel.affines import from_matvec

from mcshore_bids.arrays import Array
from mcshore_bids.imaging.correction.field_alignment import align_field
from mcshore_bids.imaging.correction.fieldmaps import EpiFieldMap, FieldMap, reoriented
from mcshore_bids.imaging.correction.gradient_echo import measured_field
from mcshore_bids.imaging.correction.pairing import (
    GOOD_CORRELATION,
    PairEstimate,
    UnusableReverseError,
    agreeing_volumes,
    field_between,
)
from mcshore_bids.imaging.correction.parts import Part, mask_on, select
from mcshore_bids.imaging.correction.warps import PhaseEncoding
from mcshore_bids.imaging.filters import fill_gaps
from mcshore_bids.imaging.series import Series
from mcshore_bids.imaging.volume import Volume
from mcshore_bids.model.acquisition import name_volumes
from mcshore_bids.parallel import Workers

logger = logging.getLogger(__name__)

#: A warning is given if a field map covers less than this fraction of the brain. A judgement,
#: which allows for an edge slice or two.
_MIN_COVERAGE = 0.9
#: Of the groups of reversed volumes that disagree with each other, at most this many are tried.
_MAX_GROUPS = 3
#: A rejected field map is tried again with the heads' centres of mass aligned, if they are further
#: apart than this, in mm. Registration captures a smaller offset by itself.
_CAPTURE_RANGE = 8.0

Scan = tuple[Series, PhaseEncoding]


@dataclass(frozen=True)
class Distortion:
    """The field of a series.

    Attributes
    ----------
    field : (x, y, z) or None
        In Hz. None if no field map could be used.
    poses
        By the index of a part, the head's pose in it, where that was estimated with the field.
        The first entry is the part on whose head the field lies.
    fieldmap
        The one that was used. None if the series is its own reversed scan.
    """

    field: Array | None
    poses: dict[int, Array]
    fieldmap: FieldMap | None = None


@dataclass(frozen=True)
class FieldFinder:
    """The series whose field is sought. The attributes are as for `correct_series`."""

    parts: Sequence[Part]
    mask: Array
    steps: Collection[str]
    workers: Workers
    force: bool

    def find(self, fieldmaps: Iterable[FieldMap]) -> Distortion:
        """Try the series' own opposed parts, then each field map. Warn of every one that fails."""
        failures = []
        if pair := _opposed([part.encoding for part in self.parts]):
            try:
                return self._from_own_parts(*pair)
            except UnusableReverseError as error:
                failures.append(("the series' own reversed volumes", error))
        for fieldmap in fieldmaps:
            try:
                distortion = replace(self._from_anywhere(fieldmap), fieldmap=fieldmap)
            except UnusableReverseError as error:
                failures.append((fieldmap.name, error))
                continue
            for name, cause in failures:
                logger.warning(
                    "Distortion was corrected with %s, and not with %s: %s.",
                    fieldmap.name,
                    name,
                    cause,
                )
            return distortion
        for name, cause in failures:
            logger.warning("Distortion was not corrected with %s: %s.", name, cause)
        if not failures:
            logger.warning("Distortion was not corrected: no scan has the opposite phase encoding.")
        return Distortion(None, {0: np.eye(4)})

    def _from_own_parts(self, first: int, second: int) -> Distortion:
        own, other = self.parts[first], self.parts[second]
        estimate = field_between(own, other, self.mask, self.workers, self.force)
        _warn_of_disagreement(estimate, "the series' own reversed volumes")
        return Distortion(estimate.field, {first: np.eye(4), second: estimate.pose})

    def _from_anywhere(self, fieldmap: FieldMap) -> Distortion:
        """Trust the headers first. If that fails, allow for a head that was positioned anew."""
        try:
            return self._from_fieldmap(fieldmap)
        except UnusableReverseError:
            offset = _head_centre(self.parts[0].series) - _fieldmap_centre(fieldmap)
            if np.linalg.norm(offset) > _CAPTURE_RANGE:
                with suppress(UnusableReverseError):
                    return self._from_fieldmap(_translated(fieldmap, offset))
            raise

    def _from_fieldmap(self, fieldmap: FieldMap) -> Distortion:
        if not isinstance(fieldmap, EpiFieldMap):
            return self._aligned(*measured_field(fieldmap), fieldmap.name)
        name = fieldmap.name
        scans = [reoriented(*scan, self.parts[0].series.grid) for scan in fieldmap.scans]
        pair = [scans[index] for index in _opposed([encoding for _, encoding in scans]) or ()]
        for (index, part), scan in product(enumerate(self.parts), scans):
            if not part.encoding.opposes(scan[1]):
                continue
            try:
                estimate = self._estimate(part, self.mask, scan, name)
            except UnusableReverseError:
                if not pair:
                    raise
                break
            # A pair with another contrast than the series still agrees within itself.
            if pair and estimate.correlation < GOOD_CORRELATION:
                with suppress(UnusableReverseError):
                    return self._from_pair(*pair, name=name)
            _warn_of_disagreement(estimate, name)
            self._warn_of_coverage(np.isfinite(estimate.image), name)
            return Distortion(estimate.field, {index: np.eye(4)})
        if not pair:
            raise UnusableReverseError("no scan is known to have the opposite phase encoding")
        return self._from_pair(*pair, name=name)

    def _from_pair(self, first: Scan, second: Scan, *, name: str) -> Distortion:
        """Estimate the field from a pair that the series is no part of, and align it."""
        grid, mask = first[0].grid, self._mask_on(first[0], self.mask, self.parts[0])
        try:
            own = Part.register(*first, mask, self.steps, self.workers, self.force)
            estimate = self._estimate(own, mask, second, name)
        except UnusableReverseError as error:
            if first[1].axis == self.parts[0].encoding.axis:
                raise
            cause = f"it is a pair on another axis than the series, and {error}"
            raise UnusableReverseError(cause) from None
        field, image = (Volume(fill_gaps(x), grid.affine) for x in (estimate.field, estimate.image))
        distortion = self._aligned(field, image, name)
        _warn_of_disagreement(estimate, name)
        return distortion

    def _aligned(self, field: Volume, image: Volume, name: str) -> Distortion:
        if not (part := self.parts[0]).encoding.readout_time:
            raise UnusableReverseError("the series has no TotalReadoutTime, or no signed direction")
        aligned, covered = align_field(field, image, part, self.mask, self.workers, self.force)
        self._warn_of_coverage(covered, name)
        return Distortion(aligned, {0: np.eye(4)})

    def _estimate(self, own: Part, mask: Array, scan: Scan, name: str) -> PairEstimate:
        """Estimate the field from a part and a reversed scan, whose volumes may disagree.

        They do if one is corrupted, or if a file holds both directions. Each group of agreeing
        volumes is then tried, and the one that gives the best agreement with `own` is used.
        """
        (series, encoding), other_mask = scan, self._mask_on(scan[0], mask, own)
        options = other_mask, self.steps, self.workers, self.force
        other = Part.register(series, encoding, *options)
        groups = agreeing_volumes(other, other_mask, self.workers)
        results, errors = [], []
        for group in groups[:_MAX_GROUPS]:
            excluded = np.setdiff1d(np.concatenate(groups), group)
            if excluded.size:
                kept = np.setdiff1d(np.arange(len(series.acquisition)), excluded)
                other = Part.register(select(series, kept), encoding, *options)
            try:
                results.append(
                    (field_between(own, other, mask, self.workers, self.force), excluded)
                )
            except UnusableReverseError as error:
                errors.append(error)
        if not results:
            raise errors[0]
        estimate, excluded = max(results, key=lambda result: result[0].correlation)
        if excluded.size:
            logger.warning(
                "The b = 0 volumes of %s disagree with each other, so the field was estimated "
                "without %s. Check for corrupted volumes, and that all have one "
                "PhaseEncodingDirection.",
                name,
                name_volumes(series.acquisition.numbers[excluded]),
            )
        return estimate

    @staticmethod
    def _mask_on(series: Series, mask: Array, part: Part) -> Array:
        if not (moved := mask_on(mask, part.series.grid, series.grid)).any():
            raise UnusableReverseError("its field of view does not overlap the brain of the series")
        return moved

    def _warn_of_coverage(self, covered: Array, name: str) -> None:
        if (coverage := covered[self.mask].mean()) < _MIN_COVERAGE:
            message = (
                "Only %.0f%% of the brain is covered by %s. Elsewhere the field is extrapolated."
            )
            logger.warning(message, 100 * coverage, name)


def _opposed(encodings: Sequence[PhaseEncoding]) -> tuple[int, int] | None:
    """Return the indices of the first two encodings that oppose each other."""
    pairs = combinations(range(len(encodings)), 2)
    return next(((a, b) for a, b in pairs if encodings[a].opposes(encodings[b])), None)


def _warn_of_disagreement(estimate: PairEstimate, name: str) -> None:
    if estimate.correlation < GOOD_CORRELATION:
        logger.warning(
            "After the correction with %s, the images of opposite phase encoding still disagree: "
            "their detail correlates at only %.2f. Look at the corrected images, and check both "
            "scans for motion, artefacts and a difference in contrast.",
            name,
            estimate.correlation,
        )


def _centre(image: Array, affine: Array) -> Array:
    """Return the centre of the voxels that are brighter than the mean, or NaN if there are none."""
    image = np.abs(fill_gaps(image))
    head = image > image.mean()
    return Volume(head, affine).centre() if head.any() else np.full(3, np.nan)


def _head_centre(series: Series) -> Array:
    return _centre(series.data[..., np.argmin(series.acquisition.bvals)], series.grid.affine)


def _fieldmap_centre(fieldmap: FieldMap) -> Array:
    if isinstance(fieldmap, EpiFieldMap):
        return np.asarray(np.mean([_head_centre(series) for series, _ in fieldmap.scans], axis=0))
    return _centre(fieldmap.magnitude.data, fieldmap.magnitude.affine)


def _translated(fieldmap: FieldMap, offset: Array) -> FieldMap:
    """Move a field map in scanner coordinates, by changing its affines."""
    shift = from_matvec(np.eye(3), offset)
    if isinstance(fieldmap, EpiFieldMap):
        scans = [
            (
                replace(series, grid=replace(series.grid, affine=shift @ series.grid.affine)),
                encoding,
            )
            for series, encoding in fieldmap.scans
        ]
        return replace(fieldmap, scans=scans)
    magnitude = replace(fieldmap.magnitude, affine=shift @ fieldmap.magnitude.affine)
    return replace(fieldmap, magnitude=magnitude)
