"""What a compressed file says of itself. Part of the file format.

Reading it refuses sizes that cannot be.
"""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
import pydantic
from pydantic import Field

from ftr_dask.archive.window import Scale
from ftr_dask.engine.layout import Regions
from ftr_dask.field.vectors import by_variable

# A window must fit a small worker, also if a damaged header claims otherwise.
MAX_WINDOW_VALUES, MAX_WINDOW_POINTS, MAX_WINDOW_TIMES = 2**23, 2**18, 2**12
MAX_EXACT_VALUES = 2**24  # of a coordinate
_MAX_RATIO = 2**14  # that LZMA can reach

Length = Annotated[int, Field(ge=1, lt=2**48)]
Index = Annotated[int, Field(ge=0, lt=2**48)]


class _Record(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(frozen=True, defer_build=True)


class Exact(_Record):
    """An array that is kept without loss in one `part`, with times encoded as CF has it."""

    dims: list[str]
    shape: list[Index]
    dtype: Annotated[str, Field(pattern=r"^([biuf][1248]|[SUO])$")]
    part: Index
    attrs: dict[str, Any] = Field(default_factory=dict)
    coordinate: bool = True

    def check(self, lengths: list[int]) -> None:
        if math.prod(self.shape) > _MAX_RATIO * lengths[self.part]:
            raise ValueError(f"its header claims an array of {self.shape} in a few bytes")


class Coded(_Record):
    """A variable in windows, which have `stride` parts each from the part `first` on.

    `dims` has the time first, and `order` is the source's. The `error` is relative, `worst` is
    the largest at a point, and `kinds` counts the windows by how they are coded.
    """

    dims: list[str]
    shape: Annotated[list[Length], Field(min_length=2, max_length=32)]
    window: list[Length]
    span: Length
    dtype: Literal["float32", "float64"]
    range: tuple[float, float]
    first: Index
    error: float
    worst: float
    kinds: list[Index]
    rank: Index = 0
    order: list[str] | None = None
    attrs: dict[str, Any] = Field(default_factory=dict)

    @property
    def windows(self) -> Regions:
        return Regions(tuple(self.shape), tuple(self.window))

    @property
    def stride(self) -> int:
        return parts_of_a_window(self.window[0], self.span)

    @property
    def scale(self) -> Scale:
        return Scale(*self.range, np.dtype(self.dtype))

    @pydantic.model_validator(mode="after")
    def _possible(self) -> Self:
        if not len(self.dims) == len(self.shape) == len(self.window):
            raise ValueError("its header's dimensions do not agree")
        if (
            math.prod(self.window) > MAX_WINDOW_VALUES
            or math.prod(self.window[1:]) > MAX_WINDOW_POINTS
            or self.window[0] > MAX_WINDOW_TIMES
        ):
            raise ValueError(f"its header claims windows of {self.window}")
        return self


def parts_of_a_window(times: int, span: int) -> int:
    return 1 + 2 * -(-times // span)


class StoredMesh(_Record):
    """The arrays of `Cells`, the `location` of the values, and its `MeshGeometry`."""

    location: Literal["cell", "point"]
    arrays: list[Exact]
    in_degrees: bool = False
    units: str | None = None
    periodic: tuple[Literal["x", "y", "z"], ...] = ()
    radial: Literal["x", "y", "z"] | None = None


class Header(_Record):
    """`tol` or `max_error` is the limit that was set. `parts` has each one's length."""

    ftr_dask_version: str
    variables: Annotated[dict[str, Coded], Field(min_length=1)]
    exact: dict[str, Exact] = Field(default_factory=dict)
    mesh: StoredMesh | None = None
    tol: float | None = None
    max_error: float | None = None
    attrs: dict[str, Any] = Field(default_factory=dict)
    parts: list[int] = Field(default_factory=list)

    @property
    def members(self) -> dict[str, list[str]]:
        """By name, a vector's components among the `variables`, or a scalar itself."""
        return by_variable({name: entry.attrs for name, entry in self.variables.items()})

    @pydantic.model_validator(mode="after")
    def _within_the_file(self) -> Self:
        for array in [*self.exact.values(), *(self.mesh.arrays if self.mesh else ())]:
            array.check(self.parts)
        sizes: dict[str, int] = {}
        entries: list[Coded | Exact] = [*self.variables.values(), *self.exact.values()]
        for entry in entries:
            if any(sizes.setdefault(d, n) != n for d, n in zip(entry.dims, entry.shape)):
                raise ValueError("its header's sizes do not agree")
        for coded in self.variables.values():
            count = math.prod(coded.windows.counts)
            if count != sum(coded.kinds) or coded.first + count * coded.stride > len(self.parts):
                raise ValueError(f"its header claims {coded.shape} values, which it does not hold")
        return self
