"""A model's values at some places, from only the modes there."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.engine.tasks import computed, run
from ftr_dask.field.domains.locating import Locator, Stencil
from ftr_dask.field.units import numbers_in
from ftr_dask.field.vectors import as_vectors
from ftr_dask.messages import InputError, listing, suggestion
from ftr_dask.model.expansion import Expansion
from ftr_dask.model.room import refuse_beyond_memory
from ftr_dask.rom.model import ReducedModel
from ftr_dask.rom.whole_snapshots import WholeSnapshots

PROBE = "probe"


@dataclass(frozen=True)
class Probes:
    """The coordinates that were `given`, and the `places` (probes, d) that they stand for."""

    given: dict[str, np.ndarray]
    places: np.ndarray
    locator: Locator

    @classmethod
    def of(cls, rom: ReducedModel, points: Any) -> "Probes":
        """Refuses places that lie outside the domain."""
        names = set(map(str, points.keys())) if hasattr(points, "keys") else set()
        locator = next(
            (each for each in rom.domain.locators if names <= {*each.names}), rom.locator
        )
        given = columns_of(points, "points", "{'x': [0.1, 0.2]}", locator.units)
        for name in given.keys() - locator.names:
            raise InputError(
                f"The model has no coordinate '{name}'. {suggestion(name, locator.names)}"
            )
        usual = run("", lambda _: locator.flat_coordinates(), 1)
        if absent := [name for name in locator.names if name not in given | usual]:
            raise InputError(f"The points lack {listing(absent)}. Give each of their coordinates.")
        places = np.column_stack(np.broadcast_arrays(*[(usual | given)[k] for k in locator.names]))
        probes = cls(given, places, locator)
        probes.refuse(~run("", lambda _: locator.contains(places), 1), "outside the model's domain")
        return probes

    def refuse(self, marked: np.ndarray, where: str) -> None:
        for k in np.flatnonzero(marked)[:1]:
            at = listing(f"{name}={column[k]:g}" for name, column in self.given.items())
            more = f", as do {marked.sum() - 1} more" * bool(marked.sum() > 1)
            raise InputError(f"The point {k} ({at}) lies {where}{more}. Move it, or leave it out.")

    def modes(self, modes: da.Array) -> np.ndarray:
        """(n, probes)."""
        found = modes_at(modes, self.locator, self.places)
        self.refuse(np.isnan(found[0]), "in the model's mask")
        return found

    def of_motion(self, motion: WholeSnapshots) -> np.ndarray:
        """(times, probes), between its values at the points around them."""
        points, stencil = self._around
        return stencil.of(motion.at(points))

    @cached_property
    def _around(self) -> tuple[np.ndarray, Stencil]:
        return _points_around(self.locator, self.places)

    def labelled(
        self, rom: ReducedModel, fields: Sequence[np.ndarray], coords: Mapping[Any, xr.Variable]
    ) -> xr.DataArray | xr.Dataset:
        """Each variable's `fields`, which lie along the `coords` and then the probes."""
        dims = [*dict.fromkeys(v.dims[0] for v in coords.values()), PROBE]
        labels = dict(coords)
        for name, column in self.given.items():
            units = self.locator.units.get(name)
            labels[name] = xr.Variable(PROBE, column, {"units": units} if units else {})
        arrays = [
            xr.DataArray(values, labels, dims, variable.name, dict(variable.attrs))
            for variable, values in zip(rom.variables, fields)
        ]
        if not rom.labels.is_dataset:
            return arrays[0]
        return as_vectors(xr.Dataset({array.name: array for array in arrays}))


def columns_of(
    given: Any, what: str, example: str, units: Mapping[str, str | None] | None = None
) -> dict[str, np.ndarray]:
    """A mapping, a table or a Dataset as columns of finite numbers, in any `units` by name."""
    try:
        named = {
            str(name): np.atleast_1d(numbers_in((units or {}).get(name), column, f"'{name}'"))
            for name, column in given.items()
        }
        columns = dict(zip(named, np.broadcast_arrays(*named.values())))
    except InputError:
        raise
    except (AttributeError, TypeError, ValueError):
        columns = {}
    if not columns or not all(
        v.ndim == 1 and v.size and np.isfinite(v).all() for v in columns.values()
    ):
        raise InputError(f"Give the {what} by name, as lists of numbers of one length: {example}.")
    return columns


def modes_at(modes: da.Array, locator: Locator, places: np.ndarray) -> np.ndarray:
    """(n, places). Only the chunks around those are read."""
    points, stencil = _points_around(locator, places)
    values = computed(modes.vindex[(slice(None), *np.unravel_index(points, modes.shape[1:]))])
    return stencil.of(values.T.astype(float))


def _points_around(locator: Locator, places: np.ndarray) -> tuple[np.ndarray, Stencil]:
    """Their flat indices, and a stencil that counts among those."""
    stencil = run("", lambda _: locator.stencil(places), 1)
    points, local = np.unique(stencil.points, return_inverse=True)
    return points, Stencil(local.reshape(stencil.points.shape), stencil.shares)


def probed(rom: ReducedModel, expansion: Expansion, points: Any) -> xr.DataArray | xr.Dataset:
    """(time, probe), of the field that the `expansion` gives."""
    probes, a = Probes.of(rom, points), expansion.coefficients
    refuse_beyond_memory({"times": len(a), "probes": len(probes.places)}, 2 * len(rom.variables))
    modes, time = probes.modes(expansion.lazy_modes(rom)), a.dims[0]
    fields = [
        probes.of_motion(form) if isinstance(form, WholeSnapshots) else form.values(a.values, modes)
        for form in expansion.evaluators(rom)
    ]
    coords = {time: a[time].variable} | {
        k: v.variable for k, v in a.coords.items() if v.dims == (time,)
    }
    return probes.labelled(rom, fields, coords)
