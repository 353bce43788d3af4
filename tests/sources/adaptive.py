"""Writers of runs whose meshes change."""

import netCDF4
import numpy as np
import pyvista as pv


def wave(x, y, z, time):
    return np.sin(3 * x + time) + y * y + 2 * z


def write_plotfile(folder, time, dimension, corner):
    """AMReX's: 8 cells a side, and a patch of 8 finer ones from the coarse cell `corner` on.

    Gives the values on the finest cells, (z, y, x) or (y, x).
    """
    firsts, steps = [0, 2 * corner], [1 / 8, 1 / 16]

    def each(value, between=" "):
        return between.join([str(value)] * dimension)

    def box(first, count):
        return f"(({each(first, ',')}) ({each(first + count - 1, ',')}) ({each(0, ',')}))"

    header = ["HyperCLaw-V1.1", 1, "c", dimension, time, 1, each(0.0), each(1.0), 2]
    header += [f"{box(0, 8)} {box(0, 16)}", "0 0", *map(each, steps), 0, 0]
    finest = None
    for level, (first, step) in enumerate(zip(firsts, steps)):
        line = (first + np.arange(8) + 0.5) * step
        *z, y, x = np.ix_(*[line] * dimension)
        values = wave(x, y, sum(z), time).astype("<f8")
        header += [f"{level} 1 {time}", 0, *[f"{first * step} {(first + 8) * step}"] * dimension]
        header += [f"Level_{level}/Cell"]
        (place := folder / f"Level_{level}").mkdir(parents=True)
        numbers = "((8, (64 11 52 0 1 12 0 1023)),(8, (8 7 6 5 4 3 2 1)))"
        (place / "Cell_D_00000").write_bytes(
            f"FAB {numbers}{box(first, 8)} 1\n".encode() + values.tobytes()
        )
        (place / "Cell_H").write_text(
            f"1\n1\n1\n0\n(1 0\n{box(first, 8)}\n)\n1\nFabOnDisk: Cell_D_00000 0\n\n"
            f"1,1\n{values.min()},\n\n1,1\n{values.max()},\n"
        )
        if level:
            finest[(slice(first, first + 8),) * dimension] = values
        else:
            finest = np.kron(values, np.ones((2,) * dimension))
    (folder / "Header").write_text("\n".join(map(str, header)) + "\n")
    return finest


def write_exodus(path, mesh, times, fields, elements=None):
    """With each ``field(x, y, time)`` at the nodes, and a lone one as ``c``.

    By default the `elements`, a type and the nodes of each, are the mesh's quadrilaterals.
    """
    fields = fields if isinstance(fields, dict) else {"c": fields}
    element, corners = elements or ("QUAD4", mesh.cell_connectivity.reshape(-1, 4))
    points = np.asarray(mesh.points, float).T[: 3 if elements else 2]
    sizes = {"len_name": 33, "len_string": 33, "time_step": None, "num_dim": len(points)}
    sizes |= {"num_nodes": mesh.n_points, "num_elem": mesh.n_cells, "num_nod_var": len(fields)}
    sizes |= {"num_el_blk": 1, "num_el_in_blk1": mesh.n_cells, "num_nod_per_el1": corners.shape[1]}
    names = np.array(list(fields), "S33").view("S1").reshape(-1, 33)
    arrays = [(f"coord{axis}", "f8", "num_nodes", x) for axis, x in zip("xyz", points)]
    for k, field in enumerate(fields.values(), 1):
        values = [field(*points[:2], time) for time in times]
        arrays.append((f"vals_nod_var{k}", "f8", "time_step num_nodes", values))
    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET") as file:
        file.setncatts({"api_version": np.float32(8.0), "version": np.float32(8.0), "title": ""})
        file.setncatts({"floating_point_word_size": np.int32(8), "file_size": np.int32(1)})
        for name, size in sizes.items():
            file.createDimension(name, size)
        for name, kind, dims, values in [
            ("time_whole", "f8", "time_step", times),
            ("eb_status", "i4", "num_el_blk", [1]),
            ("eb_prop1", "i4", "num_el_blk", [1]),
            ("connect1", "i4", "num_el_in_blk1 num_nod_per_el1", corners + 1),
            ("name_nod_var", "S1", "num_nod_var len_name", names),
            *arrays,
        ]:
            file.createVariable(name, kind, dims.split())[:] = values
        file["eb_prop1"].setncattr("name", "ID")
        file["connect1"].elem_type = element


def refined(dimension, centre, coarse=8):
    """Boxes in the unit square or cube, with those near the `centre` halved."""

    def level(count):
        sizes = [count + 1] * dimension + [1] * (3 - dimension)
        grid = pv.ImageData(dimensions=sizes, spacing=[1 / count] * 3)
        parents = (np.floor(grid.cell_centers().points * coarse) + 0.5) / coarse
        is_near = np.linalg.norm(parents[:, :dimension] - centre, axis=1) < 0.3
        return grid.extract_cells(is_near == (count > coarse))

    mesh = level(coarse).merge(level(2 * coarse))
    mesh.clear_data()
    return mesh


def write_series(folder, meshes):
    for step, mesh in enumerate(meshes):
        mesh.field_data["TimeValue"] = [step / 10]
        mesh.save(folder / f"s{step}.vtu")
    return folder
