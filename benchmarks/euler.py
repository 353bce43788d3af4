"""Shocks that are not self-similar."""

import numpy as np

from ftr_dask.cases.euler import centres, solved


def blast(cells=160):
    """An elliptic charge in a gas whose density falls with height."""
    y, x = np.meshgrid(*[centres(cells)] * 2, indexing="ij")
    pressure = np.where(np.hypot(x - 0.47, 1.4 * (y - 0.42)) < 0.09, 20, 0.5)
    return solved(np.array([np.exp(0.8 - 2 * y), 0 * x, 0 * x, pressure]), 0.12)


def shock_and_layer(cells=1000):
    """A Mach 2 shock that passes through a layer of heavy gas."""
    x = centres(cells)
    ahead = np.array([np.where(abs(x - 0.4) < 0.08, 4, 1), 0 * x, 1 + 0 * x])
    return solved(np.where(x < 0.15, np.array([[2.667], [1.479], [4.5]]), ahead), 0.35)
