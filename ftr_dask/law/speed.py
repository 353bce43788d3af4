"""`SpeedLaw`: the normal speed of a front, and how thick the front is."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from enum import StrEnum
from typing import Any

import numpy as np

from ftr_dask.kernels.front_fit import Tanh
from ftr_dask.law.spline_map import SplineBasis
from ftr_dask.law.terms import MAP, Origin, Term


class Thickness(StrEnum):
    """How the front is stepped."""

    SHARP = "sharp"  # as a contour
    DIFFUSE = "diffuse"  # as a tanh, which flows strain and other fronts attract
    VARYING = "diffuse, and thinner where it is faster"  # as a flame is


@dataclass(frozen=True)
class SpeedMap:
    """m(x), which is added to the speed or, if it `is_factor`, scales it by 1 + m."""

    basis: SplineBasis
    coefficients: np.ndarray
    is_factor: bool


@dataclass(frozen=True)
class SpeedLaw:
    """V = Σ `coefficients` · `terms`, with any `map`, which leaves the curvature's terms alone.

    A diffuse front has that `profile`, and moves at about the `usual_speed`. Whatever changes in
    time is taken as constant over an `interval`.
    """

    terms: tuple[Term, ...]
    coefficients: np.ndarray
    map: SpeedMap | None = None
    thickness: Thickness = Thickness.SHARP
    profile: Tanh = Tanh(0, 1, 0, 1)  # noqa: RUF009  (it is immutable)
    usual_speed: float = 0.0
    interval: float = np.inf

    @property
    def expanded(self) -> dict[Term, float]:
        """The coefficients, with the map as a factor of further terms."""
        found = dict(zip(self.terms, self.coefficients.tolist()))
        if not self.map:
            return found
        scaled = found if self.map.is_factor else {Term(): 1.0}
        return found | {term.times(MAP): c for term, c in scaled.items() if not term.is_curvature}

    def needs(self, *origins: Origin) -> list[str]:
        """The names of its factors of these origins. Vectors count as drivers."""
        names = [f.name for term in self.terms for f in term.factors if f.origin in origins]
        names += [term.vector for term in self.terms if term.vector and Origin.DRIVER in origins]
        return [*dict.fromkeys(names)]

    def equation(self, axes: Sequence[str]) -> str:
        speed, bending = "", ""
        for term, c in zip(self.terms, self.coefficients.tolist()):
            text = f" {'−+'[(c >= 0) != term.is_curvature]} {abs(c):.3g} {term.text(axes)}".rstrip()
            if term.is_curvature:
                bending += text
            else:
                speed += text
        speed = "−" * speed.startswith(" −") + speed[3:]
        if self.map:
            speed = f"(1 + {MAP}) ({speed})" if self.map.is_factor else f"{speed} + {MAP}"
        return f"V = {speed}{bending}"

    def as_json(self) -> dict[str, Any]:
        entries = vars(self) | {"terms": [term.as_json() for term in self.terms]}
        return entries | {"map": self.map and vars(self.map) | {"basis": astuple(self.map.basis)}}

    @classmethod
    def from_json(cls, entries: dict[str, Any]) -> "SpeedLaw":
        if own := entries["map"]:
            basis = SplineBasis(*map(tuple, own["basis"]))
            own = SpeedMap(basis, np.array(own["coefficients"]), own["is_factor"])
        return cls(
            tuple(map(Term.from_json, entries["terms"])),
            np.array(entries["coefficients"]),
            own,
            Thickness(entries["thickness"]),
            Tanh(*entries["profile"]),
            entries["usual_speed"],
            entries["interval"],
        )
