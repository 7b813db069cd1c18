"""Reading the file of ``--use-plugin``, which hands each stage to a batch system."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml
from nipype.pipeline import plugins
from nipype.pipeline.plugins.base import SGELikeBatchManagerBase

from mcshore_bids.errors import InputError
from mcshore_bids.io.text import read_text

#: Plugins that run on this machine. The pool does their work, and survives a killed worker.
_LOCAL = ("Linear", "MultiProc", "LegacyMultiProc")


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
    if name not in (known := [*_LOCAL, *_batch_plugins()]):
        cause = f"{name} is not a Nipype plugin that waits for its jobs"
        raise InputError(path, cause, f"Choose from {', '.join(known)}.")
    if not isinstance(arguments, dict):
        raise InputError(path, "plugin_args is not a mapping", example)
    for key, kinds in {"n_procs": int, "memory_gb": int | float}.items():
        value: Any = arguments.get(key, 1)
        if not isinstance(value, kinds) or value <= 0:  # type: ignore[arg-type]
            raise InputError(path, f"{key} must be a number above 0, not {value!r}")
    return Plugin(name, arguments)


def _batch_plugins() -> list[str]:
    return sorted(
        name.removesuffix("Plugin")
        for name, member in vars(plugins).items()
        if isinstance(member, type) and issubclass(member, SGELikeBatchManagerBase)
    )
