"""The law beside neuraloperator's FNO, which trains for ten minutes on each set. Both get one core.

It needs ``pip install torch neuraloperator``. The FNO takes one step at a time, predicts the
change, and is clipped to the data's range. In its second half it trains on rollouts of two steps.
Where the physics is the same everywhere, its samples are shifted at random.
"""

import math
import time

import dask
import numpy as np
import torch
from neuralop.models import FNO
from threadpoolctl import threadpool_limits

from benchmarks import laws
from benchmarks.common import table

SECONDS, BATCH, RATE = 600, 4, 3e-3


def _tensors(runs):
    """The fields (runs, times, variables, y, x), and the drivers (runs, channels, y, x)."""
    fields = np.array([run[[k for k in run if k != "U"]].to_dataarray() for run in runs], "f4")
    none = np.zeros((0, *fields.shape[-2:]))
    drivers = np.array([run.get("U", none) for run in runs], "f4")
    return torch.tensor(fields).transpose(1, 2), torch.tensor(drivers)


def _step(network, q, drivers):
    return q + network(torch.cat([2 * q - 1, 3 * drivers], 1)) / 10


def trained(name, runs):
    torch.manual_seed(0)
    (fields, drivers), rng = _tensors(runs), np.random.default_rng(0)
    is_uniform, variables = name in ("stirred", "coarsening"), fields.shape[2]
    network = FNO(
        (32, 32),
        variables + drivers.shape[1],
        variables,
        20,
        positional_embedding=None if is_uniform else "grid",
        domain_padding=0.1 if name == "corroding" else None,
    )
    optimiser, start = torch.optim.Adam(network.parameters()), time.perf_counter()
    while (share := (time.perf_counter() - start) / SECONDS) < 1:
        optimiser.param_groups[0]["lr"] = RATE * min(50 * share, math.cos(math.pi / 2 * share) ** 2)
        steps = 1 + (share > 0.5)
        run, row = (rng.integers(n, size=BATCH) for n in (len(fields), fields.shape[1] - steps))
        shift = (rng.integers(128, size=2) * is_uniform).tolist()
        q, *truths = (fields[run, row + k].roll(shift, (-2, -1)) for k in range(steps + 1))
        loss = 0
        for truth in truths:
            q = _step(network, q, drivers[run].roll(shift, (-2, -1)))
            loss = loss + (q - truth).square().mean().sqrt()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    return network.eval()


@torch.inference_mode()
def predicted(network, truth):
    fields, drivers = _tensors([truth])
    found = [fields[:, 0]]
    for _ in truth.time[1:]:
        found.append(_step(network, found[-1], drivers).clamp(0, 1))
    like = truth.drop_vars("U", errors="ignore")
    return like.copy(data=dict(zip(like, torch.cat(found).transpose(0, 1).numpy())))


def _timed(work, *arguments):
    start = time.perf_counter()
    return work(*arguments), time.perf_counter() - start


def _by_the_law(law, truth):
    return law.predict(truth.isel(time=0), truth.time).load()


def _rows():
    for name in laws.SETS:
        runs, tests = laws.runs_of(name, "train"), laws.runs_of(name, "test")
        laws.learn(name, [run.isel(time=slice(4)) for run in runs[:2]])  # compiles
        (law, seconds), network = _timed(laws.learn, name, runs), trained(name, runs)
        results = []
        for predict, model in ((predicted, network), (_by_the_law, law)):
            each = [_timed(predict, model, truth) for truth in tests * 3]
            errors = [laws.error(found, truth) for (found, _), truth in zip(each, tests)]
            results.append((np.mean(errors), np.median([taken for _, taken in each])))
        (theirs, slow), (ours, fast) = results
        ratios = theirs / ours, SECONDS / seconds, slow / fast
        yield name, f"{theirs:.4f}", f"{ours:.4f}", *[f"{ratio:.1f}" for ratio in ratios]


def run(folder):
    torch.set_num_threads(1)
    header = ["data", "FNO", "the law", "times below", "learns faster", "predicts faster"]
    with dask.config.set(scheduler="synchronous"), threadpool_limits(1):
        table("Mean errors from new starts", header, _rows())
