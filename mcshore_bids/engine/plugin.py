"""Reading the file of ``--use-plugin``, which hands each stage to a batch system."""

import math
import re
import shutil
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from mcshore_bids.errors import InputError, MCShoreError
from mcshore_bids.io.formats.text import read_text

#: Plugins that run on this machine. The pool does their work, and survives a killed worker.
_LOCAL = ("Linear", "MultiProc", "LegacyMultiProc")
#: The plugins that wait for their jobs, and the program by which each submits them.
_SUBMITTERS = {
    "Condor": "condor_qsub",
    "LSF": "bsub",
    "OAR": "oarsub",
    "PBS": "qsub",
    "SGE": "qsub",
    "SLURM": "sbatch",
}
_NUMBERS = {"n_procs": int, "memory_gb": float, "max_jobs": int, "max_tries": int}
_TEXTS = ("template", "sbatch_args", "qsub_args", "bsub_args", "oarsub_args")


@dataclass(frozen=True)
class Plugin:
    """A Nipype plugin by name, with its arguments."""

    name: str = "Linear"
    arguments: dict[str, Any] = field(default_factory=dict)

    @property
    def is_local(self) -> bool:
        """Whether the stages run on this machine."""
        return self.name in _LOCAL

    @property
    def cores(self) -> int | None:
        """The limit on cores that a local plugin was given."""
        return self.arguments.get("n_procs") if self.is_local else None

    @property
    def memory_mb(self) -> int | None:
        """The limit on memory that a local plugin was given."""
        gigabytes = self.arguments.get("memory_gb") if self.is_local else None
        return round(1000 * gigabytes) if gigabytes else None

    def check(self, work_dir: Path) -> None:
        """Raise if no job could be submitted from this machine and work folder."""
        if self.is_local:
            return
        if not shutil.which(program := _SUBMITTERS[self.name]):
            raise MCShoreError(f"The {self.name} plugin needs {program}, which is not on the PATH.")
        if unsafe := re.search(r"[^\w@%+=:,./-]", str(work_dir)):
            cause = f"it holds {unsafe[0]!r}, and Nipype hands it to {program} through a shell"
            raise InputError(work_dir, cause, "Give -w a folder with a plainer path.")


def read_plugin(path: Path) -> Plugin:
    """Read a YAML file with the keys ``plugin`` and, optionally, ``plugin_args``."""
    example = "Write, for example: {plugin: SLURM, plugin_args: {sbatch_args: --mem=4G}}"
    try:
        content = yaml.safe_load(read_text(path))
    except yaml.YAMLError as error:
        raise InputError(path, f"it is not valid YAML ({error})", example) from error
    if not isinstance(content, dict) or not isinstance(content.get("plugin"), str):
        raise InputError(path, "it names no plugin", example)
    name, arguments = content["plugin"], content.get("plugin_args") or {}
    if name not in (known := [*_LOCAL, *_SUBMITTERS]):
        cause = f"{name} is not a Nipype plugin that waits for its jobs"
        raise InputError(path, cause, f"Choose from {', '.join(known)}.")
    if not isinstance(arguments, dict):
        raise InputError(path, "plugin_args is not a mapping", example)
    if problems := [text for item in arguments.items() if (text := _problem(*item))]:
        raise InputError(path, "; ".join(problems), example)
    return Plugin(name, arguments)


def _problem(key: str, value: Any) -> str | None:
    if key in _NUMBERS and not (type(value) in {int, _NUMBERS[key]} and 0 < value < math.inf):
        return f"{key} must be a number above 0, without quotes, not {value!r}"
    if key in _TEXTS and not isinstance(value, str):
        return f"{key} must be one string, not {value!r}"
    return None
