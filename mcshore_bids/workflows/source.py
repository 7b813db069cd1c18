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

from mcshore_bids.interfaces.base import Account, Stage, explain
from mcshore_bids.io.dataset import remove_stale_files
from mcshore_bids.io.record import Record, StageUsage, file_names
from mcshore_bids.workflows.log import speaking_of
from mcshore_bids.workflows.participant import init_source_wf
from mcshore_bids.workflows.plan import SourcePlan
from mcshore_bids.workflows.plugin import Plugin

logger = logging.getLogger(__name__)

#: Set in full, so that a user's nipype.cfg cannot break resuming.
_EXECUTION = {
    "crashfile_format": "txt",
    "create_report": False,
    "hash_method": "timestamp",
    "remove_node_directories": False,
    # It would delete each stage's account, and put the wiring of later stages in the hash.
    "remove_unnecessary_outputs": False,
    "stop_on_first_crash": False,
    "stop_on_first_rerun": False,
    "write_provenance": False,
}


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
        with speaking_of(plan.source.name, said=plan.notices), self._locked(wait=True):
            logger.info("Starting, with %d %s.", threads, "thread" if threads == 1 else "threads")
            progress = _Progress(plan.record())
            try:
                self._run(init_source_wf(plan), progress)
            except Exception as error:
                logger.debug("The workflow failed.", exc_info=True)
                progress.update(errors=progress.record.errors or (explain(error),))
            if not progress.record.errors:
                remove_stale_files(progress.record)
            progress.update(status="failed" if progress.record.errors else "complete")
        return progress.record.errors

    def record_failure(self, errors: tuple[str, ...]) -> None:
        """Record a failure of the checks or of the worker, unless another job has taken over."""
        with suppress(Timeout), self._locked(wait=False):
            record = self.plan.record()
            if not self.plan.errors and record.path.exists():
                # The worker's record lists what it had finished.
                left = Record.read(record.path)
                record = left if left.status == "running" else record
            replace(record, status="failed", errors=errors).write()

    def clean_up(self) -> None:
        """Delete the intermediate results, unless another job is using them."""
        with suppress(Timeout), self._locked(wait=False):
            shutil.rmtree(self.work_dir, ignore_errors=True)

    def _run(self, workflow: Workflow, progress: "_Progress") -> None:
        workflow.base_dir = str(self.work_dir)
        workflow.config["execution"] = _EXECUTION | {"crashdump_dir": str(self.log_dir)}
        if self.plan.settings.write_graph:
            _write_graph(workflow, self.log_dir / f"{self.plan.source.name}_graph.dot")
        self.work_dir.mkdir(parents=True, exist_ok=True)
        # Nipype returns to the current folder after each node, and that may be closed to us.
        os.chdir(self.work_dir)
        _forget_broken_stages(workflow)
        name, arguments = self.plugin.name, self.plugin.arguments
        if self.plugin.is_local:
            name, arguments = "Linear", {}
        elif "LOGNAME" not in os.environ:
            # Nipype names batch jobs after it.
            os.environ["LOGNAME"] = getpass.getuser()
        workflow.run(plugin=name, plugin_args=arguments | {"status_callback": progress.notify})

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
        self._started: dict[str, float] = {}
        self.update()

    def update(self, **changes: Any) -> None:
        self.record = replace(self.record, **changes)
        self.record.write()

    def notify(self, node: Node, status: str) -> None:
        """Receive Nipype's news of a node. It announces the end of skipped nodes too."""
        if not isinstance(node.interface, Stage):
            return
        if status == "start":
            account = Account.read(Path(node.output_dir()))
            self._started[node.fullname] = account.finished if account else 0.0
            logger.debug("%s: starting", node.name)
        elif node.fullname in self._started:
            earlier = self._started.pop(node.fullname)
            if account := Account.read(Path(node.output_dir())):
                self._take(node.name, account, cached=account.finished == earlier)

    def _take(self, name: str, account: Account, *, cached: bool) -> None:
        record = self.record
        for notice in account.notices:
            logger.log(logging.getLevelNamesMapping()[notice.level.upper()], "%s", notice.text)
        if account.error:
            logger.error("%s failed: %s", name, account.error)
            logger.debug("%s", account.trace)
        elif cached:
            logger.info("%s: reused", name)
        else:
            logger.info("%s: %.1f s, %.0f MB", name, account.seconds, account.peak_mb)
        errors = [f"Stage {name} failed. {account.error}"] if account.error else []
        self.update(
            files=tuple(sorted({*record.files, *file_names(account.written)})),
            notices=tuple(dict.fromkeys([*record.notices, *account.notices])),
            errors=(*record.errors, *errors),
            stages=(*record.stages, StageUsage(name, account.seconds, account.peak_mb, cached)),
        )


def _forget_broken_stages(workflow: Workflow) -> None:
    """Make Nipype run again each stage whose files were since deleted or overwritten.

    Nipype compares a node's inputs, but never looks whether its outputs are still there.
    """
    for name in workflow.list_node_names():
        folder = Path(workflow.base_dir, workflow.name, *name.split("."))
        if isinstance(workflow.get_node(name).interface, Stage) and folder.exists():
            account = Account.read(folder)
            if account is None or not account.is_intact():
                shutil.rmtree(folder)


def _write_graph(workflow: Workflow, path: Path) -> None:
    drawn = shutil.which("dot") is not None
    workflow.write_graph(str(path), graph2use="hierarchical", format="svg" if drawn else "dot")
    if not drawn:
        logger.warning("Graphviz is not installed, so %s was not drawn as SVG.", path.name)
