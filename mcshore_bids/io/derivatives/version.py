"""The version of the files that a run writes. Every later release must still read them."""

from pathlib import Path

from mcshore_bids.errors import InputError

#: Raise it when a key, a column or a name changes its meaning, and keep reading the earlier
#: versions. Adding one needs no new version. tests/formats holds the files of each.
FORMAT_VERSION = 1


def check_format(path: Path, version: object) -> None:
    """Refuse a file unless its format version is a whole number from 1 to `FORMAT_VERSION`."""
    if type(version) is not int or version < 1:
        raise InputError(path, f"its format version is {version!r}, not a whole number from 1")
    if version > FORMAT_VERSION:
        cause = f"it has format version {version}, and this release reads up to {FORMAT_VERSION}"
        raise InputError(path, cause, "Upgrade mcshore-bids.")
