"""What a window may lose, and what its residual will cost to meet that."""

from dataclasses import dataclass

import numpy as np

from ftr_dask.kernels.band import BinnedResiduals, bin_edges

_STREAM_BYTES = 120  # of SZ3's header and tables


@dataclass(frozen=True)
class Limit:
    """At most `squares` as the sum of squared errors, or else at most `worst` at any point."""

    squares: float = 0.0
    worst: float | None = None

    def scaled(self, factor: float) -> "Limit":
        """For values that are multiplied by `factor`."""
        return Limit(self.squares * factor**2, self.worst and self.worst * factor)

    def floor(self, values: int) -> float:
        """No residual whose square is below this will be coded."""
        return self.squares / values if self.worst is None else self.worst**2 / 4

    def bound(self, misfit: BinnedResiduals) -> float:
        """The widest pointwise bound on the residual that meets the limit; infinite if any does.

        A value that is corrected is left with an error that is uniform within the bound.
        """
        if self.worst is not None:
            return self.worst
        if misfit.squares <= self.squares:
            return np.inf
        edges = bin_edges()
        beyond, removed = (np.cumsum(part[::-1])[::-1] for part in (misfit.counts, misfit.sums))
        left = np.maximum.accumulate(misfit.squares - removed + beyond * edges / 3)
        return float(np.sqrt(np.interp(self.squares, left, edges)))

    def residual_bytes(self, misfit: BinnedResiduals, band: int, stretch: float = 1.0) -> float:
        """An estimate, for residuals `stretch` times as large that lie among `band` values."""
        limit, edges = self.scaled(1 / stretch), bin_edges()
        excess = np.log2(edges / max(limit.bound(misfit) ** 2, edges[0]) + 1e-300) + 0.25
        counts = misfit.counts * (4 * excess).clip(0, 1)
        if not (total := counts.sum()):
            return 0.0
        places = np.log2(1 + 8 * band / total)
        bits = total * (places + 1) + counts @ excess.clip(0) / 2
        return bits / 8 + _STREAM_BYTES * min(total, 1)
