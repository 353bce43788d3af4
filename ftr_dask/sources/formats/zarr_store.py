"""Zarr 2 and 3: a group, or a bare array."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from ftr_dask.sources.formats.protocol import Node, Variable
from ftr_dask.sources.formats.urls import is_zarr


class Zarr:
    def guess_can_open(self, path: str) -> bool:
        return is_zarr(path)

    @contextmanager
    def open(self, path: str) -> Iterator[Node]:
        import zarr

        yield _Node(zarr.open(path, mode="r"))


@dataclass(frozen=True)
class _Node:
    item: Any

    def children(self) -> dict[str, Node]:
        return {name: _Node(group) for name, group in getattr(self.item, "groups", tuple)()}

    def variables(self) -> dict[str, Variable]:
        arrays = self.item.arrays() if hasattr(self.item, "arrays") else [("q", self.item)]
        return {name: _variable(array) for name, array in arrays}

    def attrs(self) -> dict[str, Any]:
        return dict(self.item.attrs)

    def unlimited(self) -> set[str]:
        return set()


def _variable(array: Any) -> Variable:
    dims = getattr(array.metadata, "dimension_names", None)
    dims = dims or array.attrs.get("_ARRAY_DIMENSIONS") or [None] * array.ndim
    named = tuple(dim or f"dim_{axis}" for axis, dim in enumerate(dims))
    attrs = partial(_attrs, array)
    return Variable(named, array.shape, array.dtype, array.__getitem__, attrs, array.chunks)


def _attrs(array: Any) -> dict[str, Any]:
    attrs = dict(array.attrs)
    if isinstance(attrs.get("_FillValue"), str) and array.dtype.kind == "f":
        from xarray.backends.zarr import FillValueCoder

        attrs["_FillValue"] = FillValueCoder.decode(attrs["_FillValue"], array.dtype)
    # In version 2 the fill value marks missing data, but zero is only zarr's own default.
    if array.metadata.zarr_format == 2 and array.dtype.kind in "iuf" and array.fill_value:
        attrs.setdefault("_FillValue", array.fill_value)
    return attrs
