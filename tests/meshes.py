"""Small meshes as pyvista holds them, and solvers' ways of writing them."""

import gzip
import re
import warnings

import h5py
import numpy as np
import pyvista as pv
from hypothesis import strategies as st
from scipy.spatial import Delaunay

import ftr_dask as ftr

TIMES = np.array([0, 4e-05, 0.5, 1, 2.5, 10, 12.5])


def front(positions, step):
    """A ball that drifts and grows, in the unit square or cube."""
    centre = np.array([0.3 + 0.05 * step, 0.5, positions[:, 2].mean()])
    return (
        np.tanh((np.linalg.norm(positions - centre, axis=1) - 0.2 - 0.01 * step) / 0.08) / 2 + 0.5
    )


def series(positions):
    return np.stack([front(np.asarray(positions, float), step) for step in range(len(TIMES))])


def simplices(dimension, count=150, seed=0):
    rng = np.random.default_rng(seed)
    points = np.concatenate([rng.random((count, dimension)), list(np.ndindex((2,) * dimension))])
    kind = pv.CellType.TRIANGLE if dimension == 2 else pv.CellType.TETRA
    corners = Delaunay(points).simplices.astype(np.int64)
    return pv.UnstructuredGrid({kind: corners}, np.pad(points, [(0, 0), (0, 3 - dimension)]))


def blocks(*counts, jitter=0.0, seed=0):
    """Quadrilaterals or hexahedra, with so many cells along each axis."""
    axes = [np.linspace(0, 1, n + 1) for n in counts] + [[0.0]] * (3 - len(counts))
    mesh = pv.StructuredGrid(*np.meshgrid(*axes, indexing="ij")).cast_to_unstructured_grid()
    inner = ((mesh.points > 0) & (mesh.points < 1)) / np.array([*counts, 1][:3])
    mesh.points = mesh.points + jitter * inner * np.random.default_rng(seed).uniform(
        -1, 1, inner.shape
    )
    return mesh


def polyhedra(mesh, every=2):
    """The same mesh, with some cells listed by their faces."""
    cells, types = [], []
    for k, cell in enumerate(mesh.cell):
        listed = cell.point_ids
        if not k % every:
            listed = [
                cell.n_faces,
                *[n for face in cell.faces for n in (face.n_points, *face.point_ids)],
            ]
        cells += [len(listed), *listed]
        types.append(cell.type if k % every else pv.CellType.POLYHEDRON)
    return pv.UnstructuredGrid(cells, types, mesh.points)


def quadratic(mesh):
    from vtkmodules.vtkFiltersGeometry import vtkLinearToQuadraticCellsFilter

    change = vtkLinearToQuadraticCellsFilter()
    change.SetInputData(mesh)
    change.SetOutputPointsPrecision(1)
    change.Update()
    return pv.wrap(change.GetOutput())


def sites(mesh, location):
    return np.asarray(mesh.points if location == "point" else mesh.cell_centers().points)


def assert_series(q, mesh, location, values=None, times=TIMES):
    """The values at the times, and at the places of the mesh's sites."""
    assert q.dims == ("time", location)
    np.testing.assert_allclose(q["time"], times)
    np.testing.assert_allclose(np.transpose([q.x, q.y, q.z]), sites(mesh, location), atol=1e-6)
    np.testing.assert_allclose(q, series(sites(mesh, location)) if values is None else values)


@st.composite
def damaged(draw, whole):
    """The bytes cut short, or with a stretch lost, repeated or replaced."""
    start = draw(st.integers(0, len(whole) - 1))
    stop = start + draw(st.sampled_from([1, 7, 60, len(whole)]))
    marks = [b"", b"\0" * 9, b"((", b'"', b"/*", b"$", b"<", b"{", b"9" * 14, 2 * whole[start:stop]]
    return whole[:start] + draw(st.sampled_from(marks)) + whole[stop:]


def sound_or_refused(source):
    """The snapshots, or None if they are refused in words of our own."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ftr.FtrWarning)
        try:
            return ftr.open_snapshots(source).load()
        except ftr.InputError as refusal:
            assert not re.search(r"Error|NoneType|literal|could not|reshape", str(refusal))
            return None


def write_pvd(folder, mesh, location="point", suffix=".vtu", **fields):
    """`fields` are (times, sites, …), and by default the `series` as ``q``."""
    entries = ""
    for step, time in enumerate(TIMES):
        snapshot = mesh.copy()
        for name, values in (fields or {"q": series(sites(mesh, location))}).items():
            getattr(snapshot, f"{location}_data")[name] = values[step]
        snapshot.save(folder / f"s{5 * step}{suffix}")
        entries += f'<DataSet timestep="{time}" file="s{5 * step}{suffix}"/>'
    (folder / "run.pvd").write_text(
        f'<VTKFile type="Collection"><Collection>{entries}</Collection></VTKFile>'
    )
    return folder / "run.pvd"


def foam_file(path, kind, body, binary=False, zipped=False):
    head = f"""// a comment
FoamFile {{ version 2.0; format {"binary" if binary else "ascii"}; class {kind};
    arch "LSB;label=32;scalar=64"; object {path.name}; }}
