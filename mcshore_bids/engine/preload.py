"""Loading once, before workers are forked, what each of them would otherwise load for itself."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module


@contextmanager
def _long_lived() -> Iterator[None]:
    """Spare the garbage collector the objects made meanwhile, such as those of imported modules.

    Walking them takes a fifth of the time to start, and makes a forked worker copy their pages.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@cache
def preload_module(name: str) -> None:
    """Import a module whose import is put off until it is needed."""
    with _long_lived():
        import_module(f"mcshore_bids.{name}")


@cache
def preload_numba() -> None:
    """Make Numba register its types and functions, which it does on the first call of all."""
    with _long_lived():
        from numba.core.registry import cpu_target

        cpu_target.target_context.refresh()


@cache
def preload_networkx() -> None:
    """Import NetworkX, which Nipype puts off until it builds a workflow."""
    with _long_lived():
        import_module("networkx")
