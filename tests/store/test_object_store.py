import itertools
import json
import subprocess
import sys

import cloudpickle
import numpy as np
import psutil
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import ftr_dask as ftr
from ftr_dask.engine.layout import Layout, Regions, contiguous_shape
from ftr_dask.engine.location import Location
from ftr_dask.engine.object_store import ObjectStore
from ftr_dask.engine.scratch import Folder
from ftr_dask.engine.tiles import Tiles
from ftr_dask.field.domains.points import Points
from ftr_dask.model.export import export
from ftr_dask.store import lease
from ftr_dask.store.export import reconstruction_output
from ftr_dask.store.model_store import model_output
from ftr_dask.workflow import runner
from ftr_dask.workflow.definition import read_workflow
from tests.helpers import blob, during, ftr_command
from tests.law.fields import step
from tests.s3 import SECRET
from tests.transport.fields import tube

pytestmark = pytest.mark.slow

SHORT = {"rank": 3, "sweeps": 2}
_numbers = itertools.count()


@pytest.fixture
def folder(s3, monkeypatch):
    monkeypatch.setattr(lease, "PATIENCE_SECONDS", 2)
    monkeypatch.setattr(lease, "RENEWAL_SECONDS", 0.2)
    monkeypatch.setattr(s3, "fault", s3.fault)
    return f"s3://runs/{next(_numbers)}"


@pytest.fixture
def memory():
    """A store with no server, for what does not depend on S3."""
    yield (url := f"memory://runs/{next(_numbers)}")
    Location(url).delete()


def held_in(folder):
    names = ObjectStore(folder.partition(":")[0]).sizes(folder)
    return {name.partition("/")[0] for name in names}


def interrupt():
    raise KeyboardInterrupt


@given(st.lists(st.integers(1, 7), min_size=2, max_size=3), st.integers(1, 4), st.integers(1, 9))
def test_tiles_in_a_store_give_back_any_rows_of_a_slab(shape, batch, slab):
    values, space = np.arange(np.prod(shape), dtype=float).reshape(shape), tuple(shape[1:])
    layout = Layout(shape[0], Regions(space, contiguous_shape(space, 20)), batch, slab)
    tiles = Tiles(Folder(place := Location("memory://runs/tiles")), layout, values.dtype)
    for block in range(layout.blocks):
        tiles.write(block, values[layout.key(block)])
    tiles.finish()
    for rows in (np.arange(shape[0]), np.arange(shape[0])[::-3]):
        slabs = np.hstack([tiles.read(k, rows) for k in range(layout.slabs)])
        np.testing.assert_array_equal(slabs, values[rows].reshape(len(rows), -1))
    place.delete()


def test_a_whole_snapshot_takes_one_request_however_many_slabs_it_has(folder, s3):
    values, layout = np.arange(600.0).reshape(6, 100), Layout(6, Regions((100,), (100,)), 2, 5)
    tiles = Tiles(Folder(Location(folder)), layout, values.dtype)
    for block in range(layout.blocks):
        tiles.write(block, values[layout.key(block)])
    tiles.finish()
    s3.requests = 0
    np.testing.assert_array_equal(Points(tiles).whole_rows([3]), values[3:4])
    assert s3.requests == 1


def test_a_fit_on_s3_outlasts_faults_resumes_and_is_the_local_fit(
    folder, s3, source, small_chunks, monkeypatch
):
    small_chunks(30_000)
    s3.system.put(str(source), f"{folder}/q.nc")
    q, store = ftr.open_snapshots(f"{folder}/q.nc"), f"{folder}/m.zarr"
    with during("Refining", interrupt), pytest.raises(KeyboardInterrupt):
        ftr.fit(q, store=store, **SHORT)
    assert held_in(folder) == {"q.nc", "m.zarr.scratch"}
    s3.system.pipe(s3.system.glob(f"{store}.scratch/data*/slab-1.tile")[0], b"damaged")
    failing = iter(["503 Service Unavailable", None, None, None] * 3)
    s3.fault = lambda method, path: ".scratch/" in path and next(failing, None)
    with monkeypatch.context() as patch:
        patch.setattr(Tiles, "write", lambda *_: pytest.fail("a tile was made again"))
        model = ftr.fit(q, store=store, **SHORT)
    assert next(failing, "used up") == "used up" and held_in(folder) == {"q.nc", "m.zarr"}
    local = ftr.fit(ftr.open_snapshots(source), **SHORT)
    xr.testing.assert_identical(model.reconstruct(), local.reconstruct())
    texts = s3.system.cat(s3.system.find(store)).values()
    assert not any(SECRET.encode() in text for text in texts)


def test_transport_in_a_store_is_the_local_fit(memory):
    stored, local = (
        ftr.fit(tube(), rank=4, method="transport", store=store)
        for store in (f"{memory}/m.zarr", None)
    )
    xr.testing.assert_identical(stored.reconstruct(times=[0.33]), local.reconstruct(times=[0.33]))


