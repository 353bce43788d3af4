"""Which of VTK's files make up each snapshot, from a ``.pvd``, a ``.series`` or their names.

Files of one time may be pieces of space, different fields, or whole snapshots whose times were
rounded or written again after a restart. Writers do not mark which, so their contents decide.
"""

import json
import math
import os
import re
from pathlib import Path
from typing import NamedTuple

from ftr_dask.sources.access.safe_xml import parse_xml
from ftr_dask.sources.formats.series_files import members_of
from ftr_dask.sources.mesh_formats.vtk_files import VtkPiece, VtkStep, beside, time_in

VTK_INDEXES = (".pvd", ".series")


class _IndexEntry(NamedTuple):
    """The file at `path`, in `place` of the list. Its `part` is what the index calls it."""

    place: int
    time: float
    path: str
    part: tuple[str, ...] = ()


def steps_of(path: str) -> list[VtkStep]:
    if path.lower().endswith(VTK_INDEXES):
        return _grouped(_pvd(path) if path.lower().endswith(".pvd") else _json(path))
    files = members_of(path)
    times = [time_in(file) for file in files]
    known = [time for time in times if time is not None]
    if len(known) < len(files):
        return [VtkStep(None, pieces) for pieces in _by_names(files)]
    order = sorted(range(len(files)), key=known.__getitem__)
    return _grouped([_IndexEntry(place, known[k], files[k]) for place, k in enumerate(order)])


def _pvd(path: str) -> list[_IndexEntry]:
    entries = []
    for place, item in enumerate(parse_xml(path).iter("{*}DataSet")):
        if not item.get("file"):
            raise ValueError(f"its line {item.sourceline} names no file")
        part = tuple(f"{key} {item.get(key)}" for key in ("part", "group", "name") if item.get(key))
        time = _time(item.get("timestep") or place)
        entries.append(_IndexEntry(place, time, beside(path, item.get("file")), part))
    return entries


def _json(path: str) -> list[_IndexEntry]:
    try:
        listed = json.loads(Path(path).read_text(encoding="utf-8-sig"))["files"]
        named = [(entry["time"], beside(path, entry["name"])) for entry in listed]
    except (KeyError, TypeError, AttributeError):
        raise ValueError('it has no list of "files", each with a "name" and a "time"') from None
    return [_IndexEntry(place, _time(time), file) for place, (time, file) in enumerate(named)]


def _time(text: object) -> float:
    try:
        if math.isfinite(time := float(str(text))):
            return time
    except ValueError:
        pass
    raise ValueError(f"its time '{text}' is no number")


def _grouped(entries: list[_IndexEntry]) -> list[VtkStep]:
    """In the order in which they were written, by which restarts are told."""
    by_time: dict[float, dict[str, _IndexEntry]] = {}
    for entry in entries:
        by_time.setdefault(entry.time, {}).setdefault(entry.path, entry)
    snapshots: list[list[_IndexEntry]] = []
    patterns: dict[tuple, list[int]] = {}  # times that are listed alike are looked at only once
    for files in by_time.values():
        listed = list(files.values())
        look = tuple((entry.part, entry.place - listed[0].place) for entry in listed)
        is_there = all(map(os.path.isfile, files))
        if len({entry.part for entry in listed}) == len(listed):
            turns = [0] * len(listed)
        elif look in patterns or not is_there:
            turns = patterns.get(look, [0] * len(listed))
        else:
            turns = patterns[look] = _turns(listed)
        for turn in range(max(turns) + 1):
            snapshots.append([entry for entry, k in zip(listed, turns) if k == turn])
    snapshots.sort(key=lambda snapshot: snapshot[0].place)
    return [
        VtkStep(each[0].time, tuple(entry.path for entry in sorted(each, key=lambda e: e.part)))
        for each in snapshots
    ]


def _turns(entries: list[_IndexEntry]) -> list[int]:
    """For each entry of one time, how many of those before it hold the same thing."""
    pieces = [_first_piece(entry.path) for entry in entries]

    def is_again(k: int, before: int) -> bool:
        new, old = pieces[k], pieces[before]
        if not new or not old or entries[k].part != entries[before].part:
            return False
        if new.dimension != old.dimension or not _fields(new) & _fields(old):
            return False
        # Pieces that span the same box may still be the halves of it, if they are listed together.
        is_apart = entries[k].place - entries[before].place > k - before
        is_one_part = bool(entries[k].part) or is_apart
        return new.identity == old.identity or (is_one_part and new.spans_the_same(old))

    return [sum(is_again(k, before) for before in range(k)) for k in range(len(entries))]


def _fields(piece: VtkPiece) -> set[tuple[str, str]]:
    return {array for array in piece.arrays if not array[1].startswith("vtk")}


def _first_piece(path: str) -> VtkPiece | None:
    return next(iter(VtkStep(None, (path,)).pieces()), None)


def _by_names(files: list[str]) -> list[tuple[str, ...]]:
    """Files with no times. Of several numbers in their names, one may count the ranks."""
    split = [re.split(r"(\d+)", file) for file in files]
    if len({tuple(parts[::2]) for parts in split}) > 1:
        return [(file,) for file in files]
    numbers = [tuple(map(int, parts[1::2])) for parts in split]
    varying = [k for k, column in enumerate(zip(*numbers)) if len(set(column)) > 1]
    for column in varying if len(varying) > 1 else ():
        groups: dict[tuple[int, ...], list[str]] = {}
        for file, own in zip(files, numbers):
            groups.setdefault(own[:column] + own[column + 1 :], []).append(file)
        first, second, *_ = groups.values()
        one, other, later = map(_first_piece, (first[0], first[-1], second[0]))
        if one and other and later and one.spans_the_same(later) and not one.spans_the_same(other):
            return [tuple(groups[key]) for key in sorted(groups)]
    return [(file,) for file in files]
