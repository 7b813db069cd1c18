"""The phase encoding of images, from their sidecars."""

import re
from collections.abc import Sequence

import numpy as np

from mcshore_bids.errors import InputError, Problems
from mcshore_bids.imaging.correction.warps import PhaseEncoding
from mcshore_bids.io.bids.reading import Overrides
from mcshore_bids.io.bids.sidecars import Metadata
from mcshore_bids.io.bids.source import ImageFiles, Source
from mcshore_bids.io.formats import units
from mcshore_bids.io.formats.images import read_header
from mcshore_bids.io.formats.numbers import parse_numbers

_READOUT = units.TimeRange(0.002, 1, 1)
#: Readout times within this share of each other are one.
_ALIKE = 0.01


def full_encodings(scans: Sequence[ImageFiles]) -> list[PhaseEncoding]:
    """Return each image's direction and readout time, or raise with all that is missing."""
    problems = Problems()
    found = [(problems.attempt(_direction, s), problems.attempt(_readout_time, s)) for s in scans]
    problems.raise_any()
    return [PhaseEncoding(str(direction), time or 0) for direction, time in found]


def shared_encoding(scans: Sequence[ImageFiles]) -> PhaseEncoding:
    """Return the one direction and readout time of some images, or raise."""
    first, *others = full_encodings(scans)
    if not all(_alike(first, other) for other in others):
        cause = f"its phase encoding is not that of all {len(scans)} images that go with it"
        raise InputError(scans[0].image, cause, "Choose among them with --bids-filter-file.")
    return first


def read_encodings(scans: Sequence[ImageFiles]) -> list[PhaseEncoding]:
    """Return as much as is known of the phase encoding of each volume.

    Parameters
    ----------
    scans
        The images of one series, in order.

    Returns
    -------
    list of PhaseEncoding
        One for each of their volumes.

    Raises
    ------
    InputError
        If an image's axis is unknown, or its sign where the images may differ in it.
    """
    turned = len({scan.entities.get("dir") for scan in scans}) > 1
    encodings: list[PhaseEncoding] = []
    for scan in scans:
        metadata = Metadata(scan.sidecars)
        axis = "".join(metadata.strings("PhaseEncodingAxis"))
        if turned or metadata.find("PhaseEncodingDirection") or axis not in tuple("ijk"):
            own = PhaseEncoding(_direction(scan), Problems().attempt(_readout_time, scan) or 0)
        else:
            own = PhaseEncoding(axis)
        own = next((known for known in dict.fromkeys(encodings) if _alike(known, own)), own)
        encodings += [own] * read_header(scan.image).volumes
    return encodings


def check_eddy(source: Source, _: Overrides) -> None:
    """Raise unless the sidecars of a source give its phase-encoding axis."""
    read_encodings(source.scans)


def _alike(one: PhaseEncoding, other: PhaseEncoding) -> bool:
    close = np.isclose(one.readout_time, other.readout_time, rtol=_ALIKE)
    return one.direction == other.direction and bool(close)


def _direction(scan: ImageFiles) -> str:
    direction = "".join(Metadata(scan.sidecars).strings("PhaseEncodingDirection"))
    if not re.fullmatch("[ijk]-?", direction):
        cause = f"its PhaseEncodingDirection is {direction or 'not given'}"
        raise InputError(scan.image, cause, "Set it in the sidecar to i, j, k, i-, j- or k-.")
    return direction


def _readout_time(scan: ImageFiles) -> float:
    metadata = Metadata(scan.sidecars)
    # dcm2niix gives only an estimate for Philips scans.
    field = metadata.find("TotalReadoutTime") or metadata.find("EstimatedTotalReadoutTime")
    if field is None:
        raise InputError(scan.image, "it has no TotalReadoutTime", "Add it to the sidecar.")
    time = parse_numbers(field.path, [str(field.value)], [field.name])
    return float(time[0] / _READOUT.unit(time, name=field.name, path=field.path).divisor)
