"""The cache of compiled code. Each load of the modules below stands for a new process."""

import errno
import importlib
import sys
from pathlib import Path

import numba
import pytest
from numba.core.registry import cpu_target

from mcshore_bids import jit

CALLEE = """from mcshore_bids.jit import compiled
OFFSET = {offset}
@compiled
def scale(x):
    return {factor} * x
{rest}
"""
CALLER = """import callee
from callee import scale
from mcshore_bids.jit import compiled
@compiled
def total(x):
    return scale(x) + callee.OFFSET
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(jit, "PRECOMPILED", tmp_path / "precompiled")
    return tmp_path / "cache"


@pytest.fixture
def call(tmp_path, monkeypatch, cache):
    """Return the caller's result for 10, and whether its code came from the cache."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "caller.py").write_text(CALLER)

    def load_and_call(factor=2, offset=1, rest=""):
        (tmp_path / "callee.py").write_text(CALLEE.format(factor=factor, offset=offset, rest=rest))
        importlib.invalidate_caches()
        total = importlib.import_module("caller").total
        result = total(10)
        del sys.modules["caller"], sys.modules["callee"]
        return result, bool(total.stats.cache_hits)

    return load_and_call


def test_code_is_reused_until_something_in_it_changes(call, monkeypatch):
    assert call() == (21, False)
    assert call(rest="UNRELATED = 1") == (21, True)
    assert call(factor=3) == (31, False)
    assert call(offset=5) == (25, False)
    monkeypatch.setattr(jit, "__version__", "99")
    assert call() == (21, False)


def test_a_full_disk_only_costs_time_and_leaves_nothing(call, cache, monkeypatch):
    def write_bytes(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", write_bytes)
    assert call() == (21, False)
    assert not list(cache.glob("*/*"))


def test_a_folder_that_cannot_be_made_only_costs_time(call, cache):
    cache.touch()
    assert call() == (21, False)


def test_a_damaged_file_is_replaced(call, cache):
    call()
    for path in cache.glob("*/*"):
        path.write_bytes(path.read_bytes()[:100])
    assert [call(), call()] == [(21, False), (21, True)]


def test_precompiled_code_is_used_only_where_the_processor_can_run_it(call, cache, monkeypatch):
    codegen = cpu_target.target_context.codegen()

    def pretend(processor, features):
        monkeypatch.setattr(codegen, "magic_tuple", lambda: ("linux", processor, features))

    pretend(jit.PORTABLE_PROCESSOR, "")
    call()
    cache.rename(jit.PRECOMPILED)
    features = ",".join(["+avx512f", *jit._PORTABLE_FEATURES])
    pretend("newer", features)
    assert call() == (21, True)
    pretend("older", features.replace("+fma", "-fma"))
    assert call() == (21, False)
