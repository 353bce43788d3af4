"""The vectors around a field that may be its coordinates or its clock."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ftr_dask.field import roles
from ftr_dask.field.plain import named_in
from ftr_dask.sources.contents.registry import Group
from ftr_dask.sources.formats.protocol import FileVariable


class Neighbour(NamedTuple):
    """A scalar or a vector, and the dimensions of the field that it may run `along`."""

    variable: FileVariable
    along: list[str]


@dataclass(frozen=True)
class Placed:
    """A `field` in its `group`, with the names `dims` for its axes."""

    group: Group
    field: FileVariable
    dims: tuple[str, ...]
    coordinates: tuple[str, ...] = ()  # that the user named

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, self.field.shape))

    @cached_property
    def declared(self) -> dict[str, FileVariable]:
        """The variables that its attributes name, under the last part of their paths."""
        names = (
            f"{self.field.attrs.get('coordinates', '')} {self.group.attrs.get('coordinates', '')}"
        )
        paths = [*names.split(), *self.coordinates, *named_in(self.field.attrs)]
        found = {path.rpartition("/")[2]: self.group.find(path) for path in paths}
        return {name: v for name, v in found.items() if v is not None}

    @cached_property
    def neighbours(self) -> dict[str, Neighbour]:
        """By name. The nearer wins: a scale, a declared one, its group's, then other groups'."""
        small = {} if self.field.is_series else self.group.small
        near = small | {k: v for k, v in self.declared.items() if len(v.label_shape) < 2}
        found = {k: Neighbour(v, self._along(k, v)) for k, v in near.items()}
        for axis, scales in self.field.scales().items():
            dim = self.dims[axis]
            for scale in scales:
                sole = len(scales) == 1 and scale.name not in near
                found[dim if sole else scale.name] = Neighbour(scale, [dim])
        bare = set(self.dims) - {along[0] for k, (_, along) in found.items() if along == [k]}
        is_searched = bare and not self.field.is_series
        others = self.group.root.elsewhere | self.group.elsewhere if is_searched else {}
        for name, v in others.items():
            along = [d for d in self._along(name, v) if d in bare and self.sizes[d] == v.size]
            if along and not (name in found and found[name].along):
                found[name] = Neighbour(v, along)
        return {
            k: n
            for k, n in found.items()
            if k != self.field.name and n.variable.dtype.kind not in "Vc"
        }

    def _along(self, name: str, vector: FileVariable) -> list[str]:
        shape = vector.label_shape
        if not shape:
            return []
        long_dim, length = vector.dims[int(np.argmax(shape))], max(shape)
        if long_dim in self.dims and not roles.is_anonymous(long_dim):
            return [long_dim] if len(shape) == 1 else []
        # Nothing but its length ties it to an unnamed axis. MATLAB has only (n, 1) for a vector.
        fitting = [dim for dim, n in self.sizes.items() if n == length]
        if roles.is_anonymous(long_dim) and (alike := [d for d in fitting if _alike(name, d)]):
            return alike
        return [dim for dim in fitting if roles.is_anonymous(dim)]

    def axis_attrs(self, dim: str) -> dict[str, Any]:
        found = self.neighbours.get(dim)
        return found.variable.attrs if found and found.along == [dim] else {}


def _alike(name: str, dim: str) -> bool:
    timed = roles.time_likeness(name, {}) and roles.time_likeness(dim, {})
    return bool(name == dim or timed or (roles.compass(name) or "none") == roles.compass(dim))
