"""One time axis from the records of many files, through restarts and clocks that stand still."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ftr_dask.field.clock import as_numbers, decode, is_measurable, text
from ftr_dask.messages import InputError, listing, warn
from ftr_dask.sources.access.urls import base_name
from ftr_dask.sources.contents.numbering import Numbering
from ftr_dask.sources.contents.scan import FileContents
from ftr_dask.sources.running_clock import is_even, running_clock

Decisions = dict[str, str]  # for `ftr inspect`: what was decided on each subject, and why
Differ = Callable[[np.ndarray], float]  # the distance between the snapshots of two records


@dataclass(frozen=True)
class Timeline:
    """The file and the record (times, 2) of each snapshot, and its time if there is a clock.

    That has the `name` in the files.
    """

    records: np.ndarray
    clock: xr.Variable | None
    name: str = ""

    def take(self, index: np.ndarray) -> "Timeline":
        clock = None if self.clock is None else self.clock[index]
        return Timeline(self.records[index], clock, self.name)

    def bounds(self, files: list[FileContents], dim: str) -> xr.Dataset:
        """The start and the end of each snapshot's time, if all the `files` give them."""
        given = {k: files[k].bounds.get(self.name) for k in np.unique(self.records[:, 0])}
        known = {k: bounds for k, bounds in given.items() if bounds is not None}
        if self.clock is None or len(known) < len(given):
            return xr.Dataset()
        decoded = {
            k: decode(xr.Variable("time", bounds.values.ravel(), bounds.attrs)).values.reshape(
                -1, 2
            )
            for k, bounds in known.items()
        }
        first, values = next(iter(known.values())), [decoded[k][row] for k, row in self.records]
        bounds = xr.Variable((dim, first.dims[1]), np.array(values), {}, self.clock.encoding)
        return xr.Dataset({first.name: bounds}, {dim: self.clock.values})


def assemble(
    files: list[FileContents], names: Numbering, differ: Differ, decisions: Decisions
) -> Timeline:
    """Order the valid records of `files`, which are in the order of their `names`."""
    _log_what_is_left_out(files)
    records = np.array([(k, r) for k, file in enumerate(files) for r in file.valid])
    if not len(records):
        raise InputError("The field holds only missing values (NaN). Check the variable.")
    used = [file for file in files if len(file.valid)]
    name, clock = running_clock(used)
    if clock is None or not is_measurable(clock.values):
        return _by_names(Timeline(records, clock), files, names, decisions)
    calendar = clock.encoding.get("calendar", "standard")
    kind = f"dates in the {calendar} calendar" if clock.dtype.kind in "MO" else "kept as stored"
    decisions["times"] = f"from '{name}', {kind}"
    timeline, at = Timeline(records, clock, name), as_numbers(clock.values, clock.values[0])
    if _is_coarse(timeline, at, used[0].clocks[name], differ):
        warn(
            f"'{name}' is too coarse for its snapshots, and repeats: rounding "
            f"gives {len(at)} of them only {len(set(at))} times. All are kept, in the stored "
            "order. To interpolate in time, give them finer times."
        )
        return timeline.take(np.argsort(at, kind="stable"))
    order, replaced = _later_run_wins(at, records[:, 0])
    if is_even(np.sort(at)):  # shuffled, and not restarted
        order, replaced = np.argsort(at), replaced[:0]
    if len(replaced):
        parts = [files[k].part for k in records[replaced, 0]]
        decisions["restarts"] = f"{len(replaced)} earlier snapshots replaced by a later run's"
        warn(
            f"Times overlap, as after a restart. The later run wins, and {len(replaced)} "
            f"snapshot(s) of {listing(dict.fromkeys(base_name(p.path) for p in parts))} are left "
            f"out, at {name} = {listing(map(text, clock.values[replaced]), 6)}."
        )
    return timeline.take(order)


def _log_what_is_left_out(files: list[FileContents]) -> None:
    by_cause: dict[str, list[str]] = {}
    for file in files:
        for cause in dict.fromkeys(file.invalid.values()):
            rows = sorted(record for record, why in file.invalid.items() if why == cause)
            by_cause.setdefault(cause, []).append(
                f"{listing(rows)} (counted from 0) of {file.part}"
            )
    for cause, places in by_cause.items():
        warn(f"Snapshot {listing(places, 4)} {cause}, and is left out.")


