"""Time values: decoding them, reading the user's, and measuring along them."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr
from pandas.tseries.api import guess_datetime_format

from ftr_dask.field.units import conversion, declared, units_of
from ftr_dask.messages import InputError

# Parsers read "since 00:00:00" as today, so only units that give a date are passed to them.
_DATED_UNITS = re.compile(r"\s*\w+ since\s+-?\d{1,4}-\d{1,2}(-\d{1,2})?(\D.*)?")
_DATE = re.compile(r"(-?\d{4})-(\d\d?)(?:-(\d\d?)(?:[T_ ](\d\d?)(?::(\d\d?)(?::([\d.]+))?)?)?)?Z?")
_AMOUNT = re.compile(r"(?i)(?:\w+ *[=:] *)?([-+]?(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?) *([a-zµ]*)")
_FIELDS = ("year", "month", "day", "hour", "minute", "second", "microsecond")


def decode(clock: xr.Variable, use_cftime: bool | None = None) -> xr.Variable:
    """Dates where the units or the text give them; otherwise the values as they are."""
    if clock.dtype.kind == "U":
        return _from_text(clock)
    units = str(clock.attrs.get("units"))
    try:
        if units.startswith("day as %Y%m%d"):  # CDO's absolute time
            days = pd.to_datetime(clock.values.astype(int).astype(str), format="%Y%m%d")
            dates = days + pd.to_timedelta(clock.values % 1, "D").round("s")
            return xr.Variable(clock.dims, dates.values, _undated(clock.attrs))
        if not _DATED_UNITS.fullmatch(units):
            return clock
        wide = clock.astype(float) if clock.dtype == np.float32 else clock
        with warnings.catch_warnings(action="ignore"):
            return xr.coders.CFDatetimeCoder(use_cftime).decode(wide).load()
    except (ValueError, OverflowError, KeyError):
        return clock


def _from_text(clock: xr.Variable) -> xr.Variable:
    """Dates, or numbers as in ``t = 0.25 s``. Text that could mean two things stays text."""
    texts = [str(text).strip() for text in clock.values]
    amounts = [_AMOUNT.fullmatch(text) for text in texts]
    if all(amounts) and len(units := {found[2] for found in amounts if found}) == 1:
        values = [float(found[1].lower().replace("d", "e")) for found in amounts if found]
        return xr.Variable(
            clock.dims,
            values,
            clock.attrs | {"units": unit} if (unit := units.pop()) else clock.attrs,
        )
    if not all(re.search(r"\d{4}", text) for text in texts):
        return clock
    texts = [re.sub(r"(?<=\d)_(?=\d\d:)", "T", text) for text in texts]
    readings = []
    with warnings.catch_warnings(action="ignore"):
        forms = [
            "ISO8601",
            *{guess_datetime_format(t, first) for t in texts[:32] for first in (False, True)},
        ]
        # Nobody writes the year, the day and then the month.
        for form in (form for form in forms if form and not re.match("%Y.?%d", form)):
            with suppress(ValueError, OverflowError):
                readings.append(pd.to_datetime(texts, format=form, utc=True).tz_localize(None))
    if not readings or not all(dates.equals(readings[0]) for dates in readings):
        return clock
    return xr.Variable(clock.dims, readings[0].values.astype("M8[us]"), _undated(clock.attrs))


def _undated(attrs: dict) -> dict:
    return {key: value for key, value in attrs.items() if key not in ("units", "calendar")}


def as_numbers(values: np.ndarray, origin: Any) -> np.ndarray:
    """Times as float64: numbers as they are, and dates and durations as seconds from `origin`."""
    if values.dtype.kind in "mM":
        return (values - origin) / np.timedelta64(1, "s")
    if values.dtype.kind == "O":
        return np.array([(value - origin).total_seconds() for value in values])
    return values.astype(float)


def is_measurable(values: np.ndarray) -> bool:
    """Whether `as_numbers` applies."""
    return values.dtype.kind in "iufmM" or hasattr(values[0], "timetuple")


def parse(given: Sequence[Any], like: np.ndarray) -> np.ndarray:
    """The user's times, as text or as values, in the type and calendar of the times `like`."""
    given = [_instant(value) for value in given]
    try:
        if like.dtype.kind == "O":
            return np.array([_calendar_date(value, like[0]) for value in given])
        if like.dtype.kind == "M":
            if any(isinstance(v, int | float | np.number) or _is_number(v) for v in given):
                raise ValueError("a number is not a date")
            return np.array(
                [np.datetime64(str(value).replace("_", "T")) for value in given]
            ).astype("M8[ns]" if like.dtype == "M8[ns]" else "M8[us]")
        if like.dtype.kind == "m":
            return xr.Variable("time", [np.timedelta64(_duration(v)) for v in given]).values
        if np.asarray(given).dtype.kind in "mM":
            raise ValueError("a date is not a number")
        return np.array(given, float)
    except (ValueError, TypeError, AttributeError) as error:
        raise InputError(
            f"These times cannot be read ({error}). Write them like the data's own, such as "
            f"'{text(like[0])}'."
        ) from None


