"""numba's disk cache, made safe for many processes and for kernels that call other files.

numba keys its cache by a function's own file, and updates an index without a lock. So each kernel
is cached under a name that covers the source of all kernels, its signature and the processor.
Processes that compile at the same time can then only write the same thing.
"""

import functools
import hashlib
import types
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding


def compiled(function: Any, signature: tuple, options: dict[str, Any]) -> Any:
    """`function` for one `signature`, through the cache where there is one that works."""
    target = f"{signature} {binding.get_host_cpu_features().flatten()}"
    twin = types.FunctionType(function.__code__, function.__globals__, None, function.__defaults__)
    twin.__qualname__ = f"{function.__name__}.k{_source_hash()}.s{_hashed(target.encode())}"
    with suppress(Exception):  # read-only, full or damaged; a kernel's own fault recurs below
        cached = numba.njit([signature], cache=True, **options)(twin)
        if cached.stats.cache_misses:
            _prune(Path(str(cached.stats.cache_path)))
        return cached
    return numba.njit(**options)(twin)


def _prune(folder: Path) -> None:
    """Delete what other builds left."""
    for file in folder.glob("*.k*.s*.nb[ic]"):
        if f".k{_source_hash()}." not in file.name:
            with suppress(OSError):
                file.unlink()


@functools.cache
def _source_hash() -> str:
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return _hashed(b"".join(path.read_bytes() for path in sources))


def _hashed(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:10]
