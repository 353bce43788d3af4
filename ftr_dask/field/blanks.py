"""Snapshots that were never written, where that does not show as NaN.

Zarr and HDF5 give such a snapshot as all zeros, and a fire that has not begun, or has burnt out, is
all zeros too. What tells them apart is whether the field fades away.
"""

from collections.abc import Callable

import numpy as np


def unwritten(blank: np.ndarray, size: Callable[[int], float]) -> np.ndarray:
    """The `blank` snapshots that come abruptly. `size` is a snapshot's norm about blank."""
    found, written = np.zeros(len(blank), bool), np.flatnonzero(~blank)
    for start in np.flatnonzero(blank[1:] & ~blank[:-1]) + 1:
        earlier = written[written < start]
        last, before, first = size(earlier[-1]), size(earlier[-2:][0]), size(earlier[0])
        fades = last <= 3 * (before - last) or last <= 0.05 * max(
            first, size(earlier[len(earlier) // 2])
        )
        found[start : min(written[written > start], default=len(blank))] = not fades
    return found


def is_half_written(missing: np.ndarray) -> bool:
    """Whether, by each snapshot's count of `missing` values, the last alone lacks a part."""
    return len(missing) > 3 and len(set(missing[:-1])) == 1 and missing[-1] > missing[0]


def unwritten_cause(blank: float) -> str:
    return (
        f"was never written, as it seems: it is suddenly all {blank:g}, the store's own fill (if "
        f"that is data, keep it with --fill {blank:g})"
    )


HALF_WRITTEN = "lacks values that all others have, as if only partly written (see --fill)"
NO_VALUE = "has no value at all"
