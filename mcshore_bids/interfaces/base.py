"""What every stage shares: its files, its hash, its threads and its folder."""

import hashlib
import os
import shutil
import traceback
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, get_args

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    SimpleInterface,
    TraitedSpec,
    isdefined,
    traits,
)
from nipype.utils.filemanip import ensure_list
from threadpoolctl import threadpool_limits

from mcshore_bids import __version__
from mcshore_bids.arrays import Array
from mcshore_bids.compat.fields import delivered, unpickled
from mcshore_bids.imaging.series import Grid, Series
from mcshore_bids.interfaces.account import (
    Account,
    collect_notices,
    explain,
    is_node_folder,
    measure,
)
from mcshore_bids.io.bids.series_files import companions, read_series, save_series, series_files
from mcshore_bids.io.bids.source import ImageFiles
from mcshore_bids.io.derivatives.naming import Destination, sibling
from mcshore_bids.io.formats import store
from mcshore_bids.io.formats.images import load_mask
from mcshore_bids.parallel import Workers
from mcshore_bids.settings import FIELD_TYPES, OPTIONS

Spec = TypeVar("Spec", bound=type[TraitedSpec])

#: The fields that make up a series, as inputs and as outputs.
SERIES_FIELDS = ("series_file", "bval_file", "bvec_file", "sidecar_file")


class InFile(File):
    """An existing file. A relative path is made absolute, since a node runs in its own folder."""

    def __init__(self, desc: str = "", **metadata: Any) -> None:
        super().__init__(exists=True, desc=desc, **metadata)

    def validate(self, *arguments: Any, **keywords: Any) -> str:
        """Check the path. A link is not followed: its target has other neighbours."""
        return os.path.abspath(super().validate(*arguments, **keywords))  # noqa: PTH100


class InFileGroups(traits.List):
    """Several lists of existing files. One plain list of files stands for a single group."""

    def __init__(self, **metadata: Any) -> None:
        super().__init__(traits.List(InFile()), **metadata)

    def validate(self, owner: Any, name: str, value: Any) -> Any:
        """Check the paths."""
        if not isdefined(value):
            return value
        items = list(value) if isinstance(value, list | tuple) else [value]
        nested = all(isinstance(item, list | tuple) for item in items)
        return super().validate(owner, name, [*map(list, items)] if nested else [items])


def with_options(names: Iterable[str], **metadata: Any) -> Callable[[Spec], Spec]:
    """Give an input specification a plain trait for each of some rows of the table of options."""
    plain = {bool: traits.Bool, int: traits.Int, float: traits.Float, float | None: traits.Float}

    def decorate(spec: Spec) -> Spec:
        for name in names:
            row, kind = OPTIONS[name], FIELD_TYPES[name]
            keywords = {"desc": row.help, "hash_files": False, **metadata}
            if row.choices:
                trait = traits.Enum(*row.choices, **keywords)
            elif kind in plain:
                trait = plain[kind](**keywords)
            else:
                trait = traits.List(plain[get_args(kind)[0]], **keywords)
            spec.add_class_trait(name, trait)
        return spec

    return decorate


class StageInputs(BaseInterfaceInputSpec):
    """The inputs of every stage."""

    version = traits.Str(__version__, usedefault=True, desc="makes a new release recompute")
    n_jobs = traits.Int(1, usedefault=True, nohash=True, desc="threads; changes no result")

    def given(self, *names: str) -> dict[str, Any]:
        """Return those of some inputs that are set. A list becomes a tuple."""
        values = {name: getattr(self, name, None) for name in names}
        return {
            name: tuple(value) if isinstance(value, list) else value
            for name, value in values.items()
            if isdefined(value) and value is not None
        }

    def also_used(self) -> list[Any]:
        """Return what a result depends on that the hashed traits do not show. Paths are files."""
        return []

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[Any], str]:
        """Add `also_used` to Nipype's hash of the traits."""
        listed, digest = super().get_hashval(hash_method)
        more = self._get_sorteddict(_as_text(self.also_used()), hash_method=hash_method)
        digest = hashlib.sha256(f"{digest}{more}".encode()).hexdigest()[:32]
        return [*listed, ("also_used", more)], digest


class SeriesInputs(StageInputs):
    """The inputs of a stage that reads a series."""

    series_file = InFile("4D NIfTI, with its .bval, .bvec and .json beside it", mandatory=True)
    bval_file = InFile("b-values, where they are not beside the series")
    bvec_file = InFile("directions in FSL's frame, where they are not beside the series")
    sidecar_file = InFile("JSON with the timings, where it is not beside the series")

    def also_used(self) -> list[Any]:
        """Return the files beside the series. In a MapNode there are several series."""
        images = ensure_list(self.given("series_file").get("series_file", []))
        return [companions(Path(image)) for image in images]


