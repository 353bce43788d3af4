"""A rectilinear grid as a domain."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.engine.layout import snapshot_chunks
from ftr_dask.engine.scratch import digest
from ftr_dask.engine.tasks import run
from ftr_dask.field import roles
from ftr_dask.field.domains.axes import Axes, Axis, axes_of, positions_along
from ftr_dask.field.domains.domain import (
    ROUGH_POINTS,
    Cutter,
    Domain,
    Lengths,
    Metric,
    View,
    Views,
)
from ftr_dask.field.domains.even_grid import EvenGrid, along_axes
from ftr_dask.field.domains.grid_cutter import GridCutter
from ftr_dask.field.domains.locating import InGrid, Locator
from ftr_dask.field.domains.neighbourhood import GridNeighbourhood, Neighbourhood
from ftr_dask.field.domains.placed_mesh import PlacedMesh, structured_mesh
from ftr_dask.field.domains.points import Points
from ftr_dask.field.domains.raster import GridRaster
from ftr_dask.field.domains.systems import Spherical
from ftr_dask.field.mesh import Mesh
from ftr_dask.field.units import units_of
from ftr_dask.kernels.distance import snapshot_distance
from ftr_dask.kernels.geometry import Geometry
from ftr_dask.messages import listing, warn

_FILM_SIDE = 1024  # of a line, and half that of a plane


class Grid(Domain):
    """One to three axes, in any order, direction and spacing."""

    @cached_property
    def axes(self) -> Axes:
        return axes_of(self.field, self.settings)

    @property
    def mesh(self) -> Mesh | None:
        return None

    @cached_property
    def metric(self) -> Metric:
        each, system, settled, obstacle = self.axes
        description = "in the coordinates' units"
        if obstacle:
            description = f"in cells: {obstacle}"
            warn(
                f"Distances are measured {description}. Give --spacing to set the size of a cell, "
                "or name a curvilinear grid's positions with --coordinates."
            )
        elif isinstance(settled.spacing, dict) and settled.spacing:
            steps = (f"{dim}={step:g}" for dim, step in settled.spacing.items())
            description = f"with spacing {listing(steps)}"
        # A sector of the globe whose ends are joined lies in no space of straight lines.
        is_planar = self.planar_distances or any(axis.period not in (0, 360) for axis in each)
        if isinstance(system, Spherical) and not is_planar:
            return PlacedMesh(_mesh_through(each), system).metric(settled, "on the sphere")
        if self.planar_distances:
            each = [replace(a, period=a.period * (a.name in settled.periodic)) for a in each]
        return self._straight_metric(each, description)

    def _straight_metric(self, each: list[Axis], description: str) -> Metric:
        by_name, dims = {axis.name: axis for axis in each}, self.field.dims
        axes = [by_name.get(dim, Axis(dim, np.zeros(1))) for dim in dims]
        unit = float(min(np.median(abs(np.diff(axis.nodes))) for axis in each))
        geometry = Geometry(
            tuple(abs(axis.nodes - axis.nodes[0]) / unit for axis in axes),
            tuple((axis.period or 360.0 * (axis.gap is not None)) / unit for axis in axes),
            unit,
            tuple((k, axis.gap) for k, axis in enumerate(axes) if axis.gap is not None),
        )
        for axis in each:
            if axis.period:
                description += f"; {axis.name} has period {axis.period:g}"
            elif axis.gap is not None:
                description += f"; the ends of {axis.name} are joined across the dateline"
        distance = partial(snapshot_distance, geometry=geometry)
        key = digest(*geometry.axes, geometry.periods, unit, geometry.gaps)
        lengths = partial(Lengths, unit, geometry.frontless)
        exact = Metric(distance, lengths, key, self.axes.settings, description, geometry)
        system = self.axes.system
        exact = replace(exact, unit="degree" if isinstance(system, Spherical) else system.unit)
        if len(each) < 3 or math.prod(self.field.shape) < ROUGH_POINTS:
            return exact
        discs = replace(geometry, is_rough=True)
        distance = partial(snapshot_distance, geometry=discs)
        rough = replace(exact, distance=distance, key=f"{key}-rough", boxes=discs)
        return replace(exact, rough=rough)

    @cached_property
    def locators(self) -> list[Locator]:
        q, by_name = self.field.array, {axis.name: axis for axis in self.axes.each}
        positions, periods, units, longitudes = {}, {}, {}, []
        for dim, n in zip(self.field.dims, self.field.shape):
            x, axis = positions_along(q, dim), by_name.get(dim)
            positions[dim] = np.arange(n, dtype=float) if x is None else x.values
            units[dim] = units_of(x)
            if axis and axis.period:
                periods[dim] = axis.period * np.ptp(positions[dim]) / np.ptp(axis.nodes)
            if axis and x is not None and roles.is_longitude(dim, x.attrs):
                positions[dim] = replace(axis, nodes=x.values).unwrapped
                longitudes.append(dim)
        return [InGrid(positions, periods, units, longitudes)]

    @property
    def raster(self) -> GridRaster:
        each = self.axes.each
        periods = tuple(len(axis.order) if axis.period else 0 for axis in each)
        return GridRaster(tuple(len(axis.nodes) for axis in each), periods)

    def even_grid(self) -> EvenGrid:
        return along_axes(self.axes.each, self.axes.system)

    def neighbourhood(self) -> Neighbourhood:
        return GridNeighbourhood(self.field.shape)

    def cutter(self, has_means: bool) -> Cutter:
        return GridCutter(self.axes.each, self.axes.system, has_means)

    def volumes(self) -> da.Array | None:
        live = [dim for dim, n in zip(self.field.dims, self.field.shape) if n > 1]
        is_bare = any(positions_along(self.field.array, dim) is None for dim in live)
        if is_bare and not self.settings.spacing:
            return None
        chunks = snapshot_chunks(self.field.array.shape)[1:]
        widths = [da.from_array(w, n) for w, n in zip(self._widths(), chunks)]
        return reduce(lambda outer, inner: outer[..., None] * inner, widths)

    def unevenness(self) -> float:
        return math.prod(w.max() / w.min() for w in self._widths())

    def _widths(self) -> list[np.ndarray]:
        """By dimension, the factors of the cells' volumes."""
        widths, system = dict.fromkeys(self.field.dims, np.ones(1)), self.axes.system
        for k, axis in enumerate(self.axes.each):
            x = positions_along(self.field.array, axis.name)
            is_lone_latitude = x is not None and roles.is_latitude(axis.name, x.attrs)
            # An axis that only counts cells for distances still has its own widths.
            own = Axis(axis.name, x.values) if self.axes.obstacle and x is not None else axis
            own = replace(own, period=0.0)
            edges = system.cumulative(k, own.edges.clip(*system.limits(k)))
            if is_lone_latitude and not isinstance(system, Spherical) and not self.settings.spacing:
                edges = Spherical(latitude=k).cumulative(k, own.edges.clip(-90, 90))
            widths[axis.name] = np.diff(edges)[np.argsort(own.order)].clip(1e-300)
        return list(widths.values())

    def views(self, q: Points, side: int, points: int, through: Sequence[int]) -> Views:
        """In 3D, across each axis the plane in which most happens; but the last is moved."""
        shape = self.field.shape
        live = [axis for axis, n in enumerate(shape) if n > 1]
        wanted = np.transpose(np.unravel_index(np.array(through, int), shape))
        cuts: list[dict[int, np.ndarray]] = [{}]
        if len(live) == 3:
            planes = run("Choosing a slice", partial(_activity, q), q.layout.slabs)
            activity = np.split(planes, np.cumsum(shape)[:-1])
            live.sort(key=lambda axis: -activity[axis].max() * shape[axis])
            cuts = [{axis: activity[axis].argmax(0, keepdims=True)} for axis in live]
            last = np.array([*dict.fromkeys(wanted[:, live[2]])], int)[:, None]
            cuts[2:] = [{live[2]: at} for at in last] or cuts[2:]

        def view(cut: dict[int, np.ndarray], nodes: list[np.ndarray]) -> View:
            nodes = [cut.get(axis, taken) for axis, taken in enumerate(nodes)]
            axes = xr.Dataset({f"nodes_{k}": (f"axis_{k}", taken) for k, taken in enumerate(nodes)})
            return View(np.ravel_multi_index(np.ix_(*nodes), shape), axes, len(live) == 1)

        flat = [[1 if axis in cut else n for axis, n in enumerate(shape)] for cut in cuts]
        return Views(
            view(cuts[0], [np.arange(0, n, -(-n // side)) for n in shape]),
            [
                view(cut, [*map(np.union1d, _subsampled(axes_of, points // len(cuts)), wanted.T)])
                for cut, axes_of in zip(cuts, flat)
            ],
        )

    def place(self, point: int) -> dict[str, object]:
        indices = np.unravel_index(point, self.field.shape)
        return {dim: self.field.array[dim].values[k] for dim, k in zip(self.field.dims, indices)}


def _subsampled(shape: list[int], points: int) -> list[np.ndarray]:
    """Evenly spread nodes along each axis of a line or a plane, about `points` in all."""
    live = sum(n > 1 for n in shape)
    counts = np.minimum(shape, _FILM_SIDE // live)
    counts = np.clip(
        counts * (points / counts.prod()) ** (1 / live), np.minimum(counts, 32), counts
    )
    return [
        np.linspace(0, n - 1, int(count)).round().astype(int) for n, count in zip(shape, counts)
    ]


def _activity(q: Points, slab: int) -> np.ndarray:
    """The variation in time, summed over each plane of each axis in turn."""
    shape, change = q.layout.regions.shape, q.variation(slab)
    places = np.unravel_index(q.indices(slab), shape)
    return np.concatenate([np.bincount(at, change, n) for at, n in zip(places, shape)], dtype=float)


def _mesh_through(axes: list[Axis]) -> Mesh:
    """With no cell across a gap, and one that closes each period."""
    columns = np.ix_(*[axis.nodes for axis in axes])
    paths = [np.argsort(axis.unwrapped) for axis in axes]
    for k, axis in enumerate(axes):
        paths[k] = np.append(axis.order, axis.order[0]) if axis.period else paths[k]
    return structured_mesh(columns, paths)
