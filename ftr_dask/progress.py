"""Progress of long steps. The library is silent unless a display is installed."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

Tracker = AbstractContextManager[Callable[[], None]]
Display = Callable[[str, int], Tracker]

_display: ContextVar[Display | None] = ContextVar("display", default=None)


def track(label: str, total: int) -> Tracker:
    """Follow a step of `total` parts. The context gives a function to call after each part."""
    display = _display.get()
    return display(label, total) if display and label else nullcontext(lambda: None)


def note(text: str) -> None:
    """Say how well the present step is doing, if the display has a `note` method for that."""
    getattr(_display.get(), "note", str)(text)


@contextmanager
def shown_by(display: Display) -> Iterator[None]:
    """Send the progress of the enclosed code to `display`."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)