def test_a_law_in_a_store_is_the_local_one(memory):
    q = step(0.2)
    stored, local = (
        ftr.learn(q, drivers=q[0].rename("fuel"), store=s) for s in (f"{memory}/law.zarr", None)
    )
    assert stored.equation == local.equation and held_in(memory) == {"law.zarr"}


def test_a_store_that_refuses_is_named_and_the_work_is_kept(folder, s3):
    s3.fault = lambda method, path: method == "PUT" and "/distance" in path and "403 Forbidden"
    with pytest.raises(ftr.InputError, match=r"cannot be written.*credentials"):
        ftr.fit(blob(), store=f"{folder}/m.zarr", **SHORT)
    assert held_in(folder) == {"m.zarr.scratch"}


def test_a_bucket_that_is_not_there(folder):
    with pytest.raises(ftr.InputError, match="Check the bucket"):
        ftr.fit(blob(), store="s3://absent/m.zarr")


def test_a_second_run_is_refused_and_a_dead_one_is_not_waited_for(folder, s3):
    with (
        model_output(f"{folder}/m.zarr", False).claimed(),
        pytest.raises(ftr.InputError, match="Another run"),
    ):
        ftr.pod(blob(), store=f"{folder}/m.zarr")
    s3.system.pipe(f"{folder}/.m.zarr.ftr-lock", b"killed 7")
    with model_output(f"{folder}/m.zarr", False).claimed():
        assert s3.system.cat(f"{folder}/.m.zarr.ftr-lock") != b"killed 7"
    assert not held_in(folder)


def test_a_run_that_lost_its_lock_publishes_nothing(memory):
    def usurp():
        ObjectStore("memory").put(f"{memory}/.m.zarr.ftr-lock", b"other 0")

    with during("Writing", usurp), pytest.raises(ftr.InputError, match="taken over"):
        ftr.pod(blob(), store=f"{memory}/m.zarr")
    assert "m.zarr" not in held_in(memory)


def test_only_a_model_is_replaced_and_only_when_asked(memory):
    store = f"{memory}/m[1].zarr"
    ObjectStore("memory").put(f"{memory}/m1.zarr/notes.txt", b"mine")
    old = ftr.pod(blob(), rank=2, store=store)
    with pytest.raises(ftr.InputError, match="already exists"):
        ftr.pod(blob(), store=store)
    with pytest.raises(ftr.InputError, match="leaves it alone"):
        ftr.pod(blob(), store=f"{memory}/m1.zarr", overwrite=True)
    assert ftr.pod(blob(), rank=3, store=store, overwrite=True).rank == 3
    with pytest.raises(ftr.InputError, match="was replaced"):
        old.modes.compute()
    assert held_in(memory) == {"m[1].zarr", "m1.zarr"}


def test_a_copy_that_is_cut_off_is_no_model_and_is_finished_later(memory, monkeypatch):
    store, real = f"{memory}/m.zarr", ObjectStore.copy_all
    ftr.pod(blob(), rank=2, store=store)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(
            ObjectStore, "copy_all", lambda s, a, b, **_: (real(s, a[:3], b[:3]), interrupt())
        )
        ftr.pod(blob(), rank=3, store=store, overwrite=True)
    with pytest.raises(ftr.InputError, match="not a model"):
        ftr.load(store)
    with model_output(store, False).claimed():
        assert ftr.load(store).rank == 3
    with pytest.raises(ftr.InputError, match="already exists"):
        ftr.pod(blob(), rank=4, store=store)
    assert ftr.pod(blob(), rank=4, store=store, overwrite=True).rank == 4
    assert held_in(memory) == {"m.zarr"}


@pytest.mark.parametrize("name", ["measured.nc", "modes/c/0/0/0", "zarr.json"])
def test_the_journal_of_a_cut_off_copy_deletes_nothing_that_came_later(name, memory, monkeypatch):
    store = f"{memory}/m.zarr"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ObjectStore, "copy_all", lambda *_, **__: interrupt())
        ftr.pod(blob(), rank=2, store=store)
    ObjectStore("memory").put(f"{store}/{name}", b"the only copy")
    with pytest.raises(ftr.InputError, match="leaves it alone"):
        ftr.pod(blob(), rank=2, store=store, overwrite=True)
    assert ObjectStore("memory").sizes(store) == {name: 13}


def test_deletes_that_are_refused_in_silence_are_noticed(memory, monkeypatch):
    store = f"{memory}/m.zarr"
    with monkeypatch.context() as patch:
        for method in ("rm", "rm_file"):
            patch.setattr(type(ObjectStore("memory").system), method, lambda *_, **__: None)
        with pytest.warns(ftr.FtrWarning, match=r"m\.zarr\.scratch cannot be deleted"):
            ftr.pod(blob(), rank=2, store=store)
    ObjectStore("memory").remove_file(f"{memory}/.m.zarr.ftr-lock")
    with pytest.raises(ftr.InputError, match="already exists"):
        ftr.pod(blob(), rank=3, store=store)
    assert ftr.load(store).rank == 2


