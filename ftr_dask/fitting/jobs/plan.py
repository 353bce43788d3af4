"""The plan of a fit, from the data's shape and the workers' memory: chunks, passes and space."""

import math
from dataclasses import dataclass

import numpy as np

from ftr_dask.cluster.workers import IDLE_BYTES, Resources
from ftr_dask.distance.chunked import goes_by_boxes
from ftr_dask.engine.layout import Layout, Regions, contiguous_shape, even_step
from ftr_dask.engine.location import Location
from ftr_dask.engine.tasks import FAN_IN, MAX_TASKS, items_a_task
from ftr_dask.engine.tiles import SLABS_A_GROUP, max_tile_bytes
from ftr_dask.fitting.jobs.method import Method
from ftr_dask.fitting.jobs.room import check_room
from ftr_dask.fitting.lowrank.errors import GRAM_BYTES, spectral_passes
from ftr_dask.fitting.lowrank.svd import POWER_PASSES, sketch_width
from ftr_dask.kernels.distance import MAX_ELEMENTS
from ftr_dask.messages import InputError, size_text
from ftr_dask.settings import FitSettings

DEFAULT_RANK = 10  # the paper's
EXACT_TIMES = 1024  # up to here the Gram matrix's arithmetic is worth its three fewer reads
# Smaller blocks spend their time in the scheduler, and larger ones in main memory.
_BLOCK_BYTES, _MIN_BLOCK_BYTES = 2**24, 2**20
_EXACT_BYTES = 2**26  # up to here, scratch is too small to be worth any rounding
_PIECE_BYTES = 2**15  # reads smaller than this waste a file system
_SUBSAMPLE_GRID, _SUBSAMPLE_VALUES = (
    2**16,
    2**22,
)  # with fewer points or values, an iteration over all takes seconds
_SUBSAMPLE_SHARE, _SUBSAMPLE_POINTS = 1 / 64, 2**14  # fewer let the coefficients overfit the sample
# With so many, the cross-validated errors are within a few per cent of those at all points.
_VALIDATION_VALUES, _VALIDATION_POINTS, _MIN_VALIDATION_POINTS = 2**18, 4096, 1024
_NOTE_BYTES = 2**18  # of the sums and samples that go with a block or a slab
_SMALL_REQUESTS = 350  # for a model's small arrays, and as many for a refinement's cross-validation
_BEST_PACKING = 0.05  # of the data and φ, for a thin front in an even field
_COPIES = 7  # of a block or slab that a task may hold, counting float64 ones twice


@dataclass(frozen=True)
class Demands:
    """What a job asks of its plan, besides its shape.

    The files keep `time_chunk` snapshots together. All variables take `widths` times the bytes of
    the first. A mesh is read in `whole_snapshots`, and each worker keeps `resident_bytes` for it.
    """

    time_chunk: int = 1
    is_remote: bool = False
    in_object_store: bool = False  # of the scratch
    widths: float = 1
    whole_snapshots: bool = False
    resident_bytes: int = 0


