"""Where the nodes of a structured grid are, and which axes wrap."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

Box = tuple[slice, ...]


@dataclass(frozen=True)
class Geometry:
    """A rectilinear grid.

    Attributes
    ----------
    axes : float64 arrays
        Strictly ascending coordinates that start at 0, in multiples of `unit`.
    periods
        The period of each axis in the same multiples, or 0 where it does not wrap. Any nodes from
        the period on repeat the first ones.
    unit
        The length of a typical cell in the user's units.
    gaps
        Pairs of an axis and a cell along it that is no part of the grid, and holds no front.
    is_rough
        Whether 3D distances may be those of `grid.discs`.
    """

    axes: tuple[np.ndarray, ...]
    periods: tuple[float, ...]
    unit: float
    gaps: tuple[tuple[int, int], ...] = ()
    is_rough: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(x) for x in self.axes)

    @property
    def whole(self) -> Box:
        return tuple(slice(0, n) for n in self.shape)

    @cached_property
    def live(self) -> list[int]:
        """The axes with more than one node; the others have no part in any distance."""
        return [axis for axis, n in enumerate(self.shape) if n > 1]

    @cached_property
    def frontless(self) -> float:
        """|φ| in a snapshot with no front: a quarter of the diagonal, a typical distance."""
        spans = [x[-1] for x in self.axes]
        for axis, cell in self.gaps:
            spans[axis] -= self.axes[axis][cell + 1] - self.axes[axis][cell]
        return 0.25 * self.unit * float(np.linalg.norm(spans))

    @cached_property
    def exact_band(self) -> float:
        """How far 3D distances are exact: 8 cells, and on until a vertex is within 0.05 cell."""
        steps = [np.diff(self.with_next(axis, self.whole[axis])[1]) for axis in self.live]
        for axis, cell in self.gaps:
            steps[self.live.index(axis)][cell] = steps[self.live.index(axis)].min()
        widest = np.array([step.max() for step in steps])
        radius_squared = widest @ widest / 4
        exact = max(8 * widest.max(), radius_squared / (0.1 * min(step.min() for step in steps)))
        return float(1.007 * np.sqrt(exact**2 + radius_squared))

    def wraps(self, axis: int) -> bool:
        """Whether a cell joins the axis's last node to its first."""
        return bool(self.periods[axis] > self.axes[axis][-1])

    def with_next(self, axis: int, part: slice) -> tuple[np.ndarray, np.ndarray]:
        """Indices and coordinates of the nodes in `part` and the one that closes their cells."""
        x, period = self.axes[axis], self.periods[axis]
        index = np.arange(part.start, min(part.stop + 1, len(x) + self.wraps(axis)))
        return index % len(x), x[index % len(x)] + period * (index // len(x))
