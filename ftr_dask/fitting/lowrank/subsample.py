"""A random subsample of the points, on which a fit is cheap.

Most of a model's error lies where the field changes, which a uniform sample may all but miss. So
points are importance-sampled by their variation in time, and weighted by the inverse probability
(Horvitz and Thompson, 1952). A weighted sum over the subsample estimates that over all points.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ftr_dask.engine.layout import Layout, Regions, strips
from ftr_dask.engine.matrix import InMemory, Matrix
from ftr_dask.engine.scratch import Folder
from ftr_dask.engine.tasks import run

_MIN_SLABS = 2  # so that two workers can share a pass
_FINER = 4  # than the data's slabs, as many passes over a sample follow one another
_UNIFORM = 0.2  # of the probabilities, whatever a point does: a model may put a front where none is
_WEIGHTS = "weights"


@dataclass(frozen=True, eq=False)
class Subsample(Matrix):
    """The matrix `key` in `folder`, with a file for each of the `slabs`."""

    folder: Folder
    key: str
    slabs: int
    dtype: np.dtype
    height: int

    @property
    def layout(self) -> Layout:
        """The columns have no places, so this only counts the slabs."""
        return Layout(self.height, Regions((self.slabs,), (self.slabs,)), self.height, 1)

    def read(self, slab: int) -> np.ndarray:
        return self.folder.load_arrays(f"{self.key}-{slab}", "values")[0]

    @property
    def is_weighted(self) -> bool:
        return True

    def weights(self, slab: int) -> np.ndarray:
        return self.folder.load_arrays(f"{_WEIGHTS}-{slab}", "values")[0]


def in_memory(matrices: Sequence[Subsample]) -> list[InMemory]:
    """The whole of each of the `matrices` of one subsample, as float64."""
    keys, slabs = [*[matrix.key for matrix in matrices], _WEIGHTS], matrices[0].slabs
    names = [f"{key}-{slab}" for key in keys for slab in range(slabs)]
    parts = [part for (part,) in matrices[0].folder.load_each(names, "values")]
    *each, weights = (
        np.hstack(parts[k : k + slabs], dtype=float) for k in range(0, len(parts), slabs)
    )
    return [InMemory(values, weights) for values in each]


@dataclass(frozen=True)
class Draw:
    """About `count` of all the `points`, or every one if there are no more; at the `rows`."""

    count: int
    points: int
    rows: np.ndarray
    seed: int


@dataclass(frozen=True)
class _Total:
    change: float = 0.0
    points: int = 0


def subsample(matrices: Sequence[Matrix], draw: Draw, folder: Folder) -> list[Subsample]:
    """The same points of each of the `matrices`. The first says which are likely."""
    lead, share = matrices[0], min(draw.count / draw.points, 1)
    whole = lead.layout.slabs
    wanted = max(_MIN_SLABS, _FINER * whole * share)
    slabs = min(whole, 2 ** round(math.log2(wanted)))  # tasks take them by powers of two

    def write() -> _Total:
        total = run("", partial(_change, lead, draw, folder), whole) if share < 1 else None
        run("Sampling points", partial(_keep_drawn, matrices, draw, total, folder), whole)
        return run("", partial(_gather, len(matrices), whole, slabs, folder), slabs)

    folder.remember("done", _Total, write)
    return [
        Subsample(folder, str(k), slabs, matrix.dtype, len(draw.rows))
        for k, matrix in enumerate(matrices)
    ]


def _change(lead: Matrix, draw: Draw, folder: Folder, slab: int) -> _Total:
    """Keeps each point's w·‖q_{t+1} − q_t‖."""
    values, weights = lead.read(slab), lead.weights(slab)
    values = values if len(draw.rows) == len(values) else values[draw.rows]
    steps = (np.diff(values[:, strip], axis=0).astype(float) for strip in strips(values))
    change = np.sqrt(np.concatenate([np.einsum("tp,tp->p", step, step) for step in steps]))
    change = change if weights is None else change * weights
    folder.save_arrays(f"change-{slab}", [("change", change)])
    return _Total(change.sum(), len(change))


def _keep_drawn(
    matrices: Sequence[Matrix], draw: Draw, total: _Total | None, folder: Folder, slab: int
) -> None:
    parts = _drawn(matrices, draw, total, folder, slab)
    folder.save_arrays(f"drawn-{slab}", zip(_keys(len(matrices)), parts))


def _gather(count: int, whole: int, slabs: int, folder: Folder, slab: int) -> _Total:
    """From all over the domain, so that the sample's slabs are alike in size."""
    drawn = folder.load_each([f"drawn-{k}" for k in range(slab, whole, slabs)], *_keys(count))
    joined = [np.concatenate(parts, -1) for parts in zip(*drawn)]
    folder.save_each("values", {f"{key}-{slab}": part for key, part in zip(_keys(count), joined)})
    return _Total()


def _keys(count: int) -> list[str]:
    return [_WEIGHTS, *map(str, range(count))]


def _drawn(
    matrices: Sequence[Matrix], draw: Draw, total: _Total | None, folder: Folder, slab: int
) -> list[np.ndarray]:
    """The weights of a slab's chosen points, and their columns of each matrix."""
    lead, weights = matrices[0].read(slab), matrices[0].weights(slab)
    probabilities = np.ones(lead.shape[1])
    if total is not None:
        (change,) = folder.load_arrays(f"change-{slab}", "change")
        shares = change / total.change if total.change else probabilities / total.points
        probabilities = (draw.count * (_UNIFORM / total.points + (1 - _UNIFORM) * shares)).clip(
            max=1
        )
    chosen = np.flatnonzero(
        np.random.default_rng([draw.seed, slab]).random(len(probabilities)) < probabilities
    )
    return [
        (1 if weights is None else weights[chosen]) / probabilities[chosen],
        lead.take(chosen, 1)[draw.rows],
        *[other.read(slab).take(chosen, 1)[draw.rows] for other in matrices[1:]],
    ]
