"""Rows of floats, packed in runs of 32: as one value, as a parabola through three, or in full.

Away from a front a field is constant, and its distance is smooth. The packed bytes are the number
of values that each run keeps, and then those values.
"""

import numpy as np

from ftr_dask.kernels.jit import kernel, uint64

RUN = 32
_NODES = (2, 16, 29)  # near Chebyshev's
_PARABOLAS = np.polyfit(_NODES, np.eye(3), 2).T @ np.arange(RUN) ** np.array([[2], [1], [0]])


def _head_bytes(rows: int, width: int) -> int:
    return -(-rows * -(-width // RUN) // 8) * 8


def most_bytes(rows: int, width: int, itemsize: int) -> int:
    """The size of packed values in which no run can be shortened."""
    return _head_bytes(rows, width) + rows * width * itemsize


def pack(values: np.ndarray, columns: slice, tolerance: float) -> np.ndarray:
    """The bytes for some `columns` of contiguous `values`, each within `tolerance` of itself."""
    rows, width = len(values), columns.stop - columns.start
    packed, head = (
        np.empty(most_bytes(rows, width, values.itemsize), np.uint8),
        _head_bytes(rows, width),
    )
    packed[:head] = 0
    bits, kept = values.view(f"u{values.itemsize}"), packed[head:].view(values.dtype)
    shapes, limit = _PARABOLAS.astype(values.dtype), values.dtype.type(tolerance)
    count = _pack(values, bits, columns.start, columns.stop, shapes, limit, packed, kept)
    return packed[: head + count * values.itemsize]


def unpack(packed: np.ndarray, out: np.ndarray, columns: slice) -> None:
    """Fill those `columns` of the contiguous `out`."""
    kept = packed[_head_bytes(len(out), columns.stop - columns.start) :].view(out.dtype)
    _unpack(packed, kept, _PARABOLAS.astype(out.dtype), columns.start, columns.stop, out)


@kernel(finite=False)
def _pack(
    values: np.ndarray,
    bits: np.ndarray,
    start: int,
    stop: int,
    shapes: np.ndarray,
    tolerance: float,
    counts: np.ndarray,
    kept: np.ndarray,
) -> np.int64:
    run, size = uint64(0), uint64(0)
    for row in range(uint64(len(values))):
        for first in range(start, stop, RUN):
            at, count = uint64(first), uint64(min(RUN, stop - first))
            if count == RUN:
                differences = bits[row, at] ^ bits[row, at]
                for k in range(uint64(RUN)):
                    differences |= bits[row, at + k] ^ bits[row, at]
                if not differences:
                    count = uint64(1)
                elif tolerance > 0:
                    for node in range(3):
                        kept[size + uint64(node)] = values[row, at + uint64(_NODES[node])]
                    a, b, c, close = (
                        kept[size],
                        kept[size + uint64(1)],
                        kept[size + uint64(2)],
                        True,
                    )
                    for k in range(uint64(RUN)):
                        curve = a * shapes[0, k] + b * shapes[1, k] + c * shapes[2, k]
                        close &= abs(curve - values[row, at + k]) <= tolerance * abs(curve)
                    if close:
                        counts[run], run, size = 3, run + uint64(1), size + uint64(3)
                        continue
            for k in range(count):
                kept[size + k] = values[row, at + k]
            counts[run], run, size = count, run + uint64(1), size + count
    return np.int64(size)


@kernel(finite=False)
def _unpack(
    counts: np.ndarray, kept: np.ndarray, shapes: np.ndarray, start: int, stop: int, out: np.ndarray
) -> None:
    run, size = uint64(0), uint64(0)
    for row in range(uint64(len(out))):
        for first in range(start, stop, RUN):
            at, count, a = uint64(first), uint64(counts[run]), kept[size]
            if count == min(RUN, stop - first):
                for k in range(count):
                    out[row, at + k] = kept[size + k]
            elif count == 1:
                for k in range(uint64(RUN)):
                    out[row, at + k] = a
            else:
                b, c = kept[size + uint64(1)], kept[size + uint64(2)]
                for k in range(uint64(RUN)):
                    out[row, at + k] = a * shapes[0, k] + b * shapes[1, k] + c * shapes[2, k]
            run, size = run + uint64(1), size + count
