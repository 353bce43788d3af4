"""Fit estimators to the folds of a subsample, and score them. Each fit is one task."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from ftr_dask.engine.scratch import Folder, digest
from ftr_dask.engine.tasks import run
from ftr_dask.fitting.cross_validation.displacement import displacement
from ftr_dask.fitting.cross_validation.folds import Fold, Folds
from ftr_dask.fitting.estimators import Estimator, Pod, final
from ftr_dask.fitting.lowrank.subsample import Subsample, in_memory
from ftr_dask.fitting.solver.prior import InitialFronts
from ftr_dask.fitting.training import Iterate, Sample
from ftr_dask.form.interpolation import Distances, through_values
from ftr_dask.rom.assembly import assembled
from ftr_dask.scoring.score import Score, score

R = TypeVar("R")
_MEDIAN_OF_NORMAL = 0.6745  # of |x|, in standard deviations


@dataclass(frozen=True)
class FoldScores:
    """Σ w (q − q̂)² of a fit to a fold, after each number of `iterations`.

    `train` is (iterations, variables). `test` is (iterations, predictions, variables): through the
    coefficients by each of the fold's weights, then in time through values, and through distances.
    The last iterate's predictions have the parts of a `Displacement` in `displacements`.
    """

    iterations: np.ndarray
    train: np.ndarray
    train_norms: np.ndarray
    test: np.ndarray
    test_norms: np.ndarray
    displacements: np.ndarray

    @property
    def fitted(self) -> Score:
        return Score(self.train, self.train_norms)

    @property
    def held_out(self) -> Score:
        return Score(self.test, self.test_norms)


@dataclass(frozen=True)
class Baseline:
    """By variable, Σ w (q − q̂)² of a `spline` through the data, and the part that is `noise`."""

    spline: np.ndarray
    noise: np.ndarray


@dataclass(frozen=True)
class CrossValidation:
    """On a subsample of the training `matrices`, at the rows of the `folds`. It keeps `folder`."""

    folds: Folds
    matrices: Sequence[Subsample]
    initial: InitialFronts
    max_iterations: int
    folder: Folder

    def ask(self, question: Callable[[Sample], R]) -> R:
        """A small answer about the subsample, from a worker."""
        return run("", lambda _: question(self._sample()), 1)

    def scores(
        self,
        label: str,
        rank: int,
        fits: Sequence[tuple[Estimator, int]],
        *,
        is_final: bool = False,
    ) -> list[FoldScores]:
        """For each estimator on the fold of that number.

        If it `is_final`, only the last iterate is scored, and also through distances.
        """
        return run(label, partial(self._scores, rank, fits, is_final), len(fits))

    def on_each_fold(
        self, label: str, rank: int, estimator: Estimator, *, independent: bool = False
    ) -> list[FoldScores]:
        """On those that choices are made on, or else on the `independent` ones."""
        first = len(self.folds.folds)
        numbers = range(first, len(self._all_folds)) if independent else range(first)
        return self.scores(label, rank, [(estimator, k) for k in numbers], is_final=True)

    def pod(self, rank: int) -> list[FoldScores]:
        return self.on_each_fold("", rank, Pod())

    def baseline(self) -> Baseline:
        """Over the independent folds."""
        return run("", self._baseline, len(self.folds.independent))

    def fitted_errors(self, rank: int, estimators: Sequence[Estimator]) -> np.ndarray:
        """(estimators, variables), of fits that leave nothing out."""
        return np.array(run("", partial(self._fitted_errors, rank, estimators), len(estimators)))

    @property
    def _all_folds(self) -> list[Fold]:
        return [*self.folds.folds, *self.folds.independent]

    def _sample(self) -> Sample:
        return Sample(in_memory(self.matrices), self.initial, self.max_iterations)

    def _scores(
        self, rank: int, fits: Sequence[tuple[Estimator, int]], is_final: bool, k: int
    ) -> list[FoldScores]:
        estimator, number = fits[k]

        def compute() -> FoldScores:
            fold = self._all_folds[number]
            train, test = map(self._sample().rows, fold.split)
            iterates = estimator.fit(train, rank)
            chosen = [final(iterates)] if is_final else iterates
            each = [self._scored(own, fold, train, test, is_final) for own in chosen]
            iterations, fitted, held_out, displacements = zip(*each)
            return FoldScores(
                np.array(iterations),
                np.array([own.squares[0] for own in fitted]),
                fitted[0].norms,
                np.array([own.squares for own in held_out]),
                held_out[0].norms,
                displacements[-1],
            )

        name = f"scores-{digest(rank, estimator, number, is_final)}"
        return [self.folder.remember(name, FoldScores, compute)]

    def _scored(
        self, iterate: Iterate, fold: Fold, train: Sample, test: Sample, is_final: bool
    ) -> tuple[int, Score, Score, np.ndarray]:
        model, fronts = assembled(iterate.parts), self.initial.fronts
        a, modes, forms = model.coefficients, model.modes.read(0), model.forms
        fitted = [form.values(a, modes) for form in forms]
        predicted = [
            [form.values(weights @ a, modes) for form in forms] for weights in fold.weights
        ]
        moved = np.zeros((3, 0))
        if self.folds.in_time:
            predicted.append([through_values(f, fold.spline, q) for f, q in zip(forms, fitted)])
        if self.folds.in_time and is_final and len(fronts) == len(train.values):
            # The data's distances stand for the model's.
            distances = [Distances(train.distance, front) for front in fronts]
            predicted.append(
                [*map(through_values, forms, [fold.spline] * len(forms), fitted, distances)]
            )
            leads = np.array([fields[0] for fields in predicted])
            found = displacement(fronts[0], test.values[0], test.distance, leads, test.weights)
            moved = np.array(list(vars(found).values()))
        return iterate.iterations, _score(train, [fitted]), _score(test, predicted), moved

    def _baseline(self, number: int) -> Baseline:
        def compute() -> Baseline:
            fold = self.folds.independent[number]
            train, test = map(self._sample().rows, fold.split)
            splines = [fold.spline @ q for q in train.values]
            noise = [_noise(q - s, fold.spline, test.weights) for q, s in zip(test.values, splines)]
            return Baseline(_score(test, [splines]).squares[0], np.array(noise))

        return self.folder.remember(f"baseline-{number}", Baseline, compute)

    def _fitted_errors(
        self, rank: int, estimators: Sequence[Estimator], k: int
    ) -> list[np.ndarray]:
        sample = self._sample()
        model = assembled(final(estimators[k].fit(sample, rank)).parts)
        fields = [form.values(model.coefficients, model.modes.read(0)) for form in model.forms]
        return [_score(sample, [fields]).errors[0]]


def _score(sample: Sample, predictions: Sequence[Sequence[np.ndarray]]) -> Score:
    """Of those first variables that are predicted. Any further one has only helped the fit."""
    truths = sample.values[: len(predictions[0])]
    return score(truths, predictions, sample.references, sample.weights)


def _noise(residuals: np.ndarray, spline: np.ndarray, weights: np.ndarray) -> float:
    """From the median of a `spline`'s `residuals`, which a front touches too few of to move."""
    scaled = abs(residuals) / np.sqrt(1 + (spline**2).sum(1))[:, None]
    each = np.broadcast_to(weights, scaled.shape)
    median = np.quantile(scaled, 0.5, weights=each, method="inverted_cdf")
    return float((median / _MEDIAN_OF_NORMAL) ** 2 * each.sum())
