"""Find a snapshot's front by where it is steep, whatever its height and the states beside it."""

from typing import NamedTuple

import numpy as np

_STRONG = 0.5  # of the steepest place. Weaker fronts are left to the states.
_BAND = 0.4  # of a front's own steepness; a tanh is steeper than that within about a half-width
_REACH = 3  # cells, within which a slope belongs to a steeper one, as the back of a blast does
_DOUBLINGS = 6  # of the way uphill, which then spans a front of 200 cells


class Sides(NamedTuple):
    """The `points` in and beside the fronts, and how far each is `above` its front's middle value.

    That is a share of the jump. `in_band` marks those that are steep themselves.
    """

    points: np.ndarray
    above: np.ndarray
    in_band: np.ndarray


def sides_of(values: np.ndarray, neighbours: np.ndarray) -> Sides | None:
    """For `values` (points,), or None if they are flat. NaN is passed over.

    `neighbours` (k, points) lists each point and those next to it. Each steep point climbs to the
    crest of steepness, and takes the values around that for its front's two states.
    """
    high, low = values.copy(), values.copy()
    for row in neighbours:
        beside = values[row]
        np.fmax(high, beside, out=high)
        np.fmin(low, beside, out=low)
    steep = np.nan_to_num(high - low + 0 * values)
    if not (steepest := steep.max()):
        return None
    slopes = np.flatnonzero(steep >= _STRONG * _BAND * steepest)
    points = np.unique(neighbours[:, slopes])
    points = points[~np.isnan(values[points])]
    # From here on, points are counted among those.
    own = np.arange(len(points))
    local = points.searchsorted(neighbours[:, points]).clip(max=len(points) - 1)
    local = np.where(points[local] == neighbours[:, points], local, own)
    steep, crest = steep[points], own
    for _ in range(_REACH):
        around = crest[local]
        crest = around[steep[around].argmax(0), own]
    for _ in range(_DOUBLINGS):
        crest = crest[crest]
    in_band = (steep[crest] >= _STRONG * steepest) & (steep >= _BAND * steep[crest])
    kept = in_band[local].any(0)
    top, bottom = high[points][local].max(0)[crest], low[points][local].min(0)[crest]
    above = (values[points] - (top + bottom) / 2)[kept] / (top - bottom)[kept].clip(1e-30)
    return Sides(points[kept], above, in_band[kept])
