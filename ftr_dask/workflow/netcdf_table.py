"""Answers as a netCDF file. Arrival times go into it a few samples at a time."""

import math
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ftr_dask import progress
from ftr_dask.cluster.workers import current_resources
from ftr_dask.engine.hdf5_lock import hdf5_writing
from ftr_dask.engine.layout import CHUNK_VALUES, Regions, contiguous_shape
from ftr_dask.engine.tasks import run_on_chunks
from ftr_dask.field import clock
from ftr_dask.field.plain import as_json
from ftr_dask.measuring.description import SAMPLE
from ftr_dask.measuring.statistics import QUANTILE, arrival_statistics, quantiles_of
from ftr_dask.messages import InputError, size_text
from ftr_dask.sources.ftr_outputs import TABLE_MARK
from ftr_dask.store.conventions import cf_attrs, with_cf_names
from ftr_dask.store.names import with_legal_names

ARRIVAL, MASK = "arrival", "is_masked"
_CHUNKS_A_THREAD = 8  # that are computed together; fewer would leave threads idle at each wait
_STORED_SAMPLES = 64  # in a chunk of the file
_REACHED = {"long_name": "probability that the front has arrived", "units": "1"}


def refuse_beyond_the_disk(samples: int, points: int, path: Path) -> None:
    """For the arrival times of so many `samples`, in a file at `path`."""
    free = shutil.disk_usage(next(folder for folder in path.parents if folder.exists())).free
    if (needed := 8 * samples * points) > free:
        raise InputError(
            f"The arrival times of {samples:,} sets would take {size_text(needed)}, and "
            f"{size_text(free)} are free. Give fewer sets, or write a .csv file, which has none."
        )


def write_netcdf(data: xr.Dataset, path: Path) -> None:
    """A family's quantities with the coordinate `MASK` also get their statistics over samples."""
    import netCDF4  # 11 MB, which no worker needs

    is_masked = data[MASK].values if MASK in data.coords else None
    if is_masked is not None:
        data = data.drop_vars(MASK).assign(quantiles_of(data))
    attrs = {"title": "Answers about a front", **as_json(data.attrs), TABLE_MARK: "true"}
    data = with_cf_names(with_legal_names(data, ".nc")).assign_attrs(cf_attrs(attrs))
    arrival = data[ARRIVAL] if "volume" in data and ARRIVAL in data else None
    # CF lets only a record dimension come before those that are not space or time.
    records = next(iter(data.values())).dims[:1]
    small = data if arrival is None else data.drop_vars(ARRIVAL)
    small.compute().to_netcdf(path, engine="netcdf4", unlimited_dims=records)
    if arrival is None:
        return
    with netCDF4.Dataset(path, "a") as file:
        regions = _write_arrival(file, arrival)
        if is_masked is not None:
            _write_statistics(file, arrival, data[data["volume"].dims[1]], is_masked, regions)


def _created(
    file: Any, name: str, like: xr.DataArray, dims: tuple, attrs: dict, **more: Any
) -> Any:
    """A variable that lies at the points of `like`."""
    for dim, length in like.sizes.items():
        if dim not in file.dimensions:
            file.createDimension(dim, length)
    variable = file.createVariable(name, float, dims, fill_value=np.nan, **more)
    variable.set_auto_mask(False)
    places = [str(k) for k, x in like.coords.items() if k not in dims and {*x.dims} <= {*dims}]
    variable.setncatts(attrs | ({"coordinates": " ".join(places)} if places else {}))
    return variable


def _write_arrival(file: Any, arrival: xr.DataArray) -> Regions:
    """Gives the regions of space in which all samples can be read at once."""
    values = arrival.data if SAMPLE in arrival.dims else arrival.data[None]
    count, *shape = values.shape
    regions = Regions((*shape,), contiguous_shape(shape, max(CHUNK_VALUES // 4 // count, 1)))
    chunks = (min(count, _STORED_SAMPLES), *regions.step)[-arrival.ndim :]
    stored = _created(file, ARRIVAL, arrival, arrival.dims, arrival.attrs, chunksizes=chunks)
    resources = current_resources()
    step = values.chunksize[0] * _CHUNKS_A_THREAD * resources.workers * resources.threads
    step = min(step, max(CHUNK_VALUES // math.prod(shape), 1))
    with progress.track("Arrival times", math.ceil(count / step)) as advance:
        for start in range(0, count, step):
            part = run_on_chunks(
                "", lambda _, chunk: chunk, values[start : start + step].rechunk(-1)
            )
            with hdf5_writing():
                stored[slice(start, start + len(part)) if SAMPLE in arrival.dims else ...] = part
            advance()
    return regions


def _write_statistics(
    file: Any, arrival: xr.DataArray, times: xr.DataArray, is_masked: np.ndarray, regions: Regions
) -> None:
    space, numbers = arrival.dims[1:], clock.as_numbers(times.values, times.values[0])
    attrs = arrival.attrs | {"long_name": "quantiles of the time of the front's arrival"}
    reached = _created(file, "reached", arrival, (times.name, *space), _REACHED)
    quantiles = _created(file, "arrival_quantiles", arrival, (QUANTILE, *space), attrs)
    with hdf5_writing():
        for box in map(regions.box, range(len(regions))):
            found = arrival_statistics(file[ARRIVAL][:, *box], numbers)
            reached[:, *box] = np.where(is_masked[box], np.nan, found.reached)
            quantiles[:, *box] = found.quantiles
