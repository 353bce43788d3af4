"""The matrices that a model is made of, and the one map-reduce over them.

Rows are snapshots or modes, and columns are the points of space that are not masked. The columns
are cut into blocks, called *slabs*, each of which one task can hold. Where the values lie, in
memory, in scratch or in a zarr store, shows only in `Matrix.read`.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import dask.array as da
import numpy as np

from ftr_dask.engine.layout import (
    CHUNK_VALUES,
    Layout,
    Regions,
    box_shape,
    contiguous_shape,
    strips,
)
from ftr_dask.engine.reduction import combined
from ftr_dask.engine.tasks import array_name, run, run_on_chunks
from ftr_dask.kernels.geometry import Box

R = TypeVar("R")


class Matrix:
    """A subclass gives its `layout`, `dtype` and `height`, and reads a slab."""

    if TYPE_CHECKING:

        @property
        def layout(self) -> Layout: ...
        @property
        def dtype(self) -> np.dtype: ...
        @property
        def height(self) -> int: ...

    def read(self, slab: int) -> np.ndarray:
        """(height, unmasked points of the slab)."""
        raise NotImplementedError

    @property
    def is_weighted(self) -> bool:
        return False

    def weights(self, slab: int) -> np.ndarray | None:
        """The quadrature weight of each column, or None if all count alike."""
        return None

    def indices(self, slab: int) -> np.ndarray:
        """The flat index in space of each column."""
        return np.arange(*self.layout.edges[slab : slab + 2])

    def with_mask(self, columns: np.ndarray, slab: int) -> np.ndarray:
        """`columns` like those that `read` gives, at all points of the slab, with NaN between."""
        start, stop = self.layout.edges[slab : slab + 2]
        if columns.shape[1] == stop - start:
            return columns
        out = np.full((len(columns), stop - start), np.nan, columns.dtype)
        out[:, self.indices(slab) - start] = columns
        return out

    @property
    def regions(self) -> Regions:
        """The chunks of space in which it is stored and evaluated."""
        shape = self.layout.regions.shape
        return Regions(shape, contiguous_shape(shape, max(CHUNK_VALUES // self.height, 1)))

    def read_box(self, box: Box) -> np.ndarray:
        """(height, *box) with NaN on the mask, for a box of space that is contiguous in C order."""
        start = int(np.ravel_multi_index([side.start for side in box], self.layout.regions.shape))
        stop, edges = start + int(np.prod(box_shape(box))), self.layout.edges
        parts = []
        for slab in self.layout.slabs_in(start, stop):
            wanted = slice(max(start - edges[slab], 0), stop - edges[slab])
            parts.append(self.with_mask(self.read(slab), slab)[:, wanted])
        return np.concatenate(parts, 1).reshape(self.height, *box_shape(box))

    def whole_rows(self, rows: Sequence[int] | np.ndarray) -> np.ndarray:
        """(rows, all points), with NaN on the mask."""
        out = np.empty((len(rows), self.layout.edges[-1]), self.dtype)
        for slab, ends in enumerate(itertools.pairwise(self.layout.edges)):
            out[:, slice(*ends)] = self.rows_in(slab, np.asarray(rows, int))
        return out

    def rows_in(self, slab: int, rows: np.ndarray) -> np.ndarray:
        """(rows, all points of the slab), with NaN on the mask."""
        return self.with_mask(self.read(slab)[rows], slab)

    def lazy(self, regions: Regions | None = None) -> da.Array:
        """(height, *space) with NaN on the mask, and a chunk for each of the `regions`."""
        regions = regions or self.regions
        chunks = da.empty((self.height, *regions.shape), chunks=(-1, *regions.step)).chunks
        return da.map_blocks(
            partial(_chunk_of, self, regions),
            name=array_name("matrix", self.is_private),
            chunks=chunks,
            meta=np.empty((0,) * len(chunks), self.dtype),
        )

    @property
    def is_private(self) -> bool:
        """Whether only this process can read it."""
        return False

    def weight_row(self) -> "Matrix | None":
        """The weights as a matrix of one row."""
        return Derived(self, partial(_weight_row, self), 1) if self.is_weighted else None


def _chunk_of(matrix: Matrix, regions: Regions, block_id: tuple[int, ...]) -> np.ndarray:
    return matrix.read_box(regions.box_at(block_id[1:]))


def _weight_row(matrix: Matrix, slab: int) -> np.ndarray:
    return np.array([matrix.weights(slab)], float)


@dataclass(frozen=True, eq=False)
class InMemory(Matrix):
    """One slab, of `values` (height, points) with `point_weights`."""

    values: np.ndarray
    point_weights: np.ndarray | None = None

    @property
    def layout(self) -> Layout:
        height, points = self.values.shape
        return Layout(height, Regions((points,), (points,)), height, points)

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def height(self) -> int:
        return len(self.values)

    @property
    def is_weighted(self) -> bool:
        return self.point_weights is not None

    def read(self, slab: int) -> np.ndarray:
        return self.values

    def weights(self, slab: int) -> np.ndarray | None:
        return self.point_weights


@dataclass(frozen=True, eq=False)
class Derived(Matrix):
    """The `height` rows that ``compute(slab)`` gives, at the points of the matrix `like`."""

    like: Matrix
    compute: Callable[[int], np.ndarray]
    height: int
    dtype: np.dtype = np.dtype(float)  # noqa: RUF009  (it is immutable)

    @property
    def layout(self) -> Layout:
        return self.like.layout

    @property
    def is_weighted(self) -> bool:
        return self.like.is_weighted

    def read(self, slab: int) -> np.ndarray:
        return self.compute(slab)

    def weights(self, slab: int) -> np.ndarray | None:
        return self.like.weights(slab)

    def indices(self, slab: int) -> np.ndarray:
        return self.like.indices(slab)


class Row(NamedTuple):
    """A row of a `matrix`, by its `number`."""

    matrix: Matrix
    number: int


def stacked(rows: Sequence[Row]) -> Matrix:
    """One matrix of these `rows`, whose matrices have the same points."""
    dtype = np.result_type(*[row.matrix.dtype for row in rows])
    return Derived(rows[0].matrix, partial(_read_rows, rows, dtype), len(rows), dtype)


def _read_rows(rows: Sequence[Row], dtype: np.dtype, slab: int) -> np.ndarray:
    slabs = {matrix: matrix.read(slab) for matrix in {row.matrix for row in rows}}
    return np.array([slabs[matrix][number] for matrix, number in rows], dtype)


def product(coefficients: np.ndarray, modes: Matrix) -> Matrix:
    """`coefficients` (times, n) times `modes`."""
    return Derived(modes, partial(_multiplied, coefficients, modes), len(coefficients))


def _multiplied(coefficients: np.ndarray, modes: Matrix, slab: int) -> np.ndarray:
    return coefficients @ modes.read(slab)


def plus(matrix: Matrix, offset: float) -> Matrix:
    return Derived(matrix, partial(_added, matrix, offset), matrix.height, matrix.dtype)


def _added(matrix: Matrix, offset: float, slab: int) -> np.ndarray:
    return np.add(matrix.read(slab), offset, dtype=float).astype(matrix.dtype, copy=False)


def map_reduce(label: str, work: Callable[..., R], first: Matrix, *others: Matrix | da.Array) -> R:
    """Combine ``work(weights, *blocks)`` over all points, which are those of the `first` matrix.

    Each block has the same unmasked columns of one operand. A dask array among the operands
    has the shape (rows, *space).
    """
    matrices = [other for other in others if isinstance(other, Matrix)]
    if len(matrices) == len(others):
        return over_slabs(label, partial(_of_slab, work, [first, *matrices]), first)
    regions = first.regions
    for operand in others:  # so that the tallest also fits in a chunk
        height = operand.height if isinstance(operand, Matrix) else len(operand)
        step = contiguous_shape(regions.shape, max(CHUNK_VALUES // height, 1))
        regions = min(regions, Regions(regions.shape, step), key=lambda r: np.prod(r.step))
    arrays = [
        operand.lazy(regions)
        if isinstance(operand, Matrix)
        else operand.rechunk((-1, *regions.step), method="tasks")
        for operand in (first, *others, *filter(None, [first.weight_row()]))
    ]
    return run_on_chunks(label, partial(_of_chunks, work, first.is_weighted), *arrays)


def over_slabs(label: str, work: Callable[[int], R], matrix: Matrix) -> R:
    """Combine ``work(slab)``. For a matrix in memory, which may be a task's, no task is made."""
    base = matrix
    while isinstance(base, Derived):
        base = base.like
    return work(0) if isinstance(base, InMemory) else run(label, work, matrix.layout.slabs)


def _of_slab(work: Callable[..., R], matrices: list[Matrix], slab: int) -> R:
    return work(matrices[0].weights(slab), *[matrix.read(slab) for matrix in matrices])


def _of_chunks(work: Callable[..., R], is_weighted: bool, index: int, *chunks: np.ndarray) -> R:
    blocks = [chunk.reshape(len(chunk), -1) for chunk in chunks]
    if not (is_unmasked := ~np.isnan(blocks[0][0])).all():
        blocks = [block[:, is_unmasked] for block in blocks]
    weights = blocks.pop()[0] if is_weighted else None
    return work(weights, *blocks)


def by_strips(work: Callable[..., R], weights: np.ndarray | None, *blocks: np.ndarray) -> R:
    """Combine the `work` of a map-reduce over strips, so that its arrays stay in the cache."""
    return combined(
        work(None if weights is None else weights[strip], *[block[:, strip] for block in blocks])
        for strip in strips(max(blocks, key=len))
    )
