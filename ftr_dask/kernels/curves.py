"""SciPy's cubic spline and isotonic regression, in the shapes that a fit needs."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import isotonic_regression


def spline(known: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """`values` (known, columns) at the `wanted` times. Two or more `known` times ascend."""
    start, span = known[0], known[-1] - known[0]  # times may be nanoseconds since 1970
    return CubicSpline((known - start) / span, values)((wanted - start) / span)


def spline_weights(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """(wanted, known): what each of the `known` times adds to the `spline`."""
    return spline(known, np.eye(len(known)), wanted)


def monotone(values: np.ndarray) -> np.ndarray:
    """The nearest values that only rise, or only fall, as the two ends do."""
    return isotonic_regression(values, increasing=values[-1] >= values[0]).x
