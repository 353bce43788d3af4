"""Eight float64 that kernels treat as one number, so that they work on eight points at once.

numba vectorises long loops by itself, but not the short ones with branches that these stand for.
Arithmetic and comparisons take lanes and plain numbers alike. Comparisons give a mask.
With the compiler off, they are NumPy arrays.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from ftr_dask.kernels.jit import IS_COMPILED, intrinsic

WIDTH = 8
_INDEX, _FAST = ir.IntType(32), ("nnan", "ninf", "nsz", "contract")
Lanes = Any


class _LanesType(types.Type):
    def __init__(self, is_mask: bool = False) -> None:
        super().__init__("lane_mask" if is_mask else "lanes")
        self.is_mask = is_mask

    @property
    def vector(self) -> Any:
        return ir.VectorType(ir.IntType(1) if self.is_mask else ir.DoubleType(), WIDTH)


@register_model(_LanesType)
class _LanesDataModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.vector)


_LANES = _LanesType()


def _widened(context: Any, builder: Any, values: Any, kinds: Any) -> list[Any]:
    """The `values`, with each plain number in all of the lanes."""

    def widened(value: Any, kind: Any) -> Any:
        if isinstance(kind, _LanesType):
            return value
        number = context.cast(builder, value, kind, types.float64)
        first = builder.insert_element(_LANES.vector(None), number, _INDEX(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)(None))

    return [*map(widened, values, kinds)]


def _lanewise(emit: Callable[..., Any], result: Any = _LANES) -> Any:
    """A function for kernels, whose code is ``emit(builder, *operands)`` and gives a `result`."""

    def typed(context: Any, *operands: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            values = [builder.extract_value(args[0], k) for k in range(len(operands))]
            return emit(builder, *_widened(context, builder, values, signature.args[0]))

        return result(types.StarArgTuple.from_types(operands)), generate

    return intrinsic(typed)


def _builtin(name: str) -> Callable[..., Any]:
    def emit(builder: Any, x: Any) -> Any:
        kind, full_name = ir.FunctionType(x.type, [x.type]), f"llvm.{name}.v{x.type.count}f64"
        declared = builder.module.globals.get(full_name)
        return builder.call(declared or ir.Function(builder.module, kind, full_name), [x])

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


def _any(builder: Any, mask: Any) -> Any:
    bits = ir.IntType(mask.type.count)
    return builder.icmp_unsigned("!=", builder.bitcast(mask, bits), bits(0))


broadcast = _lanewise(lambda b, x: x)
where = _lanewise(lambda b, mask, x, y: b.select(mask, x, y))
minimum, maximum = _lanewise(_chosen("<")), _lanewise(_chosen(">"))
absolute, floor, sqrt = (_lanewise(_builtin(name)) for name in ("fabs", "floor", "sqrt"))
lane_sum = _lanewise(_folded(lambda b, x, y: b.fadd(x, y)), types.float64)
lane_min, any_of = _lanewise(_folded(_chosen("<")), types.float64), _lanewise(_any, types.boolean)


class _Operation(NamedTuple):
    gives_mask: bool
    emit: Callable[..., Any]


def _define(operators: tuple[Any, ...], operation: _Operation) -> None:
    """Directly, as numba's `overload` would compile a function for each pair of types."""

    def typer(x: Any, y: Any) -> Any:
        has_lanes = isinstance(x, _LanesType) or isinstance(y, _LanesType)
        return _LanesType(operation.gives_mask) if has_lanes else None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return operation.emit(builder, *_widened(context, builder, args, signature.args))

    for function in operators:
        type_callable(function)(lambda context: typer)
        for pair in ((_LanesType,) * 2, (_LanesType, types.Number), (types.Number, _LanesType)):
            lower_builtin(function, *pair)(generate)


def _arithmetic(instruction: str) -> _Operation:
    return _Operation(False, lambda b, x, y: getattr(b, instruction)(x, y, flags=_FAST))


def _comparison(sign: str) -> _Operation:
    return _Operation(True, lambda b, x, y: b.fcmp_ordered(sign, x, y, flags=_FAST))


_define((operator.add, operator.iadd), _arithmetic("fadd"))
_define((operator.sub, operator.isub), _arithmetic("fsub"))
_define((operator.mul, operator.imul), _arithmetic("fmul"))
_define((operator.truediv,), _arithmetic("fdiv"))
_define((operator.lt,), _comparison("<"))
_define((operator.le,), _comparison("<="))
_define((operator.gt,), _comparison(">"))
_define((operator.ge,), _comparison(">="))
_define((operator.and_,), _Operation(True, lambda b, x, y: b.and_(x, y)))
_define((operator.or_,), _Operation(True, lambda b, x, y: b.or_(x, y)))