@dataclass(frozen=True)
class Plan:
    """How a fit will run. With a tolerance, `rank` is the highest it may try."""

    layout: Layout
    dtype: np.dtype
    resources: Resources
    method: Method
    settings: FitSettings
    rank: int
    svd: str
    iterations: int
    peak_bytes: int
    demands: Demands

    @property
    def data_bytes(self) -> int:
        return self.layout.times * math.prod(self.layout.regions.shape) * self.dtype.itemsize

    @property
    def rounds(self) -> bool:
        """Whether scratch is worth saving by rounding what it keeps."""
        return self.data_bytes > _EXACT_BYTES

    @property
    def likely_rank(self) -> int:
        return min(self.rank, DEFAULT_RANK) if self.settings.tol else self.rank

    @property
    def model_bytes(self) -> int:
        return int(self.data_bytes // self.layout.times * self.likely_rank * self._fits)

    @property
    def _fits(self) -> float:
        """How many variables have modes of their own, by their bytes."""
        return self.demands.widths if self.method.chooses_forms else 1

    @property
    def subsample_points(self) -> int:
        """How many the refinement starts on, or 0 if it takes all at once."""
        return _subsample_points(self.layout.times, self._points) if self.iterations else 0

    def validation_points(self, rows: int) -> int:
        """How many the cross-validation takes, of so many snapshots."""
        count = int(np.clip(_VALIDATION_VALUES // rows, _MIN_VALIDATION_POINTS, _VALIDATION_POINTS))
        return max(count, 8 * self.rank)

    @property
    def _points(self) -> int:
        return math.prod(self.layout.regions.shape)

    @property
    def scratch_bytes(self) -> int:
        """At most; that is, if no value can be packed."""
        layout, widths, tol = self.layout, self.demands.widths, self.settings.tol
        points, refits = self._points, self.settings.hold_out
        subsample, validation = self.subsample_points / points, min(_VALIDATION_POINTS / points, 1)
        # What is fetched from a URL goes before φ is written.
        fields = widths + max(self.method.has_level_set, widths * self.demands.is_remote)
        fields += refits and self.settings.threshold is None  # φ at its own threshold
        fields += (
            (1 + refits) * (1 + widths) * 2 * (subsample + validation)
        )  # as drawn, and gathered
        # Two iterations' modes, the result, and POD's. A search keeps those of each rank.
        modes = (4 * (1 + subsample) if self.iterations else 1) * (1 + 2 * bool(tol) + 2 * refits)
        if self.method.chooses_forms:  # two distances and their samples, and float64 modes
            fields += (1 + refits) * 2 * widths * (1 + 3 * (subsample + validation))
            fields += (1 + refits) * widths  # the transported snapshots
            modes *= 3 * widths
        fields *= 1 + self.demands.in_object_store  # by block and by slab
        rest = modes * self.rank * points * self.dtype.itemsize
        rest += 8 * points * (1 + refits + (self.settings.weights != "equal"))
        rest += _NOTE_BYTES * (layout.blocks * (1 + widths) + modes * layout.slabs)
        return int(fields * max_tile_bytes(layout, self.dtype) + rest)

    @property
    def _min_scratch_bytes(self) -> int:
        fields = self.demands.widths + (self.method.has_level_set)
        return int(_BEST_PACKING * fields * self.data_bytes) + self.model_bytes * (
            4 if self.iterations else 1
        )

    @property
    def passes(self) -> dict[str, int]:
        """How many passes over the data each stage takes for one rank, at most."""
        layout = self.layout
        svd = POWER_PASSES + 1 if self.svd == "randomized" else 1 + (self.dtype.itemsize > 4)
        norm = spectral_passes(self.rank + 1, layout.times) * (self.settings.norm == "spectral")
        error = 1 + norm
        if not self.method.has_level_set:
            return {"read": 1, "SVD": svd, "modes": 1, "errors": error, "sample": 2}
        distance = 1 + goes_by_boxes(len(layout.regions), layout.regions.shape)
        passes = {"read": 1, "distance": distance, "SVD": 2 * svd, "modes": 1, "errors": 4 * error}
        if self.iterations:  # each reads q and φ, one may be done again, and POD may stand in
            passes |= {"refinement": 2 * (self.iterations + bool(self.subsample_points)) + error}
            passes |= {"mergers": 1}
        if self.method.chooses_forms:
            passes |= {"steep fronts": 1, "states": 2 * self.iterations + 2 * svd + error + 4}
            passes |= {"transport": 4 + error}  # few keyframes are read, but all rows are scored
        return passes | {"sample": 3, "report": 3}

    @property
    def busy_threads(self) -> int:
        """How many a pass over the data has work for."""
        return min(self.layout.blocks, self.layout.slabs, MAX_TASKS)

    @property
    def requests(self) -> int:
        """About how many a scratch in an object store takes for one rank, with all `passes`."""
        if not self.demands.in_object_store:
            return 0
        layout, variables = self.layout, math.ceil(self.demands.widths)
        groups = int((-(-np.diff(layout.first_slabs) // SLABS_A_GROUP)).sum())
        # A block is written, summarised and looked for; then its pieces are copied into slabs.
        tiling = 3 * layout.blocks + 2 * layout.batches * groups + layout.slabs
        reads = sum(self.passes.values()) * layout.slabs * (1 + self.settings.hold_out)
        checkpoints = 2 * self.iterations * (layout.slabs + 1)  # each is written and read
        small = _SMALL_REQUESTS * (1 + bool(self.iterations)) + checkpoints
        return (variables + self.method.has_level_set) * tiling + variables * (reads + small)

    def facts(self) -> dict[str, object]:
        """The plan as plain values."""
        layout = self.layout
        threads = self.resources.workers * self.resources.threads
        maps = [n // items_a_task(n, threads) for n in (layout.blocks, layout.slabs)]
        return {
            "block": [layout.batch, *layout.regions.step],
            "blocks": layout.blocks,
            "slab": [layout.times, int(np.diff(layout.edges).max())],
            "slabs": layout.slabs,
            "svd": self.svd,
            "passes": self.passes,
            "tasks_per_pass": max(maps) * FAN_IN // (FAN_IN - 1) + 2,
            "busy_threads": self.busy_threads,
            "requests": self.requests,
            "peak_task_bytes": self.peak_bytes,
            "scratch_bytes": self.scratch_bytes,
            "model_bytes": self.model_bytes,
        }

    def lines(self) -> dict[str, str]:
        """The plan for a reader."""
        facts, layout, workers = self.facts(), self.layout, self.resources
        block = " × ".join(map(str, (layout.batch, *layout.regions.step)))
        passes = ["at most " + ", ".join(f"{name} {n}" for name, n in self.passes.items())]
        passes += ["more for each further rank that --tol tries"] * bool(self.settings.tol)
        passes += ["likewise for each further variable"] * (self.demands.widths > 1)
        passes += ["a second fit for --validate"] * self.settings.hold_out
        return {
            "workers": f"{workers.workers}, each with {workers.threads} thread(s) and "
            + size_text(workers.memory)
            + f"; the job can keep up to {max(self.busy_threads // workers.threads, 1)} such busy",
            "chunks": f"{layout.blocks} blocks of {block}, then {layout.slabs} slabs of "
            f"{layout.times} × {np.diff(layout.edges).max()}",
            "method": f"{self.method}, rank {self.rank} at most, {self.svd} SVD",
            "passes": "; ".join(passes),
            "tasks": f"about {facts['tasks_per_pass']} in a pass",
            "peak memory": f"{size_text(self.peak_bytes)} for a task",
            "scratch space": f"{size_text(self.scratch_bytes)} at most",
            "model": size_text(self.model_bytes),
        } | requests_line(self.requests)

    def check_disk(self, scratch: Location, store: Location) -> None:
        check_room(scratch, self.scratch_bytes, store, self.model_bytes, self._min_scratch_bytes)


def requests_line(count: int) -> dict[str, str]:
    text = f"up to about {count:,} to the object store, besides the input's"
    return {"requests": text} if count else {}


def make_plan(
    shape: tuple[int, ...],
    dtype: np.dtype,
    method: Method,
    settings: FitSettings,
    resources: Resources,
    demands: Demands,
) -> Plan:
    """Plan a fit of an array (time, *space)."""
    method, times, points = Method(method), shape[0], math.prod(shape[1:])
    rank = min(
        settings.rank or (method.max_searched if settings.tol else DEFAULT_RANK), times, points
    )
    svds = (
        ["exact"] * (times <= EXACT_TIMES) + ["randomized"]
        if settings.svd == "auto"
        else [settings.svd]
    )
    total = times * points * dtype.itemsize
    # The chunks depend on the cluster only where memory is short, so results rarely do either.
    wanted = max(
        min(max(total / 16, _MIN_BLOCK_BYTES), _BLOCK_BYTES), math.sqrt(total * _PIECE_BYTES)
    )
    iterations = (settings.sweeps or default_iterations(times, points)) * method.refines
    at_least = max(_MIN_BLOCK_BYTES, points * dtype.itemsize * demands.whole_snapshots)
    while True:
        for svd in svds:
            fixed = _fixed_bytes(shape, rank, svd, method, settings.norm)
            fixed += demands.resident_bytes // resources.threads
            block = min(max(wanted, at_least), (resources.task_bytes - fixed) / _COPIES)
            if block >= at_least:
                layout = _layout(shape, int(block) // dtype.itemsize, rank, method, demands)
                peak = int(fixed + _COPIES * block)
                return Plan(
                    layout, dtype, resources, method, settings, rank, svd, iterations, peak, demands
                )
        if settings.tol is None or rank == 1:
            break
        rank //= 2
    need = (IDLE_BYTES + resources.threads * (fixed + _COPIES * at_least)) / 0.8
    options = [f"raise --memory-limit to {size_text(1.02 * need)}"]
    options += ["use --svd randomized"] * (svd == "exact" and times > 256)
    options += ["lower --rank"] * (rank > DEFAULT_RANK)
    options += ["give each worker fewer threads"] * (resources.threads > 1)
    raise InputError(
        f"The job does not fit in a worker's memory of {size_text(resources.memory)}. "
        f"To run it, {', or '.join(options)}."
    )


def default_iterations(times: int, points: int) -> int:
    """Many iterations where they take seconds, and otherwise the twelve that gain most."""
    return int(np.clip(2**30 // (times * (_subsample_points(times, points) or points)), 12, 21))


def _subsample_points(times: int, points: int) -> int:
    is_large = points >= _SUBSAMPLE_GRID and points * times >= _SUBSAMPLE_VALUES
    return max(int(_SUBSAMPLE_SHARE * points), _SUBSAMPLE_POINTS) if is_large else 0


def _fixed_bytes(shape: tuple[int, ...], rank: int, svd: str, method: Method, norm: str) -> int:
    """What a task needs whatever its block's size: partial sums as they merge, or the front."""
    times = shape[0]
    sums = [times * (times if svd == "exact" else sketch_width(rank, times))]
    sums += [times * rank * (rank + 3) // 2] * method.refines
    sums += [times * rank * (rank + 1)] * method.chooses_forms
    sums += [max(min(rank * times**2, GRAM_BYTES // 8), 8 * rank * times)] * (norm == "spectral")
    live = sum(n > 1 for n in shape[1:])
    front = 3 * 8 * live**2 * min(MAX_ELEMENTS, math.prod(shape[1:])) * method.has_level_set
    return max(8 * (FAN_IN + 2) * max(sums), front) + 4 * 8 * 64 * times


def _layout(
    shape: tuple[int, ...], values: int, rank: int, method: Method, demands: Demands
) -> Layout:
    times, space = shape[0], shape[1:]
    points = math.prod(space)
    # A small snapshot stays whole even so: cutting it costs a pass for the contours.
    batch = even_step(times, values // points)
    at_most = max(values // batch, points * (points <= 2 * values and points <= 2**20))
    time_chunk = demands.time_chunk
    if demands.whole_snapshots:
        at_most = points
    elif time_chunk > 4 * batch and values < times * points // 16 + 1 and values >= 2**21:
        # Whole snapshots would unpack each of the file's chunks many times over.
        batch = min(time_chunk, times, values // 1024)
        at_most = values // batch
    height = max(int(times * demands.widths), (4 if method.refines else 2) * rank)
    height = max(height, int(2 * rank * demands.widths) * method.chooses_forms)
    return Layout(
        times, Regions(space, contiguous_shape(space, at_most)), batch, max(values // height, 1)
    )
