"""The report's pictures as a model stores them: 0 is the mask, and 1…255 cover a span evenly."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr


@dataclass(frozen=True)
class Picture:
    levels: np.ndarray
    span: tuple[float, float]

    @classmethod
    def of(cls, parts: Sequence[np.ndarray], *, signed: bool) -> "Picture":
        """The `parts` (count, pixels) side by side, with NaN on the mask.

        A `signed` picture has zero in the middle of its span.
        """
        low = min(float(np.fmin.reduce(part, None, initial=np.inf)) for part in parts)
        high = max(float(np.fmax.reduce(part, None, initial=-np.inf)) for part in parts)
        if signed or low > high:
            high = max(-low, high, 0)
            low = -high

        def levels(part: np.ndarray) -> np.ndarray:
            shares = (part - low) / ((high - low) or 1)
            return np.nan_to_num(1 + np.rint(254 * shares)).astype(np.uint8)

        return cls(np.concatenate([*map(levels, parts)], 1), (low, high))


def restored(picture: xr.DataArray) -> xr.DataArray:
    """The values of a stored picture."""
    low, high = picture.attrs["span"]
    return low + (high - low) * (picture.where(picture > 0) - 1) / 254
