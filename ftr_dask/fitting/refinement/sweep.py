"""One sweep over some points: their mode values, and the normal equations of A and of f."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from ftr_dask.engine.reduction import combine
from ftr_dask.kernels.jit import IS_COMPILED
from ftr_dask.kernels.refining import compiled, stepping
from ftr_dask.kernels.refining.groups import WIDTH, Groups
from ftr_dask.kernels.refining.stepping import Start, Sweep

_ENGINE = compiled if IS_COMPILED else stepping
_BATCH_VALUES = 2**18  # hides Python's overhead, in a few arrays of 2 MiB


@dataclass(frozen=True)
class Sums:
    """Over points, each with its weight.

    `costs` has each variable's squared error, and last the prior's. Each snapshot has a packed
    `normal` matrix and a `load`, and each f its `shape_sums`.
    """

    costs: np.ndarray
    normal: np.ndarray
    load: np.ndarray
    shape_sums: np.ndarray


def batches(distance: np.ndarray, rank: int) -> Iterator[slice]:
    """Ranges of the columns to sweep together. There is one even if there are no columns."""
    times, points = distance.shape
    step = max(_BATCH_VALUES // max(times, rank * rank // 2), 32)
    step = (step // WIDTH | 1) * WIDTH  # with a power of two, rows would evict each other
    return (slice(start, start + step) for start in range(0, max(points, 1), step))


def swept_in_batches(
    sweep: Sweep, terms: Iterable[Groups], before: Start | None, weights: np.ndarray | None
) -> tuple[np.ndarray, Sums]:
    """V (n, points) for the `terms` of each batch, from the A and V `before`, or else from φ*."""
    modes, sums, first = list[np.ndarray](), None, 0
    for batch in terms:
        points = slice(first, first := first + batch.points)
        start = before and Start(before.a, before.modes[:, points])
        each = np.ones(batch.points) if weights is None else np.asarray(weights[points], float)
        found, more = swept(sweep, batch, start, each)
        modes.append(found.T)
        sums = combine(sums, more)
    assert sums is not None
    return np.hstack(modes), sums


def swept(
    sweep: Sweep,
    terms: Groups,
    start: Start | None,
    weights: np.ndarray,
    engine: ModuleType = _ENGINE,
) -> tuple[np.ndarray, Sums]:
    """The mode values (points, n) and their sums."""
    modes, costs, shape_sums, equations = engine.sweep_points(sweep, terms, start, weights)
    return modes, Sums(costs, equations.normal, equations.load, shape_sums)
