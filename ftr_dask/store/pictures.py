"""The report's pictures as a model stores them: 0 is the mask, and 1…255 cover a span evenly."""

from dataclasses import dataclass

import numpy as np
import xarray as xr


@dataclass(frozen=True)
class Picture:
    levels: np.ndarray
    span: tuple[float, float]

    @classmethod
    def of(cls, values: np.ndarray, *, signed: bool) -> "Picture":
        """`values` with NaN on the mask. A `signed` picture has zero in the middle of its span."""
        known = values[~np.isnan(values)]
        reach = abs(known).max(initial=0)
        low, high = (-reach, reach) if signed or not len(known) else (known.min(), known.max())
        levels = 1 + np.rint(254 * (values - low) / ((high - low) or 1))
        return cls(np.nan_to_num(levels).astype(np.uint8), (float(low), float(high)))


def restored(picture: xr.DataArray) -> xr.DataArray:
    """The values of a stored picture."""
    low, high = picture.attrs["span"]
    return low + (high - low) * (picture.where(picture > 0) - 1) / 254
