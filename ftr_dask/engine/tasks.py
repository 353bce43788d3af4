"""One pass over the data as a dask graph: a map, and a `reduction` in a fixed order."""

import functools
import operator
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import dask.array as da
import dask.config
import dask.threaded
import numpy as np
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.optimization import cull
from dask.task_spec import DataNode, Task, TaskRef
from threadpoolctl import ThreadpoolController

from ftr_dask import progress
from ftr_dask.engine.build import ForBuild, build
from ftr_dask.engine.reduction import combine
from ftr_dask.engine.watching import as_finished, result_of

R = TypeVar("R")
F = TypeVar("F")
MAX_TASKS = 8192  # in one map
# Eight tasks a thread even out their lengths; 16 items hide the scheduler's cost.
_TASKS_A_THREAD, _FEW_A_THREAD, _MAX_ITEMS = 8, 2, 16
FAN_IN = 4  # a power of two
_LOCAL = "local-"


def current_client() -> Any:
    """The distributed client that dask would use now, or None."""
    import distributed

    scheduler = dask.config.get("scheduler", None)
    if isinstance(scheduler, distributed.Client):
        return scheduler
    if scheduler in (None, "distributed", "dask.distributed"):
        with suppress(ValueError):
            return distributed.get_client()
    return None


def items_a_task(count: int, threads: int) -> int:
    """Enough to spare the scheduler, and few enough to keep all threads busy.

    It is a power of two, so a task merges a whole branch of the binary tree of sums, and the
    result is the same to the bit on any cluster.
    """
    step, min_tasks = 1, threads * _TASKS_A_THREAD
    while count > MAX_TASKS * step or (step < _MAX_ITEMS and count >= 2 * step * min_tasks):
        step *= 2
    return step


def run(
    label: str,
    work: Callable[[int], Any],
    count: int,
    *,
    finish: Callable[[Any], Any] | None = None,
    local: bool = False,
) -> Any:
    """Combine ``work(i)`` for i below `count`.

    `finish` shrinks a result that is too large to fetch, while it is still on a worker. With
    `local`, the pass runs on this process's threads, for data that only it holds.
    """
    client = None if local else current_client()
    threads = sum(client.nthreads().values()) if client else count
    name, step = _name(label), items_a_task(count, threads)
    graph, shared = _sharing(name, work, client, count <= _FEW_A_THREAD * threads * step)
    shares = [range(start, min(start + step, count)) for start in range(0, count, step)]
    leaves = [Task((name, items.start, items.stop), _each, shared, items) for items in shares]
    with progress.track(label, len(leaves)) as advance:
        return _reduce(graph, leaves, finish or _same, advance, client)


def array_name(label: str, local: bool) -> str:
    """A new name for a dask array. Passes over a `local` one run on this process's threads."""
    return f"{_LOCAL * local}{label}-{uuid.uuid4().hex}"


def _client_for(*arrays: da.Array) -> Any:
    layers = [name for array in arrays for name in array.dask.layers]
    return None if any(str(name).startswith(_LOCAL) for name in layers) else current_client()


def run_on_chunks(
    label: str, work: Callable[..., Any], *arrays: da.Array, finish: Callable | None = None
) -> Any:
    """Combine ``work(i, *chunks)`` over the chunks of dask arrays, which broadcast, in C order."""
    name, client = _name(label), _client_for(*arrays)
    graph, shared = _sharing(name, work, client)
    chunks = [array.to_delayed() for array in arrays]
    for grid in chunks:
        graph.update(grid.flat[0].dask)
    leaves = [
        Task((name, k), operator.call, shared, k, *[TaskRef(chunk.key) for chunk in group])
        for k, group in enumerate(zip(*[grid.flat for grid in np.broadcast_arrays(*chunks)]))
    ]
    with progress.track(label, len(leaves)) as advance:
        return _reduce(graph, leaves, finish or _same, advance, client)


def compute_chunks(array: da.Array, wanted: Sequence[int], advance: Callable[[], None]) -> None:
    """Compute the chunks at the places `wanted` in C order, for what their tasks do on the way."""
    chunks, name = array.to_delayed().ravel(), _name("done")
    leaves = [Task((name, k), _drop, TaskRef(chunks[k].key)) for k in wanted]
    graph = cull(dict(chunks[0].dask), [chunks[k].key for k in wanted])[0]
    _reduce(graph, leaves, _same, advance, current_client())


def computed(collection: Any) -> Any:
    """``collection.compute()``, under the eye of the cluster's watcher."""
    client = current_client()
    return result_of(client, client.compute(collection)) if client else collection.compute()


def _sharing(
    name: str, work: Callable[..., Any], client: Any, few: bool = False
) -> tuple[dict, Any]:
    """A graph to start from, and the argument by which tasks get the `work`."""
    node = DataNode(f"{name}-work", ForBuild(work, build()) if client else work)
    # dask would send `few` tasks all to the one worker that holds the node, so they carry it along.
    return ({}, node) if few else ({node.key: node}, node.ref())


def _name(label: str) -> str:
    return f"ftr_{label.split(' ')[0].lower()}-{uuid.uuid4().hex}"


def _same(result: R) -> R:
    return result


def _drop(chunk: object) -> None:
    return None


def _each(work: Callable[[Any], R], items: Sequence[Any]) -> R:
    if len(items) == 1:
        return work(items[0])
    half = 1 << (len(items) - 1).bit_length() - 1
    return combine(_each(work, items[:half]), _each(work, items[half:]))


def _join(*parts: R) -> R:
    return _each(_same, parts)


def _finished(finish: Callable[..., F], *parts: Any) -> F:
    return finish(_join(*parts))


def _reduce(
    graph: dict,
    leaves: list[Task],
    finish: Callable[..., F],
    advance: Callable[[], None],
    client: Any,
) -> F:
    name: Any = _name("merge")
    level, depth = leaves, 0
    graph.update({task.key: task for task in leaves})
    while len(level) > FAN_IN:
        groups = [level[start : start + FAN_IN] for start in range(0, len(level), FAN_IN)]
        level = [
            Task((name, depth, k), _join, *[task.ref() for task in group])
            for k, group in enumerate(groups)
        ]
        graph.update({task.key: task for task in level})
        depth += 1
    keys = [task.key for task in leaves]
    if len(leaves) == 1 and finish is _same:  # which spares a round trip
        name = keys[0]
    else:
        graph[name] = Task(name, _finished, finish, *[task.ref() for task in level])
    if client is not None:
        return _on_cluster(client, graph, name, keys, advance)
    get = (None if current_client() else get_scheduler()) or dask.threaded.get
    counted = set(keys)
    callback = Callback(posttask=lambda key, *_: advance() if key in counted else None)
    with one_blas_thread(), callback:
        return get(graph, name)


def _on_cluster(client: Any, graph: dict, last: Any, keys: list, advance: Callable) -> Any:
    result, *parts = client.get(graph, [last, *keys], sync=False)
    try:
        for part in as_finished(parts):
            if part.key != last:
                part.release()  # so that it leaves memory once it is merged
            advance()
        return result_of(client, result)
    finally:
        for future in (result, *parts):
            future.release()


def one_blas_thread() -> Any:
    """A context in which this process's BLAS leaves the parallelism to dask."""
    return _controller().limit(limits=1)


_controller = functools.cache(ThreadpoolController)
