"""Open a file in whichever format it is."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ftr_dask.field.origin import Staging
from ftr_dask.sources.access.source import Source
from ftr_dask.sources.formats.backends import Backend
from ftr_dask.sources.formats.collections import with_named_axes
from ftr_dask.sources.formats.compressed import Compressed
from ftr_dask.sources.formats.diagnosis import reading, unknown_format
from ftr_dask.sources.formats.hdf5 import Hdf5
from ftr_dask.sources.formats.images import Images
from ftr_dask.sources.formats.matlab import Matlab
from ftr_dask.sources.formats.netcdf3 import Netcdf3
from ftr_dask.sources.formats.numpy_files import NumpyFiles
from ftr_dask.sources.formats.protocol import FileVariable, Format, Members, Node, UnreadableError
from ftr_dask.sources.formats.zarr_store import Zarr, ZippedZarr
from ftr_dask.sources.mesh_formats.amrex import Amrex
from ftr_dask.sources.mesh_formats.exodus import Exodus
from ftr_dask.sources.mesh_formats.openfoam import OpenFoam
from ftr_dask.sources.mesh_formats.vtk_runs import VtkRun
from ftr_dask.sources.mesh_formats.vtk_series import VtkSeries
from ftr_dask.sources.mesh_formats.xdmf import Xdmf

FORMATS: list[Format] = [Backend(), Zarr(), OpenFoam(), Amrex(), VtkSeries(), Xdmf(), VtkRun()]
FORMATS += [Exodus(), Netcdf3(), NumpyFiles(), ZippedZarr(), Compressed(), Images(), Matlab()]
FORMATS += [Hdf5()]


@dataclass(frozen=True)
class Group:
    """A group at `name` in the open file at `path`, with the way up to its root."""

    path: str
    name: str
    node: Node
    parent: "Group | None" = None

    @property
    def variables(self) -> Mapping[str, FileVariable]:
        return self.node.variables

    @cached_property
    def groups(self) -> "Mapping[str, Group]":
        def child(name: str) -> Group | None:
            node = self.node.groups.get(name)
            return Group(self.path, f"{self.name}/{name}".lstrip("/"), node, self) if node else None

        return Members(self.node.groups.keys, child)

    @cached_property
    def attrs(self) -> dict[str, Any]:
        """Its attributes, and those of the groups above it."""
        return (self.parent.attrs if self.parent else {}) | self.node.attrs()

    @cached_property
    def small(self) -> dict[str, FileVariable]:
        """The scalars and vectors of this group and of those above it."""
        here = self.variables.items()
        vectors = {k: v for k, v in here if sum(n != 1 for n in v.label_shape) <= 1}
        return (self.parent.small if self.parent else {}) | vectors

    @cached_property
    def elsewhere(self) -> dict[str, FileVariable]:
        """The vectors of the groups below, such as ``/grid/x``, where their names are unique."""
        found: dict[str, list[FileVariable]] = {}
        names = list(self.node.groups)
        numbered = [name for name in names if re.search(r"\d", name)]
        few = set(names) - set(numbered if len(numbered) > 1 else ())
        for child in (self.groups[name] for name in few if self.name.count("/") < 2):
            vectors = {k: v for k, v in child.small.items() if k in child.variables and v.size > 1}
            for name, vector in (child.elsewhere | vectors).items():
                found.setdefault(name, []).append(vector)
        return {name: found[name][0] for name in sorted(found) if len(found[name]) == 1}

    @property
    def root(self) -> "Group":
        return self.parent.root if self.parent else self

    def at(self, name: str | None) -> "Group | None":
        """The group at a path, which may start with ``/`` or hold ``..``."""
        group: Group | None = self.root if (name or "").startswith("/") else self
        for part in (name or "").split("/"):
            if group and part not in ("", "."):
                group = group.parent if part == ".." else group.groups.get(part)
        return group

    def find(self, name: str) -> FileVariable | None:
        """The variable that an attribute names: by its path, or here, or in a group above."""
        folder, slash, leaf = name.rpartition("/")
        group = self.at(folder + slash)
        found = group.variables.get(leaf) if group else None
        return found or (self.parent.find(name) if self.parent and not slash else None)

    def walk(self, depth: int = 8) -> "Iterator[Group]":
        """The groups below it. Links may go round in a circle, hence the `depth`."""
        for child in self.groups.values() if depth else ():
            yield child
            yield from child.walk(depth - 1)


@contextmanager
def open_file(path: str, staging: Staging | None = None) -> Iterator[Group]:
    """The root group of a file or store. Any failure to read it becomes an `InputError`."""
    source = Source(path, staging)
    with reading(path):
        kind = next((kind for kind in FORMATS if kind.guess_can_open(source)), None)
        if kind is None:
            raise UnreadableError(unknown_format(source))
        with kind.open(source) as root:
            yield Group(path, "", with_named_axes(root))
