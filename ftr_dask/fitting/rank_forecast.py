"""The error that a rank will reach when refined, from as few sweeps as tell if it meets `tol`."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ftr_dask.engine.files import remove
from ftr_dask.fitting.refine import CLEAR_WIN, first_course, first_descent, may_use_pod, refine
from ftr_dask.fitting.truncate import Problem, truncate
from ftr_dask.messages import log

_BEYOND_PILOT = 1.2  # all points have about this many times the error of the pilot's
_DOUBT = 1.1  # a sample that ends about this near to `tol` leaves the decision to all points
_LEAST_SWEEPS, _BENEFIT, _MOST_GAIN = 3, 2.0, 0.1


@dataclass(frozen=True)
class _Expected:
    error: float


class RankForecast:
    """Only the last rank to meet the tolerance keeps its work, for its fit to carry on from."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._tol = problem, problem.snapshots.settings.tol or 0.0
        self._kept: int | None = None

    def __call__(self, rank: int) -> float:
        compute = partial(self._expected, rank)
        error = self._problem.folder.remember(f"forecast-{rank}", _Expected, compute).error
        log.debug("Rank %d is expected to leave an error of %.3e.", rank, error)
        spent, self._kept = (self._kept, rank) if error <= self._tol else (rank, self._kept)
        if spent and spent < self._problem.snapshots.work.plan.rank:
            remove(self._problem.of_rank(spent).path)
            for svd in (self._problem.truncated(spent), *self._problem.pods(spent)):
                svd.forget()
        return error

    def _expected(self, rank: int) -> _Expected:
        problem = self._problem
        if problem.snapshots.settings.norm != "frobenius":  # which sweeps do not measure
            return _Expected(refine(truncate(problem, rank), problem).errors[-1])
        pod_errors = [pod.errors()[-1] for pod in problem.pods(rank)]
        error = self._descended(
            "level_set" if problem.snapshots.own_level_set else "distance", rank
        )
        if may_use_pod(problem) and len(pod_errors) == 1:
            error = min(error, pod_errors[0])
        if may_use_pod(problem) and error > max(self._tol, CLEAR_WIN * pod_errors[0]):
            error = min(error, self._descended("pod", rank))
        return _Expected(error)

    def _descended(self, origin: str, rank: int) -> float:
        plan, tol = self._problem.snapshots.work.plan, self._tol
        if plan.pilot_share:
            return _BEYOND_PILOT * self._decided(origin, rank, tol / _BEYOND_PILOT, on_sample=True)
        if plan.sample_share:
            error = self._decided(origin, rank, tol * _DOUBT, on_sample=True)
            if not tol / _DOUBT**2 < error <= tol * _DOUBT:
                return error
        return self._decided(origin, rank, tol, on_sample=False)

    def _decided(self, origin: str, rank: int, goal: float, on_sample: bool) -> float:
        """A guess at the last error, once it is known on which side of the `goal` that lies."""
        course = first_course(self._problem)

        def is_decided(history: np.ndarray, errors: np.ndarray) -> bool:
            hoped = errors.max() * _further_gain(history, course.sweeps) ** _BENEFIT
            return errors.max() <= goal or (len(history) >= _LEAST_SWEEPS and hoped > goal)

        found = first_descent(
            self._problem, origin, rank, course._replace(is_done=is_decided), on_sample
        )
        error = found.errors.max()
        guess = error * max(_further_gain(found.history, course.sweeps), _MOST_GAIN)
        return guess if error <= goal else max(guess, min(error, 1.001 * goal))


def _further_gain(history: np.ndarray, sweeps: int) -> float:
    """What share of the error is left after `sweeps`, if it goes on as a power of their number."""
    done = len(history)
    if done < 2:
        return 1.0
    earlier = max(done - 3, done // 2)
    power = np.log(history[earlier - 1] / (history[-1] or 1) + 1e-300) / np.log(done / earlier)
    return (done / sweeps) ** max(power, 0)
