"""What the pictures of a mesh show: its cells as polygons, or pixels with the nearest value."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from ftr_dask.field.domains.domain import View, Views
from ftr_dask.field.domains.points import Points
from ftr_dask.field.mesh import Mesh
from ftr_dask.kernels.mesh.footprints import slab_of
from ftr_dask.kernels.mesh.measures import covered
from ftr_dask.kernels.mesh.outlines import outlines
from ftr_dask.kernels.mesh.sites import Sites
from ftr_dask.kernels.vectors import bounds_of

_BINS = 64  # places for a cutting plane along an axis; finer ones would hold too few points
_MAX_POLYGONS = 40_000  # any more are about as small as pixels


class _CuttingPlane(NamedTuple):
    """The axes `shown`, at a `height` along the axis `across`.

    It is either a `slice` of a solid mesh, or a `flat` mesh seen from above, or a `thin` one.
    """

    shown: list[int]
    across: int
    height: float
    kind: str

    @property
    def attrs(self) -> dict[str, str]:
        return {"cut": f"{'xyz'[self.across]} = {self.height:.4g}"} if self.kind == "slice" else {}


def activity(mesh: Mesh, q: Points, slab: int) -> np.ndarray:
    """The variation in time, in bins along each axis."""
    sites, change = mesh.sites(), q.variation(slab)
    places = sites.positions[q.indices(slab)].T
    bins = [
        np.histogram(x, _BINS, ends, weights=change)[0] for x, ends in zip(places, sites.bounds)
    ]
    return np.array(bins)


def views_of(
    activity: np.ndarray, side: int, points: int, through: Sequence[int], sites: Sites
) -> Views:
    """A solid mesh is cut across each axis, where its `activity` is greatest.

    The last plane gives way to those `through` some sites.
    """
    planes = _planes(activity, sites)
    if len(planes) == 3 and through:
        heights = dict.fromkeys(sites.positions[through, planes[2].across].tolist())
        planes[2:] = [planes[2]._replace(height=height) for height in heights]
    points //= len(planes)
    film_side = min(int(points ** (1 / len(planes[0].shown))), 2 * side)
    film = [_polygons(p, 4 * points, sites) or _raster(p, film_side, sites) for p in planes]
    return Views(_raster(planes[0], side, sites), film)


def _planes(activity: np.ndarray, sites: Sites) -> list[_CuttingPlane]:
    cells, (low, high) = sites.simple, sites.bounds.T
    spread = np.ptp(bounds_of(sites.positions), axis=1)
    directions = np.count_nonzero(spread > 1e-4 * spread.max())
    flat, axis = directions < 3 or cells.dimension < 3, int(spread.argmin())
    others = [[1, 2], [0, 2], [0, 1]]
    if directions == 1 and cells.dimension > 1:  # one row of cells, as OpenFOAM has for 1D
        return [_CuttingPlane([int(spread.argmax())], axis, (low + high)[axis] / 2, "thin")]
    if flat or slab_of(cells):
        shown = [int(spread.argmax())] if cells.dimension == 1 else others[axis]
        return [_CuttingPlane(shown, axis, (low + high)[axis] / 2, "flat" if flat else "thin")]
    heights = low + (high - low) * (activity.argmax(1) + 0.5) / _BINS
    order = np.argsort(-activity.max(1), kind="stable").tolist()
    return [_CuttingPlane(others[axis], axis, heights[axis], "slice") for axis in order]


def _polygons(plane: _CuttingPlane, at_most: int, sites: Sites) -> View | None:
    """Its pixels are the sites themselves, and its corners fill a square of 16 bits a side."""
    if len(plane.shown) == 1:
        return None
    found = outlines(sites.simple, plane.across, plane.height, min(at_most, _MAX_POLYGONS))
    if found is None:
        return None
    ends = sites.bounds[plane.shown]
    corners = (found.corners - ends[:, 0]) / np.ptp(ends, axis=1).clip(1e-300)
    shown, pixel_of = np.unique(
        found.points if sites.at_points else found.cells, return_inverse=True
    )
    arrays = {
        "corners": (("corner", "direction"), np.rint(65535 * corners).astype(np.uint16)),
        "corner_pixels": ("corner", pixel_of.astype(np.uint32)),
        "corner_counts": ("polygon", found.counts.astype(np.uint32)),
    }
    labels = {
        f"positions_{n}": ("end", ends[n], {"name": "xyz"[k]}) for n, k in enumerate(plane.shown)
    }
    return View(shown, xr.Dataset(arrays | labels, attrs=plane.attrs), False)


def _raster(plane: _CuttingPlane, side: int, sites: Sites) -> View:
    from scipy.spatial import KDTree  # slow to import

    cells, (low, high), shown = sites.simple, sites.bounds.T, plane.shown
    axes = [np.array([middle]) for middle in (low + high) / 2]
    axes[plane.across] = np.array([plane.height])
    for k in shown:
        axes[k] = low[k] + (high - low)[k] * (np.arange(side) + 0.5) / side
    points = cells.points.copy()
    if plane.kind == "flat":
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
        seen = shown if plane.kind == "flat" else [0, 1, 2]
        pixels[inside] = near[KDTree(sites.positions[near][:, seen]).query(wanted[:, seen])[1]]
    else:
        pixels.flat[0] = 0
    labels = {
        f"positions_{n}": (f"axis_{n}", axes[k], {"name": "xyz"[k]}) for n, k in enumerate(shown)
    }
    return View(
        pixels.reshape([side] * len(shown)), xr.Dataset(labels, attrs=plane.attrs), len(shown) == 1
    )
