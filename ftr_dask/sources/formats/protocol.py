"""What a format gives: a tree of groups of named arrays, whose values decode as CF says."""

import math
import os
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import netCDF4
import numpy as np

from ftr_dask.field.field import float_type
from ftr_dask.messages import InputError

# These describe the stored numbers, and are wrong for the decoded ones.
_STORAGE = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned", "_Encoding"}
_STORAGE |= {"coordinates", "bounds", "_ARRAY_DIMENSIONS", "dtype", "_ChunkSizes"}
_STORAGE |= {"valid_range", "valid_min", "valid_max", "least_significant_digit"}


@dataclass(frozen=True)
class Variable:
    """An array in an open file. `raw` takes a tuple of slices and gives the stored values."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    raw: Callable[[Any], Any]
    read_attrs: Callable[[], dict[str, Any]]
    chunks: tuple[int, ...] | None = None

    @cached_property
    def attrs(self) -> dict[str, Any]:
        found = self.read_attrs().items()
        return {k: v.decode(errors="replace") if isinstance(v, bytes) else v for k, v in found}

    @property
    def plain_attrs(self) -> dict[str, Any]:
        return {key: value for key, value in self.attrs.items() if key not in _STORAGE}

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_number(self) -> bool:
        return self.dtype.kind in "biuf"

    @property
    def decoded_type(self) -> np.dtype:
        packing = [self.attrs[k] for k in ("scale_factor", "add_offset") if k in self.attrs]
        return np.result_type(*map(float_type, [self.dtype, *(np.array(p).dtype for p in packing)]))

    def read(self, key: Any = ...) -> np.ndarray:
        """Unpacked floating-point values, with NaN for fill and missing values."""
        stored, attrs = np.asarray(self.raw(key)), self.attrs
        marks = [np.ravel(attrs[k]) for k in ("_FillValue", "missing_value") if k in attrs]
        packed = "scale_factor" in attrs or "add_offset" in attrs
        # What netCDF leaves where nothing was written. Short integers may well hold that number.
        if "_FillValue" not in attrs and stored.dtype.itemsize >= 4:
            marks.append(np.ravel(netCDF4.default_fillvals.get(stored.dtype.str[1:], np.nan)))
        missing = np.zeros((), bool)
        for mark in (m for group in marks if group.dtype.kind in "iuf" for m in group if m == m):
            with np.errstate(over="ignore"):
                rounded = stored.dtype.type(mark) if stored.dtype.kind == "f" else mark
            missing = missing | (stored == rounded)
        if str(attrs.get("_Unsigned")).lower() == "true" and stored.dtype.kind == "i":
            stored = stored.view(stored.dtype.str.replace("i", "u"))
        values = stored.astype(self.decoded_type, copy=packed or not stored.flags.writeable)
        if packed:
            values *= np.ravel(attrs.get("scale_factor", 1))[0]
            values += np.ravel(attrs.get("add_offset", 0))[0]
        if missing.any():
            values[missing] = np.nan
        return values

    def labels(self, key: Any = ...) -> np.ndarray:
        """The values as coordinates: whole numbers stay whole, and characters become text."""
        if self.is_number:
            values = self.read(key)
            whole = self.dtype.kind in "iu" and not {"scale_factor", "add_offset"} & {*self.attrs}
            if whole and not np.isnan(values).any():
                return np.asarray(self.raw(key)).astype(self.dtype.newbyteorder("="))
            return values
        stored = np.asarray(self.raw(key))
        if stored.dtype.kind in "mM":
            return stored
        if self.dtype == "S1" and stored.ndim:
            stored = np.ascontiguousarray(stored).view(f"S{stored.shape[-1]}")[..., 0]
        texts = [v.decode(errors="replace") if isinstance(v, bytes) else v for v in stored.flat]
        return np.array([str(text).strip() for text in texts]).reshape(stored.shape)

    @property
    def label_dims(self) -> tuple[str, ...]:
        return self.dims[:-1] if self.dtype == "S1" else self.dims


class Node(Protocol):
    """A group of an open file."""

    def children(self) -> "Mapping[str, Node]": ...
    def variables(self) -> dict[str, Variable]: ...
    def attrs(self) -> dict[str, Any]: ...
    def unlimited(self) -> set[str]: ...


class Format(Protocol):
    """A kind of file or store. `FORMATS` lists them."""

    def guess_can_open(self, path: str) -> bool:
        """Whether `path`, which may be a URL, looks like this format."""

    def open(self, path: str) -> AbstractContextManager[Node]:
        """Its root group."""


def unreadable(path: str, cause: object) -> InputError:
    return InputError(
        f"{path} cannot be read: {cause}. If a crashed run cut it short, leave it out with "
        f"--exclude '{os.path.basename(path)}'. Sources must be netCDF, HDF5 or zarr."
    )
