"""Eight float64 that kernels treat as one number, so that they work on eight points at once.

numba vectorises long loops by itself, but not the short ones with branches that these stand for.
Arithmetic and comparisons take lanes and plain numbers alike. Comparisons give a mask.
With the compiler off, they are NumPy arrays.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from ftr_dask.kernels.jit import IS_COMPILED, intrinsic

WIDTH = 8
_DOUBLES, _BITS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(1), WIDTH)
_INDEX, _FAST = ir.IntType(32), ("nnan", "ninf", "nsz", "contract")
Lanes = Any


class _LanesType(types.Type):
    pass


_lanes, _mask = _LanesType("lanes"), _LanesType("lane_mask")


@register_model(_LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES if kind == _lanes else _BITS)


def _widened(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if isinstance(kind, _LanesType):
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_DOUBLES(None), number, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)(None))


def _lanewise(result: Any, emit: Callable[..., Any]) -> Any:
    """A function for kernels, whose code is ``emit(builder, *operands)``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(cgutils.unpack_tuple(builder, args[0]), signature.args[0])
        return emit(builder, *[_widened(context, builder, *pair) for pair in pairs])

    def typed(context: Any, *operands: Any) -> Any:
        return result(types.StarArgTuple.from_types(operands)), generate

    return intrinsic(typed)


def _builtin(name: str) -> Callable[..., Any]:
    def emit(builder: Any, x: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, [x])

    return emit


def _chosen(comparison: str) -> Callable[..., Any]:
    return lambda b, x, y: b.select(b.fcmp_ordered(comparison, x, y, flags=_FAST), x, y)


