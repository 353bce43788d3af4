"""Any domain as a flat grid with even steps, on which a level set can be stepped."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from ftr_dask.engine.scratch import digest
from ftr_dask.engine.tasks import run
from ftr_dask.field.domains.axes import Axis
from ftr_dask.field.domains.locating import InGrid, Locator
from ftr_dask.field.domains.overlay import Overlay
from ftr_dask.field.domains.raster import filled
from ftr_dask.field.domains.systems import CoordinateSystem, Spherical
from ftr_dask.kernels.distance import snapshot_distance
from ftr_dask.kernels.geometry import Geometry
from ftr_dask.kernels.transport.lattice import Lattice, values_at
from ftr_dask.messages import InputError

_MAX_NODES = 2**22  # to which other domains are resampled; their stencils take 0.5 GB in 3D
_EVEN = 0.02  # of a step, by which coordinates may be off and still count as even
_MAX_STRETCH = 1.3  # of a degree of longitude, across a region that is taken as flat


class Resampling(Protocol):
    def to_nodes(self, snapshot: np.ndarray) -> np.ndarray: ...

    def to_points(self, values: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class EvenGrid:
    """The axes with these `names` go from their `origin` by `steps` of length, and some `wrap`."""

    names: tuple[str, ...]
    shape: tuple[int, ...]
    origin: tuple[float, ...]
    steps: tuple[float, ...]
    wrap: tuple[bool, ...]
    resampling: Resampling

    def to_nodes(self, snapshot: np.ndarray) -> np.ndarray:
        """A flat snapshot of the domain, with NaN on the mask and outside. In a task."""
        return self.resampling.to_nodes(snapshot).reshape(self.shape).astype(float)

    def to_points(self, values: np.ndarray) -> np.ndarray:
        """The reverse. The domain's mask is for the caller to put back."""
        return self.resampling.to_points(values)

    def distance(self, values: np.ndarray, threshold: float) -> np.ndarray:
        return snapshot_distance(np.ascontiguousarray(values), self._geometry, threshold)

    @cached_property
    def lattice(self) -> Lattice:
        return Lattice.of_pixels(self.shape, self.wrap)

    @property
    def cell(self) -> float:
        """The longest step."""
        return max(self.steps)

    @cached_property
    def _geometry(self) -> Geometry:
        steps = [step / self.cell for step in self.steps]
        axes = tuple(step * np.arange(n) for step, n in zip(steps, self.shape))
        periods = tuple(step * n * wraps for step, n, wraps in zip(steps, self.shape, self.wrap))
        return Geometry(axes, periods, self.cell, is_rough=len(axes) == 3)


@dataclass(frozen=True)
class _Reordered:
    """By axis, the `points` that the nodes are, and the `nodes` that the points are."""

    points: list[np.ndarray]
    nodes: list[np.ndarray]

    def to_nodes(self, snapshot: np.ndarray) -> np.ndarray:
        return _taken(snapshot.reshape([*map(len, self.nodes)]), self.points)

    def to_points(self, values: np.ndarray) -> np.ndarray:
        return _taken(values, self.nodes).ravel()


def _taken(values: np.ndarray, indices: list[np.ndarray]) -> np.ndarray:
    for axis, own in enumerate(indices):
        if not np.array_equal(own, range(values.shape[axis])):
            values = values.take(own, axis)
    return values


@dataclass(frozen=True)
class _Interpolated:
    overlay: Overlay

    def to_nodes(self, snapshot: np.ndarray) -> np.ndarray:
        return self.overlay.pixels.of(snapshot)

    def to_points(self, values: np.ndarray) -> np.ndarray:
        lattice, places, *_ = self.overlay.pixels
        return values_at(lattice, filled(values.reshape(lattice.shape)), places)


def along_axes(axes: Sequence[Axis], system: CoordinateSystem) -> EvenGrid:
    """For a rectilinear grid, which is only put in order if it is even already."""
    rising = [axis.unwrapped[axis.order] for axis in axes]
    steps = [(a.period or np.ptp(x)) / (len(x) - (not a.period)) for a, x in zip(axes, rising)]
    if any(abs(np.diff(x) / step - 1).max() > _EVEN for x, step in zip(rising, steps)):
        positions = {axis.name: axis.unwrapped for axis in axes}
        locator = InGrid(positions, {axis.name: axis.period for axis in axes})
        key = digest(*positions.values(), locator.periods)
        return over(key, locator, int(np.prod([len(axis.nodes) for axis in axes])), system)
    nodes = [
        ((axis.unwrapped - x[0]) / step).round().astype(int) % len(x)
        for axis, x, step in zip(axes, rising, steps)
    ]
    grid = EvenGrid(
        tuple(axis.name for axis in axes),
        tuple(map(len, rising)),
        tuple(float(x[0]) for x in rising),
        tuple(map(float, steps)),
        tuple(bool(axis.period) for axis in axes),
        _Reordered([axis.order for axis in axes], nodes),
    )
    return _in_lengths(grid, system, [*range(len(axes))], np.ones(len(axes)))


def over(
    key: object,
    locator: Locator,
    count: int,
    system: CoordinateSystem,
    scales: Sequence[float] = (1.0, 1.0, 1.0),
) -> EvenGrid:
    """With about a node for each typical cell. The `scales` make coordinates the `system`'s."""
    overlay = Overlay(key, locator, count, 1, _MAX_NODES)

    def described(_: int) -> EvenGrid:
        lattice, live, low, steps = overlay.pixels.lattice, *overlay.pixels[-3:]
        grid = EvenGrid(
            tuple(locator.names[k] for k in live),
            lattice.shape[-len(live) :],
            tuple(low.tolist()),
            tuple(steps.tolist()),
            lattice.wrap[-len(live) :],
            _Interpolated(overlay),
        )
        return _in_lengths(grid, system, live, np.take(scales, live))

    return run("", described, 1)


def _in_lengths(
    grid: EvenGrid, system: CoordinateSystem, live: list[int], scales: np.ndarray
) -> EvenGrid:
    """A region of the globe is laid flat at its middle latitude."""
    if isinstance(system, Spherical):
        east, north = live.index(system.longitude), live.index(system.latitude)
        latitudes = grid.origin[north] + grid.steps[north] * np.arange(grid.shape[north])
        widths = np.cos(np.radians(latitudes))
        if widths.max() > _MAX_STRETCH * widths.min():
            raise InputError(
                f"A law needs a nearly flat region, and the latitudes {latitudes[0]:g} to "
                f"{latitudes[-1]:g} are too far apart for that. Take a part with --select."
            )
        scales[[east, north]] = np.radians(system.radius) * np.array([np.median(widths), 1])
    origin, steps = (tuple((scales * own).tolist()) for own in (grid.origin, grid.steps))
    return replace(grid, origin=origin, steps=steps)
