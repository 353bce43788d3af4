"""A mesh's snapshots as images. A stored model's displacements count in these pixels."""

from dataclasses import dataclass

import numpy as np

from ftr_dask.field.domains.mesh_locating import InMesh
from ftr_dask.field.domains.overlay import Overlay, Pixels
from ftr_dask.field.domains.placed_mesh import PlacedMesh
from ftr_dask.field.domains.raster import Image, filled
from ftr_dask.kernels.transport.lattice import Lattice, values_at

# Two pixels to a typical cell's side resolve it. More than so many take too long to interpolate to.
_PIXELS_A_CELL, _MAX_PIXELS = 2, 2**18


@dataclass(frozen=True)
class MeshRaster:
    """Square pixels over a mesh's box. Whatever is too fine for them is left in an image's rest."""

    placed: PlacedMesh

    @property
    def size(self) -> int:
        return self.placed.mesh.count

    @property
    def pixels(self) -> Lattice:
        return self._overlaid.lattice

    def places(self, points: np.ndarray) -> np.ndarray:
        return self._overlaid.places[points]

    def image(self, snapshot: np.ndarray) -> Image:
        pixels = self._overlaid
        values = filled(pixels.of(snapshot))
        return Image(values, snapshot - values_at(pixels.lattice, values, pixels.places))

    @property
    def _overlaid(self) -> Pixels:
        locator = InMesh(self.placed, dict.fromkeys("xyz"))
        return Overlay(self.placed, locator, self.size, _PIXELS_A_CELL, _MAX_PIXELS).pixels
