"""How well a family predicts: each run from the others, beside POD with the same treatment."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ftr_dask import progress
from ftr_dask.engine.layout import strips
from ftr_dask.engine.reduction import combined
from ftr_dask.engine.scratch import digest
from ftr_dask.engine.tasks import run
from ftr_dask.field.domains.points import Points
from ftr_dask.fitting.cross_validation.displacement import Displacement, displacement
from ftr_dask.fitting.film import spread
from ftr_dask.fitting.fitted import Fitted
from ftr_dask.fitting.ingest import Snapshots
from ftr_dask.fitting.level_set import LevelSet
from ftr_dask.fitting.measure import measure
from ftr_dask.fitting.pictures import Predicted, pictures
from ftr_dask.fitting.publish import Findings
from ftr_dask.fitting.truncate import Problem
from ftr_dask.fitting.validate import LeftOut, Refit, fit_without
from ftr_dask.form.misfit import misfit, squared_norms
from ftr_dask.form.monotone import Monotony, largest_falls
from ftr_dask.form.one_front import front_of
from ftr_dask.kernels.front import Front
from ftr_dask.messages import InputError
from ftr_dask.predict import centring
from ftr_dask.predict.choice import (
    Judge,
    Plan,
    at_places,
    best_plan,
    judge_of,
    locator_of,
    whole_modes,
)
from ftr_dask.predict.design import Series
from ftr_dask.predict.schemes import Run, blend, rows_covered
from ftr_dask.predict.space import Space, by_centrality
from ftr_dask.predict.uncertainty import Uncertainty

_MOST_REFITS = 6  # under `validate`, where each run that is left out costs a whole fit
_MOST_LEFT_OUT = 24  # more would tell little more of the error
_FEW_RUNS, _GROUPS = 8, 4  # of more runs, so many groups each share a scheme that none has seen
_NO_RETREAT = 0.05  # of the range; noise and a solver's overshoots fall back by less
_KEYS = ("error", "modes_share", "interpolation_share", "pod_error", "scheme_share")


class _Trial(NamedTuple):
    """A run that was left out: the figures `_KEYS` for each variable, and its prediction."""

    figures: np.ndarray
    predicted: Predicted
    displacement: Displacement


@dataclass(frozen=True)
class _Figures:
    figures: np.ndarray
    displacement: np.ndarray


class _Gauge(NamedTuple):
    """The lead's signed `distance`, and its `front` as a function of that."""

    distance: Points
    front: Front


@dataclass(frozen=True)
class _Comparison:
    """By variable, the `squares` of a prediction's error and the `sizes` of the truth."""

    squares: np.ndarray
    sizes: np.ndarray
    displacement: Displacement

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(self.squares / np.where(self.sizes, self.sizes, 1))


@dataclass(frozen=True)
class _Knowledge:
    """What the model `fitted` knows of the runs: its own, and each variable's POD's.

    It has any `centres` of their first fronts.
    """

    fitted: Fitted
    runs: dict[int, Run]
    linear: list[dict[int, Run]]
    centres: dict[int, np.ndarray] | None
    judge: Judge

    @classmethod
    def of(cls, fitted: Fitted, problem: Problem, space: Space) -> "_Knowledge":
        snapshots, series = problem.snapshots, Series.of(space, problem.snapshots)
        rows, centres = np.arange(snapshots.q.height), None
        each = [fitted.factors, *[outcome.pod.factors() for outcome in fitted.outcomes]]
        runs, *linear = [series.runs(rows, factors.coefficients) for factors in each]
        size = fitted.factors.height * fitted.factors.layout.edges[-1]
        if 3 <= len(runs) <= centring.MOST_RUNS and size <= centring.MOST_MODE_VALUES:
            centres = _centres(problem, series)
        return cls(fitted, runs, linear, centres, judge_of(fitted, snapshots, space, centres))

    def plans(self, space: Space, without: list[int]) -> list[Plan]:
        """The model's, and then each POD's, chosen `without` some runs."""
        judges = [self.judge, *[Judge.plain(self.fitted.rank)] * len(self.linear)]
        return [
            best_plan(space, {k: own for k, own in runs.items() if k not in without}, judge)
            for runs, judge in zip([self.runs, *self.linear], judges)
        ]


def _centres(problem: Problem, series: Series) -> dict[int, np.ndarray] | None:
    """None unless they differ by more than a cell."""
    snapshots, level_set = problem.snapshots, problem.level_set
    jump = float(np.ptp(snapshots.survey.bounds))
    locator = locator_of(snapshots)
    centres = centring.first_centres(snapshots.q, series.run, locator, level_set.threshold, jump)
    return (
        centres
        if centres and np.ptp(list(centres.values()), axis=0).max() > level_set.unit
        else None
    )


