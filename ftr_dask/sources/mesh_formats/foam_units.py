"""What stands in square brackets in OpenFOAM: a field's dimensions, or the units of a value."""

import math
import re

_BASE_UNITS = ("kg", "m", "s", "K", "mol", "A", "cd")
_IN_SI = dict.fromkeys([*_BASE_UNITS, "kmol", "Cd", "Hz", "N", "Pa", "J", "W", "rad", "1"], 1.0)
_IN_SI |= {"g": 1e-3, "um": 1e-6, "mm": 1e-3, "cm": 1e-2, "km": 1e3, "l": 1e-3, "ml": 1e-6}
_IN_SI |= {"us": 1e-6, "ms": 1e-3, "min": 60, "hr": 3600, "day": 86400, "cSt": 1e-6, "cP": 1e-3}
_IN_SI |= {"kPa": 1e3, "MPa": 1e6, "bar": 1e5, "atm": 101325, "%": 1e-2}
_IN_SI |= {"deg": math.pi / 180, "rot": 2 * math.pi, "rpm": math.pi / 30}
del _IN_SI["mol"]  # OpenFOAM counts in kmol, and not every version converts
_POWER = r"[-+]?\d+(?:\.\d*)?"


def _are_powers(words: list[str]) -> bool:
    return len(words) in (5, 7) and all(re.fullmatch(_POWER, word) for word in words)


def units_text(words: list[str]) -> str:
    """As CF writes units, from the powers of the base units or from their symbols."""
    if not _are_powers(words):
        return " ".join(words).replace("^", "")
    powers = zip(_BASE_UNITS, map(float, words))
    return " ".join(f"{unit}{power:g}" if power != 1 else unit for unit, power in powers if power)


def factor_to_si(words: list[str]) -> float:
    """What a value in these units is multiplied by. Raises ValueError if one is not known."""
    text = "" if _are_powers(words) else " ".join(words)
    term = rf"\s*([*/]?)\s*([^\s*/^]+)(?:\^({_POWER}))?\s*"
    terms = re.findall(term, text)
    if re.sub(term, "", text) or any(unit not in _IN_SI for _, unit, _ in terms):
        raise ValueError(f"its units [{text}] are not known. Give the value in SI units")
    return math.prod(
        _IN_SI[unit] ** (float(power or 1) * (-1 if operator == "/" else 1))
        for operator, unit, power in terms
    )
