"""What every builder shares: its settings, its nodes' resources, and short ways to connect them."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from nipype.interfaces.utility import IdentityInterface
from nipype.pipeline.engine import Node, Workflow
from traits.api import TraitError

from mcshore_bids.errors import MCShoreError
from mcshore_bids.interfaces import WriteDerivatives
from mcshore_bids.interfaces.base import SERIES_FIELDS, Stage
from mcshore_bids.io.derivatives.naming import Destination
from mcshore_bids.settings import SERIES_KEYS, Settings

#: A worker's libraries, templates and chunks of voxels, whatever the size of the series.
BASE_GB = 0.6
#: The size of a series as float32 that a builder assumes: 2.5 mm voxels and 300 volumes.
USUAL_SERIES_GB = 0.5
#: The fields by which most stages take their data.
SCAN_FIELDS = (*SERIES_FIELDS, "mask_file")


class StageNode(Node):
    """A node that keeps all files of its stage. Nipype's hash decides whether it is up to date.

    Attributes
    ----------
    reused
        Whether it was up to date when it was asked. None until then.
    """

    reused: bool | None = None

    def __init__(self, stage: Stage, name: str, **resources: Any) -> None:
        super().__init__(stage, name, **resources)
        self.config = {"execution": {"remove_unnecessary_outputs": False}}
        stage.node_is_cleaned = False

    def is_cached(self, rm_outdated: bool = False) -> tuple[bool, bool]:
        """Return whether there is a result, and whether it is current. Every plugin asks first."""
        current = not self.interface.always_run and all(super().is_cached(rm_outdated))
        self.reused = current and self._has_its_files()
        if not self.reused:
            # A batch plugin would take the old result for the new, if the job were cancelled.
            Path(self.output_dir(), f"result_{self.name}.pklz").unlink(missing_ok=True)
        return self.reused, self.reused

    def _has_its_files(self) -> bool:
        """Nipype does not notice a deleted file, and clusters purge their scratch folders."""
        try:
            return all(Path(file).exists() for file in self.result.runtime.account.files)
        except (TraitError, AttributeError, OSError, EOFError):
            return False


def settings_for(
    settings: Settings | None, options: Mapping[str, Any], keys: Collection[str]
) -> Settings:
    """Return a builder's settings: its keyword arguments over `settings` over the defaults.

    Raises
    ------
    MCShoreError
        If a keyword is wrong, or is neither among `keys` nor ``omp_nthreads``.
    """
    if settings and not options:
        return settings
    if foreign := sorted(set(options) - {*keys, "omp_nthreads"}):
        raise MCShoreError(
            f"This workflow does not take {', '.join(foreign)}; it takes {', '.join(keys)}."
        )
    # A plugin refuses a node that asks for more cores than it has, so the default is one.
    threads = options.get("omp_nthreads") or (settings.threads if settings else 1)
    given = settings.to_dict() if settings else {}
    given |= {"methods" if key == "method" else key: value for key, value in options.items()}
    return Settings.from_dict({**given, "nprocs": threads, "omp_nthreads": threads})


@dataclass(frozen=True)
class Wiring:
    """A workflow while it is built.

    Attributes
    ----------
    destination
        Where BIDS derivatives go, if any are wanted.
    series_gb
        The size of the series as float32, from which each node's `mem_gb` follows.
    """

    workflow: Workflow
    settings: Settings
    destination: Destination | None
    series_gb: float

    def node(self, stage: Stage, name: str) -> Node:
        """Return a stage's node, with its threads and its memory."""
        stage.inputs.n_jobs = threads = self.settings.threads
        memory = BASE_GB + stage.copies * self.series_gb
        return StageNode(stage, name, n_procs=threads, mem_gb=memory)

    def sink(self, node: Node, series: Node | Workflow, *keys: str, name: str = "") -> None:
        """Send a node's derivatives to `destination`, if there is one.

        Their sidecars list the series' settings and `keys`. `series` gives ``series_file``.
        """
        if self.destination:
            metadata = {"Settings": self.settings.to_dict((*SERIES_KEYS, *keys))}
            folder = replace(self.destination, metadata=metadata | dict(self.destination.metadata))
            sink = self.node(WriteDerivatives(folder=folder), f"write_{name or node.name}")
            # Copying is quicker than waiting in a batch system's queue.
            sink.run_without_submitting = True
            self.link(node, sink, ("written", "in_files"))
            self.link(series, sink, "series_file")

    def port(self, name: str, fields: Iterable[str]) -> Node:
        """Add the ``inputnode`` or the ``outputnode``."""
        node = Node(
            IdentityInterface(list(fields), mandatory_inputs=False), name, n_procs=1, mem_gb=0.1
        )
        self.workflow.add_nodes([node])
        return node

    def link(
        self, origin: Node | Workflow, target: Node | Workflow, *fields: str | tuple[str, str]
    ) -> None:
        """Connect fields that have one name at both ends, or pairs of names."""
        outputs = "outputnode." if isinstance(origin, Workflow) else ""
        inputs = "inputnode." if isinstance(target, Workflow) else ""
        pairs = [(field, field) if isinstance(field, str) else field for field in fields]
        self.workflow.connect([(origin, target, [(outputs + a, inputs + b) for a, b in pairs])])
