"""A mesh that travels with an array, as its scalar coordinate ``mesh``, and loads where needed."""

import dataclasses
import threading
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple, TypeVar

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from ftr_dask.engine.scratch import digest
from ftr_dask.engine.tasks import run
from ftr_dask.field.units import conversion
from ftr_dask.kernels.mesh.cells import Cells
from ftr_dask.kernels.mesh.sites import Sites
from ftr_dask.messages import InputError

T = TypeVar("T")
Data = TypeVar("Data", xr.DataArray, xr.Dataset)
MESH = "mesh"
RADIAL = "axisymmetric"  # an attribute of the coordinate that is the distance from the axis
_ATTRIBUTE, _POSITION = "holds", "position on the mesh"
DEGREES = {
    "x": {"standard_name": "longitude", "units": "degrees_east"},
    "y": {"standard_name": "latitude", "units": "degrees_north"},
}
_HELD_SITES = 100_000  # up to here a mesh is read at once, and no longer needs its files
_loading = threading.Lock()


class MeshGeometry(NamedTuple):
    """What the files say of a mesh's x, y and z.

    With `in_degrees`, x and y are the longitude and the latitude; or else all are in any `units`.
    The `periodic` ones wrap. A `radial` one is the distance from an axis of symmetry.
    """

    in_degrees: bool = False
    units: str | None = None
    periodic: tuple[str, ...] = ()
    radial: str | None = None

    def attrs(self, name: str) -> dict[str, str]:
        """Of one of the coordinates."""
        if self.in_degrees:
            return DEGREES.get(name, {})
        found = {"units": self.units, RADIAL: "true" * (name == self.radial)}
        return {key: text for key, text in found.items() if text}


@dataclass(frozen=True)
class Mesh:
    """Values lie at `count` sites, each a ``"cell"`` or a ``"point"`` by `location`.

    `load` reads the cells, which take about `nbytes`. `key` changes whenever they may have.
    """

    location: str
    count: int
    key: str
    nbytes: int = dataclasses.field(compare=False)
    load: Callable[[], Cells] = dataclasses.field(compare=False, repr=False)
    geometry: MeshGeometry = MeshGeometry()  # noqa: RUF009  (it is a tuple)

    @classmethod
    def of(cls, cells: Cells, location: str) -> "Mesh":
        """A mesh that holds its cells."""
        count = len(cells.points if location == "point" else cells.types)
        nbytes = sum(part.nbytes for part in cells)
        return cls(location, count, digest(*cells), nbytes, partial(Cells, *cells))

    @property
    def is_small(self) -> bool:
        return self.count <= _HELD_SITES

    def held_if_small(self) -> "Mesh":
        if not self.is_small:
            return self
        held = Mesh.of(_counted(self), self.location)
        return dataclasses.replace(held, geometry=self.geometry)

    def sites(self) -> Sites:
        """Loaded once in each process. Call it in a task, as it is as large as some modes."""
        with _loading:
            return _sites(self)

    def ask(self, question: Callable[[Sites], T]) -> T:
        """A small answer about the sites, from a worker."""
        return run("", lambda _: question(self.sites()), 1)

    def lazy(self, part: Callable[[Sites], np.ndarray]) -> da.Array:
        """An array over the sites."""
        name, meta = f"mesh-{uuid.uuid4().hex}", np.empty(0)
        return da.map_blocks(
            lambda: part(self.sites()), name=name, chunks=((self.count,),), meta=meta
        )

    def __dask_tokenize__(self) -> str:
        return repr(self)


@lru_cache(1)
def _sites(mesh: Mesh) -> Sites:
    periodic = tuple(map("xyz".index, mesh.geometry.periodic))
    return Sites(_counted(mesh), mesh.location == "point", periodic)


def _counted(mesh: Mesh) -> Cells:
    cells = mesh.load()
    if (count := len(cells.points if mesh.location == "point" else cells.types)) != mesh.count:
        raise InputError(
            f"The mesh has {count} {mesh.location}s, but the field has {mesh.count} values. "
            "Check that both are of one run."
        )
    return cells


class _Label(str):
    """Text for whatever writes the attribute, and the `mesh` for us."""

    mesh: Mesh

    def __deepcopy__(self, memo: dict) -> "_Label":
        return self


def with_mesh(q: xr.DataArray, mesh: Mesh) -> xr.DataArray:
    """`q`, which has a dimension named after the mesh's location, with the mesh and x, y and z."""
    label = _Label(f"{mesh.count} {mesh.location}s")
    label.mesh = mesh
    coords: dict[str, Any] = {
        MESH: ((), 0, {_ATTRIBUTE: label}),
        mesh.location: pd.RangeIndex(mesh.count),
    }
    for axis, name in enumerate("xyz"):
        if name not in q.coords and name != q.name:
            part = partial(_column, axis)
            values = part(mesh.sites()) if mesh.is_small else mesh.lazy(part)
            attrs = {"long_name": _POSITION} | mesh.geometry.attrs(name)
            coords[name] = (mesh.location, values, attrs)
    return q.assign_coords(coords)


def _column(axis: int, sites: Sites) -> np.ndarray:
    return sites.positions[:, axis].copy()


def without_mesh(q: Data) -> Data:
    """`q` less what `with_mesh` added."""
    if (mesh := mesh_of(q)) is None:
        return q
    added: list = [name for name, v in q.coords.items() if v.attrs.get("long_name") == _POSITION]
    return q.drop_vars([MESH, mesh.location, *added], errors="ignore")


def mesh_of(q: xr.DataArray | xr.Dataset) -> Mesh | None:
    label = q.coords[MESH].attrs.get(_ATTRIBUTE) if MESH in q.coords else None
    return label.mesh if isinstance(label, _Label) else None


def check_whole(q: xr.DataArray, mesh: Mesh) -> None:
    """Refuse an array (time, *space) that no longer has one value for each site, in their order."""
    dim = mesh.location
    for other in q.dims[1:]:
        if other != dim:
            raise InputError(
                f"'{q.name}' has several values along '{other}' at each {dim}. Pick one with "
                f"--select {other}=0 (in Python, q.isel({other}=0))."
            )
    if q.sizes.get(dim) != mesh.count or not np.array_equal(q[dim], np.arange(mesh.count)):
        raise InputError(
            f"'{q.name}' no longer has the {mesh.count} {dim}s of its mesh, in their order. To fit "
            "a part, mask the rest, as with q.where(q.x < 1)."
        )


def same_sites(first: Mesh, second: Mesh) -> bool:
    """Whether two meshes have their sites in the same places, but for round-off."""

    converted = conversion(second.geometry.units, first.geometry.units, "The mesh")

    def same(sites: Sites) -> bool:
        gaps = sites.positions - converted(second.sites().positions)
        return bool(abs(gaps).max() <= sites.round_off)

    alike = (first.location, first.count) == (second.location, second.count)
    return first == second or (alike and first.ask(same))
