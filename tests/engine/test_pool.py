import os
import signal
import time
from functools import partial

import pytest

from mcshore_bids.engine.pool import Job, Pool
from mcshore_bids.errors import InputError


def note_threads(threads):
    start = time.monotonic()
    time.sleep(0.05)
    return threads, start, time.monotonic()


def outcomes(jobs, *, cores=4, memory_mb=1000):
    with Pool(cores=cores, memory_mb=memory_mb) as pool:
        for job in jobs:
            pool.submit(job)
        found = dict(pool.outcomes())
    return [found[job] for job in jobs]


@pytest.mark.parametrize(
    ("count", "memory_mb", "max_threads", "expected"),
    [
        (1, 100, 4, [4]),
        (1, 100, 3, [3]),
        (2, 100, 4, [2, 2]),
        (3, 100, 4, [1, 1, 2]),
        (2, 600, 4, [4, 4]),
        (2, 5000, 4, [4, 4]),
    ],
)
def test_cores_are_shared_among_the_jobs_that_fit(count, memory_mb, max_threads, expected):
    jobs = [Job(note_threads, memory_mb, max_threads) for _ in range(count)]
    assert [outcome.value[0] for outcome in outcomes(jobs)] == expected


def test_neither_budget_is_ever_exceeded():
    spans = [outcome.value for outcome in outcomes([Job(note_threads, 300, 4) for _ in range(8)])]
    for _, moment, _ in spans:
        running = [threads for threads, start, end in spans if start <= moment < end]
        assert sum(running) <= 4
        assert len(running) <= 3


def fail(how, threads):
    if how == "raise":
        raise InputError("a.bval", "it is empty")
    os._exit(3) if how == "exit" else os.kill(os.getpid(), signal.SIGTERM)


def test_each_way_to_fail_is_an_outcome():
    jobs = [Job(partial(fail, how), 1) for how in ("raise", "exit", "signal")]
    raised, exited, killed, last = outcomes([*jobs, Job(note_threads, 1)], cores=1)
    assert raised.error == "a.bval: it is empty."
    assert "status 3" in exited.error
    assert "SIGTERM" in killed.error
    assert not last.error
