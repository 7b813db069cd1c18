"""The settings of a run, and their TOML form. Imports no NumPy."""

import difflib
import math
import tomllib
import types
import typing
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, Literal

import tomli_w

from mcshore_bids import __version__
from mcshore_bids.errors import InputError, InputErrors, MCShoreError
from mcshore_bids.io.derivatives.version import FORMAT_VERSION, check_format
from mcshore_bids.machine import available_cores
from mcshore_bids.model.options import METHODS, FitOptions

#: In the order in which they run.
PREPROC_STEPS = ("denoise", "topup", "motion", "motion-mi")
ATLASES = ("JHU", "tissue")

#: The settings that change results, by the first stage that they change.
SERIES_KEYS = (
    "b0_threshold",
    "big_delta",
    "small_delta",
    "exclude_ti",
    "preproc",
    "preproc_hooks",
)
FIT_KEYS = tuple(option.name for option in fields(FitOptions))
REGION_KEYS = ("atlases", "atlas_labels")
RESULT_KEYS = (*SERIES_KEYS, "methods", *FIT_KEYS, *REGION_KEYS)

#: What one call asks for, as opposed to how data are analysed. These are not saved.
_ACTIONS = ("analysis_level", "dry_run", "reports_only", "write_graph", "verbose")
_CHOICES = {"methods": tuple(METHODS), "preproc": PREPROC_STEPS, "atlases": ATLASES}
_PREFIXES = {"participant_labels": "sub-", "session_labels": "ses-"}
_KIND_NAMES = {bool: "true or false", int: "a whole number", float: "a number"}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything that a run was asked to do. ``mcshore-bids --help`` describes each field.

    For `preproc` and `atlases`, ``None`` means "not given" and ``()`` means "none".
    """

    bids_dir: Path = Path()
    output_dir: Path = Path()
    analysis_level: Literal["participant", "group"] = "participant"

    participant_labels: tuple[str, ...] = ()
    session_labels: tuple[str, ...] = ()
    bids_filter_file: Path | None = None
    skip_bids_validation: bool = False
    derivatives: tuple[Path, ...] = ()

    b0_threshold: float = 50.0
    big_delta: float | None = None
    small_delta: float | None = None
    exclude_ti: tuple[float, ...] = ()
    preproc: tuple[str, ...] | None = None
    preproc_hooks: tuple[str, ...] = ()

    methods: tuple[str, ...] = ("joint",)
    fit: FitOptions = field(default_factory=FitOptions)

    atlases: tuple[str, ...] | None = None
    atlas_dir: Path | None = None
    atlas_labels: Path | None = None
    group_by: str | None = None

    nprocs: int | None = None
    omp_nthreads: int | None = None
    mem_mb: int | None = None
    work_dir: Path | None = None
    use_plugin: Path | None = None

    dry_run: bool = False
    reports_only: bool = False
    write_graph: bool = False
    verbose: int = 0

    def __post_init__(self) -> None:
        if problems := [*self._choice_problems(), *self._range_problems()]:
            raise InputErrors(MCShoreError(problem) for problem in problems)

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Settings":
        """Build settings from a flat mapping, in which the fields of `FitOptions` stand too."""
        typed = _typed(values, Path.cwd())
        fit = FitOptions(**{key: typed.pop(key) for key in FIT_KEYS if key in typed})
        return cls(fit=fit, **typed)

    def to_dict(self, keys: tuple[str, ...] | None = None) -> dict[str, Any]:
        """Return the settings that are set, or some of them, as flat JSON-ready values."""
        values = asdict(self) | asdict(self.fit)
        keys = keys or tuple(key for key in _field_types() if key not in _ACTIONS)
        return {key: _plain(values[key]) for key in keys if values[key] is not None}

    def to_toml(self) -> str:
        """Return text that ``--config-file`` reads back to the same settings."""
        values = {"format_version": FORMAT_VERSION, **self.to_dict()}
        return f"# Written by mcshore-bids {__version__}\n{tomli_w.dumps(values)}"

    @property
    def cores(self) -> int:
        """Threads for the whole run."""
        return self.nprocs or available_cores()

    @property
    def threads(self) -> int:
        """Most threads for one stage."""
        return min(self.omp_nthreads or self.cores, self.cores)

    @property
    def work_root(self) -> Path:
        """The folder of intermediate results. The current folder may be read-only."""
        return self.work_dir or self.output_dir / ".work"

    def preproc_steps(self, preprocessed: bool) -> tuple[str, ...]:
        """Return the steps, in order, for a series that was, or was not, preprocessed elsewhere."""
        if self.preproc is not None:
            return tuple(step for step in PREPROC_STEPS if step in self.preproc)
        return () if preprocessed else ("motion",)

    def _choice_problems(self) -> list[str]:
        problems = [
            f"{key} cannot hold {value!r}; choose from {', '.join(choices)}"
            for key, choices in _CHOICES.items()
            for value in getattr(self, key) or ()
            if value not in choices
        ]
        if not self.methods:
            problems.append("methods must name at least one method")
        if {"motion", "motion-mi"} <= set(self.preproc or ()):
            problems.append("preproc takes motion or motion-mi, not both")
        if self.dry_run + self.reports_only + self.write_graph > 1:
            problems.append("--dry-run, --reports-only and --write-graph cannot be combined")
        return problems

    def _range_problems(self) -> list[str]:
        problems = [
            f"{key} must be above 0, not {value}"
            for key in ("nprocs", "omp_nthreads", "mem_mb", "big_delta", "small_delta")
            if (value := getattr(self, key)) is not None and not 0 < value < math.inf
        ]
        if not 0 <= self.b0_threshold < math.inf:
            problems.append(f"b0_threshold must be 0 or more, not {self.b0_threshold}")
        if not all(0 <= time < math.inf for time in self.exclude_ti):
            problems.append("exclude_ti must hold inversion times in seconds")
        return problems


def read_config(path: Path) -> dict[str, Any]:
    """Read a TOML file of settings, for `Settings.from_dict`. Paths are relative to the file."""
    from mcshore_bids.io.formats.text import read_text

    try:
        values = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(path, f"is not valid TOML: {error}") from error
    check_format(path, values.pop("format_version", FORMAT_VERSION))
    try:
        return _typed(values, path.absolute().parent)
    except InputErrors as problems:
        raise InputErrors(InputError(path, str(error)) for error in problems.errors) from None


def _field_types() -> dict[str, Any]:
    hints = typing.get_type_hints(Settings)
    del hints["fit"]
    return hints | typing.get_type_hints(FitOptions)


def _typed(values: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Check each value against its field's type, and bring it to one spelling."""
    hints, typed, problems = _field_types(), {}, []
    for key, value in values.items():
        if key not in hints:
            guess = difflib.get_close_matches(key, hints, n=1)
            problems.append(f"{key!r} is not a setting" + (f" ({guess[0]} is)" if guess else ""))
            continue
        try:
            typed[key] = _normalised(key, _convert(value, hints[key], folder))
        except TypeError as error:
            problems.append(f"{key} must be {error}, not {value!r}")
    if problems:
        raise InputErrors(MCShoreError(problem) for problem in problems)
    return typed


