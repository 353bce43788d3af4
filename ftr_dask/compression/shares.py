"""Share a variable's allowed error, and the effort, among its windows by what goes on in each.

The least size has the same error at every value that needs any bits: Σ min(θ, d²), with d the step
from a value to its neighbour and θ set so that the shares add up. That is reverse water-filling
(Cover and Thomas, Elements of Information Theory).
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from ftr_dask.archive.window import Scale
from ftr_dask.compression.limits import Limit
from ftr_dask.engine.layout import Regions
from ftr_dask.engine.reduction import joined
from ftr_dask.engine.scratch import Folder
from ftr_dask.engine.tasks import run
from ftr_dask.field.statistics import FieldStatistics
from ftr_dask.settings import CompressSettings

_LEVELS = 4.0 ** np.arange(-30, 1)  # of θ
_EVEN_SHARE = 0.02  # goes to all values alike, so that no window has to be exact
_NOISE = 0.2  # a field has no front if so many of its neighbours lie across the threshold
_SAMPLED = 2**19  # values of a window, which are enough for a histogram of its steps
_EFFORT_A_VALUE, _MIN_EFFORT = 120, 2.5e10  # about nanoseconds


@dataclass(frozen=True)
class _Activity:
    """Σ ((q − q₀)/range)², the `steps` and `crossings` seen, and each window's Σ min(θ, d²)."""

    squares: float
    steps: int
    crossings: int
    filled: np.ndarray = joined()
    sizes: np.ndarray = joined()


@dataclass(frozen=True)
class Shares:
    """Each window's part of the `limit`, and its `efforts`. The `norm` is in units of the range."""

    limit: Limit
    parts: np.ndarray
    efforts: np.ndarray
    norm: float
    has_front: bool

    def of(self, window: int) -> Limit:
        return Limit(self.limit.squares * float(self.parts[window]), self.limit.worst)


def share_out(
    data: FieldStatistics,
    scale: Scale,
    windows: Regions,
    settings: CompressSettings,
    folder: Folder,
) -> Shares:
    if not 0 < scale.width < math.inf:  # each window is a constant, or exact
        return Shares(Limit(), np.zeros(len(windows)), np.zeros(len(windows)), 1.0, False)
    work = partial(_activity, data, scale, windows)
    compute = partial(run, "Sharing out the error", work, len(windows))
    found = folder.remember("activity", _Activity, compute)
    norm = math.sqrt(found.squares)
    if settings.max_error:
        limit = Limit(worst=min(settings.max_error / scale.width, 4.0))
        level = min(settings.max_error / scale.width, 1) ** 2 / 10
    else:
        limit = Limit((min(settings.tol or 0, 1) * norm) ** 2 * (1 - 1e-9))
        level = np.interp(limit.squares, found.filled.sum(0), _LEVELS)
    filled = np.array([np.interp(level, _LEVELS, by_level) for by_level in found.filled]) + 1e-300
    parts = (
        1 - _EVEN_SHARE
    ) * filled / filled.sum() + _EVEN_SHARE * found.sizes / found.sizes.sum()
    efforts = max(_EFFORT_A_VALUE * found.sizes.sum(), _MIN_EFFORT) * parts
    return Shares(limit, parts, efforts, norm, 0 < found.crossings < _NOISE * found.steps)


def _activity(data: FieldStatistics, scale: Scale, windows: Regions, window: int) -> _Activity:
    values = data.tiles.read_box(windows.box(window))
    values = values.reshape(len(values), *[n for n in values.shape[1:] if n > 1] or [1])
    squares = 0.0
    for snapshot in values:
        row = np.subtract(snapshot, data.reference, dtype=float).ravel() / scale.width
        squares += row_squares if (row_squares := row @ row) == row_squares else np.nansum(row**2)
    sample = values[len(values) // 2 % (1 + values.size // _SAMPLED) :: 1 + values.size // _SAMPLED]
    scaled, above, known = scale.scaled(sample), sample >= data.midway, ~np.isnan(sample)
    counts, crossings, steps = np.zeros(len(_LEVELS)), 0, 0
    for axis in range(1, values.ndim):
        pairs = np.logical_and(
            *[known.take(range(k, k + known.shape[axis] - 1), axis) for k in (0, 1)]
        )
        changes = np.diff(scaled, axis=axis)[pairs]
        octaves = np.frexp(changes[changes != 0])[1] + len(_LEVELS) - 2
        counts += np.bincount(octaves.clip(0, len(_LEVELS) - 1), minlength=len(_LEVELS))
        crossings += int(np.diff(above, axis=axis)[pairs].sum())
        steps += len(changes)
    filled = (
        np.minimum.outer(_LEVELS, _LEVELS) @ counts * values.size / sample.size / (values.ndim - 1)
    )
    return _Activity(squares, steps, crossings, filled[None], np.array([values.size]))
