"""A model between snapshots where fronts merge. Interpolation blurs that, and a law does not."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.engine.layout import CHUNK_VALUES
from ftr_dask.engine.tasks import array_name, computed, run, run_on_chunks
from ftr_dask.law.bridging import Bridge
from ftr_dask.law.learning import HeldOut
from ftr_dask.law.rollouts import FittedLaw, rolled_out
from ftr_dask.law.runs import Stretch
from ftr_dask.law.speed import Thickness
from ftr_dask.model.expansion import Expansion
from ftr_dask.model.fitted_times import FittedTimes, RequestedTimes
from ftr_dask.model.own_law import OwnLaw
from ftr_dask.rom.model import ReducedModel
from ftr_dask.rom.whole_snapshots import WholeSnapshots
from ftr_dask.scoring.score import score
from ftr_dask.scoring.splitters import spread

_TESTED = 3  # of those gaps, which choose the law's terms
# Halfway, a diffuse law has about half of its error at the gap's end. So if the two fields differ
# by more than that error, interpolation is the worse. A sharp law blurs a neck that heals later.
_APART_IF_SHARP = 4
_POOR = 2  # times a variable's cross-validated error; a law that misses by more does not explain it


@dataclass(frozen=True)
class _Spliced(WholeSnapshots):
    """The `values` (times, points)."""

    values: da.Array
    offset: float = 0.0

    @property
    def batch(self) -> int:
        return int(self.values.chunksize[0])

    def lazy(self, shape: tuple[int, ...], dtype: str) -> da.Array:
        return (self.values + self.offset).astype(dtype).reshape(-1, *shape)

    def at(self, points: np.ndarray) -> np.ndarray:
        return computed(self.values[:, points]) + self.offset


def across_mergers(
    rom: ReducedModel, interpolated: Callable[[RequestedTimes], Expansion], times: RequestedTimes
) -> Expansion:
    """The `interpolated` field at those `times`, but by the law in gaps where that is better."""
    usual, wanted = interpolated(times), times.numbers
    known = FittedTimes.of(rom.coefficient_array).numbers
    gaps = np.where(np.isin(wanted, known), -1, known.searchsorted(wanted) - 1)
    asked = np.intersect1d(gaps, rom.lead.scores.get("mergers", [])).astype(int)
    if not len(asked) or not (found := _law_of(rom)):
        return usual
    middles, forms = (known[asked] + known[asked + 1]) / 2, usual.evaluators(rom)
    halfway = interpolated(RequestedTimes(xr.Variable(rom.labels.time, middles), middles))
    for variable, k in enumerate(found.own.order):
        limit = _POOR * (rom.variables[k].scores["cross_validated_error"] or 0)
        snapshots = halfway.lazy(rom, k).rechunk((1, *rom.shape[1:]))
        work = partial(
            _where_better, found.bridges(asked, variable), middles - found.own.origin, limit
        )
        if bridges := run_on_chunks("", work, snapshots):
            forms[k] = _spliced(usual.lazy(rom, k), bridges, gaps, wanted - found.own.origin)
    return replace(usual, forms=forms)


def _spliced(
    usual: da.Array, bridges: list[Bridge], gaps: np.ndarray, ages: np.ndarray
) -> _Spliced:
    """For snapshots at these `ages`, each of which lies in one of the `gaps`."""
    size, rows = usual.size // len(usual), np.arange(len(usual))
    batch = max(CHUNK_VALUES // size, 1)
    parts = [usual.rechunk((batch, *usual.shape[1:])).reshape(len(usual), size)]
    for bridge in bridges:
        within = np.flatnonzero(gaps == bridge.gap.first)
        for some in np.split(within, range(batch, len(within), batch)):
            name = array_name("law", bridge.training.is_private)
            task = dask.delayed(partial(bridge.snapshots, ages[some]))(dask_key_name=name)
            rows[some] = sum(map(len, parts)) + np.arange(len(some))
            parts.append(da.from_delayed(task, (len(some), size), float))
    return _Spliced(da.concatenate(parts)[rows].rechunk((batch, -1)))


def _where_better(
    bridges: list[Bridge], ages: np.ndarray, limit: float, k: int, usual: np.ndarray
) -> list[Bridge]:
    """The kth of the `bridges`, if at that age it is better than the `usual` snapshot."""
    bridge, training = bridges[k], bridges[k].training
    if not bridge.error < limit:
        return []
    ours = bridge.snapshots(ages[k : k + 1])
    points, reference = np.flatnonzero(~np.isnan(ours[0])), training.references[bridge.variable]
    weights = training.weights.whole_rows([0])[0, points] if training.weights else None
    theirs = usual.reshape(1, -1)[:, points].astype(float)
    difference = score([ours[:, points]], [[theirs]], [reference], weights).errors.item()
    factor = _APART_IF_SHARP if bridge.law.speed.thickness is Thickness.SHARP else 1
    return [bridge] if difference > factor * bridge.error else []


class _Learned(NamedTuple):
    """By gap and variable, the `errors` with which the `law` reaches its end."""

    own: OwnLaw
    law: FittedLaw
    errors: dict[int, np.ndarray]

    def bridges(self, gaps: np.ndarray, variable: int) -> list[Bridge]:
        training = self.own.learner.training
        return [
            Bridge(training, self.law, Stretch(0, k, k + 1), variable, self.errors[k][variable])
            for k in gaps.tolist()
        ]


@lru_cache(4)
def _law_of(rom: ReducedModel) -> _Learned | None:
    if not (own := OwnLaw.of(rom, carries_on=False)):
        return None
    learner, training, numbers = own.learner, own.learner.training, rom.lead.scores["mergers"]
    ((_, first, last),), gaps = learner.stretches, [Stretch(0, k, k + 1) for k in numbers]
    tested = [gaps[k] for k in spread(np.arange(len(gaps)), _TESTED)]
    splits = [
        HeldOut((Stretch(0, first, gap.first), Stretch(0, gap.last, last)), gap) for gap in tested
    ]
    law = learner.fit(learner.choose([*filter(learner.can_use, splits)]).choice, learner.stretches)
    errors = run(
        "", lambda k: [rolled_out(training, law, gaps[k])], len(gaps), local=training.is_private
    )
    return _Learned(own, law, {k: found.by_horizon[0] for k, found in zip(numbers, errors)})
