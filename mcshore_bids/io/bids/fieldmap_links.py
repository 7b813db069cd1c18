"""Whether BIDS's metadata link a field map to a series, and any reason to doubt that it fits."""

import re
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from nibabel.affines import voxel_sizes

from mcshore_bids.errors import InputError, Problems
from mcshore_bids.io.bids.encoding import full_encodings
from mcshore_bids.io.bids.fieldmaps import describe_fieldmap, is_gradient_echo
from mcshore_bids.io.bids.sidecars import metadata_of, strings_of
from mcshore_bids.io.bids.source import ImageFiles
from mcshore_bids.io.formats.images import peek_volumes, read_header

Scans = Sequence[ImageFiles]

#: Warn if one scan's shift per Hz exceeds the other's by this factor. A readout time that ignores
#: parallel imaging is wrong by 2 or more; protocols of one study differ by less. Not tuned.
_MAX_READOUT_RATIO = 1.5


class Link(IntEnum):
    """How an image is tied to a series, from the most direct way."""

    IDENTIFIER, INTENDED_FOR, SAME_SESSION = range(3)


class MeantForOthers(InputError):
    """An image that is linked to other scans, which is no fault if this series has its own."""


class Declared(NamedTuple):
    """What a subject's images define as ``B0FieldIdentifier`` and ask for, and their names."""

    identifiers: set[str]
    sources: set[str]
    stems: set[str]

    @classmethod
    def by(cls, images: Scans) -> "Declared":
        """Gather it from all images of a subject."""
        stems = {_stem(scan.image.name) for scan in images}
        return cls(strings(images, "B0FieldIdentifier"), strings(images, "B0FieldSource"), stems)


def strings(scans: Scans, name: str) -> set[str]:
    """Return all that some images' sidecars say in a field of text."""
    return {text for scan in scans for text in strings_of(scan, name)}


def find_link(series: Scans, other: Scans, subject: Declared) -> Link:
    """Say how some images are linked to a series, or raise `InputError` with why they are not."""
    image, named = other[0].image, strings(series, "B0FieldSource")
    wanted = named or strings(series, "B0FieldIdentifier")
    offered = strings(other, "B0FieldIdentifier")
    if wanted & offered:
        return Link.IDENTIFIER
    # A B0FieldSource that no image defines is a slip, and excludes nothing.
    binding = named & subject.identifiers
    targets = {_stem(path) for path in strings(other, "IntendedFor")}
    if targets & {_stem(scan.image.name) for scan in series} and not (binding and offered):
        return Link.INTENDED_FOR
    labels = offered | strings(other, "B0FieldSource")
    if (binding or (wanted and labels)) and (offered or not wanted & labels):
        cause = (
            f"its B0FieldIdentifier is {', '.join(sorted(offered)) or 'not given'}, and the series "
            f"asks for {', '.join(sorted(wanted))}"
        )
        remedy = "To use it, make its B0FieldIdentifier the series' B0FieldSource."
        raise (MeantForOthers if labels or targets else InputError)(image, cause, remedy)
    uri = f"bids::{_dataset_path(series[0])}"
    remedy = f'To use it, add "{uri}" to IntendedFor in its sidecar.'
    if stale := sorted(stem for stem in targets - subject.stems if stem.endswith("_dwi")):
        raise InputError(image, f"its IntendedFor names {stale[0]}, which does not exist", remedy)
    if targets:
        raise MeantForOthers(image, "its IntendedFor names only other images", remedy)
    if image.parent.name == "fmap":
        cause = "it has no IntendedFor, and no B0FieldIdentifier that the series asks for"
        raise (MeantForOthers if offered & subject.sources else InputError)(image, cause, remedy)
    return Link.SAME_SESSION


def doubts(series: Scans, fieldmap: Scans, *, sessions: bool = True) -> list[str]:
    """Return a warning for each reason why a field map may not show the series' distortion.

    Without `sessions`, the names of the images are not compared.
    """
    name, found = describe_fieldmap(fieldmap), []
    own, theirs = ({s.entities.get("ses") for s in scans} for scans in (series, fieldmap))
    if sessions and own != theirs:
        found.append(
            f"The field map {name} is from another session, with its own head position "
            "and shim, so it may not match the series. To do without it, remove its link to the "
            "series or give `--preproc eddy motion`."
        )
    if shims_differ(series, fieldmap):
        found.append(
            f"ShimSetting differs between the series and {name}. The scanner shimmed again, so the "
            "field map does not show the same field and the correction may be wrong. Check the "
            "distortion figure, or give `--preproc eddy motion` to do without it."
        )
    if (ratio := readout_ratio(series, fieldmap)) > _MAX_READOUT_RATIO:
        found.append(
            f"The readout times of the series and {name} imply distortions that differ by a factor "
            f"of {ratio:.2g}. Unless the protocols differ that much, one TotalReadoutTime is wrong "
            "and so is the correction. Check both sidecars."
        )
    return found


def shims_differ(series: Scans, fieldmap: Scans) -> bool:
    """Tell whether a series and a field map both state their shim, and not the same one."""
    own, theirs = (
        [field.value for scan in scans if (field := metadata_of(scan).find("ShimSetting"))]
        for scans in (series, fieldmap)
    )
    return any(one != other for one in own for other in theirs)


def readout_ratio(series: Scans, fieldmap: Scans) -> float:
    """Return the largest ratio between the scans' shifts in mm per Hz, or 1 if it is unknown."""
    scans = [*series, *([] if is_gradient_echo(fieldmap) else fieldmap)]
    encodings = Problems().attempt(full_encodings, scans)
    if not (encodings and all(peek_volumes(scan.image) for scan in scans)):
        return 1.0
    shifts = [
        encoding.readout_time * voxel_sizes(read_header(scan.image).grid.affine)[encoding.axis]
        for scan, encoding in zip(scans, encodings, strict=True)
    ]
    return float(np.max(shifts) / np.min(shifts))


def _stem(path: str) -> str:
    """Return a name without its extension, which is the same in a BIDS URI and in a path."""
    return re.split(r"[/\\:]", path)[-1].partition(".")[0]


def _dataset_path(scan: ImageFiles) -> str:
    return "/".join(scan.image.parts[-4 if "ses" in scan.entities else -3 :])
