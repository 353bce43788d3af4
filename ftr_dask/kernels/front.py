"""The front shape f: piecewise linear between support points, and constant outside them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.jit import helper, kernel, uint64

_FINER, _FLAT = 8, 1e-2  # times as many knots, wherever f has over that share of its steepest slope


class Table(NamedTuple):
    """f for kernels. `bucket` is the first interval of each of `density` equal buckets a unit φ."""

    support: np.ndarray
    values: np.ndarray
    slopes: np.ndarray
    bucket: np.ndarray
    density: float


@dataclass(frozen=True)
class Front:
    """f(φ) = ``numpy.interp(φ, support, values)``, for strictly ascending `support` (M,)."""

    support: np.ndarray
    values: np.ndarray

    @cached_property
    def table(self) -> Table:
        """The form in which kernels evaluate f."""
        support, values = np.array(self.support, float), np.array(self.values, float)
        width = support[-1] - support[0]
        count = int(min(2 * width / np.diff(support).min(), 2**17))
        starts = support[0] + width * np.arange(count + 2) / count
        bucket = (np.searchsorted(support, starts) - 1).clip(0, len(support) - 2)
        slopes = np.diff(values) / np.diff(support)
        return Table(support, values, slopes, bucket.astype(np.uint32), float(count / width))

    def __call__(self, phi: np.ndarray) -> np.ndarray:
        """f(φ) in float64, with NaN where φ is."""
        out = np.empty(np.shape(phi))
        _apply(np.require(phi, float, ["C", "W"]).ravel(), self.table, out.ravel())
        return out

    def slope(self, phi: np.ndarray) -> np.ndarray:
        """f′(φ), which is zero outside the support."""
        band, out = (phi > self.support[0]) & (phi < self.support[-1]), np.zeros(phi.shape)
        out[band] = self.table.slopes[np.searchsorted(self.support, phi[band]) - 1]
        return out

    def __reduce__(self) -> tuple:
        return Front, (self.support, self.values)  # without the cached table


@helper
def interval(phi: float, support: np.ndarray, bucket: np.ndarray, density: float) -> int:
    """The index of the support interval that holds φ, which must lie strictly inside the band."""
    k = uint64(bucket[uint64(np.int64((phi - support[0]) * density))])
    k += uint64(phi > support[k + uint64(1)])  # as a rule the only step, and it needs no branch
    while phi > support[k + uint64(1)]:
        k += uint64(1)
    return k


@kernel(finite=False)
def _apply(phi: np.ndarray, table: Table, out: np.ndarray) -> None:
    support, values, slopes, bucket, density = table
    low, high = support[0], support[-1]
    for p in range(len(phi)):
        own = phi[p]
        if own <= low:
            out[p] = values[0]
        elif own < high:
            k = interval(own, support, bucket, density)
            out[p] = values[k] + slopes[k] * (own - support[k])
        else:
            out[p] = values[-1] if own >= high else own


def smoothed(front: Front) -> Front:
    """A fitted f on a finer support, so that its slope changes by a per cent or two at a knot.

    A broken line that is fitted to a curve has its knots h² f″/12 off that curve. Moved back, they
    are joined by a cubic that does not overshoot (Fritsch and Butland, 1984).
    """
    from scipy.interpolate import PchipInterpolator  # slow to import

    support, values = front.support, np.array(front.values, float)
    steps, rises = np.diff(support), np.diff(values)
    if len(steps) < _FINER:  # its corners are meant
        return front
    room = np.minimum(abs(rises[:-1]), abs(rises[1:])) / 4
    bends = np.diff(rises / steps) * steps[:-1] * steps[1:] / (steps[:-1] + steps[1:])
    values[1:-1] += (bends / 6).clip(-room, room) * (rises[:-1] * rises[1:] > 0)
    is_steep = abs(rises / steps) > _FLAT * abs(rises / steps).max()
    between = support[:-1, None] + steps[:, None] * np.arange(1, _FINER) / _FINER
    finer = np.union1d(support, between[is_steep])
    return Front(finer, PchipInterpolator(support, values)(finer).clip(values.min(), values.max()))


def tabulate(function: Callable[[np.ndarray], np.ndarray], low: float, high: float) -> Front:
    """Sample a function on [low, high] until linear interpolation is within 1e-9 of its range."""
    support = np.linspace(low, high, 4097)
    values = np.asarray(function(support), float)
    tolerance = 1e-9 * np.ptp(values)
    for _ in range(24):  # a jump never converges; it ends up this many halvings wide
        middle = (support[:-1] + support[1:]) / 2
        exact = np.asarray(function(middle), float)
        rough = np.flatnonzero(abs(exact - (values[:-1] + values[1:]) / 2) > tolerance)
        if not len(rough) or len(support) > 2**18:
            break
        support = np.insert(support, rough + 1, middle[rough])
        values = np.insert(values, rough + 1, exact[rough])
    first = max(int(np.argmax(abs(values - values[0]) > tolerance)) - 1, 0)
    last = len(values) - max(int(np.argmax(abs(values - values[-1])[::-1] > tolerance)) - 1, 0)
    return Front(support[first:last], values[first:last])
