"""Compilation with numba: GIL released, and a disk cache that cold workers can share."""

import functools
import os
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

import numba
import numpy as np
from filelock import FileLock
from numba.extending import intrinsic

# Both let loops vectorise. The strict set keeps NaN meaningful, for kernels that see the mask.
_STRICT = {"contract", "reassoc", "nsz", "arcp"}
_FINITE = _STRICT | {"nnan", "ninf"}

# Unsigned indices skip the check for negative ones, which keeps loops from vectorising.
uint64: Any = numba.uint64


def _choice(comparison: str) -> Any:
    """`min` or `max` of two floats without numba's NaN branches, which block vectorising."""

    def typed(context: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            first = builder.fcmp_ordered(comparison, *args, flags=("fast",))
            return builder.select(first, *args, flags=("fast",))

        common = context.unify_types(a, b)
        return common(common, common), generate

    return intrinsic(typed)


lesser, greater = _choice("<"), _choice(">")


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call, on finite numbers."""
    return numba.njit(fastmath=_FINITE, error_model="numpy", forceinline=True)(function)


@helper
def weight_at(weights: np.ndarray | None, index: int) -> float:
    """Without weights, a kernel is compiled apart, and the factor 1 costs nothing."""
    if weights is None:
        return 1.0
    return weights[index]


def kernel(*, finite: bool = True, exact: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function that Python calls.

    Parameters
    ----------
    finite
        The kernel never meets NaN or infinity.
    exact
        Keep the order of floating-point operations as written.
    """
    fastmath = False if exact else _FINITE if finite else _STRICT
    options: dict[str, Any] = {"nogil": True, "fastmath": fastmath, "error_model": "numpy"}

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            compiled = numba.njit(cache=True, **options)(function)
        except RuntimeError:  # no folder that numba may write to
            return numba.njit(**options)(function)
        ready: set[tuple[Any, ...]] = set()

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            signature = tuple(numba.typeof(arg) for arg in args)
            if signature not in ready:
                _compile_alone(compiled, signature)
                ready.add(signature)
            return compiled(*args)

        return call

    return decorate


def _compile_alone(compiled: Any, signature: tuple[Any, ...]) -> None:
    # numba updates its cache index without a lock, so two processes that add different
    # signatures together can point the index at each other's code.
    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):  # a file system without locks
            path = os.path.join(compiled.stats.cache_path, f"{compiled.__name__}.lock")
            stack.enter_context(FileLock(path))
        compiled.compile(signature)
