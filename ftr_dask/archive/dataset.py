"""A compressed file as a lazy `xarray.Dataset`."""

from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from ftr_dask.archive.reading import Archive
from ftr_dask.field.mesh import with_mesh


class _Values(BackendArray):
    def __init__(self, archive: Archive, name: str, shape: tuple[int, ...], dtype: str) -> None:
        self.archive, self.name, self.shape, self.dtype = archive, name, shape, np.dtype(dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER, self._read
        )

    def _read(self, key: tuple) -> np.ndarray:
        return self.archive.outer(self.name, key)


def as_dataset(archive: Archive, **decoding: Any) -> xr.Dataset:
    """`decoding` goes to `xarray.decode_cf`, for the times."""
    header, labels = archive.header, {}
    for name, kept in header.exact.items():
        labels[name] = xr.Variable(kept.dims, archive.exact(kept), kept.attrs)
    data = _decoded(labels, decoding)
    data = data.set_coords([name for name, kept in header.exact.items() if kept.coordinate])
    for name, entry in header.variables.items():
        sizes, dims = dict(zip(entry.dims, entry.shape)), entry.order or entry.dims
        values = _Values(archive, name, tuple(sizes[dim] for dim in dims), entry.dtype)
        chunks = dict(zip(entry.dims, entry.window))
        data[name] = xr.Variable(
            dims, indexing.LazilyIndexedArray(values), entry.attrs, {"preferred_chunks": chunks}
        )
    if mesh := archive.mesh():
        data = data.assign_coords(with_mesh(data[next(iter(header.variables))], mesh).coords)
    return data.assign_attrs(header.attrs)


def _decoded(labels: dict[str, xr.Variable], decoding: dict[str, Any]) -> xr.Dataset:
    """Numbers whose units only look like a date's stay numbers, as they were in the source."""
    units = {
        name: v.attrs.pop("source_units") for name, v in labels.items() if "source_units" in v.attrs
    }
    options: dict[str, Any] = {"mask_and_scale": False, "concat_characters": False}
    options |= {"decode_coords": False}
    options["decode_timedelta"] = xr.coders.CFTimedeltaCoder(decode_via_units=False)
    data = xr.decode_cf(xr.Dataset(labels), **options | decoding)
    for name, text in units.items():
        data[name].attrs["units"] = text
    return data
