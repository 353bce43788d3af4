"""What must not change a result, for each public call on each kind of domain.

A new call is one entry of `CALLS`, and a new domain one of `DOMAINS`. All changes are made at once,
and singly only to name the one that fails.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
import pytest
import xarray as xr
from scipy.spatial import KDTree

import ftr_dask as ftr
from ftr_dask.field.mesh import mesh_of, with_mesh, without_mesh
from tests.domains import CASES

pytestmark = pytest.mark.slow

DOMAINS = [
    "graded",
    "periodic",
    "r-z",
    "dateline",
    "polar cap",
    "curvilinear",
    "over the pole",
    "cyclic cells",
    "wedge of points",
    "hanging cells",
]
SEAMS = {"periodic": "x", "polar cap": "lon", "cyclic cells": "x"}
SPEEDS = [0.06, 0.1, 0.14]


@dataclass(frozen=True)
class Change:
    """Lengths and times get these factors, and values become `offset` + `scale` · q."""

    is_flipped: bool = False
    is_transposed: bool = False
    is_shifted: bool = False
    is_reordered: bool = False
    length: float = 1.0
    time: float = 1.0
    scale: float = 1.0
    offset: float = 0.0


CHANGES = {
    "flipped axes": {"is_flipped": True},
    "transposed axes": {"is_transposed": True},
    "a shift across the seam": {"is_shifted": True},
    "the order of runs": {"is_reordered": True},
    "millimetres": {"length": 1000.0},
    "minutes": {"time": 1 / 60},
    "an offset and a scale": {"scale": 40.0, "offset": 300.0},
    "swapped sides": {"scale": -40.0, "offset": 340.0},
}
EVERY_CHANGE = Change(**{key: value for each in CHANGES.values() for key, value in each.items()})


def in_millimetres(q):
    if (mesh := mesh_of(q)) is None:
        lengths = {k: x.variable for k, x in q.coords.items() if x.attrs.get("units") == "m"}
        return q.assign_coords(
            {k: (x.dims, 1000 * x.data, {"units": "mm"}) for k, x in lengths.items()}
        )
    cells = mesh.load()
    scaled = mesh.of(cells._replace(points=1000 * cells.points), mesh.location)
    return with_mesh(without_mesh(q), replace(scaled, geometry=mesh.geometry._replace(units="mm")))


def half_a_period_on(q, seam):
    if (mesh := mesh_of(q)) is None:
        return q.roll({seam: q.sizes[seam] // 2})
    places, period = mesh.sites().positions, mesh.sites().periods[0]
    twins = KDTree(places).query(np.c_[(places[:, 0] + period / 2) % period, places[:, 1:]])[1]
    return q.copy(data=q.variable[{mesh.location: twins}].data)


@dataclass(frozen=True)
class Study:
    """A domain's runs and models after a `change`, and the way back from their results."""

    domain: str
    change: Change

    @property
    def options(self):
        return CASES[self.domain].options

    def plain(self, speed=0.1):
        return CASES[self.domain].run(speed, count=16, width=0.12)

    def _rearranged(self, q):
        """It is its own inverse."""
        if self.change.is_shifted and self.domain in SEAMS:
            q = half_a_period_on(q, SEAMS[self.domain])
        if self.change.is_flipped and not mesh_of(q):
            q = q.isel({dim: slice(None, None, -1) for dim in q.dims if dim != "time"})
        return q

    def run(self, speed=0.1):
        q, change = self._rearranged(self.plain(speed)), self.change
        q = (change.offset + change.scale * q).assign_attrs(units="K")
        if change.length != 1:
            q = in_millimetres(q)
        if change.time != 1:
            q = q.assign_coords(time=("time", change.time * q.time.values, {"units": "min"}))
        return q.transpose() if change.is_transposed else q

    def placed_back(self, found):
        return self._rearranged(found).transpose(..., *self.plain().dims[1:]).values

    def values_back(self, values):
        return (np.asarray(values) - self.change.offset) / self.change.scale

    def back(self, found):
        return self.values_back(self.placed_back(found))

    @property
    def metre(self):
        """In the units of its lengths, and as a share of the domain's size."""
        case = CASES[self.domain]
        return case.scale if case.shape == "cap" else self.change.length

    @property
    def threshold(self):
        return self.change.offset + self.change.scale / 2

    @property
    def side(self):
        return np.sign(self.change.scale)

    def times(self, *seconds):
        return self.change.time * np.array(seconds)

    @cached_property
    def model(self):
        return ftr.fit(self.run(), rank=3, **self.options)

    @cached_property
    def family(self):
        speeds = SPEEDS[::-1] if self.change.is_reordered else SPEEDS
        runs = [*map(self.run, speeds)]
        return ftr.fit_parametric(runs, {"speed": speeds}, rank=3, method="refined", **self.options)

    def as_a_user_gives(self, q):
        """The same values on the same points, said in another way than this study's own."""
        if self.change.is_shifted and self.domain in SEAMS:
            q = half_a_period_on(q, SEAMS[self.domain])
        celsius = self.change.offset + self.change.scale * q - 273.15
        return celsius.assign_attrs(units="degC")

    @cached_property
    def probes(self):
        """Near the front, in the plain study's units."""
        first = self.as_a_user_gives(self.plain()).isel(time=3, drop=True)
        sites = first.stack(site=first.dims, create_index=False)
        order = np.argsort(abs(self.plain()[3].values.ravel() - 0.4), kind="stable")[:4]
        numbers = self.plain()[3].copy(data=np.arange(first.size).reshape(first.shape))
        if self.change.is_shifted and self.domain in SEAMS:
            numbers = half_a_period_on(numbers, SEAMS[self.domain])
        chosen = sites.isel(site=np.argsort(numbers.values.ravel())[order])
        names = [
            k for k, x in chosen.coords.items() if x.dims == ("site",) and x.attrs.get("units")
        ]
        return {name: chosen[name].variable for name in names}


