"""HDF5 and netCDF 4 behind a URL, which the netCDF library cannot open."""

from collections.abc import Iterator
from contextlib import contextmanager

from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from ftr_dask.sources.formats.netcdf import NetcdfNode
from ftr_dask.sources.formats.protocol import Node
from ftr_dask.sources.formats.urls import locate, signature


class RemoteHdf5:
    def guess_can_open(self, path: str) -> bool:
        return "://" in path and not signature(path).startswith(b"CDF")

    @contextmanager
    def open(self, path: str) -> Iterator[Node]:
        from h5netcdf.legacyapi import Dataset

        system, name = locate(path)
        with (
            NETCDF4_PYTHON_LOCK,
            system.open(name) as file,
            Dataset(file, phony_dims="sort") as root,
        ):
            yield NetcdfNode(root)
