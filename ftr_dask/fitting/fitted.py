"""A model, with its measured errors beside POD's."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ftr_dask.fitting.cross_validation.statement import Statement
from ftr_dask.fitting.lowrank.decomposition import TruncatedSvd
from ftr_dask.fitting.lowrank.errors import Errors
from ftr_dask.fitting.lowrank.modes import Factors, Modes
from ftr_dask.fitting.refinement.descent import Stop
from ftr_dask.fitting.refinement.recipe import Recipe
from ftr_dask.form.protocol import Form


@dataclass(frozen=True)
class Outcome:
    """How a model does on one variable, beside a `pod` of its rank. It is measured when asked."""

    form: Form
    measure: Callable[[], Errors]
    pod: TruncatedSvd

    @cached_property
    def _measured(self) -> Errors:
        return self.measure()

    @property
    def errors(self) -> np.ndarray:
        """Of each truncation, (n,)."""
        return self._measured.errors[: self.pod.rank]

    @property
    def in_time(self) -> np.ndarray:
        """The squared residuals (times, n)."""
        return self._measured.in_time[:, : self.pod.rank]

    @property
    def range(self) -> np.ndarray:
        """The least and the greatest of the model's values."""
        return self._measured.range

    @property
    def worst_slab(self) -> int | None:
        """Where the largest error of any value lies, if that is known."""
        found = self._measured
        is_known = len(found.worst_slabs) == len(found.errors)
        return int(found.worst_slabs[: self.pod.rank][-1]) if is_known else None

    def truncated(self, rank: int) -> "Outcome":
        return replace(self, pod=replace(self.pod, rank=rank))


@dataclass(frozen=True)
class Fitted:
    """A model, with an outcome for each variable, the lead first.

    It was made by the `recipe`; POD itself has none. `history` gives the error after each sweep,
    and `stop` says why there were no more. The general method has `stated` its errors already.
    Where variables have modes of their own, `modes_by_rank` counts those of all at each rank.
    """

    factors: Modes
    outcomes: tuple[Outcome, ...]
    recipe: Recipe | None
    level_set: TruncatedSvd | None
    history: tuple[float, ...] = ()
    stop: Stop | None = None
    stated: Statement | None = None
    modes_by_rank: list[int] | None = None

    @property
    def lead(self) -> Outcome:
        return self.outcomes[0]

    @property
    def errors(self) -> np.ndarray:
        """For each truncation, the worst of the variables' errors."""
        return np.max([outcome.errors for outcome in self.outcomes], axis=0)

    @property
    def rank(self) -> int:
        """How many modes each variable uses."""
        return self.lead.pod.rank

    def truncated(self, rank: int) -> "Fitted":
        assert isinstance(self.factors, Factors)
        return replace(
            self,
            factors=self.factors.truncated(rank),
            outcomes=tuple(outcome.truncated(rank) for outcome in self.outcomes),
            level_set=self.level_set and replace(self.level_set, rank=rank),
        )
