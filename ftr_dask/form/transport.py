"""A few snapshots, the keyframes, that are carried along paths: q(x) = Σ_k w_k v_k(y_k(x)).

It is transported snapshot interpolation (Welper 2017; Nair and Balajewicz 2019). A value rests on
other points than its own, so `rom.motion` evaluates it, by whole snapshots.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, NoReturn, Protocol

import numpy as np

from ftr_dask.form.base import ALL_MODES, NO_LIMITS, Block, Form, Limits
from ftr_dask.messages import InputError


class Displacements(Protocol):
    """An array (keyframes − 1, *nodes, axes) in pixels, of which a task reads a few entries."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, link: int) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Transport(Form):
    """The keyframes `q` are some runs' snapshots at their `times` (runs, levels), run after run.

    Each but the first has one of the `displacements`, which leads to it: in the first run from the
    level before, and in another from the same level of that run's entry in `parents`.
    """

    displacements: Displacements
    times: list[list[float]]
    parents: list[int]
    q: Block = ALL_MODES
    limits: Limits = NO_LIMITS
    name: ClassVar[str] = "transport"

    def moments(self, a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The times (rows,) and the weights (rows, runs) that the coefficients `a` stand for."""
        times = np.array(self.times)
        if len(columns := self.q.within(a.shape[1])) < times.size:
            refuse("A model of lower rank")
        own = a[:, columns[: times.size]].reshape(len(a), *times.shape)
        weights = own.sum(2)
        weights[:, 0] += 1 - weights.sum(1)
        return (own * times).sum((1, 2)), weights

    def values(self, a: np.ndarray, modes: np.ndarray) -> NoReturn:
        refuse("This")

    def level_set(self, a: np.ndarray, modes: np.ndarray) -> NoReturn:
        refuse("A level set")

    def jacobian(self, a: np.ndarray, modes: np.ndarray) -> NoReturn:
        refuse("This")

    @property
    def value_range(self) -> Limits:
        return self.limits

    def within(self, limits: Limits) -> "Transport":
        return replace(self, limits=limits)


def refuse(what: str) -> NoReturn:
    raise InputError(
        f"{what} needs modes that add up to the field, and this model moves a few snapshots "
        'instead. Fit again with --method general, or method="general".'
    )


def intervals(levels: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row of `levels` (rows, count): the last before its time, and the share to the next.

    Beyond the ends, the share lies outside 0 to 1.
    """
    if levels.shape[1] == 1:
        return np.zeros(len(times), int), np.zeros(len(times))
    slack = 1e-9 * (levels[:, -1] - levels[:, 0])  # so that round-off picks no side of a keyframe
    firsts = (levels[:, 1:-1] <= (times + slack)[:, None]).sum(1)
    before, after = (levels[np.arange(len(times)), firsts + k] for k in (0, 1))
    return firsts, (times - before) / np.where(after > before, after - before, np.inf)


def coefficients_for(key_times: np.ndarray, times: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(rows, keyframes), of which `Transport.moments` gives these `times` and `weights`.

    They are those of linear interpolation, so any blend of rows stands for the blended moments.
    """
    firsts, shares = intervals(weights @ key_times, times)
    offsets, shares = np.arange(key_times.shape[1]) - firsts[:, None], shares[:, None]
    hats = (offsets == 0) * (1 - shares) + (offsets == 1) * shares
    return (weights[:, :, None] * hats[:, None]).reshape(len(times), -1)
