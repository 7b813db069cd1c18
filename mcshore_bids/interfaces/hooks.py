"""The user's own preprocessing commands: parsing them, running them, checking what they wrote."""

import logging
import os
import re
import shlex
import shutil
import subprocess
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.errors import InputError, MCShoreError, ModelError
from mcshore_bids.imaging.series import Series
from mcshore_bids.io.bids import raw
from mcshore_bids.io.formats import atomic
from mcshore_bids.io.formats.frames import fsl_to_scanner
from mcshore_bids.io.formats.images import read_header, read_volumes, same_grid
from mcshore_bids.model.acquisition import Acquisition

logger = logging.getLogger(__name__)

_FILES = {
    "input": "input.nii",
    "output": "output.nii",
    "bval": "input.bval",
    "bvec": "input.bvec",
    "json": "input.json",
    "mask": "mask.nii",
    "output_bvec": "output.bvec",
}
_PLACEHOLDER = re.compile(r"\{(" + "|".join(_FILES) + r")\}")
_SHELL_WORDS = {"|", "||", "&&", ";", "&", "<", ">", ">>", "2>", "2>&1"}
_QUOTED_CHARACTERS = 1500


@dataclass(frozen=True)
class Hook:
    """A command as the user typed it, and its words. The first is the program's full path."""

    command: str
    words: tuple[str, ...]

    @classmethod
    def parse(cls, command: str) -> "Hook":
        """Split a command by the shell's rules of quoting, and find its program."""
        try:
            words = shlex.split(command)
        except ValueError as error:
            raise _failure(command, f"cannot be split into words ({error})") from error
        if missing := [name for name in ("{input}", "{output}") if name not in command]:
            example = "Write it as in 'mrdegibbs {input} {output}'"
            raise _failure(command, f"lacks {' and '.join(missing)}. {example}")
        if operators := [word for word in words if word in _SHELL_WORDS]:
            raise _failure(command, f"holds {operators[0]}, but no shell runs it. Use a script")
        if (program := shutil.which(Path(words[0]).expanduser())) is None:
            raise _failure(command, f"cannot start: {words[0]} was not found, or is not executable")
        return cls(command, (str(Path(program).absolute()), *words[1:]))

    @property
    def files(self) -> list[str]:
        """The program, and the arguments that name files, such as a script."""
        return [str(Path(word).absolute()) for word in self.words if os.path.isfile(word)]  # noqa: PTH113

    def arguments(self, paths: Mapping[str, Path]) -> list[str]:
        """Fill in the placeholders. Whatever a path holds, it stays within its word."""
        return [_PLACEHOLDER.sub(lambda found: str(paths[found[1]]), word) for word in self.words]


def run_hook(hook: Hook, series: Series, mask: Array, *, folder: Path, cwd: Path) -> Series:
    """Pass a series through a command that runs in `cwd`. Its output is kept in ``hook.log``."""
    if series.slice_groups and "{output_bvec}" in hook.command:
        raise _failure(hook.command, "returns one table, but the slices have tables of their own")
    with TemporaryDirectory(dir=folder) as scratch:
        paths = {name: Path(scratch, file) for name, file in _FILES.items()}
        acquisition, grid = series.acquisition, series.grid
        atomic.write_image(paths["input"], series.data, grid)
        atomic.write_image(paths["mask"], mask, grid)
        atomic.write_json(paths["json"], raw.timing_metadata(acquisition))
        raw.write_gradients(paths["input"].with_suffix(""), acquisition, grid.affine)
        _execute(hook, paths, folder / "hook.log", cwd)
        data = _read_output(hook, paths["output"], series)
        if "{output_bvec}" in hook.command:
            acquisition = _read_directions(hook, paths["output_bvec"], series)
    _check_values(hook, series.data, data, mask)
    return replace(series, data=data, acquisition=acquisition, phase=None)


def _execute(hook: Hook, paths: Mapping[str, Path], log: Path, cwd: Path) -> None:
    with log.open("wb") as stream:
        try:
            status = subprocess.run(
                hook.arguments(paths),
                cwd=cwd,
                stdin=subprocess.DEVNULL,
                stdout=stream,
                stderr=subprocess.STDOUT,
            ).returncode
        except OSError as error:
            raise _failure(hook.command, f"cannot start: {error.strerror}") from error
    if status:
        ending = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
        said = log.read_bytes()[-_QUOTED_CHARACTERS:].decode(errors="replace").strip()
        raise _failure(hook.command, f"{ending}. It said: {said}" if said else ending)


def _read_output(hook: Hook, path: Path, series: Series) -> Array:
    # FSL's programs choose the extension themselves.
    found = [each for each in (path, path.with_suffix(".nii.gz")) if each.exists()]
    if not found:
        raise _failure(hook.command, "wrote nothing to {output}")
    try:
        header = read_header(found[0])
        if header.volumes != (volumes := len(series.acquisition)):
            raise _failure(hook.command, f"turned {volumes} volumes into {header.volumes}")
        if not same_grid(header.grid, series.grid):
            cause = "changed the voxel grid. Its output must keep the input's size and orientation"
            raise _failure(hook.command, cause)
        return read_volumes([header])
    except InputError as error:
        raise _failure(hook.command, f"wrote an unusable image: {error.cause}") from error


def _read_directions(hook: Hook, path: Path, series: Series) -> Acquisition:
    try:
        bvecs = fsl_to_scanner(np.loadtxt(path, ndmin=2).T, series.grid.affine)
        return series.acquisition.replace(bvecs=bvecs)
    except (OSError, ValueError, ModelError) as error:
        cause = "did not write three rows with a direction for each volume to {output_bvec}"
        raise _failure(hook.command, cause) from error


def _check_values(hook: Hook, before: Array, after: Array, mask: Array) -> None:
    usable = _usable(before) & mask
    lost = np.count_nonzero(usable & ~_usable(after))
    if lost and lost == usable.sum():
        raise _failure(hook.command, "left the whole brain zero, NaN or infinite")
    if lost:
        logger.warning("The hook `%s` left %d brain voxels without signal.", hook.command, lost)


def _usable(data: Array) -> Array:
    return np.array([np.isfinite(slab).all(axis=-1) & slab.any(axis=-1) for slab in data])


def _failure(command: str, cause: str) -> MCShoreError:
    return MCShoreError(f"The hook `{command}` {cause.rstrip('.')}.")
