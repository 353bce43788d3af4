"""`open_runs`: the runs that one file keeps in groups or along an axis, with their parameters."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
import yaml

from ftr_dask.engine.credentials import public_name
from ftr_dask.field import roles
from ftr_dask.messages import InputError
from ftr_dask.settings import ReadSettings, checked
from ftr_dask.sources import paths
from ftr_dask.sources.contents.detection import choose
from ftr_dask.sources.contents.numbering import numbering
from ftr_dask.sources.contents.registry import Group, open_file
from ftr_dask.sources.selection import indices
from ftr_dask.sources.snapshots import read

_PARAMETER_GROUPS = ("scalars", "parameters", "params")
_BOOKKEEPING = re.compile(r"(?i)(.*[_.])?(seed|id|index|n_trajectories|run|case|sample|member)")


class Runs(NamedTuple):
    """The snapshots of each of the `runs`, and each of the `parameters` with its value in each."""

    runs: list[xr.DataArray | xr.Dataset]
    parameters: dict[str, list[float]]


class RunInFile(NamedTuple):
    """It is read from `path` with these `settings`, and has the `numbers` by name beside it."""

    path: str
    settings: ReadSettings
    label: str
    numbers: dict[str, float]


def open_runs(
    source: paths.Sources, variable: str | Sequence[str] | None = None, **options: Any
) -> Runs:
    """Open files that hold many runs, as those of PDEBench and The Well do.

    Parameters
    ----------
    source
        Files with a numbered group for each run, or with a dimension such as ``run`` or ``sample``.
        A file with neither is one run.
    variable, options
        As for `open_snapshots`.

    Returns
    -------
    runs : list of xarray.DataArray or xarray.Dataset
        Each is lazy.
    parameters : dict
        By name, each run's value of the attributes and scalars that differ between the runs.

    Examples
    --------
    >>> import ftr_dask as ftr
    >>> import xarray as xr
    >>> from ftr_dask import cases
    >>> each = [cases.moving_disc(20, 21, 6, radius=r)["q"] for r in (0.1, 0.2)]
    >>> xr.concat(each, "run").assign_coords(radius=("run", [0.1, 0.2])).to_netcdf("runs.nc")
    >>> runs, parameters = ftr.open_runs("runs.nc")
    >>> len(runs), parameters
    (2, {'radius': [0.1, 0.2]})
    """
    found = runs_in(source, checked(ReadSettings, options | {"variable": variable}))
    return Runs([read(run.path, run.settings)[0] for run in found], parameters_of(found))


def runs_in(source: paths.Sources, settings: ReadSettings) -> list[RunInFile]:
    found: list[RunInFile] = []
    for path in numbering(paths.find_files(source, settings.exclude)).names:
        with open_file(path) as root:
            found += _in_groups(root, settings) or _along_an_axis(root, settings)
    return found


def parameters_of(runs: list[RunInFile]) -> dict[str, list[float]]:
    """The numbers that all have, and that differ."""
    names = [name for name in runs[0].numbers if all(name in run.numbers for run in runs)]
    each = {name: [run.numbers[name] for run in runs] for name in names}
    return {
        name: values
        for name, values in each.items()
        if len(set(values)) > 1 and not (_BOOKKEEPING.fullmatch(name) or roles.is_just_time(name))
    }


def _first_variable(settings: ReadSettings, **changes: Any) -> ReadSettings:
    variable = settings.variable[0] if isinstance(settings.variable, list) else settings.variable
    return settings.model_copy(update={"variable": variable, **changes})


def _in_groups(root: Group, settings: ReadSettings) -> list[RunInFile]:
    """Numbered groups are runs if each has times of its own."""
    parent = root.at(settings.group) or root
    names = numbering(name for name in parent.node.groups if re.search(r"\d", name)).names
    groups = [parent.groups[name] for name in names if not name.endswith("_fields")]
    if len(groups) < 2:
        return []
    with suppress(InputError):
        if choose(root, False, _first_variable(settings)).step_at is not None:
            return []
    return [
        RunInFile(
            root.path,
            settings.model_copy(update={"group": group.name}),
            f"{public_name(root.path)} ({group.name})",
            _numbers_beside(group, None, 0),
        )
        for group in groups
    ]


def _along_an_axis(root: Group, settings: ReadSettings) -> list[RunInFile]:
    choice, label = choose(root, False, _first_variable(settings)), public_name(root.path)
    placed = choice.placed(root, choice.parts(root)[0])
    assert placed
    first, timed = placed.dims[0], choice.time.dim
    is_batch = roles.is_anonymous(first) and timed == placed.dims[1 % len(placed.dims)] != first
    dim = next(filter(roles.lists_runs, placed.dims), first if is_batch else None)
    if dim is None:
        return [RunInFile(root.path, settings, label, _numbers_beside(placed.group, None, 0))]
    count = placed.sizes[dim]
    chosen = indices(dim, settings.select.get(dim, ":"), count, None)
    return [
        RunInFile(
            root.path,
            settings.model_copy(update={"select": settings.select | {dim: k}}),
            f"{label} ({dim}={k})",
            _numbers_beside(placed.group, (dim, count), k),
        )
        for k in chosen
    ]


def _numbers_beside(group: Group, axis: tuple[str, int] | None, index: int) -> dict[str, float]:
    """Its attributes and scalars, and of vectors along an `axis` of runs the entry `index`."""
    found, near = dict(_numbers_in(group.attrs)), dict(group.small)
    for holder in (each.groups.get(k) for each in (group.root, group) for k in _PARAMETER_GROUPS):
        if holder:
            found |= _numbers_in(holder.attrs)
            near |= holder.small
    for name, vector in near.items():
        if not vector.is_number or roles.compass(name) or vector.attrs.get("time_varying"):
            continue
        if vector.size == 1:
            found[name] = _number(vector.labels().ravel()[0])
        elif axis and vector.size == axis[1] and not roles.time_likeness(name, vector.attrs):
            is_along = axis[0] in vector.dims or all(map(roles.is_anonymous, vector.dims))
            found |= {name: _number(vector.labels().ravel()[index])} if is_along else {}
    return found


def _number(value: Any) -> float:
    """As it was typed, so that single precision gives 0.1 and not 0.10000000149."""
    return float(str(value + 0))


def _numbers_in(attrs: Mapping[Any, Any]) -> Iterator[tuple[str, float]]:
    """PDEBench keeps a run's settings as YAML, in the attribute ``config``."""
    for name, value in attrs.items():
        if name == "config" and isinstance(value, str):
            with suppress(yaml.YAMLError):
                if not any(isinstance(token, yaml.AliasToken) for token in yaml.scan(value)):
                    value = yaml.safe_load(value)
        if isinstance(value, dict):
            yield from _numbers_in(value)
        elif isinstance(value, int | float | np.integer | np.floating) and np.isfinite(value + 0.0):
            yield str(name), _number(value)
