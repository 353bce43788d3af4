"""A vector as one scalar variable for each component, and back.

A component has the name ``U[x]``, and an attribute that says whose it is.
"""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import xarray as xr

from ftr_dask.messages import InputError

COMPONENT_OF = "component_of"
_DIMENSION = re.compile(r"(?i)(n_?|num_?|vector_?)?(component|comp)s?|vec(tor)?|xyz|direction")
_MAX_COMPONENTS = 3  # writers do not agree on the order of a tensor's


class Vector(NamedTuple):
    """The variable `name`, with its `dims` in their order. Along `dim` it has any `labels`.

    With `is_alone`, it came as a DataArray.
    """

    name: str
    dims: list[str]
    dim: str
    labels: list[Any] | None
    is_alone: bool


def component_dim(q: xr.DataArray) -> str | None:
    """The dimension that makes `q` a vector, if one does."""
    found = [str(d) for d in q.dims if _DIMENSION.fullmatch(str(d)) and q.ndim > 2]
    return found[0] if found and 1 < q.sizes[found[0]] <= _MAX_COMPONENTS else None


def in_components(q: Any) -> Any:
    """A Dataset if `q` holds a vector, and else `q` as it is."""
    is_alone = isinstance(q, xr.DataArray)
    arrays = [q] if is_alone else list(q.data_vars.values()) if isinstance(q, xr.Dataset) else []
    if not any(map(component_dim, arrays)):
        return q
    scalars = [part for array in arrays for part in _components(array, is_alone)]
    if len({part.name for part in scalars}) < len(scalars):
        raise InputError("A variable is named like a vector's component, as in U[x]. Rename it.")
    coords = {k: v.variable for part in scalars for k, v in part.coords.items()}
    attrs = {} if is_alone else q.attrs
    return xr.Dataset({part.name: part.variable for part in scalars}, coords, attrs)


def _components(q: xr.DataArray, is_alone: bool) -> list[xr.DataArray]:
    if not (dim := component_dim(q)):
        return [q]
    labels = q[dim].values.tolist() if dim in q.coords else None
    vector = Vector(
        "q" if q.name is None else str(q.name), [*map(str, q.dims)], dim, labels, is_alone
    )
    return [
        q.isel({dim: k}, drop=True)
        .rename(f"{vector.name}[{label}]")
        .assign_attrs({COMPONENT_OF: vector._asdict()})
        for k, label in enumerate(labels or range(q.sizes[dim]))
    ]


def vector_of(attrs: Mapping[Any, Any]) -> Vector | None:
    """That of which a variable with these `attrs` is a component."""
    return Vector(**attrs[COMPONENT_OF]) if COMPONENT_OF in attrs else None


def by_variable(attrs: Mapping[str, Mapping[Any, Any]]) -> dict[str, list[str]]:
    """From each scalar's `attrs`: by name, a vector's components, or a scalar itself."""
    found: dict[str, list[str]] = {}
    for name, own in attrs.items():
        found.setdefault(vector.name if (vector := vector_of(own)) else name, []).append(name)
    return found


def without_mark(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    return {key: value for key, value in attrs.items() if key != COMPONENT_OF}


def as_vectors(data: xr.Dataset) -> xr.DataArray | xr.Dataset:
    """The reverse of `in_components`. A vector has its worst component's ``expected_error``."""
    out, is_alone = data.drop_vars(list(data.data_vars)), False
    for name, names in by_variable({str(k): v.attrs for k, v in data.items()}).items():
        parts = [data.variables[own] for own in names]
        if not (vector := vector_of(parts[0].attrs)):
            out[name] = parts[0]
            continue
        joined = xr.Variable.concat(parts, vector.dim).transpose(..., vector.dim)
        if set(vector.dims) == set(joined.dims):
            joined = joined.transpose(*vector.dims)
        joined.attrs = without_mark(
            max(parts, key=lambda v: v.attrs.get("expected_error", 0)).attrs
        )
        out[name], is_alone = joined, vector.is_alone
        out = out.assign_coords({vector.dim: vector.labels} if vector.labels else {})
    return cast(xr.DataArray, next(iter(out.values()))) if is_alone else out
