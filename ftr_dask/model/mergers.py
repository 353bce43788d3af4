"""A model between snapshots where fronts merge. Interpolation blurs that, and a law does not."""

from dataclasses import dataclass, replace
from functools import lru_cache, partial

import dask
import dask.array as da
import numpy as np

from ftr_dask.engine.layout import CHUNK_VALUES
from ftr_dask.engine.tasks import array_name, computed, run
from ftr_dask.law.bridging import Bridge
from ftr_dask.law.learning import HeldOut
from ftr_dask.law.rollouts import rolled_out
from ftr_dask.law.runs import Stretch
from ftr_dask.model.expansion import Expansion
from ftr_dask.model.own_law import OwnLaw
from ftr_dask.rom.model import ReducedModel
from ftr_dask.rom.whole_snapshots import WholeSnapshots
from ftr_dask.scoring.select import select
from ftr_dask.scoring.splitters import spread

_TESTED = 3  # of those gaps, which choose the law's terms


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
    rom: ReducedModel, usual: Expansion, known: np.ndarray, wanted: np.ndarray
) -> Expansion:
    """The `usual` field at the `wanted` times, but by the law in gaps where that is better."""
    gaps = np.where(np.isin(wanted, known), -1, known.searchsorted(wanted) - 1)
    if not np.isin(gaps, rom.lead.scores.get("mergers", [])).any() or not (found := _bridges(rom)):
        return usual
    (own, bridges), size, forms = found, int(np.prod(rom.shape[1:])), []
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


@lru_cache(4)
def _bridges(rom: ReducedModel) -> tuple[OwnLaw, dict[int, Bridge]] | None:
    """For the gaps that the law crosses with less than the model's cross-validated error."""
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
    stated = rom.lead.scores["cross_validated_error"] or 0
    better = [gap for gap, found in zip(gaps, errors) if select([stated, found.by_horizon[0, 0]])]
    return (own, {gap.first: Bridge(training, law, gap) for gap in better}) if better else None
