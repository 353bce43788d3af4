"""An adaptive series of a million cells: resampled beside pyvista's ``sample``, and fitted."""

import time

import numpy as np
import pyvista as pv

from benchmarks import common
from ftr_dask.kernels.mesh.cells import checked_cells
from ftr_dask.resampling.target import Snapshot, Target, TargetAxis
from ftr_dask.sources.access.vtk_reader import _cells

COARSE, SNAPSHOTS = 88, 100


def snapshot(t):
    """Hexahedra, halved around a sphere that drifts."""
    centre = np.array([0.4 + 0.2 * t, 0.5, 0.5])

    def level(count):
        grid = pv.ImageData(dimensions=[count + 1] * 3, spacing=[1 / count] * 3)
        points = grid.cell_centers().points
        parents = (np.floor(points * COARSE) + 0.5) / COARSE
        is_near = abs(np.linalg.norm(parents - centre, axis=1) - 0.3) < 0.03
        grid["q"] = np.tanh(100 * (np.linalg.norm(points - centre, axis=1) - 0.3)).astype("f4")
        return grid.extract_cells(is_near == (count > COARSE))

    mesh = level(COARSE).merge(level(2 * COARSE), merge_points=False)
    values = mesh["q"]
    mesh.clear_data()
    mesh.cell_data["q"], mesh.field_data["TimeValue"] = values, [t]
    return mesh


def _seconds(work):
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def run(folder):
    mesh, count = snapshot(0.0), 2 * COARSE
    target = Target([TargetAxis(name, (np.arange(count) + 0.5) / count) for name in "zyx"])
    grid = pv.ImageData(dimensions=[count] * 3, spacing=[1 / count] * 3, origin=[0.5 / count] * 3)

    def ours():
        return target.resampled(Snapshot(checked_cells(*_cells(mesh)), mesh["q"][:, None], False))

    ours()  # compiles
    (found, own), (theirs, peer) = _seconds(ours), _seconds(lambda: grid.sample(mesh)["q"])
    row = mesh.n_cells, f"{own:.2f}", f"{peer:.2f}", f"{peer / own:.1f}"
    gap = f"{abs(found.ravel() - theirs).max():.0e}"
    header = ["cells", "ours, s", "pyvista, s", "times faster", "largest difference"]
    common.table(f"Onto {count}³", header, [(*row, gap)])

    (series := folder / "run").mkdir()
    for k in range(SNAPSHOTS):
        snapshot(k / SNAPSHOTS).save(series / f"s{k}.vtu", compression="lz4")
    fit = common.fit(series, *common.LIMIT)
    memory = f"{fit.client_bytes / 1e6:.0f}, {fit.worker_bytes / 1e6:.0f}"
    errors = [f"{fit.result[key]:.1e}" for key in ("error", "pod_error")]
    header = ["seconds", "client, worker MB", "restarts", "error", "POD"]
    row = f"{fit.seconds:.0f}", memory, fit.restarts, *errors
    common.table(f"{SNAPSHOTS} of them on two workers of 1 GB", header, [row])
