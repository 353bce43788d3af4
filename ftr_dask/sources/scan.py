"""What each file holds besides the field's values: its grid, its clocks, and whether they agree."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ftr_dask.field import roles
from ftr_dask.field.field import same_coordinate
from ftr_dask.messages import InputError, listing
from ftr_dask.sources.detection import Choice, dim_along
from ftr_dask.sources.formats.protocol import Variable
from ftr_dask.sources.formats.registry import Group, open_group

_MOST_COORDINATE_VALUES = 2**24  # larger auxiliary coordinates are fields in their own right
_PROBED_VALUES = 2**22


@dataclass(frozen=True)
class Contents:
    """One file. `clocks` are its candidates for the time axis, best first; `empty` is by record."""

    path: str
    records: int
    sizes: dict[str, int]
    dtype: np.dtype
    attrs: dict[str, Any]
    coords: dict[str, xr.Variable]
    clocks: dict[str, xr.Variable]
    empty: np.ndarray
    time_chunk: int


def scan(path: str, choice: Choice, share: float, last: bool) -> Contents:
    """Describe a file that is `share` of the source.

    A small source is searched for empty records; of a large one, only the end of the `last` file.
    A fit finds any others as it reads.
    """
    with open_group(path, choice.group) as group:
        field = group.variables.get(choice.variable)
        if field is None or choice.time_dim not in (None, *field.dims):
            raise InputError(
                f"{path} has no variable '{choice.variable}' laid out as in the other files. "
                f"Leave it out with --exclude '{os.path.basename(path)}'."
            )
        sizes = dict(zip(field.dims, field.shape))
        records = sizes.pop(choice.time_dim) if choice.time_dim else 1
        chunks = dict(zip(field.dims, field.chunks or ()))
        empty = np.zeros(records, bool)
        if 0 < field.size <= _PROBED_VALUES * share:
            space = tuple(axis for axis, dim in enumerate(field.dims) if dim in sizes)
            empty[:] = np.isnan(field.read()).all(space)
        elif last and 0 < field.size <= 16 * _PROBED_VALUES * records:
            empty[-1] = _is_empty(field, choice.time_dim, records - 1)
        return Contents(
            path,
            records,
            sizes,
            field.decoded_type,
            field.plain_attrs,
            _coordinates(group, field, choice, sizes) if records else {},
            _clocks(group, field, choice, records) if records else {},
            empty,
            chunks.get(choice.time_dim or "", 1),
        )


def _is_empty(field: Variable, time_dim: str | None, record: int) -> bool:
    key = [slice(record, record + 1) if dim == time_dim else slice(None) for dim in field.dims]
    axis = next((k for k, dim in enumerate(field.dims) if dim != time_dim), None)
    if axis is None:
        return False
    # A thin slice through the middle settles it for nearly every file.
    middle, step = field.shape[axis] // 2, field.shape[axis] // 64 + 1
    parts = [(middle, middle + 1), *[(k, k + step) for k in range(0, field.shape[axis], step)]]
    return all(
        np.isnan(field.read((*key[:axis], slice(*part), *key[axis + 1 :]))).all() for part in parts
    )


def _coordinates(
    group: Group, field: Variable, choice: Choice, sizes: dict[str, int]
) -> dict[str, xr.Variable]:
    declared = f"{field.attrs.get('coordinates', '')} {group.attrs.get('coordinates', '')}".split()
    known, coords = group.inherited | group.variables, {}
    for name, v in known.items():
        if name == choice.variable or v.dtype.kind in "Vc":
            continue
        dims, key = v.label_dims, [slice(None)] * len(v.dims)
        along = dim_along(v, field)
        if along in sizes and (name == along or (along not in known and roles.compass(name))):
            dims = (along,)
        elif name not in declared or (not dims and roles.time_likeness(name, v.attrs)):
            continue
        if not set(dims) <= {*sizes, choice.time_dim} or dims == (choice.time_dim,):
            continue
        if np.prod([sizes.get(dim, 1) for dim in dims]) > _MOST_COORDINATE_VALUES:
            continue
        if choice.time_dim in dims:  # a grid repeated in each record, as WRF writes it
            axis = dims.index(choice.time_dim)
            first, last = [v.labels((*key[:axis], record, *key[axis + 1 :])) for record in (0, -1)]
            if np.array_equal(first, last):
                coords[name] = xr.Variable(dims[:axis] + dims[axis + 1 :], first, v.plain_attrs)
        else:
            coords[name] = xr.Variable(dims, v.labels(), v.plain_attrs)
    return coords


def _clocks(group: Group, field: Variable, choice: Choice, records: int) -> dict[str, xr.Variable]:
    ranked: list[tuple[float, str, xr.Variable]] = []
    for name, v in (group.inherited | group.variables).items():
        along = dim_along(v, field)
        single = records == 1 and (not v.label_dims or v.shape[: len(v.label_dims)] == (1,))
        # Where unnamed dimensions are equally long, the clock's length is all there is to go by.
        unnamed = len(v.dims) == 1 and roles.is_anonymous(v.dims[0]) and v.size == records
        if name == choice.variable or not (
            single or unnamed or (along and along == choice.time_dim)
        ):
            continue
        merit = (
            roles.time_likeness(name, v.attrs) + (not v.is_number and name.lower() == "times") * 2
        )
        merit += 10 * (name == choice.time_dim) + 20 * (name == choice.time_name)
        if merit and v.dtype.kind not in "Vc":
            ranked.append((-merit, name, xr.Variable("time", v.labels().ravel(), v.plain_attrs)))
    if records == 1:
        for name, value in (group.attrs | field.attrs).items():
            number = np.ravel(value)
            if roles.time_likeness(name, {}) and number.size == 1 and number.dtype.kind in "iuf":
                ranked.append(
                    (1 / roles.time_likeness(name, {}), name, xr.Variable("time", number))
                )
    clocks: dict[str, xr.Variable] = {}
    for _, name, clock in sorted(ranked, key=lambda entry: entry[0]):
        clocks.setdefault(name, clock)
    return clocks


def check_same_grid(first: Contents, other: Contents) -> None:
    """Refuse two files whose fields cannot be snapshots of one series."""
    shared = [name for name, v in first.coords.items() if name in other.coords and v.ndim]
    if first.sizes != other.sizes:
        shapes = [listing(f"{d}: {n}" for d, n in file.sizes.items()) for file in (first, other)]
        cause = f"their grids differ ({shapes[0]} against {shapes[1]})"
    elif moved := [
        name
        for name in shared
        if set(first.coords[name].dims) != set(other.coords[name].dims)
        or not same_coordinate(
            first.coords[name].values, other.coords[name].transpose(*first.coords[name].dims).values
        )
    ]:
        cause = f"their grids differ in {listing(moved)}"
    elif len({str(file.attrs["units"]) for file in (first, other) if "units" in file.attrs}) > 1:
        cause = f"their units differ ({first.attrs['units']} against {other.attrs['units']})"
    else:
        return
    raise InputError(
        f"{first.path} and {other.path} are not one series: {cause}. If the files split space, "
        "join them first; if they are different runs, give one run's files, or use --exclude."
    )
