"""What both commands share: the log on standard error, signals, and exit statuses."""

import logging
import os
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType

from mcshore_bids.errors import MCShoreError

#: The exit status for a wrong call, or for input of which nothing is usable.
UNUSABLE = 2

#: BLAS reads these when it loads. The stages bring their own threads.
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_CACHE_VARIABLES = {"MPLCONFIGDIR": "matplotlib", "NUMBA_CACHE_DIR": "numba", "DENO_DIR": "deno"}

logger = logging.getLogger(__name__)


def run_command(command: Callable[[], int], *, verbose: int) -> int:
    """Run the body of a command and return its exit status.

    A user's mistake is printed without a traceback, unless `verbose`.
    """
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    with _log_to_console(verbose), _stop_on_sigterm():
        try:
            _redirect_caches()
            return command()
        except (MCShoreError, OSError) as error:
            logger.error("%s", error, exc_info=verbose > 0)
            return UNUSABLE
        except KeyboardInterrupt as stop:
            logger.error("Stopped. Run the same command again to resume.")
            return 128 + (signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT)


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds as Ctrl-C does."""


@contextmanager
def _stop_on_sigterm() -> Iterator[None]:
    def stop(number: int, frame: FrameType | None) -> None:
        raise _Terminated

    previous = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


class _Formatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        level = f"{record.levelname}: " if record.levelno >= logging.WARNING else ""
        text = record.message.replace("\n", "\n" + " " * (9 + len(level)))
        topic = f"{record.topic}: " if hasattr(record, "topic") else ""
        return f"{self.formatTime(record, '%H:%M:%S')} {level}{topic}{text}"


@contextmanager
def _log_to_console(verbose: int) -> Iterator[None]:
    package, handler = logging.getLogger("mcshore_bids"), logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter())
    level = package.level
    package.setLevel(logging.DEBUG if verbose else logging.INFO)
    package.addHandler(handler)
    try:
        yield
    finally:
        package.removeHandler(handler)
        package.setLevel(level)


def _redirect_caches() -> None:
    """Keep libraries out of the home folder, which may be read-only or missing."""
    for variable, name in _CACHE_VARIABLES.items():
        if not _is_writable(os.environ.get(variable)):
            os.environ[variable] = str(_private_folder() / name)


def _is_writable(folder: str | None) -> bool:
    if not folder:
        return False
    path = Path(folder).absolute()
    existing = next(each for each in (path, *path.parents) if os.access(each, os.F_OK))
    return os.access(existing, os.W_OK | os.X_OK)


def _private_folder() -> Path:
    """Return a temporary folder of this user alone, since Numba runs what it finds there."""
    folder = Path(tempfile.gettempdir(), f"mcshore-bids-{os.getuid()}")
    if not os.path.lexists(folder):
        folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid == os.getuid() and not status.st_mode & 0o077 and folder.is_dir():
        return folder
    return Path(tempfile.mkdtemp(prefix="mcshore-bids-"))
