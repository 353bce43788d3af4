"""The two curves that every fit needs. SciPy has both, but importing them takes 0.4 s a process."""

import numpy as np
from scipy.linalg import solve_banded


def spline(known: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """`values` (known, columns) at the `wanted` times, by a cubic with de Boor's not-a-knot ends.

    There are two or more `known` times, and they ascend.
    """
    known, values = np.asarray(known, float), np.asarray(values, float)
    gaps = np.diff(known)
    bends = _second_derivatives(gaps, np.diff(values, axis=0) / gaps[:, None])
    left = (np.searchsorted(known, wanted, "right") - 1).clip(0, len(gaps) - 1)
    gap = gaps[left, None]
    after = (wanted - known[left])[:, None] / gap
    before = 1 - after
    sag = (before**3 - before) * bends[left] + (after**3 - after) * bends[left + 1]
    return before * values[left] + after * values[left + 1] + gap**2 / 6 * sag


def spline_weights(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """(wanted, known): what each of the `known` times adds to the `spline`."""
    return spline(known, np.eye(len(known)), wanted)


def _second_derivatives(gaps: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """At the knots, from the `slopes` (gaps, columns) of the chords."""
    jumps = np.zeros((len(gaps) + 1, slopes.shape[1]))
    jumps[1:-1] = 6 * np.diff(slopes, axis=0)
    if len(gaps) < 3:  # one line, or one parabola
        return np.broadcast_to(jumps.sum(0) / (3 * gaps.sum()), jumps.shape)
    bands = np.zeros((5, len(jumps)))
    bands[1, 2:], bands[2, 1:-1], bands[3, :-2] = gaps[1:], 2 * (gaps[:-1] + gaps[1:]), gaps[:-1]
    # The third derivative does not jump at the second knot, nor at the last but one.
    bands[[2, 1, 0], [0, 1, 2]] = gaps[1], -gaps[0] - gaps[1], gaps[0]
    bands[[2, 3, 4], [-1, -2, -3]] = gaps[-2], -gaps[-1] - gaps[-2], gaps[-1]
    return solve_banded((2, 2), bands, jumps)


def monotone(values: np.ndarray) -> np.ndarray:
    """The nearest values that only rise, or only fall, by pooling adjacent violators."""
    if values[-1] < values[0]:
        return -monotone(-values)
    means, counts = list[float](), list[int]()
    for mean in values.tolist():
        count = 1
        while means and means[-1] > mean:
            pooled = counts.pop()
            count += pooled
            mean += (means.pop() - mean) * pooled / count
        means.append(mean)
        counts.append(count)
    return np.repeat(means, counts)
