"""A grid whose points have positions of their own. It is measured as a mesh through those."""

from dataclasses import replace
from functools import cached_property

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.field import roles
from ftr_dask.field.domains.axes import positions_along
from ftr_dask.field.domains.domain import Cutter, Metric
from ftr_dask.field.domains.even_grid import EvenGrid, over
from ftr_dask.field.domains.grid import Grid
from ftr_dask.field.domains.locating import Locator
from ftr_dask.field.domains.mesh_cutter import MeshCutter
from ftr_dask.field.domains.mesh_locating import InMesh
from ftr_dask.field.domains.placed_mesh import PlacedMesh, structured_mesh
from ftr_dask.field.domains.raster import GridRaster
from ftr_dask.field.domains.systems import (
    Cartesian,
    ScaledSystem,
    Spherical,
    globe_radius,
    system_of,
)
from ftr_dask.field.field import MAX_COORDINATE_VALUES, Field
from ftr_dask.field.mesh import Mesh
from ftr_dask.field.units import units_of
from ftr_dask.messages import InputError, listing, suggestion
from ftr_dask.settings import GridSettings

_REPEATED = 0.1  # last steps, within which a ring ends on its first points again
_CLOSING = 1.5  # last steps: a ring's end is no further from its start, by a margin


class Curvilinear(Grid):
    """The settings name its `coordinates`."""

    @cached_property
    def _positions(self) -> dict[str, xr.Variable]:
        q, names = self.field.array, self.settings.coordinates
        known = [k for k, v in q.coords.items() if v.dtype.kind in "iuf" and _is_over_space(v, q)]
        for name in set(names) - set(known):
            raise InputError(
                f"--coordinates names '{name}', which the field lacks. {suggestion(name, known)} "
                "In Python, pass it to open_snapshots too."
            )
        found, live = {name: q[name].variable.compute() for name in names}, _live(self.field)
        if not len(live) <= len(names) <= 3 or {*live} - {
            d for v in found.values() for d in v.dims
        }:
            raise InputError(
                f"--coordinates must name a position for each direction of {listing(live)}."
            )
        if not all(np.isfinite(v.values).all() for v in found.values()):
            raise InputError(
                "--coordinates gives no grid: its points are not finite positions. Fill them, or "
                "leave it out."
            )
        return found

    @cached_property
    def _scaled(self) -> ScaledSystem:
        radial, radius = self.settings.axisymmetric, globe_radius(self.field.array)
        unscaled = ScaledSystem(Cartesian(), [1.0] * len(self._positions))
        return system_of(self._positions, radial, radius) or unscaled

    @cached_property
    def _columns(self) -> list[np.ndarray]:
        """Each has the grid's dimensions, some of them with the length 1."""
        columns = []
        for name, given in self._positions.items():
            values = given.set_dims(self.field.dims).values.astype(float)
            for axis in range(values.ndim) if roles.is_longitude(name, given.attrs) else ():
                values = np.unwrap(values, axis=axis, period=360)
            columns.append(values)
        return columns

    def _seam_of(self, axis: int) -> float:
        """The step from the last points to the first, in last steps. It is 0 where they repeat."""
        if self.field.shape[axis] < 3:
            return np.inf
        system, scales = self._scaled
        ends = [np.broadcast_to(x, self.field.shape).take([-2, -1, 0], axis) for x in self._columns]
        steps = np.diff(np.moveaxis(system.embedded(np.stack(ends, -1) * scales), axis, 0), axis=0)
        last, closing = np.linalg.norm(steps, axis=-1).reshape(2, -1).mean(1)
        return closing / last * (np.sum(steps[0] * steps[1]) > 0 or closing > _CLOSING * last)

    def wraps(self, dim: str) -> bool:
        """Whether the grid comes back to its start along a dimension."""
        return dim in self.field.dims and self._seam_of(self.field.dims.index(dim)) < _CLOSING

    @cached_property
    def _placed(self) -> PlacedMesh:
        for dim in (dim for dim in self.settings.periodic if not self.wraps(dim)):
            raise InputError(
                f"--periodic names '{dim}', but the positions do not come back to their start "
                "along it. Leave it out, or leave out --coordinates."
            )
        if self.settings.spacing:
            raise InputError("--coordinates gives the positions. Leave out --spacing.")
        paths = [np.arange(n) for n in self.field.shape]
        for axis, path in enumerate(paths):
            if _REPEATED < self._seam_of(axis) < _CLOSING:
                paths[axis] = np.append(path, 0)
        system, scales = self._scaled
        return PlacedMesh(structured_mesh(self._columns, paths), system, (*scales, 1.0, 1.0)[:3])

    @property
    def mesh(self) -> Mesh:
        """With no cell that closes a ring: in degrees, that would span the map."""
        return structured_mesh(self._columns, [np.arange(n) for n in self.field.shape])

    @cached_property
    def metric(self) -> Metric:
        placed = PlacedMesh(self.mesh, Cartesian()) if self.planar_distances else self._placed
        description = f"between the positions of {listing(self.settings.coordinates)}"
        description += " on the sphere" * isinstance(placed.system, Spherical)
        given = self.settings.model_dump(include={"coordinates", "axisymmetric"})
        return placed.metric(GridSettings(**given), description)

    @cached_property
    def _units(self) -> dict[str, str | None]:
        """By name, of three coordinates. Those that it lacks are 0."""
        given = {name: units_of(x) for name, x in self._positions.items()}
        spare = [name for name in "xyz" if name not in given]
        return given | dict.fromkeys(spare[len(spare) - 3 + len(given) :])

    @cached_property
    def locators(self) -> list[Locator]:
        by_index = Grid(self.field, GridSettings(spacing=[1.0]))
        return [InMesh(self._placed, self._units), *by_index.locators]

    @property
    def raster(self) -> GridRaster:
        live = [(n, self._seam_of(axis)) for axis, n in enumerate(self.field.shape) if n > 1]
        periods = [int(n - (seam <= _REPEATED)) if seam < _CLOSING else 0 for n, seam in live]
        return GridRaster(tuple(n for n, _ in live), tuple(periods))

    def even_grid(self) -> EvenGrid:
        placed = self._placed
        return over(placed, self.locators[0], placed.mesh.count, placed.system, placed.scales)

    def cutter(self, has_means: bool) -> Cutter:
        cutter, system = MeshCutter(self._placed, list(self._units)), self._scaled.system
        if not isinstance(system, Spherical):
            return cutter
        east = list(self._positions.values())[system.longitude].values
        return replace(cutter, west=-180.0 if east.min() < 0 else 0.0)

    def volumes(self) -> da.Array:
        return self._placed.volumes().reshape(self.field.shape)

    def unevenness(self) -> float:
        return self._placed.unevenness()


