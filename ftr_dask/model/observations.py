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
from ftr_dask.model.stored_domain import locator_for
from ftr_dask.store.model_store import Stored

_MOST_POINTS = 512  # of a snapshot; the model's own error leaves more of them little to add


class Observations(NamedTuple):
    """At the `probes` and `times`: `values` (times, probes) by the number of the model's variable.

    They are NaN where nothing was seen.
    """

    probes: Probes
    times: xr.DataArray
    values: dict[int, np.ndarray]


def by_variables(stored: Stored, q: Any) -> dict[str, Any]:
    """Those of the model's variables that `q` has. A lone array with another name is the lead."""
    attrs = stored.attrs
    vector = vector_of(attrs["variable_attrs"])
    if isinstance(q, xr.DataArray) and vector and vector.is_alone:
        q = q.rename(vector.name)
    q, names = in_components(q), [view.attrs["variable"] for view in stored.each()]
    if isinstance(q, xr.Dataset):
        found = {name: q[name] for name in names if name in q.data_vars}
    else:
        named = getattr(q, "name", None)
        found = {named if named in names else attrs["variable"]: q}
    if not found:
        raise InputError(f"The snapshots lack '{attrs['variable']}'. Give a Dataset that has it.")
    return found


def observations_in(stored: Stored, observed: Any) -> Observations:
    if not isinstance(observed, xr.DataArray | xr.Dataset):
        raise InputError("Give the observations as `probe` returns them, or as snapshots with NaN.")
    arrays, time = by_variables(stored, observed), stored.attrs["time_dim"]
    names, locator = [view.attrs["variable"] for view in stored.each()], locator_for(stored)
    if PROBE in observed.dims:
        arrays = {k: q.transpose(..., PROBE) for k, q in arrays.items()}
        arrays = {k: q if q.ndim > 1 else q.expand_dims(time) for k, q in arrays.items()}
        if any(q.ndim != 2 for q in arrays.values()):
            raise InputError(f"Observations are ({time}, {PROBE}), not {listing(observed.dims)}.")
        given = {name: observed[name].values for name in locator.names if name in observed.coords}
        probes, values = Probes.of(stored, given), [np.asarray(q, float) for q in arrays.values()]
    else:
        modes = stored["modes"]
        arrays = {k: q if q.ndim == modes.ndim else q.expand_dims(time) for k, q in arrays.items()}
        arrays = {
            k: on_grid(q, modes, "The observations", modes.dims[0]) for k, q in arrays.items()
        }
        lazy = [Field(q, None).lazy().reshape(len(q), -1) for q in arrays.values()]
        is_seen = (
            sum(np.isfinite(part).any(0) for part in lazy) * np.isfinite(modes.data[0]).ravel()
        )
        seen = computed(np.nonzero(is_seen)[0])
        seen = np.sort(np.random.default_rng(0).permutation(seen)[:_MOST_POINTS])
        places = run("", lambda _: locator.positions(seen), 1)
        probes = Probes(dict(zip(locator.names, places.T)), places, locator)
        values = [computed(part[:, seen]).astype(float) for part in lazy]
    if not any(np.isfinite(part).any() for part in values):
        raise InputError("The observations hold only NaN. Give at least one value.")
    first = next(iter(arrays.values()))
    return Observations(probes, first[first.dims[0]], dict(zip(map(names.index, arrays), values)))
