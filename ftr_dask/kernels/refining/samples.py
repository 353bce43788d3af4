"""The time series of eight points, and their residuals under trial values v.

Everything is scaled: q runs from 0 to 1, and φ is counted in steps of f's evenly spaced support,
so that u = φ − origin is the place in the table of f. Arrays that end in an axis of eight hold one
number for each point.

At most times all eight points lie beyond the band of f, and fit well. Such a *quiet* time has a
cost that v cannot change without moving some way, so it is looked at once.
"""

from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.jit import helper, uint64
from ftr_dask.kernels.lanes import (
    WIDTH,
    Lanes,
    floor,
    largest,
    least,
    look_up,
    most,
    read,
    root,
    size,
    smallest,
    spread,
    where,
    write,
)


class Profile(NamedTuple):
    """Each variable's f as `values` and `slopes` (variables, M), the lead's f⁻¹, and their `say`.

    The lead's residuals above `far` take the secant, and slopes below `flat` are none.
    """

    values: np.ndarray
    slopes: np.ndarray
    say: np.ndarray
    inverse: np.ndarray
    origin: float
    far: float
    flat: float


class Basis(NamedTuple):
    """A (times, n); 1/‖row‖ of it; each row's packed outer product; the weights of the pull."""

    a: np.ndarray
    inverse_norms: np.ndarray
    outer: np.ndarray
    pull: np.ndarray


class Samples(NamedTuple):
    """`series` (variables, times, 8), and what was found of them at the values `first` (n, 8).

    Each time had the `places` and, if quiet, the `costs` (times, 8), and stays quiet while no
    point's v moves by more than its `room`. `loud` lists the times whose room is within `radius`
    (1,), `listed` (1,) of them. `quiet` (8,) is the cost of the others.
    """

    series: np.ndarray
    first: np.ndarray
    places: np.ndarray
    costs: np.ndarray
    room: np.ndarray
    loud: np.ndarray
    listed: np.ndarray
    radius: np.ndarray
    quiet: np.ndarray

    @classmethod
    def empty(cls, variables: int, times: int, rank: int) -> "Samples":
        return cls(
            np.zeros((variables, times, WIDTH)),
            np.zeros((rank, WIDTH)),
            np.zeros((times, WIDTH)),
            np.zeros((times, WIDTH)),
            np.zeros(times),
            np.zeros(times + 1, np.int64),
            np.zeros(1, np.int64),
            np.zeros(1),
            np.zeros(WIDTH),
        )


@helper
def place(a: np.ndarray, t: int, v: np.ndarray, origin: float) -> Lanes:
    """u at the time t, for the values v (n, 8)."""
    u = spread(-origin)
    for k in range(a.shape[1]):
        u += a[uint64(t), uint64(k)] * read(v, k * WIDTH)
    return u


@helper
def residual(
    series: np.ndarray, values: np.ndarray, slopes: np.ndarray, variable: int, t: int, u: Lanes
) -> tuple[Lanes, Lanes]:
    """q − f(u) of one variable, and f′(u)."""
    top, table = values.shape[1] - 1.0, variable * values.shape[1]
    within = least(most(u, 0.0), top)
    slope = look_up(slopes, table, within)
    fitted = look_up(values, table, within) + slope * (within - floor(within))
    data = read(series, (variable * series.shape[1] + t) * WIDTH)
    return data - fitted, where(u > 0.0, slope, 0.0)


@helper
def survey(samples: Samples, basis: Basis, profile: Profile) -> None:
    """Look at every time under the values `samples.first`."""
    series, first, places, costs, room = samples[:5]
    a, inverse_norms, values, say = basis.a, basis.inverse_norms, profile.values, profile.say
    times, last = len(a), values.shape[1] - 1
    below, above, origin, far = values[0, 0], values[0, last], profile.origin, profile.far
    for t in range(times):
        u = place(a, t, first, origin)
        e = read(series, t * WIDTH) - where(u <= 0.0, below, above)
        write(places, t * WIDTH, u)
        write(costs, t * WIDTH, e * e)
        beyond = where(size(e) > far, -1.0, most(0.0 - u, u - last))
        room[uint64(t)] = smallest(beyond) * inverse_norms[uint64(t)]
    for k in range(1, len(say)):
        for t in range(times):
            ends = where(read(places, t * WIDTH) <= 0.0, values[k, 0], values[k, last])
            e = read(series, (k * times + t) * WIDTH) - ends
            write(costs, t * WIDTH, read(costs, t * WIDTH) + say[k] * e * e)
    _listen(samples, 0.0)


@helper
def _listen(samples: Samples, radius: float) -> None:
    costs, room, loud = samples.costs, samples.room, samples.loud
    count, quiet = uint64(0), spread(0.0)
    for t in range(len(room)):
        if room[uint64(t)] <= radius:
            loud[count] = t
            count += uint64(1)
        else:
            quiet += read(costs, t * WIDTH)
    samples.listed[0], samples.radius[0] = count, radius
    write(samples.quiet, 0, quiet)


@helper
def cost(v: np.ndarray, samples: Samples, basis: Basis, profile: Profile) -> Lanes:
    """Each point's weighted sum of squared residuals. All that v makes loud is then listed."""
    moved, first = spread(0.0), samples.first
    for k in range(len(v)):
        step = read(v, k * WIDTH) - read(first, k * WIDTH)
        moved += step * step
    distance = largest(root(moved))
    if distance > samples.radius[0]:
        _listen(samples, 1.25 * distance)
    a, series, loud, found = basis.a, samples.series, samples.loud, read(samples.quiet, 0)
    values, slopes, say, origin = profile.values, profile.slopes, profile.say, profile.origin
    for row in range(samples.listed[0]):
        t = loud[uint64(row)]
        u = place(a, t, v, origin)
        for k in range(len(say)):
            e = residual(series, values, slopes, k, t, u)[0]
            found += say[uint64(k)] * e * e
    return found
