"""The mesh that a variable in a netCDF file lies on: by UGRID, or by a coastal model's custom."""

from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from ftr_dask.engine.scratch import digest
from ftr_dask.field import roles
from ftr_dask.field.mesh import Mesh
from ftr_dask.kernels.mesh.cells import LINE, POLYGON, QUAD, TRIANGLE, Cells, checked_cells
from ftr_dask.messages import InputError
from ftr_dask.sources.access.urls import stamp
from ftr_dask.sources.contents.neighbours import Placed
from ftr_dask.sources.contents.registry import open_file
from ftr_dask.sources.formats.protocol import Variable

# The triangles of ANUGA, FVCOM and ADCIRC, and the index of their first point.
_TRIANGLES = {"volumes": 0, "nv": 1, "element": 1}
_LOCATIONS = {"face": "cell", "node": "point", "edge": "cell"}


class OnMesh(NamedTuple):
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
                cast(Variable, root.find(name)) for name in (*self.positions, self.corners)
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


def mesh_under(placed: Placed) -> OnMesh | None:
    field, group = placed.field, placed.group
    if mesh := field.mesh():
        return OnMesh(mesh, mesh.location)
    location = str(field.attrs.get("location"))
    if (about := group.find(str(field.attrs.get("mesh", "")))) and location in _LOCATIONS:
        element = "edge" if about.attrs.get("topology_dimension") == 1 else "face"
        if location not in ("node", element):
            raise InputError(
                f"'{field.name}' lies on the mesh's {location}s. Choose a variable on its faces or "
                "nodes."
            )
        names = str(about.attrs.get("node_coordinates", "")).split()[:2]
        listed = group.find(str(about.attrs.get(f"{element}_node_connectivity", "")))
        first = int(listed.attrs.get("start_index", 0)) if listed else 0
        axis = int(
            listed is not None and listed.dims[-1] == about.attrs.get(f"{element}_dimension")
        )
    else:
        listed = next(
            (
                v
                for name in _TRIANGLES
                if (v := group.variables.get(name)) and len(v.shape) == 2 and 3 in v.shape
            ),
            None,
        )
        if listed is None:
            return None
        names, first, axis = ["x", "y"], _TRIANGLES[listed.name], int(listed.shape[1] != 3)
    columns = [group.find(name) for name in names]
    if listed is None or not columns or columns[0] is None or None in columns:
        return None
    for dim, location in ((listed.dims[axis], "cell"), (columns[0].dims[0], "point")):
        if dim in placed.dims:
            places = tuple(
                f"/{group.name}/{name}" if name in group.variables else f"/{name}"
                for name in (*names, listed.name)
            )
            topology = _Topology(group.path, places[:-1], places[-1], axis, first)
            key, nbytes = (
                digest(topology, stamp(group.path)),
                24 * columns[0].size + 8 * listed.size,
            )
            return OnMesh(Mesh(location, placed.sizes[dim], key, nbytes, topology.load), dim)
    return None
