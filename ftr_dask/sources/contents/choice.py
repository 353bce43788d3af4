"""The field that was chosen, and the parts of each file that hold it."""

from dataclasses import dataclass
from typing import NamedTuple

from ftr_dask.engine.credentials import public_name
from ftr_dask.field import roles
from ftr_dask.resampling.planning import Resampling
from ftr_dask.sources.contents.neighbours import Placed
from ftr_dask.sources.contents.numbering import Numbering, numbering, template
from ftr_dask.sources.contents.registry import Group
from ftr_dask.sources.contents.time_axis import TimeAxis
from ftr_dask.sources.mesh_formats.mesh_series import MeshSeries
from ftr_dask.sources.mesh_formats.resampled import Resampled


class FieldInFile(NamedTuple):
    """The variable at `location` in the file at `path`. It may be `step` of so many `steps`."""

    path: str
    location: str
    step: int = 0
    steps: int = 0

    def __str__(self) -> str:
        return public_name(self.path) + f" ({self.location})" * bool(self.steps)


@dataclass(frozen=True)
class FieldChoice:
    """The field `name`, at `location` in the first file. There, part `step_at` counts the steps."""

    name: str
    location: str
    step_at: int | None
    dims: tuple[str, ...]
    time: TimeAxis
    reason: str
    coordinates: tuple[str, ...]
    resampling: Resampling | None = None

    def steps(self, root: Group) -> Numbering:
        """The names of the steps in a file."""
        parts = self.location.split("/")
        assert self.step_at is not None
        group = root.at("/".join(parts[: self.step_at]))
        if group is None:
            return Numbering([])
        members = group.variables if self.step_at == len(parts) - 1 else group.node.groups
        return numbering(
            name for name in members if template(name) == template(parts[self.step_at])
        )

    def parts(self, root: Group) -> list[FieldInFile]:
        """All that holds snapshots in a file."""
        if self.step_at is None:
            return [FieldInFile(root.path, self.location)]
        names, at, parts = self.steps(root).names, self.step_at, self.location.split("/")
        places = ["/".join([*parts[:at], name, *parts[at + 1 :]]) for name in names]
        return [FieldInFile(root.path, place, k, len(names)) for k, place in enumerate(places)]

    def placed(self, root: Group, part: FieldInFile) -> Placed | None:
        """The field of a `part`, with its unnamed axes named as in the first."""
        folder, _, name = part.location.rpartition("/")
        group = root.at(folder)
        if group is None or (field := group.variables.get(name)) is None:
            return None
        if self.resampling and isinstance(field, MeshSeries):
            field = Resampled(field, self.resampling)
        dims = field.dims
        if len(dims) == len(self.dims):
            dims = tuple(
                new if roles.is_anonymous(old) else old for old, new in zip(dims, self.dims)
            )
        return Placed(group, field, dims, self.coordinates)