class MaskedInputs(SeriesInputs):
    """The inputs of a stage that reads a series and its mask."""

    mask_file = InFile("brain mask; resampled if it is on another grid", mandatory=True)


class StageOutputs(TraitedSpec):
    """The outputs of every stage."""

    written = traits.List(File(), desc="its derivatives, for WriteDerivatives")


class SeriesOutputs(StageOutputs):
    """The outputs of a stage that writes a series."""

    series_file = File(exists=True, desc="4D NIfTI; the next three lie beside it")
    bval_file = File(exists=True, desc="b-values, in s/mm²")
    bvec_file = File(exists=True, desc="directions, in FSL's frame")
    sidecar_file = File(exists=True, desc="JSON with the timings, and the steps so far")


class Stage(SimpleInterface):
    """A Nipype interface that loads, calls one library function, and saves.

    Subclasses implement `_run`. What they log as information or as a warning reaches the report.
    """

    input_spec: type[StageInputs] = StageInputs
    output_spec: type[StageOutputs] = StageOutputs

    #: For `mem_gb`: how many copies of the float32 series it holds at once.
    copies = 1.0
    #: Whether its node deletes the files that are no connected output, as Nipype's do by default.
    node_is_cleaned = True
    _folder: Path | None = None

    @property
    def workers(self) -> Workers:
        """The stage's threads."""
        return Workers(self.inputs.n_jobs, progress=True)

    @property
    def folder(self) -> Path:
        """Where the stage's files go."""
        return self._folder or Path.cwd()

    @property
    def destination(self) -> Destination:
        """Names and writes its derivatives, each with a sidecar, in `folder`."""
        return Destination(self.folder, {})

    def path(self, name: str) -> Path | None:
        """Return an input file, if it was given."""
        return Path(found[name]) if (found := self.inputs.given(name)) else None

    def named(self, ending: str) -> Path:
        """Name a file in `folder` after the series, so that it never replaces its input."""
        return self.folder / f"{sibling(self.path('series_file') or Path('dwi'), '').name}_{ending}"

    def files(self) -> ImageFiles:
        """Return the files of the input series."""
        image, bval, bvec, sidecar = map(self.path, SERIES_FIELDS)
        return series_files(Path(str(image)), bval=bval, bvec=bvec, json=sidecar)

    def series(self) -> Series:
        """Read the input series."""
        return unpickled(self.inputs.series_file) or read_series(
            self.files(), n_jobs=self.inputs.n_jobs
        )

    def mask(self, grid: Grid) -> Array:
        """Read the input mask, as Booleans (x, y, z) on a grid."""
        mask = unpickled(self.inputs.mask_file)
        return load_mask(Path(self.inputs.mask_file), grid) if mask is None else mask

    def save(self, value: object, name: str) -> Path:
        """Store the inner state of a fit, for later stages."""
        return store.save(value, self.folder / f"{name}.joblib")

    def save_series(self, series: Series, name: str, same_as: Path | None = None) -> dict[str, Any]:
        """Write a series, or link to the image `same_as`, and return the outputs that name it."""
        files = save_series(self.named(name), series, same_as=same_as, n_jobs=self.inputs.n_jobs)
        return dict(zip(SERIES_FIELDS, files.files, strict=True))

    def _run(self) -> dict[str, Any]:
        """Do the work and return the outputs by name."""
        raise NotImplementedError

    def _run_interface(self, runtime: Any) -> Any:
        runtime.account = account = Account()
        cleaned = self.node_is_cleaned and is_node_folder(Path())
        self._folder = _spared_folder() if cleaned else Path.cwd()
        before = set(self.folder.iterdir())
        try:
            with collect_notices(account.notices), measure(account), threadpool_limits(1):
                outputs = {name: _as_text(value) for name, value in self._run().items()}
                self._results.update(delivered(self.inputs, outputs))
        except Exception as error:
            account.error, account.trace = explain(error), traceback.format_exc()
            raise
        account.files = _as_text(sorted(set(self.folder.iterdir()) - before))
        return runtime


def _spared_folder() -> Path:
    """Return an empty folder that outlives Nipype's cleaning of the current node's folder.

    Cleaning would delete the ``.bval`` beside a series of which only ``series_file`` is connected.
    It follows no link, so the files lie beside the node's folder, behind the link ``outputs``.
    """
    folder, link = Path.cwd().with_name(f".{Path.cwd().name}.outputs"), Path.cwd() / "outputs"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    # A DataSink finds the iterables of a file in its path, so that must pass through the node's.
    with suppress(OSError):
        link.symlink_to(Path("..", folder.name))
    return link if link.is_dir() else folder


def _as_text(value: Any) -> Any:
    """Turn paths into strings, the only form in which Nipype hashes a file and not its name."""
    if isinstance(value, list | tuple):
        return [_as_text(item) for item in value]
    return str(value) if isinstance(value, Path) else value
