"""A series whose meshes differ, as a field on one fixed grid or mesh."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ftr_dask.engine.tasks import run
from ftr_dask.field.mesh import Mesh
from ftr_dask.resampling.arrays import marks
from ftr_dask.resampling.planning import Resampling, Wanted, plan_resampling
from ftr_dask.resampling.target import Snapshot
from ftr_dask.sources.formats.diagnosis import reading
from ftr_dask.sources.formats.protocol import Key, Lost
from ftr_dask.sources.mesh_formats.mesh_series import MeshSeries, spread
from ftr_dask.sources.mesh_formats.stepwise import Stepwise


def plan_for(fields: Sequence[MeshSeries], wanted: Wanted, is_filled: bool) -> Resampling:
    """For the `fields` of a run's files."""
    steps = [(field, step) for field in fields for step in field.valid_probes()]
    chosen = [steps[k] for k in spread(range(len(steps)))]

    def probes(question: Callable[[Snapshot], Any]) -> Any:
        def ask(k: int) -> Any:
            with reading(chosen[k][0].first.path):
                return question(snapshot) if (snapshot := _whole(*chosen[k])) else None

        return run("Looking at the meshes", ask, len(chosen))

    first = fields[0].first
    return plan_resampling(probes, first.location == "point", first.geometry(), wanted, is_filled)


def _whole(field: MeshSeries, step: int) -> Snapshot | None:
    layout, values = field.checked(step)
    if values is None:
        return None
    cells, kept = layout.assemble()
    return Snapshot.of(cells, values if kept is None else values[kept], layout.location == "point")


class Resampled(Stepwise):
    def __init__(self, field: MeshSeries, resampling: Resampling) -> None:
        self._field, self._resampling, target = field, resampling, resampling.target
        self.names_its_files = field.names_its_files
        space: dict[str, Any] = dict(target.axes)
        if target.mesh:
            space = {target.mesh.location: target.mesh.count}
        super().__init__(field.name, field.times, space, field.components, field.dtype)

    @property
    def attrs(self) -> dict[str, Any]:
        return self._field.attrs | marks(self._resampling, self._field.first.location == "point")

    def axis_attrs(self, dim: str) -> Mapping[str, Any]:
        return self._resampling.target.attrs.get(dim) or self._field.axis_attrs(dim)

    def snapshot(self, step: int) -> np.ndarray:
        return self.raw((slice(step, step + 1), *self.whole[1:]))

    def raw(self, key: Key) -> np.ndarray:
        """Only the box that is asked for is resampled."""
        taken, target = (
            [range(n)[part] for n, part in zip(self.shape, key)],
            self._resampling.target,
        )
        out, ends = np.full([*map(len, taken)], np.nan, self.dtype), 1 + len(target.shape)
        for row, step in enumerate(taken[0] if out.size else ()):
            if snapshot := _whole(self._field, step):
                found = target.resampled(snapshot, key[1:ends])
                out[row] = found[..., key[ends] if key[ends:] else 0]
        return out

    def mesh(self) -> Mesh | None:
        return self._resampling.target.mesh

    def files(self) -> list[str]:
        return self._field.files()

    def lost(self) -> list[Lost]:
        return [self.absent(lost.box[0].start, lost.where) for lost in self._field.lost()]
