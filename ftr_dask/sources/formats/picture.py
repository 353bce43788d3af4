"""What the readers of pictures share."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from ftr_dask.sources.formats.protocol import UnreadableError

_MAX_PIXELS = 2**27  # of a frame, above any camera's; a few bytes of header can claim far more
TOO_LARGE = f"it claims a picture of over {_MAX_PIXELS:,} pixels"


class Scale(NamedTuple):
    """The index k along an axis lies at `first` + k · `step`."""

    first: float
    step: float
    units: str | None


@dataclass(frozen=True)
class Stack:
    """Frames along the dimensions `sizes`, each with the `frame` (y, x), and in colour or not.

    A value has so many `bits`. `scales` are by dimension, as far as the file gives them.
    """

    sizes: dict[str, int]
    frame: tuple[int, int]
    is_colour: bool
    bits: int
    dtype: np.dtype
    scales: Mapping[str, Scale] = field(default_factory=dict)
    attrs: Mapping[str, Any] = field(default_factory=dict)


class PictureFile(Protocol):
    """An open file."""

    @property
    def stack(self) -> Stack: ...

    def frame(self, index: Mapping[str, int]) -> np.ndarray:
        """(y, x) or (y, x, 3) as a viewer shows it, with NaN where it is transparent."""


def check_size(*sides: int) -> None:
    if np.prod(sides, dtype=float) > _MAX_PIXELS:
        raise UnreadableError(TOO_LARGE)


def without_transparent(values: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    if alpha.all():
        return values
    return np.where(alpha.reshape(*alpha.shape, *[1] * (values.ndim - 2)), values, np.nan)
