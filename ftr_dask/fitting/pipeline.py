"""A fit, step by step. The imports say where each step is."""

from collections.abc import Callable

from ftr_dask import progress
from ftr_dask.fitting.cross_validation.folds import Folds, by_times
from ftr_dask.fitting.describe import described, in_the_users_order
from ftr_dask.fitting.ingest import Snapshots, ingest
from ftr_dask.fitting.inherited import with_inherited_errors
from ftr_dask.fitting.jobs.workspace import Workspace
from ftr_dask.fitting.level_set import find_level_set, fit_fronts
from ftr_dask.fitting.mergers import with_mergers
from ftr_dask.fitting.pictures import with_pictures
from ftr_dask.fitting.problem import Problem
from ftr_dask.fitting.rank import at_the_right_rank
from ftr_dask.fitting.scores import scored
from ftr_dask.fitting.selection.methods import select_estimators
from ftr_dask.fitting.solve import Solution, solve
from ftr_dask.fitting.validation import validated
from ftr_dask.rom.model import ReducedModel
from ftr_dask.store.model_writing import write_model

Scorer = Callable[[ReducedModel, Solution, Problem], ReducedModel]


def fit_and_save(
    work: Workspace,
    folds_of: Callable[[Snapshots], Folds] = by_times,
    score_held_out: Scorer = validated,
) -> None:
    """By any method. A family leaves out runs where one run leaves out snapshots."""
    snapshots = ingest(work)
    level_set = find_level_set(snapshots)
    problem = Problem(snapshots, level_set, fit_fronts(snapshots, level_set), folds_of)
    solution = at_the_right_rank(problem, lambda n: solve(select_estimators(problem, n), n))
    with progress.stage("Measuring and writing"):
        model = described(solution, problem)
        model = scored(model, solution, problem)
        model = with_mergers(model, problem)
        model = with_pictures(model, solution, problem)
        model = score_held_out(model, solution, problem)
        model = with_inherited_errors(model, work.job.earlier)
        write_model(in_the_users_order(model, work.job.names), work.draft)
