"""Where a domain's points lie, and how its values are interpolated between them."""

import itertools
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from ftr_dask.field.mesh import Mesh

_NEIGHBOURS = {1: 3, 2: 9, 3: 20}  # by dimension: enough to surround a place in stretched cells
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

    @property
    def names(self) -> list[str]:
        return list("xyz")

    def positions(self, points: np.ndarray) -> np.ndarray:
        return self.mesh.sites().positions[points]

    def stencil(self, places: np.ndarray) -> Stencil:
        tree = _tree(self.mesh)
        places, sizes = places.clip(tree.mins, tree.maxes), tree.maxes - tree.mins
        spanned = sizes > 1e-9 * sizes.max()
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
