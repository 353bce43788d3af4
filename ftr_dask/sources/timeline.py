"""One time axis from the records of many files, through restarts and clocks that stand still."""

import itertools
import os
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ftr_dask.field.clock import as_numbers, decode, is_measurable, text
from ftr_dask.messages import InputError, listing, warn
from ftr_dask.sources.detection import Decisions
from ftr_dask.sources.scan import Contents


@dataclass(frozen=True)
class Timeline:
    """The file and the record (times, 2) of each snapshot, and its time if there is a clock."""

    records: np.ndarray
    clock: xr.Variable | None

    def take(self, index: np.ndarray) -> "Timeline":
        return Timeline(self.records[index], None if self.clock is None else self.clock[index])


def assemble(files: list[Contents], variable: str, decisions: Decisions) -> Timeline:
    """Order the records that hold data. `files` are in natural order of their names."""
    records = np.array(
        [(k, r) for k, file in enumerate(files) for r in np.flatnonzero(~file.empty)]
    )
    if not len(records):
        raise InputError(f"'{variable}' holds only missing values (NaN). Check the variable.")
    for file in files:
        if file.empty.any():
            warn(
                f"Snapshot {listing(np.flatnonzero(file.empty))} (counted from 0) of {file.path} "
                "has no value at all and is left out."
            )
    name, clock = _running_clock([file for file in files if not file.empty.all()])
    if clock is None:
        basis = "the natural order of the files' names" if len(files) > 1 else "the stored order"
        decisions["times"] = f"none that advance, so snapshots are counted in {basis}"
        return Timeline(records, None)
    calendar = clock.encoding.get("calendar", "standard")
    kind = f"dates in the {calendar} calendar" if clock.dtype.kind in "MO" else "kept as stored"
    decisions["times"] = f"from '{name}', {kind}"
    if not is_measurable(clock.values):
        return Timeline(records, clock)
    order, replaced = _later_run_wins(as_numbers(clock.values, clock.values[0]), records[:, 0])
    if len(replaced):
        sources = dict.fromkeys(os.path.basename(files[k].path) for k in records[replaced, 0])
        decisions["restarts"] = f"{len(replaced)} earlier snapshots replaced by a later run's"
        warn(
            f"Times overlap, as after a restart. The later run wins, and {len(replaced)} "
            f"snapshot(s) of {listing(sources)} are left out, at {name} = "
            f"{listing(map(text, clock.values[replaced]), 6)}."
        )
    return Timeline(records, clock).take(order)


def _running_clock(files: list[Contents]) -> tuple[str, xr.Variable | None]:
    """The best clock that every file has and that advances."""
    repeated = None
    for name in files[0].clocks:
        if not all(name in file.clocks for file in files):
            continue
        parts = [file.clocks[name][~file.empty] for file in files]
        if any(part.dtype.kind == "f" and not np.isfinite(part.values).all() for part in parts):
            warn(f"Some values of '{name}' are missing, so it is not used as the time.")
            continue
        clock = _joined(name, parts, files)
        if len(clock) > 1 and (clock.values == clock.values[0]).all():
            continue
        each = np.split(clock.values, np.cumsum([len(part) for part in parts])[:-1])
        if len(each) > 1 and all(np.array_equal(each[0], values) for values in each):
            repeated = repeated or name
            continue
        # A count of steps that differs between such files does not make them a series.
        if not repeated or clock.dtype.kind in "MO":
            return name, clock
    if repeated:
        raise InputError(
            f"{files[0].path} and {files[1].path} hold the same times ('{repeated}'), so the files "
            "split space, not time, or are separate runs. Join the pieces into one grid first, "
            "or give one file."
        )
    return "", None


def _joined(name: str, parts: list[xr.Variable], files: list[Contents]) -> xr.Variable:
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
            f"'{name}' is in {meaning(parts[0])} in {files[0].path} but in {meaning(odd)} in "
            f"{other.path}, and these cannot be put on one axis. Give them the same units and "
            "calendar, or leave one out with --exclude."
        )
    keys = ("units", "calendar") if len(decoded) == 1 else ("calendar",)
    encoding = {key: value for key, value in decoded[0].encoding.items() if key in keys}
    values = np.concatenate([clock.values for clock in decoded])
    return xr.Variable("time", values, decoded[0].attrs, encoding)


def _later_run_wins(clock: np.ndarray, file: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The records to keep, in order, and those that a later run's span of time covers.

    A run is a stretch of rising times in one file. Of two files, the later starts later.
    """
    runs: list[np.ndarray] = []
    in_files = np.split(np.arange(len(clock)), np.flatnonzero(np.diff(file)) + 1)
    for rows in sorted(in_files, key=lambda rows: clock[rows].min()):
        rows = rows[::-1] if (np.diff(clock[rows]) < 0).all() else rows
        runs += np.split(rows, np.flatnonzero(np.diff(clock[rows]) <= 0) + 1)
    steps = np.concatenate([np.diff(clock[run]) for run in runs])
    round_off = min(1e-2 * steps.min(), 1e-6 * abs(clock).max()) if len(steps) else 0
    kept = np.zeros(len(clock), bool)
    for run in runs:
        kept &= (clock < clock[run[0]] - round_off) | (clock > clock[run[-1]] + round_off)
        kept[run] = True
    order = np.flatnonzero(kept)
    return order[np.argsort(clock[order])], np.flatnonzero(~kept)
