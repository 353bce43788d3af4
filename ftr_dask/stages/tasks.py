"""One pass over the data as a dask graph: a map, and a reduce in a fixed order.

Every task returns a dict of small arrays. They are added, except under keys that start with
``min_``, ``max_`` or ``all_``, which take the least, the greatest and the concatenation.
"""

import functools
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import dask.threaded
import numpy as np
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.task_spec import DataNode, Task, TaskRef
from threadpoolctl import ThreadpoolController

from ftr_dask import progress
from ftr_dask.io.scratch import Arrays

_MOST_TASKS = 8192  # in one map
_TASKS_A_THREAD, _MOST_ITEMS = 8, 16
FAN_IN = 4  # a power of two
_RULES: dict[str, Callable[[Any, Any], Any]] = {
    "min_": np.minimum,
    "max_": np.maximum,
    "all_": lambda first, second: np.concatenate([first, second]),
}


def current_client() -> Any:
    """The distributed client that dask would use now, or None."""
    return getattr(get_scheduler(), "__self__", None)


def merge(*parts: Arrays) -> Arrays:
    """Combine the results of tasks."""
    total: Arrays = {}
    for part in parts:
        for key, value in part.items():
            total[key] = _RULES.get(key[:4], np.add)(total[key], value) if key in total else value
    return total


def strips(matrix: np.ndarray) -> Iterator[slice]:
    """Ranges of columns small enough for float64 copies of them to stay in the cache."""
    step = max(64, 2**15 // max(len(matrix), 1))
    return (slice(start, start + step) for start in range(0, max(matrix.shape[1], 1), step))


def items_a_task(count: int, threads: int) -> int:
    """Enough to spare the scheduler, and few enough to keep all threads busy.

    It is a power of two, so a task merges a whole branch of the binary tree of sums, and the
    result is the same to the bit on any cluster.
    """
    step = 1
    while count > _MOST_TASKS * step or (
        step < _MOST_ITEMS and count >= 2 * step * _TASKS_A_THREAD * threads
    ):
        step *= 2
    return step


def run(
    label: str,
    work: Callable[[int], Arrays],
    count: int,
    *,
    finish: Callable[[Arrays], Arrays] = dict,
    local: bool = False,
) -> Arrays:
    """Merge ``work(i)`` for i below `count`, and `finish` the result before it is fetched.

    With `local`, the pass runs on this process's threads, for data that only it holds.
    """
    client = None if local else current_client()
    threads = sum(client.nthreads().values()) if client else count
    name, step = _name(label), items_a_task(count, threads)
    shared = TaskRef(f"{name}-work")
    leaves = [
        Task((name, k), _each, shared, range(start, min(start + step, count)))
        for k, start in enumerate(range(0, count, step))
    ]
    return _reduce(label, {shared.key: DataNode(shared.key, work)}, leaves, finish, local)


def run_on_chunks(
    label: str,
    work: Callable[..., Arrays],
    *arrays: Any,
    finish: Callable[[Arrays], Arrays] = dict,
) -> Arrays:
    """Merge ``work(i, *chunks)`` over the chunks of dask arrays, which broadcast, in C order."""
    name = _name(label)
    shared = TaskRef(f"{name}-work")
    graph: dict[Any, Any] = {shared.key: DataNode(shared.key, work)}
    chunks = [array.to_delayed() for array in arrays]
    for grid in chunks:
        graph.update(grid.flat[0].dask)
    leaves = [
        Task((name, k), _call, shared, k, *[TaskRef(chunk.key) for chunk in group])
        for k, group in enumerate(zip(*[grid.flat for grid in np.broadcast_arrays(*chunks)]))
    ]
    return _reduce(label, graph, leaves, finish, local=False)


def _name(label: str) -> str:
    return f"ftr_{label.split(' ')[0].lower()}-{uuid.uuid4().hex}"


def _each(work: Callable[[Any], Arrays], items: Sequence[Any]) -> Arrays:
    if len(items) == 1:
        return work(items[0])
    half = 1 << (len(items) - 1).bit_length() - 1
    return merge(_each(work, items[:half]), _each(work, items[half:]))


def _join(*parts: Arrays) -> Arrays:
    return _each(dict, parts)


def _call(work: Callable[..., Arrays], *args: Any) -> Arrays:
    return work(*args)


def _reduce(label: str, graph: dict, leaves: list[Task], finish: Callable, local: bool) -> Arrays:
    name, level, depth = _name("merge"), leaves, 0
    graph.update({task.key: task for task in leaves})
    while len(level) > 1:
        groups = [level[start : start + FAN_IN] for start in range(0, len(level), FAN_IN)]
        level = [
            Task((name, depth, k), _join, *[task.ref() for task in group])
            for k, group in enumerate(groups)
        ]
        graph.update({task.key: task for task in level})
        depth += 1
    graph[name] = Task(name, finish, level[0].ref())
    keys = [task.key for task in leaves]
    client = None if local else current_client()
    with progress.track(label, len(keys)) as advance:
        if client is not None:
            return _on_cluster(client, graph, name, keys, advance)
        get = (None if local else get_scheduler()) or dask.threaded.get
        counted = set(keys)
        callback = Callback(posttask=lambda key, *_: advance() if key in counted else None)
        with one_blas_thread(), callback:
            return get(graph, name)


def _on_cluster(client: Any, graph: dict, last: str, keys: list, advance: Callable) -> Arrays:
    from distributed import as_completed

    result, *parts = client.get(graph, [last, *keys], sync=False)
    try:
        for part in as_completed(parts, loop=client.loop):
            if part.status == "error":
                part.result()
            part.release()  # so that it leaves memory once it is merged
            advance()
        return result.result()
    finally:
        for future in (result, *parts):
            future.release()


def one_blas_thread() -> Any:
    """A context in which this process's BLAS leaves the parallelism to dask."""
    return _controller().limit(limits=1)


_controller = functools.cache(ThreadpoolController)