def _convert(value: Any, kind: Any, folder: Path) -> Any:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin is types.UnionType:
        return None if value is None else _convert(value, arguments[0], folder)
    if origin is tuple:
        items = value if isinstance(value, list | tuple) else [value]
        return tuple(_convert(item, arguments[0], folder) for item in items)
    if origin is Literal:
        if value not in arguments:
            raise TypeError(" or ".join(arguments))
        return value
    if kind is Path and isinstance(value, str | Path):
        path = folder / Path(value).expanduser()
        # DataLad's files are links, whose targets have neither their names nor their neighbours.
        return path.parent.resolve() / path.name if path.is_file() else path.resolve()
    if type(value) is kind or (kind is float and type(value) is int):
        return kind(value)
    raise TypeError(_KIND_NAMES.get(kind, "text in quotes"))


def _normalised(key: str, value: Any) -> Any:
    # A hook may be run twice on purpose.
    if not isinstance(value, tuple) or key == "preproc_hooks":
        return value
    if key in _PREFIXES:
        value = [label.removeprefix(_PREFIXES[key]) for label in value]
    if key in {"preproc", "atlases"} and "none" in value:
        if set(value) != {"none"}:
            raise TypeError("either none or a list without it")
        return ()
    return tuple(dict.fromkeys(value))


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, Path) else value
