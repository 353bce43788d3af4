"""Make a fitted model a family: choose how it predicts, and predict each run from the others."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ftr_dask import progress
from ftr_dask.engine.layout import strips
from ftr_dask.engine.matrix import Matrix, by_strips, map_reduce
from ftr_dask.engine.reduction import combined, maximised
from ftr_dask.engine.scratch import digest
from ftr_dask.fitting.cross_validation.displacement import Displacement, displacement
from ftr_dask.fitting.cross_validation.estimate import not_cross_validated
from ftr_dask.fitting.film import spread
from ftr_dask.fitting.pictures import Predicted, pictures
from ftr_dask.fitting.problem import Problem
from ftr_dask.fitting.solve import Solution
from ftr_dask.fitting.validation import Trained, errors_of, fit_without
from ftr_dask.form.base import Evaluator, Form
from ftr_dask.form.monotone import Monotony, largest_falls
from ftr_dask.kernels.front import Front
from ftr_dask.messages import InputError
from ftr_dask.model.expansion import Expansion
from ftr_dask.predict import centring
from ftr_dask.predict.choice import PredictionPlan, SampledModes, best_plan, sampled_modes
from ftr_dask.predict.design import SnapshotIndex
from ftr_dask.predict.predictor import Predictor
from ftr_dask.predict.schemes import Run, rows_covered
from ftr_dask.predict.space import Space, by_centrality
from ftr_dask.predict.uncertainty import Uncertainty
from ftr_dask.rom.model import HeldDiagnostics, ReducedModel, Runs, Variable
from ftr_dask.scoring.splitters import LeaveRunsOut

_MAX_REFITS = 6  # under `validate`, where each run that is left out costs a whole fit
_MAX_LEFT_OUT = 24  # more would tell little more of the error
_FEW_RUNS, _GROUPS = 8, 4  # of more runs, so many groups each share a scheme that none has seen
_NO_RETREAT = 0.05  # of the range; noise and a solver's overshoots fall back by less
_KEYS = ("error", "modes_share", "interpolation_share", "pod_error", "scheme_share")


@dataclass(frozen=True)
class _RunScores:
    """Of a run that was left out: the `figures` (variables, `_KEYS`), and its `Displacement`."""

    figures: np.ndarray
    displacement: np.ndarray


class _Unplanned(NamedTuple):
    """A model of several `runs` that has no plan yet, with its `modes` to choose one by."""

    rom: ReducedModel
    series: SnapshotIndex
    runs: dict[int, Run]
    modes: SampledModes
    centres: dict[int, np.ndarray] | None = None

    def plan(self, without: list[int]) -> PredictionPlan:
        runs = {k: run for k, run in self.runs.items() if k not in without}
        return best_plan(self.series.space, runs, self.modes)

    def planned(self, plan: PredictionPlan) -> ReducedModel:
        centres = None
        if plan.scheme.is_centred and self.centres:  # one that this model lacks is never used
            some = next(iter(self.centres.values()))
            centres = [self.centres.get(k, some).tolist() for k in range(len(plan.space.values))]
        progress = self.series.progress(np.arange(len(self.series.run))).tolist()
        runs = Runs(plan.space.parameters, plan.space.scales, plan.scheme[:2], progress, centres)
        return replace(self.rom, runs=runs)

    def predicted(self, plan: PredictionPlan, k: int, times: np.ndarray) -> Expansion:
        """The run `k`, from the others."""
        others = {number: run for number, run in self.runs.items() if number != k}
        return Predictor(self.planned(plan), others).expansion(plan.space.places[k], times)


def _unplanned(trained: Trained, space: Space) -> list[_Unplanned]:
    """The model, and then each variable's POD."""
    rom, problem = trained.model, trained.problem
    series, rows = SnapshotIndex.of(space, problem.snapshots), np.arange(len(rom.coefficients))
    runs, centres = series.runs(rows, rom.coefficients), None
    size = rom.modes.height * rom.modes.layout.edges[-1]
    if 3 <= len(runs) <= centring.MAX_RUNS and size <= centring.MAX_MODE_VALUES:
        centres = _centres(trained, series)
    pairs = zip(rom.variables, problem.snapshots.variables)
    variables = [replace(v, monotony=_monotony(rom, v, q, series.run)) for v, (_, q) in pairs]
    modes, linear = sampled_modes(rom, space, centres), SampledModes.orthonormal(rom.rank)
    pods = [
        _Unplanned(p, series, series.runs(rows, p.coefficients), linear) for p in trained.pods()
    ]
    return [_Unplanned(replace(rom, variables=variables), series, runs, modes, centres), *pods]


