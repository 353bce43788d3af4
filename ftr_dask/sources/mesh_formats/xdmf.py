"""XDMF 2 and 3, with its arrays in HDF5, in raw files or in the XML itself.

VTK's reader crashes on some files that solvers write, such as those of DOLFINx.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ftr_dask.engine.credentials import public_name
from ftr_dask.engine.scratch import digest
from ftr_dask.messages import listing, warn
from ftr_dask.settings import OUR_MARK
from ftr_dask.sources.access.source import Source
from ftr_dask.sources.access.urls import stamp
from ftr_dask.sources.formats.protocol import Lost, Members, Node, UnreadableError
from ftr_dask.sources.mesh_formats.layouts import (
    Assembled,
    MeshLayout,
    MeshPiece,
    assembled,
    kept_of,
)
from ftr_dask.sources.mesh_formats.mesh_series import Listed, MeshSeries, spread
from ftr_dask.sources.mesh_formats.stepwise import SYMMETRIC, Components, local_only
from ftr_dask.sources.mesh_formats.xdmf_grids import Grids, GridValues
from ftr_dask.sources.mesh_formats.xdmf_items import GridShape, Item

XDMF_SUFFIXES = (".xdmf", ".xmf", ".xdmf2", ".xdmf3", ".xmf2", ".xmf3")


class Xdmf:
    def guess_can_open(self, source: Source) -> bool:
        return public_name(source.path).lower().endswith(XDMF_SUFFIXES)

    @contextmanager
    def open(self, source: Source) -> Iterator[Node]:
        path = local_only(source, "XDMF")
        grids = Grids.of(path)
        if not grids.attributes and (causes := [*grids.faults, *grids.broken.values()]):
            raise UnreadableError(causes[0])
        broken = {name: f"cannot be read: {cause}" for name, cause in grids.broken.items()}

        def variable(name: str) -> _Attribute | None:
            if name not in grids.attributes or name in broken:
                return None
            try:
                return _Attribute(name, path, grids)
            except (ValueError, UnreadableError) as error:
                broken[name] = f"cannot be read: {error}"
                return None

        variables = Members(grids.attributes.keys, variable)
        ours = {OUR_MARK: ""} if source.is_ours else {}
        yield Node({}, variables, ours.copy, broken.copy)


class _XdmfLayout(MeshLayout):
    def __init__(self, path: str, shapes: tuple[GridShape, ...], location: str) -> None:
        self.shapes = shapes
        files = dict.fromkeys(f for shape in shapes for item in shape.items for f in item.files())
        key = digest(shapes, *map(stamp, filter(os.path.isfile, files)))
        points, cells = (sum(s.count(site) for s in shapes) for site in ("point", "cell"))
        corners = sum(s.corners.size if s.corners else 8 * s.count("cell") for s in shapes)
        values = points if location == "point" else cells
        super().__init__(path, location, key, values, 24 * points + 9 * cells + 4 * corners)

    def axes(self) -> list[np.ndarray] | None:
        return self.shapes[0].axes() if len(self.shapes) == 1 else None

    def kept(self) -> np.ndarray | None:
        return kept_of(self) if len(self.shapes) > 1 and self.location == "point" else None

    def is_copy_of(self, other: MeshLayout) -> bool:
        return isinstance(other, _XdmfLayout) and self.checksum == other.checksum

    @cached_property
    def checksum(self) -> str:
        return digest(self.location, *map(_checksum, self.shapes))

    def assemble(self) -> Assembled:
        return assembled([MeshPiece(shape.cells()) for shape in self.shapes], self.location)


def _checksum(shape: GridShape) -> str:
    return digest(shape.sizes, *[item.read() for item in shape.items])


class _XdmfStep(NamedTuple):
    """The `values` on each of the `shapes` at one `time`."""

    time: float | None
    shapes: tuple[GridShape, ...]
    values: tuple[Item, ...]

    def files(self) -> list[str]:
        items = [*self.values, *[item for shape in self.shapes for item in shape.items]]
        return [*dict.fromkeys(file for item in items for file in item.files())]


def _steps(parts: list[GridValues]) -> list[_XdmfStep]:
    """Parts of one time are pieces of space, unless they are one grid again.

    That happens after a restart, and where times are rounded.
    """
    checksum = lru_cache(None)(_checksum)

    def is_again(new: GridValues, old: GridValues) -> bool:
        if new.moment.collection is not old.moment.collection or new.moment == old.moment:
            return new.shape == old.shape
        is_apart = new.moment.place > old.moment.place + len(steps[old.moment.time][-1])
        return is_apart or checksum(new.shape) == checksum(old.shape)

    steps: dict[float | None, list[list[GridValues]]] = {}
    in_order: list[list[GridValues]] = []
    for part in parts:
        same_time = steps.setdefault(part.moment.time, [])
        latest = same_time[-1] if same_time else []
        if any(part[1:] == old[1:] for old in latest):
            continue
        if not latest or any(is_again(part, old) for old in latest):
            same_time.append([])
            in_order.append(same_time[-1])
        same_time[-1].append(part)
    return [
        _XdmfStep(step[0].moment.time, tuple(p.shape for p in step), tuple(p.values for p in step))
        for step in in_order
    ]


class _Attribute(MeshSeries):
    def __init__(self, name: str, path: str, grids: Grids) -> None:
        parts = [part for part in grids.attributes[name] if part.moment not in grids.incomplete]
        if not parts:
            raise ValueError(next(iter(grids.faults)))
        location, kind = parts[0].location, parts[0].kind
        self._path, self._faults, self._documents = path, list(grids.faults), grids.documents
        self._steps = _steps([part for part in parts if part.location == location])
        exists = lru_cache(None)(os.path.isfile)
        self._gone = {
            k: file
            for k, step in enumerate(self._steps)
            for file in step.files()
            if not exists(file)
        }
        present = [step for k, step in enumerate(self._steps) if k not in self._gone]
        if not present:
            raise ValueError(f"its arrays lie in {self._gone[0]}, which is missing")
        # Writers often leave the precision out, whatever their arrays hold.
        first, *later = [step.values[0].read() for step in present[:2]]
        components = _components(first.size, present[0].shapes[0].count(location), location, kind)
        floats = [values.dtype for values in (first, *later) if values.dtype.kind == "f"]
        times = [step.time for step in self._steps if step.time is not None]
        super().__init__(
            name,
            times if len(times) == len(self._steps) else len(self._steps),
            _XdmfLayout(path, present[0].shapes, location),
            components,
            np.result_type(*floats or [first.dtype]),
        )

    def _layout(self, step: int) -> MeshLayout:
        shapes = self._steps[step].shapes
        assert isinstance(self.first, _XdmfLayout)
        if shapes == self.first.shapes:
            return self.first
        return _XdmfLayout(self._path, shapes, self.first.location)

    def listed(self, step: int) -> Listed:
        parts = [item.read().ravel() for item in self._steps[step].values]
        joined = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return Listed(
            self._layout(step), joined.reshape(-1, 1 if joined.size % self.width else self.width)
        )

    def probed(self) -> dict[int, MeshLayout]:
        present = [k for k in range(len(self._steps)) if k not in self._gone]
        return {step: self._layout(step) for step in spread(present)}

    def files(self) -> list[str]:
        arrays = dict.fromkeys(file for step in self._steps for file in step.files())
        return [*self._documents, *filter(os.path.isfile, arrays)]

    def lost(self) -> list[Lost]:
        if self._faults:
            warn(f"Parts of {self._path} are left out: {listing(self._faults, 3)}.")
        return [self.absent(k, f"{file}, which is missing") for k, file in self._gone.items()]


def _components(values: int, sites: int, location: str, kind: str) -> Components:
    count, rest = divmod(values, max(sites, 1))
    if rest or not count or not sites:
        raise ValueError(
            f"it has {values} values for {sites} {location}s. Check its Center, and that the "
            "Dimensions of a structured Topology count its points, and not its cells"
        )
    if count == 6:
        return SYMMETRIC if kind == "tensor6" else [*map(str, range(6))]
    return count
