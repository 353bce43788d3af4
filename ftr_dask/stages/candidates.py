"""The best model of a given rank, with its measured errors and POD's."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ftr_dask.io.scratch import Arrays, Folder
from ftr_dask.io.tiles import Tiles
from ftr_dask.kernels.front import Front
from ftr_dask.messages import log
from ftr_dask.stages import refine
from ftr_dask.stages.errors import linear_errors, model_errors
from ftr_dask.stages.modes import Factors, leading_modes, orthonormalised
from ftr_dask.stages.svd import Spectrum, spectrum

_CLEAR_WIN = 0.5  # of POD's error; a refined model that does no better also sets out from POD


@dataclass(frozen=True)
class Snapshots:
    """A matrix in tiles, and how to take and measure its SVD. Results are kept in `folder`."""

    tiles: Tiles
    name: str
    svd: str
    norm: str
    seed: int
    folder: Folder

    def truncation(self, rank: int) -> "Linear":
        found = spectrum(self.tiles, rank, self.svd, self.seed, self.folder, self.name)
        return Linear(self, found, rank)


@dataclass(frozen=True)
class Linear:
    """A truncated SVD."""

    of: Snapshots
    spectrum: Spectrum
    rank: int

    @property
    def vectors(self) -> np.ndarray:
        return self.spectrum.vectors[:, : self.rank]

    def measured(self) -> Arrays:
        """See `linear_errors`."""
        label = f"Truncation errors of {self.of.name}"
        compute = partial(linear_errors, self.of.tiles, self.vectors, self.of.norm, label)
        return self._folder().remember("errors", compute)

    def errors(self) -> np.ndarray:
        """The errors alone, which a whole spectrum gives with no pass where they are not tiny."""
        values = self.spectrum.values
        tails = (
            np.sqrt(np.cumsum(values[::-1] ** 2)[::-1]) if self.of.norm == "frobenius" else values
        )
        if self.rank < len(values) == self.of.tiles.height and tails[self.rank] > 1e-4 * tails[0]:
            return tails[1 : self.rank + 1] / tails[0]
        return self.measured()["errors"]

    def factors(self) -> Factors:
        return leading_modes(self.of.tiles, self.spectrum, self.rank, self.of.seed, self._folder())

    def _folder(self) -> Folder:
        return self.of.folder.child(f"{self.of.name}-{self.rank}-of-{len(self.spectrum.values)}")


@dataclass(frozen=True)
class Problem:
    """Fit `q`, within `bounds`, from the level set `phi` and its `front`, in `sweeps` at most."""

    q: Snapshots
    phi: Snapshots
    front: Front
    bounds: tuple[float, float]
    sweeps: int
    own_level_set: bool
    own_front: bool


@dataclass(frozen=True)
class Fitted:
    """A model. `errors` (n,) and the squared residuals `in_time` (times, n) are by truncation.

    `front` is None for POD. `start` says where the model came from, and `history` gives the error
    after each sweep.
    """

    factors: Factors
    front: Front | None
    errors: np.ndarray
    in_time: np.ndarray
    start: str
    history: np.ndarray
    pod: Linear
    level_set: Linear | None

    @property
    def rank(self) -> int:
        return len(self.errors)

    def truncated(self, rank: int) -> "Fitted":
        return replace(
            self,
            factors=self.factors.truncated(rank),
            errors=self.errors[:rank],
            in_time=self.in_time[:, :rank],
            pod=replace(self.pod, rank=rank),
            level_set=self.level_set and replace(self.level_set, rank=rank),
        )


def fit_pod(q: Snapshots, rank: int) -> Fitted:
    pod = q.truncation(rank)
    errors = pod.measured()["errors"]
    return Fitted(pod.factors(), None, errors, np.zeros((0, rank)), "pod", np.zeros(0), pod, None)


def fit_ftr(problem: Problem, rank: int) -> Fitted:
    """The level set's truncated SVD, or with `sweeps` the best of that and its refinements."""
    q, folder = problem.q.tiles, problem.q.folder.child(f"rank-{rank}")
    pod, level_set = problem.q.truncation(rank), problem.phi.truncation(rank)
    baseline = pod.measured()
    pod_error, frobenius = baseline["errors"][-1], np.sqrt(baseline["sizes"].sum())

    def measured(name: str, factors: Factors, front: Front, start: str, history: list) -> Fitted:
        compute = partial(model_errors, q, factors, front, problem.q.norm, baseline["size"])
        found = folder.remember(f"errors-{name}", compute)
        errors, in_time = found["errors"], found["in_time"]
        return Fitted(factors, front, errors, in_time, start, np.array(history), pod, level_set)

    def refined(start: refine.Start, name: str) -> Fitted:
        log.info("Refining rank %d from the %s start.", rank, name)
        result = refine.refine(
            q, problem.bounds, frobenius, start, problem.sweeps, folder.child(name)
        )
        factors = orthonormalised(result.factors, problem.q.seed, folder.child(f"modes-{name}"))
        return measured(f"refined-{name}", factors, result.front, name, [*result.history])

    origin = "level_set" if problem.own_level_set else "distance"
    best = measured(origin, level_set.factors(), problem.front, origin, [])
    if not problem.sweeps:
        return best
    may_use_pod = not (problem.own_level_set or problem.own_front)
    pod_is_exact = may_use_pod and pod_error < 10 * np.finfo(q.dtype).eps
    if not pod_is_exact:
        start = refine.from_level_set(best.factors, problem.front, problem.own_front)
        best = _better(refined(start, origin), best)
    if may_use_pod and best.errors[-1] > _CLEAR_WIN * pod_error:
        start = refine.from_pod(pod.factors(), problem.bounds)
        if not pod_is_exact:
            best = _better(best, refined(start, "pod"))
        if best.errors[-1] > pod_error:  # round-off, or a norm that refinement does not minimise
            best = _better(best, measured("pod", start.factors, start.front, "pod", []))
    return best


def _better(first: Fitted, second: Fitted) -> Fitted:
    return first if first.errors[-1] <= second.errors[-1] else second
