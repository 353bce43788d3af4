import time
from dataclasses import dataclass

import numpy as np
from distributed import get_worker
from hypothesis import given
from hypothesis import strategies as st

from ftr_dask.engine import tasks
from ftr_dask.engine.reduction import joined, maximised, minimised


@dataclass
class Result:
    sum: np.ndarray
    all_items: np.ndarray = joined()


def test_grouping_items_into_tasks_changes_no_bit_of_a_sum(client):
    def work(k):
        return Result(np.random.default_rng(k).random(50), np.array([k]))

    assert tasks.items_a_task(403, 2) == 16
    grouped, single = (vars(tasks.run("", work, 403, local=local)) for local in (False, True))
    np.testing.assert_array_equal(grouped["sum"], single["sum"])
    np.testing.assert_array_equal(grouped["all_items"], range(403))


@dataclass
class Extremes:
    count: int
    low: float = minimised()
    high: float = maximised()


@given(st.lists(st.none() | st.integers(-9, 9), min_size=1, max_size=30).filter(any))
def test_each_field_combines_by_its_rule_and_none_is_nothing(items):
    found = tasks.run(
        "", lambda k: Extremes(1, items[k], items[k]) if items[k] else None, len(items)
    )
    present = list(filter(None, items))
    assert found == Extremes(len(present), min(present), max(present))


def test_a_pass_of_few_tasks_reaches_every_worker(client):
    def work(k):
        time.sleep(0.1)
        return [get_worker().address]

    threads = client.nthreads()
    assert set(tasks.run("", work, sum(threads.values()))) == set(threads)
