"""The terms of a normal speed V: a response to the front, times some factors."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from ftr_dask.kernels.level_set import Response, Terms

_POWERS = {1: "", 2: "²", 3: "³", 4: "⁴", 0.5: "^½", -0.5: "^−½", -1: "⁻¹", -2: "⁻²"}


class Origin(StrEnum):
    """Where a factor's values come from."""

    AGE = "age"  # the time since the start
    PARAMETER = "parameter"
    DRIVER = "driver"
    STRENGTH = "strength"  # the length of a vector driver
    MAP = "map"


class Factor(NamedTuple):
    origin: Origin
    name: str
    power: float = 1

    def __str__(self) -> str:
        name = f"|{self.name}|" if self.origin is Origin.STRENGTH else self.name
        return name + _POWERS[self.power]  # type: ignore[index]


MAP = Factor(Origin.MAP, "m(x)")


@dataclass(frozen=True)
class Term:
    """The `powers` are those of the normal's components, and `vector` names the driver U."""

    response: Response = Response.NORMAL
    powers: tuple[int, ...] = ()
    vector: str = ""
    factors: tuple[Factor, ...] = ()

    @property
    def is_curvature(self) -> bool:
        return self.response is Response.CURVATURE

    def times(self, factor: Factor) -> "Term":
        return replace(self, factors=tuple(sorted([*self.factors, factor])))

    def text(self, axes: Sequence[str]) -> str:
        """Without the curvature's minus sign."""
        along = f"{self.vector}·n"
        own = {
            Response.NORMAL: [f"n_{x}{_POWERS[p]}" for x, p in zip(axes, self.powers) if p],
            Response.CURVATURE: ["κ"],
            Response.ALONG: [along],
            Response.DOWNWIND: [f"max({along}, 0)"],
            Response.SQUARED: [f"({along})²"],
        }
        return " ".join([*map(str, self.factors), *own[self.response]])

    def as_json(self) -> dict[str, Any]:
        return vars(self) | {"response": self.response.name.lower()}

    @classmethod
    def from_json(cls, entry: dict[str, Any]) -> "Term":
        factors = tuple(Factor(Origin(origin), *rest) for origin, *rest in entry["factors"])
        response = Response[entry["response"].upper()]
        return cls(response, tuple(entry["powers"]), entry["vector"], factors)


class Surroundings(NamedTuple):
    """At so many `places`: a factor's `value`, a number or (places,), and a `vector`."""

    places: int
    dimension: int
    value: Callable[[Factor], Any]
    vector: Callable[[str], np.ndarray]


def for_the_kernel(coefficients: Mapping[Term, float], at: Surroundings) -> Terms:
    terms = [*coefficients]
    names = [*dict.fromkeys(term.vector for term in terms if term.vector)]
    table, weights = np.zeros((len(terms), 6), np.int64), np.array([*coefficients.values()])
    scales: list[Any] = []
    for k, term in enumerate(terms):
        scale = math.prod(map(at.value, term.factors))
        table[k, :3] = term.response, -1, names.index(term.vector) if term.vector else -1
        table[k, 3 : 3 + len(term.powers)] = term.powers
        if np.ndim(scale):
            table[k, 1] = len(scales)
            scales.append(scale)
        else:
            weights[k] *= scale
    shape = at.places, at.dimension
    vectors = [np.broadcast_to(at.vector(name), shape) for name in names]
    return Terms(
        table,
        weights,
        np.array(scales, float).reshape(-1, at.places),
        np.array(vectors, float).reshape(-1, *shape),
    )


def strength(vectors: np.ndarray, power: float) -> Any:
    """|U| to a `power`. Where it is calm, a negative one gives 0."""
    lengths = np.linalg.norm(vectors, axis=-1)
    return np.where(lengths > 0, lengths, 1) ** power * (lengths > 0)


def mean_power(first: Any, last: Any, power: float) -> Any:
    """The mean of t^power between those ages."""
    first, last = np.maximum(first, 0), np.maximum(last, 0)
    return (last ** (power + 1) - first ** (power + 1)) / (power + 1) / (last - first + 1e-300)
