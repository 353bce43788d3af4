"""The parameters that explain some observations, with draws from their posterior.

The prior is even over the sampled ranges, on the parameters' scales. A search of the whole box
finds the posterior's peaks, and adaptive importance sampling (Cappé and others, 2004) does the
rest. A model's error is coherent, unlike noise: it does not average out over the observations, and
can look like other parameters. So a share of its whole square is added to each one's variance.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ftr_dask.measuring.description import SAMPLE
from ftr_dask.messages import InputError, listing, suggestion, warn
from ftr_dask.model.observations import Observations, observations_in
from ftr_dask.predict.predictor import Predictor
from ftr_dask.predict.sampling import Sampler
from ftr_dask.rom.model import ReducedModel

_SEARCHED, _STARTS = 1024, 6  # places over the box, and of the best those that are followed down
_ROUNDS, _DRAWS, _CENTRES = 3, 2000, 100  # of the sampling; and in each, its kernels
_EVEN = 0.1  # of the draws, anywhere in the box, so that no peak is lost
_MIMICKED = 0.25  # of a model's squared error is taken to lie along one parameter's effect
_STEP = 1e-3  # of a range, for differences; f has corners on smaller scales
_UNFIXED = 0.5  # of a range, which a 90% interval exceeds if the observations say little
_AT_THE_EDGE = 5e-3  # of a range; the search stops this short of a bound
_MISFIT = 4  # times the expected squares, from which the family does not explain the observations
_NOISES = 1e12  # a noise further from the range than this factor changes nothing, and overflows
_MAX_TIMES = 1000  # far more than the runs have snapshots, so the field is linear in each span
_FEW_DRAWS = 50  # that count, in effect


@dataclass(frozen=True)
class Calibration:
    """What `Family.calibrate` found.

    Attributes
    ----------
    best
        The values that fit best.
    samples
        Draws from the posterior: a variable for each parameter, along ``sample``.
    unfixed
        The parameters that the observations leave nearly free.
    at_edge
        Those whose best value lies at the ``"lower"`` or the ``"upper"`` end of the runs' range.
        The true one may lie anywhere beyond, and the `samples` stop short of that.
    """

    best: dict[str, float]
    samples: xr.Dataset
    unfixed: list[str]
    at_edge: dict[str, str]

    def intervals(self, share: float = 0.9) -> dict[str, tuple[float, float]]:
        """For each parameter, the central interval with that `share` of the posterior.

        Towards an edge of the range at which the best value lies, it has no end.
        """
        if not 0 < share < 1:
            raise InputError(f"The share is {share}. Give one between 0 and 1, such as 0.9.")
        found = {}
        for name, ends in self.samples.quantile([(1 - share) / 2, (1 + share) / 2]).items():
            (low, high), edge = ends.values.tolist(), self.at_edge.get(str(name))
            found[str(name)] = (
                -np.inf if edge == "lower" else low,
                np.inf if edge == "upper" else high,
            )
        return found


@dataclass(frozen=True)
class Residuals:
    """Of the `sampler` against what was `seen`, in each variable's `deviations`.

    Places are in a unit box, whose sides stand for those `sizes` of the family's.
    """

    sampler: Sampler
    seen: Observations
    sizes: np.ndarray
    deviations: dict[int, np.ndarray]

    def __call__(self, places: np.ndarray) -> np.ndarray:
        """(samples, observations)."""
        return np.vstack([*self._batches(places)])

    def squares(self, places: np.ndarray) -> np.ndarray:
        """Their sum for each sample, which takes the memory of only a few."""
        return np.concatenate([(batch**2).sum(1) for batch in self._batches(places)])

    def _batches(self, places: np.ndarray) -> Iterator[np.ndarray]:
        for fields in self.sampler.batches(places * self.sizes):
            seen = self.seen.values.items()
            yield np.hstack(
                [(fields[k] - q)[:, np.isfinite(q)] / self.deviations[k] for k, q in seen]
            )


def calibrate(predictor: Predictor, observed: Any, noise: Any, seed: int) -> Calibration:
    """See `Family.calibrate`."""
    seen, space = observations_in(predictor.rom, observed), predictor.plan.space
    is_steady = len(predictor.runs[0].times) == 1
    times = np.zeros(len(seen.times)) if is_steady else predictor.times(seen.times).numbers
    times, seen, counts = _averaged(times, seen)
    sampler, rng = Sampler(predictor, seen.probes, times), np.random.default_rng(seed)
    noises = {k: size / counts[k] ** 0.5 for k, size in _noises(noise, predictor.rom, seen).items()}
    sizes = np.ptp(space.places, axis=0)  # 0 for a parameter that is the same in all runs

    scaled_by = partial(Residuals, sampler, seen, sizes)
    peaks = _peaks(scaled_by(noises), len(sizes), rng)
    errors = _model_squares(predictor, seen, peaks[0] * sizes)
    count = sum(np.isfinite(values).sum() for values in seen.values.values())
    expected = count + sum(errors[k] * np.mean(own**-2.0) for k, own in noises.items() if own.size)
    excess = max(float(scaled_by(noises).squares(peaks[:1])[0] / expected), 1)
    if excess > _MISFIT:
        warn(
            f"Even the best parameters miss the observations by {excess**0.5:.1f} times what noise "
            "and the model's error explain. Check the noise, the units and the parameters' ranges."
        )
    deviations = {k: np.sqrt(excess * (noises[k] ** 2 + _MIMICKED * errors[k])) for k in noises}
    draws = _posterior(scaled_by(deviations), peaks, rng)
    widths = np.ptp(np.quantile(draws, [0.05, 0.95], axis=0), axis=0) * sizes
    unfixed = [name for name, width in zip(space.parameters, widths) if width > _UNFIXED]
    if unfixed:
        warn(
            f"The observations do not fix {listing(unfixed)}: over half of the range is likely. "
            "Add probes that the front passes, or other variables."
        )
    best = dict(zip(space.parameters, space.values_at(peaks[0] * sizes).tolist()))
    at_edge = {
        name: "upper" if place > 0.5 else "lower"
        for name, place, size in zip(space.parameters, peaks[0], sizes)
        if size and min(place, 1 - place) < _AT_THE_EDGE
    }
    for name, edge in at_edge.items():
        warn(
            f"The best fit lies at the {edge} edge of the runs' range, {name} = {best[name]:g}, "
            "and the true value may lie beyond it. Add a run there."
        )
    columns = zip(space.parameters, space.values_at(draws * sizes).T)
    return Calibration(
        best, xr.Dataset({name: (SAMPLE, own) for name, own in columns}), unfixed, at_edge
    )


def _averaged(
    times: np.ndarray, seen: Observations
) -> tuple[np.ndarray, Observations, dict[int, np.ndarray]]:
    """A long log as the means of short spans, with the number of readings in each that has some."""
    order = np.argsort(times, kind="stable")
    starts = np.unique(np.linspace(0, len(times), _MAX_TIMES, endpoint=False).astype(int))
    values, counts = {}, {}
    for k, q in seen.values.items():
        count = np.add.reduceat(np.isfinite(q[order]), starts, dtype=int)
        total = np.add.reduceat(np.where(np.isfinite(q), q, 0)[order], starts)
        values[k], counts[k] = total / np.where(count, count, np.nan), count[count > 0]
    middles = np.add.reduceat(times[order], starts) / np.diff(starts, append=len(times))
    return middles, seen._replace(values=values), counts


def _noises(noise: Any, rom: ReducedModel, seen: Observations) -> dict[int, float]:
    """By variable, in the model's units."""
    known = [*rom.names, *[name.partition("[")[0] for name in rom.names]]
    for name in set(noise if isinstance(noise, Mapping) else ()) - set(known):
        raise InputError(
            f"The noise names '{name}', which is no variable. {suggestion(name, known)}"
        )
    found = {}
    for k, scale in seen.scales.items():
        size = np.ptp(rom.variables[k].bounds) or 1
        found[k] = np.clip(scale * _noise_of(noise, rom.names[k]), size / _NOISES, size * _NOISES)
    return found


