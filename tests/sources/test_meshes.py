import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
import pyvista as pv
import xarray as xr

import ftr_dask as ftr
from ftr_dask.sources.access.vtk_process import stop_vtk
from tests.meshes import (
    TIMES,
    assert_series,
    blocks,
    foam_file,
    foam_list,
    series,
    simplices,
    sites,
    write_foam,
    write_pvd,
    write_xdmf,
)
from tests.sources.writers import opened

SLAB, TRIANGLES = blocks(8, 6, 1), simplices(2)
IN_SLAB = series(sites(SLAB, "cell"))


@pytest.mark.parametrize(
    "form", [{}, {"binary": True}, {"zipped": True}, {"binary": True, "zipped": True}]
)
def test_openfoam(form, tmp_path):
    write_foam(
        tmp_path, SLAB, {"alpha.water": IN_SLAB, "U": IN_SLAB[..., None] * [1, 2, 3]}, **form
    )
    (tmp_path / "case.foam").touch()
    for source in (tmp_path, tmp_path / "case.foam"):
        assert_series(opened(source, variable="alpha.water"), SLAB, "cell")
    both = opened(tmp_path, variable=["U", "alpha.water"], select="component=y")
    assert_series(both["U"], SLAB, "cell", 2 * IN_SLAB)
    assert both["U"].units == "m s-1"
    assert list(opened(tmp_path, variable="U")["component"].values) == ["x", "y", "z"]
    with pytest.raises(ftr.InputError, match=r"several fields: U, alpha\.water"):
        ftr.open_snapshots(tmp_path)


def test_a_decomposed_case_equals_the_whole_one(tmp_path):
    mesh, order = blocks(5, 4, 3), np.random.default_rng(0).permutation(60)
    values = series(sites(mesh, "cell"))
    for k, own in enumerate(map(np.sort, np.split(order, 3))):
        share = write_foam(
            tmp_path / f"cut/processor{k}",
            mesh.extract_cells(own),
            {"q": values[:, own]},
            binary=True,
        )
        foam_file(
            share / "constant/polyMesh/cellProcAddressing", "labelList", foam_list(own, True), True
        )
    cut, whole = (
        opened(tmp_path / "cut"),
        opened(write_foam(tmp_path / "whole", mesh, {"q": values})),
    )
    assert_series(cut, mesh, "cell")
    np.testing.assert_allclose(
        ftr.signed_distance(cut, 0.5), ftr.signed_distance(whole, 0.5), atol=1e-9
    )
    shutil.rmtree(tmp_path / "cut/processor1")
    with pytest.raises(ftr.InputError, match="some are missing"):
        ftr.open_snapshots(tmp_path / "cut")


@pytest.mark.parametrize(
    "entry",
    [
        b"internalField uniform 1;",
        b"start 1; // x\ninternalField uniform $start;",
        b"internalField nonuniform List<scalar> 48{1};",
    ],
)
def test_a_first_time_written_by_hand_and_a_last_one_cut_short(entry, tmp_path):
    write_foam(tmp_path, SLAB, {"q": IN_SLAB}, "fluid", binary=True)
    foam_file(tmp_path / "0/fluid/q", "volScalarField", entry)
    last = tmp_path / "12.5/fluid/q"
    last.write_bytes(last.read_bytes()[:-200])
    expected = np.concatenate([np.ones((1, 48)), IN_SLAB[1:-1]])
    assert_series(opened(tmp_path, "Snapshot 6 .*cut short"), SLAB, "cell", expected, TIMES[:-1])


def test_variables_are_taken_at_the_times_that_they_share(tmp_path):
    write_foam(tmp_path, SLAB, {"q": IN_SLAB, "heat": 1 - IN_SLAB})
    (tmp_path / "0/heat").unlink()
    data = opened(tmp_path, "heat has no snapshot at 0", variable=["q", "heat"])
    assert_series(data["q"], SLAB, "cell", IN_SLAB[1:], TIMES[1:])


@pytest.mark.parametrize("location", ["cell", "point"])
def test_vtk_by_index_by_glob_and_by_folder(location, tmp_path):
    path = write_pvd(tmp_path, TRIANGLES, location)
    files = [{"name": f"s{5 * k}.vtu", "time": time} for k, time in enumerate(TIMES)]
    for source in (path, tmp_path):
        assert_series(opened(source), TRIANGLES, location)
    (tmp_path / "run.vtu.series").write_text(json.dumps({"files": files}))
    assert_series(opened(tmp_path / "run.vtu.series"), TRIANGLES, location)
    assert_series(opened(tmp_path / "*.vtu"), TRIANGLES, location, times=range(7))
    for k, time in enumerate(TIMES):
        snapshot = pv.read(tmp_path / f"s{5 * k}.vtu")
        snapshot.field_data["TimeValue"] = [time]
        snapshot.save(tmp_path / f"t{-k % 7}.vtu", binary=k % 2 == 0)
    assert_series(opened(tmp_path / "t*.vtu"), TRIANGLES, location)


