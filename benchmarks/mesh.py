"""The distance on a mesh against VTK's, and a mesh fit on small workers. Needs 6 GB of disk."""

import time

import h5py
import numpy as np
import pyvista as pv

import ftr_dask as ftr
from benchmarks.common import LIMIT, fit, table, warm_up


def _ball(positions, t, width):
    centre = np.array(
        [0.5 + 0.2 * np.cos(5 * t), 0.5 + 0.2 * np.sin(5 * t), positions[:, 2].mean()]
    )
    offset = positions - centre
    radius = (0.12 + 0.08 * t) * (
        1 + 0.15 * np.cos(5 * np.arctan2(offset[:, 1], offset[:, 0]) + 3 * t)
    )
    return ((1 + np.tanh((np.linalg.norm(offset, axis=1) - radius) / width)) / 2).astype("f4")


def jittered(*counts):
    """Quadrilaterals or hexahedra, whose points are moved by up to a quarter of a cell."""
    axes = [np.linspace(0, 1, n + 1) for n in counts] + [[0.0]] * (3 - len(counts))
    mesh = pv.StructuredGrid(*np.meshgrid(*axes, indexing="ij")).cast_to_unstructured_grid()
    inner = (mesh.points > 0) & (mesh.points < 1)
    mesh.points += inner * np.random.default_rng(0).uniform(-0.25, 0.25, inner.shape) / counts[0]
    return mesh


def write_ball(folder, mesh, location, snapshots, width):
    """XDMF, with one type of cell."""
    kind = {5: "Triangle", 10: "Tetrahedron", 12: "Hexahedron"}[mesh.celltypes[0]]
    positions = np.asarray(mesh.points if location == "Node" else mesh.cell_centers().points, "f4")
    with h5py.File(folder / "mesh.h5", "w") as file:

        def item(name, data):
            file[name], sizes = data, " ".join(map(str, data.shape))
            return f'<DataItem Dimensions="{sizes}" Format="HDF">mesh.h5:/{name}</DataItem>'

        corners = item("cells", mesh.cell_connectivity.reshape(mesh.n_cells, -1).astype("i4"))
        shape = f'<Topology TopologyType="{kind}">{corners}</Topology>'
        shape += f"<Geometry>{item('points', mesh.points)}</Geometry>"
        steps = [
            f'<Grid>{shape}<Time Value="{t}"/><Attribute Name="q" Center="{location}">'
            f"{item(f'q/{k}', _ball(positions, t, width))}</Attribute></Grid>"
            for k, t in enumerate(np.linspace(0, 1, snapshots))
        ]
    text = f'<Grid GridType="Collection" CollectionType="Temporal">{"".join(steps)}</Grid>'
    (folder / "mesh.xdmf").write_text(f"<Xdmf><Domain>{text}</Domain></Xdmf>")
    return folder / "mesh.xdmf"


def _by_vtk(mesh, location, values):
    start, mesh = time.perf_counter(), mesh.copy()
    (mesh.point_data if location == "Node" else mesh.cell_data)["q"] = values
    front = (mesh if location == "Node" else mesh.cell_data_to_point_data()).contour([0.5])
    if not front.n_faces:  # VTK measures only to surfaces
        front = front.translate([0, 0, -1e-3]).extrude([0, 0, 2e-3], capping=False)
    sites = mesh if location == "Node" else mesh.cell_centers()
    return abs(
        sites.compute_implicit_distance(front)["implicit_distance"]
    ), time.perf_counter() - start


def _distances(folder):
    for name, mesh, location, cell in (
        ("triangles, at the points", jittered(708, 708).triangulate(), "Node", 1 / 708),
        ("tetrahedra, at the points", jittered(56, 56, 56).triangulate(), "Node", 1 / 56),
        ("hexahedra, in the cells", jittered(100, 100, 100), "Cell", 1 / 100),
    ):
        warm = ftr.open_snapshots(
            write_ball(folder, mesh.extract_cells(range(9999)), location, 2, 1)
        )
        ftr.signed_distance(warm, float(np.median(warm[0].values))).load()  # compiles
        q, seconds = (
            ftr.open_snapshots(write_ball(folder, mesh, location, 3, 2 * cell))[1:2].load(),
            [],
        )
        for _ in range(2):
            start = time.perf_counter()
            ours = ftr.signed_distance(q, 0.5).compute(scheduler="sync").values[0]
            seconds.append(time.perf_counter() - start)
        theirs, peer = _by_vtk(mesh, location, q.values[0])
        times = [f"{s:.2f}" for s in (*seconds, peer)] + [f"{peer / s:.0f}" for s in seconds]
        yield name, mesh.n_cells, *times, f"{abs(abs(ours) - theirs).max() / cell:.2g}"


def _large(folder):
    source = write_ball(folder, jittered(126, 126, 126), "Cell", 200, 2 / 126)
    run = fit(source, "--weights", "volume", *LIMIT)
    memory = [f"{size / 1e6:.0f}" for size in (run.client_bytes, run.worker_bytes)]
    errors = [f"{run.result[key]:.2e}" for key in ("error", "pod_error")]
    yield "2,000,376 hexahedra × 200", f"{run.seconds:.0f}", *memory, run.restarts, *errors


def run(folder):
    header = ["mesh", "cells", "first, s", "later, s", "VTK, s", "times faster, first", "later"]
    table("Distance on one core", [*header, "largest difference, cells"], _distances(folder))
    warm_up(folder)
    header = ["job", "seconds", "client, MB", "largest worker, MB", "restarts", "error", "POD's"]
    table("Two workers of 1 GB, rank 10", header, _large(folder))
