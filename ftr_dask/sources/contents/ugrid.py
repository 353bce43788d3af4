"""The mesh that a variable in a netCDF file lies on: by UGRID, or by a coastal model's custom."""

import re
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from ftr_dask.engine.credentials import public_name
from ftr_dask.engine.scratch import digest
from ftr_dask.field import roles
from ftr_dask.field.mesh import Mesh, MeshGeometry
from ftr_dask.field.units import units_of
from ftr_dask.kernels.mesh.cells import LINE, POLYGON, QUAD, TRIANGLE, Cells, checked_cells
from ftr_dask.messages import InputError, warn
from ftr_dask.sources.access.urls import stamp
from ftr_dask.sources.contents.neighbours import Placed
from ftr_dask.sources.contents.registry import Group, open_file
from ftr_dask.sources.contents.scattered import scattered_mesh
from ftr_dask.sources.formats.protocol import FileVariable

# The triangles of ANUGA, FVCOM and ADCIRC, and the index of their first point.
_TRIANGLES = {"volumes": 0, "nv": 1, "element": 1}
_CELLS = re.compile(r"(?i)(\w*(connect\w*|topology)|cells|elem\w*|triangles?|tri|tets?|faces|ikle)")
_POINTS = re.compile(
    r"(?i)(node_?)?(coord(inate)?s?|points|nodes|vertices|geometry|cent(er|re)s|xyz?)"
)


class UgridMesh(NamedTuple):
    """A `mesh`, and the field's dimension that runs over it."""

    mesh: Mesh
    dim: str


@dataclass(frozen=True)
class _Topology:
    """Where in a file a mesh lies. Cells run along `axis` of `corners`, which start at `first`."""

    path: str
    positions: tuple[str, ...]
    corners: str
    axis: int
    first: int

    def load(self) -> Cells:
        with open_file(self.path) as root:
            *columns, listed = (
                cast(FileVariable, root.find(name)) for name in (*self.positions, self.corners)
            )
            points = np.stack([v.labels().astype(float) for v in columns], 1)
            if roles.is_longitude(columns[0].name, columns[0].attrs):
                turned = (
                    points[:, 0] % 360
                    if points[:, 0].min() < 0
                    else (points[:, 0] + 180) % 360 - 180
                )
                if np.ptp(turned) < np.ptp(points[:, 0]) - 90:  # it lies across their seam
                    points[:, 0] = turned
            corners = np.moveaxis(listed.read(listed.whole), self.axis, 0) - self.first
            real = corners >= 0
            lengths = real.sum(1)
            types = np.select(
                [lengths == 2, lengths == 3, lengths == 4], [LINE, TRIANGLE, QUAD], POLYGON
            )
            return checked_cells(
                points, types, np.append(0, np.cumsum(lengths)), corners[real].astype(np.int64)
            )


class _Declared(NamedTuple):
    """A mesh in `group`: the `names` of its positions, and the corners that are `listed`."""

    group: Group
    names: list[str]
    listed: FileVariable
    axis: int
    first: int


def topologies(group: Group) -> list[FileVariable]:
    return [v for v in group.variables.values() if v.attrs.get("cf_role") == "mesh_topology"]


def holds_only_a_mesh(root: Group) -> bool:
    """Whether a file has a mesh by UGRID, and nothing that changes in time."""
    if any(v.is_series for v in root.variables.values()) or not topologies(root):
        return False
    return not any(roles.time_likeness(d, {}) for v in root.variables.values() for d in v.dims)


def mesh_under(placed: Placed, mesh_file: str | None = None) -> UgridMesh | None:
    """The mesh may lie in a `mesh_file` of its own."""
    field, group = placed.field, placed.group
    if mesh := field.mesh():
        return UgridMesh(mesh, mesh.location)
    if field.is_series:
        return None
    if mesh_file:
        with open_file(mesh_file) as root:
            return _first_that_fits(placed, _by_ugrid(field, root))
    found = _first_that_fits(placed, _by_ugrid(field, group) or _by_custom(group))
    if found:
        return found
    _check_meshless(placed)
    return UgridMesh(*scattered) if (scattered := scattered_mesh(placed)) else None