def _noise_of(noise: Any, name: str) -> float:
    if isinstance(noise, Mapping):
        noise = noise.get(name, noise.get(name.partition("[")[0]))
    if (
        isinstance(noise, bool)
        or not isinstance(noise, int | float | np.number)
        or not 0 < noise < np.inf
    ):
        raise InputError(
            f"Give the noise of '{name}': a positive standard deviation, in its units."
        )
    return float(noise)


def _model_squares(predictor: Predictor, seen: Observations, place: np.ndarray) -> dict[int, float]:
    """By variable, the sum over its observations of the model's expected squared error."""
    rom, squares = predictor.rom, {}
    for k, values in seen.values.items():
        mean_square = rom.variables[k].squared_norms.mean() / rom.point_count
        relative = float(predictor.uncertainties[k].at(place))
        squares[k] = np.isfinite(values).sum() * relative**2 * mean_square
    return squares


def _slopes(residuals: Residuals, place: np.ndarray) -> np.ndarray:
    steps = _STEP * np.eye(len(place))
    ahead, behind = np.split(residuals(place + np.vstack([steps, -steps])), 2)
    return (ahead - behind).T / (2 * _STEP)


def _peaks(residuals: Residuals, dimension: int, rng: np.random.Generator) -> np.ndarray:
    """(peaks, d), the highest first."""
    from scipy.optimize import least_squares  # slow to import
    from scipy.stats import qmc

    places = qmc.Sobol(dimension, seed=rng).random(_SEARCHED)
    found = [
        least_squares(
            lambda place: residuals(place[None])[0],
            start,
            lambda place: _slopes(residuals, place),
            bounds=(0, 1),
            ftol=1e-5,
            max_nfev=25,
        )
        for start in places[residuals.squares(places).argsort()[:_STARTS]]
    ]
    return np.array([result.x for result in sorted(found, key=lambda result: result.cost)])


