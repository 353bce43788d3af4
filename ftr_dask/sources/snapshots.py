"""`open_snapshots`: a run's files as one lazy array."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ftr_dask import progress
from ftr_dask.field.origin import lazy
from ftr_dask.messages import InputError, log, suggestion
from ftr_dask.settings import OUR_MARK, ReadSettings, checked
from ftr_dask.sources import paths, selection
from ftr_dask.sources.detection import Choice, Decisions, choose
from ftr_dask.sources.formats.registry import open_group
from ftr_dask.sources.reader import Reader
from ftr_dask.sources.scan import Contents, check_same_grid, scan
from ftr_dask.sources.timeline import Timeline, assemble


def open_snapshots(
    source: paths.Source,
    variable: str | None = None,
    *,
    group: str | None = None,
    time_dim: str | None = None,
    select: Mapping[str, Any] | Sequence[str] | str | None = None,
    fill: float | None = None,
    exclude: Sequence[str] | str | None = None,
) -> xr.DataArray:
    """Open a run's netCDF, HDF5 or zarr output as one lazy series of snapshots.

    Parameters
    ----------
    source
        A path, folder, glob or fsspec URL, or a list of them. Files are ordered by their times,
        and where a restart repeats times the later run wins.
    variable, group, time_dim
        Needed only where the files leave more than one sensible choice.
    select
        What to take from each dimension: an index, a slice of indices, a label, or text such as
        ``"10:50:2"`` or, for coordinate values, ``"0.2..0.8"``.
    fill
        A value to put where data is missing, such as in dry cells.
    exclude
        Names or globs of files to leave out.

    Returns
    -------
    xarray.DataArray
        Floating point, backed by dask, with dimensions (time, *space) under the source's names.
        Missing values are NaN. Space dimensions of length 1 are dropped.
    """
    options = {"variable": variable, "group": group, "time_dim": time_dim, "select": select}
    settings = checked(ReadSettings, options | {"fill": fill, "exclude": exclude})
    return read(source, settings)[0]


def read(source: paths.Source, settings: ReadSettings) -> tuple[xr.DataArray, Decisions]:
    """The snapshots, and the decisions taken on the way to them."""
    decisions: Decisions = {}
    found = _without_our_outputs(paths.find_files(source, settings.exclude))
    choice = choose(found[0], len(found) > 1, settings, decisions)
    files = _scan_all(found, choice)
    first = files[0]
    if not first.sizes or 0 in first.sizes.values():
        raise InputError(f"'{choice.variable}' has no extent in space. Choose another variable.")
    timeline = assemble(files, choice.variable, decisions)
    time_dim = choice.time_dim or next(d for d in ("time", "time_") if d not in first.sizes)
    timeline, window = _selected(timeline, time_dim, first, settings.select)
    dtype = np.result_type(*[file.dtype for file in files])
    used = [file.path for file in files]
    reader = Reader(used, choice, timeline.records, window, dtype, settings.fill, first.time_chunk)
    if not reader.dims:
        raise InputError(f"Only one point of '{choice.variable}' is left. Select a larger box.")
    if dropped := [dim for dim in window if dim not in reader.dims]:
        decisions["dropped"] = f"{', '.join(dropped)}, with one entry"

    taken = {d: slice(r.start, r.stop, r.step) if len(r) > 1 else r[0] for d, r in window.items()}
    coords = {name: v.isel(taken, missing_dims="ignore") for name, v in first.coords.items()}
    if timeline.clock is not None:
        clock = timeline.clock
        coords[time_dim] = xr.Variable(time_dim, clock.values, clock.attrs, clock.encoding)
    q = xr.DataArray(lazy(reader), coords, (time_dim, *reader.dims), choice.variable, first.attrs)
    q.encoding["source"] = used[0] if len(used) == 1 else f"{used[0]} and {len(used) - 1} more"
    decisions["files"] = q.encoding["source"]
    return q, decisions


def _without_our_outputs(found: list[str]) -> list[str]:
    """Models and reconstructions often lie beside the run; they are no part of it."""
    if len(found) == 1:
        return found
    kept = []
    for path in found:
        with open_group(path, None) as root:
            if OUR_MARK not in root.attrs:
                kept.append(path)
    if kept and len(kept) < len(found):
        left = [os.path.basename(path) for path in found if path not in kept]
        log.info("Left out, as written by ftr: %s", ", ".join(left))
    return kept or found


def _scan_all(found: list[str], choice: Choice) -> list[Contents]:
    files: list[Contents] = []
    with progress.track("Scanning files" if len(found) > 20 else "", len(found)) as advance:
        for path in found:
            file = scan(path, choice, 1 / len(found), last=path == found[-1])
            if file.records:
                check_same_grid(files[0] if files else file, file)
                files.append(replace(file, coords={}) if files else file)
            advance()
    if not files:
        raise InputError(
            f"{found[0]} has no snapshots of '{choice.variable}': '{choice.time_dim}' has length "
            "0. Check that the run wrote its output."
        )
    return files


def _selected(
    timeline: Timeline, time_dim: str, first: Contents, select: dict[str, Any]
) -> tuple[Timeline, dict[str, range]]:
    window = {dim: range(length) for dim, length in first.sizes.items()}
    for dim, wanted in select.items():
        if dim in window:
            axis = first.coords.get(dim)
            labels = axis.values if axis is not None and axis.dims == (dim,) else None
            window[dim] = selection.indices(dim, wanted, first.sizes[dim], labels)
        elif dim in (time_dim, "time"):
            labels = None if timeline.clock is None else timeline.clock.values
            rows = selection.indices(dim, wanted, len(timeline.records), labels)
            timeline = timeline.take(np.array(rows))
        else:
            valid = suggestion(dim, [time_dim, *window])
            raise InputError(f"--select names '{dim}', which is not a dimension. {valid}")
    return timeline, window