def _centres(trained: Trained, series: SnapshotIndex) -> dict[int, np.ndarray] | None:
    """Of each run's first front. None unless they differ by more than a cell."""
    rom, level_set, q = trained.model, trained.problem.level_set, trained.problem.snapshots.q
    jump = float(np.ptp(rom.lead.bounds))
    found = centring.first_centres(q, series.run, rom.locator, level_set.threshold, jump)
    return found if found and np.ptp([*found.values()], axis=0).max() > level_set.unit else None


def _monotony(
    rom: ReducedModel, variable: Variable, q: Matrix, runs: np.ndarray
) -> Monotony | None:
    """If the variable only rises or only falls. The slack leaves the fitted runs as they are."""
    work = partial(_falls, variable.form, rom.coefficients, runs)
    true, fitted = map_reduce("", work, q, rom.modes).falls
    side = int(true.argmin())
    is_monotone = true[side] < _NO_RETREAT * np.ptp(variable.bounds) < true[1 - side]
    return Monotony(1 - 2 * side, float(fitted[side])) if is_monotone else None


@dataclass(frozen=True)
class _Falls:
    """The `largest_falls` of the data and of the model, within any one run."""

    falls: np.ndarray = maximised()


def _falls(
    form: Form, a: np.ndarray, runs: np.ndarray, _: object, q: np.ndarray, modes: np.ndarray
) -> _Falls:
    falls = np.zeros((2, 2))
    for rows in np.split(np.arange(len(runs)), np.flatnonzero(np.diff(runs)) + 1):
        for strip in strips(values := q[rows]):
            pair = values[:, strip], form.values(a[rows], modes[:, strip])
            falls = np.maximum(falls, [*map(largest_falls, pair)])
    return _Falls(falls)


def as_a_family(
    space: Space, model: ReducedModel, solution: Solution, problem: Problem
) -> ReducedModel:
    """With its scheme, and its errors on runs that are left out."""
    trained, is_strict = Trained(model, solution, problem), problem.snapshots.settings.hold_out
    models = _unplanned(trained, space)
    family, plan = models[0], models[0].plan([])
    order, inside = by_centrality(plan.space.places)
    order = order[:_MAX_REFITS] if is_strict else spread(order, _MAX_LEFT_OUT)
    count = len(order) if is_strict or len(inside) <= _FEW_RUNS else _GROUPS
    scores: dict[int, _RunScores] = {}
    left_out = partial(_LeftOut.of, problem, family.series)

    def refitted(k: int) -> _RunScores:
        (split,) = LeaveRunsOut(family.series.run, [np.array([k])]).split(family.series.times)
        blind = _unplanned(second := fit_without(problem, split, model.rank), space)
        run = left_out(k, blind[0].runs)
        best = second.projected(run.truths, run.rows)
        found = run.scores(blind, [own.plan([]) for own in blind], plan, best)
        second.problem.snapshots.work.scratch.discard()
        return found

    with progress.track("Leaving runs out", len(order)) as advance:
        for group in (order[k::count].tolist() for k in range(count)):
            if not (is_strict and scores):
                plans = [own.plan(group) for own in models]
            if not scores:
                shown = left_out(group[0], family.runs).for_pictures(models, plans, solution)
            for k in group:
                if is_strict:
                    name = digest(k, model.rank, plan.scheme, plan.space.scales, space.values)
                    scores[k] = problem.folder.remember(name, _RunScores, partial(refitted, k))
                else:
                    run = left_out(k, family.runs)
                    scores[k] = run.scores(models, plans, plan, model.coefficients[run.rows])
                advance()

    model = _with_scores(family.planned(plan), scores, inside)
    if not plan.scheme.is_centred:  # the pictures cannot move the modes
        drawn = zip(model.variables, pictures(solution, problem, shown))
        model = replace(model, variables=[_with_prediction(v, more.stills) for v, more in drawn])
    assert model.runs
    worst = max(
        (v.scores["left_out"] for v in model.variables), key=lambda s: s["typical"]["error"]
    )
    next_run = Uncertainty.of(plan, [*family.runs.values()], worst).next_values()
    runs = replace(model.runs, next=next_run, modes_saw_the_run=not is_strict, shown=int(order[0]))
    return replace(model, runs=runs)


