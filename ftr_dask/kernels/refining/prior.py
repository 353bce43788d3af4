"""The prior's target φ* and its weight W at each value. `solver/prior.py` states them."""

from functools import cache
from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.jit import helper, kernel
from ftr_dask.kernels.lanes import (
    WIDTH,
    Lanes,
    absolute,
    any_of,
    binary_parts,
    floor,
    look_up_pair,
    maximum,
    minimum,
    read,
    sqrt,
    where,
    write,
)
from ftr_dask.kernels.refining.groups import PointGroups

LOGITS = np.linspace(-20, 20, 801)  # as far as float64 tells a tanh from its states
FAR = 6.0  # half-widths, beyond which a relative error of φ counts and no absolute one
_NEAR = 20.0  # half-widths, beyond which the sech is lost beside the far prior_weight
_FIRST_LOGIT, _PER_LOGIT = LOGITS[0], 1 / (LOGITS[1] - LOGITS[0])
_PER_HALF_WIDTH = 128  # entries in the table of the sech, which is then right to 1e-5
_ROWS = 8  # snapshots that are read side by side, so that the writes too come in runs
_LN_2, _ROOT_2 = np.log(2), np.sqrt(2)


class PriorRule(NamedTuple):
    """The lead's u is q less its first `end`, over its `jump`.

    Where u is within `usable` of the `middle` of its states, φ* is `places` at its logit.
    Elsewhere it is the distance, less `centre` and over `half_width`: at least `above` where u is
    above the middle, and else at most `below`. Past `low` and `high`, an asinh of that `scale`
    compresses it. W has the `far_weight`, and near the front the `tails` too.
    """

    end: float
    jump: float
    middle: float
    half_jump: float
    usable: float
    places: np.ndarray
    centre: float
    half_width: float
    below: float
    above: float
    low: float
    high: float
    scale: float
    far_weight: float
    tails: np.ndarray


@cache
def tail_weights(power: float) -> np.ndarray:
    """sech(φ*) to that `power`, by |φ*|."""
    return np.cosh(np.arange(_NEAR * _PER_HALF_WIDTH + 2) / _PER_HALF_WIDTH) ** -power


@helper
def _log(x: Lanes) -> Lanes:
    """To 1e-12, from the series of ln m = 2 atanh((m − 1)/(m + 1)) for an m near 1."""
    exponent, mantissa = binary_parts(x)
    s = (mantissa - _ROOT_2) / (mantissa + _ROOT_2)
    z = s * s
    series = 1 / 3 + z * (1 / 5 + z * (1 / 7 + z * (1 / 9 + z * (1 / 11 + z * (1 / 13)))))
    return (exponent + 0.5) * _LN_2 + 2.0 * s * (1.0 + z * series)


@helper
def _from_table(table: np.ndarray, place: Lanes) -> Lanes:
    left, right = look_up_pair(table, 0, place)
    return left + (right - left) * (place - floor(place))


@helper
def _target(u: Lanes, distance: Lanes, rule: PriorRule) -> Lanes:
    offset, phi = u - rule.middle, (distance - rule.centre) * (1 / rule.half_width)
    phi = where(offset > 0.0, maximum(phi, rule.above), minimum(phi, rule.below))
    held = minimum(maximum(phi, rule.low), rule.high)
    beyond, is_invertible = absolute(phi - held) * (1 / rule.scale), absolute(offset) < rule.usable
    if any_of(beyond > 0.0):
        shorter = rule.scale * _log(beyond + sqrt(beyond * beyond + 1.0))
        phi = held + where(phi > held, shorter, where(phi < held, 0.0 - shorter, 0.0))
    if any_of(is_invertible):
        offset = where(is_invertible, offset, 0.0)
        logit = 0.5 * _log((rule.half_jump + offset) / (rule.half_jump - offset))
        phi = where(
            is_invertible, _from_table(rule.places, (logit - _FIRST_LOGIT) * _PER_LOGIT), phi
        )
    return phi


@helper
def _prior_weight(target: Lanes, rule: PriorRule) -> Lanes:
    weight = rule.far_weight * FAR * FAR / (target * target + FAR * FAR)
    is_near = absolute(target) < _NEAR
    if any_of(is_near):
        place = minimum(absolute(target), _NEAR) * _PER_HALF_WIDTH
        weight += where(is_near, _from_table(rule.tails, place), 0.0)
    return weight


@kernel()
def fill_prior(
    q: np.ndarray, distance: np.ndarray, first: int, rule: PriorRule, out: PointGroups
) -> None:
    """Set the lead's u, φ* and W, from the columns of `q` and `distance` from the `first` on."""
    (times, points), (groups, variables) = q.shape, out.u.shape[:2]
    for start in range(0, times, _ROWS):
        for group in range(groups):
            for t in range(start, min(start + _ROWS, times)):
                at, to = t * points + first + group * WIDTH, (group * times + t) * WIDTH
                # Scratch may have rounded a value past the range.
                u = minimum(maximum((read(q, at) - rule.end) * (1 / rule.jump), 0.0), 1.0)
                write(out.u, (group * variables * times + t) * WIDTH, u)
                write(out.target, to, _target(u, read(distance, at), rule))
    for at in range(0, out.target.size, WIDTH):
        write(out.prior_weight, at, _prior_weight(read(out.target, at), rule))
