"""Which ftr_dask this is, so that work is never shared with a worker that has another."""

import functools
import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ftr_dask
from ftr_dask.messages import ClusterError


def build() -> str:
    """The version, and a hash of the source."""
    return f"ftr_dask {ftr_dask.__version__} (build {_source_hash()})"


@functools.cache
def _source_hash() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]


@dataclass(frozen=True)
class ForBuild:
    """`work` that only the build `wanted` does. A new worker gets tasks before it is checked."""

    work: Callable[..., Any]
    wanted: str

    def __call__(self, *arguments: Any) -> Any:
        if build() != self.wanted:
            raise ClusterError(
                f"A worker has {build()}, but the job began with {self.wanted}. "
                "Install the same ftr_dask for the workers, and restart them."
            )
        return self.work(*arguments)
