"""From coefficients to the field f(coefficients · modes)."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.engine.layout import CHUNK_VALUES, strips
from ftr_dask.field.mesh import mesh_of, with_mesh, without_mesh
from ftr_dask.kernels.front import Front
from ftr_dask.store.model_store import Stored
from ftr_dask.store.model_writing import clean_coordinates


def expand(coefficients: np.ndarray, modes: da.Array, front: Front | None, dtype: str) -> da.Array:
    """f(`coefficients` · `modes`) as a lazy array; f is the identity if None."""
    weights = da.from_array(coefficients, (batch_for(modes), -1))
    space = "xyzuvw"[: modes.ndim - 1]
    task, meta = partial(expanded, front, dtype), np.empty((0,) * modes.ndim, dtype)
    inputs = (weights, "tk", modes, "k" + space)
    return da.blockwise(task, "t" + space, *inputs, concatenate=True, align_arrays=False, meta=meta)


def expanded(front: Front | None, dtype: str, weights: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """f(`weights` · `modes`) for one chunk (n, *box) of the modes."""
    flat = modes.reshape(len(modes), -1)
    out = np.empty((len(weights), flat.shape[1]), dtype)
    for strip in strips(out):
        phi = weights @ flat[:, strip]
        out[:, strip] = front(phi) if front else phi
    return out.reshape(len(weights), *modes.shape[1:])


def batch_for(modes: da.Array) -> int:
    """How many snapshots go with one chunk of the modes."""
    return max(1, CHUNK_VALUES // int(np.prod(modes.chunksize[1:])))


@dataclass(frozen=True)
class Recipe:
    """The field f(`weights` · `modes`), for `weights` (time, k), with further `attrs`.

    By default the `modes` and each variable's f in `fronts` are the model's own.
    """

    weights: xr.DataArray
    modes: da.Array | None = None
    fronts: list[Front] | None = None
    attrs: dict[str, Any] | None = None
    variable_attrs: list[dict[str, Any]] | None = None

    def front(self, stored: Stored, variable: int) -> Front | None:
        return self.fronts[variable] if self.fronts else stored.each()[variable].front

    def field(self, stored: Stored) -> xr.DataArray | xr.Dataset:
        """Lazy, and labelled as the source of the model `stored` was."""
        fields = [
            self._variable(view, self.front(stored, k)) for k, view in enumerate(stored.each())
        ]
        for field, own in zip(fields, self.variable_attrs or ()):
            field.attrs.update(own)
        if not stored.variables():
            return fields[0]
        return xr.Dataset({field.name: field for field in fields}, attrs=self.attrs)

    def _variable(self, stored: Stored, front: Front | None) -> xr.DataArray:
        own, attrs = stored["modes"].drop_encoding(), stored.root.attrs
        weights, (time, mode) = np.asarray(self.weights.values, float), self.weights.dims
        modes = own.data[: weights.shape[1]] if self.modes is None else self.modes
        parts = (without_mesh(own), self.weights)
        coords = {
            k: v.variable for part in parts for k, v in part.coords.items() if mode not in v.dims
        }
        data, dims = expand(weights, modes, front, attrs["variable_dtype"]), (time, *own.dims[1:])
        field = xr.DataArray(
            data, coords, dims, attrs["variable"], attrs["variable_attrs"] | (self.attrs or {})
        )
        field = field.assign_coords(clean_coordinates(field))
        if mesh := mesh_of(own):
            field = with_mesh(field, mesh)
        return field.transpose(*attrs["dims"]) if set(attrs["dims"]) == set(dims) else field
