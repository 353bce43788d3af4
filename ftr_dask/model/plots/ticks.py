"""Ticks whose labels have all the digits that they need, and room for them."""

from typing import Any

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from ftr_dask.messages import number_text

_WIDTH_OF_A_DIGIT, _HEIGHT_OF_A_LINE = 0.68, 1.6  # of the font's size, with a little room
# So many intervals at most, and the stride of the ticks that are kept. The last suit long labels.
_SPACINGS = [(6, 1), (5, 1), (4, 1), (3, 1), (2, 1), (1, 1), (10, 3), (10, 4), (10, 5)]


def set_ticks(axis: Axis, ends: Any, inches: float, points: float = 8) -> None:
    """As many as fit along so many `inches`. None reaches past an end, where the next panel is."""
    low, high = float(np.min(ends)), float(np.max(ends))
    if low == high:
        return
    span, is_across = high - low, axis.axis_name == "x"  # type: ignore[attr-defined]
    ticks, labels = [(low + high) / 2], [number_text((low + high) / 2, span, 2)]
    for count, every in _SPACINGS:
        found = np.asarray(MaxNLocator(count, steps=[1, 2, 5, 10]).tick_values(low, high))
        found = found[(found >= low - 1e-9 * span) & (found <= high + 1e-9 * span)]
        texts = [
            number_text(tick, span, 3) for tick in np.where(abs(found) < 1e-9 * span, 0, found)
        ]
        size = (
            _WIDTH_OF_A_DIGIT * max(map(len, texts), default=1) if is_across else _HEIGHT_OF_A_LINE
        )
        room = size * points / 72 / inches * span
        margin = max(room / 2 - 0.04 * span, 0)
        inside = np.flatnonzero((found >= low + margin) & (found <= high - margin))[::every]
        if len(inside) and (np.diff(found[inside]) > 1.2 * room).all():
            ticks, labels = found[inside].tolist(), [texts[k] for k in inside]
            if len(ticks) > 1:  # one alone gives no scale
                break
    axis.set_ticks(ticks, labels, fontsize=points)
