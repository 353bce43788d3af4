"""Even pixels over any domain's box, with the stencils that carry its values onto them."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ftr_dask.field.domains.locating import Locator, Stencil
from ftr_dask.kernels.transport.lattice import Lattice

_PLACES_AT_ONCE = 2**14


class Pixels(NamedTuple):
    """The `places` of a domain's points on a `lattice`, and a `stencil` for the pixels inside it.

    Its axes are the coordinates with the numbers `live`, and go from `low` by `steps`.
    """

    lattice: Lattice
    places: np.ndarray
    is_inside: np.ndarray
    stencil: Stencil
    live: list[int]
    low: np.ndarray
    steps: np.ndarray

    def of(self, snapshot: np.ndarray) -> np.ndarray:
        """The flat `snapshot` on the lattice, with NaN on its mask and outside its domain."""
        values = np.full(self.lattice.size, np.nan)
        limits = np.nanmin(snapshot), np.nanmax(snapshot)
        values[self.is_inside] = self.stencil.of(snapshot[None])[0].clip(*limits)
        return values.reshape(self.lattice.shape)


@dataclass(frozen=True)
class Overlay:
    """Over the `count` points of a `locator`, which the `key` tells from any other."""

    key: object
    locator: Locator = field(compare=False)
    count: int
    pixels_a_cell: float
    max_pixels: int

    @property
    def pixels(self) -> Pixels:
        """Call it in a task."""
        return _pixels(self)


@lru_cache(2)
def _pixels(overlay: Overlay) -> Pixels:
    locator = overlay.locator
    positions, turns = locator.positions(np.arange(overlay.count)), locator.turns()
    low, extent, cell = positions.min(0), np.ptp(positions, axis=0), locator.cell_sizes()
    live = [k for k, name in enumerate(locator.names) if name not in locator.flat_coordinates()]
    wrap = (turns > 0) & (extent > 0.9 * turns)
    extent = np.where(wrap, turns, extent)[live]
    gaps = overlay.pixels_a_cell * extent / cell[live]
    gaps = (gaps * min((overlay.max_pixels / gaps.prod()) ** (1 / len(live)), 1)).round().clip(2)
    lattice = Lattice.of_pixels(tuple(gaps + ~wrap[live]), tuple(wrap[live].tolist()))
    places, centres = np.zeros((len(positions), 3)), np.tile(low, (lattice.size, 1))
    places[:, -len(live) :] = (positions - low)[:, live] * (gaps / extent)
    centres[:, live] += lattice.places()[:, -len(live) :] * (extent / gaps)
    is_inside = locator.contains(centres)
    parts = np.array_split(centres[is_inside], lattice.size // _PLACES_AT_ONCE + 1)
    stencil = Stencil(*map(np.concatenate, zip(*map(locator.stencil, parts))))
    return Pixels(lattice, places, is_inside, stencil, live, low[live], extent / gaps)
