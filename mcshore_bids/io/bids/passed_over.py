"""The images in ``dwi/`` that are not scans to fit: the scanner's maps, and short references."""

import logging
import re
from collections.abc import Sequence

import numpy as np

from mcshore_bids.io.bids.encoding import polarity, scanner_direction
from mcshore_bids.io.bids.sidecars import strings_of
from mcshore_bids.io.bids.source import ImageFiles, Source
from mcshore_bids.io.formats.gradients import is_unweighted, peek_gradients
from mcshore_bids.io.formats.images import peek_volumes

logger = logging.getLogger(__name__)

#: What vendors call their maps in ``ImageType``, and labs in a label.
_MAP = re.compile(
    r"e?adc|(col|color)?fa|tracew?|iso(tropic|dwi)?|exp|tensor(_b0)?|calc_bvalue", re.I
)
#: A tensor has six unknowns, so fewer directions cannot determine it.
_MIN_DIRECTIONS = 6
#: Scanners write up to this b-value, in s/mm², for a volume without weighting.
_NOMINAL_ZERO = 30.0
#: An image without tables that has more volumes has probably lost them. Not tuned.
_MAX_REFERENCE_VOLUMES = 12
#: A volume above this b-value, in s/mm², with no direction is a trace image and no nominal b = 0.
_MIN_TRACE_B = 200.0


def without_derived(scans: Sequence[ImageFiles]) -> list[ImageFiles]:
    """Leave out, with a notice, the maps that the scanner computed from a scan.

    Parameters
    ----------
    scans
        The raw images of one subject. If all are such maps, none is left out, and their
        inspection says what is wrong with them.
    """
    derived = [scan for scan in scans if len(scans) > 1 and _is_derived(scan)]
    if len(derived) == len(scans):
        return list(scans)
    for scan in derived:
        logger.info("%s is skipped: the scanner derived it from a scan.", scan.image.name)
    return [scan for scan in scans if scan not in derived]


def without_references(sources: Sequence[Source], *, reversed_only: bool = False) -> list[Source]:
    """Leave out, with a notice, the short scans that labs keep for distortion correction.

    Parameters
    ----------
    sources
        The series of one subject. Some series always stays.
    reversed_only
        Keep an unweighted series that is phase-encoded like the rest, which may yet be joined.
    """
    notes = {source.name: _note(source, sources, reversed_only) for source in sources}
    if all(notes.values()):
        return list(sources)
    for name, note in notes.items():
        if note:
            logger.log(note[0], "%s %s", name, note[1])
    return [source for source in sources if not notes[source.name]]


def is_reversed_reference(source: Source, sources: Sequence[Source]) -> bool:
    """Tell whether a series serves only as the reversed scan of another among `sources`."""
    return _note(source, sources, reversed_only=True) is not None


def _note(source: Source, sources: Sequence[Source], reversed_only: bool) -> tuple[int, str] | None:
    """Return the level and the text of the reason not to fit a series, if there is one."""
    if len(sources) == 1:
        return None
    opposed = [other for other in sources if _opposed(source.scans[0], other.scans[0])]
    # dcm2niix writes no tables for a scan without weighting.
    if not any(scan.bval or scan.bvec or scan.scanner_table for scan in source.scans):
        if not opposed:
            return None
        if (count := max(map(peek_volumes, source.images))) > _MAX_REFERENCE_VOLUMES:
            text = f"is not fitted: the .bval and .bvec files of its {count} volumes are missing."
            return logging.WARNING, f"{text} Put them beside it, with the same name."
        return logging.INFO, "has no .bval and .bvec. It is taken for a reversed b = 0 scan."
    # Beside a scan in s/mm², Philips' b = 2 is no weighting and not another unit.
    for min_b in (_NOMINAL_ZERO, 0):
        if any(_directions(other.scans, min_b) >= _MIN_DIRECTIONS for other in opposed):
            if 0 <= _directions(source.scans, min_b) < _MIN_DIRECTIONS:
                text = "is a reversed scan with under six weighted directions, and is not fitted."
                return logging.INFO, text
            break
    if (opposed or not reversed_only) and all(map(is_unweighted, source.scans)):
        return logging.WARNING, "has no diffusion weighting and is not fitted."
    return None


def _opposed(scan: ImageFiles, other: ImageFiles) -> bool:
    """Tell whether two scans of one session differ in their phase encoding."""
    sign = polarity(scanner_direction(scan), scanner_direction(other))
    differ = scan.entities.get("dir") != other.entities.get("dir") if sign is None else sign < 1
    return differ and scan.entities.get("ses") == other.entities.get("ses")


def _is_derived(scan: ImageFiles) -> bool:
    table, volumes = peek_gradients(scan), peek_volumes(scan.image)
    fits_table = table is not None and len(table.bvals) == volumes
    if fits_table and _directions([scan], 0) >= _MIN_DIRECTIONS:
        return False
    kinds = [*strings_of(scan, "ImageType"), *strings_of(scan, "ImageTypeText")]
    if any(map(_MAP.fullmatch, kinds)):
        return True
    if table and table.bvals.max() > _MIN_TRACE_B and _directions([scan], _MIN_TRACE_B) == 0:
        return True
    labels = [scan.entities.get(key, "") for key in ("acq", "rec")]
    marked = "DERIVED" in map(str.upper, kinds) or any(map(_MAP.fullmatch, labels))
    return marked and not fits_table and volumes <= _MIN_DIRECTIONS


def _directions(scans: Sequence[ImageFiles], min_b: float) -> int:
    """Count the distinct directions above a b-value as written; -1 if a table is unreadable."""
    tables = [table for scan in scans if (table := peek_gradients(scan))]
    if len(tables) < len(scans):
        return -1
    vectors = np.nan_to_num(np.vstack([table.bvecs[table.bvals > min_b] for table in tables]))
    return len(np.unique(vectors[vectors.any(axis=1)].round(2), axis=0))
