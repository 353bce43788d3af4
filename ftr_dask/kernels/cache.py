"""The disk cache of compiled kernels.

numba keys its cache by a function's own file, and updates an index without a lock. Here the key
covers every file that a kernel rests on, and each signature has an index to itself, so that
processes which compile at the same time can only write the same thing.
"""

import functools
import hashlib
import re
import types
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from ftr_dask.locks import LockHeld, locked

_LOCK_SECONDS = 60  # after this, a process compiles the kernel itself
_FOLDER = Path(__file__).parent


def source_key(function: Callable[..., Any]) -> str:
    """A hash of the function's file and of the kernels' files that it imports, at any remove."""
    return _file_key(Path(function.__code__.co_filename))


def compiled(function: Any, key: str, signature: tuple, options: dict[str, Any]) -> Any:
    """`function` for one `signature`, through the cache where there is one that works."""
    machine = cpu_target.target_context.codegen().magic_tuple()
    twin = types.FunctionType(function.__code__, function.__globals__, None, function.__defaults__)
    twin.__qualname__ = f"{function.__name__}.k{key}.s{_hashed(f'{signature}{machine}'.encode())}"
    with suppress(Exception):  # read-only, full or damaged; a kernel's own fault recurs below
        cached = numba.njit(cache=True, **options)(twin)
        if _is_loaded(cached, signature):
            return cached
        with _first_to_compile(Path(cached.stats.cache_path), twin.__qualname__):
            cached.compile(signature)
        if cached.stats.cache_misses:
            _prune(Path(cached.stats.cache_path), function, key)
        return cached
    return numba.njit(**options)(twin)


def start_runtime() -> None:
    """All that cached kernels need of numba."""
    rtsys.initialize(cpu_target.target_context)


def _is_loaded(cached: Any, signature: tuple) -> bool:
    """numba's own loading first imports all that compiling needs, which takes 0.3 s."""
    with suppress(Exception), global_compiler_lock:
        start_runtime()
        if found := cached._cache._load_overload(signature, cached.targetctx):  # noqa: SLF001
            cached.add_overload(found)
            return True
    return False


@contextmanager
def _first_to_compile(folder: Path, name: str) -> Iterator[None]:
    """Let other processes wait for a kernel that is not cached yet, rather than compile it too."""
    with ExitStack() as stack:
        if not any(folder.glob(f"*.{name}-*.nbc")):
            with suppress(LockHeld):
                stack.enter_context(locked(folder / f"{name}.lock", _LOCK_SECONDS))
        yield


def is_cached(function: Any) -> bool:
    """For any signature. Where nothing can be cached, nothing is to be gained either."""
    with suppress(Exception):
        folder = Path(str(numba.njit(cache=True)(function).stats.cache_path))
        return any(folder.glob(f"*.{function.__name__}.k{source_key(function)}.*.nbc"))
    return True


def _prune(folder: Path, function: Any, key: str) -> None:
    name = f"{Path(function.__code__.co_filename).stem}.{function.__name__}"
    for file in folder.glob(f"{name}[.-]*.nb[ic]"):
        if f".k{key}." not in file.name:
            with suppress(OSError):
                file.unlink()


@functools.cache
def _file_key(file: Path) -> str:
    found, waiting = set(), [file]
    while waiting:
        if (path := waiting.pop()) not in found:
            found.add(path)
            waiting += _imported(path)
    return _hashed(b"".join(_source(path) for path in sorted(found)))


@functools.cache
def _imported(file: Path) -> list[Path]:
    """Any that an import of this package so much as names."""
    lines = re.findall(rb"(?:from|import) ftr_dask\.kernels(?:[^(\n]*\([^)]*\)|.*)", _source(file))
    words = set(re.findall(r"\w+", b" ".join(lines).decode()))
    return [path for path in _files() if path.stem in words]


@functools.cache
def _files() -> list[Path]:
    return list(_FOLDER.rglob("*.py"))


@functools.cache
def _source(file: Path) -> bytes:
    return file.read_bytes()


def _hashed(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:10]
