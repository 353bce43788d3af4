"""A domain's snapshots as images, on which optical flow works."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ftr_dask.kernels.transport.flow import STRIDE
from ftr_dask.kernels.transport.lattice import Lattice

_STORED_SHARE = 0.45  # of a snapshot's values, which a displacement may have


class Image(NamedTuple):
    """A snapshot's finite `pixels`, and at its points the `rest` that those leave, or NaN."""

    pixels: np.ndarray
    rest: np.ndarray


class Raster(Protocol):
    """Call it in a task, but for its `size`."""

    @property
    def size(self) -> int:
        """The number of the domain's points."""

    @property
    def pixels(self) -> Lattice: ...

    def places(self, points: np.ndarray) -> np.ndarray:
        """(count, 3) in pixels, of the points with these flat indices."""

    def image(self, snapshot: np.ndarray) -> Image:
        """Of a flat `snapshot`, with NaN on the mask."""


def nodes_of(raster: Raster) -> Lattice:
    """Those of a displacement."""
    nodes = raster.pixels.coarser(STRIDE)
    while nodes.size * nodes.dimension > _STORED_SHARE * raster.size and max(nodes.shape) > 2:
        nodes = nodes.coarser(1.1)
    return nodes


@dataclass(frozen=True)
class GridRaster:
    """The points of a grid are its pixels. Along an axis that wraps, `periods` counts them."""

    shape: tuple[int, ...]
    periods: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def _whole(self) -> Lattice:
        return Lattice.of_pixels(self.shape, (False,) * len(self.shape))

    @cached_property
    def pixels(self) -> Lattice:
        shape = tuple(period or n for period, n in zip(self.periods, self.shape))
        return Lattice.of_pixels(shape, tuple(map(bool, self.periods)))

    def places(self, points: np.ndarray) -> np.ndarray:
        return self._whole.places(points)

    def image(self, snapshot: np.ndarray) -> Image:
        own = snapshot.reshape(self._whole.shape)[tuple(map(slice, self.pixels.shape))]
        return Image(filled(own), 0 * snapshot)


def filled(values: np.ndarray) -> np.ndarray:
    """With the nearest value in the place of each NaN."""
    from scipy.ndimage import distance_transform_edt  # slow to import

    if (is_masked := np.isnan(values)).any():
        nearest = distance_transform_edt(is_masked, return_distances=False, return_indices=True)
        values = values[tuple(nearest)]
    return np.ascontiguousarray(np.nan_to_num(values))
