"""AMReX's plotfiles of the unit line, square or cube, in the ways that AMReX writes them."""

import numpy as np

REALS = {
    "<f8": "((8, (64 11 52 0 1 12 0 1023)),(8, (8 7 6 5 4 3 2 1)))",
    ">f4": "((8, (32 8 23 0 1 9 0 127)),(4, (1 2 3 4)))",
}


def _box(start, stop):
    ends = [",".join(map(str, corner)) for corner in (start, np.subtract(stop, 1), 0 * start)]
    return f"({' '.join(f'({end})' for end in ends)})"


def _write_level(folder, count, boxes, fields, ghosts, kind, has_fab_headers):
    data, places = b"", []
    for start, stop in boxes:
        places.append(f"FabOnDisk: Cell_D_00000 {len(data)}")
        indices = map(np.arange, start - ghosts, stop + ghosts)
        at = np.meshgrid(*[(k + 0.5) / n for k, n in zip(indices, count)], indexing="ij")
        if has_fab_headers:
            data += (
                f"FAB {REALS[kind]}{_box(start - ghosts, stop + ghosts)} {len(fields)}\n".encode()
            )
        data += b"".join(np.asarray(f(*at), kind).tobytes("F") for f in fields.values())
    lines = [1 if has_fab_headers else 2, 1, len(fields), f"({','.join(map(str, ghosts))})"]
    lines += [f"({len(boxes)} 0", *[_box(*box) for box in boxes], ")", len(boxes), *places, ""]
    lines += [] if has_fab_headers else [REALS[kind]]
    folder.mkdir(parents=True)
    (folder / "Cell_D_00000").write_bytes(data)
    (folder / "Cell_H").write_text("\n".join(map(str, lines)) + "\n")


def write_plotfile(
    folder,
    time,
    fields,
    cells=(8, 8),
    patch=None,
    ratio=2,
    ghosts=0,
    kind="<f8",
    system=0,
    fab=True,
):
    """`fields` are functions of x, y and z. The coarse cells from `patch[0]` to [1] are refined."""
    counts, half = [np.array(cells)], np.array([cells[0] // 2, *cells[1:]])
    levels = [[(0 * half, half), (np.array([half[0], *0 * half[1:]]), counts[0])]]
    if patch:
        counts.append(counts[0] * ratio)
        levels.append([tuple(np.multiply(corner, ratio) for corner in patch)])

    def row(values):
        return " ".join(map(str, np.ravel(values)))

    header = ["HyperCLaw-V1.1", len(fields), *fields, len(cells), time, len(levels) - 1]
    header += [
        row(0.0 * half),
        row(1.0 + 0 * half),
        "2 2",
        " ".join(_box(0 * n, n) for n in counts),
    ]
    header += [row([0] * len(levels)), *[row(1 / n) for n in counts], system, 0]
    for k, (count, boxes) in enumerate(zip(counts, levels)):
        header += [f"{k} {len(boxes)} {time}", 0]
        header += [row(ends) for box in boxes for ends in np.transpose(box / count)]
        header += [f"Level_{k}/Cell"]
        _write_level(folder / f"Level_{k}", count, boxes, fields, ghosts + 0 * half, kind, fab)
    (folder / "Header").write_text("\n".join(map(str, header)) + "\n")
    return folder
