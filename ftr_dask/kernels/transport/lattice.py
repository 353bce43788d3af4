"""Regular lattices over one box, and interpolation on them. A place is counted in pixels."""

import math
from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.jit import helper, kernel, routine


class Lattice(NamedTuple):
    """`shape` nodes, at `steps` pixels from each other, along three axes of which some `wrap`."""

    shape: tuple[int, int, int]
    steps: tuple[float, float, float]
    wrap: tuple[bool, bool, bool]

    @classmethod
    def of_pixels(cls, shape: tuple[int, ...], wrap: tuple[bool, ...]) -> "Lattice":
        """For one to three axes, which come last."""
        spare = 3 - len(shape)
        sizes, wraps = (1,) * spare + tuple(map(int, shape)), (False,) * spare + wrap
        return cls(sizes, (1.0, 1.0, 1.0), wraps)  # type: ignore[arg-type]

    def coarser(self, factor: float) -> "Lattice":
        """Over the same box, with at least two nodes along each axis that has them."""
        sizes, steps = [], []
        for n, step, wraps in zip(*self):
            gaps = n - (not wraps)
            fewer = max(int(gaps / factor), min(gaps, 1 + wraps))
            sizes.append(fewer + (not wraps))
            steps.append(step * gaps / fewer if gaps else 1.0)
        return Lattice(tuple(sizes), tuple(steps), self.wrap)  # type: ignore[arg-type]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dimension(self) -> int:
        return sum(n > 1 for n in self.shape)

    def blurred(self, values: np.ndarray, width: float) -> np.ndarray:
        """The `values` (*shape, …) under a Gaussian whose deviation is so many steps."""
        from scipy.ndimage import gaussian_filter  # slow to import

        widths = [width * (n > 1) for n in self.shape]
        modes = ["wrap" if wraps else "nearest" for wraps in self.wrap]
        return gaussian_filter(values, widths, mode=modes, axes=(0, 1, 2), truncate=3)

    def places(self, nodes: np.ndarray | None = None) -> np.ndarray:
        """(count, 3), of the `nodes` with these flat indices, or of all."""
        nodes = np.arange(self.size) if nodes is None else nodes
        return np.stack(np.unravel_index(nodes, self.shape), 1) * self.steps


@helper
def node_at(index: int, count: int, wraps: bool) -> int:
    """The one that stands for an `index` beyond the ends."""
    if 0 <= index < count:
        return index
    return index % count if wraps else min(max(index, 0), count - 1)


@helper
def cell_at(lattice: Lattice, axis: int, place: float) -> tuple[int, int, float]:
    """The nodes on each side of a `place`, and the second's share. Beyond an end, that end."""
    count, wraps, x = lattice.shape[axis], lattice.wrap[axis], place / lattice.steps[axis]
    below = math.floor(x)
    return node_at(below, count, wraps), node_at(below + 1, count, wraps), x - below


@routine
def add_vector_at(
    lattice: Lattice,
    vectors: np.ndarray,
    x: float,
    y: float,
    z: float,
    scale: float,
    to: np.ndarray,
) -> None:
    """Add `scale` times the `vectors` (*shape, 3), interpolated linearly, `to` three numbers."""
    (j0, j1, v), (k0, k1, w) = cell_at(lattice, 1, y), cell_at(lattice, 2, z)
    i0, i1, u = cell_at(lattice, 0, x)
    for side in range(1 + (i0 != i1)):
        i, share = (i1, u) if side else (i0, 1 - u if i0 != i1 else 1.0)
        for c in range(3):
            near = (1 - w) * vectors[i, j0, k0, c] + w * vectors[i, j0, k1, c]
            far = (1 - w) * vectors[i, j1, k0, c] + w * vectors[i, j1, k1, c]
            to[c] += scale * share * ((1 - v) * near + v * far)


@helper
def _cubic(count: int, wraps: bool, x: float) -> tuple[tuple, tuple]:
    """Four nodes, and their weights in Lagrange's cubic."""
    x = x if wraps else min(max(x, 0.0), count - 1.0)
    k = math.floor(x)
    s = x - k
    nodes = node_at(k - 1, count, wraps), node_at(k, count, wraps)
    later = node_at(k + 1, count, wraps), node_at(k + 2, count, wraps)
    inner, outer = s * (s - 1) / 6, (s + 1) * (s - 2) / 2
    return nodes + later, (inner * (2 - s), outer * (s - 1), -outer * s, inner * (s + 1))


@helper
def _on_line(values: np.ndarray, i: int, j: int, k: tuple, w: tuple) -> float:
    first = w[0] * values[i, j, k[0]] + w[1] * values[i, j, k[1]]
    return first + w[2] * values[i, j, k[2]] + w[3] * values[i, j, k[3]]


@helper
def _on_plane(values: np.ndarray, i: int, j: tuple, v: tuple, k: tuple, w: tuple) -> float:
    first = v[0] * _on_line(values, i, j[0], k, w) + v[1] * _on_line(values, i, j[1], k, w)
    return first + v[2] * _on_line(values, i, j[2], k, w) + v[3] * _on_line(values, i, j[3], k, w)


@routine
def value_at(lattice: Lattice, values: np.ndarray, x: float, y: float, z: float) -> float:
    """Of the `values` (*shape), by a cubic along each axis."""
    shape, steps, wrap = lattice
    k, w = _cubic(shape[2], wrap[2], z / steps[2])
    if shape[1] == 1:
        return _on_line(values, 0, 0, k, w)
    j, v = _cubic(shape[1], wrap[1], y / steps[1])
    if shape[0] == 1:
        return _on_plane(values, 0, j, v, k, w)
    i, u = _cubic(shape[0], wrap[0], x / steps[0])
    total = 0.0
    for side in range(4):
        total += u[side] * _on_plane(values, i[side], j, v, k, w)
    return total


@kernel()
def values_at(lattice: Lattice, values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """(count,) at `places` (count, 3)."""
    out = np.empty(len(places))
    for p in range(len(places)):
        out[p] = value_at(lattice, values, places[p, 0], places[p, 1], places[p, 2])
    return out


@kernel()
def vectors_at(lattice: Lattice, vectors: np.ndarray, places: np.ndarray) -> np.ndarray:
    """(count, 3) at `places` (count, 3)."""
    out = np.zeros(places.shape)
    for p in range(len(places)):
        add_vector_at(lattice, vectors, places[p, 0], places[p, 1], places[p, 2], 1.0, out[p])
    return out
