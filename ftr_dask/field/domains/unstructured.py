"""A mesh as a domain. A curvilinear grid is measured as one too."""

import operator
from functools import partial
from typing import cast

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.engine.tasks import run
from ftr_dask.field import roles
from ftr_dask.field.domains.domain import Domain, Lengths, Metric, View
from ftr_dask.field.domains.points import Points
from ftr_dask.field.mesh import Mesh, mesh_of
from ftr_dask.kernels.mesh.cells import structured_cells
from ftr_dask.kernels.mesh.measures import covered
from ftr_dask.kernels.mesh.reshaping import flattened
from ftr_dask.kernels.mesh.sites import Sites
from ftr_dask.messages import InputError, listing, suggestion
from ftr_dask.settings import GridSettings

_BINS = 64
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

    def volumes(self, settings: GridSettings) -> da.Array:
        return self.mesh.lazy(operator.attrgetter("volumes"))

    def unevenness(self, settings: GridSettings) -> float:
        return self.mesh.ask(operator.attrgetter("unevenness"))

    def view(self, q: Points, side: int) -> View:
        """Each pixel shows the nearest site. In 3D, it is the plane in which most happens."""
        activity = run("Choosing a slice", partial(_activity, self.mesh, q), q.layout.slabs)
        return self.mesh.ask(partial(_raster, activity, side))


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
    return Metric(
        partial(_distance, mesh),
        partial(mesh.ask, _lengths),
        mesh.key,
        GridSettings(coordinates=settings.coordinates),
        f"between the positions of {between}",
        resident_bytes=mesh.nbytes + _BYTES_A_SITE * mesh.count,
    )


def _distance(mesh: Mesh, snapshot: np.ndarray, threshold: float) -> np.ndarray:
    return mesh.sites().distance(snapshot, threshold)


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


def _activity(mesh: Mesh, q: Points, slab: int) -> np.ndarray:
    """The variation in time, in bins along each axis."""
    sites, change = mesh.sites(), q.variation(slab)
    places = sites.positions[q.indices(slab)].T
    bins = [
        np.histogram(x, _BINS, ends, weights=change)[0] for x, ends in zip(places, sites.bounds)
    ]
    return np.array(bins)


def _raster(activity: np.ndarray, side: int, sites: Sites) -> View:
    from scipy.spatial import KDTree  # slow to import

    cells, (low, high) = sites.simple, sites.bounds.T
    spread = np.ptp(sites.positions, axis=0)
    flat = np.count_nonzero(spread > 1e-4 * spread.max()) < 3 or cells.dimension < 3
    thin = flattened(cells) is not None
    cut = int(spread.argmin() if flat or thin else activity.max(1).argmax())
    shown = [int(spread.argmax())] if cells.dimension == 1 else [k for k in range(3) if k != cut]
    axes = [np.array([middle]) for middle in (low + high) / 2]
    if not (flat or thin):
        axes[cut] = (
            low[cut] + (high - low)[cut] * (activity[cut].argmax(keepdims=True) + 0.5) / _BINS
        )
    for k in shown:
        axes[k] = low[k] + (high - low)[k] * (np.arange(side) + 0.5) / side
    points = cells.points.copy()
    if flat:  # a surface or a curve is seen from above
        hidden = [k for k in range(3) if k not in shown]
        points[:, hidden] = ((low + high) / 2)[hidden]
    inside, used = covered(cells._replace(points=points), axes)
    near = np.flatnonzero(used)
    if sites.at_points:
        within = cells.take(near)
        near = np.unique(within.connectivity[within.is_point()])
    pixels = np.full(inside.shape, -1)
    if len(near):
        wanted = np.stack([axes[k][at] for k, at in enumerate(np.nonzero(inside))], 1)
        seen = shown if flat else [0, 1, 2]
        pixels[inside] = near[KDTree(sites.positions[near][:, seen]).query(wanted[:, seen])[1]]
    else:
        pixels.flat[0] = 0
    labels = {
        f"positions_{n}": (f"axis_{n}", axes[k], {"name": "xyz"[k]}) for n, k in enumerate(shown)
    }
    where = {} if flat or thin else {"cut": f"{'xyz'[cut]} = {axes[cut][0]:.4g}"}
    return View(
        pixels.reshape([side] * len(shown)), xr.Dataset(labels, attrs=where), len(shown) == 1
    )