def _by_ugrid(field: FileVariable, group: Group) -> list[_Declared]:
    named, found = group.find(str(field.attrs.get("mesh", ""))), []
    for about in [named] if named else topologies(group):
        element = "edge" if about.attrs.get("topology_dimension") == 1 else "face"
        location = str(field.attrs.get("location"))
        if named and location in ("face", "edge") and location != element:
            raise InputError(
                f"'{field.name}' lies on the mesh's {location}s. Choose a variable on its faces or "
                "nodes."
            )
        if listed := group.find(str(about.attrs.get(f"{element}_node_connectivity", ""))):
            names = str(about.attrs.get("node_coordinates", "")).split()[:2]
            axis = int(listed.dims[-1] == about.attrs.get(f"{element}_dimension"))
            found.append(
                _Declared(group, names, listed, axis, int(listed.attrs.get("start_index", 0)))
            )
    return found


def _by_custom(group: Group) -> list[_Declared]:
    found = []
    for name, first in _TRIANGLES.items():
        if (listed := group.variables.get(name)) and len(listed.shape) == 2 and 3 in listed.shape:
            # FVCOM in degrees still writes x and y, and fills them with zeros.
            x = group.find("x")
            names = ["x", "y"] if x and x.labels((slice(2**12),)).any() else ["lon", "lat"]
            found.append(_Declared(group, names, listed, int(listed.shape[1] != 3), first))
    return found


def _first_that_fits(placed: Placed, meshes: list[_Declared]) -> UgridMesh | None:
    for group, names, listed, axis, first in meshes:
        columns = [column for name in names if (column := group.find(name))]
        if not columns or len(columns) < len(names):
            continue
        places = tuple(
            f"/{group.name}/{name}" if name in group.variables else f"/{name}"
            for name in (*names, listed.name)
        )
        topology = _Topology(group.path, places[:-1], places[-1], axis, first)
        key, nbytes = digest(topology, stamp(group.path)), 24 * columns[0].size + 8 * listed.size
        in_degrees = roles.is_longitude(columns[0].name, columns[0].attrs)
        geometry = MeshGeometry(in_degrees, None if in_degrees else units_of(columns[0]))
        for dim, location in ((listed.dims[axis], "cell"), (columns[0].dims[0], "point")):
            if dim in placed.dims:
                mesh = Mesh(location, placed.sizes[dim], key, nbytes, topology.load, geometry)
                return UgridMesh(mesh, dim)
    return None


def _check_meshless(placed: Placed) -> None:
    """Say so if the field has a mesh all the same, since its sites would pass for a 1D grid."""
    field, group = placed.field, placed.group
    long = {dim: n for dim, n in placed.sizes.items() if n > 1}
    if roles.names_a_mesh(field.attrs, long) and not group.find(str(field.attrs["mesh"])):
        warn(
            f"'{field.name}' lies on the mesh '{field.attrs['mesh']}', which is absent from "
            f"{public_name(group.path)}. Name the file that holds it too."
        )
        return
    space = {dim: n for dim, n in long.items() if not roles.time_likeness(dim, {})}
    if len(long) > 2 or any(roles.is_space(dim, {}) for dim in space):
        return
    root = group.root
    near = [group, root, *[root.groups[name] for name in root.node.groups if name.isalpha()]]
    tables = {k: v for g in near for k, v in g.variables.items() if len(v.shape) == 2}
    for name, table in tables.items():
        few, many = sorted(table.shape)
        is_cells = _CELLS.fullmatch(name) and table.dtype.kind in "iu" and few > 2
        is_points = _POINTS.fullmatch(name) and few in (2, 3) and many in space.values()
        if (is_cells or is_points) and name != field.name and space:
            raise InputError(
                f"'{field.name}' lies on a mesh, as '{name}' in {public_name(group.path)} shows, "
                "but not one that UGRID describes. Open its XDMF file if it has one, or write it "
                "as VTK."
            )
