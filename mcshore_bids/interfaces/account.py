"""What a stage logged, wrote and cost, and why it failed."""

import errno
import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import psutil

from mcshore_bids.errors import MCShoreError
from mcshore_bids.io.derivatives.record import Notice

_SAMPLING_SECONDS = 0.05


@dataclass
class Account:
    """What a stage logged, wrote and cost. Nipype saves it as ``runtime.account`` of its result.

    Attributes
    ----------
    files
        All that the stage left in its folder.
    error, trace
        Why the stage failed, in plain words and as a traceback.
    """

    notices: list[Notice] = field(default_factory=list)
    files: list[str] = field(default_factory=list)
    seconds: float = 0.0
    peak_mb: float = 0.0
    error: str = ""
    trace: str = ""


def is_node_folder(folder: Path) -> bool:
    """Return whether Nipype runs a node there. An interface may also be run by itself."""
    return (folder / "_node.pklz").exists()


def explain(error: BaseException) -> str:
    """Say in plain words why work failed."""
    if isinstance(error, MCShoreError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Memory ran out. Allow the job more, or run fewer series at once (see --mem)."
    if isinstance(error, OSError) and error.errno in {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}:
        return f"The disk is full ({error}). Free some space and run the same command again."
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    if error.__cause__ is not None:
        return explain(error.__cause__)
    return f"Unexpected {type(error).__name__}: {error}"


@contextmanager
def collect_notices(notices: list[Notice]) -> Iterator[None]:
    """Append to `notices` what the package logs meanwhile as information or as a warning.

    In a program that has set up no logging, Nipype's own log shows them.
    """
    logger = logging.getLogger("mcshore_bids")
    handler = _NoticeHandler(notices, echo=not logger.hasHandlers())
    level = logger.level
    logger.setLevel(min(logger.getEffectiveLevel(), logging.INFO))
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


class _NoticeHandler(logging.Handler):
    def __init__(self, notices: list[Notice], *, echo: bool) -> None:
        super().__init__(logging.INFO)
        self._notices, self._echo = notices, echo

    def emit(self, record: logging.LogRecord) -> None:
        warns = record.levelno >= logging.WARNING
        notice = Notice("warning" if warns else "info", record.getMessage())
        if notice not in self._notices:
            self._notices.append(notice)
            if self._echo:
                logging.getLogger("nipype.interface").log(record.levelno, "%s", notice.text)


@contextmanager
def measure(account: Account) -> Iterator[None]:
    """Time a stage and sample its memory: the kernel's own peak covers earlier stages too."""
    process, done, start = psutil.Process(), threading.Event(), time.perf_counter()

    def sample() -> None:
        account.peak_mb = max(account.peak_mb, round(process.memory_info().rss / 1e6))

    def watch() -> None:
        while not done.wait(_SAMPLING_SECONDS):
            sample()

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
        sample()
        account.seconds = round(time.perf_counter() - start, 2)
