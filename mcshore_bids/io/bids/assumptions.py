"""Saying what had to be assumed of a series, and what its sidecars give reason to doubt."""

import logging

import numpy as np

from mcshore_bids.errors import InputError
from mcshore_bids.io.bids.sidecars import metadata_of
from mcshore_bids.io.bids.source import ImageFiles, Source
from mcshore_bids.io.formats.images import Header
from mcshore_bids.io.formats.units import span
from mcshore_bids.model.acquisition import Acquisition, name_volumes

logger = logging.getLogger(__name__)


def check_merged(source: Source, acquisition: Acquisition) -> None:
    """Raise if QSIPrep merged images of several inversion times, and the series lists only one."""
    field = metadata_of(source.scans[0]).find("SourceMetadata")
    if field is None or not isinstance(field.value, dict):
        return
    sidecars = [each for each in field.value.values() if isinstance(each, dict)]

    def count(*names: str) -> int:
        given = [sidecar.get(name) for sidecar in sidecars for name in names]
        flat = [time for each in given for time in (each if isinstance(each, list) else [each])]
        return len({round(time, 3) for time in flat if isinstance(time, int | float)})

    own, times = acquisition.inversion_times, count("InversionTime", "InversionTimePerVolume")
    if times > 1 and (own is None or np.ptp(own) == 0):
        raise InputError(
            field.path,
            f"its SourceMetadata has {times} inversion times, but it does not say which volume "
            "has which",
            "Add InversionTimePerVolume, with one time for each volume of the merged image. "
            "QSIPrep must have been run with --no-b0-harmonization.",
        )
    if count("EchoTime") > 1 and len(acquisition.echoes) <= 1:
        logger.warning(
            "%s merges images with different echo times, which are fitted as one. Give EchoTime "
            "in its sidecar as a list, with one time for each volume.",
            source.images[0].name,
        )


def describe_frame(scan: ImageFiles) -> str:
    """Say in which frame the directions of a scan were read."""
    if scan.scanner_table:
        return "in the scanner's frame, from the .b file"
    return "along the voxel axes, as QSIPrep writes them" if scan.voxel_frame else "in FSL's frame"


def log_assumptions(source: Source, header: Header, acquisition: Acquisition) -> None:
    """Log what was assumed of a source, given its first image's header and its kept volumes."""
    scan = source.scans[0]
    if len(source.scans) > 1:
        logger.info("%d images were joined into the series %s.", len(source.scans), source.name)
        _point_out_display_values(source)
    if acquisition.is_mixed:
        plain = name_volumes(acquisition.numbers[~acquisition.inverted], 6)
        logger.info("%s has no inversion pulse in %s.", source.name, plain)
    _point_out_pulses(acquisition)
    if scan.scanner_table or scan.voxel_frame:
        logger.info("The directions of %s were read %s.", source.name, describe_frame(scan))
    if not (header.grid.qform_code or header.grid.sform_code):
        logger.warning("%s has no orientation. It was taken to be stored LAS.", scan.image.name)
    elif _mirrored_forms(header):
        logger.warning(
            "The qform and sform of %s disagree on left and right. The sform was used.",
            scan.image.name,
        )
    if acquisition.inversion_times is None:
        _point_out_unread_times(scan)
    elif zeros := np.count_nonzero(acquisition.inversion_times == 0):
        logger.warning(
            "%d volumes of %s have an inversion time of 0, and are fitted as just inverted. "
            "If they had no inversion pulse, write null in a sidecar, or n/a in a table.",
            zeros,
            source.name,
        )


def _point_out_pulses(acquisition: Acquisition) -> None:
    big, small = acquisition.big_deltas, acquisition.small_deltas
    if big is not None and small is not None and (np.ptp(big) or np.ptp(small)):
        logger.warning(
            "The gradient pulses change with the echo time, so the diffusion time runs from %s s. "
            "The model has only one, that of the shortest echo fitted, and takes the signal at a "
            "given b-value not to depend on it. Where it does, T2 is biased. --echo-time fits one "
            "echo alone.",
            span((big - small / 3).round(4)),
        )


def _mirrored_forms(header: Header) -> bool:
    # The first pixdim is the sign of the qform's determinant.
    opposed = header.nifti["pixdim"][0] * np.linalg.det(header.grid.affine) < 0
    return bool(header.grid.qform_code and opposed)


def _point_out_unread_times(scan: ImageFiles) -> None:
    for folded, field in metadata_of(scan).fields.items():
        if isinstance(field.value, list) and (folded in {"ti", "tis"} or "inversion" in folded):
            logger.warning(
                "%s in %s was not read. Name it InversionTimePerVolume.",
                field.name,
                field.path.name,
            )
    if scan.table:
        logger.warning("%s has no inversion_time column.", scan.table.name)


def _point_out_display_values(source: Source) -> None:
    """Philips scales each series for display: by the product of its two slopes."""
    scales = [
        (sidecar.number("PhilipsRescaleSlope") or 1) * (sidecar.number("PhilipsScaleSlope") or 1)
        if sidecar.number("UsePhilipsFloatNotDisplayScaling") == 0
        else 1
        for sidecar in map(metadata_of, source.scans)
    ]
    if max(scales) > 1.01 * min(scales) > 0:
        logger.warning(
            "The joined images hold Philips' display values, so each has a gain of its own: by "
            "their slopes, the gains differ by a factor of up to %.3g. Only images with like "
            "volumes can be rescaled. Convert them again with `dcm2niix -p y`.",
            max(scales) / min(scales),
        )
