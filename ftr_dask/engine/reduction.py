"""How the results of tasks combine.

Numbers, arrays and lists are added, and None is nothing. A dataclass combines field by field,
and a field that is not to be added declares its rule: ``low: float = minimised()``.
"""

import dataclasses
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any, TypeVar

import numpy as np

R = TypeVar("R")


def combined_by(rule: Callable[[Any, Any], Any]) -> Any:
    """A field whose values are combined by that `rule`."""
    return dataclasses.field(metadata={"rule": rule})


def minimised() -> Any:
    """A field that keeps the minimum."""
    return combined_by(np.minimum)


def maximised() -> Any:
    """A field that keeps the maximum."""
    return combined_by(np.maximum)


def joined() -> Any:
    """A field whose arrays follow each other, in the order of the tasks."""
    return combined_by(lambda first, second: np.concatenate([first, second]))


@dataclasses.dataclass(frozen=True)
class Extremes:
    low: float = minimised()
    high: float = maximised()


def combine(first: Any, second: Any) -> Any:
    """Two results of one type as one."""
    if first is None or second is None:
        return second if first is None else first
    if not dataclasses.is_dataclass(first):
        return first + second
    rules = {f.name: f.metadata.get("rule", combine) for f in dataclasses.fields(first)}
    kind: Any = type(first)
    return kind(**{k: rule(getattr(first, k), getattr(second, k)) for k, rule in rules.items()})


def combined(parts: Iterable[R]) -> R:
    """All of `parts`, from left to right."""
    return reduce(combine, parts)


def on_time_axis(part: Any, rows: slice, times: int) -> Any:
    """An array over the snapshots `rows`, or a dataclass of such, padded so that it adds up."""
    if not isinstance(part, np.ndarray):
        return type(part)(*[on_time_axis(array, rows, times) for array in vars(part).values()])
    return np.pad(part, [(rows.start, times - rows.stop), *[(0, 0)] * (part.ndim - 1)])
