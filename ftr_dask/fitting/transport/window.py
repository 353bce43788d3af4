"""Transport's error in a large snapshot, from one box of its grid: all of it would take too long.

With s the squared error of linear interpolation in place, the box is drawn where s is large. Then
the snapshot's squared error is about the box's, times Σ s over the snapshot / Σ s over the box.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ftr_dask.field.domains.raster import GridRaster, Image, Raster, filled
from ftr_dask.form.transport import intervals
from ftr_dask.kernels.transport.lattice import Lattice
from ftr_dask.rom.motion import Motion

_SIDES = {1: 2**14, 2: 128, 3: 32}  # pixels, by the dimension; a flow then takes under 0.05 s


class Excerpt(NamedTuple):
    """Transport's `values` at some `points`, whose squared errors count `factor` times."""

    points: np.ndarray
    values: np.ndarray
    factor: float


@dataclass(frozen=True)
class _Window:
    """A `Raster` of a `box` of the `grid`."""

    grid: GridRaster
    box: tuple[slice, ...]

    @property
    def size(self) -> int:
        return self.grid.size

    @property
    def pixels(self) -> Lattice:
        shape = tuple(part.stop - part.start for part in self.box)
        return Lattice.of_pixels(shape, (False,) * len(shape))

    def places(self, points: np.ndarray) -> np.ndarray:
        places = self.grid.places(points)
        places[:, -len(self.box) :] -= [part.start for part in self.box]
        return places

    def image(self, snapshot: np.ndarray) -> Image:
        own = snapshot.reshape(self.grid.shape)[self.box].reshape(self.pixels.shape)
        return Image(filled(own), np.broadcast_to(0.0, snapshot.shape))


def needs_windows(raster: Raster) -> bool:
    return isinstance(raster, GridRaster) and raster.size > 2 * math.prod(_sides(raster))


def in_a_window(motion: Motion, truth: np.ndarray, weights: np.ndarray | None) -> Excerpt:
    """For a `motion` at one time of one run, which should give the flat `truth`. In a task."""
    keyframes, grid = motion.keyframes, motion.keyframes.raster
    assert isinstance(grid, GridRaster)
    (first,), (share,) = intervals(keyframes.times, motion.times)
    near = range(max(first - 1, 0), min(first + 3, keyframes.times.size))
    q = dict(zip(near, keyframes.read(near)))
    squares = np.nan_to_num(q[first] + float(share) * (q[first + 1] - q[first]) - truth) ** 2
    squares = squares if weights is None else np.nan_to_num(weights) * squares
    totals = np.cumsum(squares, dtype=float)
    drawn = totals.searchsorted(np.random.default_rng(first).random() * totals[-1])
    centre, sides = np.unravel_index(drawn, grid.shape), _sides(grid)
    # Only the middle is scored, as paths near the rim would leave the box.
    inner = [side if side == n else side // 2 for side, n in zip(sides, grid.shape)]
    points = np.ravel_multi_index(np.mgrid[_box(grid, centre, inner)], grid.shape).ravel()
    points = points[~np.isnan(truth[points])]
    window = _Window(grid, _box(grid, centre, sides))
    cut = replace(keyframes, raster=window, read=lambda numbers: [q[k] for k in numbers])
    values = replace(motion, keyframes=cut).snapshots(points) if len(points) else points[None]
    return Excerpt(points, values, totals[-1] / (squares[points].sum() or 1))


def _sides(grid: GridRaster) -> list[int]:
    return [min(n, _SIDES[max(grid.pixels.dimension, 1)]) for n in grid.shape]


def _box(grid: GridRaster, centre: tuple, sides: list[int]) -> tuple[slice, ...]:
    starts = [
        int(np.clip(c - side // 2, 0, n - side)) for c, side, n in zip(centre, sides, grid.shape)
    ]
    return tuple(slice(start, start + side) for start, side in zip(starts, sides))
