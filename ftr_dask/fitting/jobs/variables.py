"""The fields of a fit, and the weights of their points."""

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.engine.tasks import computed
from ftr_dask.field.alignment import spread_over
from ftr_dask.field.field import Field, as_field
from ftr_dask.field.vectors import by_variable
from ftr_dask.messages import InputError, listing, suggestion
from ftr_dask.resampling.arrays import MOVING_OUTLINE


def fields_of(q: xr.DataArray | xr.Dataset, lead: str | None, time_dim: str | None) -> list[Field]:
    """The variables of `q`, with the `lead` first and all with its order of dimensions."""
    names = [*map(str, q.data_vars)] if isinstance(q, xr.Dataset) else []
    if not isinstance(q, xr.Dataset) or not names:
        field = as_field(q, time_dim)
        if lead not in (None, field.name):
            raise InputError(
                f"The lead '{lead}' is not the variable '{field.name}'. Give several, or no lead."
            )
        return [field]
    # A vector leads by its first component, and by default only if there is no scalar.
    members = by_variable({name: q[name].attrs for name in names})
    scalars = [name for name in names if name in members]
    lead = members.get(lead, [lead])[0] if lead else (scalars or names)[0]
    if lead not in names:
        raise InputError(f"The lead '{lead}' is not among the variables. {suggestion(lead, names)}")
    first = as_field(q[lead], time_dim)
    fields = [first]
    for name in (name for name in names if name != first.name):
        if set(q[name].dims) != set(first.array.dims):
            raise InputError(
                f"'{name}' has the dimensions {listing(q[name].dims)}, and '{first.name}' has "
                f"{listing(first.array.dims)}. Variables that share a front must share those too; "
                "leave it out, or pick one of its components."
            )
        same = q[name].dims == first.array.dims
        fields.append(
            as_field(q[name] if same else q[name].transpose(*first.array.dims), first.time_dim)
        )
    return fields


def within_fixed_outline(fields: list[Field]) -> list[Field]:
    """If they were resampled from a mesh whose outline moves, masked wherever it ever is not."""
    if MOVING_OUTLINE not in fields[0].array.attrs:
        return fields
    is_missing = da.isnan(fields[0].lazy())
    is_empty = is_missing.all(tuple(range(1, is_missing.ndim)), keepdims=True)
    is_outside = da.from_array(computed((is_missing & ~is_empty).any(0)))
    arrays = [f.array.copy(data=da.where(is_outside, np.nan, f.lazy())) for f in fields]
    for array in arrays:
        array.attrs.pop(MOVING_OUTLINE, None)
    return [Field(array, None) for array in arrays]


def supplied_weights(field: Field, given: xr.DataArray) -> da.Array:
    """Over the `field`'s space."""
    snapshot = field.array.isel({field.time_dim: 0}, drop=True)
    if not isinstance(given, xr.DataArray) or not set(given.dims) <= set(snapshot.dims):
        raise InputError(
            f"weights must be 'volume', 'equal', or a DataArray over {listing(snapshot.dims)} or "
            "some of them."
        )
    aligned = spread_over(given, snapshot, "weights")
    return Field(aligned.expand_dims(field.time_dim), None).lazy()[0]
