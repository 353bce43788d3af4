"""The walk through an XDMF document's grids, which finds each attribute at each time."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from ftr_dask.sources.mesh_formats.xdmf_items import GridShape, Item
from ftr_dask.sources.mesh_formats.xdmf_nodes import DEEPEST, Documents, Gap, XdmfNode

_MAX_GRIDS = 2**18  # stops grids that include each other again and again


class Moment(NamedTuple):
    """A `time`, which may be that of member `place` of a temporal `collection`."""

    time: float | None = None
    collection: XdmfNode | None = None
    place: int = 0


class GridValues(NamedTuple):
    """An attribute's values on one grid. `kind` is its ``AttributeType``."""

    moment: Moment
    shape: GridShape
    location: str
    kind: str
    values: Item


@dataclass
class Grids:
    """The `attributes` by name, and why some others are `broken`.

    `faults` says what was passed over, and at `incomplete` moments that was a part of the mesh.
    """

    attributes: dict[str, list[GridValues]] = field(default_factory=dict)
    broken: dict[str, str] = field(default_factory=dict)
    faults: dict[str, None] = field(default_factory=dict)
    incomplete: set[Moment] = field(default_factory=set)
    documents: list[str] = field(default_factory=list)  # the XML files that describe them
    _shapes: dict[tuple[XdmfNode, XdmfNode], GridShape] = field(default_factory=dict)
    _walked: int = 0

    @classmethod
    def of(cls, path: str) -> "Grids":
        grids, documents = cls(), Documents(path)
        grids._walk(documents.root(path), Moment(), DEEPEST)
        grids.documents = documents.paths
        return grids

    def _walk(self, node: XdmfNode, moment: Moment, depth: int) -> None:
        self._walked += 1
        if not depth or self._walked > _MAX_GRIDS:
            raise ValueError("its grids hold each other in a circle")
        members = {c.tag: c for c in reversed(node.children) if isinstance(c, XdmfNode)}
        gaps = [child for child in node.children if isinstance(child, Gap)]
        grids = [
            c for c in node.children if isinstance(c, Gap) or c.tag in ("xdmf", "domain", "grid")
        ]
        times = _times(members["time"], len(grids)) if "time" in members else []
        is_temporal = node.word("CollectionType") == "temporal" or len(times) > 1
        if len(times) == 1:
            moment = moment._replace(time=times[0])
        self.faults |= dict.fromkeys(gap.cause for gap in gaps)
        has_mesh = "topology" in members and "geometry" in members
        if gaps and not is_temporal and not has_mesh and moment.time is not None:
            self.incomplete.add(moment)
        if 1 < len(times) < len(grids):
            raise ValueError(
                f"{members['time'].place} has {len(times)} times for {len(grids)} grids"
            )
        for k, grid in enumerate(grids):
            if isinstance(grid, XdmfNode):
                own = Moment(times[k] if k < len(times) else float(k), node, k)
                self._walk(grid, own if is_temporal else moment, depth - 1)
        for child in node.children:
            if isinstance(child, XdmfNode) and child.tag == "attribute":
                if has_mesh:
                    self._take(child, moment, members["topology"], members["geometry"])
                elif not gaps and not grids and node.tag != "domain":
                    self.faults[f"the grid in {node.place} lacks its Topology or Geometry"] = None
                    self.incomplete.add(moment)

    def _take(
        self, attribute: XdmfNode, moment: Moment, topology: XdmfNode, geometry: XdmfNode
    ) -> None:
        name = attribute.get("Name") or "q"
        location = {"": "point", "node": "point", "cell": "cell"}.get(attribute.word("Center"))
        try:
            if attribute.word("ItemType") == "finiteelementfunction":
                raise ValueError(
                    "it is a checkpoint of finite elements. Write the values at the points"
                )
            if location:
                shape, kind = (
                    self._shape(topology, geometry),
                    attribute.word("AttributeType", "Type"),
                )
                found = GridValues(moment, shape, location, kind, attribute.items()[0])
                self.attributes.setdefault(name, []).append(found)
        except ValueError as error:
            self.broken.setdefault(name, str(error))

    def _shape(self, topology: XdmfNode, geometry: XdmfNode) -> GridShape:
        if (topology, geometry) not in self._shapes:
            kind = topology.word("TopologyType", "Type")
            sizes = topology.numbers("NumberOfElements", "Dimensions")
            corners = None if kind.endswith("mesh") else topology.items()[0]
            if corners is None and not 0 < len(sizes) <= 3:
                raise ValueError(f"the Topology in {topology.place} lacks its Dimensions")
            form = geometry.word("GeometryType", "Type") or "xyz"
            shape = GridShape(kind, sizes, corners, form, tuple(geometry.items()))
            self._shapes[topology, geometry] = shape
        return self._shapes[topology, geometry]


def _times(clock: XdmfNode, grids: int) -> list[float]:
    kind = clock.word("TimeType", "Type") or "single"
    if kind == "range":  # of the grids within, which have their own times
        return []
    words = clock.get("Value").split() or clock.items()[0].read().ravel().tolist()
    try:
        times = [float(word) for word in words]
    except ValueError:
        times = []
    if not times or not all(map(math.isfinite, times)) or (kind == "hyperslab" and len(times) < 2):
        raise ValueError(f"the Time in {clock.place} is no number")
    return [times[0] + k * times[1] for k in range(grids)] if kind == "hyperslab" else times