def sizes(study, found):
    """Each near 1. The volume is that of the drop, whichever side it is."""
    unit, powers = 0.25 * study.metre, found.attrs["space_dimensions"]
    growth = study.side * (found["volume"] - found["volume"][0]) / unit**powers
    speed = study.side * found["speed"] * study.change.time / (0.4 * unit)
    return np.ravel(
        [growth / 4, found["area"] / unit ** (powers - 1) / 8, speed / 4, found["pieces"]]
    )


def measured(s):
    return ftr.front_quantities(s.run(), s.threshold, **s.options)


def distances(s):
    found = ftr.signed_distance(s.run(), s.threshold, **s.options)
    return s.side * s.placed_back(found) / s.metre


def compressed(s):
    limit = 1e-3 * abs(s.change.scale)
    return s.back(ftr.compress(s.run(), f"{id(s)}.ftr", max_error=limit, overwrite=True)["q"])


def transformed(s):
    return s.model.inverse_transform(s.model.transform(s.as_a_user_gives(s.plain(0.09))))


def simulated(s):
    def cooling(t, q):
        return (s.change.offset - q) * (1 - s.values_back(q)) * 0.2 / s.change.time

    start = s.as_a_user_gives(s.plain()).isel(time=4)
    return s.model.simulate(cooling, xr.DataArray([0.0, 1.0], attrs={"units": "s"}), start)


def calibrated(s):
    return 2 * s.family.calibrate(s.as_a_user_gives(s.plain(0.12))[::3], noise=1e-2).best["speed"]


CALLS = {
    "signed_distance": distances,
    "front_quantities": lambda s: sizes(s, measured(s)),
    "arrival": lambda s: np.nan_to_num(
        s.placed_back(measured(s)["arrival"]) / s.change.time, nan=1
    ),
    "compress": compressed,
    "pod": lambda s: s.back(ftr.pod(s.run(), rank=7).reconstruct()),
    "reconstruct": lambda s: s.back(s.model.reconstruct(times=s.times(0.25, 0.6))),
    "forecast": lambda s: s.back(s.model.forecast(s.times(1.1))),
    "probe": lambda s: s.values_back(s.model.probe(s.probes, s.times(0.4))),
    "transform": lambda s: s.back(transformed(s)),
    "simulate": lambda s: s.back(simulated(s)),
    "predict": lambda s: s.back(s.family.predict({"speed": 0.12})),
    "family.probe": lambda s: s.values_back(s.family.probe({"speed": 0.12}, s.probes)),
    "family.front_quantities": lambda s: sizes(
        s, s.family.front_quantities({"speed": 0.12}).isel(sample=0)
    ),
    "calibrate": calibrated,
}
study_of = cache(Study)


def difference(domain, call, change):
    plain, changed = (call(study_of(domain, each)) for each in (Change(), change))
    return float(np.sqrt(np.mean((plain - changed) ** 2)))


@pytest.mark.parametrize("domain", DOMAINS)
def test_no_change_of_description_changes_a_result(domain, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    faults = {}
    for name, call in CALLS.items():
        off_by = partial(difference, domain, call)
        if not off_by(EVERY_CHANGE) < 3e-3:
            singly = {key: round(off_by(Change(**each)), 4) for key, each in CHANGES.items()}
            faults[name] = {key: gap for key, gap in singly.items() if not gap < 1e-3}
    assert not faults
