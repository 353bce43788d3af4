"""The prior's target φ* and its trust W at each value. `refinement/objective.py` states them."""

from functools import cache
from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.jit import helper, kernel
from ftr_dask.kernels.lanes import (
    WIDTH,
    Lanes,
    any_of,
    binary_parts,
    floor,
    least,
    look_up_pair,
    most,
    read,
    root,
    size,
    where,
    write,
)

LOGITS = np.linspace(-20, 20, 801)  # as far as float64 tells a tanh from its states
FAR = 6.0  # half-widths, beyond which a relative error of φ counts and no absolute one
_NEAR = 20.0  # half-widths, beyond which the sech is lost beside the far trust
_FIRST_LOGIT, _PER_LOGIT = LOGITS[0], 1 / (LOGITS[1] - LOGITS[0])
_PER_HALF_WIDTH = 128  # entries in the table of the sech, which is then right to 1e-5
_LN_2, _ROOT_2 = np.log(2), np.sqrt(2)


class PriorRule(NamedTuple):
    """Where u is within `trusted` of the `middle` of its states, φ* is `places` at its logit.

    Elsewhere it is the distance, less `centre` and over `half_width`: at least `above` where u is
    above the middle, and else at most `below`. Past `low` and `high`, an asinh of that `scale`
    compresses it. W has the `far_trust`, and near the front the `tails` too.
    """

    middle: float
    half_jump: float
    trusted: float
    places: np.ndarray
    centre: float
    half_width: float
    below: float
    above: float
    low: float
    high: float
    scale: float
    far_trust: float
    tails: np.ndarray


@cache
def tail_trusts(power: float) -> np.ndarray:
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


@kernel()
def fill_prior(u: np.ndarray, rule: PriorRule, target: np.ndarray, trust: np.ndarray) -> None:
    """For the lead's `u`, turn the signed distances in `target` into φ*, and set the `trust`."""
    for at in range(0, u.size, WIDTH):
        offset = read(u, at) - rule.middle
        phi = (read(target, at) - rule.centre) * (1 / rule.half_width)
        phi = where(offset > 0.0, most(phi, rule.above), least(phi, rule.below))
        held = least(most(phi, rule.low), rule.high)
        beyond, is_trusted = size(phi - held) * (1 / rule.scale), size(offset) < rule.trusted
        if any_of(beyond > 0.0):
            shorter = rule.scale * _log(beyond + root(beyond * beyond + 1.0))
            phi = held + where(phi > held, shorter, where(phi < held, 0.0 - shorter, 0.0))
        if any_of(is_trusted):
            offset = where(is_trusted, offset, 0.0)
            logit = 0.5 * _log((rule.half_jump + offset) / (rule.half_jump - offset))
            phi = where(
                is_trusted, _from_table(rule.places, (logit - _FIRST_LOGIT) * _PER_LOGIT), phi
            )
        weight = rule.far_trust * FAR * FAR / (phi * phi + FAR * FAR)
        is_near = size(phi) < _NEAR
        if any_of(is_near):
            place = least(size(phi), _NEAR) * _PER_HALF_WIDTH
            weight += where(is_near, _from_table(rule.tails, place), 0.0)
        write(target, at, phi)
        write(trust, at, weight)