@pytest.mark.parametrize("location", ["cell", "point"])
@pytest.mark.parametrize("suffix", [".vti", ".vtr"])
def test_vtks_grids_stay_grids(suffix, location, tmp_path):
    grid = pv.ImageData(dimensions=(9, 7, 1), spacing=(0.125, 0.15, 1), origin=(0, 0.1, 0))
    grid = grid if suffix == ".vti" else grid.cast_to_rectilinear_grid()
    q, at = opened(write_pvd(tmp_path, grid, location, suffix)), sites(grid, location)
    assert q.dims == ("time", "y", "x")
    np.testing.assert_allclose(q.values.reshape(7, -1), series(at))
    np.testing.assert_allclose(q.x, np.unique(at[:, 0]))


@pytest.mark.parametrize("location", ["cell", "point"])
def test_blocks_are_joined_without_their_boundaries_and_ghosts(location, tmp_path):
    mesh = blocks(8, 6)
    for step in range(len(TIMES)):
        getattr(mesh, f"{location}_data")["q"] = series(sites(mesh, location))[step]
        lower, upper = mesh.extract_cells(range(32)), mesh.extract_cells(range(24, 48))
        lower.cell_data["vtkGhostType"] = (np.arange(32) >= 24).astype("u1")
        pv.MultiBlock([lower, mesh.extract_feature_edges(), upper]).save(tmp_path / f"s{step}.vtm")
    q = opened(tmp_path)
    assert_series(q, mesh, location, times=range(7))
    whole = opened(write_pvd(tmp_path, mesh, location))
    np.testing.assert_allclose(ftr.signed_distance(q, 0.5), ftr.signed_distance(whole, 0.5))


@pytest.mark.parametrize(
    ("mesh", "location"),
    [(TRIANGLES, "point"), (blocks(6, 5), "cell"), (simplices(3, 40), "point")],
)
@pytest.mark.parametrize("moving", [False, 0.0])
def test_xdmf(mesh, location, moving, tmp_path):
    write_xdmf(tmp_path, mesh, location, moving)
    assert_series(opened(tmp_path), mesh, location)


def test_xdmf_with_a_list_of_times_and_slabs_of_one_raw_array(tmp_path):
    values = np.random.default_rng(0).random((2, 3, 4))
    values.tofile(tmp_path / "q.bin")
    grids = "".join(
        f"""<Grid><Topology Reference="/Xdmf/Domain/Topology[1]"/><Geometry Reference="XML">
        /Xdmf/Domain/Geometry</Geometry><Attribute Name="q"><DataItem ItemType="HyperSlab">
        <DataItem Dimensions="3 3">{k} 0 0 1 1 1 1 3 4</DataItem>
        <DataItem Dimensions="2 3 4" Format="Binary" Precision="8">q.bin</DataItem>
        </DataItem></Attribute></Grid>"""
        for k in range(2)
    )
    (tmp_path / "a.xmf").write_text(
        f"""<Xdmf><Domain><Topology TopologyType="2DCoRectMesh" Dimensions="3 4"/>
        <Geometry GeometryType="ORIGIN_DXDY"><DataItem Dimensions="2">5 0</DataItem>
        <DataItem Dimensions="2">1 0.5</DataItem></Geometry>
        <Grid GridType="Collection" CollectionType="Temporal">
        <Time TimeType="List"><DataItem Dimensions="2">0.1 0.3</DataItem></Time>{grids}</Grid>
        </Domain></Xdmf>"""
    )
    coords = {"time": [0.1, 0.3], "y": [5.0, 6, 7], "x": np.arange(4) / 2}
    xr.testing.assert_equal(opened(tmp_path / "a.xmf"), xr.DataArray(values, coords))


@pytest.mark.parametrize("location", ["face", "node"])
def test_ugrid_counted_from_one_padded_and_transposed(location, tmp_path):
    own = "cell" if location == "face" else "point"
    corners = np.pad(
        TRIANGLES.cell_connectivity.reshape(-1, 3) + 1, [(0, 0), (0, 1)], constant_values=-9
    )
    topology = {"cf_role": "mesh_topology", "node_coordinates": "nx ny", "face_dimension": "faces"}
    xr.Dataset(
        {
            "net": ((), 0, topology | {"face_node_connectivity": "links", "topology_dimension": 2}),
            "links": (("most", "faces"), corners.T, {"start_index": 1, "_FillValue": -9}),
            "nx": ("nodes", TRIANGLES.points[:, 0]),
            "ny": ("nodes", TRIANGLES.points[:, 1]),
            "q": (
                ("time", f"{location}s"),
                series(sites(TRIANGLES, own)),
                {"mesh": "net", "location": location},
            ),
        },
        {"time": TIMES},
    ).to_netcdf(tmp_path / "a.nc")
    assert_series(opened(tmp_path / "a.nc"), TRIANGLES, own)


