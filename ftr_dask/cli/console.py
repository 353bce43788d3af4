"""Everything that goes to stderr: progress, notices, and errors without a traceback."""

import errno
import logging
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

from ftr_dask import progress
from ftr_dask.messages import FtrWarning, InputError, log

_RESUME = "The same command carries on from any finished work."
_LOG_SECONDS = 20


def printable(text: str) -> str:
    """Names from users' files must not reach a terminal as control codes."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


@contextmanager
def _bar(label: str, total: int) -> Iterator[Callable[[], None]]:
    from rich import progress as rich
    from rich.console import Console

    columns = [rich.TextColumn("{task.description:<30}", markup=False), rich.BarColumn()]
    columns += [rich.MofNCompleteColumn(), rich.TimeRemainingColumn(elapsed_when_finished=True)]
    with rich.Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(printable(label), total=total)
        yield lambda: bar.advance(task)
        bar.update(task, total=bar.tasks[0].completed)


@contextmanager
def _lines(label: str, total: int) -> Iterator[Callable[[], None]]:
    start = last = time.monotonic()
    done = 0

    def advance() -> None:
        nonlocal done, last
        done += 1
        if time.monotonic() - last > _LOG_SECONDS:
            last = time.monotonic()
            say(f"{label}: {done} of {total}")

    yield advance
    say(f"{label}: done in {time.monotonic() - start:.1f} s")


def _interrupt(*_: Any) -> NoReturn:
    raise KeyboardInterrupt


def _fail(text: str, status: int) -> NoReturn:
    say(text)
    sys.exit(status)


@contextmanager
def reporting() -> Iterator[None]:
    """Show the library's progress and notices, and turn its failures into exit codes."""
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda errors: None)(errors="backslashreplace")
    handler, shown = _Handler(), set()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    # A batch system ends a job with SIGTERM; the cluster must still be shut down.
    before = signal.signal(signal.SIGTERM, _interrupt)

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            say(f"Warning: {message}")

    try:
        with warnings.catch_warnings(), progress.shown_by(_bar if sys.stderr.isatty() else _lines):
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
