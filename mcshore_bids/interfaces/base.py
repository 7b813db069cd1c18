"""What every stage shares: its hash, its threads, and the account that it leaves."""

import errno
import json
import logging
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import psutil
from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    SimpleInterface,
    TraitedSpec,
    traits,
)
from threadpoolctl import threadpool_limits

from mcshore_bids import __version__
from mcshore_bids.errors import MCShoreError
from mcshore_bids.io.derivatives.record import Notice, file_names
from mcshore_bids.io.formats import store
from mcshore_bids.parallel import Workers

_ACCOUNT_FILE = "account.json"
_SAMPLING_SECONDS = 0.05


class StageInputs(BaseInterfaceInputSpec):
    """The inputs of every stage."""

    version = traits.Str(__version__, usedefault=True, desc="makes a new release recompute")
    n_jobs = traits.Int(1, usedefault=True, nohash=True, desc="threads; changes no result")


class StageOutputs(TraitedSpec):
    """The outputs of every stage."""

    written = traits.List(File(), desc="derivatives written to the output folder")


@dataclass
class Account:
    """What a stage said, made and cost. It lies in the node's folder, so it outlives the run.

    Attributes
    ----------
    stamps
        Size and modification time of each file that the stage made.
    error, trace
        Why the stage failed, in plain words and as a traceback.
    """

    notices: list[Notice] = field(default_factory=list)
    written: list[str] = field(default_factory=list)
    stamps: dict[str, list[int]] = field(default_factory=dict)
    finished: float = 0.0
    seconds: float = 0.0
    peak_mb: float = 0.0
    error: str = ""
    trace: str = ""

    @classmethod
    def read(cls, folder: Path) -> "Account | None":
        """Return the account in a node's folder, or None if there is no whole one."""
        try:
            content = json.loads((folder / _ACCOUNT_FILE).read_text())
            return cls(**content | {"notices": [Notice(**n) for n in content["notices"]]})
        except (OSError, ValueError, TypeError, KeyError):
            return None

    def write(self, folder: Path) -> None:
        """Save the account in a node's folder."""
        (folder / _ACCOUNT_FILE).write_text(json.dumps(asdict(self), indent=1))

    def is_intact(self) -> bool:
        """Whether the stage succeeded, and nothing has since removed or replaced its files."""
        stamps = self.stamps.items()
        return not self.error and all(stamp(Path(path)) == then for path, then in stamps)


class Stage(SimpleInterface):
    """A Nipype interface that loads, calls one library function, and saves.

    Subclasses implement `_run`. What they log as information or as a warning reaches the report.
    """

    input_spec: type[StageInputs] = StageInputs
    output_spec: type[StageOutputs] = StageOutputs

    @property
    def workers(self) -> Workers:
        """The stage's threads."""
        return Workers(self.inputs.n_jobs, progress=True)

    def save(self, value: object, name: str) -> Path:
        """Store a result in the node's folder, for later stages."""
        return store.save(value, Path.cwd() / f"{name}.joblib")

    def _run(self) -> dict[str, Any]:
        """Do the work and return the outputs by name."""
        raise NotImplementedError

    def _run_interface(self, runtime: Any) -> Any:
        account, folder = Account(), Path(runtime.cwd)
        try:
            with collect_notices(account.notices), _measure(account), threadpool_limits(1):
                outputs = self._run()
        except Exception as error:
            account.error, account.trace = explain(error), traceback.format_exc()
            # On a full disk the stage's own error is the one to keep.
            with suppress(OSError):
                account.write(folder)
            raise
        self._results.update({name: _as_text(value) for name, value in outputs.items()})
        written = [Path(path) for path in outputs.get("written", [])]
        derivatives = [path.with_name(name) for path in written for name in file_names([path])]
        account.written = [str(path) for path in written]
        account.stamps = {
            str(path): stamp(path) for path in [*derivatives, *folder.glob("*.joblib")]
        }
        account.write(folder)
        return runtime


def stamp(path: Path) -> list[int]:
    """Return a file's size and modification time, or nothing if it is not there."""
    try:
        status = path.stat()
    except OSError:
        return []
    return [status.st_size, status.st_mtime_ns]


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
    """Append to `notices` what the package logs meanwhile as information or as a warning."""
    logger, handler = logging.getLogger("mcshore_bids"), _NoticeHandler(notices)
    level = logger.level
    logger.setLevel(min(logger.getEffectiveLevel(), logging.INFO))
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


class _NoticeHandler(logging.Handler):
    def __init__(self, notices: list[Notice]) -> None:
        super().__init__(logging.INFO)
        self._notices = notices

    def emit(self, record: logging.LogRecord) -> None:
        warns = record.levelno >= logging.WARNING
        notice = Notice("warning" if warns else "info", record.getMessage())
        if notice not in self._notices:
            self._notices.append(notice)


@contextmanager
def _measure(account: Account) -> Iterator[None]:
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
        account.seconds, account.finished = round(time.perf_counter() - start, 2), time.time()


def _as_text(value: Any) -> Any:
    """Turn paths into strings, the only form in which Nipype hashes a file and not its name."""
    if isinstance(value, list | tuple):
        return [_as_text(item) for item in value]
    return str(value) if isinstance(value, Path) else value
