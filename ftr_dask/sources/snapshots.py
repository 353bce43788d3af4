"""`open_snapshots`: a run's files as one lazy array."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ftr_dask.engine.credentials import public_name
from ftr_dask.engine.layout import CHUNK_VALUES
from ftr_dask.field import roles
from ftr_dask.field.cell_bounds import REST_OF_FILE
from ftr_dask.field.decoding import Missing
from ftr_dask.field.mesh import with_mesh
from ftr_dask.field.origin import lazy
from ftr_dask.field.plain import with_valid_references
from ftr_dask.messages import InputError, listing, suggestion, warn
from ftr_dask.resampling.arrays import RESAMPLED, UNASKED_CHANGE, resampled
from ftr_dask.resampling.planning import Wanted
from ftr_dask.settings import ReadSettings, checked
from ftr_dask.sources import paths, selection
from ftr_dask.sources.companions import RunFiles, run_among
from ftr_dask.sources.contents.scan import FileContents
from ftr_dask.sources.formats.backends import for_engine
from ftr_dask.sources.formats.diagnosis import among
from ftr_dask.sources.reader import Reader
from ftr_dask.sources.series import scan_series
from ftr_dask.sources.timeline import Decisions, Timeline, assemble
from ftr_dask.sources.together import on_shared_times


def open_snapshots(
    source: paths.Sources,
    variable: str | Sequence[str] | None = None,
    *,
    group: str | None = None,
    time_dim: str | None = None,
    select: Mapping[str, Any] | Sequence[str] | str | None = None,
    fill: float | None = None,
    exclude: Sequence[str] | str | None = None,
    missing: Sequence[float] | float | None = None,
    coordinates: Sequence[str] | str | None = None,
    resample: float | Sequence[float] | xr.DataArray | xr.Dataset | None = None,
    engine: str | None = None,
) -> Any:
    """Open a run's output as one lazy series of snapshots.

    Parameters
    ----------
    source
        Grids, meshes or pictures, in the formats of docs/input.md: a path, folder, glob or fsspec
        URL, or a list of them. Files are ordered by their times, and where a restart repeats
        times the later run wins.
    variable, group, time_dim
        Needed only where the files leave more than one sensible choice. A list of variables gives a
        Dataset, at the times that they share.
    select
        What to take from each dimension: an index, a slice of indices, a label, or text such as
        ``"10:50:2"`` or, for coordinate values, ``"0.2..0.8"``.
    fill
        A value to put where data is missing, such as in dry cells.
    exclude
        Names or globs of files to leave out.
    missing
        Values that stand for missing data, though the files do not say so.
    coordinates
        Variables that hold a curvilinear grid's positions, if the field does not name them.
    resample
        A spacing, one for each of x, y and z, or an array whose grid or mesh to take. A mesh that
        changes in time is resampled in any case, by default at the size of its finest cells. The
        attribute ``resampled`` says what was done.
    engine
        The backend of xarray that is to open the files, such as ``"cfgrib"``.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        Floating point, backed by dask, with dimensions (time, *space) under the source's names.
        Missing values are NaN. Space dimensions of length 1 are dropped. On a mesh it is (time,
        cell) or (time, point), with the coordinates x, y and z, and the scalar ``mesh`` that
        carries the cells.

    Examples
    --------
    >>> import ftr_dask as ftr
    >>> from ftr_dask import cases
    >>> q = cases.moving_disc(40, 41, 20, width=0.03)["q"]
    >>> q[:10].to_netcdf("part_1.nc")
    >>> q[10:].to_netcdf("part_2.nc")
    >>> ftr.open_snapshots("part_*.nc", select={"time": slice(None, None, 2)}).shape
    (10, 41, 40)
    """
    options: dict[str, object] = {
        "variable": variable,
        "group": group,
        "time_dim": time_dim,
        "select": select,
    }
    like = next(iter(resample.values())) if isinstance(resample, xr.Dataset) else resample
    like, spacing = (like, None) if isinstance(like, xr.DataArray) else (None, like)
    options |= {"coordinates": coordinates, "resample": spacing, "engine": engine}
    settings = checked(
        ReadSettings, options | {"fill": fill, "exclude": exclude, "missing": missing}
    )
    return read(source, settings, like=like)[0]


def read(
    source: paths.Sources,
    settings: ReadSettings,
    keep_empty: bool = False,
    like: xr.DataArray | None = None,
) -> tuple[xr.DataArray | xr.Dataset, Decisions]:
    """The snapshots, and the decisions taken on the way to them.

    Those in which every value is missing are left out, unless `keep_empty`. They are resampled
    onto any array `like`.
    """
    found = paths.find_files(source, settings.exclude)
    with among(len(found)):
        run = RunFiles(for_engine(found, settings.engine)) if settings.engine else run_among(found)
    read_one = partial(_read_one, run, keep_empty)
    wanted: Wanted = settings.resample or None if like is None else like
    if not isinstance(names := settings.variable, list):
        return read_one(settings, None, wanted)
    if not names or len(set(names)) < len(names):
        raise InputError(f"Name each variable once; given are: {listing(names)}.")
    unused, each = set(settings.select), []
    for name in names:
        each.append(read_one(settings.model_copy(update={"variable": name}), unused, wanted))
        if "resampled" in each[0][1] and not settings.select.keys() & {"x", "y", "z"}:
            wanted = each[0][0]  # since the variables need not have the same times
    for dim in unused:
        raise InputError(f"--select names '{dim}', which is no variable's dimension.")
    return on_shared_times([q for q, _ in each]), each[0][1] | {
        "variable": f"{listing(names)}, as given"
    }


def _read_one(
    run: RunFiles, keep_empty: bool, settings: ReadSettings, unused: set[str] | None, wanted: Wanted
) -> tuple[xr.DataArray, Decisions]:
    """Of several variables, each takes the selections that apply to it out of `unused`."""
    with among(len(run.files)):
        series = scan_series(run, settings, keep_empty, wanted)
    choice, files, first = series.choice, series.files, series.files[0]
    decisions = {"variable": f"{choice.name}, {choice.reason}"}
    if "/" in choice.location:
        decisions["group"] = choice.location.rpartition("/")[0]
    decisions["time axis"] = ", ".join(filter(None, [choice.time.dim, choice.time.reason]))
    if not first.sizes or 0 in first.sizes.values():
        raise InputError(f"'{choice.name}' has no extent in space. Choose another variable.")
    reader = Reader(
        [file.part for file in files],
        [file.dims for file in files],
        choice.time.dim,
        np.zeros((0, 2), int),
        {dim: range(length) for dim, length in first.sizes.items()},
        np.result_type(*[file.dtype for file in files]),
        series.also,
        Missing(tuple(settings.missing)),
        settings.fill,
        first.blank,
        first.time_chunk,
        [file.held for file in files],
        [path for file in files for path in file.files] + [*filter(None, [run.mesh_file])],
        all(file.names_its_files for file in files),
        choice.resampling.target.key if choice.resampling else "",
    )
    timeline = assemble(files, series.names, partial(_difference, reader), decisions)
    time_dim = choice.time.dim or next(d for d in ("time", "time_") if d not in first.sizes)
    select, on_mesh = {**series.usual_selection, **settings.select}, series.on_mesh
    if unused is not None:
        select = {
            dim: part for dim, part in select.items() if dim in (*first.sizes, time_dim, "time")
        }
        unused -= set(select)
    timeline, window = _selected(timeline, time_dim, first, select)
    reader = replace(reader, records=timeline.records, window=window)
    if not reader.dims:
        raise InputError(f"Only one point of '{choice.name}' is left. Select a larger box.")
    if dropped := [dim for dim in window if dim not in reader.dims]:
        decisions["dropped"] = f"{', '.join(dropped)}, with one entry"
    if series.ghosts and not window.keys() & settings.select.keys():
        warn(
            f"The file speaks of ghost cells ({listing(series.ghosts)}). If '{choice.name}' holds "
            "them, leave them out with --select, as in x=2:-2."
        )

    taken = {d: slice(r.start, r.stop, r.step) if len(r) > 1 else r[0] for d, r in window.items()}
    coords = {name: v.isel(taken, missing_dims="ignore") for name, v in first.coords.items()}
    bounds = {k: coords.pop(k) for k, v in [*coords.items()] if not {*v.dims} <= {*window}}
    rest = timeline.bounds(files, time_dim).assign_attrs(series.attrs)
    for name, ends in bounds.items():
        if ends.ndim == 2:
            rest[name] = xr.DataArray(ends, {ends.dims[0]: coords[str(ends.dims[0])].values})
    if timeline.clock is not None:
        clock = timeline.clock
        coords[time_dim] = xr.Variable(time_dim, clock.values, clock.attrs, clock.encoding)
    q = xr.DataArray(lazy(reader), coords, (time_dim, *reader.dims), choice.name, first.attrs)
    used = [*dict.fromkeys(public_name(file.part.path) for file in files)]
    q.encoding["source"] = used[0] if len(used) == 1 else f"{used[0]} and {len(used) - 1} more"
    q.encoding["missing_rule"] = series.rule
    q.encoding[REST_OF_FILE] = rest
    decisions["files"] = q.encoding["source"]
    if on_mesh and q.sizes.get(on_mesh.dim) == on_mesh.mesh.count:
        mesh = on_mesh.mesh.held_if_small()
        q.attrs = {key: value for key, value in q.attrs.items() if key not in ("mesh", "location")}
        named = q.drop_vars(on_mesh.dim, errors="ignore").rename({on_mesh.dim: mesh.location})
        q = with_mesh(named, mesh)
        decisions["mesh"] = f"{mesh.count} {mesh.location}s hold the values"
    if wanted is not None and not choice.resampling:
        q = resampled(q, wanted, settings.fill)
    if wanted is not None or choice.resampling:
        decisions["resampled"] = q.attrs[RESAMPLED]
    if wanted is None and choice.resampling:
        cause = "changes in time, or has levels of refinement"
        warn(f"The mesh {cause}, so '{choice.name}' is resampled {q.attrs[RESAMPLED]}.")
        q.encoding[UNASKED_CHANGE] = choice.resampling.change
    return with_valid_references(q), decisions


def _difference(reader: Reader, records: np.ndarray) -> float:
    """How far apart two snapshots are, in a sample."""
    step = 1 + math.prod(reader.shape[1:]) // CHUNK_VALUES
    first, second = replace(reader, records=records)[:, ::step]
    return float(np.sqrt(np.nansum((first.astype(float) - second) ** 2)))


def _selected(
    timeline: Timeline, time_dim: str, first: FileContents, select: dict[str, Any]
) -> tuple[Timeline, dict[str, range]]:
    window = {dim: range(length) for dim, length in first.sizes.items()}
    for dim, wanted in select.items():
        if dim in window:
            axis = first.coords.get(dim)
            labels = axis.values if axis is not None and axis.dims == (dim,) else None
            window[dim] = selection.indices(dim, wanted, first.sizes[dim], labels)
            if axis is not None and roles.is_longitude(dim, axis.attrs):
                selection.refuse_wrapping(dim, wanted, axis.values)
        elif dim in (time_dim, "time"):
            labels = None if timeline.clock is None else timeline.clock.values
            rows = selection.indices(dim, wanted, len(timeline.records), labels)
            timeline = timeline.take(np.array(rows))
        else:
            valid = suggestion(dim, [time_dim, *window])
            raise InputError(f"--select names '{dim}', which is not a dimension. {valid}")
    return timeline, window