def measure_family(space: Space, model: Fitted, problem: Problem, refit: Refit) -> list[Findings]:
    """The findings of any fit, with the family's scheme and its errors on runs left out."""
    snapshots, findings = problem.snapshots, measure(model, problem, refit)
    series, known = Series.of(space, snapshots), _Knowledge.of(model, problem, space)
    plan, strict = best_plan(space, known.runs, known.judge), snapshots.settings.hold_out
    order, inside = by_centrality(plan.space.places)
    order = order[:_MOST_REFITS] if strict else spread(order, _MOST_LEFT_OUT)
    count = len(order) if strict or len(inside) <= _FEW_RUNS else _GROUPS
    groups = [order[k::count].tolist() for k in range(count)]
    figures, shown = np.full((len(inside), len(findings), len(_KEYS)), np.nan), None

    moved: dict[int, Displacement] = {}

    def refitted(k: int) -> _Figures:
        second, training = fit_without(problem, np.flatnonzero(series.run == k), model.rank, refit)
        blind = _Knowledge.of(second, training, space)
        trial = _left_out(
            series, problem, k, blind, blind.plans(space, []), plan, training.level_set
        )
        training.snapshots.work.scratch.discard()
        return _Figures(trial.figures, np.array(list(vars(trial.displacement).values())))

    with progress.track("Leaving runs out", len(order)) as advance:
        for group in groups:
            plans = known.plans(space, group) if not (strict and shown) else []
            for k in group:
                if plans:
                    trial = _left_out(series, problem, k, known, plans, plan, None)
                    figures[k], shown = trial.figures, shown or trial
                    moved[k] = trial.displacement
                if strict:
                    name = digest(k, model.rank, plan.scheme, plan.space.scales, space.values)
                    found = problem.folder.remember(name, _Figures, partial(refitted, k))
                    figures[k], moved[k] = found.figures, Displacement(*found.displacement)
                advance()

    assert shown is not None
    left_out = [_as_attrs(figures[:, k], inside) for k in range(len(findings))]
    worst = max(left_out, key=lambda found: found["typical"]["error"])
    family: dict[str, Any] = {
        "parameters": space.parameters,
        "scales": plan.space.scales,
        "scheme": plan.scheme[:2],
        "progress": series.progress(np.arange(snapshots.q.height)),
        "modes_saw_the_run": not strict,
        "shown": int(order[0]),
        "next": Uncertainty.of(plan, [*known.runs.values()], worst).next_values(),
    }
    if plan.scheme.is_centred and known.centres:  # the pictures cannot move the modes
        family["centres"] = np.array(list(known.centres.values()))
    else:
        drawn = pictures(model, snapshots, problem.level_set.phi, shown.predicted)
        findings = [
            replace(found, diagnostics=_with_prediction(found.diagnostics, more.stills))
            for found, more in zip(findings, drawn)
        ]
    usual = [k for k in moved if inside[k]] or list(moved)
    # Between states that vary, no one value marks the front.
    if front_of(model.lead.form) and (shift := combined(moved[k] for k in usual).attrs()):
        findings[0] = replace(findings[0], attrs=findings[0].attrs | {"front_displacement": shift})
    return [
        replace(
            found, attrs=found.attrs | {"family": family, "left_out": own, "monotony": monotony}
        )
        for found, own, monotony in zip(findings, left_out, _monotonies(model, snapshots, series))
    ]


def _monotonies(model: Fitted, snapshots: Snapshots, series: Series) -> list[Monotony | None]:
    """For each variable that only rises or only falls. The slack leaves the fitted runs alone."""
    work = partial(_falls, model, snapshots, series.run)
    found: list[Monotony | None] = []
    falls = np.max(run("", work, snapshots.q.layout.slabs), axis=0)
    for (data, _), (true, fitted) in zip(snapshots.variables, falls):
        side, jump = int(true.argmin()), np.ptp(data.bounds)
        is_monotone = true[side] < _NO_RETREAT * jump < true[1 - side]
        found.append(Monotony(1 - 2 * side, float(fitted[side])) if is_monotone else None)
    return found


def _falls(model: Fitted, snapshots: Snapshots, runs: np.ndarray, slab: int) -> list[np.ndarray]:
    """(variables, 2, 2): the `largest_falls` of the data and of the model, within any one run."""
    modes, a = model.factors.read(slab), model.factors.coefficients
    out = np.zeros((len(model.outcomes), 2, 2))
    for falls, (_, q), outcome in zip(out, snapshots.variables, model.outcomes):
        values = q.read(slab)
        for rows in np.split(np.arange(len(runs)), np.flatnonzero(np.diff(runs)) + 1):
            for strip in strips(values):
                pair = values[rows, strip], outcome.form.values(a[rows], modes[:, strip])
                np.maximum(falls, [*map(largest_falls, pair)], out=falls)
    return [out]


