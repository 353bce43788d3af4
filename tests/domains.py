"""One growing drop on every kind of domain, with its sizes in closed form."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from ftr_dask.field.mesh import Mesh, MeshGeometry, with_mesh
from ftr_dask.kernels.mesh.cells import HEXAHEDRON, QUAD, structured_cells, uniform_cells

TIMES = np.linspace(0, 1, 7)
EARTH = 6_371_000.0
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}


def radii(speed):
    return 0.2 + speed * TIMES


@dataclass(frozen=True)
class Case:
    """`blank` gives an array over space with the distance from the drop's centre as its values.

    That is in units of `scale` metres. The drop is a `shape`, and a fit takes the `options`.
    """

    blank: Callable[[int], xr.DataArray]
    shape: str = "disc"
    scale: float = 1.0
    options: dict = field(default_factory=dict)

    def run(self, speed=0.1, count=24, width=0.08):
        distance = self.blank(count)
        time = xr.DataArray(TIMES, dims="time", attrs={"units": "s"})
        radius = xr.DataArray(radii(speed), {"time": time})
        q = (1 + np.tanh((radius - distance) / width)) / 2
        return q.drop_attrs(deep=False).assign_attrs(units="K").rename("q")

    def sizes(self, speed=0.1):
        r = self.scale * radii(speed)
        volume, area = {
            "disc": (np.pi * r**2, 2 * np.pi * r),
            "ball": (4 / 3 * np.pi * r**3, 4 * np.pi * r**2),
            "cap": (
                2 * np.pi * EARTH**2 * (1 - np.cos(r / EARTH)),
                2 * np.pi * EARTH * np.sin(r / EARTH),
            ),
        }[self.shape]
        return {"volume": volume, "area": area, "speed": self.scale * speed + 0 * r}


def metres(dim, values):
    return xr.DataArray(values, {dim: (dim, values, {"units": "m"})}, dim)


def centres(count):
    return (np.arange(count) + 0.5) / count


def wrapped(offsets):
    return (offsets + 0.5) % 1 - 0.5


def plane(count):
    return np.hypot(metres("y", centres(count + 1)) - 0.5, metres("x", centres(count)) - 0.5)


def graded(count):
    y = np.expm1(2 * np.linspace(0, 1, count + 4)) / np.expm1(2)
    return np.hypot(metres("y", y) - 0.5, metres("x", np.linspace(0, 1, count)) - 0.5)


def ring(count):
    return np.hypot(metres("y", centres(count)) - 0.5, wrapped(metres("x", centres(count)) - 0.2))


def section(count):
    return np.hypot(metres("z", centres(count)) - 0.5, metres("r", centres(count // 2) / 2))


def _great_circle(lon, lat, centre):
    """In units of 4,000 km."""
    (a, b), (east, north) = np.radians(centre), (np.radians(x) for x in (lon, lat))
    cosine = np.sin(north) * np.sin(b) + np.cos(north) * np.cos(b) * np.cos(east - a)
    return np.arccos(cosine.clip(-1, 1)) * EARTH / 4e6


def region(lon, lat, is_sorted=False):
    def blank(count):
        span = np.linspace(-16, 16, count + 1)
        east = lon + span / np.cos(np.radians(lat))
        east = np.sort((east + 180) % 360 - 180) if is_sorted else east
        axes = xr.Dataset(coords={"lat": ("lat", lat + span, NORTH), "lon": ("lon", east, EAST)})
        return _great_circle(axes.lon, axes.lat, (lon, lat)).transpose("lat", "lon")

    return blank


def polar_cap(count):
    """All the way round, with the pole in the drop."""
    lat, lon = 90 - 30 * centres(count), 360 * centres(3 * count)
    axes = xr.Dataset(coords={"lat": ("lat", lat, NORTH), "lon": ("lon", lon, EAST)})
    return _great_circle(axes.lon, axes.lat, (10, 86)).transpose("lat", "lon")


def _curvilinear(distance, **positions):
    coords = {name: (("j", "i"), *pair) for name, pair in positions.items()}
    return xr.DataArray(distance, coords, ("j", "i"))


def sheared(count):
    x, y = np.meshgrid(np.linspace(0, 1, count + 1), np.linspace(0, 1, count + 2))
    y = y + 0.3 * x
    return _curvilinear(np.hypot(x - 0.5, y - 0.65), X=(x, {"units": "m"}), Y=(y, {"units": "m"}))


def over_the_pole(count):
    """As sea ice is kept."""
    u, v = np.meshgrid(*[np.linspace(-20, 20, n) for n in (count, count + 3)])
    lon, lat = np.degrees(np.arctan2(v, u)), 90 - np.hypot(u, v)
    return _curvilinear(_great_circle(lon, lat, (170, 87)), lon=(lon, EAST), lat=(lat, NORTH))


def on_mesh(cells, location, distance, **geometry):
    mesh = Mesh.of(cells, location)
    geometry = MeshGeometry(**{"units": "m"} | geometry)
    mesh = Mesh(mesh.location, mesh.count, mesh.key, mesh.nbytes, mesh.load, geometry)
    return with_mesh(xr.DataArray(distance(*mesh.sites().positions.T), dims=location), mesh)


def lattice(*axes):
    return structured_cells(np.stack(np.meshgrid(*axes, indexing="ij"), -1))


def slab(location, periodic=()):
    def blank(count):
        edges, middle = np.linspace(0, 1, count + 1), 0.2 if periodic else 0.5

        def distance(x, y, z):
            return np.hypot(wrapped(x - middle), y - 0.5)

        return on_mesh(lattice(edges, edges, [0, 0.1]), location, distance, periodic=periodic)

    return blank


def wedge(location, sides=(-2.5, 2.5)):
    def blank(count):
        cells = lattice(np.linspace(0, 1, count + 1), np.linspace(0, 0.5, count // 2 + 1), sides)
        x, r, angle = cells.points.T
        points = np.c_[x, r * np.cos(np.radians(angle)), r * np.sin(np.radians(angle))]
        cells = uniform_cells(points, HEXAHEDRON, cells.connectivity.reshape(-1, 8))
        return on_mesh(cells, location, lambda x, y, z: np.sqrt((x - 0.5) ** 2 + y**2 + z**2))

    return blank


def refined_half(count, dimension=2):
    """Boxes that are half as large from x = 0.5 on."""
    boxes = []
    for n, columns in ((count, range(count // 2)), (2 * count, range(count, 2 * count))):
        part = lattice(
            np.r_[columns, columns[-1] + 1] / n, *[np.arange(n + 1) / n] * (dimension - 1)
        )
        boxes.append(part.points[part.connectivity])
    points, corners = np.unique(np.vstack(boxes).round(12), axis=0, return_inverse=True)
    kind = QUAD if dimension == 2 else HEXAHEDRON
    return uniform_cells(points, kind, corners.reshape(-1, 2**dimension))


def hanging(location):
    def blank(count):
        return on_mesh(refined_half(count), location, lambda x, y, z: np.hypot(x - 0.5, y - 0.5))

    return blank


def mesh_in_degrees(count):
    cells = lattice(180 + np.linspace(-32, 32, count + 1), 60 + np.linspace(-16, 16, count + 1))
    return on_mesh(cells, "cell", lambda x, y, z: _great_circle(x, y, (180, 60)), in_degrees=True)


def on_the_globe(blank):
    return Case(blank, "cap", 4e6)


CASES = {
    "plane": Case(plane),
    "graded": Case(graded),
    "periodic": Case(ring, options={"periodic": {"x": None}}),
    "r-z": Case(section, "ball"),
    "equator": on_the_globe(region(0, 0)),
    "70 N": on_the_globe(region(30, 70)),
    "dateline": on_the_globe(region(180, 40, is_sorted=True)),
    "polar cap": on_the_globe(polar_cap),
    "curvilinear": Case(sheared),
    "over the pole": on_the_globe(over_the_pole),
    "slab of cells": Case(slab("cell")),
    "slab of points": Case(slab("point")),
    "cyclic cells": Case(slab("cell", ("x",))),
    "cyclic points": Case(slab("point", ("x",))),
    "wedge of cells": Case(wedge("cell"), "ball"),
    "wedge of points": Case(wedge("point", (0, 4)), "ball"),
    "hanging cells": Case(hanging("cell")),
    "hanging points": Case(hanging("point")),
    "mesh in degrees": on_the_globe(mesh_in_degrees),
}
