import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import ftr_dask
from ftr_dask.kernels.jit import kernel

_KERNEL = """
from ftr_dask.kernels.jit import kernel
from ftr_dask.kernels.middle import (
    inner,
)

@kernel()
def outer(x):
    return inner(x)
"""


def test_a_kernel_is_cached_until_a_file_that_it_rests_on_changes(tmp_path):
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(ftr_dask.__file__).parent, tmp_path / "ftr_dask", ignore=ignore)
    kernels = tmp_path / "ftr_dask" / "kernels"
    (kernels / "top.py").write_text(_KERNEL)
    (kernels / "middle.py").write_text("from ftr_dask.kernels.bottom import inner\n")

    def run_with(factor):
        helper = f"@helper\ndef inner(x):\n    return {factor} * x\n"
        (kernels / "bottom.py").write_text(f"from ftr_dask.kernels.jit import helper\n{helper}")
        program = "from ftr_dask.kernels.top import outer; print(outer(7))"
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        printed = subprocess.check_output([sys.executable, "-Bc", program], cwd=tmp_path, env=env)
        return int(printed), [(f.name, f.stat().st_mtime_ns) for f in tmp_path.rglob("*.nbc")]

    first = run_with(2)
    assert first[0] == 14 and run_with(2) == first
    result, files = run_with(3)
    assert result == 21 and len(files) == 1


@pytest.mark.parametrize("step", ["_CacheLocator.ensure_cache_path", "IndexDataCacheFile.save"])
def test_kernels_run_where_nothing_can_be_written(step, tmp_path, monkeypatch):
    tried = []

    def refuse(*_):
        tried.append(step)
        raise PermissionError("Read-only file system")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(f"numba.core.caching.{step}", refuse)

    @kernel()
    def double(x):
        return 2 * x

    assert double(4) == 8 and tried
