import collections
import shutil
import tracemalloc
from contextlib import contextmanager

import dask
import numpy as np
import pytest

import ftr_dask as ftr
from ftr_dask import cases
from ftr_dask.engine.tiles import Tiles
from ftr_dask.fitting.jobs import plan
from ftr_dask.fitting.lowrank import errors
from ftr_dask.settings import FitSettings
from tests.helpers import blob, passes_shown_by

pytestmark = pytest.mark.slow

SMALL = plan.Resources(2, 1, 1e9)


def planned(shape, resources=SMALL, method="auto", time_chunk=1, **settings):
    return plan.make_plan(
        shape, np.dtype("f4"), method, FitSettings(**settings), resources, plan.Demands(time_chunk)
    )


@pytest.mark.parametrize("shape", [(512, 2048, 2048), (20_000, 128, 128), (6, 640, 640, 640)])
def test_large_jobs_fit_small_workers(shape):
    found = planned(shape)
    assert found.peak_bytes < 0.6e9
    assert found.layout.batch * np.prod(found.layout.regions.step) * 4 <= 2**25
    assert found.svd == ("randomized" if shape[0] > 1024 else "exact")


def test_terabytes_give_graphs_that_a_scheduler_holds():
    facts = planned((1000, 1024, 1024, 1024), plan.Resources(256, 1, 4e9)).facts()
    assert facts["tasks_per_pass"] < 12_000
    assert facts["slabs"] > 256 and facts["peak_task_bytes"] < 3.2e9


def test_blocks_follow_files_that_are_chunked_through_time():
    assert planned((512, 2048, 2048), time_chunk=512).layout.batch == 512


def test_refusals_say_what_to_change(tmp_path, monkeypatch):
    with pytest.raises(ftr.InputError, match="--svd randomized"):
        planned((20_000, 128, 128), svd="exact")
    monkeypatch.setattr(
        shutil, "disk_usage", lambda _: collections.namedtuple("Usage", "free")(1000)
    )
    with pytest.raises(ftr.InputError, match="--scratch"):
        ftr.fit(blob(), store=tmp_path / "m.zarr")
    assert not list(tmp_path.iterdir())


def test_the_measured_peak_is_within_the_projected_one(tmp_path):
    q = cases.moving_disc(512, 512, 96)["q"].astype("f4")
    q.to_netcdf(tmp_path / "run.nc")
    ftr.fit(q, rank=4, sweeps=1)  # compiling takes memory of its own, and is slow to trace
    tracemalloc.start()
    with dask.config.set(scheduler="sync"):
        ftr.fit(ftr.open_snapshots(tmp_path / "run.nc"), rank=4, sweeps=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < planned(q.shape, rank=4).peak_bytes < q.nbytes


@pytest.mark.parametrize("method", ["pod", "distance", "refined"])
@pytest.mark.parametrize("norm, gram_bytes", [("frobenius", 0), ("spectral", 0), ("spectral", 1e9)])
def test_a_fit_takes_no_more_passes_than_planned(monkeypatch, method, norm, gram_bytes):
    q = blob(times=60).astype("f4")
    q += np.random.default_rng(0).normal(0, 0.5, q.shape).astype("f4")  # slows every iteration
    reads = []

    def counted(read):
        return lambda tiles, index, *rows: reads.append(index) or read(tiles, index, *rows)

    monkeypatch.setattr(Tiles, "read", counted(Tiles.read))
    monkeypatch.setattr(Tiles, "read_block", counted(Tiles.read_block))
    monkeypatch.setattr(errors, "GRAM_BYTES", gram_bytes)
    settings = {"rank": 4, "norm": norm} | ({"sweeps": 2} if method == "refined" else {})
    if method == "pod":
        ftr.pod(q, **settings)
    else:
        ftr.fit(q, method=method, **settings)
    passes = planned(q.shape, method=method, **settings).passes
    assert 3 <= reads.count(0) <= sum(passes.values()) - passes["read"]


def test_the_plan_says_when_its_passes_recur():
    assert ";" not in planned((50, 64, 64), rank=3).lines()["passes"]
    line = planned((50, 64, 64), tol=1e-2, validate=True).lines()["passes"]
    assert "--tol" in line and "--validate" in line


@pytest.mark.parametrize("settings", [{"rank": 6}, {"tol": 0.2}, {"rank": 3, "validate": True}])
def test_scratch_stays_within_the_plan_when_nothing_packs(settings, tmp_path):
    q = blob(12, 200, 200).astype("f4")
    q += np.random.default_rng(0).normal(0, 0.2, q.shape).astype("f4")
    sizes = []

    def weigh():
        sizes.append(sum(file.stat().st_size for file in tmp_path.rglob("*") if file.is_file()))

    @contextmanager
    def track(label, total):
        yield weigh

    with passes_shown_by(track), dask.config.set(scheduler="sync"):
        ftr.fit(q, scratch=tmp_path, sweeps=3, **settings)
    assert 2 * q.nbytes < max(sizes) < planned(q.shape, sweeps=3, **settings).scratch_bytes
