"""The trials of one fit: its sample in scratch, and each trial as a task and a checkpoint."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ftr_dask.engine.scratch import Folder, digest
from ftr_dask.engine.tasks import run
from ftr_dask.fitting.cross_validation.folds import Design
from ftr_dask.fitting.cross_validation.trial import (
    Baselines,
    Sample,
    Squares,
    baselines_of,
    models,
    squares_of,
)
from ftr_dask.fitting.lowrank.thinning import Thinned
from ftr_dask.fitting.refinement.descent import Options
from ftr_dask.fitting.refinement.objective import Known, Objective, Prior
from ftr_dask.fitting.refinement.recipe import Recipe


@dataclass(frozen=True)
class Path:
    """The `Squares` of a trial, with a first axis for its models after so many `sweeps`."""

    sweeps: np.ndarray
    fitted: np.ndarray
    coefficients: np.ndarray
    values: np.ndarray
    distances: np.ndarray

    def squares(self, stop: int) -> Squares:
        return Squares(*[part[stop] for part in list(vars(self).values())[1:]])


@dataclass(frozen=True)
class Trials:
    """On the sampled `values` of each variable and their `distance`, at the rows of the `design`.

    A descent takes `most_sweeps` at most. Results are kept in `folder`.
    """

    design: Design
    values: Sequence[Thinned]
    distance: Thinned
    known: Known
    most_sweeps: int
    folder: Folder

    def objective(self, prior: Prior) -> Objective:
        return run("", lambda _: self._sample().objective(prior, self.known), 1)

    def baselines(self, rank: int) -> list[Baselines]:
        """For each fold."""
        return run("", partial(self._baselines, rank), len(self.design.folds))

    def paths(self, label: str, rank: int, trials: Sequence[tuple[Recipe, int]]) -> list[Path]:
        """For each recipe on the fold of that number."""
        return run(label, partial(self._path, rank, trials), len(trials))

    def least_errors(self, rank: int, recipes: Sequence[Recipe]) -> np.ndarray:
        """(recipes, variables): the relative errors at the end of fits that leave nothing out."""
        return np.array(run("", partial(self._errors, rank, recipes), len(recipes)))

    def _sample(self) -> Sample:
        return Sample.read(self.values, self.distance)

    def _options(self, recipe: Recipe) -> Options:
        return Options(self.most_sweeps, recipe.sweeps)

    def _baselines(self, rank: int, fold: int) -> list[Baselines]:
        def compute() -> Baselines:
            return baselines_of(self._sample(), self.design.folds[fold], rank)

        return [self.folder.remember(f"baselines-{rank}-{fold}", Baselines, compute)]

    def _path(self, rank: int, trials: Sequence[tuple[Recipe, int]], k: int) -> list[Path]:
        recipe, number = trials[k]

        def compute() -> Path:
            sample, fold = self._sample(), self.design.folds[number]
            known = self.known if self.design.in_time else None
            fits = models(sample.only(fold.seen), self.known, recipe, rank, self._options(recipe))
            rows = [
                (fit.sweeps, *vars(squares_of(fit, sample, fold, known)).values()) for fit in fits
            ]
            return Path(*map(np.array, zip(*rows)))

        return [self.folder.remember(f"path-{digest(rank, recipe, number)}", Path, compute)]

    def _errors(self, rank: int, recipes: Sequence[Recipe], k: int) -> list[np.ndarray]:
        sample = self._sample()
        *_, last = models(sample, self.known, recipes[k], rank, self._options(recipes[k]))
        fields = (form.values(last.a, last.modes) for form in last.forms)
        squares = [sample.squares(j, field) for j, field in enumerate(fields)]
        return [np.sqrt(squares / (sample.sizes + 1e-300))]
