"""The large arrays and the diagnostics of a stored model, which are read when they are needed."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from ftr_dask.engine.credentials import is_private, public_name
from ftr_dask.engine.layout import Layout, Regions
from ftr_dask.engine.matrix import Matrix
from ftr_dask.engine.scratch import digest
from ftr_dask.field.mesh import Mesh
from ftr_dask.kernels.geometry import Box
from ftr_dask.kernels.mesh.cells import Cells, checked_cells
from ftr_dask.messages import InputError
from ftr_dask.sources.formats.diagnosis import safe_cause
from ftr_dask.sources.formats.protocol import UnreadableError
from ftr_dask.store.containers import Container


class StoredArray:
    """A large stored array, which raises an error rather than give another model's, or damage."""

    def __init__(self, container: Container, name: str) -> None:
        self.container, self.path, self.array = (
            container,
            container.source.path,
            container.array(name),
        )
        self.shape, self.dtype, self.chunks = self.array.shape, self.array.dtype, self.array.chunks
        self.written = container.version()

    def __getitem__(self, key: Any) -> np.ndarray:
        try:
            if self.container.version() == self.written:
                return np.asarray(self.array[key])
        except InputError:
            raise
        except (OSError, ValueError, RuntimeError, UnreadableError) as error:
            raise damaged(self.path, error) from safe_cause(self.path, error)
        raise InputError(f"The model {self.path} was replaced since it was loaded. Load it again.")


@dataclass(frozen=True, eq=False)
class HeldArray:
    """The `values` of a stored array, which had those `chunks`."""

    values: np.ndarray
    chunks: tuple[int, ...]
    path = ""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        return self.values[key]


@dataclass(frozen=True, eq=False)
class StoredMatrix(Matrix):
    """An `array` (rows, *space), or (*space) for one row, with a slab for each of its chunks."""

    array: StoredArray | HeldArray
    space_dimensions: int
    weight_array: StoredArray | HeldArray | None = None

    @cached_property
    def layout(self) -> Layout:
        space = slice(-self.space_dimensions, None)
        regions = Regions(self.array.shape[space], self.array.chunks[space])
        return Layout(self.height, regions, self.height, int(np.prod(regions.step)))

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    @property
    def height(self) -> int:
        return self.array.shape[0] if len(self.array.shape) > self.space_dimensions else 1

    @property
    def regions(self) -> Regions:
        return self.layout.regions

    @property
    def is_weighted(self) -> bool:
        return self.weight_array is not None

    def read_box(self, box: Box) -> np.ndarray:
        values = self.array[(..., *box)]
        return values.reshape(self.height, *values.shape[-self.space_dimensions :])

    def read(self, slab: int) -> np.ndarray:
        values = self._flat(slab)
        return values.compress(~np.isnan(values[0]), axis=1)

    def rows_in(self, slab: int, rows: np.ndarray) -> np.ndarray:
        return self._flat(slab)[rows]

    def indices(self, slab: int) -> np.ndarray:
        return super().indices(slab)[~np.isnan(self._flat(slab)[0])]

    def weights(self, slab: int) -> np.ndarray | None:
        return row.read(slab)[0] if (row := self.weight_row()) else None

    def weight_row(self) -> Matrix | None:
        if self.weight_array is None:
            return None
        return StoredMatrix(self.weight_array, self.space_dimensions)

    @property
    def is_private(self) -> bool:
        return is_private(self.array.path)

    def _flat(self, slab: int) -> np.ndarray:
        return self.read_box(self.regions.box(slab)).reshape(self.height, -1)


@dataclass(frozen=True)
class StoredDiagnostics:
    """Those in a `group` of a `container`."""

    container: Container
    group: str

    @cached_property
    def arrays(self) -> xr.Dataset:
        return self.container.dataset(self.group)

    @property
    def film(self) -> list[xr.Dataset]:
        planes = range(self.arrays.attrs.get("planes", 0))
        return [self.container.dataset(f"{self.group}/film_{k}") for k in planes]


def stored_mesh(container: Container, name: str, location: str, count: int) -> Mesh:
    parts = [StoredArray(container, f"{name}/{part}") for part in Cells._fields]
    where, nbytes = (
        parts[0].path,
        sum(math.prod(part.shape) * part.dtype.itemsize for part in parts),
    )
    key = digest(where, parts[0].written)
    return Mesh(location, count, key, nbytes, partial(_read_cells, where, parts)).held_if_small()


def _read_cells(where: str, parts: list[StoredArray]) -> Cells:
    values = [part[...] for part in parts]
    try:
        return checked_cells(*values)
    except ValueError as error:
        raise damaged(where, f"of its mesh, {error}") from None


def damaged(path: object, cause: object) -> InputError:
    return InputError(
        f"The model {public_name(str(path))} is damaged: {cause}. Copy it again, or fit it again."
    )
