"""Choose a fit's start, prior and number of sweeps, by the errors on snapshots left out."""

from typing import NamedTuple

import numpy as np

from ftr_dask.fitting.cross_validation.trial import Baselines
from ftr_dask.fitting.cross_validation.trials import Path, Trials
from ftr_dask.fitting.refinement.objective import Prior
from ftr_dask.fitting.refinement.recipe import Recipe
from ftr_dask.messages import log

# From clean tails, over clipped and rounded data, to noise that leaves only the distance.
_PRIORS = [
    Prior("tanh", 7.0),
    Prior("measured", 7.0),
    Prior("measured", 4.0, "plateaus"),
    Prior("measured", 2.0, "plateaus"),
    Prior("measured", 0.0, "plateaus"),
]
_FROM_POD = Prior("linear")
# Tried on the best of those: the distance as it is, and then also trusted more.
_WEIGHTS: list[dict] = [
    {},
    {"far_scale": None},
    {"far_scale": None, "far_trust": 1e-2, "tail_power": 0.6},
]
_FIRST_SWEEPS = 9  # by then the priors are in their final order, or too close for it to matter
# A model is also used at its snapshots. So ten times the fitted error counts as twice the
# other, until it is so much the smaller that no one would notice.
_FITTED_POWER, _NEGLIGIBLE = 0.3, 1 / 300
_ROUND_OFF = 1e-14  # errors below this are equal
_LABEL = "Choosing by what is left out"


class _Candidate(NamedTuple):
    """In the order of merit: by how much it misses the tolerance, and then by its `score`."""

    is_above_pod: bool
    excess: float
    score: float
    place: int
    recipe: Recipe


def usual_recipes(may_use_pod: bool) -> list[Recipe]:
    """Those that fit most closely, as a rule."""
    return [Recipe(prior) for prior in _PRIORS[:2]] + [
        Recipe(_FROM_POD, from_pod=True)
    ] * may_use_pod


def choose(trials: Trials, rank: int, tol: float | None, may_use_pod: bool) -> Recipe:
    """The best recipe; among those whose fitted error meets `tol`, if any does.

    The first fold picks the shape and the reach, and the second the weights, the start and where
    to stop. So no single event in the series decides all.
    """
    if not trials.design.folds:
        return Recipe(_PRIORS[0])
    baselines, is_alone = trials.baselines(rank), len(trials.values) == 1

    def best(recipes: list[Recipe], fold: int, tol: float | None) -> Recipe:
        paths = trials.paths(_LABEL, rank, [(recipe, fold) for recipe in recipes])
        each = [
            _candidates(place, recipe, path, baselines[fold], tol, may_use_pod and is_alone, trials)
            for place, (recipe, path) in enumerate(zip(recipes, paths))
        ]
        return min(min(candidates) for candidates in each).recipe

    sweeps = min(_FIRST_SWEEPS, trials.most_sweeps)
    prior = best([Recipe(prior, sweeps) for prior in _PRIORS], 0, None).prior
    assert prior is not None
    second = [Recipe(prior._replace(**weights)) for weights in _WEIGHTS]
    second += [Recipe(_FROM_POD, from_pod=True)] * may_use_pod
    if tol is not None:
        second += [recipe for recipe in usual_recipes(may_use_pod) if recipe not in second]
    unrefined = [Recipe(None)] + [Recipe(None, from_pod=True)] * (may_use_pod and is_alone)
    chosen = best(second + unrefined, len(baselines) - 1, tol)
    log.debug("For rank %d, the left-out snapshots choose %s.", rank, chosen)
    return chosen


def _candidates(
    place: int,
    recipe: Recipe,
    path: Path,
    baselines: Baselines,
    tol: float | None,
    must_beat_pod: bool,
    trials: Trials,
) -> list[_Candidate]:
    """One for each place at which the `path` could stop."""
    fitted = np.sqrt(path.fitted / (baselines.seen + 1e-300))
    ways = path.coefficients
    if trials.design.in_time:
        ways = np.concatenate([ways, path.values[:, None]], 1)
    left_out = np.sqrt(ways / (baselines.left_out + 1e-300)) + _ROUND_OFF
    both = left_out * np.hypot(fitted[:, None], _NEGLIGIBLE * left_out) ** _FITTED_POWER
    scores = np.log(both).mean(2).min(1)
    above = must_beat_pod & (path.fitted[:, 0] > baselines.pod_fitted[0] * (1 + 1e-9))
    excess = (fitted.max(1) / (tol or np.inf)).clip(1)
    log.debug("%s: fitted %.2e, left out %.2e", recipe, fitted[-1, 0], left_out[-1, :, 0].min())
    return [
        _Candidate(bool(above[k]), excess[k], scores[k], place, recipe._replace(sweeps=int(sweeps)))
        for k, sweeps in enumerate(path.sweeps)
    ]
