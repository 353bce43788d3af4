"""Plotfiles, against the functions that they were written from."""

import shutil

import numpy as np
import pytest

import ftr_dask as ftr
from tests.sources.plotfiles import write_plotfile
from tests.sources.writers import opened


def linear(k):
    return lambda *at: 300 + k + sum((1 + axis) * x for axis, x in enumerate(at))


def write_run(folder, **options):
    for k in range(3):
        write_plotfile(folder / f"plt{10 * k:05}", k / 4, {"heat release": linear(k)}, **options)
    return folder


def assert_linear(q, count=3):
    at = [q[axis] for axis in "xyz" if axis in q.dims]
    np.testing.assert_allclose(q.time, np.arange(count) / 4)
    assert float(abs(q - linear(4 * q.time)(*at)).max(skipna=False)) < 1e-4


@pytest.mark.parametrize("cells", [(8,), (8, 6), (4, 6, 2)])
@pytest.mark.parametrize("options", [{}, {"ghosts": 2, "kind": ">f4"}, {"ghosts": 1, "fab": False}])
def test_one_level_is_a_grid(tmp_path, cells, options):
    q = opened(write_run(tmp_path, cells=cells, **options))
    assert q.shape == (3, *cells[::-1]) and q.name == "heat release"
    assert_linear(q)


@pytest.mark.parametrize(
    ("cells", "ratio"), [((8,), 4), ((8, 8), (2, 1)), ((8, 8), 2), ((6, 6, 6), (2, 2, 1))]
)
def test_levels_go_onto_the_finest(tmp_path, cells, ratio):
    patch = [2] * len(cells), [4] * len(cells)
    q = opened(write_run(tmp_path, cells=cells, patch=patch, ratio=ratio, ghosts=1), "resampled")
    assert q.shape[1:] == tuple(np.multiply(cells, ratio)[::-1])
    # At a wall the limiter leaves a coarse cell flat.
    assert_linear(q.sel({dim: slice(0.17, 0.83) for dim in q.dims[1:]}))
    assert float(q[0].mean()) == pytest.approx(linear(0)(*[0.5] * len(cells)))


def test_checkpoints_and_copies_are_no_snapshots(tmp_path):
    write_run(tmp_path)
    for name in ("plt00010.old.123", "plt00030.temp", "restart00020"):
        write_plotfile(tmp_path / name, 0.25, {"heat release": linear(9)})
    (tmp_path / "restart00020/Header").write_text("Checkpoint version: 1\n")
    for source in (tmp_path, tmp_path / "*0*"):
        assert_linear(opened(source))
    with pytest.raises(ftr.InputError, match="checkpoints"):
        ftr.open_snapshots(tmp_path / "restart00020")


@pytest.mark.parametrize("lost", ["Header", "Level_0/Cell_H", "Level_0/Cell_D_00000"])
def test_a_lost_file_is_named(tmp_path, lost):
    (write_run(tmp_path) / "plt00020" / lost).unlink()
    assert_linear(opened(tmp_path, "plt00020"), 2)
    shutil.move(tmp_path / "plt00020", tmp_path / "plt00005")
    with pytest.raises(ftr.InputError, match="plt00005"):
        ftr.open_snapshots(tmp_path).load()


def test_covered_cells_are_masked(tmp_path):
    for k in range(2):
        fields = {"T": lambda x, y: 300.0 * (x > 0.25), "volFrac": lambda x, y: x > 0.25}
        write_plotfile(tmp_path / f"plt{k}", k, fields)
    q = opened(tmp_path, variable="T")
    assert (q.isnull() == (q.x < 0.25)).all() and q.min() == 300


@pytest.mark.parametrize("patch", [None, ((0, 8), (12, 24))])
def test_a_run_in_r_and_z_is_a_body_of_revolution(tmp_path, patch):
    for k, radius in enumerate([0.25, 0.3]):
        fields = {"c": lambda r, z, radius=radius: np.tanh((radius - np.hypot(r, z - 0.5)) / 0.08)}
        write_plotfile(tmp_path / f"plt{k}", k, fields, (32, 32), patch, system=1)
    found = ftr.front_quantities(ftr.open_snapshots(tmp_path), 0)
    np.testing.assert_allclose(found["area"], 4 * np.pi * np.square([0.25, 0.3]), rtol=0.02)
