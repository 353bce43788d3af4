"""The hyperparameters of the prior on φ, and what a sample of the data says of a front's tails."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from ftr_dask.kernels.front import Front
from ftr_dask.kernels.refining.prior import LOGITS

PLATEAU = 6.0  # half-widths, beyond which q is taken to be in one of its states
_SAME_STATE = 2e-3  # a plateau this near to an end of the range is that end, with its tail
_LEVELS, _MIN_SAMPLES, _MIN_CUTOFF = 13, 5, 2.5  # of the measured shape
_SLOPES = (0.2, 4.0)  # of φ against the logit; beyond these, a cubic has followed noise


class Prior(NamedTuple):
    """How the target φ* and its weight W are made.

    Attributes
    ----------
    shape
        The f that is inverted: a ``"tanh"``; one whose tails are ``"measured"`` against the
        distance; or a ``"linear"`` one, with which φ* is q and the start is POD.
    cutoff
        Up to so many half-widths from the front, φ* is f⁻¹(q). Beyond, it is the distance.
    states
        Whether f runs between the ends of the data's ``"range"``, or between its ``"plateaus"``,
        which noise and overshoots lie around.
    far_weight, tail_power
        ε and α in W.
    far_scale
        Beyond the cutoff, the distance is compressed by an asinh of so many half-widths. That tames
        its jumps, where a piece of the front appears or vanishes.
    """

    shape: Literal["tanh", "measured", "linear"] = "tanh"
    cutoff: float = 7.0
    states: Literal["range", "plateaus"] = "range"
    far_weight: float = 1e-3
    tail_power: float = 1.0
    far_scale: float | None = 3.0


class InitialFronts(NamedTuple):
    """Each variable's `bounds`, and its f of the distance among the `fronts`; the lead first.

    The lead's f `is_fixed` if the user supplied it.
    """

    bounds: Sequence[tuple[float, float]]
    fronts: Sequence[Front]
    is_fixed: bool = False


def plateaus(u: np.ndarray, phi: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    """The median `u` far from the front on each side."""
    sides = u[phi < -PLATEAU], u[phi > PLATEAU]
    found = np.array(
        [np.median(far) if len(far) >= _MIN_SAMPLES else u0 for far, u0 in zip(sides, otherwise)]
    ).clip(0, 1)
    if not found[1] - found[0] > 2 * _SAME_STATE:
        return np.array([0.0, 1.0])
    return np.where(abs(found - [0, 1]) < _SAME_STATE, [0, 1], found)


def measured_places(tanh: np.ndarray, phi: np.ndarray, cutoff: float) -> np.ndarray:
    """φ at the `LOGITS`: a cubic through its medians by logit, which goes on straight."""
    cutoff = max(cutoff, _MIN_CUTOFF)
    near = (abs(tanh) < np.tanh(cutoff)) & (abs(phi) < 2 * PLATEAU)
    logits, phi = np.arctanh(tanh[near]), phi[near]
    levels = np.rint((logits + cutoff) / (2 * cutoff) * (_LEVELS - 1))
    groups = [group for k in range(_LEVELS) if (group := levels == k).sum() >= _MIN_SAMPLES]
    if len(groups) < _LEVELS / 2:
        return LOGITS
    x, y = np.array([(np.median(logits[group]), np.median(phi[group])) for group in groups]).T
    cubic = np.polynomial.Polynomial.fit(x, y, 3)
    slopes = cubic.deriv()(LOGITS.clip(x[0], x[-1])).clip(*_SLOPES)
    places = np.cumsum(slopes) * (LOGITS[1] - LOGITS[0])
    return places - places[len(places) // 2] + cubic(0.0)
