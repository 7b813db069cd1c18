"""A table by slice: from a scan's files to a `SliceTable`, and to a stage's sidecar and back."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.errors import InputError, ModelError, Problems
from mcshore_bids.io.bids.sidecars import metadata_of
from mcshore_bids.io.bids.source import ImageFiles, Source
from mcshore_bids.io.formats.frames import fsl_to_scanner
from mcshore_bids.io.formats.gradients import Gradients, check_bvals, join_gradients
from mcshore_bids.io.formats.images import Header
from mcshore_bids.io.formats.slice_columns import GRADIENT_COLUMNS, read_slice_columns
from mcshore_bids.io.formats.timings import Timing, along_voxel_axis, read_timings
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.slices import SliceTable

#: Our own field, which says that a series has been sorted and what its slices hold.
SORTED_FIELD = "SortedSlices"
#: What may differ between groups of slices: each argument of `Acquisition`, and its attribute.
_OF_GROUPS = {
    "bvals": "bvals",
    "bvecs": "bvecs",
    "inversion_times": "inversion_times",
    "echo_times": "echo_times",
    "repetition_time": "repetition_times",
}


def slice_axis_of(scan: ImageFiles) -> int:
    """Return the voxel axis of ``SliceEncodingDirection``, by default the third."""
    field = metadata_of(scan).find("SliceEncodingDirection")
    if field and field.value not in [axis + sign for axis in "ijk" for sign in ("", "-")]:
        cause = f"{field.name} is {field.value!r}"
        raise InputError(field.path, cause, "Give i, j or k, followed by - if it is reversed.")
    return "ijk".index(field.value[0]) if field else 2


def check_slice_shape(timing: Timing, scan: ImageFiles, header: Header) -> Timing:
    """Return a table by slice if it has one value for each slice of each volume of its image."""
    axis, shape = slice_axis_of(scan), header.grid.shape
    if (given := timing.values.shape) == (header.volumes, shape[axis]):
        return timing
    cause = (
        f"{timing.name} has {given[0]} volumes of {given[1]} slices, but {header.path.name} has "
        f"{header.volumes} volumes of {shape[axis]} slices along {'ijk'[axis]}"
    )
    remedy = "Give one value for each slice of each volume."
    if given[::-1] == (header.volumes, shape[axis]):
        remedy = "It seems to be transposed: give one list for each volume."
    elif given[0] == header.volumes and given[1] in shape:
        remedy = f"If they lie along {'ijk'[shape.index(given[1])]}, set SliceEncodingDirection."
    raise InputError(timing.path, cause, remedy)


def slice_gradients(scan: ImageFiles, header: Header) -> list[Gradients]:
    """Return each slice's gradients from a scan's ``_dwi.tsv``, or nothing if it gives none."""
    columns = read_slice_columns(scan.table) if scan.table else {}
    if not scan.table or GRADIENT_COLUMNS[0] not in columns:
        return []
    check_slice_shape(Timing(columns["bval"], "the gradient", scan.table), scan, header)
    rows = np.array([along_voxel_axis(columns[n], metadata_of(scan)) for n in GRADIENT_COLUMNS]).T
    return [
        Gradients(
            check_bvals(scan.table, own[:, 0]),
            fsl_to_scanner(own[:, 1:], header.grid.affine),
            scan.table,
            scan.table,
        )
        for own in rows
    ]


def slice_table(
    source: Source,
    headers: Sequence[Header],
    whole: Acquisition,
    timings: dict[str, Any],
    keep: Array,
    trust_units: bool = False,
) -> SliceTable | None:
    """Find how to sort a scan. Return None if all slices have the acquisition `whole`.

    `timings` come from `join_timings`. The volumes that are not to `keep` are sorted too, unless
    the slices then form more groups.
    """
    by_slice = {key: times for key, times in timings.items() if np.ndim(times) == 2}
    tables = [slice_gradients(*pair) for pair in zip(source.scans, headers, strict=True)]
    if not (by_slice or any(tables)):
        return None
    scan, *others = (
        scan
        for scan, table in zip(source.scans, tables, strict=True)
        if table or any(t.values.ndim == 2 for t in read_timings(scan, Problems()).values())
    )
    if differing := [other for other in others if slice_axis_of(other) != slice_axis_of(scan)]:
        cause = f"its slices lie along another axis than those of {scan.image.name}"
        raise InputError(differing[0].image, cause, "Correct SliceEncodingDirection.")
    axis = slice_axis_of(scan)
    if whole.inversion_times is None:
        cause = "it gives the slices their own gradients or times, but no inversion times"
        raise InputError(scan.table or scan.image, cause, "Add a column inversion_time.")
    acquisitions = []
    spans = np.split(np.arange(len(whole)), np.cumsum([header.volumes for header in headers[:-1]]))
    options: dict[str, Any] = {"b0_threshold": whole.b0_threshold, "trust_units": trust_units}
    for index in range(headers[0].grid.shape[axis]):
        bvals, bvecs = whole.bvals.copy(), whole.bvecs.copy()
        for table, volumes in zip(tables, spans, strict=True):
            if table:
                bvals[volumes], bvecs[volumes] = join_gradients([table[index]], **options)
        own = {key: times[:, index] for key, times in by_slice.items()}
        acquisitions.append(whole.replace(bvals=bvals, bvecs=bvecs, **own))
    choices = [acquisitions] if keep.all() else [acquisitions, [a[keep] for a in acquisitions]]
    return min((SliceTable.sorting(own, axis) for own in choices), key=lambda t: t.groups.max())


def describe_slices(table: SliceTable) -> str:
    """Say how a scan with a table by slice is fitted."""
    if table.is_uniform:
        return "each has its own timing, and all have the same contrasts, so they are sorted"
    return f"they have {len(table.acquisitions)} sets of contrasts, and each set is fitted apart"


def slices_metadata(table: SliceTable | None) -> dict[str, Any]:
    """Return the field from which `sorted_slices` reads the table back. Directions are in RAS+."""
    if table is None:
        return {}
    groups = [
        {name: getattr(acquisition, attribute) for name, attribute in _OF_GROUPS.items()}
        for acquisition in table.acquisitions[1:]
    ]
    fields = {"Axis": table.axis, "Groups": table.groups, "AcquiredVolumes": table.acquired}
    return {SORTED_FIELD: fields | {"OtherGroups": groups}}


def sorted_slices(
    source: Source, headers: Sequence[Header], own: Acquisition, exclude_ti: bool
) -> SliceTable | None:
    """Return the table of a series that we sorted, for the volumes that `own.numbers` index."""
    fields = [metadata_of(scan).find(SORTED_FIELD) for scan in source.scans]
    grouped = [f for f in fields if f and isinstance(f.value, dict) and f.value.get("OtherGroups")]
    if grouped and len(fields) > 1:
        cause = "its slices have different inversion times, so it cannot be joined after sorting"
        raise InputError(grouped[0].path, cause, "Join the raw scans.")
    if grouped and exclude_ti:
        cause = "its slices have different inversion times, so --exclude-ti does not apply to it"
        raise InputError(grouped[0].path, cause, "Exclude them from the raw scan.")
    field, header = fields[0], headers[0]
    if not field or len(fields) > 1:
        return None
    try:
        groups, acquired = (
            np.array(field.value[key], int) for key in ("Groups", "AcquiredVolumes")
        )
        others = [
            own.replace(**{k: np.array(v, float)[own.numbers] for k, v in group.items() if v})
            for group in field.value["OtherGroups"]
        ]
        axis = field.value["Axis"]
        valid = acquired.shape == (header.volumes, header.grid.shape[axis])
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, ModelError):
        valid = False
    if not valid:
        cause = f"{field.name} does not describe {header.path.name}"
        raise InputError(field.path, cause, "Start again from the raw scan.")
    return SliceTable(axis, groups, (own, *others), acquired[own.numbers])
