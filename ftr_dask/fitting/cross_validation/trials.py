"""The trials of one fit: its sample in scratch, and each trial as a task and a checkpoint."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from ftr_dask.engine.scratch import Folder, digest
from ftr_dask.engine.tasks import run
from ftr_dask.fitting.cross_validation.displacement import displacement
from ftr_dask.fitting.cross_validation.folds import Design, Fold
from ftr_dask.fitting.cross_validation.trial import (
    Baselines,
    Model,
    Sample,
    Squares,
    baselines_of,
    models,
    predictions,
    squares_of,
    through_distances,
)
from ftr_dask.fitting.lowrank.thinning import Thinned
from ftr_dask.fitting.refinement.objective import Known, Objective, Prior
from ftr_dask.form.between import Distances

R = TypeVar("R")


@dataclass(frozen=True)
class Path:
    """The `Squares` of a trial, with a first axis for its models after so many `sweeps`."""

    sweeps: np.ndarray
    fitted: np.ndarray
    coefficients: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class Ending(Squares):
    """Of a trial's last model: also the squares through `distances`, and its `displacements`.

    Those are the parts of a `Displacement`, by prediction.
    """

    distances: np.ndarray
    displacements: np.ndarray


@dataclass(frozen=True)
class Trials:
    """On the sampled `values` of each variable and their `distance`, at the rows of the `design`.

    A descent takes `most_sweeps` at most. Results are kept in `folder`. A recipe may use further
    variables as `aids`, which are not judged.
    """

    design: Design
    values: Sequence[Thinned]
    distance: Thinned
    known: Known
    most_sweeps: int
    folder: Folder
    aids: Sequence[Thinned] = ()

    def ask(self, question: Callable[[Sample], R]) -> R:
        """A small answer about the sample, from a worker."""
        return run("", lambda _: question(self._sample()), 1)

    def objective(self, prior: Prior) -> Objective:
        return self.ask(lambda sample: sample.objective(prior, self.known))

    def baselines(self, rank: int) -> list[Baselines]:
        """For each fold."""
        return run("", partial(self._baselines, rank), len(self.design.folds))

    def paths(self, label: str, rank: int, trials: Sequence[tuple[object, int]]) -> list[Path]:
        """For each recipe on the fold of that number."""
        return run(label, partial(self._path, rank, trials), len(trials))

    def endings(self, label: str, rank: int, recipe: object) -> list[Ending]:
        """For each fold."""
        return run(label, partial(self._ending, rank, recipe), len(self.design.folds))

    def least_errors(self, rank: int, recipes: Sequence[object]) -> np.ndarray:
        """(recipes, variables): the relative errors at the end of fits that leave nothing out."""
        return np.array(run("", partial(self._errors, rank, recipes), len(recipes)))

    def _sample(self) -> Sample:
        return Sample.read([*self.values, *self.aids], self.distance)

    def _baselines(self, rank: int, fold: int) -> list[Baselines]:
        def compute() -> Baselines:
            return baselines_of(
                Sample.read(self.values, self.distance), self.known, self.design.folds[fold], rank
            )

        return [self.folder.remember(f"baselines-{rank}-{fold}", Baselines, compute)]

    def _path(self, rank: int, trials: Sequence[tuple[object, int]], k: int) -> list[Path]:
        recipe, number = trials[k]

        def compute() -> Path:
            sample, fold = self._sample(), self.design.folds[number]
            fits = models(recipe, sample.only(fold.seen), self.known, rank, self.most_sweeps)
            rows = [(fit.sweeps, *vars(squares_of(fit, sample, fold)).values()) for fit in fits]
            return Path(*map(np.array, zip(*rows)))

        return [self.folder.remember(f"path-{digest(rank, recipe, number)}", Path, compute)]

    def _ending(self, rank: int, recipe: object, number: int) -> list[Ending]:
        def compute() -> Ending:
            sample, fold = self._sample(), self.design.folds[number]
            *_, last = models(recipe, sample.only(fold.seen), self.known, rank, self.most_sweeps)
            distances = np.full(len(last.forms), np.inf)
            displacements = np.zeros((3, len(fold.stencils) + 2))
            if self.design.in_time and self.known.fronts:
                distances = through_distances(last, sample, fold, self.known.fronts)
                if not self.aids:
                    displacements = self._displacements(last, sample, fold)
            squares = vars(squares_of(last, sample, fold))
            return Ending(**squares, distances=distances, displacements=displacements)

        return [self.folder.remember(f"ending-{digest(rank, recipe, number)}", Ending, compute)]

    def _displacements(self, model: Model, sample: Sample, fold: Fold) -> np.ndarray:
        front, truth = self.known.fronts[0], sample.only(fold.left_out)
        fields = predictions(model, fold, Distances(sample.distance[fold.seen], front))
        found = displacement(
            front, truth.values[0], truth.distance, np.array(fields), sample.weights
        )
        return np.array(list(vars(found).values()))

    def _errors(self, rank: int, recipes: Sequence[object], k: int) -> list[np.ndarray]:
        sample = self._sample()
        *_, last = models(recipes[k], sample, self.known, rank, self.most_sweeps)
        fields = (form.values(last.a, last.modes) for form in last.forms)
        squares = [sample.squares(j, field) for j, field in enumerate(fields)]
        return [np.sqrt(squares / (sample.sizes(self.known)[: len(squares)] + 1e-300))]
