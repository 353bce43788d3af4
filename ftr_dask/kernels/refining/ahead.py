"""Compile the refinement's kernels in a process of their own, while a first fit does the rest.

They are half of all that it compiles, and have one signature whatever the data.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ftr_dask.kernels.jit import IS_COMPILED
from ftr_dask.kernels.refining import compiled
from ftr_dask.kernels.refining.groups import Groups
from ftr_dask.kernels.refining.plain import Shapes, Terms
from ftr_dask.kernels.refining.stepping import Sweep


@contextmanager
def compiling_ahead() -> Iterator[None]:
    if not IS_COMPILED or compiled.is_ready():
        yield
        return
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-m", __name__], **quiet) as process:  # type: ignore[call-overload]
        try:
            yield
        finally:
            process.kill()


if __name__ == "__main__":
    _ones, _ramp = np.ones((2, 2)), np.linspace(0, 1, 4)
    _sweep = Sweep(np.eye(2), Shapes(_ramp[None], 0.0, 1.0, np.ones(1), _ramp), (1.0,))
    compiled.sweep_points(_sweep, Groups.of(Terms(_ones[None], _ones, _ones)), None, np.ones(2))
