"""Of the variables that might be a series' time, the one that is."""

import itertools

import numpy as np
import xarray as xr

from ftr_dask.field import roles
from ftr_dask.field.clock import decode, is_measurable
from ftr_dask.messages import InputError, warn
from ftr_dask.sources.contents.scan import FileContents


def running_clock(files: list[FileContents]) -> tuple[str, xr.Variable | None]:
    """The best clock that every file has and that advances."""
    repeated, passed_over = None, []
    for name in files[0].clocks:
        if not all(name in file.clocks for file in files):
            continue
        if any(len(file.clocks[name]) <= file.valid[-1] for file in files):
            continue
        parts = [file.clocks[name][file.valid] for file in files]
        if any(part.dtype.kind == "f" and not np.isfinite(part.values).all() for part in parts):
            warn(f"Some values of '{name}' are missing, so it is not used as the time.")
            continue
        clock = _joined(name, parts, files)
        if len(clock) > 1 and (clock.values == clock.values[0]).all():
            if len(parts[0]) > 1 and roles.time_likeness(name, clock.attrs) > 1:
                passed_over.append(f"'{name}' stands still, or is too coarse")
            continue
        each = np.split(clock.values, np.cumsum([len(part) for part in parts])[:-1])
        if len(each) > 1 and all(np.array_equal(each[0], values) for values in each):
            repeated = repeated or name
            continue
        if _is_no_clock(name, clock):
            passed_over.append(f"'{name}' does not count on, and may be the size of a step")
            continue
        if not is_measurable(clock.values) and roles.time_likeness(name, {}) < 2 and len(files) > 1:
            continue
        # A count of steps that differs between such files does not make them a series.
        if not repeated or clock.dtype.kind in "MO":
            return name, clock
    if repeated:
        raise InputError(
            f"{files[0].part} and {files[1].part} hold the same times ('{repeated}'), so the files "
            "split space, not time, or are separate runs. Join the pieces into one grid first, "
            "or give one file."
        )
    if passed_over:
        warn(f"There is no usable time: {passed_over[0]}. Snapshots are counted in their order.")
    return "", None


def is_even(values: np.ndarray) -> bool:
    steps = np.diff(values.astype(float))
    return len(steps) > 1 and steps[0] > 0 and bool(np.allclose(steps, steps[0], 1e-3, 0))


def _is_no_clock(name: str, clock: xr.Variable) -> bool:
    """Whether something with a weak claim by name is the size of a step, or the hour of the day."""
    if (
        clock.dtype.kind not in "iuf"
        or roles.time_likeness(name, clock.attrs) != 1
        or len(clock) < 2
    ):
        return False
    values = clock.values.astype(float)
    rising = np.mean(np.diff(values) > 0)
    if roles.may_be_step_size(name):
        return not (is_even(np.sort(values)) or (rising >= 0.7 and (values % 1 == 0).all()))
    return bool(rising < 1) and name.lower().rstrip("s") in (
        "second",
        "hour",
        "day",
        "month",
        "year",
    )


def _joined(name: str, parts: list[xr.Variable], files: list[FileContents]) -> xr.Variable:
    def meaning(part: xr.Variable) -> tuple[str, str]:
        return str(part.attrs.get("units", "")), str(part.attrs.get("calendar", "standard")).lower()

    groups = [xr.Variable.concat([*same], "time") for _, same in itertools.groupby(parts, meaning)]
    decoded = [decode(group) for group in groups]
    if {clock.dtype.kind for clock in decoded} == {"M", "O"}:
        decoded = [decode(group, use_cftime=True) for group in groups]
    kinds = [
        "dates" if clock.dtype.kind == "M"
        else clock.values[0].calendar if clock.dtype.kind == "O"
        else meaning(group)[0]
        for group, clock in zip(groups, decoded)
    ]  # fmt: skip
    if len(set(kinds) - {""}) > 1 or len({clock.dtype.kind in "MO" for clock in decoded}) > 1:
        odd = groups[next(k for k, kind in enumerate(kinds) if kind != kinds[0])]
        other = next(file for file, part in zip(files, parts) if meaning(part) == meaning(odd))
        raise InputError(
            f"'{name}' is in {meaning(parts[0])} in {files[0].part} but in {meaning(odd)} in "
            f"{other.part}, and these cannot be put on one axis. Give them the same units and "
            "calendar, or leave one out with --exclude."
        )
    keys = ("units", "calendar") if len(decoded) == 1 else ("calendar",)
    encoding = {key: value for key, value in decoded[0].encoding.items() if key in keys}
    values = np.concatenate([clock.values for clock in decoded])
    return xr.Variable("time", values, decoded[0].attrs, encoding)
