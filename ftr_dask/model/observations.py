"""Values that were seen at probes, or at some points of whole snapshots."""

from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.engine.tasks import computed, run
from ftr_dask.field.alignment import in_units, on_grid
from ftr_dask.field.plain import plain_array
from ftr_dask.field.units import conversion, units_of
from ftr_dask.field.vectors import in_components, vector_of
from ftr_dask.messages import InputError, listing
from ftr_dask.model.probing import PROBE, Probes
from ftr_dask.rom.model import ReducedModel

_MAX_POINTS = 512  # of a snapshot; the model's own error leaves more of them little to add


class Observations(NamedTuple):
    """At the `probes` and `times`: `values` (times, probes) by the number of the model's variable.

    They are in the model's units, and NaN where nothing was seen. `scales` has the size of the
    unit that each came in.
    """

    probes: Probes
    times: xr.DataArray
    values: dict[int, np.ndarray]
    scales: dict[int, float]


def by_variables(rom: ReducedModel, q: Any) -> dict[int, Any]:
    """The model's variables that `q` has, by number. A lone array of another name is the lead."""
    vector = vector_of(rom.lead.attrs)
    if isinstance(q, xr.DataArray) and vector and vector.is_alone:
        q = q.rename(vector.name)
    q, names = in_components(q), [variable.name for variable in rom.variables]
    if isinstance(q, xr.Dataset):
        found = {k: q[name] for k, name in enumerate(names) if name in q.data_vars}
    else:
        named = getattr(q, "name", None)
        found = {names.index(named) if named in names else rom.lead_index: q}
    if not found:
        raise InputError(f"The snapshots lack '{rom.lead.name}'. Give a Dataset that has it.")
    return found


def as_probes(rom: ReducedModel, q: Any) -> Any:
    """`q` with a dimension ``probe``, if its coordinates place one series or a list of them."""
    if not isinstance(q, xr.DataArray | xr.Dataset) or PROBE in q.dims:
        return q
    places = [q[name] for name in rom.coordinate_names if name in q.coords]
    dims = {dim for place in places for dim in place.dims}
    if not places or len(dims) > 1 or {*rom.labels.space, rom.labels.time} & dims:
        return q
    if {*rom.labels.space} & {*q.dims}:
        return q
    return q.rename({dims.pop(): PROBE}) if dims else q.expand_dims(PROBE)


def snapshots_of(rom: ReducedModel, variable: int, q: Any, what: str) -> xr.DataArray:
    """(time, *space), lazily, on the model's points and in its units."""
    modes = rom.mode_array
    if getattr(q, "ndim", None) == modes.ndim - 1 and isinstance(q, xr.DataArray):
        q = q.expand_dims(rom.labels.time)
    return in_units(on_grid(q, modes, what, modes.dims[0]), rom.variables[variable].units, what)


def observations_in(rom: ReducedModel, observed: Any) -> Observations:
    if not isinstance(observed, xr.DataArray | xr.Dataset):
        raise InputError("Give the observations as `probe` returns them, or as snapshots with NaN.")
    observed = as_probes(rom, observed)
    given, time, what = by_variables(rom, observed), rom.labels.time, "What was observed"
    units = {k: rom.variables[k].units for k in given}
    if PROBE in observed.dims:
        arrays = {k: in_units(q.transpose(..., PROBE), units[k], what) for k, q in given.items()}
        arrays = {k: q if q.ndim > 1 else q.expand_dims(time) for k, q in arrays.items()}
        if any(q.ndim != 2 for q in arrays.values()):
            raise InputError(f"Observations are ({time}, {PROBE}), not {listing(observed.dims)}.")
        each = [[k for k in own.names if k in observed.coords] for own in rom.domain.locators]
        names, like = max(each, key=len), observed[PROBE]
        probes = Probes.of(rom, {name: observed[name].broadcast_like(like) for name in names})
        values = [computed(q.data).astype(float) for q in arrays.values()]
    else:
        arrays = {k: snapshots_of(rom, k, q, what) for k, q in given.items()}
        probes, values = _at_some_points(rom, [q.data.reshape(len(q), -1) for q in arrays.values()])
    if not any(np.isfinite(part).any() for part in values):
        raise InputError("The observations hold only NaN. Give at least one value.")
    first = next(iter(arrays.values()))
    scales = {
        k: conversion(units_of(plain_array(q)), units[k], what).scale for k, q in given.items()
    }
    return Observations(probes, first[first.dims[0]], dict(zip(arrays, values)), scales)


def _at_some_points(rom: ReducedModel, fields: list[da.Array]) -> tuple[Probes, list[np.ndarray]]:
    """Of `fields` (times, points)."""
    locator, is_valid = rom.locator, np.isfinite(rom.mode_array.data[0]).ravel()
    seen = computed(np.nonzero(sum(np.isfinite(part).any(0) for part in fields) * is_valid)[0])
    seen = np.sort(np.random.default_rng(0).permutation(seen)[:_MAX_POINTS])
    places = run("", lambda _: locator.positions(seen), 1)
    probes = Probes(dict(zip(locator.names, places.T)), places, locator)
    return probes, [computed(part[:, seen]).astype(float) for part in fields]
