"""What every builder shares: its settings, its nodes' resources, and short ways to connect them."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from nipype.interfaces.utility import IdentityInterface
from nipype.pipeline.engine import Node, Workflow

from mcshore_bids.errors import MCShoreError
from mcshore_bids.interfaces.account import Account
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
    """A node that is up to date only while the files that its stage made are still as they were.

    Nipype compares a node's inputs, but never looks at its outputs.

    Attributes
    ----------
    reused
        Whether it was up to date when its turn came. None until then.
    """

    reused: bool | None = None

    def is_cached(self, rm_outdated: bool = False) -> tuple[bool, bool]:
        """Return whether there is a result, and whether it is current. Every plugin asks first."""
        folder = Path(self.output_dir())
        account = Account.read(folder)
        self.reused = bool(account and account.is_intact() and all(super().is_cached(rm_outdated)))
        if not self.reused:
            # A batch plugin would take the old result for the new, if the job were cancelled.
            Account.forget(folder)
            (folder / f"result_{self.name}.pklz").unlink(missing_ok=True)
        return self.reused, self.reused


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

    def node(self, stage: Stage, name: str, *keys: str) -> Node:
        """Return a stage's node. Its derivatives will list the series' settings and `keys`.

        A stage is given only the settings that bear on it, so that no others make it run again.
        """
        stage.inputs.n_jobs = threads = self.settings.threads
        if self.destination and hasattr(stage.inputs, "destination"):
            metadata = {"Settings": self.settings.to_dict((*SERIES_KEYS, *keys))}
            stage.inputs.destination = replace(
                self.destination, metadata=metadata | dict(self.destination.metadata)
            )
        memory = BASE_GB + stage.copies * self.series_gb
        return StageNode(stage, name, n_procs=threads, mem_gb=memory)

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
