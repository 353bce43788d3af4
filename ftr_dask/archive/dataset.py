"""A compressed file as a lazy `xarray.Dataset`."""

from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing  # as its guide to backends prescribes; see pydata/xarray#5081

from ftr_dask.archive.reading import Archive
from ftr_dask.field.mesh import with_mesh
from ftr_dask.field.vectors import vector_of, without_mark


class _LazyValues(BackendArray):
    def __init__(self, archive: Archive, name: str, shape: tuple[int, ...], dtype: str) -> None:
        self.archive, self.name, self.shape, self.dtype = archive, name, shape, np.dtype(dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER, self._read
        )

    def _read(self, key: tuple) -> np.ndarray:
        return self.archive.outer(self.name, key)


class _LazyVector(BackendArray):
    """The `components` lie along the last axis."""

    def __init__(self, components: list[_LazyValues]) -> None:
        self.components, self.dtype = components, components[0].dtype
        self.shape = (*components[0].shape, len(components))

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER, self._read
        )

    def _read(self, key: tuple) -> np.ndarray:
        parts = [part.archive.outer(part.name, key[:-1]) for part in self.components]
        return np.stack(parts, -1)[..., key[-1]]


def as_dataset(archive: Archive, **decoding: Any) -> xr.Dataset:
    """`decoding` goes to `xarray.decode_cf`, for the times."""
    header, labels = archive.header, {}
    for name, kept in header.exact.items():
        labels[name] = xr.Variable(kept.dims, archive.exact(kept), kept.attrs)
    data = _decoded(labels, decoding)
    data = data.set_coords([name for name, kept in header.exact.items() if kept.coordinate])
    for name, members in header.members.items():
        entry = header.variables[members[0]]
        sizes, dims = dict(zip(entry.dims, entry.shape)), entry.order or entry.dims
        parts = [
            _LazyValues(archive, own, tuple(map(sizes.__getitem__, dims)), entry.dtype)
            for own in members
        ]
        chunks = dict(zip(entry.dims, entry.window))
        encoding = {"preferred_chunks": chunks, "source": archive.contents.name}
        about = without_mark(entry.attrs), encoding
        if vector := vector_of(entry.attrs):
            values = indexing.LazilyIndexedArray(_LazyVector(parts))
            data[name] = xr.Variable([*dims, vector.dim], values, *about).transpose(*vector.dims)
            data = data.assign_coords({vector.dim: vector.labels} if vector.labels else {})
        else:
            data[name] = xr.Variable(dims, indexing.LazilyIndexedArray(parts[0]), *about)
    if mesh := archive.mesh():
        data = data.assign_coords(with_mesh(data[next(iter(header.members))], mesh).coords)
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
