"""Run as a program by `vtk_process`: reads files with pyvista, and answers with NumPy arrays."""

import os
import pickle
import re
import sys
import threading
from functools import lru_cache
from typing import Any

import numpy as np
import xxhash

_IDLE_SECONDS = 30  # then it ends, and gives its memory back
_LOCATIONS = ("cell", "point")
_DUPLICATE, _REFINED, _HIDDEN = 1, 8, {"cell": 32, "point": 2}  # bits of vtkGhostType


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
    grid = data
    if not hasattr(data, "GetPolyhedronFaces"):
        grid = data.copy(deep=False)
        grid.clear_data()  # or else the cells that are marked as ghosts would come out empty
        grid = grid.cast_to_unstructured_grid()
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


def _stamp(path: str) -> tuple[int, ...]:
    status = os.stat(path)
    return status.st_mtime_ns, status.st_ctime_ns, status.st_size


@lru_cache(4)
def _run_reader(path: str, kind: str, stamp: object) -> Any:
    """VTK's reader for a `kind` of file that holds several times, with all arrays turned on."""
    import pyvista

    suffix = {"VTKHDF": ".vtkhdf", "EnSight": ".case", "Nek5000": ".nek5000"}[kind]
    reader = pyvista.get_reader(path, force_ext=suffix).reader
    reader.UpdateInformation()
    return reader


def _times(reader: Any) -> list[float]:
    from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline

    return list(reader.GetOutputInformation(0).Get(Pipeline.TIME_STEPS()) or ())


def times_in(path: str, kind: str) -> list[float]:
    return _times(_run_reader(path, kind, _stamp(path)))


def _blocks(data: Any) -> list[Any]:
    import pyvista

    if not data.IsA("vtkCompositeDataSet"):
        return [pyvista.wrap(data)]
    blocks, leaves = [], data.NewIterator()
    leaves.InitTraversal()
    while not leaves.IsDoneWithTraversal():
        block = leaves.GetCurrentDataObject()
        if block.IsA("vtkImageData"):  # pyvista does not wrap the kinds of it that AMR has
            block, patch = pyvista.ImageData(), block
            block.ShallowCopy(patch)
        blocks.append(pyvista.wrap(block))
        leaves.GoToNextItem()
    return blocks


@lru_cache(1)
def _read(path: str, kind: str, step: int | None, stamp: object) -> list[Any]:
    import pyvista

    if kind:
        reader = _run_reader(path, kind, stamp)
        if step is not None and kind == "VTKHDF":
            reader.SetStep(step)  # it would look a time up by bisection
        is_by_time = step is not None and kind != "VTKHDF"
        reader.UpdateTimeStep(_times(reader)[step or 0]) if is_by_time else reader.Update()
        blocks = _blocks(reader.GetOutputDataObject(0))
    else:
        blocks = [pyvista.get_reader(path).read()]
    if not blocks or not all(isinstance(block, pyvista.DataSet) for block in blocks):
        raise ValueError("it holds no mesh")
    return blocks


def _open(path: str, kind: str = "", step: int | None = None) -> list[Any]:
    """The blocks of a file."""
    return _read(path, kind, step, _stamp(path))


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
    for part in (*parts, *[_flags(data, location) for location in _LOCATIONS]):
        state.update(np.ascontiguousarray(part).data)
    return state.hexdigest()


def _flags(data: Any, location: str) -> np.ndarray:
    """VTK's marks of ghosts, or an empty array if there are none."""
    flags = getattr(data, f"{location}_data").get("vtkGhostType")
    return np.asarray(flags, np.uint8) if flags is not None and flags.any() else np.zeros(0, "u1")


def _left_out(data: Any, mask: int) -> np.ndarray:
    """The cells that have a flag in `mask`, or a point that is hidden."""
    flags, hidden = _flags(data, "cell"), _flags(data, "point") & _HIDDEN["point"]
    marked = flags & mask > 0 if len(flags) else np.zeros(data.n_cells, bool)
    if hidden.any():
        bare = data.copy(deep=False)
        bare.clear_data()
        bare.point_data["hidden"] = hidden.astype(np.float32)
        marked |= np.asarray(bare.point_data_to_cell_data()["hidden"]) > 0
    return marked


def _values(data: Any, location: str, name: str) -> np.ndarray | None:
    """With NaN where they are hidden, which a grid has no other way to say."""
    found = getattr(data, f"{location}_data").get(name)
    if found is None:
        return None
    values = np.asarray(found).reshape(len(found), -1)
    mask = _HIDDEN[location]
    hidden = _left_out(data, mask) if location == "cell" else _flags(data, location) & mask > 0
    return np.where(hidden[:, None], np.nan, values) if hidden.any() else values


def pieces(
    path: str, kind: str, step: int | None, array: tuple[str, str] | None
) -> list[dict[str, Any]]:
    """What each block holds, with the values of one `array`."""
    return [
        {
            "arrays": {
                (location, name): (int(np.prod(values.shape[1:])), values.dtype)
                for location in _LOCATIONS
                for name, values in getattr(data, f"{location}_data").items()
                if values.dtype.kind in "biuf"
            },
            "counts": {"cell": data.n_cells, "point": data.n_points},
            "dimension": data.GetMaxSpatialDimension() if data.n_cells else -1,
            "bounds": np.reshape(data.bounds, (3, 2)),
            "axes": _axes(data),
            "has_ghosts": any(len(_flags(data, location)) for location in _LOCATIONS),
            "identity": _identity(data),
            "values": array and _values(data, *array),
        }
        for data in _open(path, kind, step)
    ]


def cells(path: str, kind: str, step: int | None, block: int) -> tuple[Any, ...]:
    """A block's cells, those that are hidden or another piece's, and the points that are."""
    data = _open(path, kind, step)[block]
    copies = _flags(data, "point") & _DUPLICATE > 0
    ghosts = _left_out(data, _DUPLICATE | _REFINED | _HIDDEN["cell"])
    return _cells(data), ghosts, copies if len(copies) else None


def time_of(path: str) -> float | None:
    import pyvista

    if path.endswith(".vtk"):
        found = [
            v for k, v in _open(path)[0].field_data.items() if k.lower() in ("time", "timevalue")
        ]
        return float(found[0].ravel()[0]) if found else None
    reader = pyvista.get_reader(path).reader
    for name in ("TimeValue", "TIME", "Time", "time"):
        reader.SetActiveTimeDataArrayName(name)
        reader.Modified()
        reader.UpdateInformation()
        if times := _times(reader):
            return times[0]
    return None


def foam_cells(
    origin: str, case: str, wide_labels: bool, wide_floats: bool
) -> tuple[np.ndarray, ...]:
    """The cells of a `case` that holds only a mesh, which is that in the folder `origin`."""
    import pyvista
    from vtkmodules.vtkIOGeometry import vtkOpenFOAMReader

    reader = vtkOpenFOAMReader()
    reader.SetFileName(case)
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

    functions = {f.__name__: f for f in (pieces, cells, time_of, times_in, foam_cells)}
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
        elif re.search("Error reading|Unexpected EOF", window.GetOutput()):  # only a warning to VTK
            complaint = "it is cut short, or holds fewer values than it declares"
        if complaint:
            _read.cache_clear()
            _run_reader.cache_clear()
        pickle.dump((None if complaint else result, complaint), answers, protocol=5)
        answers.flush()
        del result


if __name__ == "__main__":
    serve()
