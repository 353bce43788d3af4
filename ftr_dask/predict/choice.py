"""Choose a family's scheme and its parameters' scales, by predicting some runs from the others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ftr_dask.engine.tasks import run
from ftr_dask.field.domains.locating import Locator
from ftr_dask.fitting.fitted import Fitted
from ftr_dask.fitting.ingest import Snapshots
from ftr_dask.fitting.lowrank.modes import Modes
from ftr_dask.form.linear import Linear
from ftr_dask.form.misfit import misfit
from ftr_dask.form.one_front import front_of
from ftr_dask.form.protocol import Form
from ftr_dask.predict.centring import Mover, for_each_run, shifts_for
from ftr_dask.predict.schemes import CURVES, SCHEMES, Run, Scheme, blend, rows_covered
from ftr_dask.predict.space import Space, by_centrality

_SAMPLED_POINTS = 2048  # enough to rank the schemes, and few enough for the client
_USUAL_TRIALS, _TRIALS_A_PARAMETER, _MOST_TRIALS = 6, 5, 10  # runs; with fewer, luck decides
_MOST_TIMES = 96  # with few times, a short ignition goes unnoticed
_CLEAR_GAIN = 0.7  # of the squared error, for aligning or moving the runs, or for the other scale
_GREAT_GAIN = 0.02  # for a scale with uneven runs, whose widest gap no trial can test


class Plan(NamedTuple):
    """How a family predicts."""

    space: Space
    scheme: Scheme


@dataclass(frozen=True)
class Judge:
    """Compares fields on a sample of the points, with their `weights` and `modes` (n, points).

    Each variable's form has its `jump`. By run, `moved` has the modes about its centre, and then
    about the centre that the other runs give it.
    """

    forms: Sequence[Form]
    jumps: Sequence[float]
    weights: np.ndarray | None
    modes: np.ndarray
    moved: dict[int, np.ndarray] | None = None

    @classmethod
    def plain(cls, rank: int) -> "Judge":
        """For orthonormal modes of a linear form."""
        return cls([Linear()], [1], None, np.eye(rank))

    def gap(self, runs: dict[int, Run], k: int, scheme: Scheme) -> float:
        """Between the run `k` and its prediction from the other `runs`."""
        numbers, others = zip(*[(number, other) for number, other in runs.items() if number != k])
        rows = rows_covered(runs[k], others)
        if not len(rows := rows[:: len(rows) // _MOST_TIMES + 1]):
            return 0.0
        found, truth = (
            blend(others, scheme, runs[k].place, runs[k].times[rows]),
            runs[k].coefficients[rows],
        )
        if scheme.is_centred:
            assert self.moved
            a, forms = (
                found.terms(others).reshape(len(rows), -1),
                for_each_run(self.forms, len(others)),
            )
            modes, true_modes = np.vstack([self.moved[j][0] for j in numbers]), self.moved[k][1]
        else:
            a, forms, modes, true_modes = (
                found.coefficients(others),
                list(self.forms),
                self.modes,
                self.modes,
            )
        return sum(
            misfit(
                form.values(truth, true_modes), ours.values(a, modes), self.weights
            ).squares.sum()
            / (jump or 1) ** 2
            for form, ours, jump in zip(self.forms, forms, self.jumps)
        )


def judge_of(
    fitted: Fitted, snapshots: Snapshots, space: Space, centres: dict[int, np.ndarray] | None
) -> Judge:
    """With `centres`, it can also judge schemes that are centred."""
    factors, forms = fitted.factors, [outcome.form for outcome in fitted.outcomes]
    share = _SAMPLED_POINTS / factors.layout.edges[-1]
    sample = np.hstack(run("", partial(_sample, snapshots, factors, share), factors.layout.slabs))
    fronts = zip(map(front_of, forms), fitted.outcomes)
    jumps = [float(np.ptp(front.values if front else outcome.range)) for front, outcome in fronts]
    judge = Judge(forms, jumps, sample[1], sample[2:])
    if not centres:
        return judge
    places, own = space.places[list(centres)], np.array(list(centres.values()))
    missed = [
        shifts_for(np.delete(places, k, 0), np.delete(own, k, 0), places[k])[0]
        + own[k]
        - own[int(not k)]
        for k in range(len(own))
    ]
    shifts = np.stack([own, own - missed], 1) - own.mean(0)
    mover = Mover(locator_of(snapshots), shifts.reshape(-1, own.shape[1]))
    moved = run("", lambda _: mover.at(whole_modes(snapshots, factors), sample[0].astype(int)), 1)
    return replace(judge, moved=dict(zip(centres, moved.reshape(len(own), 2, factors.height, -1))))


def locator_of(snapshots: Snapshots) -> Locator:
    metric = snapshots.work.job.metric
    return snapshots.domain.locator(metric.settings if metric else snapshots.settings)


def whole_modes(snapshots: Snapshots, factors: Modes) -> np.ndarray:
    """(n, all points), with NaN on the mask. Call it in a task."""
    slabs = range(factors.layout.slabs)
    return np.hstack([snapshots.q.spread(factors.read(slab), slab) for slab in slabs])


def _sample(snapshots: Snapshots, factors: Modes, share: float, slab: int) -> list[np.ndarray]:
    """Some points' flat indices and weights, followed by their modes."""
    modes, weights = factors.read(slab), factors.weights(slab)
    chosen = np.less(np.random.default_rng(slab).random(modes.shape[1]), share)
    weights = np.ones(len(chosen)) if weights is None else weights
    return [np.vstack([snapshots.q.indices(slab)[chosen], weights[chosen], modes[:, chosen]])]


