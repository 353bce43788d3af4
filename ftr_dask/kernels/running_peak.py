"""Keep a series from falling back behind its own earlier values."""

import numpy as np

from ftr_dask.kernels.jit import kernel


@kernel(finite=False)
def hold_at_peak(
    values: np.ndarray, is_knot: np.ndarray, sign: float, slack: float, peak: np.ndarray
) -> None:
    """In place, for `values` (samples, times, points). `peak` is room for (points,).

    `sign` · value stays within `slack` of its largest at the earlier times that are knots.
    """
    for sample in range(values.shape[0]):
        for point in range(len(peak)):
            peak[point] = -np.inf
        for time in range(values.shape[1]):
            row, counts = values[sample, time], is_knot[time]
            for point in range(len(peak)):
                own, floor = sign * row[point], peak[point] - slack
                row[point] = sign * (floor if own < floor else own)
                peak[point] = own if counts and own > peak[point] else peak[point]