def _instant(value: Any) -> Any:
    """A period as its start, and a date with a zone in UTC, as a model has them."""
    value = value.start_time if isinstance(value, pd.Period) else value
    return pd.Timestamp(value).tz_convert(None) if getattr(value, "tzinfo", None) else value


def _is_number(value: Any) -> bool:
    return isinstance(value, str) and bool(re.fullmatch(r"[\d.]+", value))


def _duration(value: Any) -> Any:
    return pd.Timedelta(value).to_timedelta64()


def _calendar_date(value: Any, like: Any) -> Any:
    match = _DATE.fullmatch(value.isoformat() if hasattr(value, "isoformat") else str(value))
    if not match:
        raise ValueError(f"'{value}' is not a date")
    year, month, day, hour, minute, second = match.groups()
    whole, part = divmod(round(float(second or 0) * 1e6), 10**6)
    fields = (int(year), int(month), int(day or 1), int(hour or 0), int(minute or 0), whole, part)
    if isinstance(like, cftime.datetime):
        named: dict[str, Any] = dict(zip(_FIELDS, fields))
        return cftime.datetime.replace(like, **named)
    return type(like)(*fields)


def text(value: Any) -> str:
    """A time or a coordinate, written for a reader."""
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto"))
    if isinstance(value, cftime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    return f"{value:.7g}" if isinstance(value, float | np.floating) else str(value)


def duration_units(times: xr.DataArray | xr.Variable) -> str | None:
    """Those of a difference of the `times`, once they are `as_numbers`."""
    if times.dtype.kind in "mMO":
        return "s"
    return (units_of(times) or "").partition(" since")[0] or None


def number_attrs(times: xr.DataArray) -> dict[str, Any]:
    """CF's units and calendar for the `times` as numbers from the first."""
    first = times.values[0]
    if times.dtype.kind in "MO" and is_measurable(times.values):
        calendar = getattr(first, "calendar", "proleptic_gregorian")
        epoch = first.isoformat() if times.dtype.kind == "O" else pd.Timestamp(first).isoformat()
        return {"units": f"seconds since {epoch}", "calendar": calendar}
    if times.dtype.kind == "m":
        return {"units": "s"}
    return {key: times.attrs[key] for key in ("units", "calendar") if key in times.attrs}


def in_units_of(given: Any, like: xr.Variable) -> np.ndarray:
    """Times that may declare their units, in a form that `parse` reads like the times `like`."""
    values, units = declared(given)
    if units and " since " in units and like.dtype.kind in "MO":
        calendar = getattr(given, "attrs", {}).get("calendar", "standard")
        dated = xr.Variable("time", values.ravel(), {"units": units, "calendar": calendar})
        return decode(dated).values
    if values.dtype.kind == "m" and like.dtype.kind in "iuf" and units_of(like):
        values, units = values / np.timedelta64(1, "s"), "s"
    if not units or values.dtype.kind not in "iuf" or like.dtype.kind in "MO":
        return values.ravel()
    if like.dtype.kind == "m":
        return pd.to_timedelta(conversion(units, "s", "The time")(values.ravel()), "s").values
    return conversion(units, units_of(like), "The time")(values.ravel())
