"""The errors of a run that is predicted by a model which was fitted without it.

The modes, f and the scheme are all found again without the run. On a subsample of the points, that
takes one short task. A scheme that moves the modes needs all points, and so a whole fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ftr_dask.engine.matrix import Matrix, by_strips, map_reduce
from ftr_dask.fitting.cross_validation.displacement import Displacement, displacement
from ftr_dask.fitting.estimators import Estimator, SharedFront, final
from ftr_dask.fitting.lowrank.subsample import Draw, Subsample, in_memory, subsample
from ftr_dask.fitting.problem import Problem
from ftr_dask.fitting.solve import Solution
from ftr_dask.fitting.solver.prior import InitialFronts
from ftr_dask.fitting.training import Sample
from ftr_dask.fitting.validation import errors_of
from ftr_dask.form.base import Evaluator
from ftr_dask.kernels.front import Front
from ftr_dask.messages import InputError
from ftr_dask.model.transform import Observation, nonlinear_fit
from ftr_dask.predict.choice import PredictionPlan
from ftr_dask.predict.design import SnapshotIndex
from ftr_dask.predict.schemes import AT_EQUAL_TIMES, Run, at_places, predicted, rows_covered
from ftr_dask.predict.unplanned import Unplanned
from ftr_dask.rom.assembly import Part, assembled
from ftr_dask.rom.model import HeldDiagnostics, ReducedModel, Variable
from ftr_dask.rom.motion import Motion
from ftr_dask.rom.whole_snapshots import WholeSnapshots
from ftr_dask.scoring.score import drift, score
from ftr_dask.scoring.splitters import Split


class LeftOutRun(NamedTuple):
    """The run `k`, with the `split` that leaves it out, and the `times` of its test rows."""

    k: int
    split: Split
    times: np.ndarray

    @classmethod
    def of(cls, index: SnapshotIndex, k: int, group: np.ndarray, rows: np.ndarray) -> "LeftOutRun":
        """Among the `rows`, without the `group` of runs. It is tested within the others' span."""
        train, test = rows[~np.isin(index.run[rows], group)], rows[index.run[rows] == k]
        others = list(index.runs(train, train).values())
        test = test[rows_covered(Run(np.zeros(0), index.times[test], test, test), others)]
        if not len(test):
            raise InputError(
                f"Run {k + 1} has no snapshot within the time that the others share. Leave it out."
            )
        return cls(k, Split(train, test), index.times[test])

    def predicted(self, index: SnapshotIndex, plan: PredictionPlan, a: np.ndarray) -> np.ndarray:
        """(test, n), from the coefficients `a` (train, n)."""
        runs = at_places(index.runs(self.split.train, a), plan.space)
        return predicted([*runs.values()], plan.scheme, plan.space.places[self.k], self.times)


@dataclass(frozen=True)
class PredictionErrors:
    """By variable: the `errors`, and the `modes_shares` that the best coefficients would leave.

    `moved` has the parts of the lead's `Displacement`. The errors `with_the_scheme` are those of
    the same modes with the family's own scheme, which was chosen with this run. The `drifts` are
    the largest of a transported variable's integral.
    """

    errors: np.ndarray
    modes_shares: np.ndarray
    moved: np.ndarray
    with_the_scheme: np.ndarray
    drifts: np.ndarray


@dataclass(frozen=True)
class BaselineErrors:
    """By variable: of `pod` with its best scheme, and of a `spline` through the runs."""

    pod: np.ndarray
    spline: np.ndarray


class Truth(NamedTuple):
    """Each variable's `values` in a run, and the lead's `distance`, with the `front` of that."""

    values: list[Matrix]
    distance: Matrix
    front: Front | None


def with_variables_of(rom: ReducedModel, variables: Sequence[Variable]) -> ReducedModel:
    """A `rom` as the solver gives it, with the limits and the labels of those `variables`."""
    each = [replace(v, form=f.within(v.form.value_range)) for v, f in zip(variables, rom.forms)]
    return replace(rom, variables=each)


def prediction_errors(
    model: Unplanned, run: LeftOutRun, truth: Truth, plan: PredictionPlan
) -> PredictionErrors:
    """Of a `model` that has not seen the `run`, for a family with that `plan`."""
    rom, is_centred = model.rom, plan.scheme.is_centred
    expansion = model.predicted(model.plan(is_centred), run.k, run.times)
    errors = expansion.score(rom, truth.values).errors[0]
    with_the_scheme = model.predicted(plan, run.k, run.times).score(rom, truth.values).errors[0]
    a, moved = expansion.coefficients.values, np.zeros(3)
    if is_centred or rom.has_transport:  # moved modes hold a run as well as they hold their own
        shares = np.array([variable.frobenius_error for variable in rom.variables])
    else:
        scales = [1 / (np.ptp(variable.bounds) or 1) ** 2 for variable in rom.variables]
        observed = [*map(Observation, truth.values, rom.forms, scales)]
        best = nonlinear_fit(observed, rom.modes, a[:, : expansion.mode_count])
        shares = errors_of(rom, best, truth.values)
    forms, rows = expansion.evaluators(rom), np.arange(len(a))
    drifts = [
        max(form.each(lambda w, ours, q: drift(q, ours, w), rows, q))
        if isinstance(form, Motion)
        else 0
        for form, q in zip(forms, truth.values)
    ]
    if truth.front and not isinstance(forms[0], WholeSnapshots):
        work = partial(by_strips, partial(_displacement, truth.front, forms[0], a))
        found = map_reduce("", work, truth.values[0], truth.distance, expansion.basis(rom))
        moved = np.array(list(vars(found).values()))
    return PredictionErrors(
        errors, np.minimum(shares, errors), moved, with_the_scheme, np.array(drifts)
    )


