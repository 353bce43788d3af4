"""Names for the axes of The Well's and PDEBench's files, which keep many runs in bare arrays."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ftr_dask.sources.formats.protocol import FileVariable, InMemoryCoordinate, Key, Members, Node

RUN = "run"
_WELL_FIELDS = {"t0_fields": 0, "t1_fields": 1, "t2_fields": 2}  # by the order of their tensors
Axes = dict[str, np.ndarray | None]  # by dimension, any coordinate


def with_named_axes(root: Node) -> Node:
    """The `root` of a file as it is, unless it is laid out like one of those."""
    if "t0_fields" in root.groups and "dimensions" in root.groups:
        return _well(root)
    if "x-coordinate" in root.variables and "t-coordinate" in root.variables:
        return _renamed(root, partial(_pdebench_axes, root.variables, "{}-coordinate", True))

    def group(name: str) -> Node | None:
        node = root.groups.get(name)
        grid = node.groups.get("grid") if node and name.isdigit() else None
        if node is None or grid is None or "t" not in grid.variables:
            return node
        return _renamed(node, partial(_pdebench_axes, grid.variables, "{}", False))

    return replace(root, groups=Members(root.groups.keys, group))


def _renamed(node: Node, axes_of: Callable[[FileVariable], Axes | None]) -> Node:
    def variable(name: str) -> FileVariable | None:
        found = node.variables.get(name)
        axes = found and axes_of(found)
        return _Named(found, axes) if found and axes and len(axes) == len(found.shape) else found

    return replace(node, variables=Members(node.variables.keys, variable))


def _pdebench_axes(
    grid: Mapping[str, FileVariable], pattern: str, has_runs: bool, field: FileVariable
) -> Axes | None:
    """(run, time, x, y, z, channel), of which it may lack some. It lists one time too many."""
    vectors = {k: grid[pattern.format(k)].labels() for k in "txyz" if pattern.format(k) in grid}
    times, shape = vectors.pop("t"), field.shape[has_runs:]
    if not shape or not 0 <= len(times) - shape[0] <= 1:
        return None
    if shape[1 : 1 + len(vectors)] != tuple(map(len, vectors.values())):
        return None
    runs: Axes = {RUN: None} if has_runs else {}
    channels: Axes = {"channel": None} if len(shape) > 1 + len(vectors) else {}
    return runs | {"time": times[: shape[0]]} | vectors | channels


def _well(root: Node) -> Node:
    """Its fields are at the root too."""
    about = root.groups["dimensions"]
    space = np.ravel(about.attrs().get("spatial_dims", [])).tolist()
    vectors = {name: about.variables[name].labels() for name in ("time", *space)}
    groups = {
        name: _renamed(root.groups[name], partial(_well_axes, vectors, order))
        for name, order in _WELL_FIELDS.items()
        if name in root.groups
    }
    fields = {name: field for group in groups.values() for name, field in group.variables.items()}
    return replace(root, groups={**root.groups, **groups}, variables=fields)


def _well_axes(vectors: dict[str, np.ndarray], order: int, field: FileVariable) -> Axes:
    """(run, time, *space), less those along which it is the same, and then its components."""
    axes: Axes = {RUN: None} if field.attrs.get("sample_varying", True) else {}
    for name, values in vectors.items():
        if name != "time" or field.attrs.get("time_varying", True):
            # Runs may each have a row of times, of which the first stands for all.
            axes[name] = values.reshape(-1, values.shape[-1])[0]
    directions = np.array([name for name in vectors if name != "time"])
    return axes | dict.fromkeys(("component", "component_2")[:order], directions)


class _Named(FileVariable):
    """A `field` along these `axes`."""

    def __init__(self, field: FileVariable, axes: Axes) -> None:
        self._field, self._axes = field, axes
        self.name, self.shape, self.dtype = field.name, field.shape, field.dtype
        self.chunks = field.chunks

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self._axes)

    @property
    def attrs(self) -> dict[str, Any]:
        return {k: v for k, v in self._field.attrs.items() if not k.endswith("_varying")}

    def raw(self, key: Key) -> np.ndarray:
        return self._field.raw(key)

    def scales(self) -> dict[int, list[FileVariable]]:
        return {
            k: [InMemoryCoordinate(dim, values)]
            for k, (dim, values) in enumerate(self._axes.items())
            if values is not None and len(values) == self.shape[k]
        }
