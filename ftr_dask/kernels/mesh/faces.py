"""Which cells meet at a face, also where a refined one meets a coarse one at hanging nodes."""

from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.jit import helper, kernel, uint64
from ftr_dask.kernels.mesh.cells import DIMENSION, Cells, faces_of, points_of
from ftr_dask.kernels.mesh.measures import measures
from ftr_dask.kernels.mesh.rastering import is_bent, sampled
from ftr_dask.kernels.mesh.reshaping import without_loose_points

_BEYOND = 0.1  # of the way from a cell's centre to its face: past round-off, and within any cell


class Faces(NamedTuple):
    """Each lies between a `first` and a `second` cell, and has `lengths` of the `corners`."""

    first: np.ndarray
    second: np.ndarray
    lengths: np.ndarray
    corners: np.ndarray

    def take(self, is_chosen: np.ndarray) -> "Faces":
        corners = self.corners[is_chosen.repeat(self.lengths)]
        return Faces(
            self.first[is_chosen], self.second[is_chosen], self.lengths[is_chosen], corners
        )


def faces_among(cells: Cells, near: np.ndarray, is_marked: np.ndarray) -> Faces:
    """Those of the cells `near` whose points are all marked, each once.

    Where no other of those cells has the face, its second is −1.
    """
    at_most = 3 * int((cells.offsets[near + 1] - cells.offsets[near]).sum())
    table, corners = np.empty((at_most, 3), np.int64), np.empty(at_most, np.int32)
    count = _list_faces(cells, near, is_marked, np.empty(cells.room, np.int32), table, corners)
    keys, owners, lengths = table[:count].T
    order = np.argsort(keys, kind="stable")
    pairs = np.flatnonzero(keys[order[1:]] == keys[order[:-1]])
    others, is_first = np.full(count, -1), np.ones(count, bool)
    others[order[pairs]], is_first[order[pairs + 1]] = owners[order[pairs + 1]], False
    return Faces(owners, others, lengths, corners[: lengths.sum()]).take(is_first)


def hanging_faces(cells: Cells) -> Faces:
    """The faces of smaller cells, which come first, that lie on a face of a larger one."""
    is_outer, near = _outer_points(cells)
    outer = faces_among(cells, near, is_outer)
    outer = outer.take(outer.second < 0)
    if not len(outer.first) or is_bent(cells):
        return outer.take(outer.second >= 0)
    owners, owner = np.unique(outer.first, return_inverse=True)
    layer = without_loose_points(cells.take(owners))[0]
    volumes, centres = measures(layer)
    starts = np.cumsum(outer.lengths) - outer.lengths
    middles = np.add.reduceat(cells.points[outer.corners], starts) / outer.lengths[:, None]
    beyond = middles + _BEYOND * (middles - centres[owner])
    found = sampled(layer, np.arange(len(owners)), False, beyond)
    other = np.where(np.isnan(found), owner, found).astype(int)
    return outer._replace(second=owners[other]).take(volumes[other] > 1.01 * volumes[owner])


def conforming(cells: Cells, hanging: Faces, values: np.ndarray) -> np.ndarray:
    """The `values` at the points, with those of hanging nodes taken from the larger cell."""
    if not len(hanging.first):
        return values
    coarse, nodes = np.unique(hanging.second), np.unique(hanging.corners)
    coarse = coarse[np.argsort(-measures(cells.take(coarse)).volumes)]
    layer, used = without_loose_points(cells.take(coarse))
    values = values.copy()
    for _ in range(2):  # the larger cell's own corner may hang too
        found = sampled(layer, values[used], True, cells.points[nodes])
        values[nodes] = np.where(np.isnan(found + values[nodes]), values[nodes], found)
    return values


def _outer_points(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """Which points lie on a face that only one cell has, and the cells at those points."""
    parities, stream = np.zeros(len(cells.points), np.uint64), np.empty(cells.room, np.int32)
    is_near = DIMENSION[cells.types] == cells.dimension
    _mark_outer(cells, stream, parities, is_near)
    return parities != 0, np.flatnonzero(is_near)


@helper
def _key(stream: np.ndarray, at: int) -> int:
    """A hash of the face at that place, whatever the order of its corners."""
    key = uint64(0)
    for k in range(stream[at]):
        mix = (uint64(stream[at + 1 + k]) + uint64(1)) * uint64(0x9E3779B97F4A7C15)
        key += (mix ^ (mix >> uint64(31))) * (mix | uint64(1))
    return key


@kernel()
def _mark_outer(
    cells: Cells, stream: np.ndarray, parities: np.ndarray, is_near: np.ndarray
) -> None:
    """The keys of the faces at a point cancel if each is there twice."""
    for cell in range(len(cells.types)):
        faces_of(cells, cell, stream)
        at = 1
        for _ in range(stream[0] * is_near[cell]):
            key = _key(stream, at)
            for k in range(stream[at]):
                parities[stream[at + 1 + k]] ^= key
            at += 1 + stream[at]
    for cell in range(len(cells.types)):
        touches = False
        for k in range(points_of(cells, cell, stream)):
            touches |= parities[stream[k]] != 0
        is_near[cell] &= touches


@kernel()
def _list_faces(
    cells: Cells,
    near: np.ndarray,
    is_marked: np.ndarray,
    stream: np.ndarray,
    table: np.ndarray,
    corners: np.ndarray,
) -> int:
    """Write each one's key, cell and number of corners, and give their number."""
    count = used = 0
    for cell in near:
        faces_of(cells, cell, stream)
        at = 1
        for _ in range(stream[0]):
            n, is_within = stream[at], True
            for k in range(n):
                corners[used + k] = stream[at + 1 + k]
                is_within &= is_marked[stream[at + 1 + k]]
            if is_within:
                table[count, 0], table[count, 1] = np.int64(_key(stream, at)), cell
                table[count, 2] = n
                count, used = count + 1, used + n
            at += 1 + n
    return count