def test_ugrid_with_its_mesh_in_another_file_or_in_none(tmp_path):
    topology = {"cf_role": "mesh_topology", "node_coordinates": "nx ny", "topology_dimension": 2}
    xr.Dataset(
        {
            "net": ((), 0, topology | {"face_node_connectivity": "links"}),
            "links": (("faces", "most"), TRIANGLES.cell_connectivity.reshape(-1, 3)),
            "nx": ("nodes", TRIANGLES.points[:, 0]),
            "ny": ("nodes", TRIANGLES.points[:, 1]),
        }
    ).to_netcdf(tmp_path / "grid.nc")
    q = ("time", "nodes"), series(TRIANGLES.points), {"mesh": "net"}
    xr.Dataset({"q": q}, {"time": TIMES}).to_netcdf(tmp_path / "values.nc")
    assert_series(opened(tmp_path), TRIANGLES, "point")
    with pytest.raises(ftr.InputError, match="mesh"):
        ftr.fit(opened(tmp_path / "values.nc", "absent"), rank=2)


def test_a_mesh_that_changes_is_resampled_with_a_notice(tmp_path):
    case = write_foam(tmp_path / "case", SLAB, {"q": IN_SLAB})
    foam_file(case / "2.5/polyMesh/points", "vectorField", foam_list(1.1 * SLAB.points))
    path, moved = write_pvd(tmp_path, TRIANGLES), pv.read(tmp_path / "s15.vtu")
    moved.translate([0.1, 0, 0]).save(tmp_path / "s15.vtu")
    for source in (case, path, write_xdmf(tmp_path, TRIANGLES, moving=0.01)):
        q = opened(source, "mesh changes in time")
        assert q.dims == ("time", "y", "x") and ftr.pod(q, rank=2).errors["pod"][-1] < 0.3


def test_missing_and_damaged_files(tmp_path):
    path = write_pvd(tmp_path, TRIANGLES)
    (tmp_path / "s5.vtu").unlink()
    assert len(opened(path, r"s5\.vtu, which is missing")) == 6
    (tmp_path / "s10.vtu").write_bytes((tmp_path / "s10.vtu").read_bytes()[:-900])
    with pytest.raises(ftr.InputError, match=r"s10\.vtu damaged"):
        opened(path)


def test_a_crash_of_vtks_reader_is_a_refusal(tmp_path, monkeypatch):
    path, pipes = (
        write_pvd(tmp_path, TRIANGLES),
        {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE},
    )
    stop_vtk()
    crash = [sys.executable, "-c", "import os, signal; os.kill(os.getpid(), signal.SIGKILL)"]
    monkeypatch.setattr(
        "ftr_dask.sources.access.vtk_process._start", lambda: subprocess.Popen(crash, **pipes)
    )
    with pytest.raises(ftr.InputError, match="reader ended"):
        ftr.open_snapshots(path)


@pytest.mark.parametrize("name", ["run.pvd", "s0.vtu", "run.xdmf"])
def test_entities_are_not_expanded(name, tmp_path):
    paths, file = (write_pvd(tmp_path, TRIANGLES), write_xdmf(tmp_path, TRIANGLES)), tmp_path / name
    body = re.sub(rb"<[?!][^>]*>", b"", file.read_bytes())
    file.write_bytes(
        b'<!DOCTYPE a [<!ENTITY word "q">]>' + body.replace(b'Name="q"', b'Name="&word;"')
    )
    with pytest.raises(ftr.InputError, match="entities"):
        ftr.open_snapshots(paths[name == "run.xdmf"])


def test_without_the_extra(tmp_path, monkeypatch):
    sources = write_pvd(tmp_path, TRIANGLES), write_foam(tmp_path / "case", SLAB, {"q": IN_SLAB})
    xdmf = write_xdmf(tmp_path, TRIANGLES)
    monkeypatch.setitem(sys.modules, "pyvista", None)
    for source in sources:
        with pytest.raises(ftr.InputError, match=r"ftr_dask\[mesh\]"):
            ftr.open_snapshots(source)
    assert opened(xdmf).shape == (7, TRIANGLES.n_points)