def _by_names(
    timeline: Timeline, files: list[FileContents], names: Numbering, decisions: Decisions
) -> Timeline:
    basis = "the order of the files' names" if len(files) > 1 else "the stored order"
    if files[0].part.steps:
        basis = "the order of the steps' names"
        if (
            timeline.clock is None
            and names.numbers is not None
            and len(names.numbers) == len(files)
        ):
            decisions["times"] = "the numbers in the steps' names"
            numbers = names.numbers[timeline.records[:, 0]]
            if len(set(numbers)) == len(numbers):
                return Timeline(timeline.records, xr.Variable("time", numbers))
    elif (
        timeline.clock is None and (counted := _counted(timeline.records, files, names)) is not None
    ):
        decisions["times"] = "counted, with the gaps in the names and any interval between frames"
        return Timeline(timeline.records, counted)
    decisions["times"] = f"none that advance, so snapshots are counted in {basis}"
    if timeline.clock is not None and len(files) > 1:
        warn(
            f"The times, such as '{timeline.clock.values[0]}', are not clear as dates or numbers. "
            f"The snapshots are in {basis}."
        )
    elif names.ambiguity:
        warn(
            f"There are no times, so the snapshots are in {basis}, though {names.ambiguity}: "
            f"{listing(map(base_name, names.names), 4)}. If that is wrong, number the names."
        )
    return timeline


def _counted(
    records: np.ndarray, files: list[FileContents], names: Numbering
) -> xr.Variable | None:
    """The times of snapshots that have no clock, if they are not just 0, 1, 2 and so on."""
    lengths = np.array([file.records for file in files])
    starts = np.cumsum(lengths) - lengths
    if (places := names.places()) is not None and len(places) == lengths.sum():
        counts = places[starts[records[:, 0]] + records[:, 1]]
    else:
        counts = starts[records[:, 0]] + records[:, 1]
    if interval := files[0].attrs.get("frame_interval"):
        units = files[0].attrs.get("frame_interval_units")
        return xr.Variable("time", interval * counts, {"units": units} if units else {})
    return None if (np.diff(counts) == 1).all() else xr.Variable("time", counts)


def _is_coarse(timeline: Timeline, at: np.ndarray, stored: xr.Variable, differ: Differ) -> bool:
    """Whether times repeat from rounding. After a restart, the snapshots repeat too."""
    steps, file = np.diff(at), timeline.records[:, 0]
    if (steps < 0).any() or steps.all():
        return False
    if stored.dtype.kind == "f" and stored.dtype.itemsize < 8:
        one = np.append(stored.values[-1:], np.nextafter(stored.values[-1:], np.inf))
        ends = decode(xr.Variable("time", one, stored.attrs)).values
        if np.ptp(as_numbers(ends, ends[0])) >= np.ptp(at) / (len(at) - 1) / 2:
            return True
    lengths = np.bincount(file)
    within = (np.diff(file) == 0) | (lengths[file[1:]] * lengths[file[:-1]] == 1)
    ties = np.flatnonzero((steps == 0) & within)
    is_rounded = timeline.clock is not None and _is_rounded(timeline.clock.values)
    if not len(ties) or (len(ties) < max(2, len(steps) / 8) and not is_rounded):
        return False
    other = int(np.flatnonzero(steps)[0])
    pairs = [timeline.records[k : k + 2] for k in (other, *ties[:3])]
    change, *repeats = map(differ, pairs)
    return min(repeats) > 0.1 * change


def _is_rounded(times: np.ndarray) -> bool:
    """Whether the last digit that the times were written with is about as large as a step."""
    if times.dtype.kind not in "iuf":
        return False
    texts = [np.format_float_scientific(time, trim="-") for time in times[times != 0] * 1.0]
    digits = max(len(text.partition("e")[0].lstrip("-").replace(".", "")) for text in texts)
    last_digit = 10 ** (np.floor(np.log10(abs(times).max())) + 1 - digits)
    return bool(last_digit >= np.ptp(times) / (len(times) - 1) / 2)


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
