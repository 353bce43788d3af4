"""VTK's readers, in a process of their own.

A damaged file can crash them, they are not thread-safe, and they hold on to much memory.
"""

import atexit
import importlib.util
import os
import pickle
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from ftr_dask.messages import InputError

_lock = threading.Lock()
_running: dict[int, subprocess.Popen] = {}  # by the process that started it, as a fork copies this


class VtkError(Exception):
    """What VTK had against a file."""


def require_vtk(what: str) -> None:
    try:
        present = all(map(importlib.util.find_spec, ("pyvista", "vtkmodules")))
    except (ImportError, ValueError):
        present = False
    if not present:
        raise InputError(
            f"Reading {what} needs pyvista. Install the extra: pip install 'ftr_dask[mesh]'."
        )


def ask_vtk(function: str, path: str, *arguments: object) -> Any:
    """The result of a `function` in `vtk_reader`."""
    require_vtk(path)
    with _lock:
        for _ in range(2):  # it may just have ended for being idle
            process = _running.pop(os.getpid(), None) or _start()
            assert process.stdin and process.stdout
            try:
                pickle.dump((function, (path, *arguments)), process.stdin)
                process.stdin.flush()
                result, complaint = pickle.load(process.stdout)
            except BaseException as error:
                _stop(process)
                if isinstance(error, OSError | EOFError | pickle.UnpicklingError):
                    continue
                raise
            _running[os.getpid()] = process
            if complaint:
                raise VtkError(f"VTK finds {path} damaged or cut short ({complaint[:200]})")
            return result
    raise VtkError(
        f"VTK's reader ended with the status {process.returncode} on {path}, which is damaged or "
        "too large for the memory"
    )


def _start() -> subprocess.Popen:
    command = [sys.executable, "-P", str(Path(__file__).with_name("vtk_reader.py"))]
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    )


def _stop(process: subprocess.Popen) -> None:
    with suppress(OSError), process:
        process.kill()


@atexit.register
def stop_vtk() -> None:
    """End the reader, if there is one. The next question starts another."""
    if process := _running.pop(os.getpid(), None):
        _stop(process)
