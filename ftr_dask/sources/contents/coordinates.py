"""A field's coordinates in space, and what else its attributes name."""

import math

import numpy as np
import xarray as xr

from ftr_dask.field import roles
from ftr_dask.field.alignment import same_coordinate
from ftr_dask.field.plain import named_in
from ftr_dask.messages import listing, warn
from ftr_dask.sources.contents.neighbours import Neighbour, Placed
from ftr_dask.sources.formats.protocol import FileVariable

_MAX_VALUES = 2**24  # larger auxiliary coordinates are fields in their own right


def coordinates(placed: Placed, time_dim: str | None) -> dict[str, xr.Variable]:
    """Those that do not change in time."""
    sizes = {dim: n for dim, n in placed.sizes.items() if dim != time_dim}
    coords = {
        name: xr.Variable(dim, v.labels().ravel(), v.plain_attrs)
        for name, (v, (dim,)) in _axes(placed, sizes).items()
    }
    named = [name for v in coords.values() for name in named_in(v.attrs)]
    further = {name: v for name in named if (v := placed.group.find(name))} | placed.declared
    for name, v in further.items():
        dims = _dims(v, placed, sizes)
        if name in (*coords, placed.field.name) or v.dtype.kind in "Vc" or dims is None:
            continue
        if dims == (time_dim,) or (not dims and roles.time_likeness(name, v.attrs)):
            continue
        if math.prod(sizes.get(dim, 1) for dim in dims) > _MAX_VALUES:
            continue
        if time_dim not in dims:
            coords[name] = xr.Variable(dims, v.labels(), v.plain_attrs)
        elif v.size and name not in named_in(placed.field.attrs):
            axis = dims.index(time_dim)  # a grid repeated in each record, as WRF writes it
            ends = [
                (*v.whole[:axis], slice(k, k + 1), *v.whole[axis + 1 :])
                for k in (0, v.shape[axis] - 1)
            ]
            first, last = (v.labels(key).squeeze(axis) for key in ends)
            if np.array_equal(first, last):
                coords[name] = xr.Variable(dims[:axis] + dims[axis + 1 :], first, v.plain_attrs)
    return coords | _cell_bounds(placed, coords)


def _cell_bounds(placed: Placed, coords: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
    """Of the dimensions' own coordinates. Each has a last dimension that the field lacks."""
    found = {}
    for dim in coords.keys() & placed.sizes.keys():
        ends = placed.group.find(str(placed.axis_attrs(dim).get("bounds", "")))
        if ends and ends.shape == (placed.sizes[dim], 2) and ends.dims[1] not in placed.dims:
            found[ends.name] = xr.Variable((dim, ends.dims[1]), ends.labels())
    return found


def _axes(placed: Placed, sizes: dict[str, int]) -> dict[str, Neighbour]:
    """The vectors that give positions along one dimension each."""
    scales = [scale.name for each in placed.field.scales().values() for scale in each]
    found, equals = {}, {}
    for name, (v, along) in placed.neighbours.items():
        along = [dim for dim in along if sizes.get(dim) == max(v.label_shape)]
        bare = not any(dim in placed.neighbours for dim in along)
        if along == [name] or (bare and (roles.compass(name) or name in scales)):
            if len(along) == 1:
                found[name] = Neighbour(v, along)
            elif along:
                equals[name] = Neighbour(v, along)
    # On a square grid, lengths do not tell x from y. C has x last, and so has MATLAB's transpose.
    names = sorted(equals, key=lambda name: roles.compass(name) or "", reverse=True)
    dims = [dim for dim in sizes if any(dim in equals[name].along for name in names)]
    if len(names) != len(dims) or any(d not in equals[k].along for k, d in zip(names, dims)):
        return found
    values = [equals[name].variable.labels().ravel() for name in names]
    if not all(same_coordinate(values[0], other) for other in values):
        pairs = listing(f"{name} along {dim}" for name, dim in zip(names, dims))
        warn(f"The axes have no names and are equally long, so {pairs} is a guess. See --spacing.")
    return found | {k: Neighbour(equals[k].variable, [dim]) for k, dim in zip(names, dims)}


def _dims(v: FileVariable, placed: Placed, sizes: dict[str, int]) -> tuple[str, ...] | None:
    """The field's dimensions that `v` lies on, if it does."""
    shape, dims = v.label_shape, v.dims[: len(v.label_shape)]
    if any(map(roles.is_anonymous, dims)):
        fitting = [[d for d, n in sizes.items() if n == length] for length in shape]
        if shape == tuple(sizes.values()):
            return tuple(sizes)
        return (
            tuple(each[0] for each in fitting) if all(len(each) == 1 for each in fitting) else None
        )
    fits = all(dim in placed.dims and sizes.get(dim, n) == n for dim, n in zip(dims, shape))
    return dims if fits else None
