"""Where a domain's points lie, and how its values are interpolated between them."""

import itertools
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from ftr_dask.field.mesh import Mesh
from ftr_dask.kernels.mesh.rastering import Raster, cell_extents, rastered
from ftr_dask.kernels.mesh.reshaping import linearised

_NEIGHBOURS = {1: 3, 2: 9, 3: 20}  # by dimension: enough to surround a place in stretched cells
_FLAT = 1e-7  # of a mesh's size
_RIDGE = 1e-6  # holds a slope that the neighbours leave free


class Stencil(NamedTuple):
    """For each of some places, the flat indices of `points` (places, k), and their `shares`."""

    points: np.ndarray
    shares: np.ndarray

    def of(self, values: np.ndarray) -> np.ndarray:
        """(n, places) from `values` (n, all points). It is NaN where the masked ones count most."""
        known = ~np.isnan(values[0, self.points])
        shares = self.shares * known
        total = shares.sum(1)
        out = np.zeros((len(values), len(shares)))
        for points, share in zip(self.points.T, shares.T):
            out += np.nan_to_num(values[:, points]) * share
        return out / np.where(total > 0.5, total, np.nan)


class Locator(Protocol):
    """Places are (count, d). Call it in a task, as a mesh is as large as some modes."""

    @property
    def names(self) -> list[str]:
        """Of the d coordinates."""

    def positions(self, points: np.ndarray) -> np.ndarray:
        """Of these flat indices."""

    def flat_coordinates(self) -> dict[str, float]:
        """Those that are the same at all points."""

    def contains(self, places: np.ndarray) -> np.ndarray:
        """Whether each lies in the domain. A grid reaches half a cell beyond its ends."""

    def stencil(self, places: np.ndarray) -> Stencil:
        """Exact for a linear field. A place beyond the outermost points counts as on them."""


@dataclass(frozen=True)
class InGrid:
    """By dimension, the positions `axes`, and any `periods`."""

    axes: dict[str, np.ndarray]
    periods: dict[str, float | None]

    @property
    def names(self) -> list[str]:
        return list(self.axes)

    def positions(self, points: np.ndarray) -> np.ndarray:
        indices = np.unravel_index(points, [*map(len, self.axes.values())])
        return np.transpose([x[index] for x, index in zip(self.axes.values(), indices)])

    def flat_coordinates(self) -> dict[str, float]:
        return {name: x[0] for name, x in self.axes.items() if len(x) == 1}

    def contains(self, places: np.ndarray) -> np.ndarray:
        inside = np.ones(len(places), bool)
        for (name, given), column in zip(self.axes.items(), places.T):
            if len(x := np.sort(given)) > 1 and not self.periods.get(name):
                inside &= (column >= 1.5 * x[0] - x[1] / 2) & (column <= 1.5 * x[-1] - x[-2] / 2)
        return inside

    def stencil(self, places: np.ndarray) -> Stencil:
        sides = [self._along(name, column) for name, column in zip(self.axes, places.T)]
        points, shares = [], []
        for corner in itertools.product(*sides):
            indices, factors = zip(*corner)
            points.append(np.ravel_multi_index(indices, [*map(len, self.axes.values())]))
            shares.append(np.prod(factors, 0))
        return Stencil(np.transpose(points), np.transpose(shares))

    def _along(self, name: str, places: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """The index on each side of the `places`, with its share."""
        order = np.argsort(self.axes[name])
        x = self.axes[name][order]
        if period := self.periods.get(name):
            places, is_own = x[0] + (places - x[0]) % period, x < x[0] + period
            x, order = np.append(x[is_own], x[0] + period), np.append(order[is_own], order[0])
        steps = np.interp(places, x, np.arange(len(x)))
        below = steps.astype(int)
        above = np.minimum(below + 1, len(x) - 1)
        return [(order[below], 1 + below - steps), (order[above], steps - below)]


@dataclass(frozen=True)
class InMesh:
    """By moving least squares, with the weights of Franke and Nielson (1980)."""

    mesh: Mesh
    given: tuple[str, ...] = ()  # the names of a curvilinear grid's coordinates

    @property
    def names(self) -> list[str]:
        return [
            *self.given,
            *[name for name in "xyz" if name not in self.given][len(self.given) - 3 :],
        ][:3]

    def flat_coordinates(self) -> dict[str, float]:
        tree = _tree(self.mesh)
        sizes = tree.maxes - tree.mins
        return {
            n: x for n, x, size in zip(self.names, tree.mins, sizes) if size <= _FLAT * sizes.max()
        }

    def contains(self, places: np.ndarray) -> np.ndarray:
        cells = linearised(self.mesh.sites().cells)
        sizes = np.ptp(cells.points, axis=0)
        order = np.argsort(-sizes, kind="stable")
        if (sizes > _FLAT * sizes.max()).sum() > cells.dimension:  # a surface that is bent
            return _tree(self.mesh).query(places)[0] <= 2 * cell_extents(cells)[:, 1].max()
        turned, own = (np.ascontiguousarray(x[:, order]) for x in (cells.points, places))
        ones = np.ones((len(cells.types), 1))
        found = rastered(
            cells._replace(points=turned), ones, False, Raster.scattered(own, cells.dimension)
        )
        return ~np.isnan(found[:, 0])

    def positions(self, points: np.ndarray) -> np.ndarray:
        return self.mesh.sites().positions[points]

    def stencil(self, places: np.ndarray) -> Stencil:
        tree = _tree(self.mesh)
        places, sizes = places.clip(tree.mins, tree.maxes), tree.maxes - tree.mins
        spanned = sizes > _FLAT * sizes.max()
        count = min(_NEIGHBOURS[max(spanned.sum(), 1)] + 1, tree.n)
        distances, points = tree.query(places, np.arange(count) + 1)
        reach = 1.001 * distances[:, -1:] + 1e-300
        weights = ((reach - distances) / (distances + 1e-4 * reach)) ** 2
        offsets = (tree.data[points] - places[:, None])[..., spanned] / reach[..., None]
        basis = np.insert(offsets, 0, 1, axis=2)
        weighted = basis * weights[..., None]
        normal = weighted.mT @ basis + _RIDGE * np.diag([0, *[1] * spanned.sum()])
        return Stencil(points, np.linalg.solve(normal, weighted.mT)[:, 0])


@lru_cache(1)
def _tree(mesh: Mesh) -> Any:
    from scipy.spatial import KDTree  # slow to import

    return KDTree(mesh.sites().positions)
