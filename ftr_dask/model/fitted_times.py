"""A model's times as numbers, and the user's times beside them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ftr_dask.field import clock
from ftr_dask.messages import InputError

_MAX_TIMES = 10**6


def _in_range(text: str) -> list[Any]:
    """``first:last:step`` as its times, with the last. Any other text stays as it is."""
    try:
        first, last, step = map(float, text.split(":"))
    except ValueError:
        return [text]
    if not (step > 0 and 0 <= (last - first) / step < _MAX_TIMES):
        raise InputError(
            f"The times {text} are no range FIRST:LAST:STEP of up to {_MAX_TIMES:,}. Give one with "
            "a positive step, such as 0:60:2."
        )
    return (first + step * np.arange(int((last - first) / step + 1e-9) + 1)).tolist()


@dataclass(frozen=True)
class RequestedTimes:
    """The user's times, as a `coordinate` and as `numbers`."""

    coordinate: xr.Variable
    numbers: np.ndarray

    def labelled(self, values: np.ndarray, like: xr.DataArray) -> xr.DataArray:
        """`values` (times, k), with the dimensions of the coefficients `like`."""
        return xr.DataArray(values, {like.dims[0]: self.coordinate}, like.dims)


@dataclass(frozen=True)
class FittedTimes:
    """The times `axis`, whose rows in this `order` are at the ascending `numbers`."""

    axis: xr.Variable
    order: np.ndarray
    numbers: np.ndarray

    @classmethod
    def of(cls, coefficients: xr.DataArray, *, repeats: bool = False) -> "FittedTimes":
        dim = coefficients.dims[0]
        axis = coefficients[dim].variable
        if not clock.is_measurable(axis.values):
            raise InputError(
                f"Interpolation needs numbers or dates in '{dim}', and at least one time."
            )
        numbers = clock.as_numbers(axis.values, axis.values[0])
        order = np.argsort(numbers, kind="stable")
        if not (repeats or (np.diff(numbers[order]) > 0).all()):
            raise InputError(f"The fitted values of '{dim}' repeat, so no spline fits them.")
        return cls(axis, order, numbers[order])

    @property
    def slack(self) -> float:
        eps = np.finfo(self.axis.dtype).eps if self.axis.dtype.kind == "f" else 0
        return float(max(1e-9 * np.ptp(self.numbers), eps * abs(self.numbers).max()))

    def text(self, place: int) -> str:
        return clock.text(self.axis.values[self.order[place]])

    def parse(self, times: Any) -> RequestedTimes:
        given, axis = clock.in_units_of(times, self.axis), self.axis
        if axis.dtype.kind in "iuf" and given.dtype.kind == "U":
            given = np.array([time for text in given for time in _in_range(text)], object)
        if not len(given):
            raise InputError(f"Give at least one time in '{axis.dims[0]}'.")
        values = clock.parse(list(given), axis.values)
        numbers = clock.as_numbers(values, axis.values[0])
        return RequestedTimes(xr.Variable(axis.dims, values, axis.attrs, axis.encoding), numbers)

    def within(self, times: Any, first: int = 0, last: int = -1) -> RequestedTimes:
        """The `times`, which must lie between the places `first` and `last`."""
        wanted, (low, high) = self.parse(times), self.numbers[[first, last]]
        outside = ~((wanted.numbers >= low - self.slack) & (wanted.numbers <= high + self.slack))
        if outside.any():
            raise InputError(
                f"The time {clock.text(wanted.coordinate.values[outside][0])} is outside the "
                f"fitted span, {self.text(first)} to {self.text(last)}. Give times within it; for "
                "later ones of a single run, use forecast."
            )
        return replace(wanted, numbers=wanted.numbers.clip(low, high))

    def next_steps(self, count: int) -> np.ndarray:
        """So many further times, at the step of the last few."""
        values = self.axis.values[self.order][-5:]
        step = np.sort(np.diff(values))[(len(values) - 1) // 2]
        return np.array([values[-1] + k * step for k in range(1, count + 1)])
