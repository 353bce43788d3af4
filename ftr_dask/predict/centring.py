"""Compare runs at a common centre, where a parameter moves the place at which the front starts.

With c the centroid of a run's first front, the new run's level set is Σ_r a_r(t) v(x − c + c_r).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ftr_dask.engine.tasks import run
from ftr_dask.field.domains.locating import Locator
from ftr_dask.field.domains.points import Points
from ftr_dask.form.base import Form
from ftr_dask.predict.schemes import run_weights

# One task holds all of the modes, and a prediction has a copy of them for each run.
MAX_MODE_VALUES, MAX_RUNS = 2**24, 64
_SOFT = 0.25  # of the range, to each side of the threshold; it places a centroid within a cell
_MIN_RESULTANT = 0.2  # of a circular mean; a band all the way round has none, and no centre
_MIN_SIZE = 0.5  # points, from which a front counts as there


def first_centres(
    q: Points, run_numbers: np.ndarray, locator: Locator, threshold: float, jump: float
) -> np.ndarray | None:
    """(runs, d): the centroid of the smaller side of each first front. None if one has no front.

    Along a coordinate that wraps it is the circular mean, in any turn.
    """
    sums = run("", partial(_moments, q, locator, threshold, jump), q.layout.slabs)
    smaller = np.take_along_axis(sums, sums[..., :1].real.argmin(0)[None], 0)[0]
    means = []
    for number in np.unique(run_numbers).tolist():
        own = smaller[(run_numbers == number) & (smaller[:, 0].real >= _MIN_SIZE)]
        if not len(own):
            return None
        means.append(own[0, 2:] / own[0, 1])
    turns = run("", lambda _: locator.turns(), 1)
    is_placed = abs(np.array(means)).min(0) > _MIN_RESULTANT
    return np.where(turns, is_placed * turns * np.angle(means) / (2 * np.pi), np.real(means))


def _moments(q: Points, locator: Locator, threshold: float, jump: float, slab: int) -> np.ndarray:
    """(2, times, 2 + d): on each side, the points' number, weight, and weighted sum of positions.

    A position that wraps is a complex number on the unit circle.
    """
    above = ((q.read(slab) - threshold) / (2 * _SOFT * jump) + 0.5).clip(0, 1)
    x, turns, weights = locator.positions(q.indices(slab)), locator.turns(), q.weights(slab)
    x = np.where(turns, np.exp(2j * np.pi * x / np.where(turns, turns, 1)), x)
    terms = np.insert(x, 0, 1, axis=1) * (1 if weights is None else weights[:, None])
    terms = np.insert(terms, 0, 1, axis=1)
    return np.array([above @ terms, (1 - above) @ terms])


def unwrapped(centres: np.ndarray, places: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """The `centres`, each in the turn that is nearest to that of a neighbouring run."""
    from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree  # slow to import

    gaps = np.linalg.norm(places[:, None] - places, axis=2)
    order, parents = breadth_first_order(minimum_spanning_tree(1 + gaps), 0, directed=False)
    centres = centres.copy()
    for k in order[1:]:
        centres[k] -= turns * np.rint(
            (centres[k] - centres[parents[k]]) / np.where(turns, turns, 1)
        )
    return centres


def shifts_for(places: np.ndarray, centres: np.ndarray, place: np.ndarray) -> np.ndarray:
    """(…, runs, d): c_r − c, for a new run at `place` (…, parameters)."""
    return centres - centre_at(places, centres, place)[..., None, :]


def centre_at(places: np.ndarray, centres: np.ndarray, place: np.ndarray) -> np.ndarray:
    """c, from the `centres` of the runs at `places`."""
    return run_weights(places, place, "linear") @ centres


@dataclass(frozen=True)
class Mover:
    """Gives the modes at some points, moved by each of the `shifts` (runs, d) in turn."""

    locator: Locator
    shifts: np.ndarray

    def at(self, modes: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(runs × n, points), from all `modes` (n, all points). The mask stays in its place."""
        own, positions = modes[:, points], self.locator.positions(points)
        moved = [self.locator.stencil(positions + shift).of(modes) for shift in self.shifts]
        return np.vstack([np.where(np.isnan(part + own), own, part) for part in moved])


def for_each_run(forms: Sequence[Form], runs: int, rank: int) -> list[Form]:
    """The `forms`, for `rank` modes that are repeated for so many `runs`."""
    starts = rank * np.arange(runs)[:, None]
    return [form.with_columns(rank, lambda columns: (starts + columns).ravel()) for form in forms]
