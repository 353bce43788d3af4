"""Read the source once: copy it to tiles, and learn its range, its mask and its two states."""

import math
import uuid
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xxhash

from ftr_dask.io.field import Field
from ftr_dask.io.layout import Layout
from ftr_dask.io.scratch import Arrays, Folder
from ftr_dask.io.tiles import Tiles
from ftr_dask.kernels.threshold import midway, sample_stride
from ftr_dask.messages import InputError
from ftr_dask.stages.tasks import run, run_on_chunks


@dataclass(frozen=True)
class Data:
    """A field in tiles, and what the pass over it found.

    `midway` is the default threshold, `points` the number of unmasked points, `mask` and `content`
    are hashes of the mask and of the values, and `empty` lists the snapshots with no value at all.
    """

    field: Field
    tiles: Tiles
    bounds: tuple[float, float]
    midway: float
    points: int
    mask: int
    content: int
    empty: np.ndarray


def ingest(field: Field, layout: Layout, scratch: Folder, name: str) -> Data:
    """Copy `field` to tiles. Unless snapshots are `empty`, refuse it if it cannot be fitted."""
    # Only files can vouch that they are unchanged. Other arrays are read again.
    origin = field.reader.fingerprint() if field.reader else uuid.uuid4()
    tiles = Tiles(scratch.child(name, origin, layout, field.dtype), layout, field.dtype)
    label = f"Reading {field.name}"
    if field.reader or field.array.chunks is None:
        # Filled here, where a snapshot that was never written can be told from a dry block.
        source = replace(field.reader, fill=None) if field.reader else field.array.variable
        work = partial(_copy, tiles, source, field.reader.fill if field.reader else None)
        found = run(label, work, layout.blocks, finish=_conclude, local=not field.reader)
    else:
        blocks = field.array.data.rechunk((layout.batch, *layout.regions.step), method="tasks")
        found = run_on_chunks(label, partial(_copy_chunk, tiles), blocks, finish=_conclude)

    size = math.prod(field.shape)
    data = Data(
        field,
        replace(tiles, masked=bool(found["missing"].any())),
        (float(found["min_value"]), float(found["max_value"])),
        float(found["midway"]),
        size - int(found["missing"][0]),
        int(found["pattern"][0]),
        int(found["content"]),
        np.flatnonzero(found["missing"] + found["filled"] == size),
    )
    _refuse_bad_values(data, found)
    return data


def _copy(tiles: Tiles, source: Any, fill: float | None, block: int) -> Arrays:
    key = tiles.layout.key(block)
    summary = tiles.make(block, lambda: _survey(tiles, block, source[key], fill))
    return _in_time(tiles, block, summary)


def _copy_chunk(tiles: Tiles, block: int, values: np.ndarray) -> Arrays:
    return _in_time(tiles, block, tiles.make(block, lambda: _survey(tiles, block, values)))


def _survey(
    tiles: Tiles, block: int, chunk: Any, fill: float | None = None
) -> tuple[np.ndarray, Arrays]:
    layout = tiles.layout
    values = np.ascontiguousarray(np.ma.filled(chunk.astype(tiles.dtype, copy=False), np.nan))
    values = values.reshape(len(values), -1)
    batch, region = layout.place(block)
    start, size = layout.regions.span(region)[0], int(layout.edges[-1])
    firsts = (layout.rows(batch).start + np.arange(len(values))) * size + start
    missing, filled, pattern = np.zeros((3, len(values)), np.int64)
    if fill is not None and not math.isnan(fill):
        dry = np.isnan(values)
        filled, values[dry] = dry.sum(axis=1), fill
    low, high = values.min(), values.max()
    if np.isnan(low):
        low = np.fmin.reduce(values, axis=None, initial=np.inf)
        high = np.fmax.reduce(values, axis=None, initial=-np.inf)
        for row, absent in enumerate(np.isnan(values)):
            missing[row] = absent.sum()
            if missing[row]:
                pattern[row] = xxhash.xxh3_64_intdigest(absent.data, seed=region) >> 24
    infinite = np.iinfo(np.int64).max
    if low == -np.inf or high == np.inf:
        row, column = np.argwhere(np.isinf(values))[0]
        infinite = firsts[row] + column
    stride = sample_stride((layout.times, size))
    sample = [row[-first % stride :: stride] for row, first in zip(values, firsts)]
    return values, {
        "min_value": low,
        "max_value": high,
        "min_infinite": infinite,
        "missing": missing,
        "filled": filled,
        "pattern": pattern,
        "all_sample": np.concatenate(sample),
    }


def _in_time(tiles: Tiles, block: int, summary: Arrays) -> Arrays:
    """Place a block's figures per snapshot on the whole time axis, where they can be added."""
    rows = tiles.layout.key(block)[0]
    around = (rows.start, tiles.layout.times - rows.stop)
    keys = ("missing", "filled", "pattern")
    return summary | {key: np.pad(summary[key], around) for key in keys}


def _conclude(found: Arrays) -> Arrays:
    low, high = float(found["min_value"]), float(found["max_value"])
    rest = {key: value for key, value in found.items() if key != "all_sample"}
    return rest | {"midway": midway(found["all_sample"], low, high)}


def _refuse_bad_values(data: Data, found: Arrays) -> None:
    field = data.field
    if found["min_infinite"] < field.array.size:
        place = field.place(*divmod(int(found["min_infinite"]), math.prod(field.shape)))
        raise InputError(
            f"'{field.name}' is infinite at {place}. If the run blew up there, keep the snapshots "
            f"before it with --select {field.time_dim}=:N."
        )
    if len(data.empty) == field.times:
        raise InputError(f"'{field.name}' holds only missing values (NaN). Check the variable.")
    if data.bounds[0] == data.bounds[1] and not data.tiles.masked:
        raise constant_error(data)
    changed = np.flatnonzero(found["pattern"] != found["pattern"][0])
    if len(changed) and not len(data.empty):
        row = int(changed[0])
        work = partial(_first_change, data.tiles, row)
        point = int(run("", work, len(data.tiles.layout.regions))["min_point"])
        raise InputError(
            f"The missing values (NaN) of '{field.name}' change in time, first at "
            f"{field.place(row, point)}. A mask must be fixed. If these are dry or empty cells, "
            "give them a value with --fill VALUE (in Python, q.fillna(VALUE))."
        )


def constant_error(data: Data) -> InputError:
    return InputError(
        f"'{data.field.name}' is constant ({data.bounds[0]:g} everywhere), so it has no front. "
        "Choose another variable with --variable."
    )


def _first_change(tiles: Tiles, row: int, region: int) -> Arrays:
    start, stop = tiles.layout.regions.span(region)
    batch, within = divmod(row, tiles.layout.batch)
    first, other = tiles.read_span(0, start, stop)[0], tiles.read_span(batch, start, stop)[within]
    differs = np.flatnonzero(np.isnan(first) != np.isnan(other))
    return {"min_point": start + differs[0] if len(differs) else tiles.layout.edges[-1]}
