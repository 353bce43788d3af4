"""What each method leaves to be chosen."""

from ftr_dask.fitting.estimators import Estimator, Pod, Truncation
from ftr_dask.fitting.jobs.method import Method
from ftr_dask.fitting.problem import Problem
from ftr_dask.fitting.selection.by_variable import (
    min_error,
    ranking_for,
    single_variables,
    transported,
)
from ftr_dask.fitting.selection.candidates import Candidate
from ftr_dask.fitting.selection.one_front import (
    best_front,
    closest_fits,
    is_pod_exact,
    must_beat_pod,
)

# For each group of variables that are fitted together, its candidates with the best first.
Selection = list[list[Candidate]]


def select_estimators(problem: Problem, rank: int) -> Selection:
    """The lead's group comes first."""
    method = problem.snapshots.work.job.method
    if method is Method.TRANSPORT:
        return [[transported(variable)] for variable in single_variables(problem)]
    if method.chooses_forms:
        rankings: Selection = []
        for variable in single_variables(problem):
            rankings.append(ranking_for(variable, rank, rankings[0][0] if rankings else None))
        return rankings
    estimators: list[Estimator]
    if method is not Method.REFINED:
        estimators = [Pod() if method is Method.POD else Truncation()]
    elif not must_beat_pod(problem):
        estimators = [best_front(problem, rank)]
    else:
        estimators = [] if is_pod_exact(problem, rank) else [best_front(problem, rank)]
        estimators.append(Truncation(from_pod=True))
    return [[Candidate(problem, estimator) for estimator in estimators]]


def attainable_error(problem: Problem, rank: int) -> float:
    """About the least fitted error that a refining method reaches, from the subsample."""
    if problem.snapshots.work.job.method.chooses_forms:
        return max(min_error(variable, rank) for variable in single_variables(problem))
    return float(problem.cross_validation.fitted_errors(rank, closest_fits(problem)).max(1).min())