"""
    path.parent.mkdir(parents=True, exist_ok=True)
    with gzip.open(f"{path}.gz", "wb") if zipped else open(path, "wb") as file:
        file.write(head.encode() + body)


def foam_list(values, binary=False):
    values = np.asarray(values)
    if binary:
        return b"%d\n(%s)" % (
            len(values),
            values.astype("<f8" if values.dtype.kind == "f" else "<i4").tobytes(),
        )
    rows = [
        f"({' '.join(map(repr, row))})" if values.ndim > 1 else repr(row) for row in values.tolist()
    ]
    return "{}\n(\n{}\n)\n".format(len(rows), "\n".join(rows)).encode()


def write_foam(case, mesh, fields, region="", cyclic=(), **form):
    """An OpenFOAM case, or a processor's share of one. `fields` are (times, cells, …).

    The two sides that are `cyclic` are each an axis and a position along it.
    """
    sides = {}
    for k, cell in enumerate(mesh.cell):
        for face in cell.faces:
            sides.setdefault(frozenset(face.point_ids), [face.point_ids]).append(k)

    def patch_of(side):
        points = mesh.points[side[0]]
        return next((k for k, (axis, x) in enumerate(cyclic) if (points[:, axis] == x).all()), 2)

    faces = sorted(sides.values(), key=lambda side: (-len(side), patch_of(side), side[1:]))
    inner, folder = (
        [side[2] for side in faces if len(side) == 3],
        case / "constant" / region / "polyMesh",
    )
    binary = form.get("binary", False)
    foam_file(
        folder / "points", "vectorField", foam_list(mesh.points.astype(float), binary), **form
    )
    foam_file(folder / "owner", "labelList", foam_list([side[1] for side in faces], binary), **form)
    foam_file(folder / "neighbour", "labelList", foam_list(inner, binary), **form)
    listed = "\n".join(f"{len(ids)}({' '.join(map(str, ids))})" for ids, *_ in faces)
    foam_file(folder / "faces", "faceList", f"{len(faces)}\n(\n{listed}\n)\n".encode())
    outer, start, patches = [patch_of(side) for side in faces[len(inner) :]], len(inner), []
    for k in sorted(set(outer)):
        kind = "wall" if k == 2 else f"cyclic; neighbourPatch side{1 - k}"
        patches.append(f"side{k} {{ type {kind}; nFaces {outer.count(k)}; startFace {start}; }}")
        start += outer.count(k)
    listed = f"{len(patches)} ( {' '.join(patches)} )"
    foam_file(folder / "boundary", "polyBoundaryMesh", listed.encode())
    for name, values in fields.items():
        kind = "scalar" if values.ndim == 2 else "vector"
        for time, snapshot in zip(TIMES, values):
            body = f"dimensions [0 1 -1 0 0 0 0];\ninternalField nonuniform List<{kind}> ".encode()
            body += (
                foam_list(snapshot, binary) + b";\nboundaryField { side2 { type zeroGradient; } }"
            )
            foam_file(case / f"{time:g}" / region / name, f"vol{kind.title()}Field", body, **form)
    return case


def write_xdmf(folder, mesh, location="point", moving=False):
    """As DOLFINx has it: the mesh once, and included under a namespace that is misspelt."""
    kinds = {5: "Triangle", 9: "Quadrilateral", 10: "Tetrahedron", 12: "Hexahedron"}
    kind, values, steps = kinds[mesh.celltypes[0]], series(sites(mesh, location)), ""
    points = mesh.points[:, : 2 + kind.endswith("hedron")]
    pointer = "/Xdmf/Domain/Grid[@GridType='Uniform'][1]/*[self::Topology or self::Geometry]"
    with h5py.File(folder / "run.h5", "w") as file:

        def item(name, data):
            file[name], sizes = data, " ".join(map(str, data.shape))
            return f'<DataItem Dimensions="{sizes}" Format="HDF">run.h5:/{name}</DataItem>'

        def shape(name, points):
            cells = item(f"{name}/cells", mesh.cell_connectivity.reshape(mesh.n_cells, -1))
            return f"""<Topology TopologyType="{kind}" NumberOfElements="{mesh.n_cells}">
                {cells}</Topology><Geometry GeometryType="{"XYZ"[: points.shape[1]]}">
                {item(f"{name}/x", points)}</Geometry>"""

        first, include = shape("mesh", points), f'<xi:include xpointer="xpointer({pointer})"/>'
        for k, time in enumerate(TIMES):
            own = include if moving is False else shape(f"m{k}", points + moving * k)
            steps += f"""<Grid Name="q" GridType="Uniform">{own}<Time Value="{time}"/>
                <Attribute Name="q" Center="{"Node" if location == "point" else "Cell"}">
                {item(f"q/{k}", values[k, :, None])}</Attribute></Grid>"""
    (folder / "run.xdmf").write_text(
        f"""<?xml version="1.0"?><!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []>
        <Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>
        <Grid Name="mesh" GridType="Uniform">{first}</Grid>
        <Grid Name="q" GridType="Collection" CollectionType="Temporal">{steps}</Grid>
        </Domain></Xdmf>"""
    )
    return folder / "run.xdmf"
