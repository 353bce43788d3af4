"""Keyframes with the flows between them, and the field that they give at other moments."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ftr_dask.field.domains.raster import Image, Raster, nodes_of
from ftr_dask.form.transport import Displacements, intervals
from ftr_dask.kernels.transport.flow import optical_flow
from ftr_dask.kernels.transport.lattice import Lattice, values_at, vectors_at
from ftr_dask.kernels.transport.paths import cubic_terms, cubic_weights, followed, origins

_VALUES_AT_ONCE = 2**15  # which stay in the cache
_FLOWS = 3  # between the keyframes of a cubic


@dataclass(frozen=True)
class Keyframes:
    """Those of a `Transport`, whose flat snapshots `read` gives by their numbers.

    With no `displacements`, they are one run's, and each task finds the flows that it needs.
    If nothing `moves`, values are interpolated in place.
    """

    raster: Raster
    times: np.ndarray
    read: Callable[[Sequence[int]], Any]
    displacements: Displacements | None = None
    parents: Sequence[int] = (0,)
    moves: bool = True

    def at(self, times: np.ndarray, weights: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(rows, points) at the `times` (rows,), with those `weights` (rows, runs). In a task."""
        firsts, shares = intervals(weights @ self.times, times)
        reader, out = _Reader(self), np.empty((len(times), len(points)))
        for first in np.unique(firsts).tolist():
            rows = np.flatnonzero(firsts == first)
            out[rows] = _Interval(reader, first).at(shares[rows], weights[rows], points)
        return out


def packed(nodes: Lattice, d: np.ndarray) -> np.ndarray:
    """A flow (*nodes, 3) as an entry of `Displacements`."""
    live = nodes.shape[-nodes.dimension :]
    return d[..., -len(live) :].reshape(*live, -1).astype(np.float32)


class _Reader:
    """It keeps what the next interval needs again."""

    def __init__(self, keyframes: Keyframes) -> None:
        self.keyframes, self.nodes = keyframes, nodes_of(keyframes.raster)
        self._images: dict[int, Image] = {}
        self._flows: dict[int, np.ndarray] = {}

    def images(self, numbers: Sequence[int]) -> list[Image]:
        self._images = kept = {k: self._images[k] for k in numbers if k in self._images}
        if new := [k for k in numbers if k not in kept]:
            kept |= zip(new, map(self.keyframes.raster.image, self.keyframes.read(new)))
        return [kept[k] for k in numbers]

    def flow(self, to: int) -> np.ndarray:
        """The one that leads `to` that keyframe, (*nodes, 3)."""
        if to not in self._flows:
            self._flows = {k: d for k, d in self._flows.items() if abs(k - to) < _FLOWS}
            self._flows[to] = self._flow(to)
        return self._flows[to]

    def _flow(self, to: int) -> np.ndarray:
        nodes, stored = self.nodes, self.keyframes.displacements
        if stored is None and self.keyframes.moves:
            first, second = (self._images[k].pixels for k in (to - 1, to))
            return optical_flow(self.keyframes.raster.pixels, first, second, nodes)
        d = np.zeros((*nodes.shape, 3))
        if stored is not None:
            d[..., -nodes.dimension :] = stored[to - 1].reshape(*nodes.shape, -1)
        return d


class _Paths(NamedTuple):
    """For some `rows` and `columns`: each path's `origin`, and the `base` to add a shift to."""

    rows: slice
    columns: slice
    origin: np.ndarray
    base: np.ndarray


class _Interval:
    """From the level `first` to the next. A path is known by its origin: where it is halfway."""

    def __init__(self, reader: _Reader, first: int) -> None:
        self.reader, self.nodes, self.raster = reader, reader.nodes, reader.keyframes.raster
        self.count = reader.keyframes.times.shape[1]
        self.levels = range(max(first - 1, 0), min(first + 3, self.count))
        self.first, self.times = first - self.levels[0], reader.keyframes.times[:, self.levels]
        if reader.keyframes.displacements is None:
            reader.images(self.levels)
        self.shifts = self._shifts(first)
        each = [cubic_terms(t, [*own], self.first) for t, own in zip(self.times, self.shifts)]
        self.terms = np.reshape(each, (-1, *self.nodes.shape, 3))

    def _shifts(self, first: int) -> np.ndarray:
        """(runs, levels, *nodes, 3): from each node to where its path meets each keyframe."""
        flow, follow, origin = self.reader.flow, partial(followed, self.nodes), self.nodes.places()
        half = flow(first + 1).reshape(-1, 3) / 2 if self.count > 1 else 0
        places = [origin - half, origin + half][: self.count]
        if first:
            places.insert(0, follow(-flow(first), places[0]))
        if first + 2 < self.count:
            places.append(follow(flow(first + 2), places[-1]))
        runs = [places]
        for run, parent in [*enumerate(self.reader.keyframes.parents)][1:]:
            pairs = zip(self.levels, runs[parent])
            runs.append([follow(flow(run * self.count + k), own) for k, own in pairs])
        return (runs - origin).reshape(len(runs), -1, *self.nodes.shape, 3)

    def at(self, shares: np.ndarray, weights: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(rows, points). The runs take turns, so that only one's keyframes are held."""
        out = np.zeros((len(shares), len(points)))
        runs = np.flatnonzero((abs(weights) > 1e-12).any(0)).tolist()
        found = self._paths(shares, weights, points)
        paths = list(found) if len(runs) > 1 else found
        along = cubic_weights(shares.clip(0, 1))
        for run in runs:
            images = self.reader.images([run * self.count + k for k in self.levels])
            for rows, columns, origin, base in paths:
                values = []
                for image, shift in zip(images, self.shifts[run]):
                    places = base + vectors_at(self.nodes, shift, origin)
                    moved = values_at(self.raster.pixels, image.pixels, places)
                    rest = image.rest[points[columns]]
                    values.append(moved.reshape(-1, len(rest)) + rest)
                terms = cubic_terms(self.times[run], values, self.first)
                factors = along[rows] * weights[rows, run, None]
                out[rows, columns] += sum(map(np.multiply, factors.T[..., None], terms))
        return out

    def _paths(
        self, shares: np.ndarray, weights: np.ndarray, points: np.ndarray
    ) -> Iterator[_Paths]:
        factors = (weights[:, :, None] * cubic_weights(shares)[:, None]).reshape(len(shares), -1)
        is_dense = len(points) >= self.nodes.size  # then it pays to add up the terms first
        step = 1 if is_dense else max(_VALUES_AT_ONCE // len(points), 1)
        for start in range(0, len(shares), step):
            rows, terms, own = slice(start, start + step), self.terms, factors[start : start + step]
            if is_dense:
                terms, own = np.tensordot(own, terms, 1), np.ones((1, 1))
            for column in range(0, len(points), _VALUES_AT_ONCE):
                columns = slice(column, column + _VALUES_AT_ONCE)
                places = self.raster.places(points[columns])
                origin, shift = origins(self.nodes, terms, own, places)
                # From the point itself, so that a keyframe comes back even where paths cross.
                base = (places - shift).reshape(-1, 3)
                yield _Paths(rows, columns, origin.reshape(-1, 3), base)
