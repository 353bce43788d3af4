"""Where a field's points lie. All that depends on the kind of grid is behind `Domain`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ftr_dask.engine.tiles import Tiles
from ftr_dask.field.field import Field
from ftr_dask.field.points import Points
from ftr_dask.kernels.geometry import Geometry
from ftr_dask.settings import GridSettings


@dataclass(frozen=True)
class Metric:
    """How distances are measured: ``distance(snapshot, threshold=…)`` gives a whole snapshot's.

    `unit` is the length of a typical cell, and `frontless` is |φ| where there is no front. `key`
    hashes all that distances depend on, and the `settings` give this metric again with no guess.
    `boxes` is the rectilinear grid, if a snapshot can also be measured box by box.
    """

    distance: Callable[..., np.ndarray]
    unit: float
    frontless: float
    key: str
    settings: GridSettings
    description: str
    boxes: Geometry | None = None


@dataclass(frozen=True)
class View:
    """The points that pictures show: all combinations of the indices `nodes`, listed by axis."""

    nodes: list[np.ndarray]
    is_line: bool


@dataclass(frozen=True)
class Domain(ABC):
    """The points of a `field`, of which some may be `masked`."""

    field: Field
    masked: bool = False

    def points(self, tiles: Tiles) -> Points:
        """An array over this domain as the matrix that the SVD and the refinement see."""
        return Points(tiles, self.masked)

    @abstractmethod
    def metric(self, settings: GridSettings) -> Metric:
        """How to measure distances here."""

    @abstractmethod
    def view(self, q: Points, side: int) -> View:
        """A line or a plane of at most `side` points a side, which shows `q` well."""
