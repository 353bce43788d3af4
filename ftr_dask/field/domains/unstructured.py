"""A mesh as a domain."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import cast

import dask.array as da
import numpy as np

from ftr_dask.engine.tasks import run
from ftr_dask.field.domains.domain import Cutter, Domain, Metric, Views
from ftr_dask.field.domains.even_grid import EvenGrid, over
from ftr_dask.field.domains.locating import Locator
from ftr_dask.field.domains.mesh_cutter import MeshCutter
from ftr_dask.field.domains.mesh_locating import InMesh
from ftr_dask.field.domains.mesh_raster import MeshRaster
from ftr_dask.field.domains.mesh_views import activity, views_of
from ftr_dask.field.domains.neighbourhood import MeshNeighbourhood, Neighbourhood
from ftr_dask.field.domains.placed_mesh import PlacedMesh
from ftr_dask.field.domains.points import Points
from ftr_dask.field.domains.systems import Axisymmetric, Cartesian, Spherical, globe_radius
from ftr_dask.field.mesh import Mesh, mesh_of
from ftr_dask.kernels.mesh.footprints import slab_of
from ftr_dask.kernels.mesh.sites import Sites
from ftr_dask.messages import InputError, listing
from ftr_dask.settings import GridSettings


class Unstructured(Domain):
    """The cells or the points of a mesh."""

    @cached_property
    def mesh(self) -> Mesh:
        mesh, settings = cast(Mesh, mesh_of(self.field.array)), self.settings
        if settings.coordinates or settings.spacing:
            flag = "coordinates" if settings.coordinates else "spacing"
            raise InputError(f"A mesh has its own positions. Leave out --{flag}.")
        for name in {*settings.periodic, settings.axisymmetric or "x"} - {*"xyz"}:
            raise InputError(f"A mesh has the coordinates x, y and z, and no '{name}'. Name those.")
        if any(settings.periodic.values()):
            raise InputError("A mesh's period is its extent. Give --periodic only the axis.")
        if mesh.geometry.in_degrees:  # which wraps by itself
            return mesh
        periodic = tuple(sorted({*mesh.geometry.periodic, *settings.periodic}))
        return replace(mesh, geometry=mesh.geometry._replace(periodic=periodic))

    @cached_property
    def _placed(self) -> PlacedMesh:
        geometry = self.mesh.geometry
        if geometry.in_degrees:
            return PlacedMesh(self.mesh, Spherical("m", radius=globe_radius(self.field.array)))
        if radial := self.settings.axisymmetric or geometry.radial:
            self.mesh.ask(partial(_check_section, radial))
            return PlacedMesh(self.mesh, Axisymmetric(geometry.units, "xyz".index(radial)))
        return PlacedMesh(self.mesh, Cartesian(geometry.units))

    @cached_property
    def metric(self) -> Metric:
        placed = PlacedMesh(self.mesh, Cartesian()) if self.planar_distances else self._placed
        description = f"between the positions of the mesh's {self.mesh.location}s"
        description += " on the sphere" * isinstance(placed.system, Spherical)
        if periodic := self.mesh.geometry.periodic:
            description += f"; periodic in {listing(periodic)}"
        given = self.settings.model_dump(include={"periodic", "axisymmetric"})
        return placed.metric(GridSettings(**given), description)

    @property
    def locators(self) -> list[Locator]:
        units = {name: self.mesh.geometry.attrs(name).get("units") for name in "xyz"}
        return [InMesh(self._placed, units)]

    @property
    def raster(self) -> MeshRaster:
        return MeshRaster(self._placed)

    def neighbourhood(self) -> Neighbourhood:
        return MeshNeighbourhood(self._placed.embedded)

    def even_grid(self) -> EvenGrid:
        placed = self._placed
        return over(placed, self.locators[0], placed.mesh.count, placed.system, placed.scales)

    def cutter(self, has_means: bool) -> Cutter:
        if not self.mesh.geometry.in_degrees:
            return MeshCutter(self._placed, [*"xyz"])
        return MeshCutter(self._placed, [*"xyz"], self.mesh.ask(_west))

    def volumes(self) -> da.Array:
        return self._placed.volumes()

    def unevenness(self) -> float:
        return self._placed.unevenness()

    def views(self, q: Points, side: int, points: int, through: Sequence[int]) -> Views:
        found = run("Choosing a slice", partial(activity, self.mesh, q), q.layout.slabs)
        return self.mesh.ask(partial(views_of, found, side, points, through))

    def place(self, point: int) -> dict[str, object]:
        position = self.mesh.ask(lambda sites: sites.positions[point].copy())
        return {self.mesh.location: point} | dict(zip("xyz", position))


def _west(sites: Sites) -> float:
    return -180.0 if sites.bounds[0, 0] < 0 else 0.0


def _check_section(radial: str, sites: Sites) -> None:
    ends = sites.bounds["xyz".index(radial)]
    is_solid = sites.cells.dimension == 3 and not slab_of(sites.cells)
    if is_solid or not 0 < np.ptp(ends) <= abs(ends).max() + sites.round_off:
        raise InputError(
            f"--axisymmetric needs a flat mesh on one side of the axis {radial} = 0, and this is "
            "none. Leave it out; a wedge is recognised without it."
        )
