"""From coefficients to the lazy field that a model's form gives for them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.engine.layout import CHUNK_VALUES, strips
from ftr_dask.field.mesh import mesh_of, with_mesh, without_mesh
from ftr_dask.field.vectors import as_vectors
from ftr_dask.form.protocol import Evaluator
from ftr_dask.sources.access.credentials import public_name
from ftr_dask.store.model_store import Stored
from ftr_dask.store.model_writing import clean_coordinates


def expand(coefficients: np.ndarray, modes: da.Array, form: Evaluator, dtype: str) -> da.Array:
    """The `form`'s values as a lazy array (times, *space)."""
    batches = da.from_array(coefficients, (batch_for(modes), -1))
    space = "xyzuvw"[: modes.ndim - 1]
    task, meta = partial(expanded, form, dtype), np.empty((0,) * modes.ndim, dtype)
    inputs = (batches, "tk", modes, "n" + space)
    return da.blockwise(task, "t" + space, *inputs, concatenate=True, align_arrays=False, meta=meta)


def expanded(
    form: Evaluator, dtype: str, coefficients: np.ndarray, modes: np.ndarray
) -> np.ndarray:
    """The `form`'s values for one chunk (n, *box) of the modes."""
    flat = modes.reshape(len(modes), -1)
    out = np.empty((len(coefficients), flat.shape[1]), dtype)
    for strip in strips(out):
        out[:, strip] = form.values(coefficients, flat[:, strip])
    return out.reshape(len(coefficients), *modes.shape[1:])


def batch_for(modes: da.Array) -> int:
    """How many snapshots go with one chunk of the modes."""
    return max(1, CHUNK_VALUES // int(np.prod(modes.chunksize[1:])))


@dataclass(frozen=True)
class Expansion:
    """The field for `coefficients` (time, k), with further `attrs`.

    By default the `modes` and each variable's form in `forms` are those of the model. It takes
    `rank` of the modes, by default k.
    """

    coefficients: xr.DataArray
    modes: da.Array | None = None
    forms: Sequence[Evaluator] | None = None
    attrs: dict[str, Any] | None = None
    variable_attrs: list[dict[str, Any]] | None = None
    rank: int | None = None

    @property
    def mode_count(self) -> int:
        return self.rank or self.coefficients.shape[1]

    def form(self, stored: Stored, variable: int) -> Evaluator:
        return self.forms[variable] if self.forms else stored.each()[variable].form

    def lazy(self, stored: Stored, variable: int) -> da.Array:
        """One variable, (time, *space)."""
        modes = stored["modes"].data[: self.mode_count] if self.modes is None else self.modes
        a, dtype = self.coefficients.values, stored.each()[variable].attrs["variable_dtype"]
        return expand(np.asarray(a, float), modes, self.form(stored, variable), dtype)

    def field(self, stored: Stored) -> xr.DataArray | xr.Dataset:
        """Lazy, and labelled as the source of the model `stored` was."""
        fields = [
            self._labelled(view, self.lazy(stored, k)) for k, view in enumerate(stored.each())
        ]
        for field, attrs in zip(fields, self.variable_attrs or ()):
            field.attrs.update(attrs)
        for field in fields:
            field.encoding["source"] = public_name(stored.path)
        if not stored.variables():
            return fields[0]
        return as_vectors(xr.Dataset({field.name: field for field in fields}, attrs=self.attrs))

    def _labelled(self, stored: Stored, data: da.Array) -> xr.DataArray:
        labelled, attrs = stored["modes"].drop_encoding(), stored.attrs
        time, mode = self.coefficients.dims
        parts = (without_mesh(labelled), self.coefficients)
        coords = {
            k: v.variable for part in parts for k, v in part.coords.items() if mode not in v.dims
        }
        dims = (time, *labelled.dims[1:])
        field = xr.DataArray(
            data, coords, dims, attrs["variable"], attrs["variable_attrs"] | (self.attrs or {})
        )
        field = field.assign_coords(clean_coordinates(field))
        if mesh := mesh_of(labelled):
            field = with_mesh(field, mesh)
        return field.transpose(*attrs["dims"]) if set(attrs["dims"]) == set(dims) else field