def declared_positions(field: Field, settings: GridSettings) -> list[str]:
    """The auxiliary coordinates that place a grid's points, if its own axes do not."""
    q, live = field.array, _live(field)
    spread = {
        str(name): v.variable
        for name, v in q.coords.items()
        if v.ndim > 1 and v.size <= MAX_COORDINATE_VALUES and _is_over_space(v, q)
    }
    if not spread or settings.spacing or all(_gives_lengths(q, dim) for dim in live):
        return []
    by_direction: dict[str, str] = {}
    # Longitude and latitude come first, as a projection distorts.
    for name in sorted(spread, key=lambda name: not _geographic(name, spread[name])):
        if spread[name].dtype.kind in "iuf" and (direction := _direction(name, spread[name])):
            by_direction.setdefault(direction, name)
    names = [by_direction[direction] for direction in sorted(by_direction)]
    covered = {dim for name in names for dim in spread[name].dims}
    names += [dim for dim in live if dim not in covered and dim in q.coords]
    if len(names) < max(len(live), 2):
        return []
    domain = Curvilinear(field, settings.model_copy(update={"coordinates": names}))
    given = {name: q[name].variable for name in names}
    is_usable = (
        len(names) <= 3
        and all(v.dtype.kind in "iuf" and np.isfinite(v.values).all() for v in given.values())
        and {*live} <= {dim for v in given.values() for dim in v.dims}
        and system_of(given, settings.axisymmetric)
        and all(map(domain.wraps, settings.periodic))
    )
    return names if is_usable else []


def _live(field: Field) -> list[str]:
    return [dim for dim, n in zip(field.dims, field.shape) if n > 1]


def _is_over_space(coordinate: xr.DataArray, q: xr.DataArray) -> bool:
    return bool(coordinate.ndim) and q.dims[0] not in coordinate.dims


def _gives_lengths(q: xr.DataArray, dim: str) -> bool:
    """Whether a dimension has a coordinate that does more than number its points."""
    if (x := positions_along(q, dim)) is None:
        return False
    is_index = (abs(np.diff(x.values)) == 1).all()
    return units_of(x) not in (None, "1") or bool(roles.compass(dim) and not is_index)


def _geographic(name: str, x: xr.Variable) -> str | None:
    if roles.is_longitude(name, x.attrs):
        return "x"
    return "y" if roles.is_latitude(name, x.attrs) else None


def _direction(name: str, x: xr.Variable) -> str | None:
    projected = {f"projection_{axis}_coordinate": axis for axis in "xy"}
    declared = projected.get(str(x.attrs.get("standard_name")))
    return _geographic(name, x) or declared or roles.compass(name)
