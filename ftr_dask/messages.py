"""How the package speaks to its user: errors, warnings and notices."""

import difflib
import logging
import math
import re
import warnings
from collections.abc import Iterable

log = logging.getLogger("ftr_dask")

# A URL's login (RFC 3986, 3.2.1). On the web a token may stand alone. People leave a "/" in a
# password unescaped, so only digits after the colon mean a port. fsspec's github:// has no login.
LOGIN = re.compile(
    r"(?:(?<=http://)|(?<=https://))[^/?\s]*@"
    r"|(?<=://)(?<!github://)[^/\s:]+:(?!:|\d+[/?])[^\s?]*@"
)
_QUERY_IN_TEXT = re.compile(r"(https?://[^\s?]*|://[^\s?]*(?=\?\w+=))\?\S*?(?=[.,:)'\"]*(\s|$))")


def redacted(text: str) -> str:
    """The `text` without the login and the query of any URL in it, which may hold secrets."""
    return _QUERY_IN_TEXT.sub(r"\1", LOGIN.sub("", text))


class InputError(ValueError):
    """Input or settings that cannot be used. The message gives the cause and the remedy."""

    def __init__(self, message: str = "") -> None:
        super().__init__(redacted(message))


class ClusterError(InputError):
    """The cluster failed a job that was under way, whose finished work is worth keeping."""


class FtrWarning(UserWarning):
    """Something was left out, assumed or not reached, and the result should be read with that."""


def warn(message: str) -> None:
    """Issue an `FtrWarning`."""
    warnings.warn(redacted(message), FtrWarning, stacklevel=3)


def listing(names: Iterable[object], at_most: int = 20) -> str:
    """Join names with commas, cutting a long list short."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - at_most} more" if len(texts) > at_most else ""
    return ", ".join(texts[:at_most]) + rest if texts else "none"


def suggestion(name: object, valid: Iterable[object]) -> str:
    """Name the valid choice nearest to `name`, then all of them."""
    texts = [str(choice) for choice in valid]
    folded = {text.lower(): text for text in texts}
    nearest = difflib.get_close_matches(str(name).lower(), folded, n=1, cutoff=0.5)
    guess = f"Did you mean '{folded[nearest[0]]}'? " if nearest else ""
    return f"{guess}Choose from: {listing(texts)}."


def number_text(value: float, span: float, digits: int = 4) -> str:
    """With so many `digits`, and more where the values within a `span` share their first ones."""
    if not (math.isfinite(value) and math.isfinite(span)):
        return f"{value:g}"
    shared = int(math.log10(max(abs(value) / span, 1))) if span else 0
    text = f"{value:.{min(digits + shared, 15)}g}"
    return f"{float(text):.0f}" if "e+" in text and abs(value) < 1e9 else text


def percent(share: float) -> str:
    """To two digits. Below a millionth, a relative error is round-off."""
    if share < 1e-6:
        return "less than 0.0001%"
    return f"{float(f'{100 * share:.2g}'):g}%"


def range_text(low: float, high: float, digits: int = 4) -> str:
    return " to ".join(number_text(end, abs(high - low), digits) for end in (low, high))


def size_text(count: float) -> str:
    """Write a number of bytes for a reader."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5 or unit == "TB":
            break
        count /= 1000
    return f"{count:.3g} {unit}"
