"""What a selection gives, and the search over hyperparameters that all selections share."""

from collections.abc import Sequence
from dataclasses import replace
from enum import StrEnum
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ftr_dask.fitting.estimators import Estimator
from ftr_dask.fitting.problem import Problem
from ftr_dask.messages import log
from ftr_dask.scoring.select import excess, loss

E = TypeVar("E", bound=Estimator)
_LABEL = "Choosing by what is left out"


class FormKind(StrEnum):
    """Which form a variable got. The value is the stored attribute ``kind``."""

    CONSTANT = "a constant"
    POD = "POD"
    OWN_CONSTANT = "its own front, constant states"
    OWN_VARYING = "its own front, varying states"
    TRANSPORT = "transported snapshots"
    SHARED_CONSTANT = "the shared front, constant states"
    SHARED_VARYING = "the shared front, varying states"


class Candidate(NamedTuple):
    """An `estimator` for the variables of a `problem`.

    It may be `validated_on` another problem. A variable that is fitted alone has a `kind`.
    """

    problem: Problem
    estimator: Estimator
    kind: FormKind | None = None
    validated_on: Problem | None = None


def best_of(
    problem: Problem,
    rank: int,
    estimators: Sequence[E],
    fold: int,
    tol: float | None,
    must_beat_pod: bool = False,
) -> E:
    """The estimator with the least `loss` on a `fold`, set to stop at its best iteration.

    Those come first whose fitted error is not above POD's, if it `must_beat_pod`, and meets `tol`.
    """
    validation = problem.cross_validation
    pod = validation.pod(rank)[fold].train[0, 0] * (1 + 1e-9) if must_beat_pod else np.inf
    found = validation.scores(_LABEL, rank, [(e, fold) for e in estimators])
    ranked: list[tuple] = []
    for place, scores in enumerate(found):
        fitted, held_out = scores.fitted.errors, scores.held_out.errors
        losses = loss(fitted[:, None], held_out).min(1)
        ranked += zip(
            scores.train[:, 0] > pod,
            excess(fitted, tol),
            losses,
            [place] * len(losses),
            scores.iterations.tolist(),
        )
        errors = fitted[-1, 0], held_out[-1, :, 0].min()
        log.debug("%s: fitted %.2e, left out %.2e", estimators[place], *errors)
    *_, place, iterations = min(ranked)
    best: Any = estimators[place]
    return replace(best, iterations=iterations) if iterations else best
