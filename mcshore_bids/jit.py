"""Numba compilation for the few loops that NumPy cannot make fast, with a cache on disk.

Numba's own cache watches only the file that defines a function, although the machine code also
holds the functions and constants that it takes from other files. It also raises an error when its
folder is full. Here each file of machine code is named by a digest of all that went into it.
"""

import hashlib
import logging
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, cast

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, serialize

from mcshore_bids import __version__

Function = TypeVar("Function", bound=Callable[..., Any])
#: LLVM's names for the platform, for the processor and for its instruction sets.
Target = tuple[str, str, str]

logger = logging.getLogger(__name__)

# Reordered sums let loops vectorise; NaN and infinity keep their meaning.
_FAST_MATH = ("reassoc", "contract", "arcp", "nsz")
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}

#: ``containers/compile.py`` fills this folder with code for any processor of the level below.
PRECOMPILED = Path(sys.prefix, "share")
PORTABLE_PROCESSOR = "x86-64-v3"
#: The instruction sets of that level in the x86-64 psABI, which Intel and AMD have had since 2015.
_PORTABLE_FEATURES = {
    *("+cx16", "+popcnt", "+sahf", "+sse3", "+sse4.1", "+sse4.2", "+ssse3"),
    *("+avx", "+avx2", "+bmi", "+bmi2", "+f16c", "+fma", "+lzcnt", "+movbe", "+xsave"),
}


def compiled(function: Function) -> Function:
    """Compile on first call, release the GIL, and cache on disk where a folder is writable."""
    dispatcher = numba.njit(fastmath=set(_FAST_MATH), **_OPTIONS)(function)
    dispatcher._cache = _DiskCache(function)
    return cast(Function, dispatcher)


def runs_portable_code(features: str) -> bool:
    """Tell whether a processor with LLVM's list of features can run `PORTABLE_PROCESSOR` code."""
    return set(features.split(",")) >= _PORTABLE_FEATURES


class _DiskCache(caching.NullCache):
    """One file for each signature and processor. A failure only costs the time to compile."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        platform, _, features = target = context.codegen().magic_tuple()
        name = self._name(signature, target)
        paths = [folder / name for folder in _folders()]
        if runs_portable_code(features):
            paths.insert(0, PRECOMPILED / self._name(signature, (platform, PORTABLE_PROCESSOR, "")))
        for path in filter(os.path.isfile, paths):
            try:
                return compiler.CompileResult._rebuild(context, *pickle.loads(path.read_bytes()))
            except Exception as error:  # Unpickling a damaged file can raise nearly anything.
                logger.debug("%s could not be loaded: %r", path, error)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        # Such code holds addresses that are valid in this process only.
        if result.library.has_dynamic_globals:
            return
        name = self._name(signature, result.codegen.magic_tuple())
        content = serialize.dumps(result._reduce())
        for folder in _folders():
            try:
                _write_whole(folder / name, content)
                break
            except OSError as error:
                logger.debug("Compiled code could not be kept in %s: %s", folder, error)

    def _name(self, signature: Any, target: Target) -> Path:
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        arguments = [(str(kind), getattr(kind, "fields", ())) for kind in signature]
        code = list(_contents(self._function, (), set()))
        key = repr((versions, _FAST_MATH, _OPTIONS, target, arguments, code))
        digest = hashlib.sha256(key.encode()).hexdigest()[:32]
        return Path(f"mcshore-bids-{__version__}", f"{self._function.__name__}-{digest}.nbc")


def _folders() -> list[Path]:
    """Return the folders that Numba would use, in its order of preference."""
    if chosen := numba.config.CACHE_DIR:  # type: ignore[attr-defined]
        return [Path(chosen)]
    # Unlike Path.expanduser, this does not raise an error for a user who has no home.
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    return [Path(__file__).with_name("__pycache__"), *[user / "numba"] * user.is_absolute()]


def _write_whole(path: Path, content: bytes) -> None:
    partial = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def _contents(value: Any, attributes: tuple[str, ...], seen: set[Any]) -> Iterator[object]:
    """Describe a value that compiled code refers to, and all that the value refers to in turn.

    Of a module or a class, the code can use only the `attributes` that it names. Libraries are
    not followed, since their versions describe them.
    """
    # The Python source of a compiled function, or of an intrinsic.
    value = getattr(value, "py_func", None) or getattr(value, "_defn", value)
    if isinstance(value, FunctionType):
        yield value.__module__, value.__qualname__
        if value not in seen and not _is_library(value.__module__):
            seen.add(value)
            yield from _function_contents(value, seen)
    elif isinstance(value, ModuleType | type):
        yield value.__name__, getattr(value, "_fields", ())
        if not _is_library(getattr(value, "__module__", value.__name__)):
            for name in filter(vars(value).__contains__, attributes):
                others = tuple(other for other in attributes if other != name)
                yield from _contents(getattr(value, name), others, seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif isinstance(value, tuple):
        yield len(value)
        for item in value:
            yield from _contents(item, attributes, seen)
    else:
        yield repr(value)


def _function_contents(function: FunctionType, seen: set[Any]) -> Iterator[object]:
    codes = [function.__code__]
    values = [function.__defaults__, *(cell.cell_contents for cell in function.__closure__ or ())]
    for code in codes:
        yield code.co_code, code.co_names
        codes += [item for item in code.co_consts if isinstance(item, CodeType)]
        values += [item for item in code.co_consts if not isinstance(item, CodeType)]
    names = tuple(name for code in codes for name in code.co_names)
    values += [function.__globals__[name] for name in names if name in function.__globals__]
    yield from _contents(tuple(values), names, seen)


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in {"llvmlite", "numba", "numpy", *sys.stdlib_module_names}