def _folded(merge: Callable[..., Any]) -> Callable[..., Any]:
    def emit(builder: Any, x: Any) -> Any:
        while (half := x.type.count // 2) > 0:
            parts = [ir.VectorType(_INDEX, half)([*range(k, k + half)]) for k in (0, half)]
            x = merge(builder, *[builder.shuffle_vector(x, x, part) for part in parts])
        return builder.extract_element(x, _INDEX(0))

    return emit


spread = _lanewise(_lanes, lambda b, x: x)
where = _lanewise(_lanes, lambda b, mask, x, y: b.select(mask, x, y))
least, most = _lanewise(_lanes, _chosen("<")), _lanewise(_lanes, _chosen(">"))
size, floor, root = (_lanewise(_lanes, _builtin(name)) for name in ("fabs", "floor", "sqrt"))
summed = _lanewise(types.float64, _folded(lambda b, x, y: b.fadd(x, y)))
smallest = _lanewise(types.float64, _folded(_chosen("<")))
any_of = _lanewise(
    types.boolean,
    lambda b, mask: b.icmp_unsigned("!=", b.bitcast(mask, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0)),
)


class _Operation(NamedTuple):
    result: Any
    emit: Callable[..., Any]


def _define(operators: tuple[Any, ...], operation: _Operation) -> None:
    """Directly, as numba's `overload` would compile a function for each pair of types."""

    def typer(x: Any, y: Any) -> Any:
        has_lanes = isinstance(x, _LanesType) or isinstance(y, _LanesType)
        return operation.result if has_lanes else None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = [_widened(context, builder, *pair) for pair in zip(args, signature.args)]
        return operation.emit(builder, *operands)

    for function in operators:
        type_callable(function)(lambda context: typer)
        for pair in ((_LanesType,) * 2, (_LanesType, types.Number), (types.Number, _LanesType)):
            lower_builtin(function, *pair)(generate)


def _arithmetic(instruction: str) -> _Operation:
    return _Operation(_lanes, lambda b, x, y: getattr(b, instruction)(x, y, flags=_FAST))


def _comparison(sign: str) -> _Operation:
    return _Operation(_mask, lambda b, x, y: b.fcmp_ordered(sign, x, y, flags=_FAST))


_define((operator.add, operator.iadd), _arithmetic("fadd"))
_define((operator.sub, operator.isub), _arithmetic("fsub"))
_define((operator.mul, operator.imul), _arithmetic("fmul"))
_define((operator.truediv,), _arithmetic("fdiv"))
_define((operator.lt,), _comparison("<"))
_define((operator.le,), _comparison("<="))
_define((operator.gt,), _comparison(">"))
_define((operator.ge,), _comparison(">="))
_define((operator.and_,), _Operation(_mask, lambda b, x, y: b.and_(x, y)))
_define((operator.or_,), _Operation(_mask, lambda b, x, y: b.or_(x, y)))


def address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Of the element `args[1]` of the contiguous array `args[0]`, taken as flat."""
    assert signature.args[0].layout == "C"
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(data, [context.cast(builder, args[1], signature.args[1], types.intp)])


@intrinsic
def read(context: Any, array: Any, offset: Any) -> Any:
    """The eight numbers of a float `array` from a flat `offset` on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.VectorType(context.get_value_type(array.dtype), WIDTH)
        pointer = builder.bitcast(address(context, builder, signature, args), kind.as_pointer())
        found = builder.load(pointer, align=1)
        return found if kind == _DOUBLES else builder.fpext(found, _DOUBLES)

    return _lanes(array, offset), generate


@intrinsic
def write(context: Any, array: Any, offset: Any, value: Any) -> Any:
    """The reverse of `read`, for a float64 `array`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = address(context, builder, signature, args)
        builder.store(args[2], builder.bitcast(place, _DOUBLES.as_pointer()), align=1)

    return (types.void(array, offset, _lanes), generate) if array.dtype == types.float64 else None


@intrinsic
def look_up(context: Any, table: Any, offset: Any, places: Any) -> Any:
    """``table.flat[offset + place]`` for each of the `places`, which are rounded down."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start, found = address(context, builder, signature, args), _DOUBLES(None)
        indices = builder.fptosi(args[2], ir.VectorType(_INDEX, WIDTH))
        for lane in map(_INDEX, range(WIDTH)):
            entry = builder.load(builder.gep(start, [builder.extract_element(indices, lane)]))
            found = builder.insert_element(found, entry, lane)
        return found

    return _lanes(table, offset, _lanes), generate


@intrinsic
def look_up_pair(context: Any, table: Any, offset: Any, places: Any) -> Any:
    """`look_up` at `offset` and at `offset` + 1, with half as many reads."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def picked(first: Any, second: Any, which: range) -> Any:
            places = ir.VectorType(_INDEX, len(which))([*which])
            return builder.shuffle_vector(first, second, places)

        start, pair = address(context, builder, signature, args), ir.VectorType(ir.DoubleType(), 2)
        indices, parts = builder.fptosi(args[2], ir.VectorType(_INDEX, WIDTH)), []
        for lane in map(_INDEX, range(WIDTH)):
            place = builder.gep(start, [builder.extract_element(indices, lane)])
            parts.append(builder.load(builder.bitcast(place, pair.as_pointer()), align=1))
        while len(parts) > 2:
            both = range(2 * parts[0].type.count)
            parts = [picked(x, y, both) for x, y in zip(parts[::2], parts[1::2])]
        found = [picked(parts[0], parts[1], range(k, 2 * WIDTH, 2)) for k in (0, 1)]
        return context.make_tuple(builder, signature.return_type, found)

    return types.UniTuple(_lanes, 2)(table, offset, _lanes), generate


@intrinsic
def splat(context: Any, array: Any, offset: Any) -> Any:
    """``array.flat[offset]`` in every lane, with no test for a negative `offset`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        number = builder.load(address(context, builder, signature, args))
        return _widened(context, builder, number, array.dtype)

    return _lanes(array, offset), generate


@intrinsic
def lane_of(context: Any, lanes: Any, lane: Any) -> Any:
    return types.float64(_lanes, types.intp), lambda _, b, __, args: b.extract_element(*args)


@intrinsic
def binary_parts(context: Any, x: Any) -> Any:
    """The whole e and the m from 1 to 2 with `x` = m·2ᵉ, for positive `x`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def words(number: int) -> Any:
            return ir.VectorType(ir.IntType(64), WIDTH)([number] * WIDTH)

        bits = builder.bitcast(args[0], words(0).type)
        exponent = builder.sub(builder.lshr(bits, words(52)), words(1023))
        mantissa = builder.or_(builder.and_(bits, words(2**52 - 1)), words(1023 << 52))
        short = builder.trunc(exponent, ir.VectorType(_INDEX, WIDTH))
        parts = builder.sitofp(short, _DOUBLES), builder.bitcast(mantissa, _DOUBLES)
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(_lanes, 2)(_lanes), generate


def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """An empty float64 array in which each eight numbers are one line of the cache."""
    count = math.prod(shape)
    memory = np.empty(count + WIDTH)
    return memory[-memory.ctypes.data // 8 % WIDTH :][:count].reshape(shape)


def in_groups(array: np.ndarray) -> np.ndarray:
    """(..., points) as float64 (groups, ..., 8), filled up with the last point."""
    whole = whole_lanes(array)
    groups = np.moveaxis(whole.reshape(*whole.shape[:-1], whole.shape[-1] // WIDTH, WIDTH), -2, 0)
    out = aligned(groups.shape)
    out[...] = groups
    return out


def whole_lanes(array: np.ndarray) -> np.ndarray:
    """As contiguous float64, with the last column repeated up to a multiple of `WIDTH`."""
    width = array.shape[-1]
    if not width % WIDTH:
        return np.ascontiguousarray(array, float)
    out = np.empty((*array.shape[:-1], width + -width % WIDTH))
    out[..., :width], out[..., width:] = array, array[..., -1:]
    return out


def _binary_parts_plainly(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mantissa, exponent = np.frexp(x)
    return exponent - 1.0, 2 * mantissa


def _read_plainly(array: np.ndarray, offset: int) -> np.ndarray:
    return array.reshape(-1)[int(offset) :][:WIDTH].astype(float)


def _write_plainly(array: np.ndarray, offset: int, value: np.ndarray) -> None:
    array.reshape(-1)[int(offset) :][:WIDTH] = value


def _look_up_plainly(table: np.ndarray, offset: int, places: np.ndarray) -> np.ndarray:
    return table.reshape(-1)[offset + places.astype(int)]


def _pair_plainly(table: np.ndarray, offset: int, places: np.ndarray) -> tuple[np.ndarray, ...]:
    return tuple(_look_up_plainly(table, offset + k, places) for k in (0, 1))


if not IS_COMPILED:
    spread, where, least, most = partial(np.full, WIDTH), np.where, np.minimum, np.maximum
    size, floor, smallest, any_of = np.abs, np.floor, np.min, np.any
    root, summed, binary_parts = np.sqrt, np.sum, _binary_parts_plainly
    splat, lane_of, look_up_pair = np.take, operator.getitem, _pair_plainly
    read, write, look_up = _read_plainly, _write_plainly, _look_up_plainly
