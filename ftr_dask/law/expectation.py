"""The error to expect of a law, from a nested cross-validation.

A run, or the end of the only one, is held out. The terms are chosen and fitted without it, and it
is then predicted from its first snapshot.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ftr_dask.field.domains.even_grid import EvenGrid
from ftr_dask.law.candidates import MAP_CELLS
from ftr_dask.law.learning import Choice, HeldOut, Learner
from ftr_dask.law.rollouts import RolloutErrors
from ftr_dask.law.spline_map import SplineBasis

_HORIZONS = 8
_CROSSED = 0.02  # of a spline's usual share of the samples; with so many, its ground is half known
_USELESS = 1e3  # stands for the error of a law that cannot be stepped


@dataclass(frozen=True)
class Expectation:
    """By variable, the `unseen` error of whole rollouts, and that of `holding` their starts.

    By horizon and variable there are the relative `errors`, those of the law with no map as
    `unmapped`, and the snapshots' squared `norms`. `novelty` is 1 for a spline of the map where no
    front has been. The front's mean speeds outwards and inwards are `growth` and `retreat`.
    In the rollouts, it lay the mean `displacement` from its true place.
    """

    unseen: np.ndarray
    holding: np.ndarray
    horizons: np.ndarray
    errors: np.ndarray
    unmapped: np.ndarray
    norms: np.ndarray
    novelty: np.ndarray
    growth: float
    retreat: float
    displacement: float = 0.0

    def at(self, horizons: np.ndarray, novelty: float) -> np.ndarray:
        """(variables,), over snapshots at those `horizons`. Beyond the last known, errors grow."""
        curves = np.hypot(self.errors, novelty * self.unmapped)
        errors, norms = (_at(horizons, self.horizons, own) for own in (curves, self.norms))
        errors *= np.maximum(horizons / self.horizons[-1], 1)[:, None]
        errors = np.minimum(errors, curves[-1].clip(1))
        return np.sqrt((norms * errors**2).sum(0) / norms.sum(0).clip(1e-300))

    def novelty_of(self, grid: EvenGrid) -> np.ndarray:
        """At all nodes, flat."""
        return _basis(grid).field(self.novelty)

    def novelty_ahead(
        self, grid: EvenGrid, threshold: float, horizon: float, start: np.ndarray
    ) -> float:
        """Its mean over the ground that the front of a flat `start` may reach. In a task."""
        distance = grid.distance(grid.to_nodes(start), threshold).ravel()
        out, back = (speed * horizon + grid.cell for speed in (self.growth, self.retreat))
        ahead = self.novelty_of(grid)[(distance >= -out) & (distance <= back)]
        return float(ahead.sum() / max(ahead.size, 1))

    def of_variables(self, order: list[int]) -> "Expectation":
        names = "unseen", "holding", "errors", "unmapped", "norms"
        return replace(self, **{name: getattr(self, name)[..., order] for name in names})

    def pooled(self, other: "Expectation") -> "Expectation":
        """The mean with one from `other` runs. Beyond the shorter's horizons, the longer counts."""
        shorter, longer = sorted([self, other], key=lambda each: each.horizons[-1])
        shares = 0.5 * (longer.horizons <= shorter.horizons[-1] * (1 + 1e-6))[:, None]
        found = {}
        for name in ("errors", "unmapped", "norms"):
            theirs = _at(longer.horizons, shorter.horizons, getattr(shorter, name))
            found[name] = shares * theirs + (1 - shares) * getattr(longer, name)
        found |= {name: np.maximum.accumulate(found[name]) for name in ("errors", "unmapped")}
        found |= {
            name: (getattr(self, name) + getattr(other, name)) / 2
            for name in ("unseen", "holding", "displacement")
        }
        return replace(self, horizons=longer.horizons, **found)

    @classmethod
    def from_json(cls, entries: dict[str, Any]) -> "Expectation":
        return cls(**{key: np.array(value)[()] for key, value in entries.items()})  # type: ignore[arg-type]


def expectation(learner: Learner, splits: Sequence[HeldOut], final: Choice) -> Expectation:
    """For the `final` choice, which has seen all `splits`."""
    choices = [learner.choose(learner.splits(split.train)).choice for split in splits]
    found = [learner.errors([choice], [split])[0][0] for choice, split in zip(choices, splits)]
    displacements = [*map(learner.displacement, choices, splits)]
    unmapped = found
    if final.structure.map:
        (unmapped,) = learner.errors([Choice(final.structure._replace(map=None))], splits)
    horizons = np.linspace(0, max(own.horizons[-1] for own in found), _HORIZONS + 1)[1:]
    samples = learner.samples
    support = _basis(learner.training.grid).at(samples.nodes).T @ samples.weights
    usual = support @ support / support.sum()
    return Expectation(
        np.mean([own.relative(own.squares) for own in found], 0).clip(max=_USELESS),
        np.mean([own.relative(own.holding) for own in found], 0),
        horizons,
        _rising(horizons, found),
        _rising(horizons, unmapped),
        np.mean([_at(horizons, own.horizons, own.norms) for own in found], 0),
        1 / (1 + support / (_CROSSED * usual)),
        float(np.average(samples.speeds.clip(0), weights=samples.weights)),
        float(np.average((-samples.speeds).clip(0), weights=samples.weights)),
        float(np.mean(displacements)),
    )


def _basis(grid: EvenGrid) -> SplineBasis:
    return SplineBasis.over(grid, MAP_CELLS[len(grid.shape)])


def _rising(horizons: np.ndarray, rollouts: Sequence[RolloutErrors]) -> np.ndarray:
    """The relative errors. A front that has gone leaves no norm, so half the mean is the least."""
    each = []
    for own in rollouts:
        norms = np.maximum(own.norms, own.norms.mean(0) / 2).clip(1e-300)
        each.append(_at(horizons, own.horizons, np.sqrt(own.squares / norms).clip(max=_USELESS)))
    return np.maximum.accumulate(np.mean(each, 0))


def _at(horizons: np.ndarray, known: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.transpose([np.interp(horizons, known, column) for column in values.T])
