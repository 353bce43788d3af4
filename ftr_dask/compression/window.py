"""Code one window in whichever way is smallest: as a constant, as a front, or by SZ3 alone."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ftr_dask.archive import exact, sz3
from ftr_dask.archive.coded_front import space_of
from ftr_dask.archive.window import Head, Kind
from ftr_dask.compression.descent import Draft
from ftr_dask.compression.residual import Coding, CodingErrors, CodingTarget, coded
from ftr_dask.compression.search import smallest_model

_ALONE = (sz3.AUTOMATIC, sz3.LORENZO, sz3.INTERPOLATING, sz3.UNPREDICTED)
_FOR_RESIDUALS = (sz3.UNPREDICTED, sz3.AUTOMATIC, sz3.LORENZO)
_CLEAR_WIN = 0.5  # of an estimate of SZ3's size, below which SZ3 alone is not tried
_MIN_MODELLED = 2**11  # values; a model of fewer cannot pay for its f
_MIN_PIECE = 64  # values; SZ3's header outweighs fewer
_MODEL_SHARE = 0.995  # of the limit; the rest is the margin for rounding
_LONG_PIECES = 0.96  # of the size in short pieces, below which a window is one piece


def smallest_coding(
    target: CodingTarget, span: int, start: Callable[[np.ndarray], Draft] | None, effort: float
) -> Coding:
    """`start` gives the first draft for the scaled values, unless they have no front."""
    shape = target.values.shape
    if constant := _constant(target, span):
        return constant
    found: list[Coding | None] = []
    if (
        math.isfinite(target.scale.width)
        and min(span, shape[0]) * math.prod(shape[1:]) >= _MIN_PIECE
    ):
        alone = Head(Kind.SZ3, shape, span)
        piece, share = _busiest(target, alone)
        probe = target.part(piece, share), Head(Kind.SZ3, target.values[piece].shape, span)
        first = coded(*probe, sz3.AUTOMATIC)
        rival = first.size / share if first else math.inf
        if start and first and target.values.size >= _MIN_MODELLED:
            found.append(_front(target, span, start, effort, rival))
        if not (found and found[0] and found[0].size < _CLEAR_WIN * rival):
            found += _by_sz3(target, alone, _best_algorithm(*probe, _ALONE))
    best = min(filter(None, found), key=lambda coding: coding.size, default=None)
    if best is None or best.size > target.values.nbytes / 4:
        head = Head(Kind.EXACT, shape, span)
        whole = Coding(
            head, [exact.pack(target.values[p]) for p in head.pieces], CodingErrors(0, 0)
        )
        return best if best and best.size < whole.size else whole
    return best


def _constant(target: CodingTarget, span: int) -> Coding | None:
    values = target.values
    low, high = (float(end.reduce(values, axis=None)) for end in (np.fmin, np.fmax))
    if not low < high:
        head = Head(Kind.CONSTANT, values.shape, span, low if low == high else 0.0)
        return Coding(head, [b""] * len(head.pieces), CodingErrors(0, 0))
    limit, width = target.limit, target.scale.width
    if not (high - low) / width <= 2 * (limit.worst or math.sqrt(limit.squares)):
        return None
    middle = low + (high - low) / 2
    if not limit.worst:
        middle = target.scale.low + width * float(np.nanmean(target.scale.scaled(values)))
    constant = values.dtype.type(min(max(middle, low), high))
    head = Head(Kind.CONSTANT, values.shape, span, float(constant))
    errors = target.errors(slice(None), np.asarray(constant))
    fits = target.used(errors, 0) < 1 - 1e-9
    return Coding(head, [b""] * len(head.pieces), errors) if fits else None


def _busiest(target: CodingTarget, head: Head) -> tuple[slice, float]:
    """The piece in which most goes on, and its share of that."""
    middles = [target.values[(piece.start + piece.stop) // 2].ravel() for piece in head.pieces]
    steps = [np.nansum(abs(np.diff(target.scale.scaled(row)))) + 1e-9 for row in middles]
    activity = np.array(steps) * [piece.stop - piece.start for piece in head.pieces]
    return head.pieces[activity.argmax()], float(activity.max() / activity.sum())


def _best_algorithm(target: CodingTarget, head: Head, algorithms: Sequence[str]) -> str:
    found = {algorithm: coded(target, head, algorithm) for algorithm in algorithms}
    sizes = {algorithm: coding.size for algorithm, coding in found.items() if coding}
    return min(sizes, key=sizes.__getitem__, default=algorithms[0])


def _by_sz3(target: CodingTarget, head: Head, algorithm: str) -> list[Coding | None]:
    short = coded(target, head, algorithm)
    if len(head.pieces) == 1 or short is None:
        return [short]
    whole = coded(target, replace(head, span=head.shape[0]), algorithm)
    return [whole if whole and whole.size < _LONG_PIECES * short.size else short]


def _front(
    target: CodingTarget,
    span: int,
    start: Callable[[np.ndarray], Draft],
    effort: float,
    rival: float,
) -> Coding | None:
    shape = target.values.shape
    scaled = np.empty((shape[0], *space_of(shape)), np.float32)
    for out, snapshot in zip(scaled, target.values):
        out[:] = target.scale.scaled(snapshot).reshape(out.shape)
    limit = replace(target.limit, squares=_MODEL_SHARE * target.limit.squares)
    choice = smallest_model(scaled, start(scaled), limit, effort, rival)
    del scaled
    head = Head(Kind.FRONT, shape, span, model=choice.model)
    best = coded(target, head, _FOR_RESIDUALS[0], choice.bound)
    if best and best.size > 2 * choice.model_bytes:
        others = [coded(target, head, other, choice.bound) for other in _FOR_RESIDUALS[1:]]
        return min(filter(None, [best, *others]), key=lambda coding: coding.size)
    return best
