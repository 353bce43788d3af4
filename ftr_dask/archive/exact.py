"""Arrays without loss: coordinates, meshes, masks, and values whose limit is too tight for more.

Part of the file format.
"""

import json
import lzma
import math

import numpy as np

_AS_THEY_ARE, _BY_BYTE, _STEPS, _OFF_LINE = range(4)
_THOROUGH_BYTES = 2**20  # above this, LZMA is quick rather than thorough


def _filters(preset: int) -> list[dict]:
    return [{"id": lzma.FILTER_LZMA2, "preset": preset, "dict_size": 2**22, "pb": 0}]


def _line(ends: np.ndarray, count: int) -> np.ndarray:
    """The bits of evenly spaced floats. Each operation rounds as IEEE 754 has it, everywhere."""
    with np.errstate(all="ignore"):
        first, last = ends.astype(float)
        line = np.arange(count) * ((last - first) / max(count - 1, 1)) + first
        return np.nan_to_num(line).astype(ends.dtype).view(f"<u{ends.itemsize}")


def _arranged(flat: np.ndarray, filter_id: int) -> bytes:
    bits, ends = flat.view(f"<u{flat.itemsize}"), b""
    if filter_id == _AS_THEY_ARE:
        return bits.tobytes()
    if filter_id == _STEPS:
        bits = np.diff(bits, prepend=bits.dtype.type(0))
    if filter_id == _OFF_LINE:
        bits, ends = bits ^ _line(flat[[0, -1]], len(flat)), flat[[0, -1]].tobytes()
    return ends + bits.view(np.uint8).reshape(len(flat), -1).T.tobytes()


def pack(values: np.ndarray) -> bytes:
    """Numbers, booleans or text."""
    if values.dtype.kind not in "biuf":
        texts = [
            item.decode("latin-1") if isinstance(item, bytes) else item for item in values.flat
        ]
        return bytes(1) + _squeezed(json.dumps(texts, default=str).encode())
    flat = np.ascontiguousarray(values, values.dtype.newbyteorder("<")).ravel()
    filter_ids = (
        range(4 if flat.dtype.kind == "f" and values.ndim == 1 else 3) if flat.size else [0]
    )
    filter_id = min(
        filter_ids, key=lambda filter_id: len(_squeezed(_arranged(flat[: 2**14], filter_id)))
    )
    return bytes([filter_id]) + _squeezed(_arranged(flat, filter_id))


def _squeezed(data: bytes) -> bytes:
    preset = 6 if len(data) <= _THOROUGH_BYTES else 1
    return lzma.compress(data, lzma.FORMAT_RAW, filters=_filters(preset))


def unpack(data: bytes, dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
    """Undo `pack`, and take no more memory than the array needs."""
    count, is_text, filter_id = math.prod(shape), dtype.kind not in "biuf", data[0]
    at_most = 2**26 if is_text else (count + 2) * dtype.itemsize
    raw = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=_filters(1)).decompress(data[1:], at_most)
    if is_text:
        texts = json.loads(raw)
        if dtype.kind == "S":
            texts = [text.encode("latin-1") for text in texts]
        return np.array(texts, dtype.kind).reshape(shape)
    stored, unsigned = dtype.newbyteorder("<"), np.dtype(f"<u{dtype.itemsize}")
    if filter_id == _AS_THEY_ARE:
        return np.frombuffer(raw, stored).astype(dtype).reshape(shape)
    skipped = 2 * dtype.itemsize * (filter_id == _OFF_LINE)
    bits = np.frombuffer(raw, np.uint8, offset=skipped).reshape(-1, count).T.copy().view(unsigned)
    if filter_id == _STEPS:
        bits = bits.cumsum(dtype=unsigned)
    if filter_id == _OFF_LINE:
        bits = bits.ravel() ^ _line(np.frombuffer(raw, stored, 2), count)
    return bits.view(stored).astype(dtype).reshape(shape)


def pack_mask(mask: np.ndarray) -> bytes:
    """A mask (times, *box), by where it changes."""
    return pack(np.packbits(np.diff(mask, axis=0, prepend=False))) if mask.any() else b""


def unpack_mask(data: bytes, shape: tuple[int, ...]) -> np.ndarray:
    count = math.prod(shape)
    changes = np.unpackbits(unpack(data, np.dtype(np.uint8), (-(-count // 8),)), count=count)
    return np.logical_xor.accumulate(changes.view(bool).reshape(shape))
