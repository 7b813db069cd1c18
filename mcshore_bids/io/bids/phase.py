"""Phase images: keeping them out of the fit, and reading them in radians."""

import logging
from collections.abc import Sequence

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.errors import InputError
from mcshore_bids.io.bids.sidecars import Metadata, strings_of
from mcshore_bids.io.bids.source import ImageFiles
from mcshore_bids.io.formats.images import Header, check_same_grid, read_header, read_volumes

logger = logging.getLogger(__name__)

#: Phase that is said to be in radians may have been unwrapped, but not to a wider range.
_MAX_UNWRAPPED = 200.0
_FRACTIONS_OF_A_CYCLE = ((-1, 1), (0, 1), (-0.5, 0.5))


def check_not_phase(scan: ImageFiles) -> None:
    """Raise if the sidecar of an image that is about to be fitted calls it a phase image."""
    kinds = {kind.upper() for kind in strings_of(scan, "ImageType")}
    if kinds & {"P", "PHASE"} and not kinds & {"M", "MAGNITUDE"} and "part" not in scan.entities:
        cause = "its ImageType says that it is a phase image"
        raise InputError(scan.image, cause, "Put part-phase in its name.")


def phase_header(phase: ImageFiles, magnitude: Header) -> Header:
    """Return a phase image's header, if its grid and length are those of its magnitude image."""
    header = read_header(phase.image)
    check_same_grid(header, magnitude)
    if header.volumes != magnitude.volumes:
        cause = f"it has {header.volumes} volumes, and its magnitude image has {magnitude.volumes}"
        raise InputError(phase.image, cause, "Convert both again.")
    return header


def load_phase(scans: Sequence[ImageFiles], magnitudes: Sequence[Header], keep: Array) -> Array:
    """Return the phase of the volumes in `keep`, in radians, as float32 (x, y, z, volumes).

    BIDS allows arbitrary units, such as Siemens' -4096 to 4094. Wrapped phase fills its range, so
    that range is taken as one cycle of 2π, whatever the sidecar says.

    Parameters
    ----------
    scans
        The images of a series, each with a phase image.
    magnitudes
        Their headers.
    keep : (volumes,)
        True for each volume to read, counting through the images in turn.
    """
    phases = [scan.phase for scan in scans if scan.phase]
    headers = [phase_header(*pair) for pair in zip(phases, magnitudes, strict=True)]
    phase = np.nan_to_num(read_volumes(headers, keep), copy=False, posinf=0, neginf=0)
    ends = np.cumsum(keep)[np.cumsum([header.volumes for header in headers]) - 1]
    for scan, own in zip(phases, np.split(phase, ends[:-1], axis=3), strict=True):
        if own.size:
            _to_radians(own, scan)
    return phase


def _to_radians(phase: Array, scan: ImageFiles) -> None:
    """Rescale one image in place, unless its values can be radians."""
    low, high = float(phase.min()), float(phase.max())
    declared = Metadata(scan.sidecars).strings("Units") == ["rad"]
    in_cycles = any(np.allclose((low, high), ends, atol=0.01) for ends in _FRACTIONS_OF_A_CYCLE)
    if high - low <= (_MAX_UNWRAPPED if declared else 2.01 * np.pi) and not in_cycles:
        return
    found = f"runs from {low:g} to {high:g}, which was taken as one cycle of 2π."
    if declared:
        logger.warning("The phase in %s is said to be in radians, but %s", scan.image.name, found)
    else:
        logger.info("The phase %s", found)
    phase -= (low + high) / 2
    phase *= 2 * np.pi / (high - low)
