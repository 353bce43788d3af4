"""An OpenFOAM mesh's cyclic patches, and the axes that they make periodic."""

import re
from functools import partial
from typing import NamedTuple

import numpy as np

from ftr_dask.field.mesh import Mesh
from ftr_dask.kernels.mesh.measures import cell_bounds
from ftr_dask.kernels.mesh.sites import Sites
from ftr_dask.messages import warn
from ftr_dask.sources.mesh_formats.foam_files import FoamFile, naming

_CYCLIC = ("cyclic", "cyclicAMI", "cyclicSlip", "processorCyclic")


class CyclicPatch(NamedTuple):
    """Some `faces` of the patch `name`, and the `neighbour` that it is said to be joined to."""

    name: str
    faces: slice
    neighbour: str | None


def cyclic_patches(boundary: FoamFile) -> list[CyclicPatch]:
    """In a rank's share, those faces whose twins lie in another share are listed apart."""
    with naming(boundary.path):
        words = boundary.content().words()
        text = " ".join(iter(words.next, None))
    found = []
    for name, body in re.findall(r"(\S+) \{([^{}]*)", text):
        entries = dict(re.findall(r"(\w+) (\S+) ;", body))
        start, count = (entries.get(key, "") for key in ("startFace", "nFaces"))
        if entries.get("type") in _CYCLIC and start.isdigit() and count.isdigit():
            faces = slice(int(start), int(start) + int(count))
            patch = entries.get("referPatch", name), faces, entries.get("neighbourPatch")
            found.append(CyclicPatch(*patch))
    return found


def periodic_axes(
    mesh: Mesh, cells: dict[str, np.ndarray], patches: list[CyclicPatch]
) -> tuple[str, ...]:
    """From the `cells` at each of the `patches`, by its name."""
    pairs = {tuple(sorted((p.name, p.neighbour))) for p in patches if p.neighbour in cells}  # type: ignore[type-var]
    axes = set()
    for first, second in sorted(pairs):
        if set(cells[first]) == set(cells[second]):  # one cell thick
            continue
        if axis := mesh.ask(partial(_axis_between, cells[first], cells[second])):
            axes.add(axis)
        else:
            warn(
                f"The cyclic patches {first} and {second} are not the mesh's two ends along x, y "
                "or z. They are not joined, so a front that crosses them counts as two pieces."
            )
    return tuple(sorted(axes))


def _axis_between(first: np.ndarray, second: np.ndarray, sites: Sites) -> str:
    sides = [cell_bounds(sites.cells.take(cells)) for cells in (first, second)]
    # By side, axis and end: whether all of its cells touch that end of the mesh.
    touches = [(abs(bounds - sites.bounds) <= sites.round_off).all(0) for bounds in sides]
    is_across = (touches[0] & touches[1][:, ::-1]).any(1) & ~touches[0].all(1)
    return "xyz"[is_across.argmax()] if is_across.any() else ""