@dataclass(frozen=True)
class _LeftOut:
    """The `rows` of the run `k`, at the `times` that the other runs cover."""

    problem: Problem
    k: int
    rows: np.ndarray
    times: np.ndarray

    @classmethod
    def of(
        cls, problem: Problem, series: SnapshotIndex, k: int, runs: dict[int, Run]
    ) -> "_LeftOut":
        rows, others = np.flatnonzero(series.run == k), [r for j, r in runs.items() if j != k]
        rows = rows[rows_covered(Run(np.zeros(0), series.times[rows], rows, rows), others)]
        if not len(rows):
            raise InputError(
                f"Run {k + 1} has no snapshot within the time that the others share. Leave it out."
            )
        return cls(problem, k, rows, series.times[rows])

    @property
    def truths(self) -> list[Matrix]:
        return [q.only(self.rows) for _, q in self.problem.snapshots.variables]

    def scores(
        self,
        models: list[_Unplanned],
        plans: list[PredictionPlan],
        final: PredictionPlan,
        best: np.ndarray,
    ) -> _RunScores:
        """Of the model and its PODs by their `plans`, and of the model's `best` coefficients.

        The family's `final` plan was chosen with this run, so it serves only for the last figure.
        """
        (family, *pods), truths = models, self.truths

        def errors(model: _Unplanned, plan: PredictionPlan, truths: list[Matrix]) -> np.ndarray:
            return model.predicted(plan, self.k, self.times).score(model.rom, truths).errors[0]

        expansion = family.predicted(plans[0], self.k, self.times)
        ours, floors = (
            expansion.score(family.rom, truths).errors[0],
            errors_of(family.rom, best, truths),
        )
        theirs = [errors(pod, plan, [q])[0] for pod, plan, q in zip(pods, plans[1:], truths)]
        by_final = ours if plans[0] == final else errors(family, final, truths)
        rest, final_rest = np.sqrt((np.array([ours, by_final]) ** 2 - floors**2).clip(0))
        form, a = expansion.evaluators(family.rom)[0], expansion.coefficients.values
        work = partial(by_strips, partial(_displacement, self.problem.fronts[0], form, a))
        distance = self.problem.level_set.phi.only(self.rows)
        moved = map_reduce("", work, truths[0], distance, expansion.basis(family.rom))
        figures = np.column_stack([ours, floors, rest, theirs, final_rest])
        return _RunScores(figures, np.array(list(vars(moved).values())))

    def for_pictures(
        self, models: list[_Unplanned], plans: list[PredictionPlan], solution: Solution
    ) -> Predicted:
        found = [model.predicted(plan, self.k, self.times) for model, plan in zip(models, plans)]
        ours, *theirs = (own.coefficients.values[:, : own.mode_count] for own in found)
        ours = ours.reshape(len(ours), -1, models[0].rom.modes.height).sum(1)
        vectors = [
            a @ np.linalg.lstsq(model.rom.coefficients, pod.vectors)[0]
            for a, model, pod in zip(theirs, models[1:], solution.pods)
        ]
        return Predicted(self.rows, ours, vectors)


def _displacement(
    front: Front, form: Evaluator, a: np.ndarray, weights: np.ndarray | None, *blocks: np.ndarray
) -> Displacement:
    q, distance, modes = blocks
    return displacement(front, q, distance, form.values(a, modes), weights)


def _with_scores(
    rom: ReducedModel, scores: dict[int, _RunScores], inside: np.ndarray
) -> ReducedModel:
    figures = np.full((len(inside), len(rom.variables), len(_KEYS)), np.nan)
    figures[list(scores)] = [found.figures for found in scores.values()]
    each = [{"left_out": _as_attrs(figures[:, k], inside)} for k in range(len(rom.variables))]
    usual = [k for k in scores if inside[k]] or list(scores)
    moved = combined(Displacement(*scores[k].displacement) for k in usual).attrs()
    if moved and rom.lead.form.profile:  # between states that vary, no one value marks the front
        each[0]["front_displacement"] = moved
    if rom.runs and rom.runs.centres:
        each = [own | not_cross_validated("it cannot move runs to a common centre") for own in each]
    return replace(rom, variables=[*map(Variable.with_scores, rom.variables, each)])


def _as_attrs(figures: np.ndarray, inside: np.ndarray) -> dict[str, Any]:
    """Each run's figures, and the typical ones: of those between the others, if any are."""
    measured = ~np.isnan(figures[:, 0])
    usual = measured & inside if (measured & inside).any() else measured
    each = {
        key: [None if np.isnan(v) else v for v in column]
        for key, column in zip(_KEYS, figures.T.tolist())
    }
    typical = dict(zip(_KEYS, np.sqrt((figures[usual] ** 2).mean(0))))
    return each | {
        "typical": typical,
        "inside": bool((measured & inside).any()),
        "extrapolated": ~inside,
    }


def _with_prediction(variable: Variable, stills: xr.Dataset) -> Variable:
    names, held = ("shown", "data", "ftr_error", "pod_error"), variable.diagnostics
    more = {f"left_out_{name}": stills[name].rename(snapshot="left_out") for name in names}
    return replace(variable, diagnostics=HeldDiagnostics(held.arrays.assign(more), held.film))
