"""The method, q(x, t) ≈ f(φ_n(x, t)), step by step. The imports say where each step is."""

from collections.abc import Callable
from functools import partial

from ftr_dask import progress
from ftr_dask.fitting.cross_validation.folds import Design, by_times
from ftr_dask.fitting.fitted import Fitted
from ftr_dask.fitting.front_shape import fit_fronts
from ftr_dask.fitting.general import model as general
from ftr_dask.fitting.ingest import Snapshots, ingest
from ftr_dask.fitting.jobs.workspace import Workspace
from ftr_dask.fitting.level_set import find_level_set
from ftr_dask.fitting.measure import Measure, measure, measure_linear
from ftr_dask.fitting.publish import publish
from ftr_dask.fitting.rank import choose_rank
from ftr_dask.fitting.refine import expected_error, refine
from ftr_dask.fitting.truncate import Problem, side_by_side, truncate, truncate_linear
from ftr_dask.form.method import Method


def front_transport(
    work: Workspace, measure: Measure = measure, design: Callable[[Snapshots], Design] = by_times
) -> None:
    """Fit and store an FTR model. A family has its own `design`, and more to `measure`."""
    snapshots = ingest(work)
    level_set = find_level_set(snapshots)
    fronts = fit_fronts(snapshots, level_set)
    problem = Problem(snapshots, level_set, fronts, design)
    estimate = general.expected_error if work.job.method is Method.GENERAL else expected_error
    expected = partial(estimate, problem) if problem.sweeps else None
    model = choose_rank(snapshots, partial(_model_of_rank, problem), expected)
    with progress.stage("Measuring and writing"):
        publish(model, snapshots, measure(model, problem, _model_of_rank))


def _model_of_rank(problem: Problem, rank: int) -> Fitted:
    """The paper's method only truncates."""
    if problem.snapshots.work.job.method is Method.GENERAL:
        return general.general(problem, rank)
    return refine(problem, rank) if problem.sweeps else truncate(problem, rank)


def linear(work: Workspace) -> None:
    """Fit and store POD, which truncates q itself."""
    snapshots = ingest(work)
    model = choose_rank(snapshots, partial(truncate_linear, snapshots))
    model = side_by_side(model) if model.outcomes[1:] else model
    publish(model, snapshots, measure_linear(model, snapshots))
