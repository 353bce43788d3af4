"""`signed_distance`: the level set of each snapshot as a lazy array."""

from collections.abc import Sequence

import xarray as xr

from ftr_dask.distance.chunked import distances, in_task_chunks
from ftr_dask.field.domains.kinds import domain_of
from ftr_dask.field.field import as_field
from ftr_dask.messages import InputError
from ftr_dask.settings import FitSettings, Periodic, Spacing, checked


def signed_distance(
    q: xr.DataArray,
    threshold: float,
    *,
    periodic: Periodic = None,
    spacing: Spacing = None,
    coordinates: Sequence[str] | str | None = None,
    time_dim: str | None = None,
) -> xr.DataArray:
    """The signed distance φ to the contour q = `threshold` in each snapshot.

    The contour crosses grid lines, the edges of a mesh, or the lines between its cells' centres,
    where linear interpolation puts it. The crossings are joined into
    segments in 2D and triangles in 3D, and |φ| is the distance to the nearest. That is exact,
    except on a 3D grid beyond 8 cells, where it is within 0.05 cell. In a snapshot with no contour,
    |φ| is a quarter of the domain's diagonal.

    Parameters
    ----------
    q
        Snapshots (time, *space), on a grid of 1 to 3 dimensions or on a mesh. NaN marks a mask,
        which makes no contour.
    threshold
        φ is negative where q is below it.
    periodic
        The dimensions that wrap, or a mapping from them to their periods. On a mesh, x, y or z.
    spacing
        The size of a cell, for all dimensions or by name, in place of the coordinates.
    coordinates
        For a curvilinear grid, the names of the coordinates that hold its points' positions, if
        their names and attributes do not say so.
    time_dim
        The time dimension, if it is not the first.

    Returns
    -------
    xarray.DataArray
        Lazy, with the dimensions and coordinates of `q`, in the units of the coordinates.
        Of several units of length it takes the smallest. On the globe, it is in metres.

    Examples
    --------
    >>> import ftr_dask as ftr
    >>> import xarray as xr
    >>> q = xr.DataArray([[0.0, 0.0, 1.0, 1.0]], {"time": [0], "x": [0, 2, 4, 6]})
    >>> ftr.signed_distance(q, 0.5).values
    array([[-3., -1.,  1.,  3.]])
    """
    given: dict[str, object] = {"threshold": threshold, "periodic": periodic, "spacing": spacing}
    given["coordinates"] = coordinates
    settings = checked(FitSettings, given)
    if settings.threshold is None:
        raise InputError("signed_distance needs a threshold: the value of q on the front.")
    field = as_field(q, time_dim)
    metric = domain_of(field, settings).metric
    phi = distances(in_task_chunks(field.lazy(), metric), metric, settings.threshold)
    attrs = {"long_name": "signed distance to the front", "threshold": settings.threshold}
    attrs |= {"units": metric.unit} if metric.unit else {}
    return xr.DataArray(phi, field.array.coords, field.array.dims, "phi", attrs).transpose(*q.dims)
