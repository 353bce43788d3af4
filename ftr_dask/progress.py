"""Progress of long steps. The library is silent unless a display is installed."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

Tracker = AbstractContextManager[Callable[[], None]]


class Display:
    """A job goes through stages, and each through passes over the data. This one shows nothing."""

    def stage(self, label: str) -> AbstractContextManager[object]:
        return nullcontext()

    def track(self, label: str, total: int) -> Tracker:
        return nullcontext(lambda: None)

    def note(self, text: str) -> None:
        pass


_SILENT = Display()
_display: ContextVar[Display] = ContextVar("display", default=_SILENT)


@contextmanager
def stage(label: str) -> Iterator[None]:
    """Show the passes of the enclosed code, or of the decorated function, as one stage."""
    with _display.get().stage(label):
        yield


def track(label: str, total: int) -> Tracker:
    """Follow a pass of `total` parts. The context gives a function to call after each part."""
    return (_display.get() if label else _SILENT).track(label, total)


def note(text: str) -> None:
    """Say how well the present stage is doing."""
    _display.get().note(text)


@contextmanager
def shown_by(display: Display) -> Iterator[None]:
    """Send the progress of the enclosed code to `display`."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)
