"""Choose how a variable's modes are split among φ, L and R, the states' prior, and when to stop."""

from dataclasses import replace
from functools import partial

import numpy as np

from ftr_dask.fitting.estimators import STATE_WEIGHTS, VaryingStates, state_offsets
from ftr_dask.fitting.problem import Problem
from ftr_dask.fitting.selection.candidates import best_of
from ftr_dask.fitting.solver.two_states import RankSplit
from ftr_dask.fitting.training import Sample

MIN_RANK = 3  # a mode for φ and for each state
# By the first, the splits are in their final order, and states on a given φ have settled. By the
# second the prior has fallen, and more only pays towards a tolerance.
FIRST_ITERATIONS, _USUAL_ITERATIONS = 6, 15
_SHARES = (1 / 3, 1 / 2, 1 / 4, 2 / 3)  # of the modes that φ is tried with
_CLEAR = 2.5  # half-widths, beyond which under 1% of the jump is left in a state
_ALTERNATIONS = 6  # after which a mode's gain is right to a few percent


def states_worth_trying(problem: Problem, half_width: float, rank: int) -> list[VaryingStates]:
    splits = problem.ask(partial(_rank_splits, half_width=half_width, rank=rank))
    return [VaryingStates(split, half_width) for split in splits]


def best_states(problem: Problem, half_width: float, rank: int) -> VaryingStates:
    """The first fold picks the split, and the second ε and where to stop."""
    tol, at_most = problem.tol, problem.max_iterations
    if not (tol or problem.snapshots.settings.sweeps):
        at_most = min(at_most, _USUAL_ITERATIONS)
    candidates = states_worth_trying(problem, half_width, rank)
    if not (folds := problem.cross_validation.folds.folds):
        return replace(candidates[0], iterations=at_most)
    first = [
        replace(c, iterations=at_most if tol else min(FIRST_ITERATIONS, at_most))
        for c in candidates
    ]
    best = best_of(problem, rank, first, 0, tol)
    second = [replace(best, iterations=at_most, state_weight=weight) for weight in STATE_WEIGHTS]
    return best_of(problem, rank, second, len(folds) - 1, tol)


def _rank_splits(sample: Sample, half_width: float, rank: int) -> list[RankSplit]:
    """Those worth trying. Each state has a mode, and the rest go where they gain most."""
    phi, q = sample.distance / half_width, sample.values[0]
    sides = zip((-1, 1), state_offsets(half_width, (1, 1), sample))
    left, right = (_gains(q - c, (sign * phi > _CLEAR) * sample.weights, rank) for sign, c in sides)
    is_left = np.argsort(-np.append(left[1:], right[1:]), kind="stable") < rank - 1
    counts = np.ceil(rank * np.array(_SHARES)).astype(int).clip(min(2, rank - 2), rank - 2)
    more = {count: int(is_left[: rank - count - 2].sum()) for count in counts.tolist()}
    return [RankSplit(count, 1 + k, rank - count - 1 - k) for count, k in more.items()]


def _gains(q: np.ndarray, weights: np.ndarray, rank: int) -> np.ndarray:
    """By how much each further mode lowers the weighted squares, in a greedy fit."""
    rest, squares = q.copy(), [(weights * q**2).sum()]
    for _ in range(rank):
        weighted = weights * rest
        mode = weighted[(weighted * rest).sum(1).argmax()]
        for _ in range(_ALTERNATIONS):
            a = weighted @ mode / (weights @ mode**2 + 1e-300)
            a /= np.linalg.norm(a) or 1
            mode = a @ weighted / (a**2 @ weights + 1e-300)
        rest -= np.outer(a, mode)
        squares.append((weights * rest**2).sum())
    return np.minimum.accumulate(-np.diff(squares))
