"""The phase encoding of images, as their sidecars give it."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.errors import InputError, Problems
from mcshore_bids.imaging.correction.warps import PhaseEncoding
from mcshore_bids.io.bids.sidecars import Field, Metadata, strings_of
from mcshore_bids.io.bids.source import ImageFiles, Source
from mcshore_bids.io.formats import units
from mcshore_bids.io.formats.gradients import check_length
from mcshore_bids.io.formats.images import read_header
from mcshore_bids.io.formats.numbers import parse_numbers

#: Readout times that differ by less than this fraction are equal: sidecars round them.
_READOUT_TOLERANCE = 0.01
#: Two directions share an axis if they are nearer to it than to a perpendicular one: cos 45°.
_MIN_COSINE = np.sqrt(0.5)
#: Our own fields, for a series that was joined from images with different phase encodings.
_PER_VOLUME = ("PhaseEncodingDirectionPerVolume", "TotalReadoutTimePerVolume")


def full_encodings(scans: Sequence[ImageFiles]) -> list[PhaseEncoding]:
    """Return each image's direction and readout time, or raise with all that is missing."""
    problems = Problems()
    found = [(problems.attempt(_direction, s), problems.attempt(_readout_time, s)) for s in scans]
    problems.raise_any()
    return [PhaseEncoding(str(direction), time or 0) for direction, time in found]


def shared_encoding(scans: Sequence[ImageFiles]) -> PhaseEncoding:
    """Return the direction and readout time that some images share, or raise."""
    first, *others = full_encodings(scans)
    for scan, other in zip(scans[1:], others, strict=True):
        if not _same_encoding(first, other):
            cause = f"its phase encoding differs from that of {scans[0].image.name}"
            raise InputError(scan.image, cause, "Choose one of them with --bids-filter-file.")
    return first


def read_encodings(scans: Sequence[ImageFiles]) -> list[PhaseEncoding]:
    """Return as much as is known of the phase encoding of each volume of a series' images.

    Raises
    ------
    InputError
        If an image's axis is unknown, or its polarity where the images differ in ``dir-``.
    """
    needs_polarity = len({scan.entities.get("dir") for scan in scans}) > 1
    given = [each for scan in scans for each in _volume_encodings(scan, needs_polarity)]
    distinct = list(dict.fromkeys(given))
    return [next(first for first in distinct if _same_encoding(first, each)) for each in given]


def encoding_metadata(encodings: Sequence[PhaseEncoding]) -> dict[str, Any]:
    """Return the sidecar fields from which `read_encodings` gets these, one for each volume."""
    directions, times = [e.direction for e in encodings], [e.readout_time for e in encodings]
    if len(set(encodings)) > 1:
        return dict(zip(_PER_VOLUME, (directions, times), strict=True))
    if any(times):
        return {"PhaseEncodingDirection": directions[0], "TotalReadoutTime": times[0]}
    return {"PhaseEncodingAxis": directions[0][0]} if encodings else {}


def check_eddy(source: Source, _: object) -> None:
    """Raise unless the sidecars of a source give its phase-encoding axis."""
    read_encodings(source.scans)


def has_both_polarities(scans: Sequence[ImageFiles]) -> bool:
    """Tell whether the images of a series include two with opposite phase encodings."""
    directions = {text for scan in scans for text in strings_of(scan, "PhaseEncodingDirection")}
    return any(f"{direction}-" in directions for direction in directions)


def scanner_direction(scan: ImageFiles) -> Array | None:
    """Return the phase-encoding direction as a unit vector in scanner space, if it is known.

    ``PhaseEncodingDirection`` refers to the voxel axes, so that of two images cannot be compared
    as text: ``i`` in an image stored RAS is ``i-`` in one stored LAS.
    """
    direction = Problems().attempt(_direction, scan)
    header = Problems().attempt(read_header, scan.image)
    if not (direction and header):
        return None
    vector = header.grid.affine[:3, :3] @ PhaseEncoding(direction).vector
    return np.asarray(vector / np.linalg.norm(vector))


def polarity(first: Array | None, second: Array | None) -> int | None:
    """Compare two results of `scanner_direction`: 1 if equal, −1 if opposite, 0 on other axes."""
    if first is None or second is None:
        return None
    return int(np.sign(first @ second)) if abs(first @ second) > _MIN_COSINE else 0


def _volume_encodings(scan: ImageFiles, needs_polarity: bool) -> list[PhaseEncoding]:
    metadata, volumes = Metadata(scan.sidecars), read_header(scan.image).volumes
    directions, listed = metadata.strings(_PER_VOLUME[0]), metadata.find(_PER_VOLUME[1])
    if directions and listed:
        times = _numbers(listed)
        for name, count in zip(_PER_VOLUME, (len(directions), len(times)), strict=True):
            check_length(listed.path, f"values of {name}", count, scan.image, volumes)
        return [PhaseEncoding(_checked(scan, d), t) for d, t in zip(directions, times, strict=True)]
    axis = "".join(metadata.strings("PhaseEncodingAxis"))
    if needs_polarity or metadata.find("PhaseEncodingDirection") or axis not in tuple("ijk"):
        time = Problems().attempt(_readout_time, scan) or 0
        return [PhaseEncoding(_direction(scan), time)] * volumes
    return [PhaseEncoding(axis)] * volumes


def _same_encoding(one: PhaseEncoding, other: PhaseEncoding) -> bool:
    close = abs(one.readout_time - other.readout_time) <= _READOUT_TOLERANCE * other.readout_time
    return one.direction == other.direction and close


def _direction(scan: ImageFiles) -> str:
    return _checked(scan, "".join(Metadata(scan.sidecars).strings("PhaseEncodingDirection")))


def _checked(scan: ImageFiles, direction: str) -> str:
    if not re.fullmatch("[ijk]-?", direction):
        cause = f"its PhaseEncodingDirection is {direction or 'not given'}"
        raise InputError(scan.image, cause, "Set it in the sidecar to i, j, k, i-, j- or k-.")
    return direction


def _readout_time(scan: ImageFiles) -> float:
    """Return ``TotalReadoutTime`` in seconds.

    BIDS defines it as ``EffectiveEchoSpacing × (ReconMatrixPE − 1)``. For Philips scans, dcm2niix
    gives only estimates of both.
    """
    metadata = Metadata(scan.sidecars)
    for prefix in ("", "Estimated"):
        if field := metadata.find(f"{prefix}TotalReadoutTime"):
            time, name = _numbers(field)[:1], field.name
        elif field := metadata.find(f"{prefix}EffectiveEchoSpacing"):
            time, name = _numbers(field)[:1] * (_lines(scan, metadata) - 1), "the readout time"
        else:
            continue
        return float(time[0] / units.READOUT.unit(time, name=name, path=field.path).divisor)
    remedy = "Add it to the sidecar, or EffectiveEchoSpacing and ReconMatrixPE."
    raise InputError(scan.image, "it has no TotalReadoutTime", remedy)


def _lines(scan: ImageFiles, metadata: Metadata) -> float:
    """Return the size of the reconstructed matrix along the phase encoding."""
    if field := metadata.find("ReconMatrixPE"):
        return float(_numbers(field)[0])
    return read_header(scan.image).grid.shape[PhaseEncoding(_direction(scan)).axis]


def _numbers(field: Field) -> Array:
    items = field.value if isinstance(field.value, list) and field.value else [field.value]
    return parse_numbers(field.path, [str(item) for item in items], [field.name] * len(items))
