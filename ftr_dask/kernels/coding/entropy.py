"""An adaptive binary range coder for arrays of integers. Part of the file format.

A number is coded as its bit length in unary, its lower bits and its sign. The odds of each unary
step are learnt apart for each size of the neighbours that came before. General codecs such as LZMA
cannot see those neighbours, and take hundreds of bytes to learn anything. Where all neighbours
are zero, one bit says whether a whole run is.

The scheme is that of CABAC (Marpe, Schwarz and Wiegand, 2003).
One routine both writes and reads, so the two cannot differ. It uses only integers.
"""

from collections.abc import Sequence

import numpy as np

from ftr_dask.kernels.jit import helper, kernel, uint64

_LONGEST = 40  # bits of a number
_ONE = 2**16
_LOW, _RANGE, _CODE, _PLACE, _READING = range(5)
_RUN, _RUN_CONTEXT = 16, 3 * 32 + 4
_CONTEXTS, _RAW = _RUN_CONTEXT + 1, -1


def encode(arrays: Sequence[np.ndarray]) -> bytes:
    """Code arrays (*space, n) of up to three axes of space, whose shapes the reader knows."""
    stream = np.zeros(16 + 16 * sum(array.size for array in arrays), np.uint8)
    state, odds = np.array([0, 2**32 - 1, 0, 0, 0]), _fresh_odds()
    for array in arrays:
        _code(_four_axes(np.array(array, np.int64)), stream, state, odds)
    _flush(stream, state)
    return stream[: state[_PLACE]].tobytes().rstrip(b"\0")


def decode(data: bytes, shapes: Sequence[tuple[int, ...]]) -> list[np.ndarray]:
    """Undo `encode`. Any bytes give some numbers."""
    stream = np.frombuffer(data + bytes(4), np.uint8).copy()
    state = np.array([0, 2**32 - 1, int.from_bytes(stream[:4].tobytes()), 4, 1])
    arrays, odds = [np.zeros(shape, np.int64) for shape in shapes], _fresh_odds()
    for array in arrays:
        _code(_four_axes(array), stream, state, odds)
    return arrays


def _four_axes(array: np.ndarray) -> np.ndarray:
    return array.reshape((1,) * (4 - array.ndim) + array.shape)


