"""Choose a law by rolling out candidates on what is held out, and fit it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ftr_dask.engine.tasks import run
from ftr_dask.kernels.front import Front
from ftr_dask.kernels.front_fit import bin_sums, fit_front, tanh_like
from ftr_dask.law.candidates import Fold, candidates
from ftr_dask.law.correction import corrected
from ftr_dask.law.regression import Regression, Structure
from ftr_dask.law.rollouts import FittedLaw, RolloutErrors, mean_displacement, rolled_out
from ftr_dask.law.runs import Stretch, TrainingRuns
from ftr_dask.law.samples import Samples
from ftr_dask.law.speed import SpeedLaw, Thickness
from ftr_dask.law.stepping import band_of
from ftr_dask.law.terms import Term
from ftr_dask.messages import log
from ftr_dask.scoring.select import overall
from ftr_dask.scoring.splitters import LastPart, spread

_HELD_OUT_RUNS, _HELD_OUT_END = 2, 0.3
_SHAPE_SNAPSHOTS = 6  # to which each f is fitted
_RESOLVED = 1.0  # cells of half-width; a thinner tanh cannot be stepped
_PROMISING = 2  # times the least error of a sharp front; only such laws are also tried as diffuse
_GAIN = 0.95  # of the errors, for a later candidate to win; much of them is f's, which all share
_GAIN_OF_A_MAP = 0.5  # within one run, where it also takes up what is peculiar to that front


class HeldOut(NamedTuple):
    """A law that is fitted to `train` is rolled out over `test`, and scored at any `rows`."""

    train: tuple[Stretch, ...]
    test: Stretch
    rows: tuple[int, ...] = ()


class Choice(NamedTuple):
    structure: Structure = Structure((Term(),))
    thickness: Thickness = Thickness.SHARP


class Chosen(NamedTuple):
    """The best `choice`, and its `errors` on each split that chose it."""

    choice: Choice
    errors: list[RolloutErrors]


class EarlierLaw(NamedTuple):
    """The `law` that is being updated, and the `choice` that gave it."""

    law: FittedLaw
    choice: Choice


@dataclass(frozen=True)
class Learner:
    """For a law that `carries_on` its runs, f is that of their last snapshots.

    An `earlier` law keeps its f, and its terms unless others do clearly better on the new runs.
    """

    training: TrainingRuns
    samples: Samples
    carries_on: bool = False
    earlier: EarlierLaw | None = None

    @cached_property
    def stretches(self) -> tuple[Stretch, ...]:
        """Of each run, from its first snapshot with a front on."""
        runs, firsts, _ = self.samples.gap.T
        whole = [self.training.whole[k] for k in np.unique(runs)]
        return tuple(own._replace(first=int(firsts[runs == own.run].min())) for own in whole)

    def splits(self, stretches: Sequence[Stretch]) -> list[HeldOut]:
        """Without a run, or without the end of the only one, unless that is too short."""
        if len(stretches) > 1:
            return _leaving_out(stretches, [*filter(self.has_snapshots, stretches)])
        if not self.has_snapshots(stretches[0]):
            return []
        ((number, first, last),) = stretches
        ages = self.training.runs[number].ages[first : last + 1]
        (split,) = LastPart((_HELD_OUT_END,)).split(ages)
        cut = first + len(split.train) - 1
        found = HeldOut((Stretch(number, first, cut),), Stretch(number, cut, last))
        return [found] * self.can_use(found)

    def has_snapshots(self, stretch: Stretch) -> bool:
        return self.training.runs[stretch.run].has_snapshots

    def can_use(self, split: HeldOut) -> bool:
        return all(len(self.samples.within(own).speeds) for own in (split.train, [split.test]))

    def choose(self, splits: Sequence[HeldOut]) -> Chosen:
        """With no `splits`, a constant speed or the earlier choice."""
        first = self.earlier.choice if self.earlier else Choice()
        if not splits:
            return Chosen(first, [])
        (structures,) = self._each("Trying terms", partial(_structures, self), [splits])
        sharp = [*map(Choice, structures)]
        tried = [*dict.fromkeys([first, *sharp])]
        errors = dict(zip(tried, self.errors(tried, splits)))
        limit = _PROMISING * min(map(_loss, errors.values()))
        if others := [c for own in sharp if _loss(errors[own]) <= limit for c in _diffuse(own)]:
            errors |= zip(others, self.errors(others, splits))
        best = first
        is_one_run = {stretch.run for stretch in splits[0].train} == {splits[0].test.run}
        for choice in sorted(errors, key=lambda choice: structures.index(choice.structure)):
            (terms, map_), loss = choice.structure, _loss(errors[choice])
            names = ", ".join(term.text(self.training.grid.names) or "1" for term in terms)
            log.debug("%s; %s; %s: %.2e", names, map_ or "no map", choice.thickness, loss)
            gain = _GAIN_OF_A_MAP if is_one_run and map_ and not best.structure.map else _GAIN
            best = choice if loss < gain * _loss(errors[best]) else best
        return Chosen(best, errors[best])

    def errors(
        self, choices: Sequence[Choice], splits: Sequence[HeldOut]
    ) -> list[list[RolloutErrors]]:
        """By choice and by split."""
        shapes = {split: self._fronts(split.train) for split in splits}
        trials = [(choice, split) for choice in choices for split in splits]
        found = self._each("Rolling out", partial(_errors, self, shapes), trials)
        return [found[k : k + len(splits)] for k in range(0, len(found), len(splits))]

    def displacement(self, choice: Choice, split: HeldOut) -> float:
        """How far the front lies from its true place, in the mean over a rollout."""
        work = partial(mean_displacement, self.training, self.fit(choice, split.train))
        return self._each("", work, [split.test])[0]

    def fit(self, choice: Choice, stretches: Sequence[Stretch]) -> FittedLaw:
        work = partial(_fitted, self, stretches, self._fronts(stretches))
        return self._each("", work, [choice])[0]

    def regression(self, stretches: Sequence[Stretch]) -> Regression:
        return Regression(self.training, self.samples.within(stretches))

    def _fronts(self, stretches: Sequence[Stretch]) -> list[Front]:
        """Each variable's f of the signed distance, from snapshots that lie evenly in time."""
        if self.earlier:
            return self.earlier.law.fronts
        training, cell, rows = self.training, self.training.grid.cell, []
        for number, first, last in stretches:
            ages = training.runs[number].ages
            wanted = np.linspace(ages[last], ages[first], _SHAPE_SNAPSHOTS, endpoint=False)
            found = ages.searchsorted(wanted[: 1 if self.carries_on else None])
            rows += [(number, row) for row in np.unique(found).tolist()]
        rows = [rows[k] for k in spread(np.arange(len(rows)), _SHAPE_SNAPSHOTS)]
        sums = np.sum(self._each("", partial(_shape_sums, training), rows), 0)
        return [
            fit_front(own, cell, (low + high) / 2, (low, high), is_coarse=True)
            if low < high
            else Front(np.array([-cell, cell]), np.array([low, high]))
            for own, (low, high) in zip(sums, training.bounds)
        ]

    def _each(self, label: str, work: Callable[[Any], Any], items: Sequence[Any]) -> Any:
        return run(label, lambda k: [work(items[k])], len(items), local=self.training.is_private)


