"""From stored numbers to values, as CF and the netCDF guide say: packing, and what is missing."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ftr_dask.messages import InputError

DEFAULT_FILLS = {"i1": -127, "u1": 255, "i2": -32767, "u2": 65535, "i4": 1 - 2**31}
DEFAULT_FILLS |= {"u4": 2**32 - 1, "i8": 2 - 2**63, "u8": 2**64 - 2}
FLOAT_FILL = 9.969209968386869e36
_MARKS = re.compile(r"_?fill_?value|f?missing(_?values?)?|_?no_?data(_?val(ue)?s?)?", re.IGNORECASE)
_LIMITS = ("valid_range", "valid_min", "valid_max")
_PACKING = ("scale_factor", "add_offset")


def float_type(dtype: np.dtype) -> np.dtype:
    """The floating-point type that holds every value of `dtype`."""
    return np.dtype("f4" if dtype.itemsize <= (4 if dtype.kind == "f" else 2) else "f8")


def describes_storage(key: object) -> bool:
    """Whether an attribute is about the stored numbers, and so is wrong for the decoded ones."""
    return key in (*_LIMITS, *_PACKING, "_Unsigned") or bool(_MARKS.fullmatch(str(key)))


@dataclass(frozen=True)
class Missing:
    """The stored numbers that are no data: the `marks`, and all beyond `low` and `high`."""

    marks: tuple[float, ...] = ()
    low: float = -math.inf
    high: float = math.inf

    def __or__(self, other: "Missing") -> "Missing":
        marks = tuple(dict.fromkeys(self.marks + other.marks))
        return Missing(marks, max(self.low, other.low), min(self.high, other.high))

    def among(self, stored: np.ndarray) -> np.ndarray:
        """A boolean array that broadcasts to `stored`."""
        found = [stored == form for mark in self.marks for form in _forms(mark, stored.dtype)]
        if self.low > -math.inf:
            found.append(stored < min(_forms(self.low, stored.dtype), default=self.low))
        if self.high < math.inf:
            found.append(stored > max(_forms(self.high, stored.dtype), default=self.high))
        return reduce(np.logical_or, found) if found else np.zeros((), bool)


def _forms(number: float, dtype: np.dtype) -> set[Any]:
    """What `number` is in `dtype`, also if the data or the attribute has been single precision."""
    if dtype.kind != "f":
        return {number}
    with np.errstate(over="ignore"):
        single = np.float32(number)
        forms = {dtype.type(form) for form in (number, single, float(str(single)))}
        exact = dtype.type(number)
    return {form for form in forms if np.isfinite(form) and (form == 0) == (number == 0)} or {exact}


@dataclass(frozen=True)
class Decoding:
    """How numbers of the type `stored` become values of the type `dtype`.

    `ranges` are the two readings of a valid range that may be of the stored numbers or of the
    values. `ignored` names the attributes that could not be understood.
    """

    stored: np.dtype
    dtype: np.dtype
    scale: Any
    offset: Any
    missing: Missing
    ranges: tuple[Missing, ...]
    ignored: list[str]

    @property
    def is_packed(self) -> bool:
        return self.scale != 1 or self.offset != 0

    def typed(self, stored: ArrayLike) -> np.ndarray:
        """`stored` with the sign that ``_Unsigned`` gives it."""
        stored = np.asarray(stored)
        if stored.dtype.kind != self.stored.kind and stored.dtype.kind in "iu":
            return stored.view(stored.dtype.str.replace(stored.dtype.kind, self.stored.kind))
        return stored

    def __call__(self, stored: ArrayLike, also: Missing | None = None) -> np.ndarray:
        """The values, with NaN where missing. It may overwrite `stored`."""
        stored = self.typed(stored)
        absent = (self.missing | also if also else self.missing).among(stored)
        values = stored.astype(self.dtype, copy=not stored.flags.writeable)
        if self.is_packed:
            with np.errstate(over="ignore"):
                values *= self.scale
                values += self.offset
        if absent.any():
            values[absent] = np.nan
        return values

    def packed(self, value: float) -> float:
        """The stored number that stands for `value`."""
        number = (value - float(self.offset)) / float(self.scale)
        return round(number) if self.stored.kind in "iu" and math.isfinite(number) else number


def decoding_of(name: str, attrs: Mapping[Any, Any], dtype: np.dtype) -> Decoding:
    """What the attributes of the variable `name`, which holds `dtype`, say."""
    given = {key: numbers(value) for key, value in attrs.items() if describes_storage(key)}
    given.pop("_Unsigned", None)
    ignored = [f"{key} = {attrs[key]!r}" for key, found in given.items() if found is None]
    known = {key: found for key, found in given.items() if found is not None}
    for key in filter(given.__contains__, _PACKING):
        found = known.get(key, np.zeros(0))
        if (
            len(set(found.tolist())) != 1
            or not np.isfinite(found[0])
            or (key, found[0]) == ("scale_factor", 0)
        ):
            raise InputError(
                f"'{name}' cannot be unpacked: its {key} is {attrs[key]!r}, where one number is "
                "needed, and for a scale one that is not 0. Correct the attribute."
            )
    scale, offset = (
        known[key][0] if key in known else plain for key, plain in zip(_PACKING, (1, 0))
    )
    packing = [known[key].dtype for key in _PACKING if key in known]
    kind = {"true": "u", "false": "i"}.get(str(attrs.get("_Unsigned")).lower())
    stored = np.dtype(f"{kind}{dtype.itemsize}") if kind and dtype.kind in "iu" else dtype

    def signed(number: float) -> float:
        flipped = stored.kind != dtype.kind and math.isfinite(number) and number == int(number)
        return (
            np.array(int(number) % 256**dtype.itemsize, "u8").astype(stored).item()
            if flipped
            else number
        )

    marks = [
        m for key, found in known.items() if _MARKS.fullmatch(str(key)) for m in found.tolist()
    ]
    if dtype.kind == "f" and dtype.itemsize >= 4:
        marks.append(FLOAT_FILL)  # also beside a _FillValue, which a later tool may have added
    elif dtype.itemsize >= 4 and "_FillValue" not in attrs:
        marks.append(DEFAULT_FILLS[dtype.str[1:]])
    missing = Missing(tuple(signed(mark) for mark in marks if not math.isnan(mark)))
    dtypes = np.result_type(*map(float_type, [dtype, *packing]))
    decoding = Decoding(stored, dtypes, scale, offset, missing, (), ignored)

    if len(known.get("valid_range", "ok")) != 2:
        ignored.append(f"valid_range = {known.pop('valid_range').tolist()}")
    limits = [known[key] for key in _LIMITS if key in known]
    if not limits:
        return decoding
    low, high = known.get("valid_range", np.array([-np.inf, np.inf])).tolist()
    low, high = (
        known[k][0].item() if k in known else end for k, end in zip(_LIMITS[1:], (low, high))
    )
    as_stored = _between(signed(low), signed(high))
    if not decoding.is_packed or all(limit.dtype.str[1:] == dtype.str[1:] for limit in limits):
        return replace(decoding, missing=missing | as_stored)
    whole = all(math.isinf(end) or end == round(end) for end in (low, high))
    of_values = _between(decoding.packed(low), decoding.packed(high))
    if not whole:
        return replace(decoding, missing=missing | of_values)
    either = _between(as_stored.low, as_stored.high, of_values.low, of_values.high)
    return replace(decoding, missing=missing | either, ranges=(as_stored, of_values))


def _between(*ends: float) -> Missing:
    return Missing() if any(map(math.isnan, ends)) else Missing((), min(ends), max(ends))


def numbers(value: Any) -> np.ndarray | None:
    """An attribute as a 1D array of numbers, also from text such as ``"-9999.f, 1.0D+20"``."""
    found = np.ravel(value)
    if found.dtype.kind in "iuf":
        return found if found.size else None
    texts = [
        item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in found
    ]
    words = re.findall(r"[^\s,;\[\](){}'\"\0]+", " ".join(texts).replace("−", "-").lower())
    plain = [re.sub(r"(?<=[\d.])d(?=[-+\d])", "e", word) for word in words]
    try:
        return (
            np.array([float(re.sub(r"(?<=[\d.n])(?<!in)u?[fdbsl]?$", "", word)) for word in plain])
            if plain
            else None
        )
    except ValueError:
        return None
