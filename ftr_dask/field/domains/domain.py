"""Where a field's points lie. All that depends on the kind of grid is behind `Domain`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.engine.tiles import Tiles
from ftr_dask.field.domains.locating import Locator
from ftr_dask.field.domains.neighbourhood import Neighbourhood
from ftr_dask.field.domains.points import Points
from ftr_dask.field.domains.weights import Weights
from ftr_dask.field.field import Field
from ftr_dask.kernels.geometry import Geometry
from ftr_dask.settings import GridSettings

ROUGH_POINTS = 2**18  # on fewer, the exact distance takes little time


class Lengths(NamedTuple):
    """The length of a typical cell, and |φ| where there is no front."""

    unit: float
    frontless: float


@dataclass(frozen=True)
class Metric:
    """How distances are measured: ``distance(snapshot, threshold=…)`` gives a whole snapshot's.

    `key` hashes all that distances depend on, and the `settings` give this metric again with no
    guess. `boxes` is the rectilinear grid, if a snapshot can also be measured box by box. A worker
    keeps `resident_bytes` for it, and `lengths` may need one. Where that saves much time, it has
    a `rough` twin.
    """

    distance: Callable[..., np.ndarray]
    lengths: Callable[[], Lengths]
    key: str
    settings: GridSettings
    description: str
    boxes: Geometry | None = None
    resident_bytes: int = 0
    rough: "Metric | None" = None


@dataclass(frozen=True)
class View:
    """A picture's pixels: the flat index of the point that each shows, or −1; and its `axes`."""

    pixels: np.ndarray
    axes: xr.Dataset
    is_line: bool


class Views(NamedTuple):
    """For the `still` pictures, and for each plane of the `film`. The first is the still's."""

    still: View
    film: list[View]


@dataclass(frozen=True)
class Domain(ABC):
    """The points of a `field`, of which some may be `masked`, with any `weights`."""

    field: Field
    masked: bool = False
    weights: Weights | None = None

    def points(self, tiles: Tiles) -> Points:
        """An array over this domain as the matrix that the SVD and the refinement see."""
        return Points(tiles, self.masked, self.weights)

    @abstractmethod
    def metric(self, settings: GridSettings) -> Metric:
        """How to measure distances here."""

    @abstractmethod
    def neighbourhood(self) -> Neighbourhood:
        """Which points are near each other."""

    @abstractmethod
    def locator(self, settings: GridSettings) -> Locator:
        """Where the points lie, in the coordinates' own units."""

    @abstractmethod
    def volumes(self, settings: GridSettings) -> da.Array:
        """The length, area or volume that each point stands for."""

    @abstractmethod
    def unevenness(self, settings: GridSettings) -> float:
        """How many times larger the largest cell is than the smallest."""

    @abstractmethod
    def views(self, q: Points, side: int, points: int) -> Views:
        """Lines or planes that show `q` well.

        The still has at most `side` pixels a side, and the film about `points` in all.
        """

    @abstractmethod
    def place(self, point: int) -> dict[str, object]:
        """The coordinates of the point with this flat index."""
