"""Where the search starts: the paper's model of a window, at a few knots."""

import math

import numpy as np

from ftr_dask.archive.coded_front import CONTROLS
from ftr_dask.compression.descent import Draft, WaveletFactor
from ftr_dask.kernels.coding.front_table import REACH
from ftr_dask.kernels.coding.wavelets import Wavelets
from ftr_dask.kernels.front import Front
from ftr_dask.kernels.front_fit import bin_sums, fit_front, tanh_like

_KNOTS, _RANK = 24, 4  # along an axis, and modes
_THINNEST = 0.3  # cells; the half-width for a front that is a jump
_SAMPLED = 2**19  # values that f is fitted to


def first_draft(q: np.ndarray, phi: np.ndarray, unit: float, plain: bool) -> Draft:
    """The truncated SVD of the distance `phi`, and a tanh that fits the values `q` within 0 and 1.

    `unit` is the length of a cell. `plain` modes have a value at each point.
    """
    space, rows = q.shape[1:], slice(None, None, 1 + q.size // _SAMPLED)
    depth = round(math.log2(math.prod(space) ** (1 / len(space)) / _KNOTS))
    basis, clock = Wavelets(space, max(depth, 0), plain), Wavelets(q.shape[:1])
    sums = bin_sums(phi[rows], q[rows], unit, 0.5)
    seen = sums[:, 0].any()
    front = fit_front(sums, unit, 0.5, (0, 1)) if seen else Front(np.arange(2.0), np.arange(2.0))
    shape = tanh_like(front)
    half = max(shape.half_width, _THINNEST * unit)
    places = np.linspace(-REACH, REACH, CONTROLS) * (CONTROLS - 1) / (CONTROLS - 3)
    knots = phi[(slice(None), *[slice(None, None, spacing) for spacing in basis.spacings])]
    matrix = np.nan_to_num((knots.reshape(len(phi), -1).astype(float) - shape.centre) / half)
    a = _leading_vectors(matrix)
    v = (matrix.T @ a).reshape(*basis.knots, -1)
    controls = shape.values(places) if shape.below < shape.above else (1 + np.tanh(places)) / 2
    return Draft(
        WaveletFactor(basis, basis.through(v)), WaveletFactor(clock, clock.through(a)), controls
    )


def _leading_vectors(matrix: np.ndarray) -> np.ndarray:
    columns = matrix[:, :: 1 + matrix.shape[1] // 1024]
    return np.linalg.svd(columns, full_matrices=False)[0][:, :_RANK]
