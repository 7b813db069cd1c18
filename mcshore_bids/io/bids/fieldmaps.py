"""Checking and reading the images of one field map.

A field map is either echo-planar (a reversed scan, or two scans that oppose each other) or
gradient-echo (``phasediff``, ``phase1`` with ``phase2``, or ``fieldmap``, and a magnitude image).
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.errors import InputError, Problems
from mcshore_bids.imaging.correction.fieldmaps import (
    FIELD_UNITS,
    EpiFieldMap,
    FieldMap,
    GradientEchoFieldMap,
)
from mcshore_bids.imaging.correction.warps import PhaseEncoding
from mcshore_bids.imaging.series import Series
from mcshore_bids.io.bids.encoding import encoding_metadata, full_encodings, shared_encoding
from mcshore_bids.io.bids.joining import grouped
from mcshore_bids.io.bids.series_files import save_gradients
from mcshore_bids.io.bids.sidecars import Metadata
from mcshore_bids.io.bids.source import ImageFiles
from mcshore_bids.io.derivatives.naming import sibling
from mcshore_bids.io.formats import units
from mcshore_bids.io.formats.atomic import link_or_copy, write_json
from mcshore_bids.io.formats.gradients import check_length, read_bvals, read_gradients
from mcshore_bids.io.formats.images import Header, check_same_grid, read_header, read_volumes
from mcshore_bids.io.formats.numbers import parse_numbers
from mcshore_bids.io.formats.timings import join_timings, read_timings
from mcshore_bids.model.acquisition import Acquisition

#: The suffixes of a gradient-echo field map's images, in order of preference.
MEASUREMENTS = ("fieldmap", "phasediff", "phase1", "phase2")
MAGNITUDES = ("magnitude1", "magnitude", "magnitude2")
#: Weighted volumes that are read of a reversed series: enough for their mean and eddy currents.
_MAX_WEIGHTED = 64
#: Without a gradient table, a volume below this fraction of the brightest is taken as weighted.
#: Tissue keeps about 0.8 of its signal at b = 300 s/mm².
_MIN_UNWEIGHTED = 0.8
_TIMES = {"inversion_times": "InversionTimePerVolume", "echo_times": "EchoTime"}


def is_gradient_echo(scans: Sequence[ImageFiles]) -> bool:
    """Tell the kind of a field map from the suffixes of its images."""
    return any(scan.suffix in MEASUREMENTS for scan in scans)


def check_fieldmap(scans: Sequence[ImageFiles], b0_threshold: float) -> None:
    """Raise `InputError` or `InputErrors` unless headers and sidecars allow reading it."""
    if is_gradient_echo(scans):
        _inspect_gradient_echo(scans)
    else:
        for part in _by_direction(scans):
            inspect_epi(part, b0_threshold)


def read_fieldmap(scans: Sequence[ImageFiles], b0_threshold: float) -> FieldMap:
    """Read a field map of either kind, on its own grid."""
    name = describe_fieldmap(scans)
    # A gradient-echo map has a magnitude image too, so a lone one is EPI whatever its name.
    if len(scans) == 1 or not is_gradient_echo(scans):
        return EpiFieldMap(name, [read_epi(part, b0_threshold) for part in _by_direction(scans)])
    headers, scale = _inspect_gradient_echo(scans)
    *images, magnitude = (read_volumes([header])[..., 0] for header in headers)
    affine = headers[0].grid.affine
    if isinstance(scale, str):
        return GradientEchoFieldMap.from_field(name, images[0], scale, magnitude, affine)
    return GradientEchoFieldMap.from_phase(name, images, scale, magnitude, affine)


def read_epi(scans: Sequence[ImageFiles], b0_threshold: float) -> tuple[Series, PhaseEncoding]:
    """Read the b = 0 volumes, and some weighted ones, of images with one phase encoding."""
    encoding, headers, table, times = inspect_epi(scans, b0_threshold)
    bvals, bvecs = table[:, 0], table[:, 1:]
    weighted = (bvals > b0_threshold) & (np.linalg.norm(bvecs, axis=1) > 0.5)
    wanted = (bvals <= b0_threshold) | (weighted & (weighted.cumsum() <= _MAX_WEIGHTED))
    acquisition = Acquisition(bvals * weighted, bvecs, **times)[wanted]
    data = read_volumes(headers, wanted)
    if acquisition.b0_mask.all() and not any(np.ptp(each[wanted]) for each in times.values()):
        means = np.abs(np.nan_to_num(data, posinf=0, neginf=0)).mean(axis=(0, 1, 2))
        bright = means >= _MIN_UNWEIGHTED * means.max()
        data, acquisition = data.compress(bright, axis=3), acquisition[bright]
    return Series(data, headers[0].grid, acquisition), encoding


def export_fieldmap(scans: Sequence[ImageFiles], folder: Path) -> list[Path]:
    """Link a field map's images into a folder, each with tables and a sidecar of its own.

    A later stage can then read them without knowing BIDS's rules of inheritance.
    """
    images = [link_or_copy(scan.image, folder / scan.image.name) for scan in scans]
    for scan, image in zip(scans, images, strict=True):
        metadata = Metadata(scan.sidecars)
        names = ("ShimSetting", "Units", "EchoTime", "EchoTime1", "EchoTime2")
        fields = {name: field.value for name in names if (field := metadata.find(name))}
        if not is_gradient_echo(scans):
            header = read_header(scan.image)
            table = _gradient_table(scan, header)
            save_gradients(image, table[:, 0], table[:, 1:], header.grid.affine)
            timings = read_timings(scan, Problems())
            fields |= {name: timings[key].values for key, name in _TIMES.items() if key in timings}
            fields |= encoding_metadata(full_encodings([scan]))
        write_json(sibling(image, ".json"), fields)
    return images


def describe_fieldmap(scans: Sequence[ImageFiles]) -> str:
    """Name a field map's images for a message."""
    return ", ".join(scan.image.name for scan in scans)


