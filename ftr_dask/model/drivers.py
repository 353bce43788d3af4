"""Fields that move a front and are known in advance, as a user gives them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.engine.tasks import computed
from ftr_dask.field import clock, roles
from ftr_dask.field.alignment import in_units, spread_over
from ftr_dask.field.units import units_of
from ftr_dask.field.vectors import component_dim
from ftr_dask.law.runs import Driver
from ftr_dask.messages import InputError, listing
from ftr_dask.model.fitted_times import FittedTimes

_LETTERS = dict(zip("xyzuvw", "xyzxyz"))


class DriverKind(NamedTuple):
    is_vector: bool
    units: str | None

    @classmethod
    def of(cls, driver: xr.DataArray) -> "DriverKind":
        return cls(bool(_component_dim(driver)), units_of(driver))


def by_name(given: Any) -> Mapping[Any, xr.DataArray]:
    """From a Dataset, a mapping, or one array with a name."""
    if isinstance(given, xr.DataArray) and given.name is not None:
        return {given.name: given}
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(
        isinstance(v, xr.DataArray) for v in given.values()
    ):
        raise InputError(f"Give a run's drivers as a Dataset, not as a {type(given).__name__}.")
    return given


@dataclass(frozen=True)
class DriverReader:
    """For snapshots `like` this one, whose grid has these `axes`, and times like the `clock`'s."""

    like: xr.DataArray
    axes: Sequence[str]
    clock: FittedTimes
    is_masked: bool

    def read(
        self, given: Any, kinds: Mapping[str, DriverKind], times: np.ndarray, origin: float
    ) -> dict[str, list[Driver]]:
        """With lazy values. They must cover the `times`, and their ages count from the `origin`."""
        arrays, found = by_name(given), {}
        for name, kind in kinds.items():
            if name not in arrays:
                raise InputError(
                    f"The driver '{name}' is missing. Give it with the start, as `drivers`, or in "
                    "the file of --drivers."
                )
            what = f"The driver '{name}'"
            if DriverKind.of(arrays[name]).is_vector != kind.is_vector:
                needed = "a vector, with a dimension 'component'" if kind.is_vector else "a scalar"
                raise InputError(f"{what} must be {needed}.")
            array = in_units(arrays[name].expand_dims("_row"), kind.units, what)[0]
            parts = self._components(array, what) if kind.is_vector else [array]
            found[name] = [self._driver(part, what, times, origin) for part in parts]
            self._refuse_gaps(da.concatenate([part.values for part in found[name]]), what)
        return found

    def _refuse_gaps(self, values: da.Array, what: str) -> None:
        mask = da.isnan(self.like.data).ravel() if self.is_masked else False
        if not computed((da.isfinite(values) | mask).all()):
            raise InputError(f"{what} is NaN or infinite where the field has values. Fill it.")

    def _components(self, vector: xr.DataArray, what: str) -> list[xr.DataArray]:
        """Along each axis. Unless labels say otherwise, they come in the order x, y, z."""
        dim = str(_component_dim(vector))
        labels = [_LETTERS.get(str(label)[-1:].lower(), "") for label in vector[dim].values]
        letters = [roles.compass(axis) or "" for axis in self.axes]
        if len({*letters} - {""}) < len(letters):
            letters = [*"zyx"[-len(letters) :]]
        if not all(labels):
            labels = sorted(letters) if len(labels) == len(letters) else [*"xyz"[: len(labels)]]
        if absent := [letter for letter in letters if letter not in labels]:
            raise InputError(f"{what} has no component along {listing(absent)}. Give each.")
        return [vector.isel({dim: labels.index(letter)}, drop=True) for letter in letters]

    def _driver(self, array: xr.DataArray, what: str, times: np.ndarray, origin: float) -> Driver:
        others = [dim for dim in array.dims if dim not in self.like.dims]
        time = self.clock.axis.dims[0]
        if others[1:] or any(dim != time and not roles.time_likeness(dim, {}) for dim in others):
            raise InputError(
                f"{what} has the dimensions {listing(array.dims)}, and so lies on another grid. "
                f"Interpolate it to {listing(self.like.dims)}, and perhaps '{time}'."
            )
        rows = array.rename({others[0]: "_row"}) if others else array.expand_dims("_row")
        known = np.array([origin])
        if rows.sizes["_row"] > 1:
            known = self.clock.parse(array[others[0]]).numbers
            slack = 1e-6 * np.ptp(known)
            if times.min() < known.min() - slack or times.max() > known.max() + slack:
                ends = " to ".join(map(clock.text, np.sort(array[others[0]].values)[[0, -1]]))
                raise InputError(f"{what} is known only from {ends}. Give it for all the times.")
        order = np.argsort(known)
        rows = rows.drop_vars("_row", errors="ignore").isel(_row=order).transpose("_row", ...)
        if rows.ndim > 1:
            like = self.like.expand_dims({"_row": len(rows)})
            rows = spread_over(rows, like, what)
        values = da.asarray(rows.data).reshape(len(rows), -1)
        return Driver(known[order] - origin, values)


def _component_dim(array: xr.DataArray) -> str | None:
    return component_dim(array.expand_dims(["_time", "_space"]))  # which it may lack
