"""Read a field once: copy it to tiles, and learn its range, its mask and its two states."""

import math
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import xxhash

from ftr_dask.engine.files import remove
from ftr_dask.engine.layout import Layout
from ftr_dask.engine.reduction import Extremes, joined, on_time_axis
from ftr_dask.engine.scratch import Folder
from ftr_dask.engine.tasks import run, run_on_chunks
from ftr_dask.engine.tiles import Tiles
from ftr_dask.field.decoding import Missing
from ftr_dask.field.field import Field, Values
from ftr_dask.field.fill_values import REASON, Outlier, is_customary, outliers
from ftr_dask.field.origin import Origin, Staging
from ftr_dask.field.reference import reference_value
from ftr_dask.field.validity import Counts, blank_of, invalid_snapshots, warn_of_marks
from ftr_dask.kernels.runs import EXACT, Rounding
from ftr_dask.kernels.threshold import midway, sample_stride
from ftr_dask.messages import InputError, warn


@dataclass(frozen=True)
class FieldStatistics:
    """A field in tiles, and what the pass over it found.

    `midway` is the default threshold, `spread` the standard deviation of a sample, `points` the
    number of unmasked points, `mask` and `content` are hashes of the mask and of the values, and
    `invalid` gives the snapshots to leave out, and why. `outliers` may be fill values.
    """

    field: Field
    tiles: Tiles
    bounds: tuple[float, float]
    midway: float
    spread: float
    points: int
    mask: int
    content: int
    invalid: dict[int, str]
    outliers: list[Outlier]

    @property
    def masked(self) -> bool:
        return self.points < math.prod(self.field.shape)

    @property
    def reference(self) -> float:
        """q₀, from which relative errors are measured."""
        return reference_value(*self.bounds)


def field_statistics(
    field: Field,
    layout: Layout,
    scratch: Folder,
    name: str,
    rounding: Rounding = EXACT,
) -> FieldStatistics:
    """`copied`; and unless snapshots are `invalid`, refuse the field if it cannot be fitted."""
    found, counts = copied(field, layout, scratch, name, rounding)
    found = replace(found, invalid=invalid_snapshots(field, counts))
    _refuse_bad_masks(found, counts)
    if not found.invalid:
        warn_of_marks(field, counts, found.outliers)
    return found


def copied(
    field: Field,
    layout: Layout,
    scratch: Folder,
    name: str,
    rounding: Rounding = EXACT,
) -> tuple[FieldStatistics, Counts]:
    """Copy `field` to tiles, with any undeclared fill value masked, and refuse infinite values."""
    found, counts = _copied(field, layout, scratch, name, rounding)
    for outlier in found.outliers:
        if outlier.is_fill_if_fixed and _is_fixed(found.tiles, outlier.value):
            warn(
                f"In '{field.name}', {outlier.value:g} is taken to be missing: it is {REASON}. If "
                "it is data, give it back with --fill."
            )
            masked = field.also_missing(Missing((outlier.value,)))
            return copied(masked, layout, scratch, f"{name}-masked", rounding)
    return found, counts


def _is_fixed(tiles: Tiles, value: float) -> bool:
    """Whether the points that have the `value` have it in each of several snapshots."""

    def moves(slab: int) -> int:
        values = tiles.read(slab)
        has_it = values == value
        return int((has_it.any(0) & ~(has_it | np.isnan(values)).all(0)).any())

    return tiles.layout.times > 1 and not run("", moves, tiles.layout.slabs)


def _copied(
    field: Field, layout: Layout, scratch: Folder, name: str, rounding: Rounding
) -> tuple[FieldStatistics, Counts]:
    # Only files can vouch that they are unchanged. Other arrays are read again.
    origin = field.origin
    identity = origin.fingerprint() if origin else uuid.uuid4()
    folder = scratch.child(name, identity, layout, field.dtype, rounding)
    tiles = Tiles(folder, layout, field.dtype, rounding)
    label = f"Reading {field.name}"
    if origin or field.array.chunks is None:
        # Filled here, where a snapshot that was never written can be told from a dry block.
        source = origin or Values(field.array.variable, field.missing)
        with _shared_staging(scratch) as staging:
            work = partial(_copy, tiles, source, staging, blank_of(field))
            local = not origin or origin.is_private
            counts = run(label, work, layout.blocks, finish=_conclude, local=local)
    else:
        blocks = field.lazy().rechunk((layout.batch, *layout.regions.step), method="tasks")
        work = partial(_copy_chunk, tiles)
        counts = run_on_chunks(label, work, blocks, finish=_conclude)
    tiles.finish()

    size, extremes = math.prod(field.shape), counts.sample[2:].reshape(-1, 2).tolist()
    found = FieldStatistics(
        field,
        tiles,
        (float(counts.low), float(counts.high)),
        float(counts.sample[0]),
        float(counts.sample[1]),
        size - int(counts.missing[0]),
        int(counts.pattern[0]),
        int(counts.content),
        {},
        [Outlier(*pair) for pair in extremes if not (origin and origin.fill == pair[0])],
    )
    _refuse_infinity(field, counts)
    return found, counts


@contextmanager
def _shared_staging(scratch: Folder) -> Iterator[Path | None]:
    """A folder in which workers share what they fetch from a URL, if they share a disk."""
    if scratch.is_remote:
        yield None
        return
    remove(staging := Path(scratch.path, "fetched"))  # it has no checksums, so none is taken over
    staging.mkdir()
    yield staging
    remove(staging)


def _copy(
    tiles: Tiles, source: Origin | Values, staging: Path | None, blank: float, block: int
) -> Counts:
    def write() -> Counts:
        key = tiles.layout.key(block)
        if isinstance(source, Values):
            return _write(tiles, block, source[key], None, blank)
        with nullcontext(staging) if staging else TemporaryDirectory(prefix="ftr-") as folder:
            values = source.for_blocks(Staging(Path(folder), bool(staging)))[key]
        return _write(tiles, block, values, source.fill, blank)

    return _in_time(tiles, block, tiles.make(block, Counts, write))