def address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Of the element `args[1]` of the contiguous array `args[0]`, taken as flat."""
    assert signature.args[0].layout == "C"
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(data, [context.cast(builder, args[1], signature.args[1], types.intp)])


@intrinsic
def read(context: Any, array: Any, offset: Any) -> Any:
    """Lanes of a float array, from a flat `offset` on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.VectorType(context.get_value_type(array.dtype), WIDTH)
        pointer = builder.bitcast(address(context, builder, signature, args), kind.as_pointer())
        found = builder.load(pointer, align=1)
        return found if kind == _LANES.vector else builder.fpext(found, _LANES.vector)

    return _LANES(array, offset), generate


@intrinsic
def write(context: Any, array: Any, offset: Any, value: Any) -> Any:
    """The reverse of `read`, for a float64 `array`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = address(context, builder, signature, args)
        builder.store(args[2], builder.bitcast(place, args[2].type.as_pointer()), align=1)

    is_valid = array.dtype == types.float64 and isinstance(value, _LanesType)
    return (types.void(array, offset, value), generate) if is_valid else None


def _entries(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """The address of each lane's entry in a table."""
    start, width = address(context, builder, signature, args), args[2].type.count
    indices = builder.fptosi(args[2], ir.VectorType(_INDEX, width))
    return [builder.gep(start, [builder.extract_element(indices, _INDEX(k))]) for k in range(width)]


@intrinsic
def look_up(context: Any, table: Any, offset: Any, places: Any) -> Any:
    """``table.flat[offset + place]`` for each of the `places`, which are rounded down."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        found = places.vector(None)
        for lane, entry in enumerate(_entries(context, builder, signature, args)):
            found = builder.insert_element(found, builder.load(entry), _INDEX(lane))
        return found

    return places(table, offset, places), generate


@intrinsic
def look_up_pair(context: Any, table: Any, offset: Any, places: Any) -> Any:
    """`look_up` at `offset` and at `offset` + 1, with half as many reads."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def picked(first: Any, second: Any, which: range) -> Any:
            lanes = ir.VectorType(_INDEX, len(which))([*which])
            return builder.shuffle_vector(first, second, lanes)

        pair = ir.VectorType(ir.DoubleType(), 2).as_pointer()
        entries = _entries(context, builder, signature, args)
        parts = [builder.load(builder.bitcast(entry, pair), align=1) for entry in entries]
        while len(parts) > 2:
            both = range(2 * parts[0].type.count)
            parts = [picked(x, y, both) for x, y in zip(parts[::2], parts[1::2])]
        found = [picked(parts[0], parts[1], range(k, 2 * WIDTH, 2)) for k in (0, 1)]
        return context.make_tuple(builder, signature.return_type, found)

    return types.UniTuple(places, 2)(table, offset, places), generate


@intrinsic
def number_at(context: Any, array: Any, offset: Any) -> Any:
    """``array.flat[offset]``, with no test for a negative `offset`."""
    return array.dtype(array, offset), lambda *given: given[1].load(address(*given))


@intrinsic
def lane_of(context: Any, lanes: Any, lane: Any) -> Any:
    return types.float64(lanes, types.intp), lambda _, b, __, args: b.extract_element(*args)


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
        parts = builder.sitofp(short, x.vector), builder.bitcast(mantissa, x.vector)
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(x, 2)(x), generate


def _binary_parts_plainly(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mantissa, exponent = np.frexp(x)
    return exponent - 1.0, 2 * mantissa


def _read_plainly(array: np.ndarray, offset: int) -> np.ndarray:
    return array.reshape(-1)[int(offset) :][:WIDTH].astype(float)


def _write_plainly(array: np.ndarray, offset: int, value: np.ndarray) -> None:
    array.reshape(-1)[int(offset) :][: len(value)] = value


def _look_up_plainly(table: np.ndarray, offset: int, places: np.ndarray) -> np.ndarray:
    return table.reshape(-1)[offset + places.astype(int)]


def _pair_plainly(table: np.ndarray, offset: int, places: np.ndarray) -> tuple[np.ndarray, ...]:
    return tuple(_look_up_plainly(table, offset + k, places) for k in (0, 1))


if not IS_COMPILED:
    where, minimum, maximum = np.where, np.minimum, np.maximum
    absolute, floor, lane_min, any_of = np.abs, np.floor, np.min, np.any
    sqrt, lane_sum, binary_parts = np.sqrt, np.sum, _binary_parts_plainly
    number_at, lane_of, look_up_pair = np.take, operator.getitem, _pair_plainly
    write, look_up = _write_plainly, _look_up_plainly
    read, broadcast = _read_plainly, partial(np.full, WIDTH)
