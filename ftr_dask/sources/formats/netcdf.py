"""netCDF 3 and 4, through the netCDF library."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import fsspec
import netCDF4
import numpy as np
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from ftr_dask.sources.formats.classic_header import promised_size
from ftr_dask.sources.formats.protocol import Node, Variable, unreadable
from ftr_dask.sources.formats.urls import locate, signature


class Netcdf:
    def guess_can_open(self, path: str) -> bool:
        return True  # last in the list: the library's own error says what is wrong

    @contextmanager
    def open(self, path: str) -> Iterator[Node]:
        if signature(path).startswith(b"CDF"):
            system, name = locate(path)
            with system.open(name, "rb") as file:
                promised, size = promised_size(file), system.size(name)
            if size < promised:
                raise unreadable(path, f"it has {size} bytes where its header promises {promised}")
            if "://" in path:  # the library reads this format only from disk
                path = fsspec.open_local(f"simplecache::{path}")
        # The netCDF and HDF5 libraries are not thread-safe. This is the lock that xarray takes too.
        with NETCDF4_PYTHON_LOCK, netCDF4.Dataset(path) as root:
            root.set_auto_maskandscale(False)
            root.set_auto_chartostring(False)
            yield NetcdfNode(root)


@dataclass(frozen=True)
class NetcdfNode:
    group: netCDF4.Dataset

    def children(self) -> dict[str, Node]:
        return {name: NetcdfNode(group) for name, group in self.group.groups.items()}

    def variables(self) -> dict[str, Variable]:
        return {name: _variable(v) for name, v in self.group.variables.items()}

    def attrs(self) -> dict[str, Any]:
        return _attrs(self.group)

    def unlimited(self) -> set[str]:
        return {name for name, dim in self.group.dimensions.items() if dim.isunlimited()}


def _attrs(item: netCDF4.Dataset | netCDF4.Variable) -> dict[str, Any]:
    return {name: item.getncattr(name) for name in item.ncattrs()}


def _variable(v: netCDF4.Variable) -> Variable:
    dtype, chunks = v.dtype if isinstance(v.dtype, np.dtype) else np.dtype(object), v.chunking()
    chunked = tuple(chunks) if isinstance(chunks, list | tuple) else None
    return Variable(v.dimensions, v.shape, dtype, v.__getitem__, partial(_attrs, v), chunked)