def test_the_stores_keys_are_in_no_task(folder, blob_model):
    blob_model.save(f"{folder}/m.zarr")
    ftr.compress(blob(), f"{folder}/q.ftr", tol=0.1)
    for lazy in (
        ftr.load(f"{folder}/m.zarr").reconstruct(),
        xr.open_dataset(f"{folder}/q.ftr", engine="ftr", chunks={}),
        ftr.open_snapshots(f"{folder}/q.ftr"),
    ):
        lazy.compute()  # which opens all that is opened lazily
        assert SECRET.encode() not in cloudpickle.dumps(lazy)


@pytest.mark.parametrize("time_first", [True, False])
def test_an_undeclared_fill_value_is_masked_on_s3_as_on_a_disk(time_first, folder, s3, tmp_path):
    """With time last, no snapshot is cheap to fetch, so it is the fit that finds the mask."""
    q = blob(14, 130, 150).astype("f4")
    q[:, :3, :3] = -9999
    (q if time_first else q.transpose(..., "time")).to_netcdf(tmp_path / "q.nc")
    s3.system.put(str(tmp_path / "q.nc"), f"{folder}/q.nc")
    near, far = (ftr.open_snapshots(place) for place in (tmp_path / "q.nc", f"{folder}/q.nc"))
    if time_first:
        xr.testing.assert_equal(near, far)
    xr.testing.assert_equal(*[ftr.pod(each, rank=2).reconstruct() for each in (near, far)])
    assert near.isnull().sum() == 14 * 9


def test_compressed_runs_saved_models_and_reconstructions(folder, blob_model):
    found = ftr.compress(blob(), f"{folder}/q.ftr", max_error=1e-2)
    assert abs(found["q"] - blob()).max() <= 1e-2
    blob_model.save(f"{folder}/m.zarr")
    export(ftr.load(f"{folder}/m.zarr"), reconstruction_output(f"{folder}/r.zarr", False))
    np.testing.assert_array_equal(xr.open_zarr(f"{folder}/r.zarr")["q"], blob_model.reconstruct())
    assert held_in(folder) == {"q.ftr", "m.zarr", "r.zarr"}


def test_a_validated_family_with_only_its_scratch_given(memory, small_chunks):
    small_chunks(60_000)
    runs, options = [blob(8) ** power for power in (1, 1.5, 2)], SHORT | {"validate": True}
    far, near = (
        ftr.fit_parametric(runs, {"power": [1, 1.5, 2]}, scratch=place, **options)
        for place in (memory, None)
    )
    xr.testing.assert_equal(far.predict({"power": 1.2}), near.predict({"power": 1.2}))
    assert not any(name.endswith(".scratch") for name in held_in(memory))


@pytest.mark.parametrize(
    "url",
    [f"s3://me:{SECRET}@runs/m.zarr", f"s3://runs/m.zarr?k={SECRET}", f"https://a/m?{SECRET}"],
)
def test_a_url_with_a_key_is_refused_and_not_repeated(url):
    with pytest.raises(ftr.InputError, match="URL") as refusal:
        ftr.fit(blob(), store=url)
    assert SECRET not in str(refusal.value)


def test_local_workers_get_a_second_thread_unless_memory_is_short_or_one_was_asked_for(
    memory, source, monkeypatch
):
    def threads(model, **cluster):
        job = {"source": {"path": str(source)}, "outputs": {"model": model}}
        (planned,) = runner.dry_run(read_workflow(job, {"workers": 3} | cluster, {}))
        assert planned.plan.resources.workers == 3
        return planned.plan.resources.threads

    monkeypatch.setattr(runner, "SMALL_DATA_BYTES", 0)
    remote, local = f"{memory}/m.zarr", str(source.with_suffix(".zarr"))
    assert [threads(place, memory_limit="4GB") for place in (remote, local)] == [2, 1]
    assert threads(remote, memory_limit="1GB") == threads(remote, threads=1) == 1


@pytest.mark.clusters
def test_the_command_takes_the_planned_requests_and_resumes_after_a_kill(folder, s3, tmp_path):
    blob(40, 120, 130).to_netcdf(tmp_path / "q.nc")
    s3.system.put(str(tmp_path / "q.nc"), f"{folder}/q.nc")
    args = ["fit", f"{folder}/q.nc", "-o", f"{folder}/m.zarr", "--rank=3", "--workers=2"]
    planned = json.loads(ftr_command(*args, "--dry-run", "--json").stdout)["requests"]
    command, s3.requests = [sys.executable, "-m", "ftr_dask", *args, "-v"], 0
    with psutil.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        assert any(line.startswith("Iteration 2") for line in process.stderr)
        process.kill()
    again = ftr_command(*args, "-v")
    assert again.returncode == 0, again.stderr
    assert "Resuming" in again.stderr and "Iteration 2:" not in again.stderr
    assert 0.5 < s3.requests / planned < 2 and held_in(folder) == {"q.nc", "m.zarr"}
    expected = ftr.fit(ftr.open_snapshots(tmp_path / "q.nc"), rank=3).reconstruct()
    np.testing.assert_array_equal(ftr.load(f"{folder}/m.zarr").reconstruct(), expected)
