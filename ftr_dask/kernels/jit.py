"""Compilation with numba: GIL released, and a disk cache that cold workers can share."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import extending

from ftr_dask.kernels.cache import compiled

# Both let loops vectorise. The strict set keeps NaN meaningful, for kernels that see the mask.
_STRICT = {"contract", "reassoc", "nsz", "arcp"}
_FINITE = _STRICT | {"nnan", "ninf"}

_INNER: dict[str, Any] = {"fastmath": _FINITE, "error_model": "numpy"}
# The wrappers through which Python and C would call a function take a third of its compiling.
_INNER |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
# Counting references to arrays in calls makes some kernels eight times slower, and numba has no
# public way to turn it off (numba/numba#2345).
_INNER["_nrt"] = False

_COMPILING = threading.Lock()
# With NUMBA_DISABLE_JIT=1 the kernels run as Python, for a debugger or a coverage tool.
IS_COMPILED = not numba.config.DISABLE_JIT  # type: ignore[attr-defined]

# Unsigned indices skip the check for negative ones, which keeps loops from vectorising.
uint64: Any = numba.uint64
int64: Any = numba.int64
intrinsic: Any = extending.intrinsic  # its own annotation counts the context as an argument


def _choice(comparison: str) -> Any:
    """`min` or `max` of two floats without numba's NaN branches, which block vectorising."""

    def typed(context: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            first = builder.fcmp_ordered(comparison, *args, flags=("fast",))
            return builder.select(first, *args, flags=("fast",))

        common = context.unify_types(a, b)
        return common(common, common), generate

    return intrinsic(typed)


lesser: Any = _choice("<") if IS_COMPILED else min
greater: Any = _choice(">") if IS_COMPILED else max


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call, on finite numbers. It may make no array."""
    return numba.njit(forceinline=True, **_INNER)(function)


def routine(function: Callable[..., Any]) -> Any:
    """A `helper` that is too long to be copied into each place that calls it."""
    return numba.njit(**_INNER)(function)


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
    options["no_cfunc_wrapper"] = True

    def decorate(function: Callable[..., Any]) -> Any:
        if not IS_COMPILED:
            return np.errstate(all="ignore")(function)  # whole numbers wrap, as when compiled
        ready = {}

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            if (kinds := _kind(args)) not in ready:
                with _COMPILING:
                    if kinds not in ready:
                        signature = tuple(map(numba.typeof, args))
                        ready[kinds] = compiled(function, signature, options)
            return ready[kinds](*args)

        return call

    return decorate


def _kind(value: Any) -> Any:
    """What tells numba's types apart, in a thirtieth of the time that `numba.typeof` takes."""
    if isinstance(value, np.ndarray):
        flags = value.flags
        return value.dtype, value.ndim, flags.c_contiguous, flags.f_contiguous, flags.writeable
    return (type(value), *map(_kind, value)) if isinstance(value, tuple) else type(value)
