"""`Model.transform`: check other snapshots against a model, and find their coefficients."""

from collections.abc import Mapping

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.distance.chunked import distances, in_task_chunks
from ftr_dask.engine.matrix import InMemory, Matrix
from ftr_dask.form.transport import Transport
from ftr_dask.messages import InputError
from ftr_dask.model.expansion import batch_for
from ftr_dask.model.matching import best_blends
from ftr_dask.model.observations import as_probes, by_variables, observations_in, snapshots_of
from ftr_dask.model.probing import PROBE
from ftr_dask.model.transform import Observation, nonlinear_fit, projection
from ftr_dask.rom.model import LevelSetKind, ReducedModel


def coefficients_of(rom: ReducedModel, q: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """See `Model.transform`."""
    q = as_probes(rom, q)
    arrays, mode = by_variables(rom, q), rom.coefficient_array.dims[1]
    dims = set(getattr(next(iter(arrays.values())), "dims", ()))
    if dims in (set(rom.labels.space), {PROBE}):
        return coefficients_of(rom, q.expand_dims(rom.labels.time))[0]
    if PROBE in dims:
        first = next(iter(arrays.values())).transpose(..., PROBE)
    else:
        arrays = {k: snapshots_of(rom, k, v, "The field to transform") for k, v in arrays.items()}
        first = next(iter(arrays.values()))
    lazy = {k: v.data for k, v in arrays.items() if not rom.variables[k].is_transported}
    if not lazy:
        found = best_blends(rom, observations_in(rom, q))
    else:
        found = _from_probes(rom, q) if PROBE in dims else _in_batches(rom, lazy)
        if moving := _transported_columns(rom):
            found[:, moving] = best_blends(rom, observations_in(rom, q))[:, moving]
    coords = {k: v.variable for k, v in first.coords.items() if v.dims == first.dims[:1]}
    coords[mode] = rom.coefficient_array[mode].variable
    return xr.DataArray(found, coords, (first.dims[0], mode), "coefficients")


def _transported_columns(rom: ReducedModel) -> list[int]:
    blocks = [form.q for form in rom.forms if isinstance(form, Transport)]
    return [k for block in blocks for k in block.within(rom.modes.height)]


def _in_batches(rom: ReducedModel, snapshots: dict[int, da.Array]) -> np.ndarray:
    count, step = len(next(iter(snapshots.values()))), batch_for(rom.mode_array.data)
    batches = [{k: q[n : n + step] for k, q in snapshots.items()} for n in range(0, count, step)]
    return np.concatenate([_from_snapshots(rom, batch) for batch in batches])


def _from_probes(rom: ReducedModel, q: xr.DataArray | xr.Dataset) -> np.ndarray:
    seen = observations_in(rom, q)
    modes = InMemory(seen.probes.modes(rom.mode_array.data))
    return _fitted(rom, {k: InMemory(values) for k, values in seen.values.items()}, modes)


def _from_snapshots(rom: ReducedModel, snapshots: dict[int, da.Array]) -> np.ndarray:
    """By a projection where the fit was one, and the snapshot is whole."""
    found = np.full((len(next(iter(snapshots.values()))), rom.modes.height), np.nan)
    if rom.is_pod and len(rom.variables) == 1:
        found = projection(snapshots[0], rom.modes)
    elif rom.level_set is LevelSetKind.DISTANCE:
        if rom.lead_index not in snapshots:
            raise InputError(f"The snapshots lack '{rom.lead.name}'. Give a Dataset that has it.")
        assert rom.threshold is not None
        metric = rom.domain.metric
        values = da.where(da.isnan(rom.mode_array.data[0]), np.nan, snapshots[rom.lead_index])
        phi = distances(in_task_chunks(values, metric), metric, rom.threshold)
        found = projection(phi, rom.modes)
    if len(rows := np.flatnonzero(np.isnan(found[:, 0]))):
        found[rows] = _fitted(rom, {k: q[rows] for k, q in snapshots.items()}, rom.modes)
    return found


def _fitted(rom: ReducedModel, seen: Mapping[int, Matrix | da.Array], modes: Matrix) -> np.ndarray:
    """As in the fit, a variable counts by how closely the model follows it."""
    given = [
        Observation(q, rom.forms[k], 1 / (rom.variables[k].squared_errors.sum() or np.inf))
        for k, q in seen.items()
        if not rom.variables[k].is_transported
    ]
    return nonlinear_fit(given, modes, rom.coefficients, rom.point_count)
