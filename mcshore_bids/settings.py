"""The settings of a run, and their TOML form. Imports no NumPy."""

import difflib
import re
import tomllib
import types
import typing
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import partial
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal

import tomli_w

from mcshore_bids import __version__
from mcshore_bids.errors import InputError, InputErrors, MCShoreError
from mcshore_bids.io.derivatives.version import FORMAT_VERSION, check_format
from mcshore_bids.machine import available_cores
from mcshore_bids.model.methods import METHODS
from mcshore_bids.model.options import FitOptions
from mcshore_bids.steps import HOOK, STEPS
from mcshore_bids.tables import NOT_NEGATIVE, POSITIVE, invalid_options, option, options_of

#: What ``--preproc`` can name, in the order in which they run.
PREPROC_STEPS = tuple(name for name in STEPS if name != HOOK)
ATLASES = ("JHU", "tissue")
OUTPUT_SPACES = ("MNI152NLin2009aSym", "MNI152NLin6Asym")

_PREFIXES = {"participant_labels": "sub-", "session_labels": "ses-"}
_KIND_NAMES = {bool: "true or false", int: "a whole number", float: "a number"}

_input = partial(option, group="input")
_series = partial(option, group="acquisition and preprocessing", stage="series")
_regions = partial(option, group="regions and groups")
_resource = partial(option, None, group="resources")
_call = partial(option, False, stage="call")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything that a run was asked to do. Times are in seconds.

    Each field is a row of the table of options, as is each field of `fit`.
    For `preproc` and `atlases`, ``None`` means "not given" and ``()`` means "none".
    """

    bids_dir: Path = Path()
    output_dir: Path = Path()
    analysis_level: Literal["participant", "group"] = "participant"

    participant_labels: tuple[str, ...] = _input(
        (),
        "subjects to process, with or without sub- (default: all)",
        "LABEL",
        flags=("--participant-label", "--participant_label"),
    )
    session_labels: tuple[str, ...] = _input(
        (),
        "sessions to process, with or without ses- (default: all)",
        "LABEL",
        flags=("--session-label", "--session_label"),
    )
    bids_filter_file: Path | None = _input(
        None, 'JSON file of entities that the scans must have, as in {"dwi": {"run": 1}}', "FILE"
    )
    skip_bids_validation: bool = _input(
        False,
        "do not run the BIDS validator, whose findings are warnings",
        flags=("--skip-bids-validation", "--skip_bids_validation"),
    )
    derivatives: tuple[Path, ...] = _input(
        (), "datasets with masks, labels or preprocessed DWI", "PATH", flags=("-d", "--derivatives")
    )

    b0_threshold: float = _series(
        50.0, "b-values up to this count as 0, in s/mm²", "B", limits=NOT_NEGATIVE
    )
    big_delta: float | None = _series(
        None, "separation of the gradient pulses (default: sidecar)", "S", limits=POSITIVE
    )
    small_delta: float | None = _series(
        None, "length of the gradient pulses (default: sidecar)", "S", limits=POSITIVE
    )
    exclude_ti: tuple[float, ...] = _series(
        (), "inversion times whose volumes are left out", "S", limits=NOT_NEGATIVE
    )
    exclude_volumes: tuple[int, ...] = _series(
        (), "volumes to leave out, numbered from 0 as in the input", "N", limits=NOT_NEGATIVE
    )
    trust_units: bool = _series(
        False, "take all times as seconds and b-values as s/mm², however unusual their size"
    )
    join: tuple[str, ...] = _series(
        (),
        "fit images that differ only in any of %(choices)s as one series",
        "ENTITY",
        choices=("run", "acq", "echo", "dir", "ses"),
    )
    keep_odd_volumes: bool = _series(
        False,
        "warn of outlier volumes, but do not exclude them",
        stage="preproc",
    )
    keep_gains: bool = _series(
        False,
        "take the intensities as they are: do not rescale joined images, and do not refuse "
        "inversion times that are equally bright",
        stage="preproc",
    )
    preproc: tuple[str, ...] | None = _series(
        None,
        f"any of %(choices)s (default: {', '.join(s for s in STEPS if STEPS[s].default)} for raw "
        "input, as far as it allows; none for desc-preproc input)",
        "STEP",
        stage="preproc",
        choices=PREPROC_STEPS,
    )
    force_correction: bool = _series(
        False,
        "apply the estimates of motion, eddy currents and distortion that their checks reject",
        stage="preproc",
    )
    preproc_hooks: tuple[str, ...] = _series(
        (),
        "your own step, as 'CMD {input} {output}', run without a shell; may be repeated",
        "COMMAND",
        stage="preproc",
        flags=("--preproc-hook",),
        argument={"action": "append", "nargs": None},
    )

    methods: tuple[str, ...] = option(
        ("joint",), "any of %(choices)s", "NAME", "model", flags=("--method",), choices=METHODS
    )
    fit: FitOptions = field(default_factory=FitOptions)
    write_tissue_series: bool = option(
        False, "also write the fitted signal without free water or relaxation", group="model"
    )

    atlases: tuple[str, ...] | None = _regions(
        None,
        "any of JHU, tissue, the seg- or label- of each subject's own segmentation or mask in "
        "anat/, and aparc+aseg; or none (default: tissue, and JHU where its files are found)",
        "NAME",
        stage="regions",
    )
    fs_subjects_dir: Path | None = _regions(
        None, "FreeSurfer's folder of subjects, for --atlases aparc+aseg", "DIR"
    )
    force_registration: bool = _regions(
        False, "register a mask that is too small for a human brain, too", stage="regions"
    )
    atlas_dir: Path | None = _regions(
        None, "folder of the JHU files (default: MCSHORE_ATLAS_DIR, FSLDIR, the cache)", "DIR"
    )
    atlas_labels: Path | None = _regions(
        None, "one label image in MNI space, for all subjects", "FILE", stage="regions"
    )
    output_spaces: tuple[str, ...] = _regions(
        (),
        "any of %(choices)s: also write the scalar maps there, or at the group level analyse them "
        "voxel by voxel",
        "SPACE",
        stage="spaces",
        choices=OUTPUT_SPACES,
    )
    group_by: str | None = _regions(
        None, "column of participants.tsv to test: groups, or numbers for a slope", "COLUMN"
    )
    covariates: tuple[str, ...] = _regions(
        (), "columns to adjust that test for; also mean_fd and relative_residual", "COLUMN"
    )
    within: str | None = _regions(
        None,
        "session, or a column of the sessions tables such as months: test the change within "
        "subjects, and how it differs by --group-by",
        "COLUMN",
    )
    primary: tuple[str, ...] = _regions(
        (),
        "regional hypotheses, as in fwf:GCC, that are corrected among themselves alone",
        "METRIC[:ROI]",
    )
    smooth: float | None = _regions(
        None, "FWHM in mm by which the group level smooths its maps", "FWHM", limits=(0, 50)
    )
    tfce: bool = _regions(False, "test voxels with threshold-free cluster enhancement")

    nprocs: int | None = _resource(
        "most threads over all processes (default: the cores that this job may use)",
        "N",
        flags=("--nprocs", "--nthreads", "--n_cpus", "--n-cpus"),
        limits=POSITIVE,
    )
    omp_nthreads: int | None = _resource(
        "most threads for one series (default: all)", "N", limits=POSITIVE
    )
    mem_mb: int | None = _resource(
        "most memory over all processes, in MB or as 8G (default: what this job may use)",
        "SIZE",
        flags=("--mem", "--mem_mb", "--mem-mb"),
        limits=POSITIVE,
    )
    work_dir: Path | None = _resource(
        "keep intermediate results here (default: OUTPUT_DIR/.work, until a series succeeds)",
        "DIR",
        flags=("-w", "--work-dir"),
    )
    use_plugin: Path | None = _resource(
        "YAML file that names a Nipype plugin",
        "FILE",
        flags=("--use-plugin", "--nipype-plugin-file"),
    )

    dry_run: bool = _call("print what was found, how it was read and what would run; write nothing")
    reports_only: bool = _call("draw the reports again from the output folder")
    write_graph: bool = _call("write each workflow's graph beside the saved settings")
    verbose: int = option(
        0,
        "log more and show tracebacks; -vv adds Nipype's log",
        stage="call",
        flags=("-v", "--verbose"),
        argument={"action": "count"},
    )

    def __post_init__(self) -> None:
        problems, steps = list(invalid_options(self)), self.preproc or ()
        if not self.methods:
            problems.append("methods must name at least one method")
        problems += [
            f"preproc takes {step.instead_of} or {name}, not both"
            for name, step in STEPS.items()
            if name in steps and step.instead_of in steps
        ]
        problems += [
            f"atlases cannot hold {name!r}; give {', '.join(ATLASES)}, or the letters and digits "
            "that follow seg- or label- in a file's name (custom is kept for --atlas-labels)"
            for name in self.own_atlases
            if name == "custom" or not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9+]*", name)
        ]
        if self.dry_run + self.reports_only + self.write_graph > 1:
            problems.append("--dry-run, --reports-only and --write-graph cannot be combined")
        if problems:
            raise InputErrors(MCShoreError(problem) for problem in problems)

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Settings":
        """Build settings from a flat mapping, in which the fields of `FitOptions` stand too.

        Parameters
        ----------
        values
            By the names of the fields. Paths are relative to the current folder.

        Returns
        -------
        Settings

        Raises
        ------
        InputErrors
            With every unknown name and wrong value.
        """
        typed = _typed(values, Path.cwd())
        fit = FitOptions(**{key: typed.pop(key) for key in FIT_KEYS if key in typed})
        return cls(fit=fit, **typed)

    def to_dict(self, keys: tuple[str, ...] | None = None) -> dict[str, Any]:
        """Return the settings that are set, or some of them, as flat JSON-ready values."""
        values = asdict(self) | asdict(self.fit)
        keys = keys or tuple(key for key in FIELD_TYPES if key not in _UNSAVED)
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
        return () if preprocessed else tuple(name for name in STEPS if STEPS[name].default)

    def all_steps(self, preprocessed: bool) -> tuple[str, ...]:
        """Return `preproc_steps`, with `HOOK` in its place if there is a hook."""
        steps = (*self.preproc_steps(preprocessed), *[HOOK] * bool(self.preproc_hooks))
        return tuple(name for name in STEPS if name in steps)

    @property
    def wanted_atlases(self) -> tuple[str, ...]:
        """The built-in atlases to use where their files are found."""
        return tuple(name for name in ATLASES if self.atlases is None or name in self.atlases)

    @property
    def own_atlases(self) -> tuple[str, ...]:
        """The names of the labels that each subject has of its own."""
        return tuple(name for name in self.atlases or () if name not in ATLASES)


#: The type of each setting, and the table of options, with those of a fit in the place of `fit`.
FIELD_TYPES = {
    key: kind
    for name, own in typing.get_type_hints(Settings).items()
    for key, kind in (typing.get_type_hints(own) if own is FitOptions else {name: own}).items()
}
_ROWS = options_of(Settings) | options_of(FitOptions)
OPTIONS = {key: _ROWS[key] for key in FIELD_TYPES if key in _ROWS}


def keys_of(*stages: str) -> tuple[str, ...]:
    """Name the settings for which the first stage that they change is one of `stages`."""
    return tuple(name for name, row in OPTIONS.items() if row.stage in stages)


def flags_of(key: str) -> tuple[str, ...]:
    """Return the spellings of a setting on the command line."""
    return OPTIONS[key].flags or (f"--{key.replace('_', '-')}",)


#: The settings that change results.
SERIES_KEYS, FIT_KEYS = keys_of("series", "preproc"), keys_of("tensor", "fit")
REGION_KEYS = keys_of("regions")
RESULT_KEYS = (*SERIES_KEYS, "methods", *FIT_KEYS, *REGION_KEYS, *keys_of("spaces"))
_UNSAVED = ("analysis_level", *keys_of("call"))


def read_config(path: Path) -> dict[str, Any]:
    """Read a TOML file of settings.

    Parameters
    ----------
    path
        The paths in it are relative to its folder.

    Returns
    -------
    dict
        For `Settings.from_dict`.
    """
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


def _typed(values: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Check each value against its field's type, and bring it to one spelling."""
    hints, typed, problems = FIELD_TYPES, {}, []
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
    number = isinstance(value, {int: Integral, float: Real}.get(kind, ()))
    if type(value) is kind or (number and not isinstance(value, bool)):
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
