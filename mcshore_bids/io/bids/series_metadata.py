"""What a series carries beyond its voxels and tables, to its sidecar and back."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.errors import Problems
from mcshore_bids.imaging.series import Series
from mcshore_bids.io.bids.by_slice import slices_metadata
from mcshore_bids.io.bids.encoding import encoding_metadata, read_encodings
from mcshore_bids.io.bids.raw import timing_metadata
from mcshore_bids.io.bids.sidecars import Metadata, metadata_of
from mcshore_bids.io.bids.source import Source
from mcshore_bids.io.formats.frames import voxel_to_scanner
from mcshore_bids.io.formats.gradients import check_length
from mcshore_bids.io.formats.images import Header
from mcshore_bids.io.formats.numbers import parse_numbers

#: Every sidecar of a series that we write has this field, and no other program's does.
OWN_FIELD = "B0Threshold"
#: The fields of an input's sidecar that later stages need, beyond the timings.
_FROM_INPUT = (
    "SliceEncodingDirection",
    "PhaseEncodingDirection",
    "MagneticFieldStrength",
    "ShimSetting",
)
#: Our own fields on the input's files: the volumes of each joined image, the axes of a gradient
#: table that was not in FSL's frame, the images from which the field was estimated, and
#: the volume and slice of each dropout.
_ON_INPUT = ("JoinedImages", "GradientAxes", "FieldMapFiles", "DropoutSlices")


def series_metadata(series: Series) -> dict[str, Any]:
    """Return the sidecar from which a series is read back whole. Times are in seconds."""
    acquisition = series.acquisition
    fields = {
        OWN_FIELD: acquisition.b0_threshold,
        "VolumeNumbers": acquisition.numbers,
        "NoiseFactors": acquisition.noise_factors,
        "ScannerSeries": acquisition.series_index,
        "NoiseSigma": series.noise_sigma,
        "PreprocessingSteps": series.steps,
    }
    return {
        **timing_metadata(acquisition),
        **series.metadata,
        **slices_metadata(series.slices),
        **encoding_metadata(series.volume_encodings),
        **{name: value for name, value in fields.items() if value is not None},
    }


def with_metadata(series: Series, source: Source, headers: Sequence[Header]) -> Series:
    """Complete a series from its sidecars. Its volumes are numbered as they lie in the images."""
    sidecars = [metadata_of(scan) for scan in source.scans]
    encodings = Problems().attempt(read_encodings, source.scans) or []
    metadata = _shared(sidecars, _FROM_INPUT) | _describe_input(source, headers)
    series = replace(series, encodings=dict(enumerate(encodings)), metadata=metadata)
    if not all(sidecar.find(OWN_FIELD) for sidecar in sidecars):
        return series
    acquisition = series.acquisition
    factors = [_per_volume("NoiseFactors", *pair) for pair in zip(sidecars, headers, strict=True)]
    if all(map(len, factors)):
        acquisition = acquisition.replace(noise_factors=np.hstack(factors)[acquisition.numbers])
    if len(headers) == 1 and len(index := _per_volume("ScannerSeries", sidecars[0], headers[0])):
        acquisition = acquisition.replace(series_index=index[acquisition.numbers])
    sigmas = [sidecar.number("NoiseSigma") or 0 for sidecar in sidecars]
    steps = tuple(_shared(sidecars, ["PreprocessingSteps"]).get("PreprocessingSteps", ()))
    sigma = float(np.mean(sigmas)) if all(sigmas) else None
    return replace(series, acquisition=acquisition, noise_sigma=sigma, steps=steps)


def with_input_numbers(series: Series, sidecar: Metadata, header: Header) -> Series:
    """Give the volumes of a series that a stage wrote the numbers that they had in the input."""
    acquisition, numbers = series.acquisition, _per_volume("VolumeNumbers", sidecar, header)
    numbers = numbers.astype(int) if len(numbers) else np.arange(header.volumes)
    return replace(
        series,
        acquisition=acquisition.replace(numbers=numbers[acquisition.numbers]),
        encodings={int(numbers[index]): each for index, each in series.encodings.items()},
        metadata={**series.metadata, **_shared([sidecar], _ON_INPUT)},
    )


def _shared(sidecars: Sequence[Metadata], names: Sequence[str]) -> dict[str, Any]:
    """Return those of some fields on which all sidecars agree."""
    first, *others = ({n: found.value for n in names if (found := s.find(n))} for s in sidecars)
    return {name: v for name, v in first.items() if all(o.get(name) == v for o in others)}


def _per_volume(name: str, sidecar: Metadata, header: Header) -> Array:
    """Return a field with one number for each volume. It is empty if the field is absent."""
    if not ((field := sidecar.find(name)) and isinstance(field.value, list)):
        return np.empty(0)
    check_length(field.path, f"values of {name}", len(field.value), header.path, header.volumes)
    return parse_numbers(field.path, list(map(str, field.value)), [name] * header.volumes)


def _describe_input(source: Source, headers: Sequence[Header]) -> dict[str, Any]:
    """Return what the checks need in order to name the input's own files and axes."""
    scan, fields = source.scans[0], dict[str, Any]()
    if len(headers) > 1:
        fields["JoinedImages"] = {header.path.name: header.volumes for header in headers}
    if scan.voxel_frame:
        fields["GradientAxes"] = voxel_to_scanner(np.eye(3), headers[0].grid.affine).tolist()
    elif scan.scanner_table:
        fields["GradientAxes"] = np.eye(3).tolist()
    return fields