def best_plan(space: Space, runs: dict[int, Run], judge: Judge) -> Plan:
    """The one that best predicts a few of the `runs` from the others.

    Runs between the others are preferred for that, as a prediction is meant to be.
    """
    if len(runs) < 3:
        return Plan(space, SCHEMES[0])
    numbers, places = list(runs), space.places[list(runs)]
    order, inside = by_centrality(places)
    # With several parameters, few runs lie inside, and many predictions will not either.
    count = max(min(inside.sum(), _USUAL_TRIALS), _TRIALS_A_PARAMETER * (places.shape[1] - 1))
    tried = [numbers[k] for k in order[: min(count or len(order), _MOST_TRIALS)]]

    def best(space: Space, is_centred: bool) -> tuple[float, Plan]:
        placed = at_places(runs, space)
        is_steady = len(runs[numbers[0]].times) == 1
        schemes = [s._replace(is_centred=is_centred) for s in SCHEMES[: 3 if is_steady else None]]
        gaps = np.array([[judge.gap(placed, k, scheme) for k in tried] for scheme in schemes])
        scores = np.sqrt(gaps).mean(1) ** 2  # of the errors themselves, so that no one run decides
        scores[len(CURVES) :] /= _CLEAR_GAIN
        # With a run fewer, curves of a higher degree may be the same, and with all they do better.
        ties = np.flatnonzero(scores <= scores.min() * (1 + 1e-6))
        return scores.min(), Plan(space, schemes[ties[-1] if scores.any() else 0])

    score, plan = best(space, False)
    if judge.moved and (moved := best(space, True))[0] < _CLEAR_GAIN * score:
        score, plan = moved
    for name in space.free:
        other = best(plan.space.with_other_scale(name), plan.scheme.is_centred)
        if other[0] < (_GREAT_GAIN if plan.space.is_clearly_even(name) else _CLEAR_GAIN) * score:
            score, plan = other
    return plan


def at_places(runs: dict[int, Run], space: Space) -> dict[int, Run]:
    """The `runs` on the scales of that `space`."""
    return {k: own.moved_to(space.places[k]) for k, own in runs.items()}
