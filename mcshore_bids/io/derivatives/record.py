"""The record of one source: which of its derivatives are current, and how they came about.

Reports and the group level trust a file only if a record lists it.
"""

from collections.abc import Iterable
from dataclasses import astuple, dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from mcshore_bids import __version__
from mcshore_bids.errors import InputError
from mcshore_bids.io.derivatives.naming import join_entities, sibling
from mcshore_bids.io.derivatives.version import FORMAT_VERSION, check_format
from mcshore_bids.io.formats.atomic import write_json
from mcshore_bids.io.formats.text import read_json

_COMPANIONS = (".json", ".bval", ".bvec")
_NOTICE_KEYS = ("Level", "Text", "Stage")
_STAGE_KEYS = ("Name", "Seconds", "PeakMemoryMB", "Cached")


@dataclass(frozen=True)
class Notice:
    """Something found or assumed.

    Attributes
    ----------
    text
        In plain words.
    stage
        The stage that gave it, or empty for the checks. Comparisons ignore it.
    """

    level: Literal["info", "warning"]
    text: str
    stage: str = field(default="", compare=False)


@dataclass(frozen=True)
class StageUsage:
    """What a stage took when it last really ran.

    Attributes
    ----------
    seconds
        Wall time.
    peak_mb
        Peak resident memory, in MB.
    cached
        Whether this run reused its result.
    """

    name: str
    seconds: float
    peak_mb: float
    cached: bool = False


@dataclass(frozen=True, kw_only=True)
class Record:
    """The state of one source's derivatives.

    Attributes
    ----------
    path
        The record's own file.
    entities
        Those of the source, in the order of a file name.
    status : {"running", "complete", "failed", "outdated"}
        ``running`` also marks a run that was killed; ``outdated``, an input that has gone.
    version
        Of the release that wrote the derivatives.
    inputs
        Absolute paths of the input images.
    files
        Names of the current derivatives, which lie beside the record.
    models
        The ``model-`` entity and the title of each method asked for.
    settings
        Those that change results, as in the TOML file.
    errors
        Why the run failed.
    fingerprint
        Of a complete source's inputs and derivatives, by which a later run sees that it is done.
    """

    path: Path
    entities: dict[str, str]
    status: Literal["running", "complete", "failed", "outdated"]
    version: str = __version__
    inputs: tuple[str, ...] = ()
    files: tuple[str, ...] = ()
    models: dict[str, str] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()
    errors: tuple[str, ...] = ()
    stages: tuple[StageUsage, ...] = ()
    fingerprint: str = ""

    @property
    def stem(self) -> str:
        """The start of every file name."""
        return join_entities(self.entities)

    @property
    def complete(self) -> bool:
        """Whether everything that was asked for was written."""
        return self.status == "complete"

    @property
    def paths(self) -> list[Path]:
        """The current derivatives."""
        return [self.path.with_name(name) for name in self.files]

    def find(self, suffix: str, extension: str, **entities: str | None) -> Path | None:
        """Find the current derivative of exactly this name.

        Parameters
        ----------
        extension
            With its dot.
        **entities
            Those that follow the source's, in order. Any that is None is left out.
        """
        name = f"{join_entities({**self.entities, **entities})}_{suffix}{extension}"
        return self.path.with_name(name) if name in self.files else None

    def write(self) -> None:
        """Replace the record's file in one step."""
        content = {
            "FormatVersion": FORMAT_VERSION,
            "PipelineVersion": self.version,
            "Status": self.status,
            "Entities": self.entities,
            "Inputs": self.inputs,
            "Models": self.models,
            "Settings": self.settings,
            "Errors": self.errors,
            "Notices": [dict(zip(_NOTICE_KEYS, astuple(n), strict=True)) for n in self.notices],
            "Stages": [dict(zip(_STAGE_KEYS, astuple(s), strict=True)) for s in self.stages],
            "Files": self.files,
            "Fingerprint": self.fingerprint,
        }
        write_json(self.path, content)

    @classmethod
    def read(cls, path: Path) -> "Record":
        """Read a record's file.

        Raises
        ------
        InputError
            If it is damaged, or of a later format.
        """
        content = read_json(path)
        check_format(path, content.get("FormatVersion"))
        try:
            return cls(
                path=path,
                entities=dict(content["Entities"]),
                status=content["Status"],
                version=content["PipelineVersion"],
                inputs=tuple(content["Inputs"]),
                files=tuple(content["Files"]),
                models=dict(content["Models"]),
                settings=dict(content["Settings"]),
                notices=tuple(Notice(*(n[k] for k in _NOTICE_KEYS)) for n in content["Notices"]),
                errors=tuple(content["Errors"]),
                stages=tuple(StageUsage(*(s[k] for k in _STAGE_KEYS)) for s in content["Stages"]),
                fingerprint=content["Fingerprint"],
            )
        except (KeyError, TypeError, ValueError) as error:
            remedy = "Run the participant level again for this subject."
            raise InputError(path, f"is damaged ({error})", remedy) from error


def record_paths(output_dir: Path, subject: str | None = None) -> list[Path]:
    """Find the records of one subject (without ``sub-``) or of all, sorted."""
    folders = [output_dir / f"sub-{subject}"] if subject else output_dir.glob("sub-*")
    patterns = ("dwi/sub-*_record.json", "ses-*/dwi/sub-*_record.json")
    return sorted(path for folder in folders for each in patterns for path in folder.glob(each))


def read_records(output_dir: Path, subject: str | None = None) -> list[Record]:
    """Read the records that `record_paths` finds, whatever their status."""
    return [Record.read(path) for path in record_paths(output_dir, subject)]


def file_names(written: Iterable[str | PathLike[str]]) -> tuple[str, ...]:
    """Return the names of derivatives and of the sidecars and gradient tables beside them.

    Returns
    -------
    tuple of str
        Sorted, for `Record.files`.
    """
    paths = {Path(path) for path in written}
    companions = {sibling(path, extension) for path in paths for extension in _COMPANIONS}
    return tuple(sorted(path.name for path in paths | set(filter(Path.exists, companions))))
