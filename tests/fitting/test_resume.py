import errno
import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from functools import cache

import dask
import numpy as np
import psutil
import pytest

import ftr_dask as ftr
from ftr_dask.engine import tiles
from ftr_dask.fitting.solver import passes
from ftr_dask.store.model_store import model_output
from tests.helpers import blob, ftr_command, passes_shown_by

pytestmark = pytest.mark.slow


def fit(source, **options):
    options = {"rank": 3, "sweeps": 6, "store": source.with_name("m.zarr")} | options
    return ftr.fit(ftr.open_snapshots(source), **options)


def interrupt(source, stage, parts=2):
    @contextmanager
    def display(label, total):
        done = []

        def advance():
            done.append(label)
            if label.startswith(stage) and len(done) == parts:
                raise KeyboardInterrupt

        yield advance

    with passes_shown_by(display), pytest.raises(KeyboardInterrupt):
        fit(source)
    assert not source.with_name("m.zarr").exists()
    return source.with_name("m.zarr.scratch")


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    """Call it within a test, as only there are the chunks small."""
    blob().to_netcdf(source := tmp_path_factory.mktemp("undisturbed") / "run.nc")
    return cache(lambda: fit(source))


def assert_undisturbed(model, source, expected=None):
    expected = expected or fit(source, store=None)
    np.testing.assert_array_equal(model.modes, expected.modes)
    np.testing.assert_array_equal(model.reconstruct(), expected.reconstruct())
    assert sorted(path.name for path in source.parent.iterdir()) == ["m.zarr", "run.nc"]


@pytest.fixture(autouse=True)
def several_chunks(small_chunks):
    small_chunks(30_000)


def test_finished_tiles_and_sweeps_are_not_made_again(source, monkeypatch):
    interrupt(source, "Refining", parts=4)
    sweeps, real = set(), passes._update_slab
    with monkeypatch.context() as patch:
        patch.setattr(tiles.Tiles, "write", lambda *_: pytest.fail("a tile was made again"))
        patch.setattr(passes, "_update_slab", lambda *a: (sweeps.add(str(a[-2].path)), real(*a))[1])
        model = fit(source)
    assert len(sweeps) == 2
    assert_undisturbed(model, source)


def test_a_refused_rerun_keeps_the_finished_work(source, monkeypatch):
    scratch = interrupt(source, "Refining")
    finished = set(scratch.rglob("*.tile"))

    def refuse(*_):
        raise ftr.InputError("The worker cannot use the input.")

    monkeypatch.setattr("ftr_dask.fitting.jobs.workspace.checked_workers", refuse)
    with pytest.raises(ftr.InputError, match="The worker"):
        fit(source)
    assert finished and finished <= set(scratch.rglob("*.tile"))


def test_a_full_disk(source, monkeypatch):
    real = tiles.Tiles.write

    def write(self, block, values):
        if block == 2 and "distance" in self.folder.path.name:
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(self, block, values)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(tiles.Tiles, "write", write)
        fit(source)
    assert list(source.parent.glob("m.zarr.scratch/data*/*.tile"))
    assert_undisturbed(fit(source), source)


@pytest.mark.parametrize(
    "pattern", ["data*/1.tile", "distance*/*.tile", "**/iteration*/*.zip", "**/*.zip"]
)
@pytest.mark.parametrize(
    "damage", [lambda data: None, lambda data: data[:-20], lambda data: bytes(len(data))]
)
def test_damaged_scratch_is_made_again(pattern, damage, source, undisturbed):
    files = list(interrupt(source, "Refining").glob(pattern))
    assert files
    for file in files:
        left = damage(file.read_bytes())
        file.unlink() if left is None else file.write_bytes(left)
    assert_undisturbed(fit(source), source, undisturbed())


@pytest.mark.parametrize(
    "options", [{}, {"threshold": 0.3}, {"periodic": "x"}, {"rank": 2}, {"sweeps": 1}]
)
def test_changed_input_or_settings_never_meet_old_work(options, source):
    interrupt(source, "Refining")
    if not options:
        (blob() ** 2).to_netcdf(source)
    assert_undisturbed(fit(source, **options), source, fit(source, store=None, **options))


