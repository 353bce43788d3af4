"""The grid or mesh that snapshots are put onto, and one snapshot on it."""

import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ftr_dask.engine.scratch import digest
from ftr_dask.field.mesh import Mesh
from ftr_dask.kernels.mesh.cells import Cells
from ftr_dask.kernels.mesh.footprints import wedge_of
from ftr_dask.kernels.mesh.measures import measures
from ftr_dask.kernels.mesh.rastering import FLAT, Raster, rastered
from ftr_dask.kernels.mesh.reshaping import linearised, welded
from ftr_dask.kernels.mesh.slopes import limited_slopes
from ftr_dask.messages import InputError


class Snapshot(NamedTuple):
    """`values` (sites, k) in the `cells`, or `at_points` of them. Any `radial` one is a radius."""

    cells: Cells
    values: np.ndarray
    at_points: bool
    radial: str | None = None

    @classmethod
    def of(cls, cells: Cells, values: np.ndarray, at_points: bool) -> "Snapshot":
        """A wedge becomes its section."""
        if not (wedge := wedge_of(cells)) or wedge.radial is None:
            return cls(cells, values, at_points)
        values = values[wedge.points] if at_points else values
        return cls(wedge.cells, values, at_points, "xyz"[wedge.radial])


class TargetAxis(NamedTuple):
    """Of a grid: its `name`, x, y or z, and the `nodes` in their order."""

    name: str
    nodes: np.ndarray

    @property
    def edges(self) -> np.ndarray:
        """Ascending: halfway between the nodes, and as far beyond the ends."""
        x = np.sort(self.nodes)
        return np.concatenate(
            [[1.5 * x[0] - x[1] / 2], (x[1:] + x[:-1]) / 2, [1.5 * x[-1] - x[-2] / 2]]
        )


@dataclass(frozen=True, eq=False)
class Target:
    """A grid of `axes`, in the order of its dimensions, or else a `mesh`.

    `attrs` are those of the axes' coordinates, by name. Where the snapshots' meshes have one
    outline, `packed_mask` has the bits of the places outside it.
    """

    axes: Sequence[TargetAxis] = ()
    mesh: Mesh | None = None
    packed_mask: bytes | None = None
    attrs: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.mesh.count,) if self.mesh else tuple(len(axis.nodes) for axis in self.axes)

    @property
    def key(self) -> str:
        return digest(self.mesh, self.packed_mask, *[part for axis in self.axes for part in axis])

    def __str__(self) -> str:
        if self.mesh:
            return f"a mesh of {self.mesh.count} {self.mesh.location}s"
        steps = (f"{name} {len(x)} by {abs(np.diff(x)).min():.4g}" for name, x in self.axes)
        return f"a grid of {', '.join(steps)}"

    def resampled(self, snapshot: Snapshot, box: Sequence[slice] = ()) -> np.ndarray:
        """(*shape, k), or only a `box` of that."""
        if self.packed_mask is None:
            return self._unmasked(snapshot, box)
        values = self._unmasked(snapshot, box)
        bits = np.unpackbits(np.frombuffer(zlib.decompress(self.packed_mask), np.uint8))
        mask = bits[: math.prod(self.shape)].reshape(self.shape)[tuple(box)].astype(bool)
        outside = np.isnan(values).all(-1)
        if (outside & ~mask).any() and not outside.all():  # a mesh that was not looked at before
            values[outside] = self._nearest(values, outside)
        values[mask] = np.nan
        return values

    def _nearest(self, values: np.ndarray, outside: np.ndarray) -> np.ndarray:
        from scipy.ndimage import distance_transform_edt  # slow to import
        from scipy.spatial import KDTree

        if self.mesh:
            positions = self.mesh.sites().positions
            return values[~outside][KDTree(positions[~outside]).query(positions[outside])[1]]
        nearest = distance_transform_edt(outside, return_distances=False, return_indices=True)
        return values[tuple(nearest[:, outside])]

    def _unmasked(self, snapshot: Snapshot, box: Sequence[slice]) -> np.ndarray:
        cells, values, at_points, _ = snapshot
        cells = linearised(cells) if at_points else cells
        if self.mesh:
            spanned = spanned_axes(cells)
            places = _sites_as_places(
                self.mesh, (*spanned, *sorted({0, 1, 2} - {*spanned})), len(spanned)
            )
            return _rastered(_turned(cells, spanned), values, at_points, places)[tuple(box)]
        named = ["xyz".index(axis.name) for axis in self.axes]
        # A mesh that is one cell thick is cut through its middle.
        across = [k for k in spanned_axes(cells) if k not in named]
        if len(named) + len(across) != cells.dimension:
            raise InputError(f"A mesh in {cells.dimension} dimensions does not fill {self}.")
        nodes, edges, picks = [], [], []
        for axis, part in zip(self.axes, box or [slice(None)] * len(named)):
            ranks = np.argsort(np.argsort(axis.nodes))[part]
            first, last = ranks.min(), ranks.max()
            nodes.append(np.sort(axis.nodes)[first : last + 1])
            edges.append(axis.edges[first : last + 2])
            picks.append(ranks - first)
        ends = [np.array([cells.points[:, k].min(), cells.points[:, k].max()]) for k in across]
        grid = Raster.on_grid([*[x.mean(keepdims=True) for x in ends], *nodes], [*ends, *edges])
        found = _rastered(_turned(cells, [*across, *named]), values, at_points, grid)
        found = found.reshape(*map(len, nodes), -1)
        is_in_order = all(np.array_equal(pick, np.arange(len(x))) for pick, x in zip(picks, nodes))
        return found if is_in_order else found[np.ix_(*picks)]


def _rastered(cells: Cells, values: np.ndarray, at_points: bool, places: Raster) -> np.ndarray:
    """Where the places are finer than cells, constant values in those would make stairs."""
    if at_points:
        return rastered(cells, values, at_points, places)
    volumes, centres = measures(cells)
    steps = [np.diff(edges[: n + 1]).min() for edges, n in zip(places.edges, places.shape)]
    box = 0 if len(places.positions) else np.prod(steps[: cells.dimension])
    is_coarse = volumes > 1.01 * box
    if not is_coarse.any():
        return rastered(cells, values, at_points, places)
    slopes = limited_slopes(welded(cells)[0], centres, values, np.flatnonzero(is_coarse))
    return rastered(cells, values, at_points, places, slopes)


def spanned_axes(cells: Cells) -> list[int]:
    """Those along which a mesh extends."""
    sizes = np.array([np.ptp(column) for column in cells.points.T])
    spanned = np.flatnonzero(sizes > FLAT * sizes.max()).tolist()
    if len(spanned) != cells.dimension:
        raise InputError(
            "The mesh is a curve or a surface that is bent, or tilted against the axes. That "
            "cannot be resampled; map the run onto one mesh with your solver's own tools."
        )
    return spanned


def _turned(cells: Cells, first: Sequence[int]) -> Cells:
    """With those coordinates `first`, and the others zero."""
    points = np.zeros_like(cells.points)
    for new, old in enumerate(first):
        points[:, new] = cells.points[:, old]
    return cells._replace(points=points)


@lru_cache(1)
def _sites_as_places(mesh: Mesh, order: tuple[int, ...], dimension: int) -> Raster:
    positions = np.ascontiguousarray(mesh.sites().positions[:, order])
    positions[:, dimension:] = 0
    return Raster.scattered(positions, dimension)