def _posterior(residuals: Residuals, peaks: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(draws, d). Each round draws from kernels about the last round's draws."""
    from scipy.stats import multivariate_t

    dimension, slopes = peaks.shape[1], [_slopes(residuals, peak) for peak in peaks]
    # An even prior has the variance 1/12.
    shapes = [np.linalg.inv(own.T @ own + 12 * np.eye(dimension)) for own in slopes]
    centres = peaks
    for _ in range(_ROUNDS):
        kernels = [multivariate_t(centre, shape, df=4) for centre, shape in zip(centres, shapes)]
        each = int((1 - _EVEN) * _DRAWS) // len(kernels)
        drawn = [kernel.rvs(each, rng).reshape(each, dimension) for kernel in kernels]
        places = np.vstack([*drawn, rng.random((int(_EVEN * _DRAWS), dimension))])
        places = places[(abs(places - 0.5) <= 0.5).all(1)]
        density = _EVEN + (1 - _EVEN) * np.mean([kernel.pdf(places) for kernel in kernels], 0)
        costs = residuals.squares(places) / 2
        weights = np.exp(costs.min() - costs) / density
        draws = rng.choice(places, _DRAWS, p=weights / weights.sum())
        spread = np.atleast_2d(np.cov(draws.T))
        centres, shapes = draws[:_CENTRES], [(spread + np.mean(shapes, 0)) / 4] * _CENTRES
    if weights.sum() ** 2 < _FEW_DRAWS * (weights**2).sum():
        warn(
            "Few of the draws differ, as the posterior is narrow and bent. Its intervals are rough."
        )
    return draws