def test_edited_code_resumes_no_old_work(source, monkeypatch):
    interrupt(source, "Refining")
    written, real = [], tiles.Tiles.write
    monkeypatch.setattr("ftr_dask.engine.build._source_hash", lambda: "edited")
    monkeypatch.setattr(tiles.Tiles, "write", lambda *a: (written.append(a[0]), real(*a))[1])
    fit(source)
    assert len(written) == 2 * written[0].layout.blocks


def test_a_second_run_at_the_same_output_is_refused(source):
    with model_output(source.with_name("m.zarr"), False).claimed():
        done = ftr_command("fit", source, "-o", source.with_name("m.zarr"), "--workers", 1)
    assert done.returncode == 2 and "Another run" in done.stderr


def test_a_folder_that_is_not_ours_is_not_used_as_scratch(source):
    (source.with_name("m.zarr.scratch") / "mine").mkdir(parents=True)
    with pytest.raises(ftr.InputError, match="in the way"):
        fit(source)
    assert fit(source, scratch=source.parent / "elsewhere").rank == 3
    assert sorted(p.name for p in source.parent.iterdir()) == ["m.zarr", "m.zarr.scratch", "run.nc"]


@pytest.mark.clusters
@pytest.mark.parametrize("stop", ["SIGKILL", "SIGTERM", "SIGINT"])
def test_the_whole_process_is_stopped_and_run_again(stop, tmp_path, small_chunks):
    small_chunks(2**20)
    source = tmp_path / "run.nc"
    blob(40, 120, 130).to_netcdf(source)
    args = [
        "fit",
        str(source),
        "-o",
        str(tmp_path / "m.zarr"),
        "--rank=3",
        "--sweeps=12",
        "-v",
        "--workers=2",
    ]
    with psutil.Popen(
        [sys.executable, "-m", "ftr_dask", *args],
        stderr=subprocess.PIPE,
        text=True,
        process_group=0,
    ) as process:
        assert any(line.startswith("Iteration 2") for line in process.stderr)
        children = process.children(recursive=True)
        # Ctrl-C reaches the whole group of processes; the others strike the client alone.
        (os.killpg if stop == "SIGINT" else os.kill)(process.pid, signal.Signals[stop])
        rest = process.communicate(timeout=60)[1]
    assert stop == "SIGKILL" or (process.returncode == 130 and "Traceback" not in rest), rest
    assert all(
        p.status() == psutil.STATUS_ZOMBIE for p in psutil.wait_procs(children, timeout=5)[1]
    )
    again = ftr_command(*args)
    assert again.returncode == 0, again.stderr
    assert "Resuming" in again.stderr and "Iteration 2:" not in again.stderr
    expected = ftr.fit(ftr.open_snapshots(source), rank=3, sweeps=12).reconstruct()
    np.testing.assert_allclose(ftr.load(tmp_path / "m.zarr").reconstruct(), expected, atol=1e-7)


@pytest.mark.parametrize("size", [3_000, 30_000])
def test_distances_resume_by_block_across_several_graphs(size, source, small_chunks, monkeypatch):
    small_chunks(size)
    with dask.config.set(scheduler="sync"):
        monkeypatch.setattr("ftr_dask.distance.stored.MAX_TASKS", 1)
        made = {path.stem for path in interrupt(source, "Distances", 4).glob("distance*/*.tile")}
        again, real = set(), tiles.Tiles.write
        with monkeypatch.context() as patch:
            patch.setattr(tiles.Tiles, "write", lambda *a: (again.add(str(a[1])), real(*a))[1])
            model = fit(source)
    assert len(made) >= 4 and again and not made & again
    monkeypatch.setattr("ftr_dask.distance.stored.MAX_TASKS", 8192)
    assert_undisturbed(model, source)
