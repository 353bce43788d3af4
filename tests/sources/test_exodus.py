"""Exodus and VTKHDF: steps by their number, and names as the file has them."""

import os

import h5py
import numpy as np
import pytest
import pyvista as pv

import ftr_dask as ftr
from ftr_dask.field.mesh import mesh_of
from tests.meshes import blocks, quadratic
from tests.sources.adaptive import write_exodus
from tests.sources.writers import opened

MESH = blocks(4, 3)


def ramp(factor):
    return lambda x, y, time: factor * (x + time)


def write_vtkhdf(path, times):
    with h5py.File(path, "w") as file:
        root = file.create_group("VTKHDF")
        root.attrs.update(Version=(2, 0), Type=np.bytes_("ImageData"), Direction=np.eye(3).ravel())
        root.attrs.update(WholeExtent=(0, 4, 0, 3, 0, 2), Spacing=np.ones(3), Origin=np.zeros(3))
        root["PointData/c"] = 1 + np.arange(len(times))[:, None, None, None] + np.zeros((3, 4, 5))
        root["Steps/Values"] = np.array(times, float)
        root["Steps"].attrs["NSteps"] = len(times)
    return path


def test_an_appended_restart_wins(tmp_path):
    times, numbers = [0, 1, 2, 3, 1, 2], iter(range(1, 7))
    write_exodus(tmp_path / "a.e", MESH, times, lambda x, y, time: next(numbers) + 0 * x)
    for path in (tmp_path / "a.e", write_vtkhdf(tmp_path / "a.vtkhdf", times)):
        q = opened(path, "later run wins")
        assert q.values.reshape(4, -1)[:, 0].tolist() == [1, 5, 6, 4]


def test_each_variable_has_its_own_name_and_only_exact_ones_make_a_vector(tmp_path):
    names = ["c", "C", "flux", "flux_x", "flux_y", "u_x", "u_y", "mux", "muy", "disk_x", "disk_y"]
    write_exodus(tmp_path / "a.e", MESH, [0, 1], {k: ramp(n) for n, k in enumerate(names, 1)})
    for factor, name in enumerate(names, 1):
        q = opened(tmp_path, variable=name)
        np.testing.assert_allclose(q, factor * (q.time + q.x))
    assert opened(tmp_path, variable="u").shape == (2, 20, 2)
    with pytest.raises(ftr.InputError, match="no variable 'mu'"):
        ftr.open_snapshots(tmp_path, "mu")


def test_displacements_move_the_mesh(tmp_path):
    fields = {"c": ramp(1), "disp_x": lambda x, y, t: t + 0 * x, "disp_y": lambda x, y, t: 0 * x}
    write_exodus(tmp_path / "a.e", MESH, [0, 0.25, 0.5], fields)
    q = opened(tmp_path, "outline moves", variable="c")
    assert float(abs(q - q.x).max()) < 1e-9 and q.x.max() == 1.5


def test_files_of_an_earlier_run_do_not_join(tmp_path):
    for k, (name, date) in enumerate({"a.e": 9000, "a.e-s002": 9010, "a.e-s003": 100}.items()):
        write_exodus(tmp_path / name, MESH, [k], ramp(1))
        os.utime(tmp_path / name, (date, date))
    assert opened(tmp_path, "earlier run: a.e-s003").time.values.tolist() == [0, 1]


def test_elements_of_higher_order_are_as_vtk_reads_them(tmp_path):
    mesh = quadratic(blocks(2, 2, 2, jitter=0.1))
    order = [*range(12), *range(16, 20), *range(12, 16)]
    listed = mesh.cell_connectivity.reshape(-1, 20)[:, order]
    write_exodus(tmp_path / "a.e", mesh, [0, 1], ramp(1), ("HEX20", listed))
    theirs = pv.get_reader(tmp_path / "a.e").read()["Element Blocks"][0]
    ours = mesh_of(opened(tmp_path)).sites().cells
    expected = theirs.points[theirs.cell_connectivity]
    np.testing.assert_allclose(ours.points[ours.connectivity], expected, atol=1e-6)