def _copy_chunk(tiles: Tiles, block: int, values: np.ndarray) -> Counts:
    return _in_time(tiles, block, tiles.make(block, Counts, lambda: _write(tiles, block, values)))


def _write(
    tiles: Tiles, block: int, chunk: np.ndarray, fill: float | None = None, blank: float = 0
) -> Counts:
    layout = tiles.layout
    values = np.ascontiguousarray(chunk, tiles.dtype)
    values = values.reshape(len(values), -1)
    batch, region = layout.place(block)
    start, size = layout.regions.span(region)[0], int(layout.edges[-1])
    firsts = (layout.rows(batch).start + np.arange(len(values))) * size + start
    missing, filled, pattern = np.zeros((3, len(values)), np.int64)
    if fill is not None and not math.isnan(fill):
        dry = np.isnan(values)
        filled, values[dry] = dry.sum(axis=1), fill
    lows, highs = values.min(1), values.max(1)
    varied = ((lows != blank) | (highs != blank)).astype(int)
    low, high = lows.min(), highs.max()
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
    content = tiles.write(block, values)
    with np.errstate(over="ignore"):
        squares = np.array([np.nansum((row.astype(float) - blank) ** 2) for row in sample])
    each = (missing, filled, pattern, varied, squares)
    return Counts(*each, content, low, high, infinite, np.concatenate(sample))


def _in_time(tiles: Tiles, block: int, counts: Counts) -> Counts:
    """Place a block's figures per snapshot on the whole time axis, where they can be added."""
    placed = partial(on_time_axis, rows=tiles.layout.key(block)[0], times=tiles.layout.times)
    each = ("missing", "filled", "pattern", "varied", "squares")
    return replace(counts, **{name: placed(getattr(counts, name)) for name in each})


def _conclude(counts: Counts) -> Counts:
    """Shrink the sample to its `midway` value, its spread, and its `outliers`."""
    middle = midway(counts.sample, float(counts.low), float(counts.high))
    known = counts.sample[np.isfinite(counts.sample)].astype(float)
    spread = known.std() if len(known) else 0.0
    return replace(counts, sample=np.array([middle, spread, *np.ravel(outliers(counts.sample))]))


def _refuse_infinity(field: Field, counts: Counts) -> None:
    if counts.first_infinite < field.array.size:
        place = field.place(*divmod(int(counts.first_infinite), math.prod(field.shape)))
        raise InputError(
            f"'{field.name}' is infinite at {place}. If the run blew up there, keep the snapshots "
            f"before it with --select {field.time_dim}=:N."
        )


def _refuse_bad_masks(data: FieldStatistics, counts: Counts) -> None:
    field = data.field
    if len(data.invalid) == field.times:
        raise InputError(f"'{field.name}' holds only missing values (NaN). Check the variable.")
    changed = np.flatnonzero(counts.pattern != counts.pattern[0])
    if len(changed) and not data.invalid:
        row, rule = int(changed[0]), field.array.encoding.get("missing_rule")
        point = run("", partial(_changes, data.tiles, row), data.tiles.layout.slabs)[0]
        raise InputError(
            f"The missing values (NaN) of '{field.name}' change in time, first at "
            f"{field.place(row, point)}. A mask must be fixed. If these are dry or empty cells, "
            "give them a value with --fill VALUE (in Python, q.fillna(VALUE))."
            + f" Among the stored numbers, {rule} counts as missing."
            * bool(rule)
        )


def refuse_fill_values(data: FieldStatistics, has_tolerance: bool) -> None:
    """Beside a fill value, every relative error is small, however much of the front is lost."""
    for outlier in data.outliers:
        is_plain = outlier.is_suspect and is_customary(outlier.value)
        if outlier.would_use_up_a_tolerance if has_tolerance else is_plain:
            raise InputError(
                f"'{data.field.name}' holds {outlier.value:g}, so far from its other values that "
                "those would be lost within a small relative error. If it is a fill value, mask it "
                f"with --missing {outlier.value:g} (in Python, with q.where). If it is data, say "
                f"so with --fill {outlier.value:g}."
            )


def constant_error(data: FieldStatistics) -> InputError:
    return InputError(
        f"'{data.field.name}' is constant ({data.bounds[0]:g} everywhere), so it has no front. "
        "Choose another variable with --variable."
    )


def _changes(tiles: Tiles, row: int, slab: int) -> list[int]:
    """The first point of a slab at which a snapshot's mask is not the first one's, if any."""
    first, other = np.isnan(tiles.read(slab, np.array([0, row])))
    return (tiles.layout.edges[slab] + np.flatnonzero(first != other)[:1]).tolist()


@dataclass(frozen=True)
class _Range(Extremes):
    sample: np.ndarray = joined()


def resurveyed(
    whole: FieldStatistics, read: Callable[[int], np.ndarray], times: int
) -> FieldStatistics:
    """With the range and the states of only those `times` whose slabs `read` gives."""
    stride = sample_stride((times, whole.points))

    def ranged(slab: int) -> _Range:
        values = read(slab)
        return _Range(
            values.min(initial=np.inf), values.max(initial=-np.inf), values.ravel()[::stride].copy()
        )

    def conclude(found: _Range) -> _Range:
        return replace(
            found, sample=np.array([midway(found.sample, float(found.low), float(found.high))])
        )

    found = run("", ranged, whole.tiles.layout.slabs, finish=conclude)
    return replace(
        whole, bounds=(float(found.low), float(found.high)), midway=float(found.sample[0])
    )
