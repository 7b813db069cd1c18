"""Running the workflow of one source in a worker, and keeping its record true meanwhile."""

import getpass
import logging
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from nipype.pipeline.engine import Node, Workflow

from mcshore_bids.engine.log import log_topic
from mcshore_bids.engine.plan import SourcePlan
from mcshore_bids.engine.plugin import Plugin
from mcshore_bids.engine.reuse import fingerprint, hash_inputs, still_current
from mcshore_bids.errors import InputError
from mcshore_bids.interfaces import WriteDerivatives
from mcshore_bids.interfaces.account import Account, explain
from mcshore_bids.io.derivatives.dataset import remove_stale_files
from mcshore_bids.io.derivatives.record import Record, StageUsage, file_names
from mcshore_bids.reports.verdict import write_verdict
from mcshore_bids.workflows.wiring import StageNode

logger = logging.getLogger(__name__)

#: Set in full, so that a user's nipype.cfg cannot break resuming.
_EXECUTION = {
    "crashfile_format": "txt",
    "create_report": False,
    "hash_method": "timestamp",
    "local_hash_check": True,
    "remove_node_directories": False,
    "stop_on_first_crash": False,
    "stop_on_first_rerun": False,
    "write_provenance": False,
}
_NO_ACCOUNT = (
    "It left no result, as when the disk is full, or a scheduler ends a job for its time or "
    "memory. Run the same command again to resume."
)


@dataclass(frozen=True)
class SourceRun:
    """One source's part in a run.

    Attributes
    ----------
    log_dir
        The subject's folder for this run's settings, graphs and crash reports.
    """

    plan: SourcePlan
    plugin: Plugin
    log_dir: Path

    @property
    def work_dir(self) -> Path:
        """The folder of the source's intermediate results."""
        return self.plan.settings.work_root / self.plan.source.name

    def execute(self, threads: int) -> tuple[str, ...]:
        """Run every stage that is not up to date, and return what went wrong."""
        if not self.plugin.is_local:
            threads = self.plan.settings.omp_nthreads or 1
        settings = replace(self.plan.settings, nprocs=threads, omp_nthreads=None)
        plan = replace(self.plan, settings=settings)
        with log_topic(plan.source.name, said=plan.notices), self._locked(wait=True):
            workflow = plan.workflow()
            if settings.write_graph:
                _write_graph(workflow, self.log_dir / f"{plan.source.name}_graph.dot")
            inputs_hash = hash_inputs(workflow)
            # Whoever names a work folder may want the intermediate results as well.
            wanted = settings.work_dir and not self.work_dir.exists()
            record = None if wanted else still_current(plan.record(), inputs_hash)
            if record:
                logger.info("Its outputs are up to date.")
            else:
                logger.info("Starting, with %d thread%s.", threads, "s" * (threads > 1))
                record = self._compute(workflow, plan.record(), inputs_hash)
            record.write()
            if record.complete and settings.work_dir is None:
                shutil.rmtree(self.work_dir, ignore_errors=True)
        return record.errors

    def record_failure(self, errors: tuple[str, ...]) -> None:
        """Record a failure of the checks or of the worker, unless another job has taken over.

        A series that the checks refuse keeps the results that an earlier run completed.
        """
        with suppress(Timeout), self._locked(wait=False):
            record = self.plan.record()
            with suppress(InputError):
                earlier = Record.read(record.path)
                if self.plan.errors and earlier.complete:
                    return
                # The worker's record lists what it had finished.
                if not self.plan.errors and earlier.status == "running":
                    record = earlier
            replace(record, status="failed", errors=errors).write()

    def _compute(self, workflow: Workflow, planned: Record, inputs_hash: str) -> Record:
        progress = _Progress(planned)
        try:
            self._run(workflow, progress)
            write_verdict(progress.record)
        except Exception as error:
            logger.debug("The workflow failed.", exc_info=True)
            errors = progress.record.errors or (explain(error),)
            return replace(progress.record, status="failed", errors=errors)
        record = progress.record
        remove_stale_files(record)
        return replace(record, status="complete", fingerprint=fingerprint(record, inputs_hash))

    def _run(self, workflow: Workflow, progress: "_Progress") -> None:
        workflow.base_dir = str(self.work_dir)
        workflow.config["execution"] = _EXECUTION | {"crashdump_dir": str(self.log_dir)}
        self.work_dir.mkdir(parents=True, exist_ok=True)
        # Nipype returns to the current folder after each node, and that may be closed to us.
        os.chdir(self.work_dir)
        if self.plugin.is_local:
            workflow.run("Linear", {"status_callback": progress.notify})
            return
        if "LOGNAME" not in os.environ:
            # Nipype names batch jobs after it.
            os.environ["LOGNAME"] = getpass.getuser()
        workflow.run(self.plugin.name, self.plugin.arguments | {"status_callback": progress.notify})

    @contextmanager
    def _locked(self, *, wait: bool) -> Iterator[None]:
        """Keep other jobs from this source's outputs and intermediate results."""
        name, given = f".{self.plan.source.name}.lock", self.plan.settings.work_dir
        with ExitStack() as held:
            for folder in [self.log_dir.parent, *([given] if given else [])]:
                folder.mkdir(parents=True, exist_ok=True)
                lock = FileLock(folder / name)
                try:
                    held.enter_context(lock.acquire(timeout=0))
                except Timeout:
                    if not wait:
                        raise
                    logger.info("Another job is working on this series. Waiting for it.")
                    held.enter_context(lock.acquire(poll_interval=0.2))
            yield


