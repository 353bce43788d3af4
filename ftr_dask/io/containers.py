"""One view of netCDF, HDF5 and zarr: groups of named arrays, whose values decode as CF says."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import fsspec
import netCDF4
import numpy as np
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from ftr_dask.io.netcdf3 import promised_size
from ftr_dask.io.paths import is_zarr, locate, signature
from ftr_dask.messages import InputError, suggestion

# These describe the stored numbers, and are wrong for the decoded ones.
_STORAGE = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned", "_Encoding"}
_STORAGE |= {"coordinates", "bounds", "_ARRAY_DIMENSIONS", "dtype", "_ChunkSizes"}
_STORAGE |= {"valid_range", "valid_min", "valid_max", "least_significant_digit"}


def float_type(dtype: np.dtype) -> np.dtype:
    """The floating-point type that holds every value of `dtype`."""
    return np.dtype("f4" if dtype.itemsize <= (4 if dtype.kind == "f" else 2) else "f8")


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


@dataclass(frozen=True)
class Group:
    """An open group. `inherited` holds the variables of the groups above it."""

    variables: dict[str, Variable]
    inherited: dict[str, Variable]
    attrs: dict[str, Any]
    subgroups: list[str]
    unlimited: set[str]


def unreadable(path: str, cause: object) -> InputError:
    return InputError(
        f"{path} cannot be read: {cause}. If a crashed run cut it short, leave it out with "
        f"--exclude '{os.path.basename(path)}'. Sources must be netCDF, HDF5 or zarr."
    )


@contextmanager
def open_group(path: str, group: str | None) -> Iterator[Group]:
    """Open a group of a file or store. Any failure to read it becomes an `InputError`."""
    try:
        with ExitStack() as stack:
            root, children, describe = _open_root(path, stack)
            chain = [root]
            for name in filter(None, (group or "").split("/")):
                if name not in children(chain[-1]):
                    valid = suggestion(group, _walk(root, children))
                    raise InputError(f"{path} has no group '{group}'. {valid}")
                chain.append(children(chain[-1])[name])
            *above, (variables, attrs, unlimited) = map(describe, chain)
            inherited = {name: v for outer in above for name, v in outer[0].items()}
            unlimited = unlimited.union(*[outer[2] for outer in above])
            yield Group(variables, inherited, attrs, _walk(chain[-1], children), unlimited)
    except InputError:
        raise
    except (OSError, RuntimeError, EOFError, ValueError, IndexError, KeyError) as error:
        raise unreadable(path, getattr(error, "strerror", None) or error) from error


def _walk(node: Any, children: Callable[[Any], dict]) -> list[str]:
    return [
        path
        for name, child in children(node).items()
        for path in (name, *[f"{name}/{inner}" for inner in _walk(child, children)])
    ]


def _open_root(path: str, stack: ExitStack) -> tuple[Any, Callable, Callable]:
    if is_zarr(path):
        import zarr

        root: Any = zarr.open(path, mode="r")
        return root, lambda node: dict(getattr(node, "groups", tuple)()), _describe_zarr
    system, name = locate(path)
    if signature(path).startswith(b"CDF"):
        with system.open(name, "rb") as file:
            promised, size = promised_size(file), system.size(name)
        if size < promised:
            raise unreadable(path, f"it has {size} bytes where its header promises {promised}")
        if "://" in path:  # the netCDF library reads this format only from disk
            path = fsspec.open_local(f"simplecache::{path}")
    # The netCDF and HDF5 libraries are not thread-safe. This is the lock that xarray takes too.
    stack.enter_context(NETCDF4_PYTHON_LOCK)
    if "://" in path:
        import h5netcdf.legacyapi

        file = stack.enter_context(system.open(name, "rb"))
        root = stack.enter_context(h5netcdf.legacyapi.Dataset(file, "r", phony_dims="sort"))
    else:
        root = stack.enter_context(netCDF4.Dataset(path))
        root.set_auto_maskandscale(False)
        root.set_auto_chartostring(False)
    return root, lambda node: node.groups, _describe_netcdf


def _netcdf_attrs(node: Any) -> dict[str, Any]:
    return {name: node.getncattr(name) for name in node.ncattrs()}


def _describe_netcdf(node: Any) -> tuple[dict[str, Variable], dict[str, Any], set[str]]:
    variables = {}
    for name, v in node.variables.items():
        chunks = v.chunking()
        variables[name] = Variable(
            v.dimensions,
            v.shape,
            v.dtype if isinstance(v.dtype, np.dtype) else np.dtype(object),
            v.__getitem__,
            partial(_netcdf_attrs, v),
            tuple(chunks) if isinstance(chunks, list | tuple) else None,
        )
    unlimited = {name for name, dim in node.dimensions.items() if dim.isunlimited()}
    return variables, _netcdf_attrs(node), unlimited


def _describe_zarr(node: Any) -> tuple[dict[str, Variable], dict[str, Any], set[str]]:
    variables = {}
    for name, array in node.arrays() if hasattr(node, "arrays") else [("q", node)]:
        dims = getattr(array.metadata, "dimension_names", None)
        dims = dims or array.attrs.get("_ARRAY_DIMENSIONS") or [None] * array.ndim
        named = tuple(dim or f"dim_{axis}" for axis, dim in enumerate(dims))
        attrs = partial(_zarr_attrs, array)
        variables[name] = Variable(
            named, array.shape, array.dtype, array.__getitem__, attrs, array.chunks
        )
    return variables, dict(node.attrs), set()


def _zarr_attrs(array: Any) -> dict[str, Any]:
    attrs = dict(array.attrs)
    if isinstance(attrs.get("_FillValue"), str) and array.dtype.kind == "f":
        from xarray.backends.zarr import FillValueCoder

        attrs["_FillValue"] = FillValueCoder.decode(attrs["_FillValue"], array.dtype)
    # In version 2 the fill value marks missing data, but zero is only zarr's own default.
    if array.metadata.zarr_format == 2 and array.dtype.kind in "iuf" and array.fill_value:
        attrs.setdefault("_FillValue", array.fill_value)
    return attrs
