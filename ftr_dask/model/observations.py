"""Values that were seen at probes, or at some points of whole snapshots."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ftr_dask.engine.tasks import computed, run
from ftr_dask.field.alignment import on_grid
from ftr_dask.field.field import Field
from ftr_dask.field.vectors import in_components, vector_of
from ftr_dask.messages import InputError, listing
from ftr_dask.model.probing import PROBE, Probes
from ftr_dask.rom.model import ReducedModel

_MAX_POINTS = 512  # of a snapshot; the model's own error leaves more of them little to add


class Observations(NamedTuple):
    """At the `probes` and `times`: `values` (times, probes) by the number of the model's variable.

    They are NaN where nothing was seen.
    """

    probes: Probes
    times: xr.DataArray
    values: dict[int, np.ndarray]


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


def observations_in(rom: ReducedModel, observed: Any) -> Observations:
    if not isinstance(observed, xr.DataArray | xr.Dataset):
        raise InputError("Give the observations as `probe` returns them, or as snapshots with NaN.")
    arrays, time = by_variables(rom, observed), rom.labels.time
    locator = rom.locator
    if PROBE in observed.dims:
        arrays = {k: q.transpose(..., PROBE) for k, q in arrays.items()}
        arrays = {k: q if q.ndim > 1 else q.expand_dims(time) for k, q in arrays.items()}
        if any(q.ndim != 2 for q in arrays.values()):
            raise InputError(f"Observations are ({time}, {PROBE}), not {listing(observed.dims)}.")
        given = {name: observed[name].values for name in locator.names if name in observed.coords}
        probes, values = Probes.of(rom, given), [np.asarray(q, float) for q in arrays.values()]
    else:
        modes = rom.mode_array
        arrays = {k: q if q.ndim == modes.ndim else q.expand_dims(time) for k, q in arrays.items()}
        arrays = {
            k: on_grid(q, modes, "The observations", modes.dims[0]) for k, q in arrays.items()
        }
        lazy = [Field(q, None).lazy().reshape(len(q), -1) for q in arrays.values()]
        is_seen = (
            sum(np.isfinite(part).any(0) for part in lazy) * np.isfinite(modes.data[0]).ravel()
        )
        seen = computed(np.nonzero(is_seen)[0])
        seen = np.sort(np.random.default_rng(0).permutation(seen)[:_MAX_POINTS])
        places = run("", lambda _: locator.positions(seen), 1)
        probes = Probes(dict(zip(locator.names, places.T)), places, locator)
        values = [computed(part[:, seen]).astype(float) for part in lazy]
    if not any(np.isfinite(part).any() for part in values):
        raise InputError("The observations hold only NaN. Give at least one value.")
    first = next(iter(arrays.values()))
    return Observations(probes, first[first.dims[0]], dict(zip(arrays, values)))
