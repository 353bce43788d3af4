"""``--select``: from what the user wrote for a dimension to the indices that it means."""

import re
from typing import Any

import numpy as np

from ftr_dask.field import clock
from ftr_dask.messages import InputError, suggestion

_FORMS = (
    "Write an index (x=3), a range of indices (time=10:50, time=::2), a range of coordinate "
    "values (x=0.2..0.8, time=2015-01-01..2015-06-01) or a label (species=H2)."
)


def indices(dim: str, wanted: Any, length: int, labels: np.ndarray | None) -> range:
    """The indices along `dim`, in ascending order, that `wanted` selects."""
    found = _parse(dim, wanted, length, labels)
    if not len(found):
        span = (
            "" if labels is None else f", from {clock.text(labels[0])} to {clock.text(labels[-1])}"
        )
        raise InputError(
            f"--select {dim}={wanted} selects nothing; '{dim}' has {length} entries{span}. {_FORMS}"
        )
    return found


def _parse(dim: str, wanted: Any, length: int, labels: np.ndarray | None) -> range:
    if isinstance(wanted, slice):
        ends = [wanted.start, wanted.stop]
        by_index = all(end is None or isinstance(end, int | np.integer) for end in ends)
        texts = ["" if part is None else str(part) for part in (*ends, wanted.step)]
        wanted = ":".join(texts) if by_index else "..".join(texts[:2])
    text = str(wanted).strip()
    if labels is not None and labels.dtype.kind == "U" and text in labels:
        text = str(list(labels).index(text))
    if re.fullmatch(r"-?\d+", text):
        return range(length)[int(text) :][:1] if int(text) >= -length else range(0)
    if re.fullmatch(r"(-?\d+)?:(-?\d+)?(:([1-9]\d*)?)?", text):
        return range(length)[slice(*[int(part) if part else None for part in text.split(":")])]
    if labels is None or wanted is None:
        raise InputError(f"--select {dim}={wanted} is not understood. {_FORMS}")
    if not clock.is_measurable(labels):
        raise InputError(f"'{dim}' has no label '{text}'. {suggestion(text, labels)}")
    ends = text.split(".." if ".." in text or labels.dtype.kind in "MO" else ":")
    if len(ends) > 2:
        raise InputError(f"--select {dim}={wanted} is not understood. {_FORMS}")
    axis = clock.as_numbers(labels, labels[0])
    try:
        limits = [
            clock.as_numbers(clock.parse([end], labels), labels[0])[0] if end else default
            for end, default in zip((ends[0].strip(), ends[-1].strip()), (-np.inf, np.inf))
        ]
    except InputError:
        raise InputError(f"--select {dim}={wanted} is not understood. {_FORMS}") from None
    slack = 1e-3 * abs(np.diff(axis)).min(initial=np.inf if length > 1 else abs(axis[0]))
    inside = np.flatnonzero((axis >= min(limits) - slack) & (axis <= max(limits) + slack))
    if len(inside) and inside[-1] - inside[0] >= len(inside):
        raise InputError(f"'{dim}' is not in order, so select it by index, as in {dim}=10:50.")
    return range(inside[0], inside[-1] + 1) if len(inside) else range(0)


def refuse_wrapping(dim: str, wanted: Any, longitudes: np.ndarray) -> None:
    """170..-170 means the 20° across the dateline, and would give the other 340°."""
    ends = re.fullmatch(r"(-?[\d.]+?)\.\.(-?[\d.]+)", str(wanted).strip())
    if ends and float(ends[1]) - float(ends[2]) > 180 and longitudes[0] < longitudes[-1]:
        raise InputError(
            f"--select {dim}={wanted} crosses the end of the axis. Select both parts in Python, as "
            f"in q.sel({dim}=(q.{dim} >= {ends[1]}) | (q.{dim} <= {ends[2]})), and fit that."
        )