def _left_out(
    series: Series,
    problem: Problem,
    k: int,
    known: _Knowledge,
    plans: list[Plan],
    final: Plan,
    level_set: LevelSet | None,
) -> _Trial:
    """Predict run `k` by the `plans`. With a `level_set`, what is `known` has not seen it.

    The family's `final` plan was chosen with this run, so it serves only for the last figure.
    """
    snapshots, gauge = problem.snapshots, _Gauge(problem.level_set.phi, problem.fronts[0])
    fitted, own = known.fitted, np.flatnonzero(series.run == k)
    others = [run for number, run in known.runs.items() if number != k]
    own = own[rows_covered(Run(np.zeros(0), series.times[own], own, own), others)]
    if not len(own):
        raise InputError(
            f"Run {k + 1} has no snapshot within the time that the others share. Leave it out."
        )
    left_out = LeftOut(snapshots, fitted, own)

    def terms(runs: dict[int, Run], plan: Plan) -> np.ndarray:
        others = [run for number, run in at_places(runs, plan.space).items() if number != k]
        return blend(others, plan.scheme, plan.space.places[k], series.times[own]).terms(others)

    def compared(plan: Plan) -> _Comparison:
        mover = None
        if plan.scheme.is_centred and known.centres:
            numbers, places = [number for number in known.runs if number != k], plan.space.places
            centres = np.array([known.centres[number] for number in numbers])
            shifts = centring.shifts_for(places[numbers], centres, places[k])
            mover = centring.Mover(locator_of(snapshots), shifts)
        work = partial(_compared, left_out, gauge, mover, terms(known.runs, plan))
        return run("", work, snapshots.q.layout.slabs)

    found = compared(plans[0])
    errors = found.errors
    best = left_out.projected(level_set) if level_set else fitted.factors.coefficients[own]
    floors, theirs, vectors = np.array(left_out.errors(best)), [], []
    for variable, outcome in enumerate(fitted.outcomes):
        linear, a = outcome.pod.factors(), terms(known.linear[variable], plans[1 + variable]).sum(1)
        theirs.append(left_out.pod_error(variable, linear, a))
        vectors.append(a @ np.linalg.lstsq(linear.coefficients, outcome.pod.vectors)[0])
    by_scheme = errors if plans[0] == final else compared(final).errors
    rest, scheme_rest = np.sqrt((np.array([errors, by_scheme]) ** 2 - floors**2).clip(0))
    return _Trial(
        np.column_stack([errors, floors, rest, theirs, scheme_rest]),
        Predicted(own, terms(known.runs, plans[0]).sum(1), vectors),
        found.displacement,
    )


def _compared(
    left_out: LeftOut, gauge: _Gauge, mover: centring.Mover | None, terms: np.ndarray, slab: int
) -> _Comparison:
    """For the `terms` (times, runs, n) of runs that may be moved."""
    snapshots, fitted, weights = (
        left_out.snapshots,
        left_out.fitted,
        left_out.snapshots.q.weights(slab),
    )
    forms = [outcome.form for outcome in fitted.outcomes]
    if mover:
        a, forms = terms.reshape(len(terms), -1), centring.for_each_run(forms, terms.shape[1])
        modes, points = whole_modes(snapshots, fitted.factors), snapshots.q.indices(slab)
    else:
        a, modes = terms.sum(1), fitted.factors.read(slab)
    values = [q.only(left_out.rows).read(slab) for _, q in snapshots.variables]
    references = [data.reference for data, _ in snapshots.variables]
    distance, parts = gauge.distance.only(left_out.rows).read(slab), []
    for strip in strips(values[0]):
        basis = mover.at(modes, points[strip]) if mover else modes[:, strip]
        own = None if weights is None else weights[strip]
        fields = [form.values(a, basis) for form in forms]
        squares = [
            misfit(q[:, strip], field, own).squares.sum() for q, field in zip(values, fields)
        ]
        sizes = [squared_norms(q[:, strip], q0, own).sum() for q, q0 in zip(values, references)]
        moved = displacement(gauge.front, values[0][:, strip], distance[:, strip], fields[0], own)
        parts.append(_Comparison(np.array(squares), np.array(sizes), moved))
    return combined(parts)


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


def _with_prediction(fitted: xr.Dataset, predicted: xr.Dataset) -> xr.Dataset:
    names = ("shown", "data", "ftr_error", "pod_error")
    return fitted.assign(
        {f"left_out_{name}": predicted[name].rename(snapshot="left_out") for name in names}
    )