class _Progress:
    """Takes each stage's account into the log and the record, whether it ran or was cached."""

    def __init__(self, record: Record) -> None:
        self.record = record
        self.update()

    def update(self, **changes: Any) -> None:
        self.record = replace(self.record, **changes)
        self.record.write()

    def notify(self, node: Node, status: str) -> None:
        """Receive Nipype's news of a node, in any order. It announces skipped nodes too."""
        if not isinstance(node, StageNode) or node.name in {s.name for s in self.record.stages}:
            return
        if status == "start":
            logger.debug("%s: starting", node.name)
        elif node.reused is not None or status == "exception":
            self._take(node.name, *_outcome(node), cached=bool(node.reused))

    def _take(self, name: str, account: Account, written: list[str], *, cached: bool) -> None:
        record = self.record
        for notice in account.notices:
            logger.log(logging.getLevelNamesMapping()[notice.level.upper()], "%s", notice.text)
        if account.error:
            logger.error("%s failed: %s", name, account.error)
            logger.debug("%s", account.trace)
        elif cached:
            logger.debug("%s: reused", name)
        else:
            logger.debug("%s: %.1f s, %.0f MB", name, account.seconds, account.peak_mb)
        errors = [f"Stage {name} failed. {account.error}"] if account.error else []
        notices = [replace(notice, stage=name) for notice in account.notices]
        self.update(
            files=tuple(sorted({*record.files, *file_names(written)})),
            notices=tuple(dict.fromkeys([*record.notices, *notices])),
            errors=(*record.errors, *errors),
            stages=(*record.stages, StageUsage(name, account.seconds, account.peak_mb, cached)),
        )


def _outcome(node: StageNode) -> tuple[Account, list[str]]:
    """Return a node's account and the derivatives that it delivered, if it left a result."""
    # A node that was never asked may still hold the result of an earlier run.
    if node.reused is not None:
        with suppress(OSError, EOFError, AttributeError):
            result = node.result
            delivered = isinstance(node.interface, WriteDerivatives) and result.outputs
            return result.runtime.account, list(result.outputs.written) if delivered else []
    return Account(error=_NO_ACCOUNT), []


def _write_graph(workflow: Workflow, path: Path) -> None:
    drawn = shutil.which("dot") is not None
    workflow.write_graph(str(path), graph2use="hierarchical", format="svg" if drawn else "dot")
    if not drawn:
        logger.warning("Graphviz is not installed, so %s was not drawn as SVG.", path.name)
