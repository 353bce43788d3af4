"""The fields of a fit, and the weights of their points."""

import dask.array as da
import xarray as xr

from ftr_dask.field.alignment import on_grid
from ftr_dask.field.domains.kinds import domain_of
from ftr_dask.field.field import Field, as_field
from ftr_dask.field.vectors import by_variable
from ftr_dask.messages import InputError, listing, suggestion
from ftr_dask.settings import FitSettings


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


def weights_of(field: Field, given: xr.DataArray | None, settings: FitSettings) -> da.Array | None:
    """Over space: the `given` array, or what the `settings` ask for."""
    if given is None:
        return domain_of(field).volumes(settings) if settings.weights else None
    snapshot = field.array.isel({field.time_dim: 0}, drop=True)
    if not isinstance(given, xr.DataArray) or not set(given.dims) <= set(snapshot.dims):
        raise InputError(
            f"weights must be 'volume', or a DataArray over {listing(snapshot.dims)} or some of "
            "them."
        )
    absent = {dim: n for dim, n in snapshot.sizes.items() if dim not in given.dims}
    aligned = on_grid(given.expand_dims(absent), snapshot, "weights")
    return Field(aligned.expand_dims(field.time_dim), None).lazy()[0]
