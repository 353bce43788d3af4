"""Run as a program by `vtk_process`: reads files with pyvista, and answers with NumPy arrays."""

import os
import pickle
import re
import shutil
import sys
import tempfile
import threading
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

_IDLE_SECONDS = 30  # then it ends, and gives its memory back
_LOCATIONS = ("cell", "point")


def _ragged(offsets: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The indices in the `chosen` ranges of `offsets`, one range after another."""
    lengths = np.diff(offsets)[chosen]
    return np.arange(lengths.sum()) + np.repeat(
        offsets[chosen] - np.cumsum(lengths) + lengths, lengths
    )


def _lists(cell_array: Any) -> tuple[np.ndarray, np.ndarray]:
    import pyvista

    parts = cell_array.GetOffsetsArray(), cell_array.GetConnectivityArray()
    return pyvista.convert_array(parts[0]), pyvista.convert_array(parts[1])


def _cells(data: Any) -> tuple[np.ndarray, ...]:
    """The points, types, offsets and connectivity, in which polyhedra are streams of faces."""
    grid = data.cast_to_unstructured_grid() if not hasattr(data, "GetPolyhedronFaces") else data
    if not grid.n_cells:
        return np.asarray(grid.points), np.zeros(0, np.uint8), np.zeros(1, int), np.zeros(0, int)
    types, (offsets, corners) = np.asarray(grid.celltypes), _lists(grid.GetCells())
    if len(general := np.flatnonzero(types == 42)):
        (starts, points), (firsts, faces) = map(
            _lists, (grid.GetPolyhedronFaces(), grid.GetPolyhedronFaceLocations())
        )
        faces, counts = faces[_ragged(firsts, general)], np.diff(firsts)[general]
        sizes, heads = np.diff(starts)[faces], np.cumsum(counts) - counts
        streams = np.insert(points[_ragged(starts, faces)], np.cumsum(sizes) - sizes, sizes)
        streams = np.insert(streams, (np.cumsum(sizes + 1) - sizes - 1)[heads], counts)
        ends = np.concatenate(
            [offsets, offsets[-1] + np.cumsum(np.add.reduceat(sizes + 1, heads) + 1)]
        )
        order = np.arange(len(types))
        order[general] = len(types) + np.arange(len(general))
        corners = np.concatenate([corners, streams])[_ragged(ends, order)]
        offsets = np.append(0, np.cumsum(np.diff(ends)[order]))
    small = corners.astype(np.int32) if corners.max(initial=0) < 2**31 else corners
    return np.asarray(grid.points), types, offsets, small


@lru_cache(1)
def _read(path: str, stamp: object) -> Any:
    import pyvista

    data = pyvista.get_reader(path).read()
    if not isinstance(data, pyvista.DataSet):
        raise ValueError("it holds no mesh")
    return data


def _open(path: str) -> Any:
    status = os.stat(path)
    return _read(path, (status.st_mtime_ns, status.st_ctime_ns, status.st_size))


def _axes(data: Any) -> list[np.ndarray] | None:
    """x, y and z of a rectilinear grid."""
    if hasattr(data, "GetXCoordinates"):
        return [np.asarray(x) for x in (data.x, data.y, data.z)]
    if not hasattr(data, "direction_matrix") or not np.allclose(data.direction_matrix, np.eye(3)):
        return None
    firsts = data.extent[::2]
    return [
        o + h * (k + np.arange(n))
        for o, h, k, n in zip(data.origin, data.spacing, firsts, data.dimensions)
    ]


def _identity(data: Any) -> str:
    """A hash of the mesh."""
    parts = _axes(data) or [np.asarray(data.points), np.array(data.n_cells)]
    if hasattr(data, "GetPolyhedronFaces") and data.n_cells:
        parts += _lists(data.GetCells())
    state = xxhash.xxh3_64()
    for part in parts:
        state.update(np.ascontiguousarray(part).data)
    return state.hexdigest()


def describe(path: str) -> dict[str, Any]:
    data = _open(path)
    arrays = {
        (location, name): (int(np.prod(values.shape[1:])), values.dtype)
        for location in _LOCATIONS
        for name, values in getattr(data, f"{location}_data").items()
        if values.dtype.kind in "biuf"
    }
    ghosts = data.cell_data.get("vtkGhostType")
    return {
        "arrays": arrays,
        "counts": {"cell": data.n_cells, "point": data.n_points},
        "dimension": data.GetMaxSpatialDimension() if data.n_cells else -1,
        "axes": _axes(data),
        "has_ghosts": ghosts is not None and bool(ghosts.any()),
        "nbytes": 24 * data.n_points + 41 * data.n_cells,
        "identity": _identity(data),
    }


def cells(path: str) -> tuple[tuple[np.ndarray, ...], np.ndarray | None]:
    """A file's cells, and which of them are another piece's, or hidden."""
    data = _open(path)
    ghosts = data.cell_data.get("vtkGhostType")
    return _cells(data), None if ghosts is None else np.asarray(ghosts) & 0b101001 > 0


def values(path: str, location: str, name: str) -> tuple[np.ndarray | None, str]:
    """An array, and the identity of the mesh that it lies on."""
    data = _open(path)
    found = getattr(data, f"{location}_data").get(name)
    return None if found is None else np.asarray(found), _identity(data)


def time_of(path: str) -> float | None:
    import pyvista
    from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline

    if path.endswith(".vtk"):
        found = [v for k, v in _open(path).field_data.items() if k.lower() in ("time", "timevalue")]
        return float(found[0].ravel()[0]) if found else None
    reader = pyvista.get_reader(path).reader
    for name in ("TimeValue", "TIME", "Time", "time"):
        reader.SetActiveTimeDataArrayName(name)
        reader.Modified()
        reader.UpdateInformation()
        if times := reader.GetOutputInformation(0).Get(
            vtkStreamingDemandDrivenPipeline.TIME_STEPS()
        ):
            return float(times[0])
    return None


def foam_cells(folder: str, wide_labels: bool, wide_floats: bool) -> tuple[np.ndarray, ...]:
    """The cells in a ``polyMesh`` folder, which VTK reads only as part of a case."""
    import pyvista
    from vtkmodules.vtkIOGeometry import vtkOpenFOAMReader

    with tempfile.TemporaryDirectory(prefix="ftr-") as case:
        os.mkdir(f"{case}/constant")
        try:
            os.symlink(folder, f"{case}/constant/polyMesh", target_is_directory=True)
        except OSError:
            shutil.copytree(folder, f"{case}/constant/polyMesh")
        Path(case, "case.foam").touch()
        reader = vtkOpenFOAMReader()
        reader.SetFileName(f"{case}/case.foam")
        reader.SetUse64BitLabels(wide_labels)
        reader.SetUse64BitFloats(wide_floats)
        reader.SetCreateCellToPoint(False)
        reader.UpdateInformation()
        reader.DisableAllPatchArrays()
        reader.SetPatchArrayStatus("internalMesh", 1)
        reader.Update()
        return _cells(pyvista.wrap(reader.GetOutput())["internalMesh"])


def serve() -> None:
    """Answer pickled (function, arguments) with (result, complaint), until the input ends."""
    import signal

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # VTK prints
    import pyvista  # noqa: F401  (it sets an output window of its own)
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow

    functions = {f.__name__: f for f in (describe, cells, values, time_of, foam_cells)}
    while True:
        idle = threading.Timer(_IDLE_SECONDS, os._exit, [0])
        idle.daemon = True
        idle.start()
        try:
            name, arguments = pickle.load(sys.stdin.buffer)
        except EOFError:
            os._exit(0)
        idle.cancel()
        window, result, complaint = vtkStringOutputWindow(), None, ""
        vtkOutputWindow.SetInstance(window)
        try:
            result = functions[name](*arguments)  # type: ignore[operator]
        except Exception as error:
            complaint = str(error) or type(error).__name__
        if found := re.search(r"ERROR.*\n(?:.*\(0x\w+\): )?(.*)", window.GetOutput()):
            complaint = found[1]
        if complaint:
            _read.cache_clear()
        pickle.dump((None if complaint else result, complaint), answers, protocol=5)
        answers.flush()
        del result


if __name__ == "__main__":
    serve()
