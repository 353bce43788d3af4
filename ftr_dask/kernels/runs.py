"""Rows of floats, packed as second differences in runs of 16, each with the bits that it needs.

Away from a front a field is constant, and its distance is nearly straight, so most of those
differences are zero or small. They are taken of whole numbers: of the multiples of a step, or,
where nothing may be lost, of the floats' own bits. The packed bytes are each row's step, each
run's width in bits, and then the runs.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.jit import helper, int64, kernel, uint64
from ftr_dask.kernels.words import bit_length, load_word, store_word

RUN = 16  # values that share a byte for their width; longer runs take in more of a front
_WORD = 8  # bytes; as many follow the last run, so that it can be read by words too
_STRETCH = 16 * RUN  # values that are unpacked together, within the fastest cache
_WIDEST = 56  # bits that one word holds from any bit of its first byte on


class Rounding(NamedTuple):
    """Values move by at most half of `step`, and by under `share` times their row's largest."""

    step: float = math.inf
    share: float = math.inf


EXACT = Rounding(0.0, 0.0)


def _head_bytes(rows: int, width: int) -> int:
    return rows * (_WORD + -(-width // RUN))


def max_bytes(rows: int, width: int, itemsize: int) -> int:
    """The size of packed values in which no run can be shortened."""
    return _head_bytes(rows, width) + rows * -(-width // RUN) * RUN * itemsize + _WORD


class _FloatFormat(NamedTuple):
    """Of floats: the `digits` after the point, the least exponent, NaN, and the whole numbers that
    stand for `infinity` and for a `missing` value."""

    digits: int
    exponent: int
    nan: np.floating
    infinity: np.signedinteger
    missing: np.signedinteger


@cache
def _format(dtype: np.dtype) -> _FloatFormat:
    real, whole, info = dtype.type, np.dtype(f"i{dtype.itemsize}").type, np.finfo(dtype)
    ends = real("inf").view(whole), whole(np.iinfo(whole).min)
    return _FloatFormat(info.nmant, info.minexp, real("nan"), *ends)


def pack(values: np.ndarray, columns: slice, rounding: Rounding = EXACT) -> np.ndarray:
    """The bytes for some `columns` of contiguous `values`."""
    rows, width, size = len(values), columns.stop - columns.start, values.itemsize
    packed = np.empty(max_bytes(rows, width, size), np.uint8)
    line, changes = np.zeros((2, width + RUN + 2), f"i{size}")
    given = values, values.view(line.dtype), columns.start, width, rounding, _format(values.dtype)
    return packed[: _pack(*given, line, changes, packed[: _WORD * rows].view(float), packed)]


def unpack(packed: np.ndarray, out: np.ndarray, columns: slice) -> None:
    """Fill those `columns` of the contiguous `out`."""
    steps, width = packed[: _WORD * len(out)].view(float), columns.stop - columns.start
    line = np.empty(_STRETCH, f"i{out.itemsize}")
    wanted = out, out.view(line.dtype), columns.start, width
    _unpack(packed, steps, _format(out.dtype), line, *wanted)


@helper
def _step(bits: np.ndarray, rounding: Rounding, kind: _FloatFormat) -> float:
    """A power of two to round a row to, or 0 if its multiples would not fit."""
    whole, top = bits.dtype.type, bits.dtype.type(0)
    for k in range(uint64(len(bits))):  # the bits of positive floats are in their order
        size = whole(bits[k] & ~kind.missing)
        top = max(top, size if size <= kind.infinity else whole(0))
    if top == kind.infinity:
        return 0.0
    ceiling = math.ldexp(1.0, int(max(top - 1, 0) >> kind.digits) + kind.exponent)
    wanted = min(rounding.step, rounding.share * ceiling)
    if not math.ldexp(1.0, kind.exponent) < wanted < math.ldexp(1.0, -kind.exponent):
        return 0.0
    step = math.ldexp(0.5, math.frexp(wanted)[1])
    return step if ceiling / step <= 2.0 ** (8 * bits.itemsize - 2) else 0.0


@kernel(finite=False, exact=True)
def _pack(
    values: np.ndarray,
    bits: np.ndarray,
    start: int,
    width: int,
    rounding: Rounding,
    kind: _FloatFormat,
    line: np.ndarray,
    changes: np.ndarray,
    steps: np.ndarray,
    packed: np.ndarray,
) -> int:
    whole, real = line.dtype.type, values.dtype.type
    run, size = _WORD * len(values), len(values) * (_WORD + -(-width // RUN))
    first, count, one, two = uint64(start), uint64(width), uint64(1), uint64(2)
    for row in range(len(values)):
        step = _step(bits[row][start : start + width], rounding, kind) if rounding.step else 0.0
        steps[row] = step
        if step:
            density = real(1 / step)
            for k in range(count):
                x = values[row, first + k]
                line[two + k] = whole(np.rint(x * density)) if x == x else kind.missing
        else:
            for k in range(count):
                line[two + k] = bits[row, first + k]
        for k in range(count):
            changes[k] = line[k + two] - 2 * line[k + one] + line[k]
        for at in range(uint64(0), count, uint64(RUN)):
            used = whole(0)
            for k in range(uint64(RUN)):
                used = whole(used | changes[at + k] ^ changes[at + k] << 1)
            needed = bit_length(uint64(used) & ~uint64(0) >> uint64(64 - 8 * line.itemsize))
            packed[run] = needed = needed if needed <= _WIDEST else 64
            if needed:
                _write_run(changes, at, uint64(needed), packed, uint64(size))
            run, size = run + 1, size + needed * RUN // 8
    store_word(packed, size, uint64(0))
    return size + _WORD


@helper
def _write_run(changes: np.ndarray, first: int, bits: int, packed: np.ndarray, at: int) -> None:
    """Half of the range of so many `bits` is added to each, so that none is negative."""
    bias, mask = uint64(1) << bits - uint64(1), ~uint64(0) >> uint64(64) - bits
    if bits <= 8:  # eight in a word
        for half in range(first, first + uint64(RUN), uint64(8)):
            word = uint64(0)
            for k in range(8):
                word = word << bits | uint64(changes[half + uint64(7 - k)]) + bias
            store_word(packed, at, word)
            at += bits
        return
    word, filled = uint64(0), uint64(0)
    for k in range(uint64(RUN)):
        word, filled = word | (uint64(changes[first + k]) + bias & mask) << filled, filled + bits
        store_word(packed, at, word)
        word = word >> (filled & uint64(56)) if filled < 64 else uint64(0)
        at, filled = at + (filled >> uint64(3)), filled & uint64(7)


@helper
def _read_run(
    packed: np.ndarray, at: int, bits: int, value: int, slope: int, line: np.ndarray, first: int
) -> tuple[int, int]:
    """Carry a line on from its last `value` and `slope`, and give the new ones."""
    whole = line.dtype.type
    if not bits:
        for k in range(RUN):
            line[first + uint64(k)] = whole(value + (k + 1) * slope)
        return value + RUN * slope, slope
    bias, mask = uint64(1) << bits - uint64(1), ~uint64(0) >> uint64(64) - bits
    if bits <= 8:
        for half in range(2):
            word = load_word(packed, at + uint64(half) * bits)
            for k in range(8):
                slope, word = slope + int64((word & mask) - bias), word >> bits
                value += slope
                line[first + uint64(8 * half + k)] = whole(value)
        return value, slope
    for k in range(RUN):
        start = uint64(k) * bits
        word = load_word(packed, at + (start >> uint64(3))) >> (start & uint64(7))
        slope += int64((word & mask) - bias)
        value += slope
        line[first + uint64(k)] = whole(value)
    return value, slope


@kernel(finite=False, exact=True)
def _unpack(
    packed: np.ndarray,
    steps: np.ndarray,
    kind: _FloatFormat,
    line: np.ndarray,
    out: np.ndarray,
    bits: np.ndarray,
    start: int,
    width: int,
) -> None:
    real, first, count = out.dtype.type, uint64(start), uint64(width)
    run, size = uint64(_WORD * len(out)), uint64(len(out) * (_WORD + -(-width // RUN)))
    for row in range(uint64(len(out))):
        value, slope, step = int64(0), int64(0), real(steps[row])
        for done in range(uint64(0), count, uint64(_STRETCH)):
            length, to = min(uint64(_STRETCH), count - done), first + done
            for at in range(uint64(0), length, uint64(RUN)):
                needed = uint64(packed[run])
                value, slope = _read_run(packed, size, needed, value, slope, line, at)
                run, size = run + uint64(1), size + needed * uint64(RUN // 8)
            if step:
                for k in range(length):
                    out[row, to + k] = kind.nan if line[k] == kind.missing else real(line[k]) * step
            else:
                for k in range(length):
                    bits[row, to + k] = line[k]
