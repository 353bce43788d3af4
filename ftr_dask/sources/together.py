"""Several variables of one run as a Dataset."""

from functools import reduce

import numpy as np
import xarray as xr

from ftr_dask.field import clock
from ftr_dask.field.alignment import same_coordinate
from ftr_dask.field.field import Field
from ftr_dask.field.mesh import mesh_of, same_sites
from ftr_dask.field.origin import origin_of
from ftr_dask.messages import InputError, listing, warn


def on_shared_times(arrays: list[xr.DataArray]) -> xr.Dataset:
    """The `arrays` (time, …) at the times that all have. They must lie on the same points."""
    first, dim = arrays[0], arrays[0].dims[0]
    for other in arrays[1:]:
        meshes = mesh_of(first), mesh_of(other)
        same = (
            same_sites(meshes[0], meshes[1]) if meshes[0] and meshes[1] else meshes[0] == meshes[1]
        )
        sizes = [
            {d: n for d, n in q.sizes.items() if d not in (dim, "component")}
            for q in (first, other)
        ]
        axes = [d for d in sizes[0] if d in first.coords and d in other.coords]
        same = same and sizes[0] == sizes[1] and other.dims[0] == dim
        if not (same and all(same_coordinate(first[d].values, other[d].values) for d in axes)):
            raise InputError(
                f"'{first.name}' {sizes[0]} and '{other.name}' {sizes[1]} do not lie on the same "
                "points. Choose variables that do, or fit each alone."
            )
    clocks = [q[dim].values for q in arrays]
    if not all(np.array_equal(clocks[0], times) for times in clocks):
        shared = reduce(np.intersect1d, clocks)
        if not len(shared) or not all(dim in q.coords for q in arrays):
            raise InputError(
                f"{listing(q.name for q in arrays)} have no times in common. Fit each alone."
            )
        lacking = [q.name for q in arrays if len(q) < len(reduce(np.union1d, clocks))]
        gone = np.setdiff1d(reduce(np.union1d, clocks), shared)
        warn(
            f"{listing(lacking)} has no snapshot at {listing(map(clock.text, gone), 6)}, so none "
            "is used there."
        )
        arrays = [
            Field(q, origin_of(q)).only(np.flatnonzero(np.isin(q[dim], shared))).array
            for q in arrays
        ]
    coords = {name: v.variable for q in arrays[::-1] for name, v in q.coords.items()}
    names = [q.name for q in arrays]
    coords = {name: v for name, v in coords.items() if name not in names}
    return xr.Dataset({q.name: q.variable for q in arrays}, coords)
