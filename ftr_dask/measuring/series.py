"""The fronts of lazy `values` (samples, times, *space): their quantities, and their arrival."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np

from ftr_dask.distance.boxes import refuse_infinity
from ftr_dask.distance.chunked import of_whole_snapshots
from ftr_dask.engine.layout import CHUNK_VALUES
from ftr_dask.engine.tasks import run_on_chunks
from ftr_dask.field.domains.domain import Cutter, Metric
from ftr_dask.field.domains.systems import CoordinateSystem
from ftr_dask.measuring.contours import Shapes, shapes_of

_GROWTH = 0.02  # of the smaller side; a lesser change may be the grid's own error


@dataclass(frozen=True)
class Fronts:
    """By name, their `quantities` (samples, times) or (samples, times, d).

    `shares` has each volume as a share of the domain, which has that `dimension` and `system`.
    """

    quantities: dict[str, np.ndarray]
    shares: np.ndarray
    dimension: int
    system: CoordinateSystem

    @property
    def advance_above(self) -> bool:
        """Whether the side behind them is that above the threshold.

        It is the one that grows; or if they only travel, the smaller one.
        """
        first, last = self.shares.mean(0)[[0, -1]]
        grows = abs(last - first) > _GROWTH * min(first, 1 - first)
        return bool(last > first if grows else first < 0.5)


class _OfAChunk(NamedTuple):
    volume: np.ndarray
    whole: np.ndarray
    shapes: Shapes
    dimension: int
    system: CoordinateSystem


def fronts_of(
    values: da.Array, cutter: Cutter, threshold: float, times: np.ndarray, label: str = "Measuring"
) -> Fronts:
    """At the rising `times`. A chunk has several samples only if it has all their times."""
    found = run_on_chunks(label, partial(_of_a_chunk, cutter, threshold), _whole_snapshots(values))
    volume, whole, area, centroid, low, high, pieces = (
        np.concatenate(parts).reshape(*values.shape[:2], *parts[0].shape[1:])
        for parts in zip(*[(each.volume, each.whole, *each.shapes) for each in found])
    )
    growth = np.full(volume.shape, np.nan)
    if len(times) > 1:
        growth = np.gradient(volume, times, axis=1, edge_order=2 if len(times) > 2 else 1)
    speed = growth / np.where(area, area, np.nan)
    by_time = {"volume": volume, "area": area, "speed": speed, "pieces": pieces}
    by_axis = {"centroid": centroid, "extent": high - low, "low": low, "high": high}
    shares = volume / np.where(whole, whole, 1)
    return Fronts(by_time | by_axis, shares, found[0].dimension, found[0].system)


def _whole_snapshots(values: da.Array) -> da.Array:
    space = values.shape[2:]
    if values.chunksize[2:] == space and np.prod(values.chunksize) <= CHUNK_VALUES:
        return values
    batch = min(max(CHUNK_VALUES // int(np.prod(space)), 1), values.chunksize[1])
    return values.rechunk((1, batch, *space), method="tasks")


def _of_a_chunk(cutter: Cutter, threshold: float, index: int, chunk: np.ndarray) -> list[_OfAChunk]:
    refuse_infinity(chunk)
    cut = cutter.cut(chunk.reshape(-1, *chunk.shape[2:]), threshold)
    return [_OfAChunk(cut.volume, cut.whole, shapes_of(cut), cut.dimension, cut.system)]


def signed_distances(values: da.Array, metric: Metric, threshold: float) -> da.Array:
    work, meta = partial(_distances, metric, threshold), np.empty((0,) * values.ndim, values.dtype)
    return _whole_snapshots(values).map_blocks(work, meta=meta)


def arrival_times(phi: da.Array, times: np.ndarray, advances_above: bool) -> da.Array:
    """(samples, *space): when a level set first changes its sign. It is nearly linear in time."""
    uncrossed = da.where(phi[:, 0] >= 0 if advances_above else phi[:, 0] < 0, times[0], np.nan)
    if len(times) < 2:
        return uncrossed
    axes = "stxyzuvw"[: phi.ndim]
    first = da.blockwise(
        _first_crossing,
        axes,
        *(phi[:, :-1], axes, phi[:, 1:], axes),
        *(da.asarray(times[:-1]), "t", da.asarray(np.diff(times)), "t"),
        adjust_chunks={"t": 1},
        meta=np.empty((0,) * phi.ndim),
    ).min(1)
    return da.where(da.isfinite(first), first, uncrossed)


def _distances(metric: Metric, threshold: float, chunk: np.ndarray) -> np.ndarray:
    snapshots = chunk.reshape(-1, *chunk.shape[2:])
    return of_whole_snapshots(metric.distance, threshold, snapshots).reshape(chunk.shape)


def _first_crossing(
    before: np.ndarray, after: np.ndarray, starts: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """(samples, 1, *space), within the gaps from those `starts`. It is infinite where none is."""
    is_crossed = (before < 0) != (after < 0)
    at = np.unravel_index(np.flatnonzero(is_crossed), is_crossed.shape)
    early, late = before[at].astype(float), after[at]
    first = np.full(before[:, :1].shape, np.inf)
    points = np.ravel_multi_index((at[0], 0 * at[1], *at[2:]), first.shape)
    np.fmin.at(first.ravel(), points, starts[at[1]] + steps[at[1]] * early / (early - late))
    return first
