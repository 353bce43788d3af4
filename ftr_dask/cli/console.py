"""Everything that goes to stderr: progress, notices, and errors without a traceback."""

import errno
import logging
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import click

from ftr_dask import progress
from ftr_dask.cli.displays import Bars, Lines, print_notice
from ftr_dask.messages import FtrWarning, InputError, log

_RESUME = "The same command carries on from any finished work."


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print_notice(record.getMessage())


def _interrupt(*_: Any) -> NoReturn:
    raise KeyboardInterrupt


def _fail(text: str, status: int) -> NoReturn:
    print_notice(text)
    sys.exit(status)


@contextmanager
def reporting() -> Iterator[None]:
    """Show the library's progress and notices, and turn its failures into exit codes."""
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda errors: None)(errors="backslashreplace")
    handler, shown = _Handler(), set()
    log.addHandler(handler)
    verbose = click.get_current_context().meta.get("verbose")
    log.setLevel(logging.DEBUG if verbose else logging.INFO)
    # A batch system ends a job with SIGTERM; the cluster must still be shut down.
    before = signal.signal(signal.SIGTERM, _interrupt)

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print_notice(f"Warning: {message}")

    try:
        with (
            warnings.catch_warnings(),
            progress.shown_by(Bars() if sys.stderr.isatty() else Lines()),
        ):
            warnings.simplefilter("always", FtrWarning)
            warnings.showwarning = show
            yield
    except InputError as error:
        _fail(f"Error: {error}", 2)
    except KeyboardInterrupt:
        _fail(f"Interrupted. {_RESUME}", 130)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        _fail(f"Error: {error}. {'The disk is full; make room. ' * full}{_RESUME}", 1)
    except Exception as error:
        lost = ("KilledWorker", "FutureCancelledError", "MemoryError")
        if type(error).__name__ not in lost:
            raise
        _fail(f"Error: the workers were lost or ran out of memory ({error}). {_RESUME}", 1)
    finally:
        signal.signal(signal.SIGTERM, before)
        log.removeHandler(handler)
        log.setLevel(logging.NOTSET)
