"""Naming and writing the derivatives of one source, each with its sidecar."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from mcshore_bids import __version__
from mcshore_bids.arrays import Array
from mcshore_bids.imaging.series import Grid
from mcshore_bids.io.derivatives.version import FORMAT_VERSION
from mcshore_bids.io.formats import atomic

Metadata = Mapping[str, Any]


def join_entities(entities: Mapping[str, str | None]) -> str:
    """Spell entities as in a file name.

    Parameters
    ----------
    entities
        In their order. One without a value is left out, and ``from_`` stands for ``from``.

    Examples
    --------
    >>> join_entities({"sub": "01", "ses": None, "from_": "MNI"})
    'sub-01_from-MNI'
    """
    return "_".join(f"{key.rstrip('_')}-{value}" for key, value in entities.items() if value)


def sibling(path: Path, extension: str) -> Path:
    """Return the file with the same BIDS name and another extension."""
    return path.with_name(re.sub(r"(?i)\.(nii\.gz|[^.]*)$", "", path.name) + extension)


@dataclass(frozen=True)
class Destination:
    """Where the derivatives of one source go, and what all their sidecars say.

    Attributes
    ----------
    entities
        Those of the source, in the order of a file name. Without any, files go in `output_dir`.
    sources
        The input files, as BIDS URIs.
    metadata
        Further keys for every sidecar.
    fieldmaps
        The images of the series' field maps, as BIDS URIs. Those that are used join `sources`.
    """

    output_dir: Path
    entities: Mapping[str, str]
    sources: tuple[str, ...] = ()
    metadata: Metadata = field(default_factory=dict)
    fieldmaps: tuple[str, ...] = ()

    @property
    def stem(self) -> str:
        """The start of every file name."""
        return join_entities(self.entities)

    @property
    def folder(self) -> Path:
        """The ``dwi`` folder of the subject or session."""
        levels = [f"{key}-{self.entities[key]}" for key in ("sub", "ses") if key in self.entities]
        return Path(self.output_dir, *levels, "dwi") if levels else self.output_dir

    @property
    def record_path(self) -> Path:
        """The file that lists the source's current derivatives."""
        return self.path("record", ".json")

    def path(self, suffix: str, extension: str, **entities: str | None) -> Path:
        """Name a derivative. Entities that are ``None`` are left out."""
        stem = join_entities({**self.entities, **entities})
        return self.folder / f"{stem}_{suffix}{extension}".lstrip("_")

    def rename(self, name: str) -> Path:
        """Put the source's entities before a file name. Where both have one, the name's wins."""
        *parts, ending = name.split("_")
        own = {key: value for key, _, value in (part.partition("-") for part in parts)}
        start = join_entities({key: own.get(key, value) for key, value in self.entities.items()})
        rest = [part for part in parts if part.partition("-")[0] not in self.entities]
        return self.folder / "_".join(filter(None, [start, *rest, ending]))

    def sidecar(
        self, description: str, units: str | None = None, metadata: Metadata | None = None
    ) -> dict[str, Any]:
        """Return the content of a derivative's sidecar."""
        return {
            "Description": description,
            **({"Units": units} if units else {}),
            # BIDS asks for this in any space that it does not know, such as QSIPrep's ACPC.
            **(
                {"SpatialReference": self.sources[0]}
                if "space" in self.entities and self.sources
                else {}
            ),
            **(metadata or {}),
            "Sources": list(self.sources),
            **self.metadata,
            "PipelineVersion": __version__,
            "FormatVersion": FORMAT_VERSION,
            **({"Record": self.record_path.name} if self.entities else {}),
        }

    def write_sidecar(
        self,
        path: Path,
        *,
        description: str,
        units: str | None = None,
        metadata: Metadata | None = None,
    ) -> Path:
        """Write the sidecar of a derivative. Call it first: it claims the name."""
        return atomic.write_json(sibling(path, ".json"), self.sidecar(description, units, metadata))

    def write_image(
        self,
        array: Array,
        grid: Grid,
        suffix: str,
        *,
        description: str,
        units: str | None = None,
        metadata: Metadata | None = None,
        n_jobs: int = 1,
        **entities: str | None,
    ) -> Path:
        """Write an image with its sidecar.

        Parameters
        ----------
        array : (x, y, z) or (x, y, z, volumes) ndarray
            Real values are stored as float32, and Booleans as uint8.
        suffix, **entities
            As for `path`.
        description, units, metadata
            As for `sidecar`.
        n_jobs
            Threads that compress it.

        Returns
        -------
        Path
            Of the ``.nii.gz`` file.
        """
        path = self.path(suffix, ".nii.gz", **entities)
        self.write_sidecar(path, description=description, units=units, metadata=metadata)
        return atomic.write_image(path, array, grid, n_jobs=n_jobs)

    def write_table(
        self,
        table: pd.DataFrame,
        suffix: str,
        *,
        description: str,
        metadata: Metadata | None = None,
        **entities: str | None,
    ) -> Path:
        """Write a TSV file with its sidecar."""
        path = self.path(suffix, ".tsv", **entities)
        self.write_sidecar(path, description=description, metadata=metadata)
        return atomic.write_tsv(path, table)
