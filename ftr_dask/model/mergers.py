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
    usual, known, wanted = (
        interpolated(times),
        FittedTimes.of(rom.coefficient_array).numbers,
        times.numbers,
    )
    gaps = np.where(np.isin(wanted, known), -1, known.searchsorted(wanted) - 1)
    asked = np.intersect1d(gaps, rom.lead.scores.get("mergers", [])).astype(int)
    if not len(asked) or not (found := _law_of(rom)):
        return usual
    own, middles = found.own, (known[asked] + known[asked + 1]) / 2
    halfway = interpolated(RequestedTimes(xr.Variable(rom.labels.time, middles), middles))
    snapshots = halfway.lazy(rom, rom.lead_index).rechunk((1, *rom.shape[1:]))
    each = [Bridge(own.learner.training, found.law, Stretch(0, k, k + 1)) for k in asked.tolist()]
    differences = run_on_chunks("", partial(_difference, each, middles - own.origin), snapshots)
    factor = _APART_IF_SHARP if found.law.speed.thickness is Thickness.SHARP else 1
    bridges = {
        gap: bridge
        for gap, bridge, difference in zip(asked.tolist(), each, differences)
        if difference > factor * found.errors[gap]
    }
    if not bridges:
        return usual
    size, forms = int(np.prod(rom.shape[1:])), []
    batch = max(CHUNK_VALUES // size, 1)
    for k in range(len(rom.variables)):
        values = usual.lazy(rom, k).rechunk((batch, *rom.shape[1:])).reshape(len(wanted), size)
        parts, rows = [values], np.arange(len(wanted))
        for gap, bridge in bridges.items():
            within = np.flatnonzero(gaps == gap)
            for some in (within[n : n + batch] for n in range(0, len(within), batch)):
                work = partial(bridge.snapshots, own.order.index(k), wanted[some] - own.origin)
                task = dask.delayed(work)(dask_key_name=array_name("law", rom.modes.is_private))
                rows[some] = sum(map(len, parts)) + np.arange(len(some))
                parts.append(da.from_delayed(task, (len(some), size), float))
        forms.append(_Spliced(da.concatenate(parts)[rows].rechunk((batch, -1))))
    return replace(usual, forms=forms)


def _difference(bridges: list[Bridge], ages: np.ndarray, k: int, usual: np.ndarray) -> list[float]:
    training, ours = bridges[k].training, bridges[k].snapshots(0, ages[k : k + 1])
    points = np.flatnonzero(~np.isnan(ours[0]))
    weights = training.weights.whole_rows([0])[0, points] if training.weights else None
    theirs = usual.reshape(1, -1)[:, points].astype(float)
    return [score([ours[:, points]], [[theirs]], training.references[:1], weights).errors.item()]


class _Learned(NamedTuple):
    """By gap, the `errors` with which the `law` reaches its end."""

    own: OwnLaw
    law: FittedLaw
    errors: dict[int, float]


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
    return _Learned(own, law, {k: found.by_horizon[0, 0] for k, found in zip(numbers, errors)})
