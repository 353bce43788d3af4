"""An open compressed file, which reads only the windows and pieces that are asked for."""

import itertools
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import IO, cast

import numpy as np
import pydantic

from ftr_dask.archive import container, exact
from ftr_dask.archive.header import Exact, Header
from ftr_dask.archive.window import read_window
from ftr_dask.engine.layout import box_shape
from ftr_dask.engine.scratch import digest
from ftr_dask.engine.tasks import one_blas_thread
from ftr_dask.field.mesh import Mesh, MeshGeometry
from ftr_dask.kernels.mesh.cells import Cells, checked_cells

Opener = Callable[[], AbstractContextManager[IO[bytes]]]


@dataclass(frozen=True)
class Archive:
    """It holds no open file, so any thread or worker may use it."""

    open: Opener
    contents: container.TableOfContents
    header: Header

    @classmethod
    def of(cls, opener: Opener, name: str) -> "Archive":
        with opener() as file:
            contents = container.read(file, name)
        with container.suspecting(name):
            try:
                return cls(opener, contents, Header.model_validate(contents.header))
            except pydantic.ValidationError as error:
                fault = error.errors()[0]
                place = ".".join(map(str, fault["loc"]))
                cause = fault.get("ctx", {}).get("error", f"its header's {place} cannot be")
                raise container.damaged(name, cause) from None

    @classmethod
    def at(cls, path: str | os.PathLike) -> "Archive":
        """A local file."""
        place = os.path.abspath(os.path.expanduser(path))
        return cls.of(cast(Opener, partial(open, place, "rb")), os.fspath(path))

    @property
    def file_bytes(self) -> int:
        return int(self.contents.offsets[-1])

    def verify(self) -> None:
        """Test every checksum."""
        with self.open() as file:
            for number in range(len(self.header.parts)):
                self.contents.part(file, number)

    def exact(self, entry: Exact) -> np.ndarray:
        with self.open() as file, container.suspecting(self.contents.name):
            data = self.contents.part(file, entry.part)
            return exact.unpack(data, np.dtype(entry.dtype), tuple(entry.shape))

    def mesh(self) -> Mesh | None:
        if (stored := self.header.mesh) is None:
            return None
        count = next(iter(self.header.variables.values())).shape[-1]
        nbytes = sum(8 * int(np.prod(entry.shape)) for entry in stored.arrays)
        key = digest(self.contents.name, self.contents.offsets)
        geometry = MeshGeometry(**stored.model_dump(include=set(MeshGeometry._fields)))
        return Mesh(stored.location, count, key, nbytes, self._cells, geometry).held_if_small()

    def _cells(self) -> Cells:
        assert self.header.mesh is not None
        with container.suspecting(self.contents.name):
            return checked_cells(*map(self.exact, self.header.mesh.arrays))

    def values(self, name: str, indices: list[np.ndarray]) -> np.ndarray:
        """A variable at the ascending `indices` along each of its `dims`."""
        entry = self.header.variables[name]
        windows, out = entry.windows, np.empty([*map(len, indices)], entry.dtype)
        reached = [np.unique(along // step).tolist() for along, step in zip(indices, entry.window)]
        with self.open() as file, container.suspecting(self.contents.name), one_blas_thread():
            for place in itertools.product(*reached):
                box = windows.box_at(place)
                target = [
                    slice(*np.searchsorted(i, [b.start, b.stop])) for i, b in zip(indices, box)
                ]
                rows, *space = (i[part] - b.start for i, part, b in zip(indices, target, box))
                first = entry.first + entry.stride * int(
                    np.ravel_multi_index(place, windows.counts)
                )
                part = partial(self._part, file, first)
                values = read_window(part, box_shape(box), entry.scale, rows)
                for axis, taken in enumerate(space, 1):
                    values = (
                        values if len(taken) == values.shape[axis] else values.take(taken, axis)
                    )
                out[tuple(target)] = values
        return out

    def _part(self, file: IO[bytes], first: int, number: int) -> bytes:
        return self.contents.part(file, first + number)

    def outer(self, name: str, key: tuple) -> np.ndarray:
        """For an integer, a slice or an array along each axis, in the source's order of those."""
        entry = self.header.variables[name]
        order = entry.order or entry.dims
        sizes = dict(zip(entry.dims, entry.shape))
        asked = {dim: _indices(part, sizes[dim]) for dim, part in zip(order, key)}
        distinct = [np.unique(asked[dim]) for dim in entry.dims]
        values = self.values(name, distinct)
        for axis, (dim, ordered) in enumerate(zip(entry.dims, distinct)):
            if not np.array_equal(ordered, asked[dim].ravel()):
                values = values.take(np.searchsorted(ordered, asked[dim]), axis)
        values = values.transpose([entry.dims.index(dim) for dim in order])
        return values[tuple(slice(None) if asked[dim].ndim else 0 for dim in order)]


def _indices(part: int | slice | np.ndarray, length: int) -> np.ndarray:
    """xarray leaves it to a backend to check the bounds."""
    if isinstance(part, slice):
        return np.arange(*part.indices(length))
    asked = np.asarray(part)
    if len(beyond := asked[(asked >= length) | (asked < -length)]):
        raise IndexError(f"The index {beyond[0]} is out of bounds for a length of {length}.")
    return asked % length
