"""A mesh's snapshots as images. A stored model's displacements count in these pixels."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ftr_dask.field.domains.locating import Stencil
from ftr_dask.field.domains.mesh_locating import InMesh
from ftr_dask.field.domains.placed_mesh import PlacedMesh
from ftr_dask.field.domains.raster import Image, filled
from ftr_dask.kernels.transport.lattice import Lattice, values_at

# Two pixels to a typical cell's side resolve it. More than so many take too long to interpolate to.
_PIXELS_A_CELL, _MAX_PIXELS = 2, 2**18
_PLACES_AT_ONCE = 2**14


@dataclass(frozen=True)
class MeshRaster:
    """Square pixels over a mesh's box. Whatever is too fine for them is left in an image's rest."""

    placed: PlacedMesh

    @property
    def size(self) -> int:
        return self.placed.mesh.count

    @property
    def pixels(self) -> Lattice:
        return _overlay(self.placed).pixels

    def places(self, points: np.ndarray) -> np.ndarray:
        return _overlay(self.placed).places[points]

    def image(self, snapshot: np.ndarray) -> Image:
        pixels, places, is_inside, stencil = _overlay(self.placed)
        values, limits = np.full(pixels.size, np.nan), (np.nanmin(snapshot), np.nanmax(snapshot))
        values[is_inside] = stencil.of(snapshot[None])[0].clip(*limits)
        values = filled(values.reshape(pixels.shape))
        return Image(values, snapshot - values_at(pixels, values, places))


class _Overlay(NamedTuple):
    """The `places` of a mesh's points among the `pixels`, and a `stencil` for those inside it."""

    pixels: Lattice
    places: np.ndarray
    is_inside: np.ndarray
    stencil: Stencil


@lru_cache(1)
def _overlay(placed: PlacedMesh) -> _Overlay:
    locator = InMesh(placed, dict.fromkeys("xyz"))
    positions, turns = locator.positions(np.arange(placed.mesh.count)), locator.turns()
    low, extent, cell = positions.min(0), np.ptp(positions, axis=0), locator.cell_sizes()
    live = [k for k, name in enumerate("xyz") if name not in locator.flat_coordinates()]
    wrap = (turns > 0) & (extent > 0.9 * turns)
    extent = np.where(wrap, turns, extent)[live]
    steps = _PIXELS_A_CELL * extent / cell[live]
    steps = (steps * min((_MAX_PIXELS / steps.prod()) ** (1 / len(live)), 1)).round().clip(2)
    pixels = Lattice.of_pixels(tuple(steps + ~wrap[live]), tuple(wrap[live].tolist()))
    places, centres = np.zeros(positions.shape), np.tile(low, (pixels.size, 1))
    places[:, -len(live) :] = (positions - low)[:, live] * (steps / extent)
    centres[:, live] += pixels.places()[:, -len(live) :] * (extent / steps)
    is_inside = locator.contains(centres)
    parts = np.array_split(centres[is_inside], pixels.size // _PLACES_AT_ONCE + 1)
    points, shares = map(np.concatenate, zip(*map(locator.stencil, parts)))
    return _Overlay(pixels, places, is_inside, Stencil(points, shares))
