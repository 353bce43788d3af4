"""`signed_distance` against fast marching, on one core."""

import timeit

import numpy as np
import skfmm
import xarray as xr
from scipy.ndimage import gaussian_filter

import ftr_dask as ftr
from benchmarks.common import table


def _fields(n, d):
    axes = np.ix_(*[np.linspace(-0.5, 0.5, n)] * d)
    yield "disc" if d == 2 else "sphere", np.sqrt(sum(x**2 for x in axes)) - 0.3
    yield "wrinkled", gaussian_filter(np.random.default_rng(0).standard_normal((n,) * d), n / 60)


def _row(name, values):
    dims = ("time", *"zyx"[-values.ndim :])
    q = xr.DataArray(values[None], {dim: np.arange(len(values)) for dim in dims[1:]}, dims)
    ours = min(
        timeit.repeat(
            lambda: ftr.signed_distance(q, 0).compute(scheduler="sync"), number=1, repeat=4
        )
    )
    theirs = min(timeit.repeat(lambda: skfmm.distance(values), number=1, repeat=2))
    per_point = [f"{seconds / values.size * 1e9:.0f}" for seconds in (ours, theirs)]
    return f"{name}, {len(values)}{'²³'[values.ndim - 2]}", *per_point, f"{theirs / ours:.1f}"


def run(folder):
    rows = (_row(*field) for size in ((2048, 2), (192, 3)) for field in _fields(*size))
    table("Distance", ["front", "ftr, ns a point", "skfmm, ns a point", "times faster"], rows)