def _displacement(
    front: Front, form: Evaluator, a: np.ndarray, weights: np.ndarray | None, *blocks: np.ndarray
) -> Displacement:
    q, distance, modes = blocks
    return displacement(front, q, distance, form.values(a, modes), weights)


class _Refit(NamedTuple):
    """An `estimator`, and what it needs besides its matrices."""

    estimator: Estimator
    initial: InitialFronts


@dataclass(frozen=True)
class SampledFamily:
    """A subsample of the `rows` of a family, on which each of its fits can be done again.

    The `matrices` are those of each of the `refits` in turn: its variables, and its level set.
    """

    matrices: Sequence[Subsample]
    rows: np.ndarray
    refits: Sequence[_Refit]
    variables: Sequence[Variable]
    indices: Sequence[SnapshotIndex]
    rank: int
    max_iterations: int

    @classmethod
    def of(
        cls,
        rom: ReducedModel,
        solution: Solution,
        problem: Problem,
        indices: Sequence[SnapshotIndex],
    ) -> "SampledFamily":
        problems, snapshots = [fit.candidate.problem for fit in solution.fits], problem.snapshots
        rows, matrices = problems[0].cross_validation.folds.rows, problems[0].coarse
        if len(problems) > 1:  # their subsamples have different points
            matrices = [matrix for each in problems for matrix in each.matrices]
        count = snapshots.work.plan.validation_points(len(rows))
        draw = Draw(count, snapshots.statistics.points, rows, snapshots.settings.seed + 2)
        keys = [each.level_set.key for each in problems]
        return cls(
            subsample(matrices, draw, problem.folder.child("left-out", count, rows, keys)),
            rows,
            [
                _Refit(fit.candidate.estimator, fit.candidate.problem.initial)
                for fit in solution.fits
            ],
            [replace(variable, diagnostics=HeldDiagnostics()) for variable in rom.variables],
            indices,
            rom.rank,
            problem.max_iterations,
        )

    def errors(self, run: LeftOutRun, plan: PredictionPlan) -> PredictionErrors:
        """Call it in a task."""
        training, tests = self._samples(run.split.train), self._samples(run.split.test)
        rank, parts = min(self.rank, len(run.split.train)), list[Part]()
        for (estimator, _), sample in zip(self.refits, training):
            if isinstance(estimator, SharedFront):
                parts += estimator.on_level_set(sample, parts[0].fields["phi"], rank).parts
            else:
                parts += final(estimator.fit(sample, rank)).parts
        rom = with_variables_of(assembled(parts), self.variables)
        front = self.refits[0].initial.fronts[0] if rom.lead.form.profile else None
        values: list[Matrix] = [q for sample in tests for q in sample.matrices[:-1]]
        model = Unplanned.of(rom, self.indices, run.split.train)
        return prediction_errors(model, run, Truth(values, tests[0].matrices[-1], front), plan)

    def baselines(self, pod_plans: Sequence[PredictionPlan], run: LeftOutRun) -> BaselineErrors:
        """Call it in a task. Each variable's POD has its plan."""
        lead = self.indices[0]
        unit_vectors = np.eye(len(run.split.train))  # which give the spline's weights
        spline = run.predicted(lead, PredictionPlan(lead.space, AT_EQUAL_TIMES), unit_vectors)
        pairs = zip(self._samples(run.split.train), self._samples(run.split.test))
        each = [(seen, k, truth) for seen, test in pairs for k, truth in enumerate(test.values)]
        errors = []
        for variable, index, plan, (seen, k, truth) in zip(
            self.variables, self.indices, pod_plans, each
        ):
            a, modes = seen.truncated_svd(k, self.rank)
            fields = [
                [run.predicted(index, plan, a) @ modes.read(0)],
                [spline @ seen.values[k]],
            ]
            errors.append(score([truth], fields, [variable.reference], seen.weights).errors[:, 0])
        return BaselineErrors(*np.transpose(errors))

    def _samples(self, rows: np.ndarray) -> list[Sample]:
        """For each of the `refits`."""
        matrices, samples = in_memory(self.matrices), []
        for _, initial in self.refits:
            count = len(initial.bounds) + 1
            sample, matrices = (
                Sample(matrices[:count], initial, self.max_iterations),
                matrices[count:],
            )
            samples.append(sample.rows(self.rows.searchsorted(rows)))
        return samples
