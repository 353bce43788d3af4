"""Formats that keep each snapshot apart, as `FileVariable`s with the dimension ``time``."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ftr_dask.field.decoding import float_type
from ftr_dask.sources.access.source import Source
from ftr_dask.sources.formats.protocol import (
    FileVariable,
    InMemoryCoordinate,
    Key,
    Lost,
    UnreadableError,
)

_COMPONENTS = {2: "x y", 3: "x y z", 6: "xx yy zz xy yz xz", 9: "xx xy xz yx yy yz zx zy zz"}
Components = int | list[str]  # their number, or their labels if those are not as in VTK
SYMMETRIC = ["xx", "xy", "xz", "yy", "yz", "zz"]  # in OpenFOAM and XDMF


class Stepwise(FileVariable):
    """A field at some `times`, if those are known, over the `space` of a mesh or a grid.

    `space` gives each dimension's length or positions. Subclasses read one snapshot at a time.
    """

    is_series = True

    def __init__(
        self,
        name: str,
        times: Sequence[float] | int,
        space: dict[str, int | np.ndarray],
        components: Components,
        dtype: np.dtype,
    ) -> None:
        self.times, self.components = times, components
        axes: dict[str, Any] = {"time": times, **space}
        if components != 1:
            axes["component"] = (
                _COMPONENTS.get(components, "").split() or components
                if isinstance(components, int)
                else components
            )
        # Always floats, since a start that is written as whole numbers says nothing of the rest.
        self.name, self.dtype, self._axes = name, float_type(np.dtype(dtype)), axes
        self.shape = tuple(axis if isinstance(axis, int) else len(axis) for axis in axes.values())

    @abstractmethod
    def snapshot(self, step: int) -> np.ndarray:
        """The values of one time, in any shape."""

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self._axes)

    @property
    def attrs(self) -> dict[str, Any]:
        return {}

    def axis_attrs(self, dim: str) -> Mapping[str, Any]:
        return {}

    def scales(self) -> dict[int, list[FileVariable]]:
        known = enumerate(self._axes.items())
        return {
            k: [InMemoryCoordinate(dim, axis, self.axis_attrs(dim))]
            for k, (dim, axis) in known
            if not isinstance(axis, int)
        }

    def raw(self, key: Key) -> np.ndarray:
        taken = [range(n)[part] for n, part in zip(self.shape, key)]
        out = np.empty([*map(len, taken)], self.dtype)
        for row, step in enumerate(taken[0]):
            out[row] = self.snapshot(step).reshape(self.shape[1:])[key[1:]]
        return out

    def absent(self, step: int, where: str) -> Lost:
        return Lost((slice(step, step + 1), *[slice(0, n) for n in self.shape[1:]]), where)


def grid_space(axes: Sequence[np.ndarray], location: str) -> dict[str, int | np.ndarray]:
    """The dimensions z, y and x of a grid whose nodes lie at the `axes` x, y and z."""
    middles = [(x[1:] + x[:-1]) / 2 if location == "cell" and len(x) > 1 else x for x in axes]
    return dict(reversed([*zip("xyz", middles)]))


def local_only(source: Source, what: str) -> str:
    if not source.is_local:
        raise UnreadableError(f"{what} is read only from a file system. Download it first")
    return source.path