def _by_direction(scans: Sequence[ImageFiles]) -> list[list[ImageFiles]]:
    directions = dict(zip(scans, (each.direction for each in full_encodings(scans)), strict=True))
    return grouped(scans, directions.get)


def inspect_epi(
    scans: Sequence[ImageFiles], b0_threshold: float
) -> tuple[PhaseEncoding, list[Header], Array, dict[str, Any]]:
    """Return the encoding, the headers, the table (volumes, 4), and the known times in seconds."""
    headers = [read_header(scan.image) for scan in scans]
    for header in headers[1:]:
        check_same_grid(header, headers[0])
    table = np.vstack([_gradient_table(*pair) for pair in zip(scans, headers, strict=True)])
    if table[:, 0].min() > b0_threshold:
        remedy = "If its lowest b-value stands for 0, raise --b0-threshold."
        raise InputError(scans[0].image, "it has no b = 0 volume", remedy)
    problems = Problems()
    parts = [read_timings(scan, problems) for scan in scans]
    problems.raise_any()
    if any(timing.values.ndim == 2 for part in parts for timing in part.values()):
        remedy = "Give a reversed scan whose slices all have one contrast, or sort it first."
        raise InputError(scans[0].image, "its slices have their own inversion times", remedy)
    parts = [{key: part[key] for key in _TIMES if all(key in p for p in parts)} for part in parts]
    times = join_timings(parts, [h.path for h in headers], [h.volumes for h in headers])
    return shared_encoding(scans), headers, table, times


def _gradient_table(scan: ImageFiles, header: Header) -> Array:
    """Return b and the direction (volumes, 4), with zeros for what the image's files lack."""
    volumes, affine = header.volumes, header.grid.affine
    if table := Problems().attempt(read_gradients, scan, volumes=volumes, affine=affine):
        return np.nan_to_num(np.column_stack([table.bvals, table.bvecs]))
    bvals = read_bvals(scan.bval) if scan.bval else np.zeros(volumes)
    check_length(scan.bval or scan.image, "b-values", len(bvals), scan.image, volumes)
    return np.column_stack([bvals, np.zeros((volumes, 3))])


def _inspect_gradient_echo(scans: Sequence[ImageFiles]) -> tuple[list[Header], Any]:
    """Return the headers, the magnitude's last, and the field's units or the two echo times."""
    given = {scan.suffix: scan for scan in scans}
    first = next(given[suffix] for suffix in MEASUREMENTS if suffix in given)
    needed = ["phase1", "phase2"] if first.suffix in ("phase1", "phase2") else [first.suffix]
    needed.append(next((suffix for suffix in MAGNITUDES if suffix in given), "magnitude"))
    if missing := [suffix for suffix in needed if suffix not in given]:
        cause = f"it has no {missing[0]} image on its grid"
        raise InputError(first.image, cause, "Convert that image too, and put it beside this one.")
    headers = [read_header(given[suffix].image) for suffix in needed]
    for header in headers:
        check_same_grid(header, headers[0])
        if header.volumes > 1 and header is not headers[-1]:
            raise InputError(header.path, f"it has {header.volumes} volumes", "Give a 3D image.")
    written = "".join(Metadata(first.sidecars).strings("Units"))
    # Philips' converters call a field in Hz a phasediff.
    if unit := next((each for each in FIELD_UNITS if each.lower() == written.lower()), None):
        return [headers[0], headers[-1]], unit
    if first.suffix == "fieldmap":
        remedy = f"Set Units in its sidecar to one of {', '.join(FIELD_UNITS)}."
        raise InputError(first.image, f"its Units are {written or 'not given'}", remedy)
    if first.suffix == "phasediff":
        return headers, _echo_times([(first, "EchoTime1"), (first, "EchoTime2")])
    return headers, _echo_times([(given[suffix], "EchoTime") for suffix in needed[:2]])


def _echo_times(wanted: Sequence[tuple[ImageFiles, str]]) -> tuple[float, float]:
    """Return the two echo times in seconds, given the image and the sidecar field of each."""
    written = []
    for scan, name in wanted:
        if not (field := Metadata(scan.sidecars).find(name)):
            raise InputError(scan.image, f"it has no {name}", "Add it to the sidecar, in seconds.")
        written += [*parse_numbers(field.path, [str(field.value)], [name])]
    times, image = np.array(written), wanted[0][0].image
    first, second = (
        times / units.GRADIENT_ECHO.unit(times, name="its echo time", path=image).divisor
    )
    if first == second:
        raise InputError(image, f"both its echo times are {first:g} s", "Correct the sidecar.")
    return float(first), float(second)
