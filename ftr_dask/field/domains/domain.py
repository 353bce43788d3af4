"""Where a field's points lie. All that depends on the kind of grid is behind `Domain`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.engine.tiles import Tiles
from ftr_dask.field.domains.even_grid import EvenGrid
from ftr_dask.field.domains.locating import Locator
from ftr_dask.field.domains.neighbourhood import Neighbourhood
from ftr_dask.field.domains.points import Points
from ftr_dask.field.domains.raster import Raster
from ftr_dask.field.domains.systems import CoordinateSystem
from ftr_dask.field.domains.weights import Weights
from ftr_dask.field.field import Field
from ftr_dask.field.mesh import Mesh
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
    a `rough` twin. Distances are in any `unit`.
    """

    distance: Callable[..., np.ndarray]
    lengths: Callable[[], Lengths]
    key: str
    settings: GridSettings
    description: str
    boxes: Geometry | None = None
    resident_bytes: int = 0
    rough: "Metric | None" = None
    unit: str | None = None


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


class Cut(NamedTuple):
    """What a threshold makes of some snapshots: each one's `volume` at or above it, of the `whole`.

    The fronts' `elements` (count, vertices, d) lie in the ascending `snapshots` (count,). They are
    in the coordinates of the `system`, which wrap after any `periods`, and lie in a domain of that
    `dimension`. Vertices within the `tolerance` are one.
    """

    volume: np.ndarray
    whole: np.ndarray
    elements: np.ndarray
    snapshots: np.ndarray
    dimension: int
    system: CoordinateSystem
    periods: np.ndarray
    tolerance: float = 0.0


class Cutter(Protocol):
    """Cuts snapshots at a threshold."""

    @property
    def names(self) -> list[str]:
        """Of the d coordinates."""

    def cut(self, snapshots: np.ndarray, threshold: float) -> Cut:
        """Of `snapshots` (count, *space). Call it in a task."""


@dataclass(frozen=True)
class Domain(ABC):
    """The points of a `field` as the `settings` place them, with a mask or `weights`.

    With `planar_distances`, its metric takes degrees for lengths, as early models were fitted.
    """

    field: Field
    settings: GridSettings
    masked: bool = False
    weights: Weights | None = None
    planar_distances: bool = False

    def points(self, tiles: Tiles) -> Points:
        """An array over this domain as the matrix that the SVD and the refinement see."""
        return Points(tiles, self.masked, self.weights)

    @property
    @abstractmethod
    def metric(self) -> Metric:
        """How to measure distances here."""

    @property
    @abstractmethod
    def locators(self) -> list[Locator]:
        """One for each set of coordinates in which places may be given. The best is first."""

    @property
    @abstractmethod
    def mesh(self) -> Mesh | None:
        """Its cells, unless it is a rectilinear grid."""

    @property
    @abstractmethod
    def raster(self) -> Raster:
        """How its snapshots become images."""

    @abstractmethod
    def even_grid(self) -> EvenGrid:
        """On which a level set is stepped."""

    @abstractmethod
    def neighbourhood(self) -> Neighbourhood:
        """Which points are near each other."""

    @abstractmethod
    def cutter(self, has_means: bool) -> Cutter:
        """A grid whose values are cells' means reaches half a cell beyond its ends."""

    @abstractmethod
    def volumes(self) -> da.Array | None:
        """The length, area or volume that each point stands for, if that is known."""

    @abstractmethod
    def unevenness(self) -> float:
        """How many times larger the largest cell is than the smallest."""

    @abstractmethod
    def views(self, q: Points, side: int, points: int, through: Sequence[int]) -> Views:
        """Lines or planes that show `q` well.

        The still has at most `side` pixels a side, and the film about `points` in all. In 3D,
        some plane of it goes `through` each of those flat indices.
        """

    @abstractmethod
    def place(self, point: int) -> dict[str, object]:
        """The coordinates of the point with this flat index."""
