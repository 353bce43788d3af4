"""Our own compressed runs."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from ftr_dask.archive.container import SIGNATURE
from ftr_dask.engine.credentials import public_name
from ftr_dask.field.decoding import describes_storage
from ftr_dask.field.mesh import Mesh
from ftr_dask.field.vectors import vector_of, without_mark
from ftr_dask.sources.access.source import Source
from ftr_dask.sources.formats.protocol import FileVariable, InMemoryCoordinate, Key, Node

if TYPE_CHECKING:
    from ftr_dask.archive.reading import Archive


def open_archive(source: Source) -> "Archive":
    from ftr_dask.archive.reading import Archive  # it loads SZ3

    return Archive.of(source.open, public_name(source.path))


class Compressed:
    def guess_can_open(self, source: Source) -> bool:
        return source.head.startswith(SIGNATURE)

    @contextmanager
    def open(self, source: Source) -> Iterator[Node]:
        archive = open_archive(source)
        header = archive.header
        variables: dict[str, FileVariable] = {
            name: _LosslessVariable(archive, name) for name in header.exact
        }
        for name, members in header.members.items():
            variables[name] = _DecodedVariable(archive, name, members)
            if (vector := vector_of(header.variables[members[0]].attrs)) and vector.labels:
                variables[vector.dim] = InMemoryCoordinate(vector.dim, vector.labels)
        yield Node({}, variables, header.attrs.copy)


class _LosslessVariable(FileVariable):
    def __init__(self, archive: "Archive", name: str) -> None:
        self._archive, self.name, self._entry = archive, name, archive.header.exact[name]
        self.shape, self.dtype = tuple(self._entry.shape), np.dtype(self._entry.dtype)

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self._entry.dims)

    @property
    def attrs(self) -> dict[str, Any]:
        return {"units" if k == "source_units" else k: v for k, v in self._entry.attrs.items()}

    def raw(self, key: Key) -> np.ndarray:
        return self._archive.exact(self._entry)[key]


class _DecodedVariable(FileVariable):
    """Its time comes first, and is marked as the axis that grows. Several `members` come last."""

    def __init__(self, archive: "Archive", name: str, members: list[str]) -> None:
        self._archive, self.name, self._members = archive, name, members
        self._entry = archive.header.variables[members[0]]
        vector = vector_of(self._entry.attrs)
        self._last = {vector.dim: len(members)} if vector else {}
        self.shape = (*self._entry.shape, *self._last.values())
        self.chunks = (self._entry.span, *self._entry.window[1:], *self._last.values())
        self.dtype = np.dtype(self._entry.dtype)

    @property
    def dims(self) -> tuple[str, ...]:
        return (*self._entry.dims, *self._last)

    @property
    def attrs(self) -> dict[str, Any]:
        labels = self._archive.header.exact.items()
        named = [name for name, kept in labels if kept.coordinate and kept.dims != [name]]
        described = {
            k: v for k, v in without_mark(self._entry.attrs).items() if not describes_storage(k)
        }
        return described | ({"coordinates": " ".join(named)} if named else {})

    def raw(self, key: Key) -> np.ndarray:
        indices = [np.arange(*part.indices(n)) for part, n in zip(key, self._entry.shape)]
        if not self._last:
            return self._archive.values(self.name, indices)
        return np.stack([self._archive.values(own, indices) for own in self._members[key[-1]]], -1)

    def unlimited(self) -> list[int]:
        return [0]

    def mesh(self) -> Mesh | None:
        return self._archive.mesh()
