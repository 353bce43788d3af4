"""The parameters of a family's runs, as places in a unit box."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import nnls

from ftr_dask.messages import InputError, suggestion

Parameters = dict[str, list[float]]
LINEAR, LOG = "linear", "log"
_MIN_RATIO = 1.5  # of a parameter's ends; within it, both scales are nearly the same
_NEARLY_REPEATED = 0.05  # of the usual gap; nearer runs differ by little more than their errors
_CLEARLY_EVEN = 0.1  # of the range, by which the mean run is nearer its place in an even spread


@dataclass(frozen=True)
class Space:
    """Each parameter's value in each run, and those that are taken by their logarithm.

    The scale of those that are `free` is still to be chosen, and the user set those `given`.
    """

    parameters: Parameters
    logarithmic: frozenset[str] = frozenset()
    free: tuple[str, ...] = ()
    given: tuple[str, ...] = ()

    @classmethod
    def of(cls, parameters: Parameters, given: Mapping[str, str]) -> "Space":
        """With the `given` scales, and else at first with that on which the runs lie evenly."""
        for name, scale in given.items():
            if name not in parameters:
                raise InputError(f"There is no parameter '{name}'. {suggestion(name, parameters)}")
            if scale == LOG and min(parameters[name]) <= 0:
                raise InputError(f"'{name}' is not always positive. Give it the scale {LINEAR}.")
        free = [
            name
            for name, values in parameters.items()
            if name not in given and 0 < _MIN_RATIO * min(values) < max(values)
        ]
        even = [name for name in free if _even_scale(parameters[name]) == LOG]
        wanted = [name for name, scale in given.items() if scale == LOG]
        return cls(parameters, frozenset(even + wanted), tuple(free), tuple(given))

    @property
    def scales(self) -> dict[str, str]:
        return {name: LOG if name in self.logarithmic else LINEAR for name in self.parameters}

    def is_clearly_even(self, name: str) -> bool:
        """Whether the runs lie far more evenly on this parameter's scale than on the other."""
        return _even_scale(self.parameters[name]) == self.scales[name]

    def with_other_scale(self, name: str) -> "Space":
        return replace(self, logarithmic=self.logarithmic ^ {name})

    @cached_property
    def values(self) -> np.ndarray:
        """(runs, d)."""
        return np.array(list(self.parameters.values()), float).T

    @cached_property
    def places(self) -> np.ndarray:
        return self.place_of(self.values)

    @cached_property
    def _is_log(self) -> np.ndarray:
        return np.array([name in self.logarithmic for name in self.parameters])

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        return np.log(values, out=np.array(values, float), where=self._is_log)

    def place_of(self, values: np.ndarray) -> np.ndarray:
        """For `values` (…, d). The runs' places go from 0 to 1."""
        known = self._scaled(self.values)
        sizes = np.ptp(known, axis=0)
        return (self._scaled(values) - known.min(0)) / np.where(sizes > 0, sizes, 1)

    def values_at(self, places: np.ndarray) -> np.ndarray:
        known = self._scaled(self.values)
        scaled = known.min(0) + places * np.ptp(known, axis=0)
        return np.exp(scaled, out=scaled, where=self._is_log)


def _even_scale(values: list[float]) -> str | None:
    linear, log = _unevenness(values), _unevenness(np.log(values))
    if abs(linear - log) < _CLEARLY_EVEN:
        return None
    return LOG if log < linear else LINEAR


def _unevenness(values: object) -> float:
    ordered = np.unique(np.asarray(values))
    shares = np.unique(((ordered - ordered[0]) / np.ptp(ordered)).round(6))
    return float(abs(shares - np.linspace(0, 1, len(shares))).mean())


def is_inside(place: np.ndarray, places: np.ndarray) -> bool:
    """Whether `place` lies in the convex hull of `places`."""
    return nnls(np.vstack([places.T, np.ones(len(places))]), np.append(place, 1))[1] < 1e-6


def near_repeats(places: np.ndarray) -> np.ndarray:
    """For each of the `places` (runs, d), the first that nearly coincides with it."""
    count, dimension = places.shape
    usual_gap = np.ptp(places, axis=0).max() * count ** (-1 / dimension)
    is_near = np.linalg.norm(places[:, None] - places, axis=2) <= _NEARLY_REPEATED * usual_gap
    firsts = is_near.argmax(1)
    return firsts[firsts]


def by_centrality(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The runs from the centre on, first those inside the others' hull; and which those are.

    A run that nearly repeats one does not count among its others.
    """
    groups = near_repeats(places)
    inside = np.array([is_inside(p, places[groups != group]) for p, group in zip(places, groups)])
    return np.lexsort([np.linalg.norm(places - places.mean(0), axis=1), ~inside]), inside


def spanned_directions(places: np.ndarray) -> np.ndarray:
    """(k, d): orthonormal, as the runs may span fewer directions than there are parameters."""
    _, sizes, axes = np.linalg.svd(places - places.mean(0), full_matrices=False)
    return axes[sizes > 1e-9]
