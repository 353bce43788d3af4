"""A rectilinear grid as a domain, with its geometry from a field's coordinates and the settings."""

import math
import operator
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.engine.layout import snapshot_chunks
from ftr_dask.engine.scratch import digest
from ftr_dask.engine.tasks import run
from ftr_dask.field import roles
from ftr_dask.field.domains.domain import ROUGH_POINTS, Domain, Lengths, Metric, View, Views
from ftr_dask.field.domains.locating import InGrid, InMesh, Locator
from ftr_dask.field.domains.neighbourhood import GridNeighbourhood, Neighbourhood
from ftr_dask.field.domains.points import Points
from ftr_dask.field.domains.seam import period_of
from ftr_dask.field.domains.unstructured import curvilinear, mesh_metric
from ftr_dask.field.field import Field
from ftr_dask.kernels.distance import snapshot_distance
from ftr_dask.kernels.geometry import Geometry
from ftr_dask.messages import InputError, listing, suggestion, warn
from ftr_dask.settings import GridSettings

_FILM_SIDE = 1024  # of a line, and half that of a plane


class Grid(Domain):
    """One to three axes, in any order, direction and spacing."""

    def metric(self, settings: GridSettings) -> Metric:
        if settings.coordinates:
            return mesh_metric(curvilinear(self.field.array[0], settings), settings)
        return _metric(self.field, settings)

    def neighbourhood(self) -> Neighbourhood:
        return GridNeighbourhood(self.field.shape)

    def locator(self, settings: GridSettings) -> Locator:
        q = self.field.array
        if settings.coordinates:
            return InMesh(curvilinear(q[0], settings), tuple(settings.coordinates))
        found = {dim: positions_along(q, dim) for dim in self.field.dims}
        axes = {
            d: np.arange(q.sizes[d], dtype=float) if x is None else x.values
            for d, x in found.items()
        }
        # A period is in the units of any spacing, and not in the coordinate's.
        return InGrid(axes, {} if settings.spacing else dict(settings.periodic))

    def volumes(self, settings: GridSettings) -> da.Array:
        if settings.coordinates:
            mesh = curvilinear(self.field.array[0], settings)
            return mesh.lazy(operator.attrgetter("volumes")).reshape(self.field.shape)
        q, live = (
            self.field.array,
            [dim for dim in self.field.dims if self.field.array.sizes[dim] > 1],
        )
        if not settings.spacing and (
            bare := [dim for dim in live if positions_along(q, dim) is None]
        ):
            raise InputError(
                f"The cells' sizes are not known, as {listing(bare)} has no ordered coordinate. "
                "For a curvilinear grid name its coordinates with --coordinates, or give the "
                "weights."
            )
        chunks = snapshot_chunks(q.shape)[1:]
        widths = [da.from_array(w, n) for w, n in zip(self._widths(settings), chunks)]
        return reduce(lambda outer, inner: outer[..., None] * inner, widths)

    def unevenness(self, settings: GridSettings) -> float:
        if settings.coordinates:
            return curvilinear(self.field.array[0], settings).ask(operator.attrgetter("unevenness"))
        return math.prod(w.max() / w[w > 1e-9 * w.max()].min() for w in self._widths(settings))

    def _widths(self, settings: GridSettings) -> Iterator[np.ndarray]:
        """From halfway to the last point to halfway to the next, and narrower toward the poles."""
        spaced = (
            settings.spacing
            if isinstance(settings.spacing, dict)
            else self.field.dims * bool(settings.spacing)
        )
        for dim, n in zip(self.field.dims, self.field.shape):
            x = None if n == 1 or dim in spaced else positions_along(self.field.array, dim)
            if x is None:
                yield np.ones(n)
                continue
            steps = abs(np.diff(x.values))
            if (gap := _dateline_gap(x)) is not None:
                steps[gap] = np.median(steps)
            widths = np.convolve(np.pad(steps, 1, "edge"), [0.5, 0.5], "valid")
            is_latitude = re.fullmatch(r"deg\w*?_?n(orth)?", str(x.attrs.get("units")).lower())
            yield widths * np.cos(np.radians(x.values)).clip(0) if is_latitude else widths

    def views(self, q: Points, side: int, points: int) -> Views:
        """In 3D, across each axis the plane in which most happens."""
        shape = self.field.shape
        live = [axis for axis, n in enumerate(shape) if n > 1]
        cuts: list[dict[int, np.ndarray]] = [{}]
        if len(live) == 3:
            planes = run("Choosing a slice", partial(_activity, q), q.layout.slabs)
            activity = np.split(planes, np.cumsum(shape)[:-1])
            live.sort(key=lambda axis: -activity[axis].max() * shape[axis])
            cuts = [{axis: activity[axis].argmax(0, keepdims=True)} for axis in live]

        def view(cut: dict[int, np.ndarray], nodes: list[np.ndarray]) -> View:
            nodes = [cut.get(axis, taken) for axis, taken in enumerate(nodes)]
            axes = xr.Dataset({f"nodes_{k}": (f"axis_{k}", taken) for k, taken in enumerate(nodes)})
            return View(np.ravel_multi_index(np.ix_(*nodes), shape), axes, len(live) == 1)

        flat = [[1 if axis in cut else n for axis, n in enumerate(shape)] for cut in cuts]
        return Views(
            view(cuts[0], [np.arange(0, n, -(-n // side)) for n in shape]),
            [
                view(cut, _subsampled(axes_of, points // len(cuts)))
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


def _metric(field: Field, settings: GridSettings) -> Metric:
    """Use the coordinates where they are lengths in one unit, and else count in cells."""
    sizes = dict(zip(field.dims, field.shape))
    spacing = settings.spacing
    if isinstance(spacing, list):
        if len(spacing) not in (0, 1, len(sizes)):
            raise InputError(
                f"--spacing has {len(spacing)} values for the dimensions {listing(sizes)}. "
                f"Give one for all, one for each, or name them, as in {field.dims[0]}=0.5."
            )
        spacing = dict(zip(sizes, spacing * len(sizes)))
    for flag, dims in (("--spacing", spacing), ("--periodic", settings.periodic)):
        for dim in set(dims) - set(sizes):
            raise InputError(
                f"{flag} names '{dim}', not a space dimension. {suggestion(dim, sizes)}"
            )

    live = [dim for dim, n in sizes.items() if n > 1]
    positions_of = {dim: positions_along(field.array, dim) for dim in live}
    needed = [dim for dim in live if dim not in spacing]
    obstacle = _obstacle({dim: positions_of[dim] for dim in needed})
    if obstacle and spacing:
        raise InputError(f"{obstacle}. Give --spacing for each of {listing(live)}.")
    description = f"in cells: {obstacle}" if obstacle else "in the coordinates' units"
    if obstacle:
        warn(
            f"Distances are measured {description}. Give --spacing to set the size of a cell, or "
            "name a curvilinear grid's positions with --coordinates."
        )
        spacing = dict.fromkeys(live, 1.0)
    elif spacing:
        description = "with spacing " + listing(f"{d}={step:g}" for d, step in spacing.items())

    axes = {dim: np.arange(n) * spacing.get(dim, 1.0) for dim, n in sizes.items()}
    axes |= {
        d: abs(x.values - x.values[0])
        for d, x in positions_of.items()
        if x is not None and d not in spacing
    }
    periods = {
        dim: period_of(field, dim, axes[dim], positions_of[dim], given)
        for dim, given in settings.periodic.items()
        if dim in live
    }
    settled = GridSettings(periodic=dict(periods), spacing=spacing)
    gaps = {
        d: gap
        for d, x in positions_of.items()
        if d not in spacing and (gap := _dateline_gap(x)) is not None
    }
    unit = float(min(np.median(np.diff(axes[dim])) for dim in live))
    geometry = Geometry(
        tuple(x / unit for x in axes.values()),
        tuple(periods.get(dim, 360.0 * (dim in gaps)) / unit for dim in sizes),
        unit,
        tuple((field.dims.index(dim), gap) for dim, gap in gaps.items()),
    )
    description += "".join(f"; {dim} has period {period:g}" for dim, period in periods.items())
    description += "".join(f"; the ends of {dim} are joined across the dateline" for dim in gaps)
    distance = partial(snapshot_distance, geometry=geometry)
    key = digest(*geometry.axes, geometry.periods, unit, geometry.gaps)
    lengths = partial(Lengths, unit, geometry.frontless)
    exact = Metric(distance, lengths, key, settled, description, geometry)
    if len(live) < 3 or math.prod(field.shape) < ROUGH_POINTS:
        return exact
    discs = replace(geometry, is_rough=True)
    distance = partial(snapshot_distance, geometry=discs)
    return replace(exact, rough=replace(exact, distance=distance, key=f"{key}-rough", boxes=discs))


def positions_along(q: xr.DataArray, dim: str) -> xr.Variable | None:
    """The float64 positions along a dimension, if a coordinate gives them in strict order."""
    along = [k for k, v in q.coords.items() if v.dims == (dim,) and v.dtype.kind in "iuf"]
    along = [dim] if dim in along else [name for name in along if roles.compass(name)] or along
    if len(along) != 1:
        return None
    values, attrs = q[along[0]].values.astype(float), q[along[0]].attrs
    if roles.is_longitude(along[0], attrs):
        attrs = attrs | {"standard_name": "longitude"}
    if (_unit(attrs) == "degree" or roles.is_longitude(along[0], attrs)) and not _ordered(values):
        values = np.unwrap(values, period=360)
    return xr.Variable(dim, values, attrs) if _ordered(values) else None


def _dateline_gap(x: xr.Variable | None) -> int | None:
    """The cell that is no part of a region whose longitudes were sorted across their seam."""
    if x is None or x.attrs.get("standard_name") != "longitude":
        return None
    steps = abs(np.diff(x.values))
    usual, around = np.median(steps), 360 - steps.sum()
    return int(steps.argmax()) if steps.max() > 4 * usual and 0 <= around < 2 * usual else None


def _ordered(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool(np.isfinite(values).all() and ((steps > 0).all() or (steps < 0).all()))


def _unit(attrs: dict) -> str:
    text = str(attrs.get("units", "")).strip().lower()
    text = re.sub(r"^deg.*", "degree", text)
    return re.sub(r"met(er|re)s?$", "m", text).replace("kilo", "k").replace("centi", "c")


def _obstacle(positions: dict[str, xr.Variable | None]) -> str:
    """Why the coordinates cannot give distances, if they cannot."""
    if without := [dim for dim, x in positions.items() if x is None]:
        return f"there are no ordered 1D coordinates for {listing(without)}"
    units = {dim: _unit(x.attrs) for dim, x in positions.items() if x is not None}
    if len(set(units.values()) - {""}) > 1:
        return f"the axes' units differ ({listing(f'{d}: {u}' for d, u in units.items() if u)})"
    return ""