def _structures(learner: Learner, splits: Sequence[HeldOut]) -> list[Structure]:
    """An update offers none that does worse than the earlier one on old runs' speeds."""

    def folds_of(splits: Sequence[HeldOut]) -> list[Fold]:
        return [Fold(learner.regression(s.train), learner.regression([s.test])) for s in splits]

    if not learner.earlier:
        return candidates(learner.training, folds_of(splits))
    every, kept = sorted([*splits[0].train, splits[0].test]), learner.earlier.choice.structure
    old = folds_of(_leaving_out(every, [s for s in every if not learner.has_snapshots(s)]))
    found = dict.fromkeys([kept, *candidates(learner.training, folds_of(splits) + old)])
    losses = [sum(fold.test.loss(fold.train.fit(own)) for fold in old) for own in found]
    return [own for own, loss in zip(found, losses) if _GAIN * loss <= losses[0]]


def _leaving_out(stretches: Sequence[Stretch], eligible: Sequence[Stretch]) -> list[HeldOut]:
    inner = eligible[1:-1] if len(eligible) > 3 else eligible  # sweeps come in order
    tests = [inner[k] for k in spread(np.arange(len(inner)), _HELD_OUT_RUNS)]
    return [HeldOut(tuple(s for s in stretches if s != test), test) for test in tests]


