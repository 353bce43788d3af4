"""Where a domain's points lie, and how its values are interpolated between them."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np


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

    @property
    def units(self) -> dict[str, str | None]:
        """By name, as far as they are declared."""

    def positions(self, points: np.ndarray) -> np.ndarray:
        """Of these flat indices."""

    def cell_sizes(self) -> np.ndarray:
        """(d,): those of a typical cell."""

    def turns(self) -> np.ndarray:
        """(d,): how much later each coordinate gives the same place again, or 0."""

    def flat_coordinates(self) -> dict[str, float]:
        """Those that are the same at all points."""

    def contains(self, places: np.ndarray) -> np.ndarray:
        """Whether each lies in the domain. A grid reaches half a cell beyond its ends."""

    def stencil(self, places: np.ndarray) -> Stencil:
        """Exact for a linear field. A place beyond the outermost points counts as on them."""


@dataclass(frozen=True)
class InGrid:
    """By dimension, the positions `axes`, and any `periods` and `units`."""

    axes: dict[str, np.ndarray]
    periods: dict[str, float] = field(default_factory=dict)
    units: dict[str, str | None] = field(default_factory=dict)
    longitudes: Sequence[str] = ()

    @property
    def names(self) -> list[str]:
        return list(self.axes)

    def positions(self, points: np.ndarray) -> np.ndarray:
        indices = np.unravel_index(points, [*map(len, self.axes.values())])
        return np.transpose([x[index] for x, index in zip(self.axes.values(), indices)])

    def cell_sizes(self) -> np.ndarray:
        return np.array(
            [np.median(abs(np.diff(x))) if x[1:].size else 1 for x in self.axes.values()]
        )

    def turns(self) -> np.ndarray:
        return np.array([self.periods.get(k, 360.0 * (k in self.longitudes)) for k in self.axes])

    def _nearest_turn(self, places: np.ndarray) -> np.ndarray:
        """(d, count), with longitudes counted as the grid's are."""
        columns = places.T.astype(float)
        for name in self.longitudes:
            k, west = self.names.index(name), self.axes[name].mean() - 180
            columns[k] -= 360 * ((columns[k] - west) // 360)
        return columns

    def flat_coordinates(self) -> dict[str, float]:
        return {name: x[0] for name, x in self.axes.items() if len(x) == 1}

    def contains(self, places: np.ndarray) -> np.ndarray:
        inside = np.ones(len(places), bool)
        for (name, given), column in zip(self.axes.items(), self._nearest_turn(places)):
            if len(x := np.sort(given)) > 1 and not self.periods.get(name):
                inside &= (column >= 1.5 * x[0] - x[1] / 2) & (column <= 1.5 * x[-1] - x[-2] / 2)
        return inside

    def stencil(self, places: np.ndarray) -> Stencil:
        sides = [*map(self._along, self.axes, self._nearest_turn(places))]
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
