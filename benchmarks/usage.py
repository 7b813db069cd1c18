"""What a command costs, with all the processes that it starts."""

import argparse
import os
import pwd
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil


@dataclass(frozen=True)
class Usage:
    """What a command and all its children cost."""

    seconds: float
    cpu_seconds: float
    peak_mb: int
    log: str


def add_baseline(parser: argparse.ArgumentParser) -> None:
    """Add the option that says where release 0.2 is. It runs on this environment's libraries."""

    def checkout(text: str) -> Path:
        if not Path(text, "mcshore_bids").is_dir():
            raise argparse.ArgumentTypeError(f"{text} holds no mcshore_bids folder")
        return Path(text).resolve()

    text = "a checkout of release 0.2, as made by `git worktree add DIR dab8083`"
    parser.add_argument("--baseline", type=checkout, metavar="DIR", required=True, help=text)


def measure(
    *words: object, environment: Mapping[str, str] | None = None, user: str | None = None
) -> Usage:
    """Run a command of this environment, or one by its absolute path, and sample its memory."""
    program, *arguments = map(str, words)
    command = [Path(sys.executable).parent / program, *arguments]
    start, cpu, peak = time.perf_counter(), _children_cpu(), 0
    with tempfile.TemporaryFile("w+") as log:
        env = os.environ | dict(environment or {})
        who = {"user": user, "group": pwd.getpwnam(user).pw_gid, "extra_groups": []} if user else {}
        process = psutil.Popen(command, stdout=log, stderr=subprocess.STDOUT, env=env, **who)
        while process.poll() is None:
            peak = max(peak, _tree_memory(process))
            with suppress(psutil.TimeoutExpired):
                process.wait(0.2)
        log.seek(0)
        usage = Usage(time.perf_counter() - start, _children_cpu() - cpu, peak // 10**6, log.read())
    if process.returncode:
        raise SystemExit(f"{program} failed:\n{usage.log}")
    return usage


def _children_cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _tree_memory(root: psutil.Process) -> int:
    """Sum proportional set sizes, in which shared pages count once and mapped files count too."""
    total = 0
    with suppress(psutil.Error):
        for process in [root, *root.children(recursive=True)]:
            with suppress(psutil.Error):
                memory = process.memory_full_info()
                total += getattr(memory, "pss", memory.rss)
    return total
