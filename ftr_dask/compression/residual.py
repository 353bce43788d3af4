"""Close the gap between a window's values and its model with SZ3, and measure what is left."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ftr_dask.archive import sz3
from ftr_dask.archive.window import Head, Scale
from ftr_dask.compression.limits import Limit

_SINGLE = 2e-4  # from this bound on, SZ3 works in single precision
_AIM, _POWER = 0.993, 1.2  # the share of the limit to aim at; the bound goes as this power of it
_TRIES, _CLOSE = 7, 0.985  # of bounds, until so much of the allowed error is used


class CodingErrors(NamedTuple):
    """The sum of `squares` and the `worst` error, both in units of the range."""

    squares: float
    worst: float


class Coding(NamedTuple):
    """A window's `head`, its pieces of values, and the `errors` of what those decode to."""

    head: Head
    pieces: list[bytes]
    errors: CodingErrors

    @property
    def size(self) -> int:
        return len(self.head.to_bytes()) + sum(map(len, self.pieces))


@dataclass(frozen=True)
class CodingTarget:
    """A window's `values`, with NaN where they are masked, and their `limit` in scaled units."""

    values: np.ndarray
    scale: Scale
    limit: Limit

    def rounding(self, stream: type) -> float:
        """How far another machine's rounding may move a value: the output's, and the codec's."""
        low, high, dtype = self.scale
        output = float(np.spacing(dtype.type(max(-low, high) / 2))) * 2 / self.scale.width
        return output + 16 * float(np.finfo(stream).eps) + 1e-12

    def errors(self, piece: slice, decoded: np.ndarray) -> CodingErrors:
        gaps = np.subtract(decoded, self.values[piece], dtype=float).ravel()
        gaps /= self.scale.width
        if np.isnan(squares := gaps @ gaps):
            gaps[np.isnan(self.values[piece]).ravel()] = 0
            squares = gaps @ gaps
        return CodingErrors(float(squares), float(max(gaps.max(), -gaps.min())))

    def used(self, errors: CodingErrors, margin: float) -> float:
        """The share of the limit that `errors` take, with a `margin` at each point."""
        if self.limit.worst is not None:
            return (errors.worst + margin) / self.limit.worst
        total = math.sqrt(errors.squares) + margin * math.sqrt(self.values.size)
        return total / math.sqrt(self.limit.squares + 1e-300)

    def part(self, piece: slice, share: float) -> "CodingTarget":
        """Some snapshots, with that `share` of a limit on the squares."""
        limit = replace(self.limit, squares=self.limit.squares * share)
        return CodingTarget(self.values[piece], self.scale, limit)


def coded(
    target: CodingTarget, head: Head, algorithm: str, bound: float | None = None
) -> Coding | None:
    """The smallest coding found that meets the limit, if any. `bound` is a first guess."""
    limit, best = target.limit, None
    even = math.sqrt(3 * limit.squares / target.values.size)  # if all errors were uniform
    bound = limit.worst or bound or 2 * even
    enough, too_wide = 0.0, math.inf
    for _ in range(_TRIES):
        stream = np.float32 if bound >= _SINGLE else np.float64
        margin = target.rounding(stream)
        if (width := bound - 2 * margin * bool(limit.worst)) <= margin:
            return best
        trial = _within(target, head, algorithm, width, stream)
        used = target.used(trial.errors, margin)
        if used <= 1:
            best = min(best or trial, trial, key=lambda coding: coding.size)
            if limit.worst or used > _CLOSE or not any(trial.pieces):
                break
            enough = bound
        else:
            too_wide = bound
        bound = min(bound, 1) * float(np.clip(_AIM / (used + 1e-9), 0.1, 4)) ** _POWER
        if not enough < bound < too_wide:
            bound = math.sqrt(enough * too_wide)
    if best is None and not limit.worst:  # errors of at most this cannot add up to the limit
        safe = CodingTarget(target.values, target.scale, Limit(worst=even / math.sqrt(3)))
        return coded(safe, head, algorithm) if even else None
    return best


def _within(target: CodingTarget, head: Head, algorithm: str, bound: float, stream: type) -> Coding:
    pieces, found = [], []
    for piece in head.pieces:
        residual = target.scale.scaled(target.values[piece])
        if head.model:
            residual -= head.modelled(piece).reshape(residual.shape)
        _fill(residual, smoothly=head.model is None)
        data = b""
        if max(residual.max(), -residual.min()) > bound:
            data = sz3.encode(residual.astype(stream), bound, algorithm)
        del residual
        pieces.append(data)
        rows = np.arange(piece.stop - piece.start)
        found.append(target.errors(piece, head.values(target.scale, piece, data, rows)))
    return Coding(
        head, pieces, CodingErrors(sum(e.squares for e in found), max(e.worst for e in found))
    )


def _fill(values: np.ndarray, smoothly: bool) -> None:
    """Give masked points what costs least: nothing, or the last value before them."""
    flat = values.ravel()
    if (absent := np.isnan(flat)).any():
        flat[absent] = 0
        if smoothly:
            flat[:] = flat[np.maximum.accumulate(np.arange(len(flat), dtype=np.int32) * ~absent)]
