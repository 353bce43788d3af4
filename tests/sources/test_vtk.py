"""The ways in which writers cut a series up into VTK's files."""

import h5py
import numpy as np
import pytest
import pyvista as pv

from tests.meshes import TIMES, assert_series, blocks, series, sites, write_pvd
from tests.sources.writers import opened

MESH = blocks(8, 6)
LOCATIONS = pytest.mark.parametrize("location", ["cell", "point"])


def snapshot(step, location):
    mesh = MESH.copy()
    getattr(mesh, f"{location}_data")["q"] = series(sites(MESH, location))[step]
    return mesh


def index(folder, entries):
    lines = "".join(f'<DataSet timestep="{t}" file="{name}" {more}/>' for t, name, more in entries)
    text = f'<VTKFile type="Collection"><Collection>{lines}</Collection></VTKFile>'
    (folder / "run.pvd").write_text(text)
    return folder / "run.pvd"


def assert_right_wherever_listed(q, location, times=TIMES):
    at = np.transpose([q.x, q.y, q.z])
    assert len(np.unique(at, axis=0)) == len(at) == len(sites(MESH, location))
    np.testing.assert_allclose(q["time"], times)
    np.testing.assert_allclose(q, series(at), atol=1e-6)


@LOCATIONS
@pytest.mark.parametrize("has_parts", [False, True])
def test_pieces_in_any_order_and_partition(location, has_parts, tmp_path):
    rng, entries = np.random.default_rng(0), []
    for step, time in enumerate(TIMES):
        cuts = np.array_split(np.arange(48), 2 + step % 3)
        for part in rng.permutation(len(cuts)):
            name = f"s{step}_{part}.vtu"
            snapshot(step, location).extract_cells(cuts[part]).save(tmp_path / name)
            entries.append((time, name, f'part="{part}"' * has_parts))
    assert_right_wherever_listed(opened(index(tmp_path, entries)), location)


@LOCATIONS
def test_a_file_for_each_rank_and_no_index(location, tmp_path):
    for step in range(len(TIMES)):
        for rank, own in enumerate([range(24), range(24, 48)]):
            snapshot(step, location).extract_cells(own).save(tmp_path / f"p{rank}_{step}.vtu")
    assert_right_wherever_listed(opened(tmp_path), location, range(7))


def test_a_file_for_each_field(tmp_path):
    entries = []
    for step, time in enumerate(TIMES):
        for name in ("q", "other"):
            mesh = snapshot(step, "cell")
            mesh.cell_data[name] = mesh.cell_data.pop("q") + (name != "q")
            mesh.save(tmp_path / f"{name}{step}.vtu")
            entries.append((time, f"{name}{step}.vtu", ""))
    both = opened(index(tmp_path, entries), variable=["q", "other"])
    assert_series(both["q"], MESH, "cell")
    np.testing.assert_allclose(both["other"], both["q"] + 1)


def test_stale_ghost_points_and_times_inside_the_pieces(tmp_path):
    for step, time in enumerate(TIMES):
        first, second = (
            snapshot(step, "point").extract_cells(own) for own in (range(24), range(24, 48))
        )
        shared = np.isin(first["vtkOriginalPointIds"], second["vtkOriginalPointIds"])
        first.point_data["vtkGhostType"] = shared.astype("u1")
        first.point_data["q"][shared] = -5
        for rank, piece in enumerate([first, second]):
            piece.field_data["TimeValue"] = [time]
            piece.save(tmp_path / f"s{step}_{rank}.vtu")
        pieces = "".join(f'<Piece Source="s{step}_{rank}.vtu"/>' for rank in range(2))
        (tmp_path / f"s{step}.pvtu").write_text(
            f'<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid>{pieces}'
            "</PUnstructuredGrid></VTKFile>"
        )
    assert_right_wherever_listed(opened(tmp_path), "point")


def test_hidden_cells_of_a_grid_are_masked(tmp_path):
    grid = pv.ImageData(dimensions=(9, 7, 1))
    hidden = np.arange(48) % 11 == 0
    values = series(sites(grid, "cell"))
    grid.cell_data["vtkGhostType"] = (32 * hidden).astype("u1")
    q = opened(write_pvd(tmp_path, grid, "cell", ".vti", q=values))
    assert (np.isnan(q.values).reshape(7, -1) == hidden).all()


def test_the_first_snapshot_fixes_neither_the_type_nor_the_variables(tmp_path):
    path, values = write_pvd(tmp_path, MESH), series(MESH.points)
    start = MESH.copy()
    start.points = start.points.astype("f4")
    start.point_data["q"] = np.zeros(MESH.n_points, "i4")
    start.save(tmp_path / "s0.vtu")
    later = pv.read(tmp_path / "s30.vtu")
    later.point_data["late"] = values[0]
    later.save(tmp_path / "s30.vtu")
    assert_series(opened(path, variable="q"), MESH, "point", values * (TIMES > 0)[:, None])
    late = opened(path, "has no 'late'", variable="late")
    assert_series(late, MESH, "point", values[:1], TIMES[-1:])


def test_times_that_repeat_from_rounding_lose_no_snapshot(tmp_path):
    write_pvd(tmp_path, MESH)
    path = index(tmp_path, [(f"{1000 + k / 25:.1f}", f"s{5 * k}.vtu", "") for k in range(7)])
    np.testing.assert_allclose(opened(path, "round"), series(MESH.points))


def test_vtkhdf(tmp_path):
    values, zeros = series(MESH.points), np.zeros(len(TIMES), int)
    with h5py.File(tmp_path / "run.vtkhdf", "w") as file:
        root = file.create_group("VTKHDF")
        root.attrs.update(Version=[2, 0], Type=np.bytes_("UnstructuredGrid"))
        root.update(
            NumberOfPoints=[MESH.n_points],
            NumberOfCells=[MESH.n_cells],
            NumberOfConnectivityIds=[4 * MESH.n_cells],
            Points=np.asarray(MESH.points),
            Connectivity=MESH.cell_connectivity,
            Offsets=4 * np.arange(MESH.n_cells + 1),
            Types=MESH.celltypes,
        )
        root["PointData/q"] = values.ravel()
        steps = root.create_group("Steps")
        steps.attrs["NSteps"] = len(TIMES)
        steps.update(Values=TIMES, NumberOfParts=zeros + 1)
        for kind in ("Part", "Point", "Cell", "ConnectivityId"):
            steps[f"{kind}Offsets"] = zeros
        steps["PointDataOffsets/q"] = MESH.n_points * np.arange(len(TIMES))
    assert_series(opened(tmp_path), MESH, "point")
    assert_series(opened((tmp_path / "run.vtkhdf").rename(tmp_path / "run.hdf")), MESH, "point")
