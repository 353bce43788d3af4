"""What a part of a source holds besides the field's values, and whether two parts agree."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ftr_dask.engine.location import is_url
from ftr_dask.field.alignment import same_coordinate
from ftr_dask.field.blanks import NO_VALUE
from ftr_dask.field.decoding import Missing, numbers
from ftr_dask.messages import InputError, listing
from ftr_dask.sources.access.urls import base_name
from ftr_dask.sources.contents.choice import FieldChoice, FieldInFile
from ftr_dask.sources.contents.clocks import clocks, time_bounds, unwritten_times
from ftr_dask.sources.contents.coordinates import coordinates
from ftr_dask.sources.contents.neighbours import Placed
from ftr_dask.sources.contents.records import Causes, Records
from ftr_dask.sources.formats.images import BITS
from ftr_dask.sources.formats.protocol import CUT_SHORT, FileVariable, UnreadableError

_GHOSTS = re.compile(
    r"(?i)(n|num|number_?of)?_?(ghost|halo|guard)_?(cell|zone|point|width|layer)?s?|m[xy]g"
)


@dataclass(frozen=True)
class FileContents:
    """One `part`. `clocks` are its candidates for the time, best first.

    `dims` are the field's own, and `sizes` those of space. `invalid` says which records are left
    out, and `blank` is what an unwritten one would read as, unless all have been searched.
    """

    part: FieldInFile
    records: int
    dims: tuple[str, ...]
    sizes: dict[str, int]
    dtype: np.dtype
    attrs: dict[str, Any]
    coords: dict[str, xr.Variable]
    clocks: dict[str, xr.Variable]
    bounds: dict[str, xr.DataArray]  # of the clocks that have them
    invalid: Causes
    blank: float | None
    time_chunk: int
    held: FileVariable | None  # the field, if it needs no open file
    files: list[str]
    names_its_files: bool

    @property
    def valid(self) -> np.ndarray:
        return np.setdiff1d(np.arange(self.records), list(self.invalid))


@dataclass(frozen=True)
class Scanner:
    """Describes the parts of a source of so many `files`, in which `also` is missing too.

    With `keep_empty`, a snapshot that has a time and no values is valid.
    """

    choice: FieldChoice
    also: Missing
    fill: float | None
    files: int
    keep_empty: bool

    def scan(self, placed: Placed, part: FieldInFile, is_last: bool) -> FileContents:
        field, time = placed.field, self.choice.time
        if time.dim not in (None, *placed.dims) or not field.is_number:
            raise unlike_the_others(part, self.choice)
        axis = None if time.dim is None else placed.dims.index(time.dim)
        records = Records(field, axis, self.also, self.fill)
        count, local = len(records), not is_url(part.path)
        if field.cut_records and (self.files > 1 or axis != 0 or not count):
            raise UnreadableError(f"{CUT_SHORT}, and lacks {field.cut_records} record(s)")
        times = clocks(placed, time, part, count) if count else {}
        best = next(iter(times.values()), xr.Variable("time", np.arange(count)))
        local = local and not field.is_series
        share = local / (self.files * max(part.steps, 1))
        timeless = unwritten_times(best, count)
        invalid = records.invalid(share, timeless, is_last and local)
        if self.keep_empty:
            invalid = {k: why for k, why in invalid.items() if why != NO_VALUE or timeless[k]}
        invalid |= dict.fromkeys(range(count, len(best)), NO_VALUE)
        invalid |= dict.fromkeys(
            range(count, count + field.cut_records), "is cut off by the file's end"
        )
        return FileContents(
            part,
            count,
            placed.dims,
            {dim: n for dim, n in placed.sizes.items() if dim != time.dim},
            field.decoding.dtype,
            field.plain_attrs,
            coordinates(placed, time.dim) if count else {},
            times,
            {} if field.is_series else time_bounds(placed, times),
            invalid,
            None if records.is_small(share) else records.blank,
            field.chunks[axis] if field.chunks and axis is not None else 1,
            field if field.is_series else None,
            field.files(),
            field.names_its_files,
        )


def unlike_the_others(part: FieldInFile, choice: FieldChoice) -> InputError:
    return InputError(
        f"{part} has no variable '{choice.name}' laid out as in the other files. "
        f"Leave it out with --exclude '{base_name(part.path)}'."
    )


def ghost_cells(placed: Placed) -> list[str]:
    """What the file says of ghost cells, if it says that there are some."""
    small = {} if placed.field.is_series else placed.group.small
    scalars = {k: v.labels() for k, v in small.items() if _GHOSTS.fullmatch(k)}
    given = {
        k: numbers(v)
        for k, v in (scalars | placed.group.attrs | placed.field.attrs).items()
        if _GHOSTS.fullmatch(k)
    }
    return [
        f"{k} = {listing(v.tolist(), 6)}" for k, v in given.items() if v is not None and v.any()
    ]


def check_same_grid(first: FileContents, other: FileContents) -> None:
    """Refuse two files whose fields cannot be snapshots of one series."""
    shared = [name for name, v in first.coords.items() if name in other.coords and v.ndim]
    if first.sizes != other.sizes:
        shapes = [listing(f"{d}: {n}" for d, n in file.sizes.items()) for file in (first, other)]
        cause = f"their grids differ ({shapes[0]} against {shapes[1]})"
    elif moved := [
        name
        for name in shared
        if set(first.coords[name].dims) != set(other.coords[name].dims)
        or not same_coordinate(
            first.coords[name].values, other.coords[name].transpose(*first.coords[name].dims).values
        )
    ]:
        cause = f"their grids differ in {listing(moved)}"
    elif len({str(file.attrs["units"]) for file in (first, other) if "units" in file.attrs}) > 1:
        cause = f"their units differ ({first.attrs['units']} against {other.attrs['units']})"
    elif (bits := [file.attrs.get(BITS) for file in (first, other)])[0] != bits[1]:
        raise InputError(
            f"{first.part} has {bits[0]} bits a value, and {other.part} has {bits[1]}, so their "
            "scales differ. Save all pictures alike, or use --exclude."
        )
    else:
        return
    raise InputError(
        f"{first.part} and {other.part} are not one series: {cause}. If the files split space, "
        "join them first; if they are different runs, give one run's files, or use --exclude."
    )
