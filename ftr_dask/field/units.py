"""Units as files declare them, converted by pint. What declares none is taken as it is."""

import re
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ftr_dask.messages import InputError

# CF's spellings that pint lacks.
_ALIASES = {
    r"deg(ree)?s?_?(east|north|[EN])\b": "degree",
    r"deg(ree)?s?[_ ]?C(elsius)?\b": "degC",
    r"deg(ree)?s?[_ ]?K(elvin)?\b": "K",
    r"deg(ree)?s?[_ ]?F(ahrenheit)?\b": "degF",
}
_PLAIN = re.compile(r"(?!.*\d[\s)]*(\*\*|\^)).{1,80}")  # pint would work out 9**9**9


class Conversion(NamedTuple):
    """new = `scale` · old + `offset`."""

    scale: float = 1.0
    offset: float = 0.0

    def __call__(self, values: Any) -> Any:
        return values if self == Conversion() else values * self.scale + self.offset


def units_of(array: Any) -> str | None:
    """Those that an array's attributes declare."""
    return str(getattr(array, "attrs", {}).get("units") or "").strip() or None


def declared(given: Any) -> tuple[np.ndarray, str | None]:
    """The values of a number, a list, an array or one of pint's quantities, and any units."""
    data = given.data if isinstance(given, xr.DataArray | xr.Variable) else given
    if hasattr(data, "magnitude") and hasattr(data, "units"):
        return np.asarray(data.magnitude), str(data.units)
    return np.asarray(given), units_of(given)


def numbers_in(units: str | None, given: Any, what: str) -> np.ndarray:
    """The values that are `given`, as floats in these `units`."""
    values, theirs = declared(given)
    return conversion(theirs, units, what)(values.astype(float))


def conversion(given: str | None, wanted: str | None, what: str) -> Conversion:
    """From the units `given` to those `wanted`. An error calls the quantity `what`."""
    if not given or not wanted or given == wanted:
        return Conversion()
    if (found := known_conversion(given, wanted)) is None:
        raise InputError(
            f"{what} has the units '{given}', which cannot be converted to '{wanted}'. Convert it, "
            "or correct its units."
        )
    return found


@cache
def known_conversion(given: str, wanted: str) -> Conversion | None:
    """None if the units are not of one kind, or if pint does not know them."""
    if given == wanted:
        return Conversion()
    if not (_PLAIN.fullmatch(given) and _PLAIN.fullmatch(wanted)):
        return None
    try:
        source, target = (_registry().parse_units(_for_pint(text)) for text in (given, wanted))
        zero, one = (_registry().Quantity(value, source).m_as(target) for value in (0.0, 1.0))
    except Exception:  # its parser raises errors of many kinds
        return None
    return Conversion(float(f"{one - zero:.12g}"), float(zero))


def in_metres(units: str | None) -> float | None:
    """The size of a unit of length, or None for any other."""
    found = known_conversion(units, "m") if units else None
    return found.scale if found else None


def is_unit(text: str) -> bool:
    return known_conversion(text, f"({text})") is not None


def power(units: str, exponent: int) -> str:
    """As CF writes it."""
    base = units if units.isalpha() else f"({units})"
    return {0: "1", 1: units}.get(exponent, f"{base}{exponent}")


def _for_pint(text: str) -> str:
    """CF writes ``m s-1``, and takes names in any case."""
    for spelling, name in _ALIASES.items():
        text = re.sub(spelling, name, text)
    text = re.sub(r"\b[A-Z][a-z]{3,}\b", lambda name: name[0].lower(), text)
    return re.sub(r"(?<=[a-zA-Z)])(-?\d+)(?!\w)", r"**\1", text)


@cache
def _registry() -> Any:
    import pint  # slow to import, and needed only where units differ

    return pint.UnitRegistry()
