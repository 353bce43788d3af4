import shutil

import numpy as np
import pytest
import pyvista as pv

import ftr_dask as ftr
from ftr_dask.model.export import export
from ftr_dask.store.export import reconstruction_output
from tests.helpers import blob
from tests.meshes import (
    TIMES,
    blocks,
    polyhedra,
    quadratic,
    series,
    simplices,
    sites,
    write_pvd,
    write_xdmf,
)

MESHES = {
    "triangles": (lambda: simplices(2), "point"),
    "slab": (lambda: blocks(8, 6, 1), "cell"),
    "quadratic": (lambda: quadratic(simplices(2, 40)), "point"),
    "mixed": (lambda: blocks(4, 4) + simplices(2, 30).translate([2, 0, 0]), "cell"),
    "polyhedra": (lambda: polyhedra(blocks(4, 4, 3)), "cell"),
}


def by_paraview(path, step):
    reader = pv.get_reader(path)
    times = reader.time_values
    reader.set_active_time_point(step)
    data = reader.read()
    return times, data[0] if isinstance(data, pv.MultiBlock) else data


@pytest.mark.parametrize("name", MESHES)
def test_meshes_open_in_paraviews_readers_and_in_ours(name, tmp_path):
    make, location = MESHES[name]
    (source := tmp_path / "source").mkdir()
    mesh = make()
    values = series(sites(mesh, location))
    data = ftr.open_snapshots(
        write_pvd(source, mesh, location, q=values, **{"T (K)": 1 - values}), ["q", "T (K)"]
    )
    ftr.fit(data, rank=3, method="distance", store=tmp_path / "m.zarr")
    shutil.rmtree(source)
    model = ftr.load(tmp_path / "m.zarr")
    expected = model.reconstruct()
    for suffix in (".pvd", ".xdmf", ".nc"):
        out = tmp_path / f"out{suffix}"
        if (name, suffix) == ("polyhedra", ".nc"):
            with pytest.raises(ftr.InputError, match="only meshes of polygons"):
                export(model, reconstruction_output(out, False))
            continue
        export(model, reconstruction_output(out, False))
        again = ftr.open_snapshots(out, "T (K)")
        np.testing.assert_array_equal(again, expected["T (K)"])
        np.testing.assert_allclose(
            ftr.signed_distance(again, 0.5), ftr.signed_distance(expected["T (K)"], 0.5), atol=2e-2
        )
        # XDMF's polyhedra need the Xdmf3 reader, which pyvista lacks.
        if suffix == ".pvd" or (suffix == ".xdmf" and name != "polyhedra"):
            times, found = by_paraview(out, 3)
            np.testing.assert_allclose(times, TIMES)
            np.testing.assert_array_equal(getattr(found, f"{location}_data")["q"], expected["q"][3])
            np.testing.assert_allclose(sites(found, "cell"), sites(mesh, "cell"), atol=1e-6)


@pytest.mark.parametrize("suffix", [".pvd", ".xdmf"])
@pytest.mark.parametrize("order", [("time", "y", "x"), ("x", "time", "y")])
def test_grids_open_in_paraviews_readers(suffix, order, tmp_path, monkeypatch):
    monkeypatch.setattr("ftr_dask.store.model_writing.CHUNK_VALUES", 500)
    model = ftr.pod(blob().astype("f4").transpose(*order).rename("<q&>"), rank=2)
    for overwrite in (False, True):
        export(model, reconstruction_output(tmp_path / f"out{suffix}", overwrite))
    expected = model.reconstruct().transpose("time", "y", "x")
    times, found = by_paraview(tmp_path / f"out{suffix}", 5)
    np.testing.assert_allclose(times, expected.time)
    np.testing.assert_allclose(found["<q&>"].reshape(30, 36), expected[5], atol=1e-6)
    np.testing.assert_allclose(found.x, expected.x)
    np.testing.assert_allclose(ftr.open_snapshots(tmp_path / f"out{suffix}"), expected, atol=1e-6)


def test_a_solvers_own_arrays_are_never_replaced(blob_model, tmp_path):
    write_xdmf(tmp_path, simplices(2)).unlink()
    with pytest.raises(ftr.InputError, match=r"run\.h5 exists"):
        export(blob_model, reconstruction_output(tmp_path / "run.xdmf", True))
