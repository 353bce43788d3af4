"""A field whose snapshots each come with a mesh, which is mostly the same one."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ftr_dask.field.mesh import Mesh
from ftr_dask.sources.formats.protocol import UnreadableError
from ftr_dask.sources.mesh_formats.layouts import MeshLayout, OtherMeshError, placement
from ftr_dask.sources.mesh_formats.stepwise import Components, Stepwise, grid_space

_PROBES = 8  # of a long series' steps are looked at when it is opened; reading checks the rest


class Listed(NamedTuple):
    """A snapshot's `values` (sites, components) as its files list them. None if they lack it."""

    layout: MeshLayout
    values: np.ndarray | None


def spread(steps: Sequence[int]) -> list[int]:
    """A few of the `steps`, with the first two and the last two."""
    inner = np.linspace(1, len(steps) - 2, _PROBES - 2).round().astype(int).tolist()
    return [steps[k] for k in sorted({0, *inner, len(steps) - 1}) if 0 <= k < len(steps)]


class MeshSeries(Stepwise):
    """Its dimensions of space are those of the `first` snapshot's layout."""

    def __init__(
        self,
        name: str,
        times: Sequence[float] | int,
        first: MeshLayout,
        components: Components,
        dtype: np.dtype,
    ) -> None:
        self.first, axes = first, first.axes()
        space: dict[str, int | np.ndarray] = (
            {first.location: first.count()} if axes is None else grid_space(axes, first.location)
        )
        super().__init__(name, times, space, components, dtype)

    @abstractmethod
    def listed(self, step: int) -> Listed: ...

    @abstractmethod
    def probed(self) -> dict[int, MeshLayout]:
        """The layouts of some steps, by which a mesh that changes shows at once."""

    def valid_probes(self) -> list[int]:
        """The steps that are `probed`, less any that are lost."""
        return sorted(self.probed().keys() - {lost.box[0].start for lost in self.lost()})

    def checked(self, step: int) -> Listed:
        layout, values = self.listed(step)
        if values is not None and values.size != layout.values * self.width:
            raise UnreadableError(
                f"snapshot {step} of '{self.name}' has {values.size} numbers, which is not "
                f"{self.width} for each of its {layout.values} {layout.location}s"
            )
        return Listed(layout, values if values is None else values.reshape(-1, self.width))

    def snapshot(self, step: int) -> np.ndarray:
        layout, values = self.checked(step)
        if values is None:
            return np.full(self.shape[1:], np.nan, self.dtype)
        try:
            taken = placement(self.first, layout)
        except OtherMeshError:
            raise UnreadableError(
                f"its mesh changes in time: snapshot {step} has another, in {layout.path}. Give "
                "--resample a spacing, to put all onto one grid"
            ) from None
        return values if taken is None else values[taken]

    @property
    def width(self) -> int:
        """The number of components."""
        return math.prod(n for dim, n in zip(self.dims, self.shape) if dim == "component")

    def stays_on(self, first: MeshLayout) -> bool:
        """Whether all that is `probed` lies on that mesh, and it is no hierarchy of grids."""
        try:
            for layout in self.probed().values():
                placement(first, layout)
        except OtherMeshError:
            return False
        return not self.first.has_levels

    def mesh(self) -> Mesh | None:
        first = self.first
        if first.location not in self.dims:
            return None
        return Mesh(
            first.location, self.shape[1], first.key, first.nbytes, first.cells, first.geometry()
        )
