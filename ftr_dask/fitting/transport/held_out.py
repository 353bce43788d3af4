"""The errors of transport on the folds of a cross-validation, at some test rows.

Rows are importance-sampled by a spline's error there, and weighted by the inverse probability.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ftr_dask.engine.matrix import Matrix
from ftr_dask.engine.reduction import combined
from ftr_dask.engine.scratch import digest
from ftr_dask.engine.tasks import run
from ftr_dask.field.domains.raster import GridRaster, Raster
from ftr_dask.fitting.cross_validation.displacement import Displacement, displacement
from ftr_dask.fitting.cross_validation.folds import Fold
from ftr_dask.fitting.problem import Problem
from ftr_dask.fitting.training import Sample
from ftr_dask.fitting.transport.registration import registered
from ftr_dask.fitting.transport.series import Series, has_room_for_transport
from ftr_dask.fitting.transport.window import in_a_window, needs_windows
from ftr_dask.form.residuals import misfit, squared_norms
from ftr_dask.form.transport import Transport
from ftr_dask.kernels.front import Front
from ftr_dask.rom.keyframes import Keyframes
from ftr_dask.rom.motion import Motion, rows_of
from ftr_dask.scoring.score import drift
from ftr_dask.scoring.select import CLEAR_GAIN, select

_ROWS, _FIRST_ROWS = 12, 3  # that are tested; and to see whether that is worth its time
_FAR_BELOW = 0.6  # of the error to beat; then the first rows settle the choice
_LARGE_MESH = 2**15  # points, above which a mesh takes longer to turn into images than to fit
_UNIFORM = 0.2  # of the probabilities
_CLOSE_FIT = 0.6  # of a model's held-out error; above it, no way to interpolate can gain much


@dataclass(frozen=True)
class HeldOut:
    """The relative `error`, the integral's largest `drift` or NaN, and a `Displacement`'s parts."""

    error: float
    drift: float
    moved: np.ndarray


@dataclass(frozen=True)
class TransportValidation:
    """Of one `variable` of a `problem`, on the folds for choices or on the `independent` ones."""

    problem: Problem
    variable: int = 0
    independent: bool = False

    def of_the_form(self, rank: int) -> HeldOut:
        """Of a `Transport` that is fitted to each fold."""
        return self._remembered(partial(self._of_the_form, rank), _ROWS, rank)

    def between_snapshots(self, count: int = _ROWS) -> HeldOut:
        """With every training row for a keyframe, at so many test rows."""
        return self._remembered(self._between_snapshots, count, "all")

    def may_beat(self, error: float, fitted: float = 0.0) -> bool:
        """Whether a first look lets transport with that `fitted` error be clearly below `error`."""
        if not (self._folds and has_room_for_transport(self.problem.snapshots)):
            return False
        if not self.problem.cross_validation.folds.in_time:
            return not fitted
        return fitted < _CLOSE_FIT * error and bool(
            select([error, np.hypot(fitted, self.between_snapshots(_FIRST_ROWS).error)])
        )

    def interpolating(self, fitted: float, to_beat: float) -> float | None:
        """The error through transport of a model with that `fitted` one, if it is below `to_beat`.

        The data's snapshots stand for the model's, whose own error comes on top.
        """
        if not self.problem.cross_validation.folds.in_time:
            return None
        if is_a_large_mesh(self.problem.snapshots.domain.raster):
            return None
        if not self.may_beat(to_beat / CLEAR_GAIN, fitted):
            return None
        error = float(np.hypot(fitted, self.between_snapshots(_FIRST_ROWS).error))
        if error > _FAR_BELOW * to_beat:
            error = float(np.hypot(fitted, self.between_snapshots().error))
        return error if error < to_beat else None

    @property
    def _folds(self) -> Sequence[Fold]:
        folds = self.problem.cross_validation.folds
        return folds.independent if self.independent else folds.folds

    def _of_the_form(
        self, rank: int, series: Series, train: np.ndarray, blend: np.ndarray
    ) -> Motion:
        design = self.problem.snapshots.work.job.design
        form, fields = registered(series, design, train, min(rank, len(train)))
        assert isinstance(form, Transport)
        return Motion.of(form, fields["q"].modes, series.raster, blend @ fields["q"].coefficients)

    def _between_snapshots(self, series: Series, train: np.ndarray, blend: np.ndarray) -> Motion:
        known = series.times[train]
        keyframes = Keyframes(series.raster, known[None], partial(rows_of, series.q, train))
        return Motion(keyframes, blend @ known, np.ones((len(blend), 1)))

    def _remembered(self, predict: Callable[..., Motion], count: int, key: object) -> HeldOut:
        name = f"transport-{digest(self.variable, self.independent, count, key)}"
        folder = self.problem.cross_validation.folder
        return folder.remember(name, HeldOut, partial(self._scored, predict, count))

    def _scored(self, predict: Callable[..., Motion], count: int) -> HeldOut:
        problem, series = self.problem, Series.of(self.problem, self.variable)
        rows, folds = problem.cross_validation.folds.rows, self._folds
        squares, norm = problem.ask(partial(_spline_squares, folds, self.variable))
        cuts = np.cumsum([len(fold.split.test) for fold in folds])[:-1]
        factors = _inverse_probabilities(squares, count)
        has_front = self.independent and problem.fronts and not self.variable
        work = partial(_figures, problem.fronts[0] if has_front else None)
        truths, found = [series.q, problem.level_set.phi][: 1 + bool(has_front)], []
        for fold, is_drawn in zip(folds, np.split(factors > 0, cuts)):
            if is_drawn.any():
                motion = predict(series, rows[fold.split.train], fold.spline[is_drawn])
                tested = rows[fold.split.test[is_drawn]]
                if motion.keyframes.displacements is None and needs_windows(series.raster):
                    found += run("", partial(_windowed, work, motion, tested, truths), len(tested))
                else:
                    found += motion.each(work, tested, *truths)
        ours, drifts, moved = zip(*found)
        error = np.sqrt(factors[factors > 0] @ ours / (norm or 1))
        return HeldOut(float(error), max(drifts), np.array([*vars(combined(moved)).values()]))


def is_a_large_mesh(raster: Raster) -> bool:
    return not isinstance(raster, GridRaster) and raster.size > _LARGE_MESH


def _windowed(
    work: Callable[..., "_Figures"],
    motion: Motion,
    rows: np.ndarray,
    truths: Sequence[Matrix],
    k: int,
) -> list["_Figures"]:
    theirs, row = [truth.whole_rows(rows[k : k + 1]) for truth in truths], truths[0].weight_row()
    weights = row.whole_rows([0])[0] if row else None
    points, ours, factor = in_a_window(motion.only(slice(k, k + 1)), theirs[0][0], weights)
    found = work(
        None if weights is None else weights[points], ours, *[q[:, points] for q in theirs]
    )
    return [_Figures(factor * found.squares, np.nan, found.moved)]


def _spline_squares(
    folds: Sequence[Fold], variable: int, sample: Sample
) -> tuple[np.ndarray, float]:
    """At each test row of each fold; and the data's own squared norm over all of those."""
    q, squares, norm = sample.values[variable], [], 0.0
    for (train, test), spline in ((fold.split, fold.spline) for fold in folds):
        squares.append((q[test] - spline @ q[train]) ** 2 @ sample.weights)
        norm += squared_norms(q[test], sample.references[variable], sample.weights).sum()
    return np.concatenate(squares), norm


def _inverse_probabilities(sizes: np.ndarray, count: int) -> np.ndarray:
    """For a systematic sample of `count` rows. Those that are not drawn get 0."""
    shares = _UNIFORM / len(sizes) + (1 - _UNIFORM) * sizes / (sizes.sum() or 1)
    probabilities = np.zeros(len(sizes))
    for _ in range(count):  # what a row cannot take goes to the others
        is_sure = probabilities >= 1
        scale = (count - is_sure.sum()) / (shares[~is_sure].sum() or 1)
        probabilities = np.where(is_sure, 1, scale * shares).clip(max=1)
    return np.diff(np.floor(np.cumsum([0.5, *probabilities]))) / probabilities


class _Figures(NamedTuple):
    squares: float
    drift: float
    moved: Displacement


def _figures(
    front: Front | None,
    weights: np.ndarray | None,
    ours: np.ndarray,
    q: np.ndarray,
    *phi: np.ndarray,
) -> _Figures:
    moved = displacement(front, q, phi[0], ours, weights) if front else Displacement(*np.zeros(3))
    return _Figures(misfit(q, ours, weights).squares.sum(), drift(q, ours, weights), moved)