def _diffuse(sharp: Choice) -> list[Choice]:
    """Only a law with a curvature has a diffuse front."""
    terms, map_ = sharp.structure
    varies = bool(map_) or any(term.factors for term in terms)
    kinds = [Thickness.DIFFUSE, *[Thickness.VARYING] * varies]
    return [Choice(sharp.structure, k) for k in kinds if any(term.is_curvature for term in terms)]


def _loss(errors: Sequence[RolloutErrors]) -> float:
    return float(overall(np.mean([own.relative(own.squares) for own in errors], 0)))


def _errors(
    learner: Learner, shapes: dict[HeldOut, list[Front]], trial: tuple[Choice, HeldOut]
) -> RolloutErrors:
    choice, split = trial
    law = _fitted(learner, split.train, shapes[split], choice)
    return rolled_out(learner.training, law, split.test, split.rows)


def _fitted(
    learner: Learner, stretches: Sequence[Stretch], fronts: list[Front], choice: Choice
) -> FittedLaw:
    earlier = learner.earlier
    if earlier and choice == earlier.choice and not any(map(learner.has_snapshots, stretches)):
        return earlier.law
    regression, grid = learner.regression(stretches), learner.training.grid
    speed, profile = regression.fit(choice.structure), tanh_like(fronts[0])
    if earlier and earlier.choice.thickness is not Thickness.SHARP:
        profile = earlier.law.speed.profile
    plain = tuple(term for term in speed.terms if not term.is_curvature)
    is_damped = regression.mobility(speed) > 0
    if plain != speed.terms and not is_damped:  # a negative mobility would be ill-posed
        speed = regression.fit(choice.structure._replace(terms=plain))
    speed = replace(speed, interval=float(np.median(np.diff(regression.samples.ages))))
    is_resolved = profile.half_width >= _RESOLVED * grid.cell and profile.above > profile.below
    if choice.thickness is Thickness.SHARP or not (is_resolved and is_damped):
        return FittedLaw(speed, fronts)
    usual = regression.usual_speed(speed)
    speed = replace(speed, thickness=choice.thickness, profile=profile, usual_speed=usual)
    speed = corrected(speed, learner.training, regression.samples)
    return FittedLaw(speed, [_tanh_within_the_band(speed, band_of(speed, grid).reach), *fronts[1:]])


def _tanh_within_the_band(speed: SpeedLaw, reach: float) -> Front:
    support, profile = np.linspace(-0.999 * reach, 0.999 * reach, 257), speed.profile
    values = profile.values(support / profile.half_width)
    values[[0, -1]] = profile.below, profile.above
    return Front(profile.centre + support, values)


def _shape_sums(training: TrainingRuns, snapshot: tuple[int, int]) -> np.ndarray:
    (number, row), grid = snapshot, training.grid
    phi = grid.distance(training.lead(number, row), training.threshold)
    read = training.runs[number].read
    return np.stack(
        [
            bin_sums(phi, grid.to_nodes(read(variable, [row])[0]), grid.cell, sum(bounds) / 2)
            for variable, bounds in enumerate(training.bounds)
        ]
    )
