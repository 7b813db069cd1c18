"""The participant level of a study: every source in one pool, and each subject's report."""

import logging
import time
import uuid
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from filelock import FileLock

from mcshore_bids.engine.log import log_topic
from mcshore_bids.engine.plan import SubjectPlan
from mcshore_bids.engine.plugin import Plugin
from mcshore_bids.engine.pool import Job, Outcome, Pool
from mcshore_bids.engine.preload import preload_module, preload_networkx, preload_numba
from mcshore_bids.engine.source import SourceRun
from mcshore_bids.errors import InputError, MCShoreError, Problems
from mcshore_bids.io.derivatives.dataset import retire_if_outdated
from mcshore_bids.io.derivatives.record import Record, record_paths
from mcshore_bids.io.formats.atomic import write_text
from mcshore_bids.machine import available_memory_mb
from mcshore_bids.settings import Settings

logger = logging.getLogger(__name__)

#: Memory of a worker that draws a report, and of one that only waits for batch jobs.
_REPORT_MB, _DRIVER_MB = 700, 300
#: The most processes that draw one report, and the memory of each but the first.
_REPORT_THREADS, _DRAWER_MB = 4, 200


class StudyRun:
    """Queues sources and reports, and gathers what goes wrong by subject."""

    def __init__(self, settings: Settings, plugin: Plugin) -> None:
        self._settings, self._plugin = settings, plugin
        self._name = f"{time.strftime('%Y%m%d-%H%M%S')}_{uuid.uuid4().hex[:8]}"
        self._pool = Pool(cores=settings.cores, memory_mb=settings.mem_mb or available_memory_mb())
        self._sources: dict[Job, tuple[SubjectPlan, SourceRun]] = {}
        self._reports: dict[Job, str] = {}
        self._problems: dict[str, list[str]] = {}

    def add_subject(self, subject: SubjectPlan) -> None:
        """Save the settings, and queue the subject's usable sources. Its report follows them."""
        settings = self._settings
        self._problems[subject.label] = subject.problems
        if not subject.usable and _has_results(settings, subject.label):
            # A refusal leaves the results of an earlier call as they are.
            return
        log_dir = _log_root(settings, subject.label) / self._name
        write_text(log_dir / "settings.toml", settings.to_toml())
        _retire_records(settings, subject)
        for plan in subject.sources:
            source = SourceRun(plan, self._plugin, log_dir)
            if plan.errors:
                source.record_failure(tuple(plan.errors))
                continue
            memory_mb = plan.memory_mb if self._plugin.is_local else _DRIVER_MB
            job = Job(source.execute, memory_mb, settings.threads if self._plugin.is_local else 1)
            self._sources[job] = subject, source
            self._pool.submit(job)
        self._report_if_done(subject)

    def add_report(self, label: str, errors: Sequence[str] = ()) -> None:
        """Queue a subject's report, ahead of the sources that wait."""
        threads = min(self._settings.threads, _REPORT_THREADS)
        memory_mb = _REPORT_MB + _DRAWER_MB * (threads - 1)
        job = Job(partial(_write_report, self._settings, label, tuple(errors)), memory_mb, threads)
        self._problems.setdefault(label, [])
        self._reports[job] = label
        self._pool.submit(job, first=True)

    def run(self) -> dict[str, list[str]]:
        """Do all that is queued, and return the problems of each subject."""
        if self._sources and self._plugin.is_local:
            preload_numba()
            preload_networkx()
        with self._pool:
            if self._sources:
                self._pool.start()
            # A series begins by unpacking its image on one core, which leaves another for this.
            preload_module("reports.participant")
            for job, outcome in self._pool.outcomes():
                if job in self._sources:
                    self._finish(*self._sources.pop(job), outcome)
                elif outcome.error:
                    self._problems[self._reports[job]].append(f"The report failed. {outcome.error}")
        return self._problems

    def _finish(self, subject: SubjectPlan, source: SourceRun, outcome: Outcome) -> None:
        name, errors = source.plan.source.name, outcome.value or ()
        if outcome.error:
            errors = (outcome.error,)
            logger.error("%s: %s", name, outcome.error)
            # On a full disk the record still says "running", which nothing trusts either.
            with suppress(OSError, MCShoreError):
                source.record_failure(errors)
        self._problems[subject.label] += [f"{name}: {error}" for error in errors]
        self._report_if_done(subject)

    def _report_if_done(self, subject: SubjectPlan) -> None:
        if all(other is not subject for other, _ in self._sources.values()):
            self.add_report(subject.label, _unrecorded(subject))


def _has_results(settings: Settings, label: str) -> bool:
    return any(map(_is_complete, record_paths(settings.output_dir, label)))


def _is_complete(path: Path) -> bool:
    record = Problems().attempt(Record.read, path)
    return bool(record and record.complete)


def _unrecorded(subject: SubjectPlan) -> list[str]:
    """Return the problems that no record holds, since a refused series keeps a complete one."""
    kept = (plan for plan in subject.sources if _is_complete(plan.destination().record_path))
    return [*subject.errors, *(error for plan in kept for error in plan.errors)]


def _log_root(settings: Settings, label: str) -> Path:
    return settings.output_dir / f"sub-{label}" / "log"


def _write_report(settings: Settings, label: str, errors: Sequence[str], threads: int) -> None:
    start = time.perf_counter()
    # Imported here, so that a dry run and a wrong call do not wait for Matplotlib.
    from mcshore_bids.reports.participant import write_participant_report

    # With the lock, the last job to finish a source of this subject is the last to report.
    with FileLock(_log_root(settings, label) / ".report.lock"), log_topic(f"sub-{label}"):
        write_participant_report(settings.output_dir, label, errors=errors, threads=threads)
        logger.debug("report: %.1f s", time.perf_counter() - start)


def _retire_records(settings: Settings, subject: SubjectPlan) -> None:
    renewed = {plan.destination().record_path for plan in subject.sources}
    inputs = {str(path) for plan in subject.usable for path in plan.source.images}
    for path in set(record_paths(settings.output_dir, subject.label)) - renewed:
        with suppress(InputError):
            retire_if_outdated(Record.read(path), inputs)
