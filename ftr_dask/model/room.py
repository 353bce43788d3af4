"""Refuse a request whose answer this process could not hold."""

import math

from distributed.system import MEMORY_LIMIT

from ftr_dask.messages import InputError, size_text

_SHARE = 0.5  # of the memory


def refuse_beyond_memory(counts: dict[str, int], numbers: int) -> None:
    """For so many `numbers` in float64 at each combination of the `counts`, which have names."""
    if (needed := 8 * numbers * math.prod(counts.values())) > _SHARE * MEMORY_LIMIT:
        asked = " × ".join(f"{count:,} {name}" for name, count in counts.items())
        raise InputError(
            f"{asked} would take {size_text(needed)} of memory, and there is room for "
            f"{size_text(_SHARE * MEMORY_LIMIT)}. Ask for fewer at a time."
        )
