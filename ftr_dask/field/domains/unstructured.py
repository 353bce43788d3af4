"""A mesh as a domain. A curvilinear grid is measured as one too."""

import operator
from dataclasses import replace
from functools import partial
from typing import cast

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.engine.tasks import run
from ftr_dask.field import roles
from ftr_dask.field.domains.domain import ROUGH_POINTS, Domain, Lengths, Metric, Views
from ftr_dask.field.domains.locating import InMesh, Locator
from ftr_dask.field.domains.mesh_views import activity, views_of
from ftr_dask.field.domains.neighbourhood import MeshNeighbourhood, Neighbourhood
from ftr_dask.field.domains.points import Points
from ftr_dask.field.mesh import Mesh, mesh_of
from ftr_dask.kernels.mesh.cells import structured_cells
from ftr_dask.kernels.mesh.sites import Sites
from ftr_dask.messages import InputError, listing, suggestion
from ftr_dask.settings import GridSettings

_BYTES_A_SITE = 100  # its position, its place in the tree, and the arrays of one distance


class Unstructured(Domain):
    """The cells or the points of a mesh."""

    @property
    def mesh(self) -> Mesh:
        return cast(Mesh, mesh_of(self.field.array))

    def metric(self, settings: GridSettings) -> Metric:
        if settings.coordinates:
            raise InputError("A mesh has its own positions. Leave out --coordinates.")
        return mesh_metric(self.mesh, settings)

    def neighbourhood(self) -> Neighbourhood:
        return MeshNeighbourhood(self.mesh)

    def locator(self, settings: GridSettings) -> Locator:
        return InMesh(self.mesh)

    def volumes(self, settings: GridSettings) -> da.Array:
        return self.mesh.lazy(operator.attrgetter("volumes"))

    def unevenness(self, settings: GridSettings) -> float:
        return self.mesh.ask(operator.attrgetter("unevenness"))

    def views(self, q: Points, side: int, points: int) -> Views:
        found = run("Choosing a slice", partial(activity, self.mesh, q), q.layout.slabs)
        return self.mesh.ask(partial(views_of, found, side, points))

    def place(self, point: int) -> dict[str, object]:
        position = self.mesh.ask(lambda sites: sites.positions[point].copy())
        return {self.mesh.location: point} | dict(zip("xyz", position))


def mesh_metric(mesh: Mesh, settings: GridSettings) -> Metric:
    for flag in ("periodic", "spacing"):
        if getattr(settings, flag):
            raise InputError(
                f"--{flag} is for rectilinear grids. On a mesh or with --coordinates, distances "
                "are those between its own positions; leave it out."
            )
    between = (
        listing(settings.coordinates) if settings.coordinates else f"the mesh's {mesh.location}s"
    )
    exact = Metric(
        partial(_distance, mesh, False),
        partial(mesh.ask, _lengths),
        mesh.key,
        GridSettings(coordinates=settings.coordinates),
        f"between the positions of {between}",
        resident_bytes=mesh.nbytes + _BYTES_A_SITE * mesh.count,
    )
    rough = replace(exact, distance=partial(_distance, mesh, True), key=f"{mesh.key}-rough")
    return replace(exact, rough=rough) if mesh.count >= ROUGH_POINTS else exact


def _distance(mesh: Mesh, is_rough: bool, snapshot: np.ndarray, threshold: float) -> np.ndarray:
    return mesh.sites().distance(snapshot, threshold, is_rough)


def _lengths(sites: Sites) -> Lengths:
    return Lengths(sites.unit, sites.frontless)


def curvilinear(snapshot: xr.DataArray, settings: GridSettings) -> Mesh:
    """The mesh through the points of a `snapshot`, at the coordinates that the `settings` name."""
    known = [name for name, v in snapshot.coords.items() if v.ndim and v.dtype.kind in "iuf"]
    for name in set(settings.coordinates) - set(known):
        raise InputError(
            f"--coordinates names '{name}', which the field lacks. {suggestion(name, known)} In "
            "Python, pass it to open_snapshots too."
        )
    given = [snapshot[name].variable for name in settings.coordinates]
    live = [dim for dim, n in snapshot.sizes.items() if n > 1]
    if not len(live) <= len(given) <= 3 or set(live) - {dim for v in given for dim in v.dims}:
        raise InputError(
            f"--coordinates must name a position for each direction of {listing(live)}."
        )
    columns = [v.set_dims(dict(snapshot.sizes)).transpose(*snapshot.dims).values for v in given]
    for k, name in enumerate(settings.coordinates):
        if roles.is_longitude(name, given[k].attrs):
            for axis in range(snapshot.ndim):
                columns[k] = np.unwrap(columns[k], axis=axis, period=360)
    try:
        return Mesh.of(structured_cells(np.stack(columns, -1)), "point")
    except ValueError as error:
        raise InputError(
            f"--coordinates gives no grid: {error}. Fill them, or leave it out."
        ) from None
