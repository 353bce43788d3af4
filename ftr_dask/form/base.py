"""What a form must do, and the blocks of modes that it names."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from ftr_dask.kernels.front import Front


@dataclass(frozen=True)
class Block:
    """One low-rank field, `offset` + Σ_k a_k v_k over the `columns` of a. By default, over all."""

    columns: tuple[int, ...] | None = None
    offset: float = 0.0

    def at(self, columns: object) -> "Block":
        """With other `columns`."""
        return replace(self, columns=tuple(np.asarray(columns, int).tolist()))

    def within(self, count: int) -> np.ndarray:
        """Those of its columns that a model of `count` modes has."""
        if self.columns is None:
            return np.arange(count)
        return np.array([k for k in self.columns if k < count], int)

    def field(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """(…, points), for the coefficients `a` (…, k) and at least k `modes`."""
        if self.columns is None:
            total = a @ modes
        elif len(columns := self.within(a.shape[-1])):
            total = a[..., columns] @ modes[columns]
        else:
            total = np.multiply.outer(np.zeros(a.shape[:-1]), modes[0])  # NaN on the mask
        return total + self.offset if self.offset else total

    def jacobian(self, modes: np.ndarray, derivative: np.ndarray | float) -> np.ndarray:
        """(points, n): ∂q/∂a through this block, whose field changes q by that `derivative`."""
        is_member = np.isin(np.arange(len(modes)), self.within(len(modes)))
        return (modes * derivative).T if is_member.all() else (modes * derivative).T * is_member


ALL_MODES = Block()


class Limits(NamedTuple):
    """The values that a field stays within. None is no limit."""

    low: float | None = None
    high: float | None = None

    def clip(self, values: np.ndarray) -> np.ndarray:
        return values if self == NO_LIMITS else np.clip(values, self.low, self.high)


NO_LIMITS = Limits()


class Evaluator(Protocol):
    """What gives a field from coefficients `a` (times, k) and `modes` (n, points)."""

    def values(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """The field (times, points)."""


@dataclass(frozen=True)
class Form(ABC):
    """The map from a model's coefficients `a` (times, n) and `modes` (n, points) to one variable.

    Its fields are `Block`s and `Front`s, and the store keeps them by their names. A point's value
    rests on that point's modes alone, and is NaN where those are. The first k coefficients and
    modes are a model too. `name` is the form's key in a store.
    """

    name: ClassVar[str]

    @abstractmethod
    def values(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """The field (times, points)."""

    @abstractmethod
    def level_set(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """φ (times, points), of which the front is a contour."""

    @abstractmethod
    def jacobian(self, a: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """∂ values / ∂ a as (points, n), for the coefficients `a` (n,) of one snapshot."""

    @property
    def profile(self) -> Front | None:
        """f, if the field is f(φ), and so stays within the range of f."""
        return None

    @property
    def value_range(self) -> Limits:
        """What its `values` stay within."""
        return NO_LIMITS

    def within(self, limits: Limits) -> Self:
        """Clipped to the `limits`, unless it has a range of its own."""
        return self

    def contour_level(self, threshold: float) -> float | None:
        """The φ on the front, if there is just one. Between constant states, q = `threshold`."""
        return None

    @property
    def blocks(self) -> dict[str, Block]:
        return {name: part for name, part in vars(self).items() if isinstance(part, Block)}

    @property
    def fronts(self) -> dict[str, Front]:
        return {name: part for name, part in vars(self).items() if isinstance(part, Front)}

    def with_columns(self, count: int, moved: Callable[[np.ndarray], object]) -> Self:
        """For a model in which the columns of each block, among `count` modes, are so `moved`."""
        blocks = self.blocks.items()
        return replace(self, **{name: b.at(moved(b.within(count))) for name, b in blocks})


def crossings(front: Front, value: float) -> np.ndarray:
    """Each φ at which f passes through the `value`."""
    support, gaps = front.support, front.values - value
    k = np.flatnonzero(np.diff(gaps >= 0))
    return support[k] + (support[k + 1] - support[k]) * gaps[k] / (gaps[k] - gaps[k + 1])
