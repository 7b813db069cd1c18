"""Chunks of work over threads, with BLAS held at one thread."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache
from threading import Lock
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from mcshore_bids.arrays import Array, RowArrays

Task = TypeVar("Task")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Workers:
    """How to spread work. No field changes a result beyond rounding.

    Attributes
    ----------
    n_jobs : int
        Number of threads.
    progress : bool
        Show a progress bar when standard error is a terminal.
    chunk_size : int
        Most voxels that a thread holds at a time.
    """

    n_jobs: int = 1
    progress: bool = False
    chunk_size: int = 2048

    def map(
        self, function: Callable[[Task], Result], tasks: Sequence[Task], label: str | None = None
    ) -> list[Result]:
        """Apply a function to each task.

        Parameters
        ----------
        function : callable
            Takes one task, and may run in any thread.
        tasks : sequence
        label : str, optional
            Names the progress bar. Work without one gets no bar.

        Returns
        -------
        list
            The results, in the order of `tasks`.
        """
        hidden = None if self.progress and label else True
        _keep_freed_memory()
        with _blas().limit(limits=1):
            pool = ThreadPoolExecutor(self.n_jobs)
            try:
                results = (pool.map if self.n_jobs > 1 else map)(function, tasks)
                return list(tqdm(results, label, len(tasks), leave=False, disable=hidden))
            finally:
                # After an error or Ctrl-C the queued tasks must not run first.
                pool.shutdown(cancel_futures=True)

    def gather(
        self, function: Callable[[slice], Result], count: int, label: str | None = None
    ) -> Result:
        """Run a function on each chunk of rows, and join the results.

        Each chunk is written straight into its place, so the result is never held twice.

        Parameters
        ----------
        function : callable
            Takes a slice of rows, and returns an array or `RowArrays` with one row for each.
        count : int
            The number of rows, at least 1.
        label : str, optional
            Names the progress bar.

        Returns
        -------
        (count, ...) ndarray or RowArrays
        """
        joined: list[Any] = []
        allocating = Lock()

        def run(rows: slice) -> None:
            part: Any = function(rows)
            with allocating:
                if not joined:
                    joined.append(_zeros(part, count))
            joined[0][rows] = part

        self.map(run, self.chunks(count), label)
        result: Result = joined[0]
        return result

    def split(self, rows: Array) -> list[Array]:
        """Cut an array of row numbers into chunks."""
        return [rows[chunk] for chunk in self.chunks(len(rows))]

    def at_most(self, chunk_size: int) -> "Workers":
        """Return these workers with chunks no larger than `chunk_size`."""
        return replace(self, chunk_size=min(self.chunk_size, chunk_size))

    def chunks(self, count: int) -> list[slice]:
        """Cut ``range(count)`` into slices of at most `chunk_size`."""
        starts = range(0, count, self.chunk_size)
        return [slice(start, min(start + self.chunk_size, count)) for start in starts]


def _zeros(part: Any, count: int) -> Any:
    if isinstance(part, RowArrays):
        return part.zeros(count)
    return np.zeros((count, *part.shape[1:]), part.dtype)


@cache
def _keep_freed_memory() -> None:
    """Have glibc reuse the arrays of one chunk for the next, instead of mapping fresh pages.

    It raises its threshold for mapping to the size of the largest block yet freed, up to 32 MiB
    (see M_MMAP_THRESHOLD in mallopt(3)). Page faults otherwise cost a fit up to a third more time.
    """
    np.empty(2**25 - 2**16, np.uint8)


@cache
def _blas() -> ThreadpoolController:
    # SciPy ships a BLAS of its own, which is only found once it is loaded.
    import scipy.linalg  # noqa: F401

    return ThreadpoolController()
