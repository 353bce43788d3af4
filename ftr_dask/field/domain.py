"""Where a field's points lie. All that depends on the kind of grid is behind `Domain`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ftr_dask.engine.tiles import Tiles
from ftr_dask.field.field import Field
from ftr_dask.field.points import Points
from ftr_dask.kernels.geometry import Geometry
from ftr_dask.settings import GridSettings


class Metric(Protocol):
    """How distances are measured. It travels to the workers.

    Attributes
    ----------
    unit, frontless
        The length of a typical cell, and |φ| in a snapshot with no front.
    settings, description
        The settings that give this metric again with no guess, and a line about it.
    boxes
        The rectilinear grid, if a snapshot can be measured box by box.
    key
        A hash of all that the distances depend on.
    """

    @property
    def unit(self) -> float: ...
    @property
    def frontless(self) -> float: ...
    @property
    def settings(self) -> GridSettings: ...
    @property
    def description(self) -> str: ...
    @property
    def boxes(self) -> Geometry | None: ...
    @property
    def key(self) -> str: ...

    def distance(self, snapshot: np.ndarray, threshold: float) -> np.ndarray:
        """The signed distance to the contour in one whole snapshot."""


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
