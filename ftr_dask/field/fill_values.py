"""Values that mark missing data, though nothing declares them."""

from typing import NamedTuple

import numpy as np

from ftr_dask.field.decoding import DEFAULT_FILLS

_NINES = (99, 99.9, 99.99, 888, 999, 999.9, 999.99, 8888, 9999, 9999.9, 99999, 999999)
_CUSTOMARY = [*_NINES[4:], *np.negative(_NINES), 254, 2**15 - 1, -(2**15), 2**31 - 1, -(2**31)]
HUGE = 1e15  # above most physical values, and below the usual fill values
# Times the range of the other values. Two states with nothing between them can reach the first.
_SUSPECT_GAP, _OVERWHELMING_GAP = 10, 100
REASON = "a customary fill value, far from the other values and fixed in time"


def is_customary(value: float) -> bool:
    """Whether people use it as a fill value."""
    usual = [*_CUSTOMARY, *DEFAULT_FILLS.values()]
    return bool(abs(value) > HUGE or np.isclose(usual, value, 1e-6).any())


def min_gap(value: float) -> float:
    """How many times the other values' range a customary fill value must lie away from them."""
    return 1e6 if abs(value) > HUGE else 1.0


class Outlier(NamedTuple):
    """An extreme `value` that recurs, and lies `gap` times the others' range away from them."""

    value: float
    gap: float

    @property
    def is_fill_if_fixed(self) -> bool:
        return is_customary(self.value) and self.gap > min_gap(self.value)

    @property
    def is_suspect(self) -> bool:
        """Whether it may be a fill value even if it moves, as clouds do."""
        return self.gap > _SUSPECT_GAP

    @property
    def would_use_up_a_tolerance(self) -> bool:
        return self.gap > _OVERWHELMING_GAP or (self.is_suspect and is_customary(self.value))


def outliers(sample: np.ndarray) -> list[Outlier]:
    """Among the two extremes of a `sample` of a field."""
    values, found = sample[np.isfinite(sample)].astype(float), []
    for end in {values.min(), values.max()} if len(values) else ():
        others = values[values != end]
        if len(others) and len(values) - len(others) > 1 and (spread := np.ptp(others)):
            # Round-off about one state of two is no range.
            is_state = spread < 1e-3 * abs(others).max() or end in (-1, 0, 1)
            if not is_state or is_customary(end):
                found.append(Outlier(float(end), float(abs(others - end).min() / spread)))
    return found