def _fresh_odds() -> np.ndarray:
    """For each context, the odds of a zero bit and how often it has been seen."""
    odds = np.full((_CONTEXTS, 2), (_ONE // 2, 0))
    excess = np.arange(32) - 20
    odds[:96, 0] = np.tile((_ONE // 2 + excess * _ONE // 16).clip(_ONE // 16, 7 * _ONE // 8), 3)
    return odds


@helper
def _put(stream: np.ndarray, state: np.ndarray) -> None:
    """Write the top byte of the interval's low end, and any carry."""
    place = state[_PLACE]
    if state[_LOW] >> 32:
        back = place - 1
        while stream[back] == 255:
            stream[back] = 0
            back -= 1
        stream[back] += 1
    stream[place] = (state[_LOW] >> 24) & 255
    state[_LOW] = (state[_LOW] & 0xFFFFFF) << 8


@kernel()
def _flush(stream: np.ndarray, state: np.ndarray) -> None:
    state[_LOW] = (state[_LOW] + 0xFFFFFF) >> 24 << 24  # the reader sees zeros after the end
    _put(stream, state)
    state[_PLACE] += 1


@helper
def _bit(bit: int, context: int, stream: np.ndarray, state: np.ndarray, odds: np.ndarray) -> int:
    """Write `bit`, or read one."""
    zero = _ONE // 2 if context == _RAW else odds[context, 0]
    split = (state[_RANGE] * zero) >> 16
    if state[_READING]:
        bit = 1 if state[_CODE] >= split else 0
        state[_CODE] -= split * bit
    else:
        state[_LOW] += split * bit
    state[_RANGE] = state[_RANGE] - split if bit else split
    if context != _RAW:
        pace = odds[context, 1] + 5
        change = np.int64(np.uint32(zero if bit else _ONE - zero) // np.uint32(pace))
        change = -change if bit else change
        odds[context, 0], odds[context, 1] = zero + change, min(odds[context, 1] + 1, 250)
        if not bit and change == 0 and zero < _ONE - 8:
            odds[context, 0] += 1
    while state[_RANGE] < 2**24:
        if state[_READING]:
            byte = stream[min(state[_PLACE], len(stream) - 1)]
            state[_CODE] = ((state[_CODE] << 8) | byte) & 0xFFFFFFFF
        else:
            _put(stream, state)
        state[_PLACE] += 1
        state[_RANGE] <<= 8
    return bit


@helper
def _length(number: int) -> int:
    length = 0
    while number >> length:
        length += 1
    return length


@helper
def _expected(x: np.ndarray, i: int, j: int, k: int, m: int) -> int:
    """In half octaves, the size of the neighbours that come before a number."""
    total = 0
    if k:
        total += 4 * abs(x[i, j, k - 1, m]) + (abs(x[i, j, k - 2, m]) if k > 1 else 0)
        total *= 1 if x.shape[1] > 1 else 2
    if j:
        total += 4 * abs(x[i, j - 1, k, m]) + (abs(x[i, j - 2, k, m]) if j > 1 else 0)
        total += 2 * abs(x[i, j - 1, k - 1, m]) if k else 0
        total += 2 * abs(x[i, j - 1, k + 1, m]) if k + 1 < x.shape[2] else 0
    if i:
        total += 3 * abs(x[i - 1, j, k, m])
    if i or j or k:
        total += min(abs(x[i // 2, j // 2, k // 2, m]), 4 + total // 4)
    if m:
        total += min(3 * abs(x[i, j, k, m - 1]), 6 + total)
    length = _length(total)
    return total if total < 2 else 2 * length - 2 + ((total >> (length - 2)) & 1)


@helper
def _number(
    given: int, expected: int, stream: np.ndarray, state: np.ndarray, odds: np.ndarray
) -> int:
    """Write the `given` number, or read one."""
    size, length = abs(given), 0
    while length < _LONGEST:
        context = 32 * min(length, 2) + min(max(2 * length - expected + 28, 0), 31)
        if not _bit(1 if size >> length else 0, context, stream, state, odds):
            break
        length += 1
    number = min(length, 1)
    for place in range(length - 2, -1, -1):
        context = 96 + min(length - 2, 3) if place == length - 2 else _RAW
        number = 2 * number + _bit((size >> place) & 1, context, stream, state, odds)
    if length and _bit(1 if given < 0 else 0, _RAW, stream, state, odds):
        return -number
    return number


@helper
def _any(x: np.ndarray, i: int, j: int, k: int, m: int) -> int:
    """Whether the run from `k` on holds anything."""
    found = 0
    for at in range(uint64(k), uint64(k + _RUN)):
        found |= x[uint64(i), uint64(j), at, uint64(m)]
    return 1 if found else 0


@kernel()
def _code(x: np.ndarray, stream: np.ndarray, state: np.ndarray, odds: np.ndarray) -> None:
    for m, i, j in np.ndindex((x.shape[3], x.shape[0], x.shape[1])):
        k = 0
        while k < x.shape[2]:
            expected = _expected(x, i, j, k, m)
            if not expected and k % _RUN == 0 and k + _RUN <= x.shape[2]:
                near = (j and _any(x, i, j - 1, k, m)) or (m and _any(x, i, j, k, m - 1))
                held = 0 if state[_READING] else _any(x, i, j, k, m)
                if not near and not _bit(held, _RUN_CONTEXT, stream, state, odds):
                    k += _RUN
                    continue
            x[i, j, k, m] = _number(x[i, j, k, m], expected, stream, state, odds)
            k += 1
