"""Running jobs in worker processes, within a budget of cores and memory.

Nipype's MultiProc plugin waits for ever when a worker is killed, and starts every node afresh.
Here a worker runs a whole job, and its death is an outcome like any other.
"""

import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any

import psutil

from mcshore_bids.interfaces.account import explain

logger = logging.getLogger(__name__)

# A forked worker starts with every library loaded. System libraries make that unsafe on macOS.
_CONTEXT: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
_STOP_SIGNALS = {signal.SIGINT, signal.SIGTERM}


@dataclass(frozen=True, eq=False)
class Job:
    """A function of the number of threads that it may use, and the memory that it needs."""

    function: Callable[[int], Any]
    memory_mb: int
    max_threads: int = 1


@dataclass(frozen=True)
class Outcome:
    """What a job returned, or why it did not."""

    value: Any = None
    error: str = ""


@dataclass(frozen=True)
class _Worker:
    job: Job
    threads: int
    process: BaseProcess
    results: Connection


class Pool:
    """A queue of jobs. Leaving its ``with`` block kills the workers that still run."""

    def __init__(self, *, cores: int, memory_mb: int) -> None:
        self._cores, self._memory_mb = cores, memory_mb
        self._waiting: deque[Job] = deque()
        self._running: list[_Worker] = []

    def __enter__(self) -> "Pool":
        return self

    def __exit__(self, *exception: object) -> None:
        for worker in self._running:
            _kill_tree(worker.process.pid)
            worker.process.join()

    def submit(self, job: Job, *, first: bool = False) -> None:
        """Queue a job. This may be called while `outcomes` is being read."""
        self._waiting.insert(0 if first else len(self._waiting), job)

    def start(self) -> None:
        """Start the queued jobs for which there is room, and return at once."""
        while self._waiting and (threads := self._threads_for(self._waiting[0])):
            self._start(self._waiting.popleft(), threads)

    def outcomes(self) -> Iterator[tuple[Job, Outcome]]:
        """Run the queue, and yield each job as it ends."""
        while self._waiting or self._running:
            self.start()
            # A dead worker's pipe may be held open by its children, so look at the process too.
            ready = wait([worker.results for worker in self._running], timeout=1)
            for worker in list(self._running):
                if worker.results in ready or not worker.process.is_alive():
                    outcome = _collect(worker)
                    self._running.remove(worker)
                    yield worker.job, outcome

    def _threads_for(self, job: Job) -> int:
        """Return the threads for a job that starts now, or 0 if it must wait."""
        cores = self._cores - sum(worker.threads for worker in self._running)
        memory = self._memory_mb - sum(worker.job.memory_mb for worker in self._running)
        at_once = min(len(self._waiting), cores, memory // job.memory_mb)
        if at_once < 1 and self._running:
            return 0
        return min(job.max_threads, cores // max(at_once, 1))

    def _start(self, job: Job, threads: int) -> None:
        results, sender = _CONTEXT.Pipe(duplex=False)
        process = _CONTEXT.Process(target=_work, args=(job, threads, sender))
        # A stop that arrived between these lines would leave a worker that nobody knows of.
        signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
        try:
            process.start()
            self._running.append(_Worker(job, threads, process, results))
        finally:
            sender.close()
            signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)


def _work(job: Job, threads: int, sender: Connection) -> None:
    # Ctrl-C reaches the whole process group, and the parent alone answers it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
    threading.Thread(target=_die_with_parent, daemon=True).start()
    try:
        outcome = Outcome(job.function(threads))
    except Exception as error:
        logger.debug("The worker failed.", exc_info=True)
        outcome = Outcome(error=explain(error))
    sender.send(outcome)


def _die_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        _kill_tree(os.getpid())


def _kill_tree(pid: int | None) -> None:
    """Kill a process with the programs that it started, such as a hook."""
    with suppress(psutil.NoSuchProcess):
        root = psutil.Process(pid)
        children = root.children(recursive=True)
        # A worker that outlived its hook would record the hook's death as a failure.
        for process in [*children, root] if pid == os.getpid() else [root, *children]:
            with suppress(psutil.NoSuchProcess):
                process.kill()


def _collect(worker: _Worker) -> Outcome:
    outcome = None
    with worker.results, suppress(EOFError, OSError):
        if worker.results.poll():
            outcome = worker.results.recv()
    worker.process.join()
    return outcome or Outcome(error=_cause_of_death(worker.process.exitcode or 0))


def _cause_of_death(code: int) -> str:
    if code >= 0:
        return f"The worker ended unexpectedly, with status {code}."
    cause = f"The worker was killed by {signal.Signals(-code).name}"
    if code == -signal.SIGKILL:
        cause += ", which usually means that memory ran out. Allow the job more, or lower --nprocs"
    return f"{cause}. Run the same command again to resume."
